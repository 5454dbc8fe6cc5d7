"""Judges the sensors of a kind that wears: its measurement, or the features behind its indicator.

Wear may do almost anything to one reading, and a real failure is often abrupt. So no value is a fault for its
size alone. It must be frozen, or be a zero that cannot be a stop, or be contradicted by the other sensors.
"""

import math
import zlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import astuple, dataclass, replace
from functools import lru_cache, partial

import numpy as np

from pfstream.dynamics.observation import Inputs, Observation, Preprocessor
from pfstream.model import Model
from pfstream.sample import SECONDS_PER_UNIT, Sample
from pfstream.sensors.channel import FEWEST_READINGS, Channel, Holds
from pfstream.sensors.check import SUSPECT, TEMPERATURE, Finding, SensorCheck
from pfstream.sensors.temperature import Probe
from pfstream.state import State, Values

# The figures in this file are judgements, checked on the logs of docs/sensor-faults.md.
# A sensor's range is known after this many readings. A leap lands this many times its width outside it.
KNOWN_AFTER, LEAP_IN_RANGES = 8, 3.0
# One of several sensors that has never moved is frozen after this many repeats, if its digits are this much
# finer than its noise should be. A lone one may be a flat indicator.
NEVER_MOVED, FINER = 12, 10.0
# No sensor's scale ends at this many times the largest of its earlier readings.
ABSURD = 200.0
# A waveform is frozen when this many windows in a row are the same, after this many that all differed.
SAME_WINDOWS, OTHER_WINDOWS = 3, 5
# As shares of the way to failure: the widest step of a usable sensor, and the guess until one has been seen.
WIDEST_STEP, LIKELY_STEP = 0.4, 0.1
# A capacity is zero under this share of the threshold, and an indicator under this share of its lowest.
ZERO_SHARE = 0.1
# A prediction's relative error with no reading. An indicator adds its own for the features that it guesses.
UNREAD_DOUBT = 0.25
# Above this a thermocouple is open, unless the model's own nominal temperature is near it.
HOTTEST_C, ABOVE_NOMINAL_C = 1000.0, 500.0
SIGNAL = "signal"

ShowsFailure = Callable[[float], bool]
Contradicted = Callable[[Mapping[str, float]], Collection[str]]


def no_measurement_under(threshold: float, is_falling: bool, time_unit: str) -> float:
    """A cycle that was counted was run, so a capacity of about zero in it is no stop and no failure."""
    return ZERO_SHARE * threshold if is_falling and time_unit == "cycle" else 0.0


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

    def is_unusual(self, value: float) -> bool:
        """Whether it is worth the time to compare the value with the other sensors."""
        reach = (self.high - self.low) / 2
        return not self.low - reach <= value <= self.high + reach

    def is_leap(self, value: float) -> bool:
        reach = LEAP_IN_RANGES * (self.high - self.low)
        return self.readings >= KNOWN_AFTER and reach > 0 and not self.low - reach < value < self.high + reach


class Sensor:
    """One measured channel, judged by its own past alone."""

    def __init__(self, noise: float, zero: float = 0.0, shows_failure: ShowsFailure | None = None) -> None:
        """`noise` is the sd that it must show, if any. A reading smaller than `zero` is no measurement."""
        self.noise, self.zero, self._shows_failure = noise, zero, shows_failure
        self.zeros = 0
        self.holds, self.range = Holds(), Range()
        self.has_leapt = False
        """Whether the present value is far from all before it."""

    def examine(self, channel: Channel, value: float, is_faulty: bool) -> Finding | None:
        self.zeros = self.zeros + 1 if abs(value) < self.zero else 0
        if self.zeros:
            channel.absent = 0
            why = f"reads {value:g}, which means that there was no measurement"
            return Finding(why, self.zeros - 1) if self.zeros > 1 else SUSPECT
        channel.add(value, None if is_faulty else self.holds)
        if not (repeats := channel.repeats):
            # A value joins the range only once it is over, since it might have been a code that repeats.
            if channel.readings > 1 and not is_faulty:
                self.range.add(channel.before)
            self.has_leapt = self.range.is_leap(value)
            return None
        if not value or (self.has_leapt and abs(value) < ZERO_SHARE * self.range.low):
            return None  # a stopped machine
        is_code = self.has_leapt and self.holds.is_suspect(repeats + 2)
        never_moved = repeats + 1 == channel.readings and FINER * channel.digit <= self.noise
        is_sure = repeats >= FEWEST_READINGS if is_code else self.holds.is_frozen(repeats)
        is_sure |= never_moved and repeats >= NEVER_MOVED
        if not (is_sure or is_code or self.holds.is_suspect(repeats)) or self._is_saturated(value):
            return None
        why = f"has read exactly {value:g} for {repeats + 1} samples"
        return Finding(why, repeats) if is_sure else SUSPECT

    def _is_saturated(self, value: float) -> bool:
        """A failure may drive a sensor to the end of its scale. A code such as 9999 is far beyond that."""
        is_absurd = abs(value) > ABSURD * max(abs(self.range.low), abs(self.range.high))
        return not is_absurd and self._shows_failure is not None and self._shows_failure(value)


def _shows_failure(model: Model, reading: float) -> bool:
    dynamics, hazard = model.dynamics, model.settings.hazard
    if (on := hazard.on or dynamics.watched) == dynamics.measurement:
        return hazard.margin(reading) <= 0
    u = Inputs({name: level or 0.0 for name, level in dynamics.nominal_inputs().items()})
    units = dynamics.initial(20, u, reading, np.random.default_rng(0))
    return hazard.margin(float(np.median(dynamics.quantity(on, units, u)))) <= 0


class WearCheck(SensorCheck):
    def __init__(self, model: Model, contradicted: Contradicted | None = None) -> None:
        """`contradicted` names the features of a sample that no unit would give beside the others."""
        dynamics, hazard, indicator = model.dynamics, model.settings.hazard, model.settings.indicator
        self._indicator, self._contradicted = indicator, contradicted
        is_on_reading = (hazard.on or dynamics.watched) == dynamics.measurement and not indicator
        zero = no_measurement_under(
            hazard.threshold, is_on_reading and hazard.direction == "falling", model.time_unit
        )
        self._sensors = {name: Sensor(0.0) for name in dynamics.measurements}
        self._sensors[dynamics.measurement] = Sensor(0.0, zero, lru_cache(1)(partial(_shows_failure, model)))
        self._noise = dynamics.measurement_sd
        self._threshold = hazard.threshold if is_on_reading else math.nan
        self._features = indicator.names if indicator else ()
        if indicator:
            self._sensors |= {
                name: Sensor(term.sd if len(self._features) > 1 and not term.log else 0.0)
                for name, term in indicator.terms.items()
            }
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
        sensors = {
            name: [astuple(each.holds), astuple(each.range), each.has_leapt, each.zeros]
            for name, each in self._sensors.items()
        }
        return State(unit | {"sensors": sensors}, run | {"windows": astuple(self._windows)})

    def set_state(self, unit: Values, run: Values) -> None:
        super().set_state(unit, run)
        self._windows = Channel(*run["windows"])
        for name, (holds, seen, *rest) in unit["sensors"].items():
            if sensor := self._sensors.get(name):
                sensor.holds, sensor.range = Holds(*holds), Range(*seen)
                sensor.has_leapt, sensor.zeros = rest

    def _is_expected(self, name: str, sample: Sample) -> bool:
        # A model with an indicator takes either the features or a ready-made value.
        is_replaced = name in self._features and self._measurement in sample.values
        return not is_replaced and super()._is_expected(name, sample)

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
        return {}

    def _compare_features(self, readings: Mapping[str, float]) -> None:
        features = {name: readings[name] for name in self._features if name in readings}
        if any(features.values()):
            for name, value in features.items():
                if not value and self._sensors[name].has_leapt:
                    self.findings[name] = Finding("fell to exactly 0 while the other sensors read on")
        if self._contradicted:
            usable = {name: value for name, value in readings.items() if name not in self.findings}
            for name in self._contradicted(usable):
                self.findings[name] = Finding(f"reads {readings[name]:g}, which the other sensors contradict")

    def _without_faults(self, kept: dict[str, float]) -> dict[str, float]:
        # A feature that is NaN is guessed from the others, and one that is absent may mean a bare time.
        return kept | {name: math.nan for name in self._features if name in self.findings}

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
