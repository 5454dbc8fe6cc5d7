"""Stands before a kind's own monitor, and turns each window or row of features into its reading."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from pfstream.dynamics import Dynamics
from pfstream.dynamics.observation import LARGEST_VALUE, Jump, Notice, Observation, Preprocessor
from pfstream.errors import SampleRefused
from pfstream.indicators.features import features, without_channel
from pfstream.indicators.fusion import Indicator, IndicatorSettings
from pfstream.indicators.windows import require_rate, require_unclipped, require_usable
from pfstream.ingest.live.payloads import LEVELS
from pfstream.sample import Sample
from pfstream.weighted import Array


class IndicatorPreprocessor(Preprocessor):
    def __init__(self, dynamics: Dynamics, settings: IndicatorSettings) -> None:
        super().__init__(dynamics.measurement, dynamics.nominal_inputs())
        self._kind_monitor, self._settings = dynamics.preprocessor(), settings
        self._indicator = Indicator(settings)
        self._rate_hz = settings.sample_rate_hz
        self._last_inputs: dict[str, float] = {}
        self._is_stopped = False

    def read(self, sample: Sample, dt: float) -> Observation:
        found = self._describe(sample)
        inputs = self._inputs(sample)  # the last chance to refuse, before the indicator moves
        if sample.signal is not None:
            self._rate_hz = self._rate_hz or sample.sample_rate_hz
        self._is_stopped = found is None
        if found is None:
            return Observation(self._last_inputs | inputs, math.nan, activity="idle", is_stopped=True)
        reading = {self._measurement: self._indicator.update(found)} if found else {}
        seen = self._kind_monitor.read(Sample(sample.t, {**sample.values, **reading}), dt)
        seen.features, self._last_inputs = found, seen.inputs
        return seen

    def review(self, particles: Array, weights: Array) -> Sequence[Notice]:
        return () if self._is_stopped else self._kind_monitor.review(particles, weights)

    def explain_jump(self, before: float, after: float) -> Jump:
        return self._kind_monitor.explain_jump(before, after)

    def _describe(self, sample: Sample) -> dict[str, float] | None:
        """The features. None if the machine is stopped; empty for a ready-made indicator or a bare time."""
        if sample.signal is not None:
            return self._of_window(np.atleast_2d(sample.signal), sample.sample_rate_hz)
        if any(name in sample.values for name in self._settings.names):
            return self._ready_made(sample.values)
        return {}

    def _of_window(self, signal: Array, stated_rate_hz: float | None) -> dict[str, float] | None:
        settings = self._settings
        signal = np.asarray(signal[: settings.channels], dtype=np.float64)
        require_usable(signal)
        if len(signal) < settings.channels:
            message = f"the model reads {settings.channels} channels, and the window has {len(signal)}"
            raise SampleRefused("missing_input", f"{message}; send a list for each")
        rate_hz = require_rate(stated_rate_hz, self._rate_hz)
        # First, because a signal that is only a few steps of the converter high looks clipped.
        if signal.std(axis=1).max() < settings.idle_rms:
            return None
        require_unclipped(signal)
        found = features(signal, rate_hz, settings.features, settings.names)
        if missing := [name for name in settings.names if name not in found]:
            cure = "send the model's features as fields"
            raise SampleRefused("missing_input", f"{missing[0]} cannot be worked out from a waveform; {cure}")
        return {name: found[name] for name in settings.names}

    def _ready_made(self, values: Mapping[str, float]) -> dict[str, float] | None:
        levels = [value for name, value in values.items() if without_channel(name) in LEVELS]
        if levels and all(abs(level) < self._settings.idle_rms for level in levels):
            return None
        for name in self._settings.names:
            if name not in values:
                raise SampleRefused("missing_input", f"{name} is missing; send every feature, or a signal")
            if not abs(values[name]) < LARGEST_VALUE:
                raise SampleRefused("not_finite", f"{name} is not a finite number")
        return {name: values[name] for name in self._settings.names}
