"""Keeps a fault that repeats from flooding the log or a topic: a few are told, and the rest summed up."""

import math
from collections import Counter

PERIOD_SECONDS = 60.0


class Repeats:
    def __init__(self, told_each_period: int) -> None:
        self._allowance = told_each_period
        self._began, self._told = -math.inf, 0
        self._held = Counter[str]()

    def admit(self, reason: str, now: float) -> bool:
        """Whether to tell this one. If not, it goes into the next summary."""
        if not self._held and self._is_over(now):
            self._began, self._told = now, 0
        if self._told < self._allowance:
            self._told += 1
            return True
        self._held[reason] += 1
        return False

    def summary(self, now: float) -> str | None:
        """What was held back, once its period is over."""
        if not (self._held and self._is_over(now)):
            return None
        held, self._held = self._held, Counter()
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in held.most_common())
        return f"{held.total():,} more, not told one by one: {reasons}"

    def _is_over(self, now: float) -> bool:
        return not 0 <= now - self._began < PERIOD_SECONDS
