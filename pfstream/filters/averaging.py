"""A fast source's samples, averaged into one filter step for each period.

The monitor still reads every sample, so refusals, charge, energy and peaks are those of the samples
themselves. Only what it saw is averaged, weighted by time.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from pydantic import PositiveFloat

from pfstream.dynamics import Dynamics
from pfstream.dynamics.observation import Notice, Observation, Usage, joined
from pfstream.filters.belief import Belief
from pfstream.sample import SECONDS_PER_UNIT
from pfstream.settings import Settings

# A sample this share of a period (or of a second) after the last is no faster than that, but for jitter.
SLOW_ENOUGH = 0.6
# This many readings in a row past the threshold are no spike, whatever the filter expected.
INSISTENT_READINGS = 3


class AveragingSettings(Settings):
    rate_hz: PositiveFloat | None = None


@dataclass(slots=True)
class Averaged(Observation):
    worst: Observation | None = None
    """The sample whose reading came nearest to tripping: for a battery, the lowest voltage under load."""


@dataclass(slots=True)
class Mean:
    """Of named values, over time."""

    dt: float = 0.0
    values: dict[str, float] = field(default_factory=dict)

    def add(self, values: Mapping[str, float], dt: float) -> None:
        self.dt += dt
        for name, value in values.items():
            before = self.values.get(name, value)
            self.values[name] = before + (value - before) * (dt / self.dt if dt else 0.0)


@dataclass(slots=True)
class Stretch:
    """The samples since the last filter step."""

    inputs: Mean = field(default_factory=Mean)
    read: Mean = field(default_factory=Mean)
    """The measurement and the inputs, over the samples that had a reading."""
    use: list[Usage] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    has_worked: bool = False
    worst: Observation | None = None
    least_margin: float = math.inf


class Averager:
    def __init__(self, dynamics: Dynamics, settings: AveragingSettings, time_unit: str) -> None:
        self._dynamics = dynamics
        second = 1 / SECONDS_PER_UNIT.get(time_unit, 1.0)
        self._period = second / settings.rate_hz if settings.rate_hz else 0.0
        self._slow = SLOW_ENOUGH * min(self._period, second)
        self._stretch = Stretch()
        self._readings_past = 0

    def add(
        self, seen: Observation, dt: float, margin: float, belief: Belief | None
    ) -> tuple[Observation, float] | None:
        """What the filter should take in, and over how long; None while the period goes on.

        `margin` is how far this reading is from tripping. One that trips cannot wait: it may be the last.
        """
        if not math.isnan(seen.reading):
            self._readings_past = self._readings_past + 1 if margin <= 0 else 0
        is_urgent = margin <= 0 and self._readings_past <= INSISTENT_READINGS
        waited = self._stretch.inputs.dt
        is_due = not dt or dt >= self._slow or waited + 1.5 * dt >= self._period or is_urgent
        if is_due and not waited:
            return seen, dt
        self._gather(seen, dt, margin)
        if not is_due:
            return None
        stretch, self._stretch = self._stretch, Stretch()
        return self._average(stretch, seen, belief), stretch.inputs.dt

    def _gather(self, seen: Observation, dt: float, margin: float) -> None:
        stretch = self._stretch
        stretch.inputs.add(seen.inputs, dt)
        if not math.isnan(seen.reading):
            stretch.read.add({**seen.inputs, self._dynamics.measurement: seen.reading}, dt)
        for use in seen.use:
            last = stretch.use[-1] if stretch.use else None
            if last and last.dt and use.dt and last.dt + 0.5 * use.dt < self._period:
                stretch.use[-1] = joined(last, use)
            else:
                stretch.use.append(use)
        stretch.notices += seen.notices
        stretch.has_worked |= seen.activity == "working"
        if margin < stretch.least_margin:
            stretch.worst, stretch.least_margin = seen, margin

    def _average(self, stretch: Stretch, last: Observation, belief: Belief | None) -> Observation:
        if last.after_gap:  # the monitor has guessed at the gap as a whole
            return replace(last, use=stretch.use, notices=stretch.notices)
        activity = "working" if stretch.has_worked and last.activity == "pausing" else last.activity
        reading = self._reading(stretch, belief)
        return Averaged(
            stretch.inputs.values, reading, stretch.use, activity, stretch.notices, worst=stretch.worst
        )

    def _reading(self, stretch: Stretch, belief: Belief | None) -> float:
        reading = stretch.read.values.get(self._dynamics.measurement, math.nan)
        if belief is None or stretch.read.dt in (0.0, stretch.inputs.dt):
            return reading
        # Sparse readings answer the inputs of their own moments, so the model moves them to the mean inputs.
        at_mean, as_read = (
            self._dynamics.observe(belief.particles, mean.values) for mean in (stretch.inputs, stretch.read)
        )
        return reading + float(belief.weights @ (at_mean - as_read))
