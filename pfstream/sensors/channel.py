"""What one sensor's own past shows: how it repeats, how finely it reads, and how often it is sent."""

import math
from dataclasses import dataclass

# The figures in this file are judgements, checked on the logs of docs/explanation/sensor-faults.md.
# A sensor is noisy once its readings have turned this many times. One that is not may rightly stand still.
FEWEST_TURNS = 4
# So may one that only flickers between neighbouring values. It is past that if this share of its latest
# steps are wider.
WIDE_SHARE = 0.25
# A repeat is suspect, and then sure to be a fault, when noise would give it with less than these chances.
SUSPECT_CHANCE, FROZEN_CHANCE = 1e-3, 1e-8
# A fault also lasts this many times the sensor's longest hold, or its longest absence.
TIMES_LONGEST = 4
# A channel is dead after at least this many samples without it. Its rhythm shows in this many readings.
FEWEST_ABSENT, FEWEST_READINGS = 10, 3
# A channel that has never been read is named after this many samples, since it may just be slow.
NEVER_READ = 100
# Finer digits than this come from floating-point numbers, and not from the sensor.
FINEST_DIGIT = 1e-7
# The weight of the newest sample in the usual length of a hold.
NEWEST_SHARE = 0.02


@dataclass(slots=True)
class Holds:
    """How long a sensor holds exactly one value while it works."""

    repeats: int = 0
    changes: int = 0
    turns: int = 0
    longest: int = 0
    is_rising: bool = False
    wide_share: float = 0.0

    def add(self, repeats: int, step: float, least_step: float) -> None:
        """A hold of this many repeats has ended in a step."""
        self.repeats += repeats
        self.changes += 1
        self.wide_share += 0.2 * ((abs(step) > 1.5 * least_step) - self.wide_share)
        self.turns += (step > 0) != self.is_rising
        self.is_rising = step > 0
        if repeats > self.longest:
            self.longest = repeats

    def is_suspect(self, repeats: int) -> bool:
        return self._is_unlikely(repeats, max(self.longest, 1), SUSPECT_CHANCE)

    def is_frozen(self, repeats: int) -> bool:
        return self._is_unlikely(repeats, TIMES_LONGEST * (self.longest + 1), FROZEN_CHANCE)

    def _should_move(self) -> bool:
        return self.turns >= FEWEST_TURNS and self.wide_share >= WIDE_SHARE

    def _is_unlikely(self, repeats: int, least: int, chance: float) -> bool:
        if repeats <= least or not self._should_move():
            return False
        return ((self.repeats + 1) / (self.repeats + self.changes + 2)) ** repeats < chance


@dataclass(slots=True)
class Channel:
    value: float = math.nan
    """The latest reading."""
    before: float = math.nan
    """The last reading that differed from it."""
    repeats: int = 0
    usual_repeats: float = 0.0
    readings: int = 0
    absent: int = 0
    """Samples since the latest reading."""
    longest_absence: int = 0
    digit: float = 1.0
    """The largest power of ten, up to 1, that every reading is a multiple of."""
    least_step: float = math.inf
    least_steps: int = 0
    """How many steps have been about as small as that."""

    def add(self, value: float, holds: Holds | None = None) -> None:
        """Take in a reading. If it ends a hold, tell `holds`."""
        if self.absent:
            if self.readings and not self.is_dead:
                self.longest_absence = max(self.longest_absence, self.absent)
            self.absent = 0
        self.readings += 1
        if value == self.value:
            self.repeats += 1
        else:
            step = value - self.value
            if holds and self.readings > 1:
                holds.add(self.repeats, step, self.least_step)
            if (size := abs(step)) < 1.25 * self.least_step:
                self.least_steps = self.least_steps + 1 if size > 0.8 * self.least_step else 1
                self.least_step = min(size, self.least_step)
            while self.digit > FINEST_DIGIT and abs(math.remainder(value, self.digit)) > 1e-4 * self.digit:
                self.digit /= 10
            self.before, self.value, self.repeats = self.value, value, 0
        self.usual_repeats += NEWEST_SHARE * (self.repeats - self.usual_repeats)

    def give_up(self) -> None:
        """Count the channel as dead, for a reason that its absences do not show."""
        self.absent = max(self.absent, FEWEST_ABSENT + TIMES_LONGEST * self.longest_absence)

    @property
    def is_dead(self) -> bool:
        if self.readings < FEWEST_READINGS:
            return not self.readings and self.absent >= NEVER_READ
        return self.absent >= FEWEST_ABSENT + TIMES_LONGEST * self.longest_absence

    @property
    def resolution(self) -> float:
        """A converter's steps need not be round, so a least step that recurs counts before the digits."""
        return self.least_step if self.least_steps >= FEWEST_READINGS else self.digit

    def rounding_variance(self, step: float) -> float:
        """For one reading. Those of a hold share one error, so together they count as about one."""
        return step**2 / 12 * (1 + 4 * max(self.repeats, self.usual_repeats))
