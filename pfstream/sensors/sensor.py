"""One sensor of a kind that wears, judged by its own past: is it frozen, or does it send a code?"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pfstream.sensors.channel import FEWEST_READINGS, FEWEST_TURNS, Channel, Holds
from pfstream.sensors.check import SUSPECT, Finding
from pfstream.state import as_tuple

# The figures in this file are judgements, checked on the logs of docs/explanation/sensor-faults.md.
# A sensor's range is known after this many readings. A leap lands this many times its width outside it.
KNOWN_AFTER, LEAP_IN_RANGES = 8, 3.0
# A sensor moves at nearly every sample if it has at most this many repeats for each change.
FEW_REPEATS = 0.2
# One of several sensors that has never moved is frozen after this many repeats, if its digits are this much
# finer than its noise should be. A lone one may be a flat indicator.
NEVER_MOVED, FINER = 12, 10.0
# No sensor's scale ends at this many times the largest of its earlier readings.
ABSURD = 200.0
# A capacity is zero under this share of the threshold, and an indicator under this share of its lowest.
ZERO_SHARE = 0.1


def no_measurement_under(threshold: float, is_falling: bool, time_unit: str) -> float:
    """A cycle that was counted was run, so a capacity of about zero in it is no stop and no failure."""
    return ZERO_SHARE * threshold if is_falling and time_unit == "cycle" else 0.0


def _is_restless(holds: Holds) -> bool:
    return holds.changes >= KNOWN_AFTER and holds.repeats <= FEW_REPEATS * holds.changes


class WearHolds(Holds):
    """Wear does not stop dead, so a reading that has always moved should go on, however smooth it is."""

    def _should_move(self) -> bool:
        # One that turns in its least steps is at the limit of its resolution, and may rightly stand still.
        return _is_restless(self) if self.turns < FEWEST_TURNS else super()._should_move()


class ConditionHolds(Holds):
    """An operating condition may be a setting, which is ramped or switched and then left alone."""

    def _should_move(self) -> bool:
        return super()._should_move() and _is_restless(self)


@dataclass(slots=True)
class Range:
    """Of the readings that were trusted."""

    low: float = math.inf
    high: float = -math.inf
    readings: int = 0

    def add(self, value: float) -> None:
        self.readings += 1
        if value < self.low:
            self.low = value
        if value > self.high:
            self.high = value

    @property
    def largest(self) -> float:
        return max(abs(self.low), abs(self.high)) if self.readings else 0.0

    def is_unusual(self, value: float) -> bool:
        """Whether it is worth the time to compare the value with the other sensors."""
        reach = (self.high - self.low) / 2
        return not self.low - reach <= value <= self.high + reach

    def is_leap(self, value: float) -> bool:
        reach = LEAP_IN_RANGES * (self.high - self.low)
        return self.readings >= KNOWN_AFTER and reach > 0 and not self.low - reach < value < self.high + reach


class Sensor:
    def __init__(
        self,
        holds: Holds,
        *,
        noise: float = 0.0,
        zero: float = 0.0,
        size: float = 0.0,
        may_end_at: Callable[[float], bool] = lambda value: False,
        zero_is_stop: bool = True,
    ) -> None:
        """`noise` is the sd that it must show, a reading under `zero` is no measurement, and `size` is the
        largest reading of a unit's life. Each is 0 if it is unknown. `may_end_at` tells whether the machine
        could have driven the sensor to the end of its scale at a value.
        """
        self.holds, self.range = holds, Range()
        self._noise, self._zero, self._size = noise, zero, size
        self._may_end_at, self._zero_is_stop = may_end_at, zero_is_stop
        self._zeros = self._last_hold = 0
        self.has_leapt = False
        """Whether the present value is far from all before it."""
        self._is_code = False

    def examine(self, channel: Channel, value: float, is_faulty: bool) -> Finding | None:
        self._zeros = self._zeros + 1 if self._zero and value < self._zero else 0
        if self._zeros:
            channel.absent = 0
            why = f"reads {value:g}, which means that there was no measurement"
            return Finding(why, self._zeros - 1) if self._zeros > 1 else SUSPECT
        self._add(channel, value, is_faulty)
        if self._size and abs(value) > ABSURD * max(self._size, self.range.largest):
            return self._judge_absurd(channel)
        return self._judge_repeat(channel) if channel.repeats else None

    def to_values(self) -> list[Any]:
        counts = self._zeros, self._last_hold
        return [as_tuple(self.holds), as_tuple(self.range), self.has_leapt, self._is_code, *counts]

    def set_values(self, values: list[Any]) -> None:
        holds, seen, self.has_leapt, self._is_code, self._zeros, self._last_hold = values
        self.holds, self.range = type(self.holds)(*holds), Range(*seen)

    def _add(self, channel: Channel, value: float, is_faulty: bool) -> None:
        if value == channel.value:
            channel.add(value)
            return
        # Two holds in a row of about one length are no freeze: the sensor is now refreshed more slowly.
        is_rhythm = 0 < self._last_hold / 2 <= channel.repeats <= 2 * self._last_hold
        is_trusted = not self._is_code and (is_rhythm or not is_faulty)
        self._last_hold = 0 if self._is_code else channel.repeats
        channel.add(value, self.holds if is_trusted else None)
        # A value joins the range only once it is over, since it might have been a code that repeats.
        if channel.readings > 1 and is_trusted:
            self.range.add(channel.before)
        self.has_leapt, self._is_code = self.range.is_leap(value), False

    def _judge_absurd(self, channel: Channel) -> Finding | None:
        """A value far beyond the model's is a code, or in another unit, unless it is a failure that moves."""
        value, is_second = channel.value, abs(channel.before) > ABSURD * self._size
        if is_second and not channel.repeats and self.range.readings and self._may_end_at(value):
            return None
        self._is_code = True
        if not (is_second or channel.repeats):
            return SUSPECT
        why = f"reads {value:g}, over {ABSURD:g} times what a unit should (is it a code, or in another unit?)"
        return Finding(why, channel.repeats or 1)

    def _judge_repeat(self, channel: Channel) -> Finding | None:
        value, repeats, holds = channel.value, channel.repeats, self.holds
        if self._zero_is_stop and (
            not value or (self.has_leapt and abs(value) < ZERO_SHARE * self.range.low)
        ):
            return None
        is_code = self.has_leapt and (repeats > holds.longest or holds.is_suspect(repeats + 2))
        never_moved = repeats + 1 == channel.readings and FINER * channel.digit <= self._noise
        is_sure = repeats >= max(FEWEST_READINGS, 2 * holds.longest) if is_code else holds.is_frozen(repeats)
        is_sure |= never_moved and repeats >= NEVER_MOVED
        if not (is_sure or is_code or holds.is_suspect(repeats)) or self._is_saturated(value):
            return None
        self._is_code = is_code
        why = f"has read exactly {value:g} for {repeats + 1} samples"
        return Finding(why, repeats) if is_sure else SUSPECT

    def _is_saturated(self, value: float) -> bool:
        """A failure may drive a sensor to the end of its scale. A code such as 9999 or -1 is beyond that."""
        if self.range.readings and abs(value) > ABSURD * self.range.largest:
            return False
        is_past_zero = self.has_leapt and value < 0 < self.range.low and self._may_end_at(0.0)
        return not is_past_zero and self._may_end_at(value)
