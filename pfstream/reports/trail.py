"""What a replay's report draws, gathered in constant memory."""

import math
from typing import NamedTuple

import numpy as np

from pfstream.tracker.results import Step
from pfstream.weighted import Array, quantiles

MOST_MOMENTS = 500
BOUNDS = np.array([0.025, 0.975])


class Moment(NamedTuple):
    """One step. What is unknown is NaN, and a time left beyond the horizon is infinite."""

    t: float
    reading: float
    state: float
    state_low: float
    state_high: float
    match: float
    predictions: float
    left: float
    left_low: float
    left_high: float


class _Thinned:
    """Every nth step, with n doubling as they pile up, and the last."""

    def __init__(self) -> None:
        self._kept: list[Moment] = []
        self._seen, self._stride = 0, 1
        self.last: Step | None = None

    def add(self, step: Step) -> None:
        if self._seen % self._stride == 0:
            self._kept.append(_moment(step))
            if len(self._kept) >= MOST_MOMENTS:
                self._kept, self._stride = self._kept[::2], 2 * self._stride
        self._seen, self.last = self._seen + 1, step

    def forget_after(self, t: float) -> None:
        while self._kept and self._kept[-1].t > t:
            self._kept.pop()

    def columns(self) -> dict[str, Array]:
        moments = list(self._kept)
        if self.last and (self._seen - 1) % self._stride:
            moments.append(_moment(self.last))
        return dict(zip(Moment._fields, np.reshape(moments, (-1, len(Moment._fields))).T, strict=True))


class Trail:
    def __init__(self) -> None:
        self.steps, self.predictions = _Thinned(), _Thinned()
        self.failed_at: float | None = None
        self._starts: list[float] = []

    def add(self, step: Step) -> None:
        if any(event.name == "time_corrected" for event in step.events):
            self.steps.forget_after(step.t)
            self.predictions.forget_after(step.t)
            self.failed_at = None if self.failed_at is None or self.failed_at > step.t else self.failed_at
        if step.is_deferred:
            return
        before = self.steps.last
        if before is None or (before.status == "charging" and step.status != "charging"):
            self._starts.append(step.t)
        if step.status == "failed" and self.failed_at is None:
            self.failed_at = step.t
        self.steps.add(step)
        if step.predicted:
            self.predictions.add(step)

    def start_before(self, end: float) -> float:
        """When the life that ends then began: at the first sample, or after a charge."""
        return max((start for start in self._starts if start < end), default=self._starts[0])


def _moment(step: Step) -> Moment:
    dynamics, state, left = step.model.dynamics, [math.nan] * 3, [math.nan] * 3
    if estimate := step.estimate.get(dynamics.watched):
        state = [estimate.mean, estimate.low, estimate.high]
    elif belief := step.belief:
        values = dynamics.quantity(dynamics.watched, belief.particles, step.inputs)
        state = [float(belief.weights @ values), *quantiles(values, belief.weights, BOUNDS)]
    if step.remaining:
        left = [math.inf if figure is None else figure for figure in step.remaining[1:]]
    match = math.nan if step.match is None else step.match
    made = step.prediction.number if step.prediction else 0
    return Moment._make([step.t, step.reading, *state, match, made, *left])
