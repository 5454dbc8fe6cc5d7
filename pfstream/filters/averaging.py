"""Averages a fast source's observations into one filter step for each period.

The preprocessor still reads every sample, so refusals, charge, energy and peaks are those of the samples
themselves. The averages are weighted by time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from pydantic import PositiveFloat

from pfstream.dynamics import Dynamics, Inputs
from pfstream.dynamics.observation import Notice, Observation, Roughness, Usage
from pfstream.filters.belief import Belief
from pfstream.sample import SECONDS_PER_UNIT
from pfstream.settings import Settings
from pfstream.state import State, Stateful, Values

# A sample that comes this share of a period (or of a second) after the last is not averaged. This allows
# for the jitter of a source that sends once a period.
SLOW_ENOUGH = 0.6
# Spikes come alone or in pairs, so this many readings in a row past the threshold are always believed.
INSISTENT_READINGS = 3


class AveragingSettings(Settings):
    rate_hz: PositiveFloat | None = None
    """Samples that come faster are averaged down to this rate. If unset, each sample is a step of the
    filter."""


@dataclass(slots=True)
class Mean:
    """The mean of several values over time."""

    dt: float = 0.0
    values: Sequence[float] = ()

    def add(self, values: Sequence[float], dt: float) -> None:
        self.dt += dt
        share = dt / self.dt if self.dt else 0.0
        self.values = [
            old + (new - old) * share for old, new in zip(self.values or values, values, strict=True)
        ]


@dataclass(slots=True)
class Period:
    """What has been gathered since the last filter step."""

    readings: list[Mean]
    inputs: Mean = field(default_factory=Mean)
    inputs_when_read: Mean = field(default_factory=Mean)
    """Over only the samples that had the main reading."""
    usage: list[Usage] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    gains: dict[str, float] = field(default_factory=dict)
    has_worked: bool = False
    begins_run: bool = False
    worst: Observation | None = None
    least_margin: float = math.inf


class Averager(Stateful):
    def __init__(self, dynamics: Dynamics, settings: AveragingSettings, time_unit: str) -> None:
        self.dynamics = dynamics
        second = 1 / SECONDS_PER_UNIT.get(time_unit, 1.0)
        self._length = second / settings.rate_hz if settings.rate_hz else 0.0
        self._slow = SLOW_ENOUGH * min(self._length, second)
        self._period = self._new_period()
        self._readings_past = 0

    def add(self, observation: Observation, margin: float, belief: Belief | None) -> Observation | None:
        """What the filter should take in, or None while the period goes on.

        `margin` is how far this reading is from a cut-off. One past it cannot wait, as it may be the last.
        """
        if not math.isnan(observation.reading):
            self._readings_past = self._readings_past + 1 if margin <= 0 else 0
        is_urgent = margin <= 0 and self._readings_past <= INSISTENT_READINGS
        dt, waited = observation.dt, self._period.inputs.dt
        is_due = not dt or dt >= self._slow or waited + 1.5 * dt >= self._length or is_urgent
        if is_due and not waited:
            return observation
        self._gather(observation, margin)
        if not is_due:
            return None
        period, self._period = self._period, self._new_period()
        return self._average(period, observation, belief)

    def get_state(self) -> State:
        period = self._period
        means = [period.inputs, period.inputs_when_read, *period.readings]
        run = {
            "means": [[mean.dt, mean.values] for mean in means],
            "usage": period.usage,
            "notices": period.notices,
            "gains": period.gains,
            "has_worked": period.has_worked,
            "begins_run": period.begins_run,
            "worst": period.worst and period.worst.to_values(),
            "least_margin": period.least_margin,
            "readings_past": self._readings_past,
        }
        return State({}, run)

    def set_state(self, unit: Values, run: Values) -> None:
        inputs, inputs_when_read, *readings = (Mean(*mean) for mean in run["means"])
        self._period = Period(
            readings,
            inputs,
            inputs_when_read,
            [Usage(*each) for each in run["usage"]],
            [Notice(*each) for each in run["notices"]],
            run.get("gains", {}),
            run["has_worked"],
            run["begins_run"],
            run["worst"] and Observation.from_values(run["worst"]),
            run["least_margin"],
        )
        self._readings_past = run["readings_past"]

    def _new_period(self) -> Period:
        return Period([Mean() for _ in self.dynamics.measurements])

    def _gather(self, observation: Observation, margin: float) -> None:
        period, dt, inputs = self._period, observation.dt, observation.inputs
        values = [*inputs.roughness, *(float(inputs[name]) for name in self.dynamics.inputs)]
        period.inputs.add(values, dt)
        if not math.isnan(observation.reading):
            period.inputs_when_read.add(values, dt)
        for mean, reading in zip(period.readings, observation.readings, strict=True):
            if not math.isnan(reading):
                mean.add([reading], dt)
        for usage in observation.usage:
            last = period.usage[-1] if period.usage else None
            if last and last.dt and usage.dt and last.dt + 0.5 * usage.dt < self._length:
                period.usage[-1] = last.joined(usage)
            else:
                period.usage.append(usage)
        period.notices += observation.notices
        for name, gain in observation.gains.items():
            period.gains[name] = period.gains.get(name, 0.0) + gain
        period.has_worked |= observation.activity == "working"
        period.begins_run |= observation.begins_run
        if margin < period.least_margin:
            period.worst, period.least_margin = observation, margin

    def _average(self, period: Period, last: Observation, belief: Belief | None) -> Observation:
        whole = replace(
            last,
            dt=period.inputs.dt,
            usage=period.usage,
            notices=period.notices,
            gains=period.gains,
            begins_run=period.begins_run,
        )
        if last.inputs.gap:  # the preprocessor's guess at the gap stands for the whole period
            return whole
        whole.inputs, whole.worst = self._inputs(period.inputs, last), period.worst
        if period.has_worked and last.activity == "pausing":
            whole.activity = "working"
        reading, *others = (mean.values[0] if mean.values else math.nan for mean in period.readings)
        if belief and period.inputs_when_read.dt not in (0.0, period.inputs.dt):
            # Sparse readings reflect the inputs at their own moments, so move them to the mean inputs.
            at_mean = self.dynamics.observe(belief.particles, whole.inputs)
            as_read = self.dynamics.observe(belief.particles, self._inputs(period.inputs_when_read, last))
            reading += float(belief.weights @ (at_mean - as_read))
        whole.readings = (reading, *others)
        return whole

    def _inputs(self, mean: Mean, last: Observation) -> Inputs:
        first = len(Roughness._fields)
        inputs = last.inputs.updated(dict(zip(self.dynamics.inputs, mean.values[first:], strict=True)))
        inputs.roughness = Roughness(*mean.values[:first])
        return inputs
