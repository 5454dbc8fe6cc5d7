"""What a battery's physics says about the units and the sign of its samples.

The voltage drops when the current rises, it falls as charge is drawn, and no pack gives several times its
capacity at one voltage. Each class here gathers one of these, and holds only plain data.
"""

import math
from dataclasses import dataclass, field
from typing import Literal

from pfstream.dynamics.battery.wiring import Pack
from pfstream.state import Values

# A change of current counts as a step from this C-rate on.
LEAST_STEP_C = 0.05
# A step's sag counts from this share of what the model's resistance would give.
LEAST_SAG = 0.1
# A step that goes against a score takes this much off it, so that noise cannot add up.
CONTRARY_STEP = 4
# A steady current must move the voltage by this share over this share of the capacity, or by less over more.
SURE_FALL, SURE_CHARGE, LEAST_FALL = 0.02, 0.1, 0.005
# The voltage has moved once it is off by this share of its range, beyond what a change of load explains.
BAND = 0.15
# The charge at one voltage is impossible from this many capacities, or this many times what the band holds.
IMPOSSIBLE_CAPACITIES, IMPOSSIBLE_BANDS, FEWEST_STEPS = 1.5, 5.0, 5
# A step that draws this many capacities is impossible whatever the voltage does.
IMPOSSIBLE_STEP = 30.0
# Slow loggers' intervals, in seconds. As milliseconds they would be odd ones.
ROUND_INTERVALS_S = (120, 180, 300, 600, 900, 1800, 3600)


@dataclass
class Steps:
    """Scores the steps of current by whether the voltage moved against them, as it should, or with them."""

    right: int = 0
    wrong: int = 0
    count: int = 0
    last: tuple[float, float] = (0.0, 0.0)

    def add(self, pack: Pack, amps: float, volts: float) -> None:
        """`amps` and `volts` are the changes since the last sample."""
        (amps_before, volts_before), self.last = self.last, (amps, volts)
        if abs(amps) < LEAST_STEP_C * pack.capacity_ah or not volts:
            return
        # If one reading lags the other by a sample, a step that undoes the last one looks reversed.
        if amps_before / amps < -0.3 or volts_before / volts < -0.3:
            return
        sag = -volts / amps / pack.resistance
        self.count += 1
        self.right = self.right + 1 if sag > LEAST_SAG else max(self.right - CONTRARY_STEP, 0)
        if abs(sag) > LEAST_SAG:
            self.wrong = self.wrong + 1 if sag < 0 else max(self.wrong - CONTRARY_STEP, 0)


@dataclass
class Drift:
    """How the voltage moves under a steady current, which has no steps to tell its sign."""

    current: float = 0.0
    first_v: float = 0.0
    voltage: float = 0.0
    capacities: float = 0.0
    samples: int = 0

    def add(self, pack: Pack, current: float, voltage: float, dt: float) -> None:
        is_steady = abs(current - self.current) < 0.2 * abs(self.current)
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
        is_counted = current > pack.idle_current or (
            current < -pack.idle_current and pack.soc_at(voltage) < 0.9
        )
        drawn = current * dt / 3600 / pack.capacity_ah if is_counted else 0.0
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
        if not self.start or not (self.vast_steps >= FEWEST_STEPS or self._is_impossible(pack)):
            return None
        if self.changes < 0.1 * self.steps and dt < 950:
            return None  # a frozen sensor
        if self.swing > (0.05 * pack.full_v) ** 2 and self.changes:
            if abs(self.sag) < 0.5 * LEAST_SAG * self.swing:
                return "current"
            return "t" if dt >= 8 else None
        if dt >= 95 and not any(math.isclose(dt, each, rel_tol=0.02) for each in ROUND_INTERVALS_S):
            return "t"
        is_on_mains = pack.soc_at(self.start[1]) > 0.9 and abs(self.start[0]) < 2 * pack.capacity_ah
        return None if is_on_mains else "current"

    def _is_impossible(self, pack: Pack) -> bool:
        if not self.start or self.steps < FEWEST_STEPS or abs(self.capacities) < IMPOSSIBLE_CAPACITIES:
            return False
        voltage, band = self.start[1], BAND * (pack.full_v - pack.nearly_empty_v)
        return abs(self.capacities) > IMPOSSIBLE_BANDS * (
            pack.soc_at(voltage + band) - pack.soc_at(voltage - band)
        )


@dataclass
class Evidence:
    """All that one stream of samples has shown."""

    steps: Steps = field(default_factory=Steps)
    drift: Drift = field(default_factory=Drift)
    plateau: Plateau = field(default_factory=Plateau)
    excess: int = 0
    """Scores the currents that exceed a short circuit's, against those of an ordinary load."""
    recent: list[tuple[float, float]] = field(default_factory=list)
    dt: float = 0.0

    def add(self, pack: Pack, current: float, voltage: float, dt: float) -> None:
        if abs(current) > pack.most_current:
            self.excess += 1
        elif abs(current) > pack.idle_current:
            self.excess = max(self.excess - 2, 0)
        before = self.recent[-1] if self.recent else (current, voltage)
        change = current - before[0], voltage - before[1]
        counted = 0.0 if dt > 5 * self.dt else dt
        self.recent, self.dt = [*self.recent[-5:], (current, voltage)], dt
        self.steps.add(pack, *change)
        self.drift.add(pack, current, voltage, counted)
        self.plateau.add(pack, (current, voltage), change, counted)

    def is_reversed(self, steps: int) -> bool:
        return self.steps.wrong >= steps or (self.drift.current < 0 and self.drift.has_fallen)

    def is_sound(self, steps: int) -> bool:
        """Whether the voltage has borne out the current's size and sign."""
        has_drained = self.drift.current > 0 and self.drift.has_fallen and self.drift.capacities < 1
        return not self.excess and (
            self.steps.right >= steps or has_drained or self.plateau.explained > SURE_CHARGE
        )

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
        return cls(*parts, values["excess"], values["recent"], values["dt"])
