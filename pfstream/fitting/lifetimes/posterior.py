"""Infer a unit's constants from a reliability test, by the simulated likelihood of Liu, Zio and Hu (2018).

`StartingRanges` maps standard normal *scores* to constants, so that all are handled alike and stay in range.
`Rig` simulates units with given constants until they fail.

A *design* is a centre, in scores, and a scatter s. Its units have the scores √(1 − s²) centre + s noise.
So s splits the starting prior into variation between units and uncertainty about the design, and a test
with no information gives the starting prior back. The paper is the case s = 0.

A design's likelihood comes from a batch of its simulated lives: their smoothed density at each failure, and
their survival at each survivor's time. The paper tries every point of a grid. Here the designs are sampled by
tempered sequential Monte Carlo.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pfstream.dynamics import Dynamics, Inputs, Load
from pfstream.dynamics.prior import Prior
from pfstream.errors import InputError
from pfstream.filters.resampling import systematic
from pfstream.ingest.lifetimes import Lifetimes
from pfstream.model import Model
from pfstream.settings import suggest
from pfstream.weighted import Array, effective_size

Range = tuple[float, float]

# A bell-shaped prior is only a guess at a new product, so it is given heavier tails, which end at this sd.
REACH_SD = 7.0
TAIL_ONSET = 1.5  # The tails are stretched from about this score on, so the middle keeps its shape.
_ONE_SD = (0.158655, 0.841345)


@dataclass(frozen=True)
class StartingRanges:
    names: tuple[str, ...]
    low: Array
    high: Array
    is_uniform: NDArray[np.bool_]
    mixing: Array
    """The Cholesky factor of the correlation between the parameters that are not uniform."""

    @classmethod
    def of(cls, prior: Prior, stated: Mapping[str, Range], rng: Generator) -> "StartingRanges":
        """Uniform over a range that the user or the model states, and otherwise like the model's prior."""
        for name in stated.keys() - set(prior.names):
            raise InputError(f"--range {name}: not in the model's prior; {suggest(name, prior.names)}")
        uniform = dict(zip(prior.names, zip(prior.low, prior.high, strict=True), strict=False)) | dict(stated)
        is_uniform = np.array([name in uniform for name in prior.names])
        drawn = np.stack(list(prior.draw(20_000, rng).values()))
        below, above = np.quantile(drawn, _ONE_SD, axis=1)
        centre, sd = (below + above) / 2, (above - below) / 2
        if prior.mean:
            centre, sd = np.array(prior.mean), np.array(prior.sd or sd)
        scores = np.clip((drawn.T - centre) / np.maximum(sd, 1e-300), -3, 3) * ~is_uniform
        products = scores.T @ scores / len(scores) + 1e-9 * np.eye(len(sd))
        correlation = products / np.sqrt(np.outer(products.diagonal(), products.diagonal()))
        reaches = zip(prior.names, centre - REACH_SD * sd, centre + REACH_SD * sd, strict=True)
        low, high = np.array([uniform.get(name, reach) for name, *reach in reaches]).T
        return cls(prior.names, low, high, is_uniform, np.linalg.cholesky(correlation))

    def values(self, scores: Array) -> Array:
        """The last axis of both has an entry for each name."""
        from scipy.special import ndtr

        deviations = TAIL_ONSET * np.sinh(scores @ self.mixing.T / TAIL_ONSET)
        shares = np.where(self.is_uniform, ndtr(scores), np.clip(0.5 + deviations / (2 * REACH_SD), 0, 1))
        return np.asarray(self.low + shares * (self.high - self.low))


# Steps during the test and after it, and the most of a model's own fixed steps. They bound the rig's time.
EVEN_STEPS, TAIL_STEPS, MOST_FIXED_STEPS = 40, 12, 400
TAIL_LENGTH = 30.0  # In lengths of the test. Its survivors cannot tell longer lives apart.


class _InOrder(Prior):
    """A prior that returns the rows of `table` in turn, instead of random draws."""

    table: object

    def draw(self, count: int, rng: Generator) -> dict[str, Array]:
        rows = np.resize(np.asarray(self.table), (count, len(self.names)))
        return dict(zip(self.names, rows.T, strict=True))


def with_constants(dynamics: Dynamics, names: tuple[str, ...], constants: Array) -> Dynamics:
    """The kind, with a prior that draws the rows of `constants` in turn."""
    return dynamics.model_copy(update={"prior": _InOrder.model_construct(names=names, table=constants)})


def balanced_normals(rows: int, count: int, rng: Generator) -> Array:
    """Each row holds the same `count` evenly spread normal scores, in mirrored pairs and a random order."""
    from scipy.special import ndtri

    half = ndtri(0.5 + (np.arange(count // 2) + 0.5) / count)
    drawn = rng.permuted(np.tile(half / math.sqrt(np.mean(half**2)), (rows, 1)), axis=1)
    drawn *= rng.choice([-1.0, 1.0], drawn.shape)
    return np.hstack([drawn, -drawn])


@dataclass(frozen=True)
class Rig:
    model: Model
    names: tuple[str, ...]
    inputs: Mapping[str, float]

    def steps_over(self, duration: float) -> Array:
        """Times that are close together during a test, and far apart after it."""
        end, step = 1.15 * duration, self.model.settings.prediction.step
        if not step or end / step > MOST_FIXED_STEPS:
            step = end / EVEN_STEPS
        even = step * np.arange(math.ceil(end / step - 1e-9) + 1)
        return np.append(even, even[-1] + np.geomspace(2 * step, TAIL_LENGTH * end, TAIL_STEPS))

    def lives(self, constants: Array, times: Array, seed: int) -> Array:
        """The life of each unit, or the last of `times` if it lasts that long.

        `constants` is indexed by batch, unit and name. The units of every batch meet the same noise, which
        `seed` sets, so that batches differ only through their constants.
        """
        from scipy.special import ndtr

        batches, size, _ = constants.shape
        count, hazard = batches * size, self.model.settings.hazard
        dynamics = with_constants(self.model.dynamics, self.names, constants.reshape(count, -1))
        on = hazard.on or dynamics.watched
        common, rng = np.random.default_rng(seed).spawn(2)
        shift, endurance = np.tile(balanced_normals(2, size, common), batches)
        own, risk_left = hazard.unit_shift + hazard.unit_sd * shift, ndtr(endurance)
        lives, running = np.full(count, times[-1]), np.arange(count)
        places, loads = running % size, self._loads(count)
        with np.errstate(all="ignore"):
            u = Inputs(self.inputs)
            x = dynamics.initial(count, u, math.nan, rng)
            margin = hazard.margin(dynamics.quantity(on, x, u)) - own
            for start, dt in zip(times.tolist(), np.diff(times).tolist(), strict=False):
                noise = balanced_normals(dynamics.noises, size, common).take(places, axis=1)
                x, _ = dynamics.leap(x, u, loads, dt, noise)
                before = margin
                # A path that overflows has run away, and so has failed.
                margin = np.nan_to_num(hazard.margin(dynamics.quantity(on, x, u)) - own, nan=-1e30)
                if not (crossing := hazard.crossing(before, margin, dt, dynamics.diffusion(on, x), rng)):
                    continue
                chance, when = crossing
                # Each unit has one uniform draw for its whole life, and fails once its risk adds up to that.
                ends = chance >= risk_left
                risk_left = (risk_left - chance) / (1 - chance)
                if not ends.any():
                    continue
                lives[running[ends]] = start + dt * np.fmax(when[ends], 1e-6)
                if not len(kept := np.flatnonzero(~ends)):
                    break
                x, margin, own, risk_left, running, places = (
                    each.take(kept, axis=-1) for each in (x, margin, own, risk_left, running, places)
                )
                loads = self._loads(len(kept))
        return lives.reshape(batches, size)

    def _loads(self, count: int) -> dict[str, Load]:
        levels = {name: np.full(count, level) for name, level in self.inputs.items()}
        return {name: Load(level, np.zeros(count), level) for name, level in levels.items()}


LEAST_SCATTER = 0.003  # The scatter's prior is log-uniform from here to 1. Less is as good as none.
# The first two bound the time. A random walk mixes best when it accepts about a quarter to a third of moves.
MOST_STAGES, MOVES_PER_STAGE, AIMED_ACCEPTANCE = 12, 3, 0.3
MOST_DISTINCT_TIMES = 50  # The likelihood costs one pass over the lives for each.
LEAST_BLUR = 0.002  # The narrowest kernel, in log life, so that a model with no noise still has a density.
# This share of units may have any life at all, so that one outlier does not rule out a design.
OUTLIER_SHARE = 1e-3


class Effort(NamedTuple):
    """An eighth of these defaults is too little for 100 units (docs/explanation/wear-accuracy.md)."""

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


def infer_designs(
    test: Lifetimes, rig: Rig, ranges: StartingRanges, scatter: float | None, effort: Effort, rng: Generator
) -> Designs:
    times, seed = rig.steps_over(float(test.times.max())), int(rng.integers(2**62))
    noise = balanced_normals(len(ranges.names), effort.units, rng).T
    failures, survivors = (
        _grouped(test.times[rows], test.counts[rows]) for rows in (test.failed, ~test.failed)
    )

    def score(rows: Array) -> Array:
        lives = rig.lives(ranges.values(Designs(rows, scatter).units(noise)), times, seed)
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
        later, outlier = expit((logs - time) / blur), expit(middle - time)
        density = (later * (1 - later) / blur).mean(axis=1)
        total += count * np.log(density + OUTLIER_SHARE * outlier * (1 - outlier) + 1e-300)
    for time, count in zip(*survivors, strict=True):
        survival = expit((logs - time) / blur).mean(axis=1)
        total += count * np.log(survival + OUTLIER_SHARE * expit(middle - time) + 1e-300)
    return total


def sample_posterior(rows: Array, score: Callable[[Array], Array], rng: Generator) -> Array:
    """From rows of standard normal draws to draws of the posterior, whose log likelihood is `score`."""
    count, size = rows.shape
    scores, power, stride = score(rows), 0.0, 2.0 / math.sqrt(size)
    for stage in range(MOST_STAGES):
        rise = _tempering_step(scores, 1 - power) if stage < MOST_STAGES - 1 else 1 - power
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


def _tempering_step(scores: Array, most: float) -> float:
    """The next rise in the likelihood's power: one that keeps the effective sample size above a half."""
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
