"""Carries on when one of a battery's sensors is set aside, or both.

With no voltage the filter counts charge. With no current, that is guessed from the voltage. With neither, the
time is held back, and becomes a gap like any other when a sensor returns.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from pfstream.dynamics.battery.preprocessor import GAP_IN_STEPS, SHORTEST_GAP_S
from pfstream.dynamics.observation import Inputs, Observation, Preprocessor
from pfstream.errors import SampleRefused
from pfstream.sample import Sample
from pfstream.sensors.battery.cell import Cell
from pfstream.sensors.battery.current import CurrentJudge
from pfstream.sensors.battery.response import SKEW, STEP_C, Response
from pfstream.sensors.battery.voltage import VoltageJudge
from pfstream.sensors.channel import FEWEST_ABSENT, FEWEST_READINGS, Channel, Holds
from pfstream.sensors.check import TEMPERATURE, Finding, SensorCheck
from pfstream.sensors.temperature import Probe
from pfstream.state import State, Values, as_tuple

# The error of a guessed current, as a share of the usual one, and how long that error lasts.
GUESS_ERROR, GUESS_LASTS_S = 0.5, 600.0
# A prediction's relative error with no voltage, with no current, and at most with neither.
NO_VOLTAGE_DOUBT, NO_CURRENT_DOUBT, MOST_DOUBT = 0.12, 0.25, 1.0
# And with no current ever: the guess then starts from rest, and takes a while to find the load.
NO_LOAD_DOUBT = 0.6
# No pack works above this. A DS18B20 that has just been powered reads 85.
HOTTEST_C = 80.0
# A guess is at most this C-rate more than twice the highest current so far.
HIGHEST_GUESS_C = 5.0
# A light load in milliamperes reads at least this many times the highest in amperes.
LEAST_THOUSANDFOLD = 100.0
# A forecast needs this many samples of load. With fewer, guessed ones are better than none.
FEWEST_LOADS = 12
# A first voltage may be round by chance, until it changes or has stood for this share of the capacity.
ROUND_BY_CHANCE = 0.2


@dataclass(slots=True)
class Guess:
    """A stretch in which the current is set aside."""

    soc: float = math.nan
    current: float = 0.0
    samples: int = 0
    seconds: float = 0.0
    unseen_s: float = 0.0
    """The time for which the voltage has been set aside too."""


class BatteryCheck(SensorCheck):
    def __init__(self, cell: Cell, cut_off: float) -> None:
        super().__init__("voltage", ("current", "voltage"), [TEMPERATURE], Probe(HOTTEST_C, 1.0))
        self._cell, self._seen, self._guess = cell, Response(cell.resistance), Guess()
        self._voltage, self._current = VoltageJudge(cell, cut_off), CurrentJudge(cell)
        self._current_holds, self._usual_dt = Holds(), math.inf
        self._refused = 0
        """Samples in a row whose current was null or past the model's limit."""
        self._lost: str | None = None
        """What is wrong with the current, once such samples are taken in without it."""
        self._coarse_above = max(2 * cell.noise, cell.curve_error)

    @property
    def rules_out_units(self) -> bool:
        amps, seen = self._channels["current"], self._seen
        if self._lost:  # a current that is past the model's limit may well be in milliamperes
            return False
        if "current" not in self.findings or not self._current.is_wild:
            return "current" in self._faults or "voltage" in self._faults
        # Milliamperes look wild too. But they are as noisy as ever, and a thousand times what was borne out.
        has_stuck = amps.repeats > 0 and self._current_holds.is_suspect(amps.repeats + SKEW)
        is_borne_out = seen.steps >= SKEW and seen.resistance > 0.1 * self._cell.resistance
        is_thousandfold = abs(amps.value) > LEAST_THOUSANDFOLD * seen.highest_current
        return has_stuck or (is_borne_out and not is_thousandfold)

    def read(
        self, sample: Sample, dt: float, last: Observation | None, preprocessor: Preprocessor
    ) -> tuple[Sample, Observation]:
        sample, guess = self.judge(self._admit(sample, dt, preprocessor), dt, last), self._guess
        if last and self._is_blind:
            guess.unseen_s += dt
            return sample, Observation(0.0, (math.nan,), Inputs(last.inputs), activity=last.activity)
        dt, guess.unseen_s = dt + guess.unseen_s, 0.0
        return sample, preprocessor.read(sample, dt)

    def mark(self, observation: Observation) -> None:
        super().mark(observation)
        if "current" not in self.findings or self._is_blind:
            return
        cell, guess, u, dt = self._cell, self._guess, observation.inputs, observation.dt
        error = GUESS_ERROR * max(self._seen.usual_current, abs(guess.current), STEP_C * cell.capacity_ah)
        lasts = max(min(guess.seconds, GUESS_LASTS_S), dt)
        u.roughness = u.roughness._replace(charge_sd=error * math.sqrt(dt * lasts))
        # The voltage has been used for the guess, so it tells the filter little more.
        u.added_variance += (error * cell.steady_resistance) ** 2 * max(GUESS_LASTS_S / (dt or 1.0), 1.0)
        observation.guessed_s = guess.seconds
        if self._seen.loaded_samples >= FEWEST_LOADS:
            observation.usage = ()

    def get_state(self) -> State:
        unit, run = super().get_state()
        unit |= {
            "response": as_tuple(self._seen),
            "voltage": self._voltage.to_values(),
            "current_holds": as_tuple(self._current_holds),
            "usual_dt": self._usual_dt,
        }
        run |= {"current": self._current.to_values(), "guess": as_tuple(self._guess)}
        return State(unit, run | {"refused": self._refused, "lost": self._lost})

    def set_state(self, unit: Values, run: Values) -> None:
        super().set_state(unit, run)
        self._seen, self._guess = Response(*unit["response"]), Guess(*run["guess"])
        self._current_holds, self._usual_dt = Holds(*unit["current_holds"]), unit["usual_dt"]
        self._voltage.set_values(unit["voltage"])
        self._current.set_values(run["current"])
        self._refused, self._lost = run["refused"], run["lost"]

    @property
    def _is_blind(self) -> bool:
        return "current" in self.findings and "voltage" in self.findings

    def _admit(self, sample: Sample, dt: float, preprocessor: Preprocessor) -> Sample:
        """A null or impossible current is refused, until that has gone on for so long that it is a fault."""
        amps, current = self._channels["current"], sample.values.get("current")
        try:
            preprocessor.check(sample)
        except SampleRefused:
            if current is None or math.isinf(current) or math.isnan(sample.values.get("voltage", math.nan)):
                raise
            preprocessor.check(replace(sample, values={**sample.values, "current": 0.0}))
            self._refused += 1
            is_null = math.isnan(current)
            is_overdue = is_null and (self._is_gap(dt) or amps.is_dead)
            # No time passes until a sample has been taken in, so at the start only the count can tell.
            is_counted = self._refused > FEWEST_ABSENT and not (is_null and amps.readings >= FEWEST_READINGS)
            if not (self._lost or is_overdue or is_counted):
                raise
            amps.give_up()
            self._lost = f"has had no value for {self._refused} samples"
            if not is_null:
                self._lost = f"reads {current:g} A, which this pack cannot"
            return replace(sample, values={k: v for k, v in sample.values.items() if k != "current"})
        if current is not None:
            self._refused, self._lost = 0, None
        return sample

    def _is_gap(self, dt: float) -> bool:
        return dt > SHORTEST_GAP_S and dt > GAP_IN_STEPS * self._usual_dt

    def _is_expected(self, name: str, sample: Sample) -> bool:
        channel = self._channels[name]
        is_parked = name == "current" and channel.value == 0 and not channel.is_dead
        return not is_parked and super()._is_expected(name, sample)

    def _examine(
        self, readings: Mapping[str, float], dt: float, last: Observation | None
    ) -> dict[str, float]:
        seen, findings, faults = self._seen, self.findings, self._faults
        amps, volts = self._channels["current"], self._channels["voltage"]
        step = dt
        if self._is_gap(dt):  # anything may have happened, so nothing is compared across it
            seen.current = seen.voltage = seen.earlier_voltage = math.nan
            step = 0.0
        if dt:
            self._usual_dt = dt if dt < 1.2 * self._usual_dt else 1.2 * self._usual_dt
        if TEMPERATURE in readings:
            self._channels[TEMPERATURE].add(readings[TEMPERATURE])
        if "current" in readings:
            amps.add(readings["current"], None if "current" in faults else self._current_holds)
        if self._lost:
            findings["current"] = Finding(self._lost)
        elif math.isnan(amps.value):
            return {}
        voltage = readings.get("voltage", math.nan)
        if "voltage" in readings:
            is_doubted = self._guess.samples or self._current.is_unheard_of(amps.value, seen)
            self._voltage.has_witness = not is_doubted
            if finding := self._voltage.judge(voltage, volts, amps, seen, step, faults.get("voltage") == 0):
                findings["voltage"] = finding
                self._judge_link(finding, voltage, amps, volts)
            if finding or voltage != volts.value:
                voltage = math.nan
        if "current" not in findings:
            if "current" in readings:
                finding = self._current.judge(amps, voltage, volts, seen, step, faults.get("current") == 0)
            else:  # it holds its last value, and so its last verdict
                finding = Finding(None) if self._guess.samples else None
            if not finding:
                self._guess.samples = 0
                seen.add(self._cell, amps.value, voltage, step)
                return {}
            findings["current"] = finding
        return {"current": self._guess_current(voltage, dt)}

    def _judge_link(self, finding: Finding, voltage: float, amps: Channel, volts: Channel) -> None:
        """Whether the current has gone the same way as the voltage, which means that their link has."""
        if self._voltage.is_zero(voltage):
            if amps.value == 0 and volts.readings:
                why = finding.why and "reads 0 together with the voltage"
                self.findings["current"] = Finding(why, finding.since)
        elif finding.why and voltage == volts.value and amps.repeats >= finding.since - 1:
            is_frozen = "current" in self._faults or self._current_holds.is_suspect(amps.repeats)
            if is_frozen or not amps.value:
                self.findings["current"] = Finding(f"has read exactly {amps.value:g} as long", amps.repeats)

    def _guess_current(self, voltage: float, dt: float) -> float:
        """Follow the SOC by the voltage alone. An error of that SOC dies away, since it changes the guess."""
        cell, seen, guess = self._cell, self._seen, self._guess
        if not guess.samples:
            guess.soc, guess.current, guess.seconds = math.nan, seen.slow_current, 0.0
        guess.samples, guess.seconds = guess.samples + 1, guess.seconds + dt
        if not math.isnan(voltage):
            ohms, dt = seen.steady_resistance(cell), dt + guess.unseen_s
            if math.isnan(guess.soc):
                guess.soc = cell.soc_at(voltage + ohms * guess.current)
            most = 2 * seen.highest_current + HIGHEST_GUESS_C * cell.capacity_ah
            guess.current = min(max(cell.current_at(guess.soc, voltage, ohms, dt), -most), most)
            guess.soc -= guess.current * dt / 3600 / cell.capacity_ah
            if "current" in self._faults and guess.samples > SKEW:  # the pack goes on running down meanwhile
                seen.current, seen.voltage, seen.earlier_voltage = guess.current, voltage, voltage
        return guess.current

    def _coarseness(self, channel: Channel) -> tuple[float, bool]:
        step = channel.resolution if channel.readings else 0.0
        is_coarse = step > self._coarse_above and (step == channel.digit or channel.usual_repeats > 0.3)
        is_sure = not math.isnan(channel.before) or self._voltage.held_charge > ROUND_BY_CHANCE
        return step if is_coarse else 0.0, is_sure

    def _doubt(self) -> float:
        if self._is_blind:
            # The pack may be in use meanwhile, so the doubt grows with the charge that use would have taken.
            unseen = self._seen.usual_current * self._guess.unseen_s / 3600 / self._cell.capacity_ah
            return min(NO_CURRENT_DOUBT + unseen, MOST_DOUBT)
        if "current" in self._faults:
            return NO_CURRENT_DOUBT if self._seen.loaded_samples >= FEWEST_LOADS else NO_LOAD_DOUBT
        return NO_VOLTAGE_DOUBT if "voltage" in self._faults else super()._doubt()
