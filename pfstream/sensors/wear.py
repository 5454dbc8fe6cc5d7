"""Judges the sensors of a kind that wears: its measurement, or the features behind its indicator.

Wear may do almost anything to one reading, and a real failure is often abrupt. So no value is a fault for its
size alone. It must be frozen, or be a zero that cannot be a stop, or be contradicted by the other sensors.
"""

import math
import zlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import astuple, dataclass, replace

import numpy as np

from pfstream.dynamics.observation import Observation, Preprocessor
from pfstream.model import Model
from pfstream.sample import SECONDS_PER_UNIT, Sample
from pfstream.sensors.channel import FEWEST_READINGS, Channel, Holds
from pfstream.sensors.check import SUSPECT, TEMPERATURE, Finding, SensorCheck
from pfstream.sensors.temperature import Probe
from pfstream.state import State, Values

# The figures in this file are judgements, checked on the logs of docs/sensor-faults.md.
# A sensor's range is known after this many readings. A leap lands this many times its width outside it.
KNOWN_AFTER, LEAP_IN_RANGES = 8, 3.0
# A sensor that has never moved is frozen after this many repeats, if its digits are this much finer than
# its noise should be.
NEVER_MOVED, FINER = 12, 10.0
# A capacity is zero under this share of the threshold.
ZERO_SHARE = 0.1
# A prediction's relative error with no reading. An indicator adds its own for the features that it guesses.
UNREAD_DOUBT = 0.25
# Above this a thermocouple is open, unless the model's own nominal temperature is near it.
HOTTEST_C, ABOVE_NOMINAL_C = 1000.0, 500.0
SIGNAL = "signal"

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

    def __init__(self, noise: float, zero: float = 0.0) -> None:
        """`noise` is the sd that is expected of it. A reading smaller than `zero` is no measurement."""
        self.noise, self.zero = noise, zero
        self.holds, self.range = Holds(), Range()
        self.has_leapt = False
        """Whether the present value is far from all before it."""

    def examine(self, channel: Channel, value: float, is_faulty: bool) -> Finding | None:
        if abs(value) < self.zero:
            channel.absent = 0
            return Finding(f"reads {value:g}, which means that there was no measurement")
        channel.add(value, None if is_faulty else self.holds)
        if not (repeats := channel.repeats):
            # A value joins the range only once it is over, since it might have been a code that repeats.
            if channel.readings > 1 and not is_faulty:
                self.range.add(channel.before)
            self.has_leapt = self.range.is_leap(value)
            return None
        if not value:
            return None  # a stopped machine
        is_code = self.has_leapt and self.holds.is_suspect(repeats + 2)
        never_moved = repeats + 1 == channel.readings and FINER * channel.digit <= self.noise
        is_sure = repeats >= FEWEST_READINGS if is_code else self.holds.is_frozen(repeats)
        if is_sure or (never_moved and repeats >= NEVER_MOVED):
            return Finding(f"has read exactly {value:g} for {repeats + 1} samples", repeats)
        return SUSPECT if is_code or self.holds.is_suspect(repeats) else None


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
        self._sensors[dynamics.measurement] = Sensor(dynamics.measurement_sd, zero)
        self._features = indicator.names if indicator else ()
        if indicator:
            self._sensors |= {
                name: Sensor(0.0 if term.log else term.sd) for name, term in indicator.terms.items()
            }
        needed = self._features or (dynamics.measurement,)
        others = [*self._sensors, *dynamics.inputs, *(indicator.condition_names if indicator else ())]
        hottest = max(HOTTEST_C, (dynamics.nominal_inputs().get(TEMPERATURE) or 0.0) + ABOVE_NOMINAL_C)
        probe = Probe(hottest, SECONDS_PER_UNIT.get(model.time_unit, 86400.0))
        super().__init__(dynamics.measurement, needed, [name for name in others if name not in needed], probe)
        self._window = 0
        """A checksum of the latest waveform."""

    def read(
        self, sample: Sample, dt: float, last: Observation | None, preprocessor: Preprocessor
    ) -> tuple[Sample, Observation]:
        if sample.signal is None or not self._indicator:
            return super().read(sample, dt, last, preprocessor)
        # Checking a window costs as much as reading it, so it is read first and judged by its checksum.
        window = zlib.crc32(np.ascontiguousarray(sample.signal).data)
        is_repeat = window == self._window and not (last and last.is_stopped)
        if is_repeat:
            sample = replace(sample, signal=None)
        observation, self._window = preprocessor.read(sample, dt), window
        self.findings = {SIGNAL: Finding("repeats one window exactly")} if is_repeat else {}
        self._keep_faults([SIGNAL])
        return sample, observation

    def get_state(self) -> State:
        unit, run = super().get_state()
        sensors = {
            name: [astuple(each.holds), astuple(each.range), each.has_leapt]
            for name, each in self._sensors.items()
        }
        return State(unit | {"sensors": sensors}, run | {"window": self._window})

    def set_state(self, unit: Values, run: Values) -> None:
        super().set_state(unit, run)
        self._window = run["window"]
        for name, (holds, seen, has_leapt) in unit["sensors"].items():
            if sensor := self._sensors.get(name):
                sensor.holds, sensor.range, sensor.has_leapt = Holds(*holds), Range(*seen), has_leapt

    def _is_expected(self, name: str, sample: Sample) -> bool:
        # A model with an indicator takes either the features or a ready-made value.
        return name not in self._features or self._measurement not in sample.values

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

    def _is_coarse(self, channel: Channel) -> bool:
        sensor = self._sensors[self._measurement]
        # Round values alone are no proof here, since an indicator has no scale that is known beforehand.
        has_stepped = channel.least_steps >= FEWEST_READINGS or math.isclose(
            channel.least_step, channel.digit
        )
        is_held = sensor.holds.repeats >= sensor.holds.changes
        return has_stepped and is_held and channel.resolution > 2 * sensor.noise

    def _doubt(self) -> float:
        if self._measurement in self._faults or SIGNAL in self._faults:
            return UNREAD_DOUBT
        return 0.0 if all(name in self._features for name in self._faults) else super()._doubt()
