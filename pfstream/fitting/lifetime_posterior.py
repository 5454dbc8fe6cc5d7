"""Which designs explain a reliability test: the simulated likelihood of Liu, Zio and Hu (2018).

A *design* is a centre, in scores, and a scatter s. Its units have the scores √(1 − s²) centre + s noise.
So s splits the starting belief into what varies from unit to unit and what is only not yet known, and a test
that says nothing gives the starting belief back. The paper is the case s = 0.

A design's likelihood comes from a batch of its simulated lives: their smoothed density at each failure, and
their survival at each survivor's time. The paper tries every point of a grid. Here a population of designs
meets the likelihood a little at a time, and is resampled and moved in between (sequential Monte Carlo).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pfstream.filters.resampling import systematic
from pfstream.fitting.lifetime_ranges import StartingRanges
from pfstream.fitting.lifetime_rig import Rig, balanced_normals
from pfstream.ingest.lifetimes import Lifetimes
from pfstream.weighted import Array, effective_size

LEAST_SCATTER = 0.003
MOST_STAGES, MOVES_PER_STAGE, AIMED_ACCEPTANCE = 12, 3, 0.3
MOST_DISTINCT_TIMES = 50
# In the logarithm of a life: the least blur, for a model with no noise.
LEAST_BLUR = 0.002
# This share of units may have any life at all, so that one stray failure vetoes no design.
STRAY_SHARE = 1e-3


class Effort(NamedTuple):
    designs: int = 600
    units: int = 96
    """Simulated for each design."""


@dataclass(frozen=True)
class Designs:
    """Equally likely designs. Each row holds the centre's scores, and then a score for the scatter."""

    rows: Array
    fixed_scatter: float | None

    @property
    def scatter(self) -> Array:
        from scipy.special import ndtr

        if self.fixed_scatter is not None:
            return np.full(len(self.rows), self.fixed_scatter)
        return np.asarray(LEAST_SCATTER ** ndtr(self.rows[:, -1]))

    def units(self, noise: Array) -> Array:
        """Scores, indexed by design, unit and name."""
        scatter = self.scatter[:, None, None]
        return np.asarray(np.sqrt(1 - scatter**2) * self.rows[:, None, :-1] + scatter * noise)


def explain(
    test: Lifetimes, rig: Rig, ranges: StartingRanges, scatter: float | None, effort: Effort, rng: Generator
) -> Designs:
    times, luck = rig.steps_over(float(test.times.max())), int(rng.integers(2**62))
    noise = balanced_normals(len(ranges.names), effort.units, rng).T
    failures, survivors = (
        _grouped(test.times[rows], test.counts[rows]) for rows in (test.failed, ~test.failed)
    )

    def score(rows: Array) -> Array:
        lives = rig.lives(ranges.values(Designs(rows, scatter).units(noise)), times, luck)
        return log_likelihood(lives, failures, survivors)

    start = rng.standard_normal((effort.designs, len(ranges.names) + 1))
    return Designs(sample_posterior(start, score, rng), scatter)


def log_likelihood(lives: Array, failures: tuple[Array, Array], survivors: tuple[Array, Array]) -> Array:
    """For each row of simulated lives. `failures` and `survivors` are log times, and how many at each."""
    from scipy.special import expit

    logs = np.sort(np.log(lives), axis=1)
    size = logs.shape[1]
    # Each life is blurred by a logistic kernel, as wide as its neighbours are far.
    places, reach = np.arange(size), max(size // 12, 1)
    gaps = logs[:, np.minimum(places + reach, size - 1)] - logs[:, np.maximum(places - reach, 0)]
    blur, middle = np.maximum(0.3 * gaps, LEAST_BLUR), logs[:, size // 2]
    total = np.zeros(len(logs))
    for time, count in zip(*failures, strict=True):
        later, stray = expit((logs - time) / blur), expit(middle - time)
        density = (later * (1 - later) / blur).mean(axis=1)
        total += count * np.log(density + STRAY_SHARE * stray * (1 - stray) + 1e-300)
    for time, count in zip(*survivors, strict=True):
        survival = expit((logs - time) / blur).mean(axis=1)
        total += count * np.log(survival + STRAY_SHARE * expit(middle - time) + 1e-300)
    return total


def sample_posterior(rows: Array, score: Callable[[Array], Array], rng: Generator) -> Array:
    """From rows of standard normal draws to draws of the posterior, whose log likelihood is `score`."""
    count, size = rows.shape
    scores, power, stride = score(rows), 0.0, 2.0 / math.sqrt(size)
    for stage in range(MOST_STAGES):
        rise = _bearable(scores, 1 - power) if stage < MOST_STAGES - 1 else 1 - power
        power += rise
        kept = systematic(_weights(rise * scores), count, rng)
        rows, scores = rows[kept], scores[kept]
        for _ in range(MOVES_PER_STAGE):
            # The difference of two rows has the shape of the cloud; lengths vary, to suit a curved one.
            steps = (rows[rng.permutation(count)] - rows[rng.permutation(count)]) / math.sqrt(2)
            steps += 1e-3 * rng.standard_normal(rows.shape)
            tried = rows + stride * rng.lognormal(0.0, 0.6, (count, 1)) * steps
            tried_scores = score(tried)
            gain = power * (tried_scores - scores) - 0.5 * (tried**2 - rows**2).sum(axis=1)
            moves = gain > -rng.exponential(size=count)
            rows[moves], scores[moves] = tried[moves], tried_scores[moves]
            stride *= math.exp(2 * (moves.mean() - AIMED_ACCEPTANCE))
        if power > 1 - 1e-9:
            break
    return rows


def _weights(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def _bearable(scores: Array, most: float) -> float:
    """As much of the likelihood as leaves the population worth half its size."""
    rise = most
    while effective_size(_weights(rise * scores)) < len(scores) / 2:
        rise *= 0.85
    return rise


def _grouped(times: Array, counts: Array) -> tuple[Array, Array]:
    """Log times with their counts. Neighbours are merged if there are many, so a large test is no slower."""
    logs, group = np.unique(np.log(times), return_inverse=True)
    if len(logs) > MOST_DISTINCT_TIMES:
        group = group * MOST_DISTINCT_TIMES // len(logs)
    totals = np.bincount(group, counts).astype(float)
    return np.bincount(group, counts * np.log(times)) / totals, totals
