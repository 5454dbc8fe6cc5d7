"""What a battery's physics says about the units and the sign of its samples.

The voltage drops when the current rises, it falls as charge is drawn, and no pack gives several times its
capacity at one voltage. Each class here gathers one of these, and holds only plain data.
"""

import math
from dataclasses import dataclass, field
from statistics import median
from typing import Literal

from pfstream.dynamics.battery.wiring import Pack
from pfstream.state import Values

# A change of current counts as a step from this C-rate on.
LEAST_STEP_C = 0.05
# A step's sag counts from this share of what the model's resistance would give, and is clear from the second.
LEAST_SAG, CLEAR_SAG = 0.1, 0.5
# A step that goes against a score takes this much off it, so that noise cannot add up.
CONTRARY_STEP = 4
# Wrong steps leave the sign in doubt for this many samples.
DOUBT_SAMPLES = 40
# Noise seldom gives a correlation this strong, and a lag gives none this positive.
SURE_CORRELATION = 0.6
# The score of impossible currents stops here, so that it soon clears.
MOST_EXCESS = 12
# A steady current must move the voltage by this share over this share of the capacity, or by less over more.
SURE_FALL, SURE_CHARGE, LEAST_FALL = 0.02, 0.1, 0.005
# The voltage has moved once it is off by this share of its range, beyond what a change of load explains.
BAND = 0.15
# The charge at one voltage is impossible from this many capacities, or this many times what the band holds.
IMPOSSIBLE_CAPACITIES, IMPOSSIBLE_BANDS, FEWEST_STEPS = 1.5, 5.0, 5
# A step that draws this many capacities is impossible whatever the voltage does.
IMPOSSIBLE_STEP = 30.0
# A current has leapt at this many times the highest so far, if it also draws this many capacities in a step
# or would sag the voltage by this share. It is believed after this many different readings.
LEAP_FACTOR, LEAP_CAPACITIES, LEAP_SAG, VARIED_READINGS = 20.0, 0.3, 0.5, 4
# Loggers' usual intervals, each of which would be an odd one in the other unit.
ROUND_INTERVALS_S = (120, 180, 300, 600, 900, 1800, 3600)
ROUND_INTERVALS_MS = (1000, 2000, 5000, 10_000, 15_000, 20_000, 30_000, 60_000, 120_000, 300_000, 600_000)


@dataclass
class Steps:
    """Scores the steps of current by whether the voltage moved against them, as it should, or with them."""

    right: float = 0.0
    wrong: float = 0.0
    sizes: tuple[float, ...] = ()
    balance: int = 0
    """All the steps that were right, less those that were wrong."""
    changes: tuple[tuple[float, float], ...] = ((0.0, 0.0), (0.0, 0.0))
    """Of the current and the voltage, at the last two samples."""

    doubted_for: int = 0
    """For how many more samples the last wrong steps leave the sign in doubt."""

    def add(self, pack: Pack, change: tuple[float, float], correlation: float) -> None:
        """A step is judged a sample late, because one reading may lag the other by a sample."""
        before, (amps, volts) = self.changes
        self.changes, self.doubted_for = ((amps, volts), change), max(self.doubted_for - 1, 0)
        if abs(amps) < LEAST_STEP_C * pack.capacity_ah:
            return
        if abs(change[0]) < 0.3 * abs(amps):
            volts += change[1]
        if not volts:
            return
        sag = -volts / amps / pack.resistance
        self.balance += 1 if sag > 0 else -1
        # The smaller steps of a load are the ones that noise can turn round.
        self.sizes = (*self.sizes[-6:], abs(amps))
        weight = min(abs(amps) / median(self.sizes), 1.0) ** 2
        self.right = max(self.right + weight * (1 if sag > LEAST_SAG / 4 else -CONTRARY_STEP), 0.0)
        # With such a lag, a step that undoes the one before looks reversed.
        undoes = before[0] / amps < -0.3 or before[1] / volts < -0.3
        is_pulse = abs(before[0] + amps) < 0.2 * abs(amps)
        if abs(sag) > LEAST_SAG and (not undoes or (correlation > SURE_CORRELATION and not is_pulse)):
            self.wrong = max(self.wrong + weight * (1 if sag < 0 else -CONTRARY_STEP), 0.0)
        if sag < -LEAST_SAG and self.wrong > (0.9 if abs(volts) > 0.004 * pack.full_v else 2):
            self.doubted_for = DOUBT_SAMPLES


@dataclass
class Moments:
    """Correlates the current and the voltage over the last few dozen samples."""

    means: tuple[float, float] | None = None
    moments: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def add(self, current: float, voltage: float) -> None:
        means = self.means or (current, voltage)
        amps, volts = current - means[0], voltage - means[1]
        self.means = means[0] + 0.07 * amps, means[1] + 0.07 * volts
        a, b, c = self.moments
        self.moments = 0.97 * a + amps * volts, 0.97 * b + amps**2, 0.97 * c + volts**2

    @property
    def correlation(self) -> float:
        together, amps, volts = self.moments
        return together / math.sqrt(amps * volts) if amps * volts else 0.0


@dataclass
class Drift:
    """How the voltage moves under a steady current, which has no steps to tell its sign."""

    current: float = 0.0
    first_v: float = 0.0
    voltage: float = 0.0
    capacities: float = 0.0
    samples: int = 0
    began_right: bool = False
    """Whether the step to this current showed its sign to be right. That outweighs the drift, since an empty
    pack's voltage can fall for a while on charge, as its resistance does."""

    def add(self, pack: Pack, current: float, voltage: float, dt: float) -> None:
        is_steady = abs(current - self.current) < 0.2 * abs(self.current)
        if not (is_steady and dt):
            amps, volts = current - self.current, voltage - self.voltage
            is_step = dt > 0 and abs(amps) >= LEAST_STEP_C * pack.capacity_ah
            self.began_right = is_step and -volts / amps > CLEAR_SAG * pack.resistance
        if not is_steady or abs(voltage - self.voltage) > 0.05 * voltage:
            self.current, self.first_v, self.voltage = current, voltage, voltage
            self.capacities, self.samples = 0.0, 0
            return
        self.samples += 1
        self.capacities += abs(current) * dt / 3600 / pack.capacity_ah
        self.voltage += 0.3 * (voltage - self.voltage)
        if self.samples <= 3:
            self.first_v = self.voltage

    @property
    def fall(self) -> float:
        return 1 - self.voltage / self.first_v if self.first_v else 0.0

    @property
    def has_fallen(self) -> bool:
        """Only a fall tells the sign, since a cold pack's voltage may rise while it warms under load."""
        is_enough = self.samples >= 8 and self.capacities > SURE_CHARGE and self.fall > LEAST_FALL
        return is_enough and self.fall * self.capacities > SURE_FALL * SURE_CHARGE


@dataclass
class Plateau:
    """Counts the charge that has flowed since the voltage last moved."""

    start: tuple[float, float] | None = None
    """The current and the voltage at its start."""
    capacities: float = 0.0
    steps: int = 0
    changes: int = 0
    """How many of the steps changed the voltage at all."""
    sag: float = 0.0
    swing: float = 0.0
    """Over the steps, the sums of the measured sag times the model's, and of the model's squared."""
    vast_steps: int = 0
    explained: float = 0.0
    """The capacities that earlier plateaus counted, where the voltage then moved as they said it would."""

    def add(self, pack: Pack, now: tuple[float, float], change: tuple[float, float], dt: float) -> None:
        """`dt` is 0 across a gap, in which anything may have happened."""
        current, voltage = now
        # An idle current may be a sensor's offset, and a full pack on float takes none of its current.
        least = pack.idle_current * (0.15 if _is_among(dt, ROUND_INTERVALS_MS) else 1.0)
        drawn = current * dt / 3600 / pack.capacity_ah if abs(current) > least else 0.0
        if current < 0 and pack.soc_at(voltage) >= 0.9:
            # An LFP pack on charge looks full at any SOC, so it may still take back what it gave.
            drawn = max(drawn, -max(self.capacities, 0.0))
        self.vast_steps = self.vast_steps + 1 if abs(drawn) > IMPOSSIBLE_STEP else 0
        if self.start and dt:
            span = pack.full_v - pack.nearly_empty_v
            fall = self.start[1] - voltage
            if abs(fall) < BAND * span + min(
                3 * pack.resistance * abs(current - self.start[0]), 2 * BAND * span
            ):
                expected = -pack.resistance * change[0]
                self.capacities += drawn
                self.steps, self.changes = self.steps + 1, self.changes + bool(change[1])
                self.sag, self.swing = self.sag + expected * change[1], self.swing + expected**2
                return
            if fall * self.capacities > 0 and abs(self.capacities) < 1:
                self.explained += abs(self.capacities)
        self.start, self.capacities, self.steps, self.changes = now, 0.0, 0, 0
        self.sag = self.swing = 0.0

    def culprit(self, pack: Pack, dt: float) -> Literal["t", "current"] | None:
        """Which of the two is too large, if the charge that they give is impossible."""
        if not self.start or not (self.vast_steps >= FEWEST_STEPS or self._is_impossible(pack, dt)):
            return None
        if self.changes < 0.1 * self.steps and dt < 950:
            return None  # a frozen sensor
        if self.swing > (0.05 * pack.full_v) ** 2 and self.changes:
            if abs(self.sag) < 0.5 * LEAST_SAG * self.swing:
                return "current"
            return "t" if dt >= 8 else None
        if dt >= 95 and not _is_among(dt, ROUND_INTERVALS_S):
            return "t"
        is_on_mains = pack.soc_at(self.start[1]) > 0.9 and abs(self.start[0]) < 2 * pack.capacity_ah
        return None if is_on_mains else "current"

    def _is_impossible(self, pack: Pack, dt: float) -> bool:
        # An interval that looks like milliseconds is half of the evidence.
        capacities = abs(self.capacities) * (2 if _is_among(dt, ROUND_INTERVALS_MS) else 1)
        if not self.start or self.steps < FEWEST_STEPS or capacities < IMPOSSIBLE_CAPACITIES:
            return False
        voltage, band = self.start[1], BAND * (pack.full_v - pack.nearly_empty_v)
        return capacities > IMPOSSIBLE_BANDS * (pack.soc_at(voltage + band) - pack.soc_at(voltage - band))


@dataclass
class Leap:
    """Withholds a current far past all earlier ones until it varies, as a glitch or a code does not."""

    highest: float | None = None
    """Before the leap."""
    samples: int = 0
    readings: tuple[float, ...] = ()
    """The different ones since the last ordinary load."""

    def withholds(self, pack: Pack, current: float, dt: float) -> bool:
        size = abs(current)
        is_vast = size * dt > LEAP_CAPACITIES * 3600 * pack.capacity_ah
        is_vast |= size * pack.resistance > LEAP_SAG * pack.full_v
        if self.highest is None or not (is_vast and size > LEAP_FACTOR * self.highest):
            self.highest, self.samples = max(size, self.highest or 0.0), 0
            if size > pack.idle_current:
                self.readings = ()
            return False
        self.samples += 1
        if current not in self.readings and len(self.readings) < VARIED_READINGS:
            self.readings = (*self.readings, current)
        # The first load of all may be a bench's, which never varies.
        return (len(self.readings) if self.follows_load(pack) else self.samples) < VARIED_READINGS

    def follows_load(self, pack: Pack) -> bool:
        return self.samples > 0 and (self.highest or 0.0) > pack.idle_current


@dataclass
class Evidence:
    """All that one stream of samples has shown."""

    steps: Steps = field(default_factory=Steps)
    drift: Drift = field(default_factory=Drift)
    plateau: Plateau = field(default_factory=Plateau)
    levels: Moments = field(default_factory=Moments)
    changes: Moments = field(default_factory=Moments)
    """The levels' correlation outlasts a lag between the readings, and the changes' outlasts a trend."""
    excess: int = 0
    """Scores the currents that exceed a short circuit's, against those of an ordinary load."""
    recent: list[tuple[float, float]] = field(default_factory=list)
    dt: float = 0.0
    leap: Leap = field(default_factory=Leap)

    def add(self, pack: Pack, current: float, voltage: float, dt: float) -> None:
        if abs(current) > pack.most_current:
            self.excess = min(self.excess + 1, MOST_EXCESS)
        elif abs(current) > pack.idle_current:
            self.excess = max(self.excess - 2, 0)
        if self.excess:
            self.levels, self.changes = Moments(), Moments()
        self.levels.add(current, voltage)
        before = self.recent[-1] if self.recent else (current, voltage)
        change = current - before[0], voltage - before[1]
        counted = 0.0 if dt > 5 * self.dt else dt
        self.recent, self.dt = [*self.recent[-5:], (current, voltage)], dt
        self.changes.add(*change)
        self.steps.add(pack, change, self.levels.correlation)
        self.drift.add(pack, current, voltage, counted)
        self.plateau.add(pack, (current, voltage), change, counted)

    def is_reversed(self, steps: int) -> bool:
        is_wrong = self.steps.wrong >= steps and self.levels.correlation > SURE_CORRELATION / 2
        return is_wrong or (self.drift.current < 0 and self.drift.has_fallen and not self.drift.began_right)

    def is_sound(self, steps: int) -> bool:
        """Whether the voltage has borne out the current's size and sign."""
        has_sagged = self.changes.correlation < -SURE_CORRELATION and self.steps.right > steps / 2
        has_drained = self.drift.current > 0 and self.drift.has_fallen and self.drift.capacities < 1
        return not self.excess and (has_sagged or has_drained or self.plateau.explained > SURE_CHARGE)

    def has_changed_by(self, pack: Pack, factor: float) -> bool:
        """Whether a steady current's readings have just changed by this factor, while the load went on."""
        if len(self.recent) < 6:
            return False
        currents = [factor * each[0] for each in self.recent[:3]] + [each[0] for each in self.recent[3:]]
        load = currents[-1]
        if abs(load) < pack.idle_current or any(abs(each - load) > 0.2 * abs(load) for each in currents):
            return False
        rebound = (sum(each[1] for each in self.recent[3:]) - sum(each[1] for each in self.recent[:3])) / 3
        return rebound / load < 0.3 * pack.resistance

    @classmethod
    def from_values(cls, values: Values) -> "Evidence":
        parts = Steps(**values["steps"]), Drift(**values["drift"]), Plateau(**values["plateau"])
        moments = Moments(**values["levels"]), Moments(**values["changes"])
        leap = Leap(**values["leap"])
        return cls(*parts, *moments, values["excess"], values["recent"], values["dt"], leap)


def _is_among(dt: float, intervals: tuple[int, ...]) -> bool:
    return dt > 90 and any(math.isclose(dt, each, rel_tol=0.02) for each in intervals)
