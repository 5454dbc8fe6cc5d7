"""How well a model follows a log, for any kind: by its equations alone, and by its tracker."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pfstream.errors import SampleRefused
from pfstream.fitting.trial import samples_of
from pfstream.ingest.logs import Run
from pfstream.model import Model
from pfstream.prognosis.update_rule import UpdateRule
from pfstream.tracker import Tracker
from pfstream.tracker.results import Step
from pfstream.weighted import Array

UNITS = 200
_RANKS = [UNITS // 40, UNITS // 2, UNITS - 1 - UNITS // 40]


class Followed(NamedTuple):
    t: Array
    reading: Array
    expected: Array
    """By the tracker, just before it saw the reading."""
    low: Array
    median: Array
    high: Array
    """Of units that start as the tracker did and meet the log's inputs, but are never corrected."""


def follow(model: Model, run: Run) -> Followed:
    dynamics, rng = model.dynamics, np.random.default_rng(0)
    rows, before, units = [], None, None
    for step in _steps(model, run):
        if before and before.belief:
            x, weights, u, dt = before.belief.particles, before.belief.weights, step.inputs, step.t - before.t
            if units is None:
                units = x[:, rng.choice(len(weights), UNITS, p=weights / weights.sum())]
            with np.errstate(all="ignore"):  # units that are long past failure may run away
                units = dynamics.advance(units, u, dt, rng.standard_normal((dynamics.noises, UNITS)))
                ahead = dynamics.advance(x, u, dt, np.zeros((dynamics.noises, len(weights))))
                expected = float(weights @ dynamics.observe(ahead, u))
                spread = np.sort(dynamics.observe(units, u))[_RANKS]
            rows.append((step.t, step.reading, expected, *spread))
        else:
            rows.append((step.t, step.reading, *[math.nan] * 4))
        before = step
    return Followed(*np.reshape(rows, (-1, len(Followed._fields))).T)


def _steps(model: Model, run: Run) -> Iterator[Step]:
    never_predict = UpdateRule(warmup_samples=10**9)
    tracker = Tracker(replace(model, settings=model.settings.model_copy(update={"update": never_predict})))
    for sample in samples_of(run):
        try:
            step = tracker.step(sample)
        except SampleRefused:
            continue
        if not step.is_deferred:
            yield step
