"""Finds, from the samples alone, that they come in other units or with another sign than they are read in.

While a misreading stands, the tracker takes in nothing and gives no figure. Samples are still judged
as they come, to see that the sender has been put right, and as they would be once cured, to find what else is
wrong.
"""

import math
from dataclasses import dataclass

from pfstream.clock import DATES_S
from pfstream.dynamics.battery.evidence import LEAST_FALL, Evidence, Moments
from pfstream.dynamics.battery.model import Battery
from pfstream.dynamics.battery.pola import BatteryPola
from pfstream.dynamics.battery.wiring import Pack
from pfstream.dynamics.observation import Notice
from pfstream.ingest.units import FINE_SECONDS
from pfstream.model import Model
from pfstream.sample import Sample
from pfstream.state import Values, as_dict
from pfstream.tracker import cures
from pfstream.tracker.cures import Misreading

# This many samples in a row show a wrong size, or a right one. One or two may be a glitch.
RUN = 3
# This many steps of current show its sign.
SURE_STEPS = 10
# A pack whose samples have made sense is more likely to have a faulty sensor, so it needs this much more.
PROVEN_FACTOR = 3
# They have made sense once the voltage has borne out this much of the capacity, or this many steps.
PROVEN_CAPACITIES, PROVEN_STEPS = 0.2, 200
# Nothing is sampled less often than this and than the prediction's horizon, and no clock reads 300 years.
LONGEST_INTERVAL_S, LONGEST_TIME_S = 100 * 86400.0, 1e10
# Steps that have grown this many times longer may be in a new unit.
SLOWING = 100.0
# Unsigned fields wrap a small negative current to just under one of these, which is no matter of units.
WRAPS = (655.36, 6553.6, 65536.0)
# Devices send these for "unavailable", so they are evidence of no unit.
CODES = (9999, 32767, 32768, 65535, 99999)


@dataclass
class Runs:
    """The latest time, and how many samples in a row have shown each thing."""

    t: float | None = None
    step: float = 0.0
    usual_step: float = 0.0
    wrong_step: float = 0.0
    """The step when `t` was found to be misread, or 0 if its size showed that."""
    dates: int = 0
    long_steps: int = 0
    right_times: int = 0
    millivolts: int = 0
    volts: int = 0
    voltage: float = 0.0
    has_had_volts: bool = False
    has_been_sound: bool = False
    """Whether the voltage has borne out the current's size and sign, though perhaps not yet the time's."""


class UnitCheck:
    """Give `judge` each new sample before anything else sees it."""

    def __init__(self, model: Model) -> None:
        self.found: dict[str, Misreading] = {}
        self._model, self._units = model, model.settings.samples
        self._judged_with, self.has_new_settings = self._units.model_dump(), False
        self._seconds = self._units.seconds_in(model.time_unit)
        self._pack = model.dynamics.pack() if isinstance(model.dynamics, Battery | BatteryPola) else None
        self.is_proven = self._pack is None
        """Whether what came before a suspicion can be trusted. A battery's misreading may be slow to show."""
        self._runs, self._cured, self._sent = Runs(), Evidence(), Evidence()

    @property
    def is_suspicious(self) -> bool:
        """Whether the latest sample may turn out to be misread."""
        runs, seen = self._runs, self._cured
        has_leapt = runs.millivolts or seen.leap.samples
        if runs.dates or runs.long_steps or has_leapt or seen.excess or seen.steps.doubted_for:
            return True
        is_sinking = seen.drift.current < 0 and seen.drift.fall > LEAST_FALL / 2
        has_slowed = self._pack is not None and runs.step > SLOWING * runs.usual_step
        return is_sinking or has_slowed or abs(seen.plateau.capacities) > 0.6

    @property
    def may_go_back(self) -> bool:
        """Whether there is a suspicion, and what came before it is worth keeping."""
        has_leapt = self._runs.millivolts or self._cured.leap.samples
        return (self.is_proven or bool(has_leapt and self._runs.has_been_sound)) and self.is_suspicious

    def judge(self, sample: Sample, has_faulty_sensor: bool = False) -> list[Notice]:
        """Update `found`, and return the news."""
        if not math.isfinite(sample.t) or any(map(math.isinf, sample.values.values())):
            return []
        was_misread = bool(self.found)
        if self.has_new_settings:
            self.found, self._judged_with, self.has_new_settings = {}, self._units.model_dump(), False
            self._runs, self._cured, self._sent = Runs(), Evidence(), Evidence()
        standing, is_first = set(self.found), self._runs.t is None
        self._judge_time(sample.t, is_first)
        if pack := self._pack:
            current, voltage = (_reading(sample, "current"), _reading(sample, "voltage"))
            self._judge_voltage(pack, voltage, is_first)
            voltage *= self._factor("voltage")
            if pack.is_plausible(voltage) and abs(current) < 1e12 and (self.found or not has_faulty_sensor):
                self._judge_current(pack, current, voltage, self._runs.step * self._factor("t"))
        if not (was_misread or self.found):
            return []
        if set(self.found) != standing:
            self._cured = Evidence(
                excess=0 if "current" in standing | set(self.found) else self._cured.excess
            )
            self._sent = Evidence()
        if new := [each for what, each in self.found.items() if what not in standing]:
            return [
                Notice("wrong_sign" if each.what == "sign" else "wrong_unit", each.message) for each in new
            ]
        if not self.found:
            return [Notice("units_corrected", "the samples make sense now; the misread ones are left out")]
        return []

    def to_values(self) -> Values:
        return {
            "found": list(self.found.values()),
            "judged_with": self._judged_with,
            "is_proven": self.is_proven,
            "runs": as_dict(self._runs),
            "evidence": [as_dict(self._cured), as_dict(self._sent)],
        }

    def set_values(self, values: Values | None) -> None:
        """An older checkpoint has none, and what it has learnt is trusted."""
        if values is None:
            self.is_proven = True
            return
        self.found = {each[0]: Misreading(*each) for each in values["found"]}
        self._judged_with, self.is_proven = values["judged_with"], values["is_proven"]
        self.has_new_settings = self._judged_with != self._units.model_dump()
        self._runs = Runs(**values["runs"])
        self._cured, self._sent = map(Evidence.from_values, values["evidence"])

    def _factor(self, what: str) -> float:
        return self.found[what].factor if what in self.found else 1.0

    def _needed(self, count: int) -> int:
        return PROVEN_FACTOR * count if self.is_proven else count

    def _judge_time(self, t: float, is_first: bool) -> None:
        runs, horizon = self._runs, self._model.settings.prediction.horizon
        step = runs.step = 0.0 if runs.t is None else max(t - runs.t, 0.0)
        runs.t, unit = t, self._unit_of_date(t)
        if step:
            runs.usual_step = runs.usual_step**0.995 * step**0.005 if runs.usual_step else step
        runs.dates = runs.dates + 1 if unit else 0
        is_long = step > horizon and step * (self._seconds or 0.0) > LONGEST_INTERVAL_S
        runs.long_steps = runs.long_steps + 1 if is_long else 0
        if "t" in self.found:
            is_short = 0 < step < runs.wrong_step * math.sqrt(self._factor("t")) / 3
            runs.right_times = runs.right_times + 1 if not unit and (is_short or not runs.wrong_step) else 0
            if runs.right_times >= RUN:
                del self.found["t"]
        elif unit and (runs.dates >= RUN or is_first or not self._seconds):
            # A cycle's length is told by the step from one date to the next.
            if self._seconds or (step and runs.dates > 1):
                self._blame_time(unit, f"{t * cures.sent_per_unit(self._model):.15g} is a date", 0.0)
        elif runs.long_steps > RUN:
            self._blame_steps("that is past prediction.horizon")

    def _unit_of_date(self, t: float) -> str | None:
        """The unit in which an impossibly large `t` would be a date."""
        if t <= (
            LONGEST_TIME_S / self._seconds if self._seconds else 100 * self._model.settings.prediction.horizon
        ):
            return None
        sent = t * cures.sent_per_unit(self._model)
        return next(
            (unit for unit, size in FINE_SECONDS.items() if DATES_S[0] < sent * size < DATES_S[1]), None
        )

    def _blame_steps(self, why: str) -> None:
        step = self._runs.step * cures.sent_per_unit(self._model)
        unit = cures.likely_unit(self._model, step, self._pack is not None)
        self._blame_time(unit, f"it grows by {step:.6g} a sample, and {why}", self._runs.step)

    def _blame_time(self, unit: str, evidence: str, wrong_step: float) -> None:
        self.found["t"] = cures.wrong_time(self._model, unit, evidence, self._runs.step)
        self._runs.wrong_step, self._runs.right_times = wrong_step, 0

    def _judge_voltage(self, pack: Pack, voltage: float, is_first: bool) -> None:
        runs = self._runs
        if pack.is_plausible(voltage / 1000):
            # After readings in volts, one value that repeats is a code.
            runs.millivolts += voltage != runs.voltage or not runs.has_had_volts
            runs.volts, runs.voltage = 0, voltage
        elif pack.is_plausible(voltage):
            runs.millivolts, runs.volts, runs.voltage = 0, runs.volts + 1, voltage
        needed = 1 if is_first else PROVEN_FACTOR * RUN if runs.has_had_volts else self._needed(RUN)
        if runs.volts >= RUN:
            self.found.pop("voltage", None)
            runs.has_had_volts = True
        elif "voltage" not in self.found and runs.millivolts >= needed:
            evidence = f"it reads {voltage:.6g}, and a full pack has {pack.full_v:.4g} V"
            self.found["voltage"] = cures.wrong_voltage(self._units, evidence)

    def _judge_current(self, pack: Pack, current: float, voltage: float, dt: float) -> None:
        if self.found and self._see_cure(pack, current, voltage, dt):
            return
        seen, cured = self._cured, current * self._factor("current") * self._factor("sign")
        if seen.leap.withholds(pack, cured, dt):
            return
        may_wrap = not self.found and (self.is_proven or seen.leap.follows_load(pack))
        if may_wrap and any(0.9 * wrap < abs(current) < wrap for wrap in WRAPS):
            return
        seen.add(pack, cured, voltage, dt)
        culprit = None if "t" in self.found or "current" in self.found else seen.plateau.culprit(pack, dt)
        if seen.excess >= self._needed(RUN) and "current" not in self.found:
            evidence = f"it reads {current:.6g}, more than a short circuit would draw"
            self.found["current"] = cures.wrong_current(self._units, evidence)
        elif culprit:
            why = "the pack would have given more charge than it holds"
            if culprit == "t":
                self._blame_steps(why)
            else:
                self.found["current"] = cures.wrong_current(self._units, why)
        elif seen.is_reversed(SURE_STEPS * (2 if self.is_proven else 1)):
            if not self.found.pop("sign", None):
                self.found["sign"] = cures.wrong_sign(self._units)
        elif not ((self.is_proven and self._runs.has_been_sound) or self.found or self.is_suspicious):
            self.is_proven |= seen.plateau.explained > PROVEN_CAPACITIES or seen.steps.balance > PROVEN_STEPS
            self._runs.has_been_sound = self._runs.has_been_sound or seen.is_sound(SURE_STEPS)

    def _see_cure(self, pack: Pack, current: float, voltage: float, dt: float) -> bool:
        """Drop the misreadings that the current, as it is sent, now speaks against."""
        sent, count = self._sent, len(self.found)
        sent.add(pack, current, voltage, dt)
        if "current" not in self.found and not sent.steps.right:
            sent.changes = Moments()  # still reversed, which must not count against a later cure
        if sent.is_sound(SURE_STEPS) or sent.has_changed_by(
            pack, self._factor("current") * self._factor("sign")
        ):
            self.found.pop("current", None)
            self.found.pop("sign", None)
        elif sent.steps.wrong >= SURE_STEPS and not sent.excess:
            self.found.pop("current", None)
        return len(self.found) < count


def _reading(sample: Sample, name: str) -> float:
    value = sample.values.get(name, math.nan)
    return math.nan if abs(value) in CODES else value
