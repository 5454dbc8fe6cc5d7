"""An axis with round ticks, and labels short enough for a phone."""

import math
from dataclasses import dataclass

import numpy as np

from pfstream.weighted import Array

MOST_INTERVALS = 6
LARGEST = 1e100
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    step: float

    @classmethod
    def over(cls, values: Array, margin: float = 0.0, least_step: float = 0.0) -> "Axis":
        """Spans the finite values, and `margin` of their range more, though not across zero."""
        known = values[np.abs(values) < LARGEST]
        low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 1.0)
        if high - low <= max(1e-13 * abs(high), 1 / LARGEST):
            low, high = (low - 0.1 * abs(low), high + 0.1 * abs(high)) if abs(low) > 1 / LARGEST else (0, 1)
        room = margin * (high - low)
        low, high = max(low - room, 0.0) if low >= 0 else low - room, high + room
        rough = max((high - low) / MOST_INTERVALS, least_step)
        power = 10.0 ** math.floor(math.log10(rough))
        return cls(low, high, next(power * n for n in (1, 2, 5, 10) if power * n >= rough * (1 - 1e-9)))

    def share(self, values: Array) -> Array:
        return (values - self.low) / (self.high - self.low)

    def ticks(self) -> list[tuple[float, str]]:
        """Each tick's share of the way along, and its label."""
        first, last = math.ceil(self.low / self.step - 1e-9), math.floor(self.high / self.step + 1e-9)
        decimals = max(self._exponent - math.floor(math.log10(self.step) + 1e-9), 0)
        return [
            (
                (value - self.low) / (self.high - self.low),
                f"{(value - self._origin) / 10.0**self._exponent:,.{decimals}f}".replace("-", "\u2212"),
            )
            for value in (count * self.step for count in range(first, last + 1))
        ]

    def titled(self, title: str) -> str:
        """With what was taken out of the labels."""
        factor = f" \u00d710{str(self._exponent).translate(_SUPERSCRIPTS)}" if self._exponent else ""
        return title + factor + (f", from {self._origin:,.15g}" if self._origin else "")

    @property
    def _origin(self) -> float:
        """Such as the start of a log whose clock counts from 1970."""
        is_far = abs(self.low) > 1000 * self.step
        return math.ceil(self.low / self.step - 1e-9) * self.step if is_far else 0.0

    @property
    def _exponent(self) -> int:
        largest = max(abs(self.low - self._origin), abs(self.high - self._origin))
        return 0 if 2e-3 <= largest < 1e5 else 3 * math.floor(math.log10(largest) / 3)
