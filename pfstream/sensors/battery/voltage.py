"""Finds a voltage that is frozen, or that the pack cannot have."""

import math
from dataclasses import dataclass

from pfstream.sensors.battery.cell import Cell
from pfstream.sensors.battery.response import FEWEST_STEPS, SHORTEST_HOLD_S, SKEW, SWINGS, Response, Swings
from pfstream.sensors.channel import TIMES_LONGEST, Channel, Holds
from pfstream.sensors.check import SUSPECT, Finding
from pfstream.state import Values, as_tuple

# The rest of these are shares of the voltage. One that changes by this much more than the current explains
# has leapt. If it leaps by this much under load, it is not the pack's.
LEAP, COLLAPSE = 0.03, 0.25
# A voltage is zero under this share of an empty pack's. A pack is nearly empty this near to its cut-off.
ZERO, NEARLY_EMPTY = 0.05, 0.08
# Warming can hide a fall of this much. Even so, no voltage stands still for this share of the capacity.
HIDDEN_FALL, STILL_CHARGE = 0.003, 0.03
# A freeze under a slight drain takes this many samples. With no current at all, the BMS may just be asleep.
FROZEN_AT_REST = 120
CHARGING, RESTING, WORKING = range(3)
# A stuck voltage may flicker by one step of its own, or by this share of the model's noise.
FLICKER = 0.5
# It is less sure than an exact repeat, so it takes this many times the evidence.
TIMES_EXACT = 2


@dataclass(slots=True)
class Flicker:
    """A stretch in which the voltage has kept within a narrow band."""

    low: float = math.nan
    high: float = math.nan
    ohms: float = 0.0
    """What it surely answered a step with before, since unanswered steps wear that figure down."""
    samples: int = 0
    changes: int = 0
    seconds: float = 0.0
    charge: float = 0.0
    is_stuck: bool = False


class VoltageJudge:
    def __init__(self, cell: Cell, cut_off: float) -> None:
        self._cell, self._cut_off, self._least_slope = cell, cut_off, cell.least_slope
        self._lowest, self._highest = 0.6 * max(cell.ocv[0], 0.6 * cell.ocv[-1]), 1.2 * cell.ocv[-1]
        self._nearly_empty = (1 + NEARLY_EMPTY) * cut_off
        self._holds = [Holds(), Holds(), Holds()]
        """Under a steady current: charging, resting and working."""
        self._impossible, self._is_off, self._is_other = 0, False, False
        self.has_witness = True
        """Set for each sample: a current that is itself in doubt is no evidence against the voltage."""
        # These are about the present hold of one value.
        self._swings, self._has_leapt = Swings(), False
        self._first_current = self._seconds = self._charge = 0.0
        self._flicker, self._flicker_swings = Flicker(), Swings()

    def judge(
        self, voltage: float, volts: Channel, amps: Channel, seen: Response, dt: float, is_faulty: bool
    ) -> Finding | None:
        """Adds the reading to `volts`, unless it is impossible."""
        cell, current, leap = self._cell, amps.value, 0.0
        step = abs(current - seen.current)
        if (move := abs(voltage - seen.voltage)) > LEAP * voltage:
            leap = (move - 3 * seen.steady_resistance(cell) * step) / seen.voltage
        has_collapsed = leap > COLLAPSE and voltage < self._cut_off and current > cell.idle_current
        # Between two slow samples, a nearly empty pack may really fall off the end of its curve.
        if (
            has_collapsed and seen.voltage >= self._nearly_empty
        ) or not self._lowest < voltage < self._highest:
            volts.absent = 0
            return self._judge_impossible(voltage, volts, current)
        self._impossible = 0
        regime = RESTING if abs(current) <= cell.idle_current else WORKING if current > 0 else CHARGING
        is_steady = seen.resistance * step <= cell.noise or seen.resistance * step <= volts.resolution
        volts.add(voltage, self._holds[regime] if is_steady and not is_faulty else None)
        if stuck := self._judge_flicker(volts, current, seen, regime, dt):
            return stuck
        if not volts.repeats:
            self._has_leapt = leap > LEAP
            return None
        if volts.repeats == 1:
            self._first_current = seen.current
            self._swings, self._seconds, self._charge = Swings(seen.current), 0.0, 0.0
        if is_faulty and volts.repeats > 1:
            self._flicker = Flicker()  # what an exact freeze has shown must not count against its end
            return Finding("is still frozen", volts.repeats)
        return self._judge_hold(volts, amps, seen, regime, dt)

    def is_zero(self, voltage: float) -> bool:
        return abs(voltage) < ZERO * self._cell.ocv[0]

    @property
    def held_charge(self) -> float:
        """The share of the capacity that has moved during the latest hold of one value."""
        return abs(self._charge)

    def to_values(self) -> Values:
        return {
            "holds": [as_tuple(each) for each in self._holds],
            "impossible": [self._impossible, self._is_off, self._is_other],
            "swings": as_tuple(self._swings),
            "hold": [self._has_leapt, self._first_current, self._seconds, self._charge],
            "flicker": [as_tuple(self._flicker), as_tuple(self._flicker_swings)],
        }

    def set_values(self, values: Values) -> None:
        self._holds, self._swings = [Holds(*each) for each in values["holds"]], Swings(*values["swings"])
        self._impossible, self._is_off, self._is_other = values["impossible"]
        self._has_leapt, self._first_current, self._seconds, self._charge = values["hold"]
        self._flicker, self._flicker_swings = Flicker(*values["flicker"][0]), Swings(*values["flicker"][1])

    def _judge_impossible(self, voltage: float, volts: Channel, current: float) -> Finding | None:
        """It is no sensor's fault if the pack has been switched off, or if the model is for another."""
        is_zero, is_loaded = self.is_zero(voltage), abs(current) > self._cell.idle_current
        if not self._impossible:
            was_empty = volts.value < self._nearly_empty
            self._is_off = voltage < self._lowest and (was_empty or not is_zero)
            self._is_other = not is_zero and not abs(voltage - volts.value) > COLLAPSE * volts.value
        self._impossible, self._is_off = self._impossible + 1, self._is_off and not is_loaded
        if self._is_off or self._is_other:
            return None
        if self._impossible < SKEW:
            return SUSPECT
        return Finding(f"reads {voltage:g} V, which this pack cannot", self._impossible - 1)

    def _judge_flicker(
        self, volts: Channel, current: float, seen: Response, regime: int, dt: float
    ) -> Finding | None:
        cell, flicker, voltage = self._cell, self._flicker, volts.value
        low, high = min(flicker.low, voltage), max(flicker.high, voltage)
        # A charger or a limiter may hold the voltage, whatever the current does.
        is_held = regime == CHARGING or voltage < 1.01 * self._cut_off
        if (is_held and not flicker.is_stuck) or not high - low <= max(
            1.5 * volts.resolution, FLICKER * cell.noise
        ):
            ohms = seen.sure_resistance if seen.steps >= FEWEST_STEPS else 0.0
            self._flicker, self._flicker_swings = Flicker(voltage, voltage, ohms), Swings(current)
            return None
        flicker.low, flicker.high, flicker.seconds = low, high, flicker.seconds + dt
        flicker.samples, flicker.changes = flicker.samples + 1, flicker.changes + (not volts.repeats)
        if not flicker.is_stuck and self.has_witness:
            plain, swings = seen.plain_move(cell, volts), self._flicker_swings
            if flicker.ohms * abs(current - swings.level) > plain:
                swings.add(current)
            if regime == WORKING:
                flicker.charge += current * dt / 3600 / cell.capacity_ah
            if flicker.changes >= SWINGS and flicker.seconds >= SHORTEST_HOLD_S:
                has_drained = flicker.charge > TIMES_EXACT * self._least_charge(plain, voltage)
                flicker.is_stuck = swings.count >= TIMES_EXACT * SWINGS or has_drained
        if not flicker.is_stuck:
            return None
        why = f"has only flickered about {voltage:g} for {flicker.samples + 1} samples, whatever the load"
        return Finding(why, flicker.samples)

    def _least_charge(self, plain: float, voltage: float) -> float:
        """The share of the capacity that surely moves the voltage."""
        return max(STILL_CHARGE, max(2 * plain, HIDDEN_FALL * voltage) / self._least_slope)

    def _judge_hold(
        self, volts: Channel, amps: Channel, seen: Response, regime: int, dt: float
    ) -> Finding | None:
        cell, holds, current, repeats = self._cell, self._holds[regime], amps.value, volts.repeats
        plain = seen.plain_move(cell, volts)
        self._seconds += dt
        if self.has_witness and seen.sure_resistance * abs(current - self._swings.level) > plain:
            self._swings.add(current)
        # A charger or a limiter that holds the voltage lets the current fall.
        if self.has_witness and regime != RESTING and not abs(current) < 0.9 * abs(self._first_current):
            self._charge += current * dt / 3600 / cell.capacity_ah
        is_held = (regime == CHARGING and amps.repeats < repeats - 1) or volts.value < 1.01 * self._cut_off
        may_move = self._has_leapt or not is_held
        is_quiet = regime == RESTING and (repeats < FROZEN_AT_REST or not current)
        is_noisy = self._has_leapt or not (is_held or is_quiet)
        if self._seconds >= SHORTEST_HOLD_S and repeats > SKEW:
            longest = max(self._holds[CHARGING].longest, self._holds[WORKING].longest)
            if may_move and self._swings.count >= SWINGS and repeats > TIMES_LONGEST * longest:
                return _frozen(volts, " under a changing current")
            if abs(self._charge) > self._least_charge(plain, volts.value):
                return _frozen(volts, f", in which {abs(self._charge):.0%} of the charge moved")
            if is_noisy and holds.is_frozen(repeats):
                return _frozen(volts, ", though it is usually noisy")
        is_suspect = is_noisy and holds.is_suspect(repeats + 2 * self._has_leapt)
        return SUSPECT if is_suspect or (may_move and self._swings.count and repeats > 1) else None


def _frozen(volts: Channel, evidence: str) -> Finding:
    return Finding(
        f"has read exactly {volts.value:g} for {volts.repeats + 1} samples{evidence}", volts.repeats
    )
