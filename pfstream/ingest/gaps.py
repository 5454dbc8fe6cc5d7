"""Finds the long gaps in a battery's log, in which nothing is known of the current."""

from collections import deque
from statistics import median_low
from typing import NamedTuple

# A cycler logs slowly for hours and then fast, so a gap must stand out from the steps on both its sides.
# With this many neighbours, three gaps in a row still do.
SHORTEST_GAP_S, GAP_IN_STEPS, _NEIGHBOURS = 120.0, 10.0, 5


class _Step(NamedTuple):
    line: int
    seconds: float
    charge: float


class Gaps:
    """Takes one unit's rows in order, each with the charge so far, and adds up what lies in gaps."""

    def __init__(self, seconds_per_unit: float) -> None:
        self.count = self.longest_line = 0
        self.seconds = self.longest = self.charge = 0.0
        self._seconds_per_unit = seconds_per_unit
        self._last: tuple[float, float] | None = None
        self._before: deque[float] = deque(maxlen=_NEIGHBOURS)
        self._waiting: deque[_Step] = deque()

    def add(self, line: int, t: float, charge: float) -> None:
        if self._last:
            self._waiting.append(
                _Step(line, (t - self._last[0]) * self._seconds_per_unit, charge - self._last[1])
            )
        self._last = t, charge
        if len(self._waiting) > _NEIGHBOURS:
            self._judge()

    def finish(self) -> None:
        while self._waiting:
            self._judge()

    def _judge(self) -> None:
        step = self._waiting.popleft()
        if step.seconds > SHORTEST_GAP_S:
            sides = [side for side in (self._before, [each.seconds for each in self._waiting]) if side]
            if sides and step.seconds > GAP_IN_STEPS * max(map(median_low, sides)):
                self.count, self.seconds = self.count + 1, self.seconds + step.seconds
                self.charge += step.charge
                if step.seconds > self.longest:
                    self.longest, self.longest_line = step.seconds, step.line
        self._before.append(step.seconds)
