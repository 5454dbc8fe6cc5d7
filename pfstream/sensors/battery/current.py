"""Finds a current that the voltage contradicts: a wild one, or one that has stuck."""

import math
from dataclasses import dataclass

from pfstream.sensors.battery.cell import Cell
from pfstream.sensors.battery.response import (
    RESOLUTIONS,
    SHORTEST_HOLD_S,
    SKEW,
    STEP_C,
    SWINGS,
    Response,
    Swings,
)
from pfstream.sensors.battery.voltage import LEAP
from pfstream.sensors.channel import Channel
from pfstream.sensors.check import SUSPECT, Finding
from pfstream.state import Values, as_tuple

# A voltage that moves by less than this share of what a current calls for has not answered it.
NO_ANSWER = 0.25
# A current is wild past twice the highest so far, and this C-rate more.
WILD_C = 0.5
# Swings are forgotten after this many samples without one, since a parked pack has a few in time.
QUIET_SAMPLES = 300
# A wild current waits this many samples for the voltage to change, and is then believed.
PATIENCE = 30
# The voltage must show this many times the charge that readings of about 0 add up to.
TIMES_COUNTED = 4.0
# A slow sensor's reading is stale for at most this long.
LONGEST_STALE_S = 300.0
# A current of 0 is suspect in itself, so this share of the resistance is enough to doubt it.
SURE_AT_ZERO = 0.7
# With no current, the SOC cannot move by this much. The voltage must also have moved by the first share, if
# it has fallen after work, or else by the second, after this long to relax.
UNCOUNTED_SOC, FALL_AFTER_WORK, ANY_MOVE, RELAXING_S = 0.1, 0.008, 0.03, 1800.0
# A quicker move is a power-off or another pack. The BMS may draw this share of `idle_current`.
SHORTEST_MOVE_S, OWN_DRAIN = 180.0, 0.1


@dataclass(slots=True)
class Hold:
    """What the voltage has done while the current has repeated one reading."""

    current_before: float = math.nan
    """NaN if it was not trusted."""
    voltage_before: float = math.nan
    voltage_earlier: float = math.nan
    """A sample before that, since the voltage may be read first."""
    seconds: float = 0.0
    mean_v: float = 0.0
    unanswered: int = 0
    """Samples in which it has not answered the step to that reading."""
    away: int = 0
    """Samples in a row for which it has been plainly above its level, or below it if negative."""
    quiet: int = 0
    settled_v: float = math.nan
    settled_s: float = 0.0
    counted: float = 0.0
    """The ampere-seconds that have been read since it settled."""


@dataclass(slots=True)
class Level:
    """The current, with the noise about zero taken out."""

    value: float = math.nan
    before: float = math.nan
    repeats: int = 0

    def add(self, value: float) -> None:
        if value == self.value:
            self.repeats += 1
        else:
            self.value, self.before, self.repeats = value, self.value, 0


class CurrentJudge:
    def __init__(self, cell: Cell) -> None:
        self._cell, self._hold, self._swings, self._wild = cell, Hold(), Swings(), 0
        self._level = Level()
        self._stale = 0
        """For how many samples the sensor has lately kept a reading while the load changed."""

    def judge(
        self, amps: Channel, voltage: float, volts: Channel, seen: Response, dt: float, is_faulty: bool
    ) -> Finding | None:
        """`voltage` is NaN if there is none to trust."""
        current, level = amps.value, self._level
        held, repeats = level.value, level.repeats
        level.add(0.0 if self._cell.is_zero(current) else current)
        if not level.repeats:
            hold = self._hold
            was_stale = (
                held and repeats and (self._swings.count or hold.away) and hold.seconds < LONGEST_STALE_S
            )
            self._stale = max(repeats + 1 if was_stale else 0, self._stale * 9 // 10)
            hold.current_before, hold.voltage_before = math.nan if is_faulty else seen.current, seen.voltage
            hold.voltage_earlier = seen.earlier_voltage
        if is_faulty and not (level.repeats or self._wild):
            seen.current = math.nan  # it was only a guess, so a sensor that returns need not agree with it
        if self.is_unheard_of(current, seen) and (finding := self._judge_wild(current, voltage, volts, seen)):
            self._wild += 1
            return finding
        self._wild = 0
        if not level.repeats:
            return None
        if level.repeats == 1:
            self._hold = Hold(
                self._hold.current_before, self._hold.voltage_before, self._hold.voltage_earlier
            )
            self._swings = Swings(volts.before if math.isnan(voltage) else voltage)
        if is_faulty:
            self._hold.seconds += dt
            return Finding(f"still reads {self._words(amps)}", level.repeats)
        return None if math.isnan(voltage) else self._judge_hold(amps, voltage, volts, seen, dt)

    def is_unheard_of(self, current: float, seen: Response) -> bool:
        return abs(current) > 2 * seen.highest_current + WILD_C * self._cell.capacity_ah

    @property
    def is_wild(self) -> bool:
        return self._wild > 0

    def to_values(self) -> Values:
        parts = {
            "hold": as_tuple(self._hold),
            "swings": as_tuple(self._swings),
            "level": as_tuple(self._level),
        }
        return parts | {"wild": self._wild, "stale": self._stale}

    def set_values(self, values: Values) -> None:
        self._hold, self._swings = Hold(*values["hold"]), Swings(*values["swings"])
        self._level, self._wild, self._stale = Level(*values["level"]), values["wild"], values["stale"]

    def _words(self, amps: Channel) -> str:
        return f"exactly {amps.value:g}" if amps.repeats >= self._level.repeats else "about 0"

    def _judge_wild(self, current: float, voltage: float, volts: Channel, seen: Response) -> Finding | None:
        """A current far beyond any so far is real if the voltage has moved with it."""
        is_impossible = seen.resistance * abs(current) > 0.5 * self._cell.ocv[-1]
        sag = seen.sure_resistance * abs(current - seen.current)
        if math.isnan(voltage + sag):
            is_contradicted = is_impossible or (self._wild > SKEW and math.isnan(voltage))
        else:
            is_plain = sag * NO_ANSWER > seen.plain_move(self._cell, volts)
            is_contradicted = is_plain and abs(voltage - seen.voltage) < NO_ANSWER * sag
        if not is_contradicted:
            return None
        # A voltage that has not changed since may be coarse, slow or frozen, so it proves nothing yet.
        if volts.repeats > self._wild and not is_impossible:
            return SUSPECT if self._wild < PATIENCE else None
        # With no load before it, this may yet prove to be a wrong unit.
        if (is_impossible and seen.usual_current) or self._wild >= SKEW:
            return Finding(f"reads {current:g} A with no sag in the voltage", self._wild)
        return SUSPECT

    def _judge_hold(
        self, amps: Channel, voltage: float, volts: Channel, seen: Response, dt: float
    ) -> Finding | None:
        hold, plain, repeats = self._hold, seen.plain_move(self._cell, volts), self._level.repeats
        hold.seconds, hold.counted = hold.seconds + dt, hold.counted + amps.value * dt
        # One spike of the voltage must not outweigh the readings that have answered the step.
        before = hold.voltage_before
        reach = max(plain, 2 * seen.resistance * abs(hold.current_before - amps.value))
        hold.mean_v += (min(max(voltage, before - reach), before + reach) - hold.mean_v) / repeats
        if repeats < 2 * self._stale:  # it may just be refreshed less often than it is sent
            self._count_swings(amps, voltage, seen, plain)
            return None
        if hold.unanswered == repeats - 1 and self._is_unanswered(amps, volts, seen, plain):
            hold.unanswered += 1
            if hold.unanswered < 2 * SKEW:
                return SUSPECT
            why = f"went from {hold.current_before:g} to {self._words(amps)} A, unseen by the voltage"
            return Finding(why, repeats + 1)
        self._count_swings(amps, voltage, seen, plain)
        if self._swings.count >= SWINGS and hold.seconds >= SHORTEST_HOLD_S:
            return Finding(f"reads {self._words(amps)} while the voltage swings", repeats)
        if not self._level.value and self._is_uncounted(voltage, volts):
            why = f"reads {self._words(amps)} while the voltage shows that charge is moving"
            return Finding(why, repeats)
        return SUSPECT if self._swings.count >= SWINGS - 1 else None

    def _is_unanswered(self, amps: Channel, volts: Channel, seen: Response, plain: float) -> bool:
        """Several samples must agree on this, so a third of a plain move is enough."""
        hold, is_zero, step = self._hold, not self._level.value, self._hold.current_before - amps.value
        # Rounding alone makes a step of one resolution. A bench's least step is its load, hence the limit.
        rounding = min(amps.resolution, max(amps.digit, STEP_C * self._cell.capacity_ah))
        ohms = SURE_AT_ZERO * seen.resistance if is_zero else seen.sure_resistance
        expected = ohms * math.copysign(max(abs(step) - rounding, 0.0), step)
        if not abs(expected) * (1 - NO_ANSWER) > plain / 3 or volts.repeats > SKEW:
            return False
        kept = 1 - LEAP
        if is_zero and volts.value < kept * volts.before < kept**2 * hold.voltage_before:
            return False  # a voltage that dies away in leaps is that of a pack which has been switched off
        answers = [
            (hold.mean_v - before) / expected for before in (hold.voltage_before, hold.voltage_earlier)
        ]
        # Under a load of any other size, a move the wrong way is more likely a wrong sign.
        return all((answer if is_zero else abs(answer)) < NO_ANSWER for answer in answers)

    def _count_swings(self, amps: Channel, voltage: float, seen: Response, plain: float) -> None:
        """A swing must last a few samples, and be of a size that a load could cause. A spike is neither."""
        hold, swings, capacity_ah = self._hold, self._swings, self._cell.capacity_ah
        move = voltage - swings.level
        least = max(plain, seen.sure_resistance * max(STEP_C * capacity_ah, RESOLUTIONS * amps.digit))
        hold.quiet += 1
        if not abs(move) > least:
            hold.away, swings.level = 0, voltage if math.isnan(move) else swings.level + 0.05 * move
        elif abs(move) > 2 * seen.steady_resistance(self._cell) * max(seen.highest_current, capacity_ah):
            hold.away, swings.level = 0, voltage
        else:
            hold.away = (hold.away if hold.away * move > 0 else 0) + (1 if move > 0 else -1)
            if abs(hold.away) >= SKEW:
                swings.add(voltage)
                hold.away = hold.quiet = 0
        if hold.quiet > QUIET_SAMPLES:
            swings.count = 0

    def _is_uncounted(self, voltage: float, volts: Channel) -> bool:
        """Whether the voltage has moved steadily, by more than relaxation or the BMS's drain explains."""
        cell, hold, before = self._cell, self._hold, self._level.before
        # After work the voltage relaxes upwards, so a fall is plain. After a charge it relaxes downwards.
        is_plain = voltage < hold.settled_v and before > cell.idle_current
        may_relax = voltage > hold.settled_v or before < -cell.idle_current
        has_leapt = not volts.repeats and abs(voltage - volts.before) > 0.5 * ANY_MOVE * voltage
        if (may_relax and hold.seconds < RELAXING_S) or has_leapt or math.isnan(hold.settled_v):
            hold.settled_v, hold.settled_s, hold.counted = voltage, hold.seconds, 0.0
        seconds, move = hold.seconds - hold.settled_s, abs(voltage - hold.settled_v)
        least = max((FALL_AFTER_WORK if is_plain else ANY_MOVE) * voltage, RESOLUTIONS * volts.resolution)
        if move < least or seconds < SHORTEST_MOVE_S:
            return False
        moved = abs(cell.soc_at(voltage) - cell.soc_at(hold.settled_v))
        explained = OWN_DRAIN * cell.idle_current * seconds + TIMES_COUNTED * abs(hold.counted)
        return moved > UNCOUNTED_SOC and 3600 * moved * cell.capacity_ah > explained
