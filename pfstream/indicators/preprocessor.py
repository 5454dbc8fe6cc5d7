"""Turns each window or row of features into a reading, and passes that to the kind's own preprocessor."""

import math
from collections.abc import Mapping, Sequence
from copy import copy

import numpy as np

from pfstream.dynamics import Dynamics
from pfstream.dynamics.base import PACE
from pfstream.dynamics.observation import Inputs, Jump, Notice, Observation, Preprocessor
from pfstream.errors import SampleRefused
from pfstream.indicators.conditions import Conditions, Corrected
from pfstream.indicators.features import SPEED, features, without_channel
from pfstream.indicators.fusion import Indicator, IndicatorSettings
from pfstream.indicators.windows import require_rate, require_unclipped, require_usable
from pfstream.ingest.live.payloads import LEVELS
from pfstream.sample import LARGEST_VALUE, Sample
from pfstream.state import State, Stateful, Values, get_states, set_states
from pfstream.weighted import Array

# A prediction's relative error when no reading can be used, and when every sensor has to be guessed. These
# are judgements. The doubt follows them over about ten samples.
UNREAD_DOUBT, GUESSED_DOUBT, NEWEST_SHARE = 0.4, 0.3, 0.15
# The other sensors contradict one that is this many of the fleet's sd out. Worn turbofans reach about 10.
CONTRADICTED_SD = 16.0


class IndicatorPreprocessor(Preprocessor):
    def __init__(self, dynamics: Dynamics, settings: IndicatorSettings) -> None:
        super().__init__(dynamics.measurements, dynamics.nominal_inputs())
        self._kind, self._settings = dynamics.preprocessor(), settings
        self._indicator = Indicator(settings)
        self._parts: dict[str, Stateful] = {"kind": self._kind, "indicator": self._indicator}
        self._conditions = settings.conditions and Conditions(settings.conditions)
        if self._conditions:
            self._parts["conditions"] = self._conditions
        self._rate_hz = settings.sample_rate_hz
        self._is_flat = self._is_stopped = False
        self._doubt = 0.0

    def check(self, sample: Sample) -> None:
        self._checked(sample)

    def read(self, sample: Sample, dt: float) -> Observation:
        found = self._checked(sample)
        self._held = self._inputs_in(sample)
        if sample.signal is not None:
            self._rate_hz = self._rate_hz or sample.sample_rate_hz
        self._is_stopped = found is None
        if found is None:
            inputs, no_readings = Inputs(self._held), (math.nan,) * len(self._measurements)
            inputs.is_flat = self._is_flat
            observation = Observation(dt, no_readings, inputs, activity="idle", is_stopped=True)
        else:
            observation = self._running(sample, dt, found)
            observation.features, self._is_flat = found, observation.inputs.is_flat
        observation.drivers, observation.doubt = self._indicator.drivers, self._doubt
        return observation

    def _running(self, sample: Sample, dt: float, found: Mapping[str, float]) -> Observation:
        values, corrected = dict(sample.values), Corrected(found, 1.0)
        if self._conditions:
            corrected = self._conditions.correct(sample.values, found, self._indicator.is_plausible)
            if self._conditions.settings.sets_pace:
                values[PACE] = corrected.pace
        reading = self._indicator.read(corrected.features)
        if found:
            values |= zip(self._measurements, reading.values, strict=False)
            doubt = GUESSED_DOUBT * reading.missing if corrected.features else UNREAD_DOUBT
            self._doubt = round(self._doubt + NEWEST_SHARE * (doubt - self._doubt), 9)
        observation = self._kind.read(Sample(sample.t, values), dt)
        observation.inputs.guessed_variances = reading.guessed_variances
        if corrected.notice:
            observation.notices = [*observation.notices, corrected.notice]
        return observation

    def _checked(self, sample: Sample) -> dict[str, float] | None:
        """What `_describe` gives, once nothing in the sample can be refused."""
        found = self._describe(sample)
        if found == {}:
            self._readings_in(sample)
        elif found and self._conditions:
            self._conditions.check(sample.values, found)
        self._inputs_in(sample)
        return found

    def contradicted(self, values: Mapping[str, float]) -> Sequence[str]:
        """The sensors that read what no unit of the fleet would, if they are few. Nothing changes."""
        # The features of one waveform come from one sensor, and a real fault may show in just one of them.
        if not self._settings.moments or self._settings.window:
            return ()
        found: Mapping[str, float] = {name: values[name] for name in self._settings.names if name in values}
        if self._conditions:
            found = copy(self._conditions).correct(values, found, lambda features: True).features
        odd = self._indicator.implausible(found, CONTRADICTED_SD)
        return odd if 3 * len(odd) <= len(found) else ()

    def review(self, particles: Array, weights: Array) -> Sequence[Notice]:
        return () if self._is_stopped else self._kind.review(particles, weights)

    def explain_jump(self, before: float, after: float) -> Jump:
        return self._kind.explain_jump(before, after)

    def get_state(self) -> State:
        unit, run = get_states(self._parts)
        unit |= {"rate_hz": self._rate_hz, "is_flat": self._is_flat, "doubt": self._doubt}
        return State(unit, run | super().get_state().run | {"is_stopped": self._is_stopped})

    def set_state(self, unit: Values, run: Values) -> None:
        super().set_state(unit, run)
        set_states(self._parts, unit, run)
        self._rate_hz, self._is_flat, self._is_stopped = unit["rate_hz"], unit["is_flat"], run["is_stopped"]
        self._doubt = unit.get("doubt", 0.0)

    def _describe(self, sample: Sample) -> dict[str, float] | None:
        """The features. None if the machine is stopped; empty for a ready-made indicator or a bare time."""
        if self._settings.is_stopped(sample.values):
            return None
        if sample.signal is not None:
            return self._of_window(np.atleast_2d(sample.signal), sample)
        if any(name in sample.values for name in self._settings.names):
            return self._ready_made(sample.values)
        return {}

    def _of_window(self, signal: Array, sample: Sample) -> dict[str, float] | None:
        settings = self._settings
        signal = np.asarray(signal[: settings.channels], dtype=np.float64)
        require_usable(signal)
        if len(signal) < settings.channels:
            message = f"the model reads {settings.channels} channels, and the window has {len(signal)}"
            raise SampleRefused("missing_input", f"{message}; send a list for each")
        rate_hz = require_rate(sample.sample_rate_hz, self._rate_hz)
        # Check this first, because a signal that is only a few steps of the converter high looks clipped.
        if signal.std(axis=1).max() < settings.idle_rms:
            return None
        require_unclipped(signal)
        found = features(signal, rate_hz, settings.features, settings.names, sample.values.get(SPEED))
        if missing := [name for name in settings.names if name not in found]:
            cure = "send the model's features as fields"
            raise SampleRefused("missing_input", f"{missing[0]} cannot be worked out from a waveform; {cure}")
        return {name: found[name] for name in settings.names}

    def _ready_made(self, values: Mapping[str, float]) -> dict[str, float] | None:
        levels = [value for name, value in values.items() if without_channel(name) in LEVELS]
        # The level of a stop is that of the loudest channel, so a quieter one alone cannot show it.
        if len(levels) >= self._settings.channels and all(
            abs(level) < self._settings.idle_rms for level in levels
        ):
            return None
        found = {name: values[name] for name in self._settings.names if values.get(name) is not None}
        for name in (name for name, value in found.items() if abs(value) >= LARGEST_VALUE):
            raise SampleRefused("not_finite", f"{name} is not a finite number")
        return {name: value for name, value in found.items() if not math.isnan(value)}
