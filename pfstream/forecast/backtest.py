"""How well each forecaster has forecast this asset.

At a few moments of the past, each is shown the history until then, and forecasts the mean load from
there on. The forecasts are kept, and scored against what followed by the continuous ranked probability
score (CRPS), which rewards being both sharp and honest.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.random import Generator

from pfstream.forecast.base import Forecaster, Stage
from pfstream.forecast.history import History, Past
from pfstream.forecast.packed import Packed
from pfstream.weighted import Array, shortened

# Backtests only rank the forecasters, so they are kept small: this many paths and steps, each step a sixth
# of the past. With fewer bins than this, the ranking would be noise.
PATHS, STEPS, STEPS_PER_PAST, FEWEST_BINS = 32, 12, 6, 32
# A forecaster with twice another's score gets 2 ** -SELECTIVITY of its weight. This is a judgement: high
# enough to drop a poor member, and low enough to keep a mixture of good ones.
SELECTIVITY = 4.0
# A younger history's trials are soon replaced, so packing them would only slow its predictions.
PACKED_FROM_BINS = 256


@dataclass
class Trial:
    origin: float
    dt: float
    means: Packed
    """The mean load from the origin on, by forecaster, horizon and path; the paths are sorted."""


def renew(
    trials: Sequence[Trial], members: Sequence[Forecaster], history: History, past: Past, rng: Generator
) -> list[Trial]:
    """Trials at four to eight evenly spaced moments. The spacing only doubles, so few are ever new."""
    if len(past.mean) < FEWEST_BINS:
        return []
    end = history.elapsed - past.lag
    spacing = past.width * 2 ** math.floor(math.log2(len(past.mean) / 4))
    origins = spacing * np.arange(math.ceil((end - past.span) / spacing + 0.5), math.ceil(end / spacing))
    known = {trial.origin: trial for trial in trials}
    trials = [known.get(origin) or _trial(members, history, origin, rng) for origin in origins.tolist()]
    if len(past.mean) >= PACKED_FROM_BINS:
        for trial in trials:
            trial.means.pack()
    return trials


def skill(trials: Sequence[Trial], history: History, past: Past) -> Array | float:
    """Each forecaster's weight, the best one's being 1."""
    start = history.elapsed - past.lag - past.span
    negligible = 1e-3 * past.mean.std() + 1e-9 * abs(past.mean.mean()) + 1e-30
    scores = []
    for trial in trials:
        origin = trial.origin - start
        horizons = trial.dt * np.arange(min(int((past.span - origin) / trial.dt), STEPS) + 1)
        if len(horizons) > 1:
            totals = past.total(origin + horizons)
            truth = (totals[1:] - totals[0]) / horizons[1:]
            scores.append(crps(trial.means.read()[:, : len(truth)].astype(np.float64), truth).mean(axis=1))
    if not scores:
        return 1.0
    score = np.mean(scores, axis=0) + negligible
    return np.asarray((score.min() / score) ** SELECTIVITY)


def crps(ordered: Array, truth: Array) -> Array:
    """The score of draws sorted along the last axis, without the bias of a small sample."""
    count = ordered.shape[-1]
    half_gap = ordered @ (2 * np.arange(count) - count + 1.0) / (count * (count - 1))
    return np.asarray(np.maximum(np.abs(ordered - truth[..., None]).mean(axis=-1) - half_gap, 0))


def _trial(members: Sequence[Forecaster], history: History, origin: float, rng: Generator) -> Trial:
    earlier = history.until(origin)
    stage = Stage(earlier.past().span / STEPS_PER_PAST, STEPS)
    # New forecasters, since one that learns has by now seen the answer.
    futures = (type(each)(earlier, each.settings, each.name).draw([stage], PATHS, rng) for each in members)
    loads = np.array([[load.mean for load in islice(future, STEPS)] for future in futures])
    means = np.sort(loads.cumsum(axis=1) / np.arange(1, STEPS + 1)[:, None])
    return Trial(origin, stage.dt, Packed(shortened(means, history.bits)))
