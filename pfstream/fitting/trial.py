"""Try a model on one log, with predictions only at chosen moments."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pfstream.ingest.logs import Run
from pfstream.model import Model
from pfstream.prognosis.update_rule import UpdateRule
from pfstream.sample import Sample
from pfstream.tracker import Tracker
from pfstream.tracker.results import Step

CHECKPOINTS = (0.2, 0.4, 0.6, 0.8, 0.9)
# An answer that is missing, or later than this many lives, counts as this many.
LATEST = 3.0


class Figures(NamedTuple):
    """Shares of the life: the median's error, and the 95% interval's width plus 40 times its miss."""

    error: float
    coverage: float
    interval: float

    @classmethod
    def mean(cls, figures: Sequence["Figures"]) -> "Figures":
        return cls(*np.mean(figures, axis=0).tolist())

    @property
    def loss(self) -> float:
        """The weighted interval score (Bracher et al. 2021), which honest doubt minimises."""
        return (0.5 * self.error + 0.025 * self.interval) / 1.5


def samples_of(run: Run) -> list[Sample]:
    rows = zip(run.t.tolist(), *(column.tolist() for column in run.values.values()), strict=True)
    return [Sample(t, dict(zip(run.values, values, strict=True))) for t, *values in rows]


def predict_at(
    model: Model, samples: Sequence[Sample], times: Sequence[float], seed: int = 0
) -> Iterator[Step]:
    """For each of the rising `times`, the step of the last sample up to it, with a fresh prediction."""
    asked = np.maximum(np.searchsorted([sample.t for sample in samples], times, side="right") - 1, 0).tolist()
    quiet = _with_rule(model, UpdateRule(warmup_samples=10**9, threshold=0.0))
    eager = _with_rule(model, UpdateRule(rule="always", warmup_samples=0))
    tracker = Tracker(model, seed=seed)
    for index, sample in enumerate(samples[: asked[-1] + 1]):
        tracker.model = eager if index in asked else quiet
        yield from [tracker.step(sample)] * asked.count(index)


def judge(
    model: Model, samples: Sequence[Sample], end: float, checkpoints: Sequence[float] = CHECKPOINTS
) -> Figures:
    """How well the model foretold a failure at `end`, at these shares of the way to it."""
    start, figures = samples[0].t, []
    life = end - start
    for step in predict_at(model, samples, [start + share * life for share in checkpoints]):
        _, *left = step.remaining or (None,) * 4
        median, low, high = (LATEST if t is None else min((step.t + t - start) / life, LATEST) for t in left)
        miss = max(low - 1, 1 - high, 0.0)
        figures.append(Figures(abs(median - 1), float(not miss), high - low + 40 * miss))
    return Figures.mean(figures)


def _with_rule(model: Model, rule: UpdateRule) -> Model:
    return replace(model, settings=model.settings.model_copy(update={"update": rule}))
