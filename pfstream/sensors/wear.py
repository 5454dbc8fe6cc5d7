"""Judges the sensors of a kind that wears: its measurement, or the features behind its indicator.

Wear may do almost anything to one reading, and a real failure is often abrupt. So size alone is not enough.
It must be frozen, or absurd, or a zero that cannot be a stop, or be contradicted by the other sensors.
"""

import math
import zlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from pfstream.dynamics.observation import Inputs, Observation, Preprocessor
from pfstream.indicators.conditions import LOST, Condition
from pfstream.model import Model
from pfstream.sample import SECONDS_PER_UNIT, Sample
from pfstream.sensors.channel import FEWEST_ABSENT, FEWEST_READINGS, Channel
from pfstream.sensors.check import TEMPERATURE, Finding, SensorCheck
from pfstream.sensors.sensor import ConditionHolds, Sensor, WearHolds, no_measurement_under
from pfstream.sensors.temperature import Probe
from pfstream.state import State, Values, as_tuple
from pfstream.weighted import Array

# The figures in this file are judgements, checked on the logs of docs/explanation/sensor-faults.md.
# A waveform is frozen when this many windows in a row are the same, after this many that all differed.
SAME_WINDOWS, OTHER_WINDOWS = 3, 5
# As shares of the way to failure: the widest step of a usable sensor, and the guess until one has been seen.
WIDEST_STEP, LIKELY_STEP = 0.4, 0.1
# A condition within this share of its `scale` from `low` or `high` is at an end of what the logs showed.
AT_AN_END = 0.11
# A prediction's relative error with no reading. An indicator adds its own for the features that it guesses.
UNREAD_DOUBT = 0.25
# Above this a thermocouple is open, unless the model's own nominal temperature is near it.
HOTTEST_C, ABOVE_NOMINAL_C = 1000.0, 500.0
SIGNAL = "signal"

Contradicted = Callable[[Mapping[str, float]], Collection[str]]


def _shows_failure(model: Model, reading: float) -> bool:
    dynamics, hazard = model.dynamics, model.settings.hazard
    if (on := hazard.on or dynamics.watched) == dynamics.measurement:
        return hazard.margin(reading) <= 0
    return hazard.margin(float(np.median(dynamics.quantity(on, *_units_reading(model, reading))))) <= 0


def _units_reading(model: Model, reading: float) -> tuple[Array, Inputs]:
    """A few units that give this reading under the nominal inputs. They are new ones if it is NaN."""
    u = Inputs({name: level or 0.0 for name, level in model.dynamics.nominal_inputs().items()})
    return model.dynamics.initial(20, u, reading, np.random.default_rng(0)), u


def _main_sensor(model: Model, is_on_reading: bool) -> Sensor:
    hazard, zero, size = model.settings.hazard, 0.0, 0.0
    if is_on_reading:
        zero = no_measurement_under(hazard.threshold, hazard.direction == "falling", model.time_unit)
        new = model.dynamics.observe(*_units_reading(model, math.nan))
        size = max(abs(hazard.threshold), float(np.abs(new).max()))
    return Sensor(WearHolds(), zero=zero, size=size, may_end_at=lru_cache(2)(partial(_shows_failure, model)))


def _is_at_an_end(condition: Condition, level: float) -> bool:
    """A valve that is wide open stands still. Beyond the ends, the condition is announced as unseen."""
    margin = AT_AN_END * condition.scale
    return not condition.low + margin < level < condition.high - margin


class WearCheck(SensorCheck):
    def __init__(self, model: Model, contradicted: Contradicted | None = None) -> None:
        """`contradicted` names the features of a sample that no unit would give beside the others."""
        dynamics, hazard, indicator = model.dynamics, model.settings.hazard, model.settings.indicator
        self._indicator, self._contradicted = indicator, contradicted
        is_on_reading = (hazard.on or dynamics.watched) == dynamics.measurement and not indicator
        self._sensors = {name: Sensor(WearHolds()) for name in dynamics.measurements}
        self._sensors[dynamics.measurement] = _main_sensor(model, is_on_reading)
        self._noise = dynamics.measurement_sd
        self._threshold = hazard.threshold if is_on_reading else math.nan
        self._features = indicator.names if indicator else ()
        if indicator:
            self._sensors |= {
                name: Sensor(WearHolds(), noise=term.sd if len(self._features) > 1 and not term.log else 0.0)
                for name, term in indicator.terms.items()
            }
        # Regimes are set levels, which may be kept for any time, and each of which the others can tell.
        conditions = indicator.conditions if indicator else None
        self._conditions = (
            conditions.needed(self._features) if conditions and not conditions.regime_reach else {}
        )
        self._sensors |= {
            name: Sensor(ConditionHolds(), may_end_at=partial(_is_at_an_end, each), zero_is_stop=False)
            for name, each in self._conditions.items()
        }
        self._inputs = dynamics.inputs
        needed = self._features or (dynamics.measurement,)
        others = [*self._sensors, *dynamics.inputs, *(indicator.condition_names if indicator else ())]
        hottest = max(HOTTEST_C, (dynamics.nominal_inputs().get(TEMPERATURE) or 0.0) + ABOVE_NOMINAL_C)
        probe = Probe(hottest, SECONDS_PER_UNIT.get(model.time_unit, 86400.0))
        super().__init__(dynamics.measurement, needed, [name for name in others if name not in needed], probe)
        self._windows = Channel()
        """The checksums of the waveforms."""

    def read(
        self, sample: Sample, dt: float, last: Observation | None, preprocessor: Preprocessor
    ) -> tuple[Sample, Observation]:
        if sample.signal is None or not self._indicator:
            return super().read(sample, dt, last, preprocessor)
        # Checking a window costs as much as reading it, so it is read first and judged by its checksum.
        windows, window = self._windows, zlib.crc32(np.ascontiguousarray(sample.signal).data)
        is_repeat = window == windows.value and windows.repeats + 2 >= SAME_WINDOWS
        is_repeat &= windows.readings - windows.repeats > OTHER_WINDOWS and not (last and last.is_stopped)
        if is_repeat:
            sample = replace(sample, signal=None)
        observation = preprocessor.read(sample, dt)
        windows.add(window)
        self.findings = {SIGNAL: Finding("repeats one window exactly")} if is_repeat else {}
        self._keep_faults([SIGNAL])
        return sample, observation

    def get_state(self) -> State:
        unit, run = super().get_state()
        sensors = {name: each.to_values() for name, each in self._sensors.items()}
        return State(unit | {"sensors": sensors}, run | {"windows": as_tuple(self._windows)})

    def set_state(self, unit: Values, run: Values) -> None:
        super().set_state(unit, run)
        self._windows = Channel(*run["windows"])
        for name, values in unit["sensors"].items():
            if sensor := self._sensors.get(name):
                sensor.set_values(values)

    def _is_expected(self, name: str, sample: Sample) -> bool:
        # A model with an indicator takes either the features or a ready-made value.
        if self._measurement in sample.values and (name in self._features or name in self._conditions):
            return False
        has_none_to_hold = name in self._conditions and not self._channels[name].readings
        return has_none_to_hold or super()._is_expected(name, sample)

    def _examine(
        self, readings: Mapping[str, float], dt: float, last: Observation | None
    ) -> dict[str, float]:
        is_stopped = self._indicator.is_stopped(readings) if self._indicator else False
        is_unusual = False
        for name, value in readings.items():
            channel, sensor = self._channels[name], self._sensors.get(name)
            if sensor is None:
                channel.add(value)
            elif is_stopped or (last and last.is_stopped and value == channel.value):
                channel.absent = 0
            elif finding := sensor.examine(channel, value, self._faults.get(name) == 0):
                self.findings[name] = finding
            elif sensor.range.is_unusual(value) or not value:
                is_unusual = True
        if is_unusual and len(self._features) > 1:
            self._compare_features(readings)
        for name in self._conditions:
            if not (channel := self._channels[name]).readings and channel.absent >= FEWEST_ABSENT:
                self.findings[name] = Finding(f"has had no value for {channel.absent} samples")
        return {}

    def _compare_features(self, readings: Mapping[str, float]) -> None:
        features = {name: readings[name] for name in self._features if name in readings}
        never_near_zero = (self._indicator and self._indicator.stopped_below) or {}
        if any(features.values()):
            for name, value in features.items():
                if not value and (name in never_near_zero or self._sensors[name].has_leapt):
                    self.findings[name] = Finding("fell to exactly 0 while the other sensors read on")
        if self._contradicted:
            usable = {name: value for name, value in readings.items() if name not in self.findings}
            for name in self._contradicted(usable | self._lost_conditions()):
                self.findings[name] = Finding(f"reads {readings[name]:g}, which the other sensors contradict")

    def _without_faults(self, kept: dict[str, float]) -> dict[str, float]:
        # A feature that is NaN is guessed from the others, and one that is absent may mean a bare time.
        guessed = {name: math.nan for name in self._features if name in self.findings}
        return kept | guessed | self._lost_conditions()

    def _lost_conditions(self) -> dict[str, float]:
        """One that is also an input of the dynamics holds its value, as every input does."""
        return {name: LOST for name in self._conditions if name in self.findings and name not in self._inputs}

    def _coarseness(self, channel: Channel) -> tuple[float, bool]:
        sensor, step = self._sensors[self._measurement], channel.least_step
        if sensor.holds.repeats + channel.repeats < max(sensor.holds.changes, 2):
            return 0.0, False
        # An indicator has no scale that is known beforehand, so round values alone prove nothing.
        is_sure = channel.least_steps >= FEWEST_READINGS or math.isclose(step, channel.digit)
        if not is_sure:
            # Steps are rare, and by then a filter would have taken the holds for an end of the wear.
            way = abs(self._threshold - (sensor.range.low if sensor.range.readings else channel.value))
            step = 0.0 if math.isnan(way) else step if step < WIDEST_STEP * way else LIKELY_STEP * way
        return step if step > 2 * self._noise else 0.0, is_sure

    def _doubt(self) -> float:
        if self._measurement in self._faults or SIGNAL in self._faults:
            return UNREAD_DOUBT
        return 0.0 if all(name in self._features for name in self._faults) else super()._doubt()
