"""Keeping a prediction's answer up to date between predictions, from what its paths showed.

A noisy unit soon parts from the middle of its fan, but it stays among the paths, and those near it say when
it will fail. So at each time ahead we regress how late each path fails on its state (least-squares Monte
Carlo: Longstaff and Schwartz, 2001). A later belief, put through the regression, gives what is known of the
unit's own lateness, and the regression's residuals add what the future may still bring. Both keep their
shape, since either may have a long tail. No paths need be kept, and the weight never gathers on a few.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from pfstream.dynamics import Dynamics, Inputs
from pfstream.filters.belief import Belief
from pfstream.prognosis.distribution import EventTime
from pfstream.prognosis.paths import Paths
from pfstream.state import Values
from pfstream.weighted import Array, Indices, Normal, mean_and_sd, quantiles

# The regression is made at this many times ahead, up to this share of the median time. After that the steps
# are too long for the time that is left.
ROWS, SHARE_OF_MEDIAN = 16, 0.92
# On standardised states. It keeps the regression from leaning on small differences between like states.
RIDGE = 1e-3
# A state counts for less once its variance has shrunk by this factor.
DIED_AWAY = 4.0
# This share of the median is added to a time before its logarithm is taken, so that a path which is about to
# fail is no outlier. It was chosen by comparing revised answers with fresh ones, for ten models.
HEAD_START = 0.15
# There is a gap if the time between two quantiles is this many times as long as a lognormal would have it.
GAP = 8.0
# The regression's bend goes on in a straight line from this many sd out, where the paths are too few.
BENDS_WITHIN = 2.5
# The first and the last paths to fail count as no further out than this share.
EXTREME = 0.002
# A failure with less weight than this changes no figure.
LEAST_MASS = 1e-7
# A revised lateness keeps at least this share of the paths' sd.
LEAST_SD = 0.1
# A revised distribution is worked out in bins of this many sd, with this many to each side of the mean.
BIN_SD, BINS = 0.1, 70

_SCORES = np.linspace(-6, 6, 481)
_LEVELS = np.array([*map(NormalDist().cdf, _SCORES.tolist())])
# The residuals are kept at these probabilities, whose normal scores run from −3.5 to 3.5.
_KEPT_LEVELS = _LEVELS[100:-100:10]
_KEPT_SHARES = np.diff([0.0, *(_KEPT_LEVELS[1:] + _KEPT_LEVELS[:-1]) / 2, 1.0])
_ONE_SD = np.interp([-1, 1], _SCORES, _LEVELS)
_EDGES, _NOISE_EDGES = (np.arange(-reach, reach + 1) for reach in (BINS, 2 * BINS))


class Revision(NamedTuple):
    left: EventTime
    """The distribution of the time left from now."""
    lateness: Normal
    """Where that lies among the paths' times, as a normal score."""


@dataclass(frozen=True)
class Sensitivity:
    """How lateness depends on the state and the watched quantity, a row for each time ahead."""

    event_time: EventTime
    """As the paths gave it."""
    by_rank: bool
    """The scale of lateness: see `_lateness`."""
    times: Array
    rows: Array
    """The sd of lateness and of its linear part, the bend, the residuals, the centres, the slopes."""

    def covers(self, lasted: float) -> bool:
        return bool(lasted <= self.times[-1])

    def revise(self, belief: Belief, watched: Array, lasted: float) -> Revision:
        row, end = _row_at(lasted, self.times, self.rows), 3 + len(_KEPT_LEVELS)
        (usual_sd, reach, bend), residuals = row[:3].tolist(), row[3:end]
        centre, slopes = row[end:].reshape(2, -1)
        linear = slopes[:-1].dot(belief.particles) + (slopes[-1] * watched - slopes.dot(centre))
        known = linear + bend * _curve(linear / reach)
        known_mean, known_sd = mean_and_sd(known, belief.weights)
        noise_mean, noise_sd = mean_and_sd(residuals, _KEPT_SHARES)
        mean, sd = known_mean + noise_mean, max(math.hypot(known_sd, noise_sd), LEAST_SD * usual_sd)

        # The distribution of the sum is the convolution of the belief's histogram with the residuals'.
        width = BIN_SD * sd
        bins = (known * (1 / width) + (BINS + 0.5 - known_mean / width)).clip(0, 2 * BINS)
        histogram = np.bincount(bins.astype(np.intp), belief.weights, 2 * BINS + 1)
        noise = np.interp(noise_mean + width * _NOISE_EDGES, residuals, _KEPT_LEVELS, 0.0, 1.0)
        total = np.convolve(noise, histogram, "valid")

        left = self.event_time.after(lasted)
        cumulative = np.interp((_lateness(left.times, left, self.by_rank) - mean) / width, _EDGES, total)
        # The unit has not failed yet, and it lasts no longer than the last path.
        cumulative = ((cumulative - cumulative[0]) / max(1 - cumulative[0], 1e-12)).clip(0.0, 1.0)
        cumulative[left.cumulative >= _LEVELS[-1]] = 1.0
        if not self.by_rank:
            low, high = np.interp(np.interp(_ONE_SD, cumulative, left.cumulative), _LEVELS, _SCORES).tolist()
            mean, sd = (low + high) / 2, (high - low) / 2
        return Revision(EventTime(left.times, cumulative), Normal(mean, sd))

    def to_values(self) -> Values:
        event_time = [self.event_time.times, self.event_time.cumulative]
        return {"event_time": event_time, "by_rank": self.by_rank, "rows": [self.times, self.rows]}

    @classmethod
    def from_values(cls, values: Values) -> "Sensitivity":
        return cls(EventTime(*values["event_time"]), values["by_rank"], *values["rows"])


@dataclass
class _Generation:
    """The paths at the start of a step, and what became of them in it."""

    time: float
    x: Array
    u: Inputs
    weights: Array
    parents: Indices | None
    """Which paths of the step before these continue. None if they go on in order."""
    lost: Array
    failed_at: Array


class Lineage:
    """Follows the paths of a first passage through their resampling, to see where each one leads."""

    def __init__(self, dynamics: Dynamics, is_discrete: bool) -> None:
        self._dynamics, self._is_discrete = dynamics, is_discrete
        self._generations: list[_Generation] = []

    def begin_step(self, time: float, paths: Paths) -> None:
        none = np.empty(0)
        self._generations.append(
            _Generation(time, paths.x, paths.u, paths.weights, paths.parents, none, none)
        )
        paths.parents = None

    def fail(self, lost: Array, when: Array, dt: float) -> None:
        """`when` is a share of the step. Discrete failures are spread about its end: see `at_step_ends`."""
        now = self._generations[-1]
        now.lost, now.failed_at = lost, now.time + (when + 0.5 * self._is_discrete) * dt

    def sensitivity(self, event_time: EventTime) -> Sensitivity:
        generations, last = self._generations, self._generations[-1]
        until = SHARE_OF_MEDIAN * (event_time.remaining(0.0).median or math.inf)
        alive = sum(each.time <= until for each in generations)
        kept = {round((row / (ROWS - 1)) ** 1.5 * (alive - 1)) for row in range(ROWS)}
        at_start, rows = self._features(generations[0]).var(axis=1), {}
        by_rank = _needs_ranks(event_time)
        # Going backwards, we gather each end's weight and time, and the path that leads to it.
        masses = last.weights - last.lost if len(last.lost) else last.weights
        ends, owners = np.full(len(masses), math.inf), np.arange(len(masses))
        for step, now in reversed(list(enumerate(generations))):
            if len(failed := np.flatnonzero(now.lost > LEAST_MASS)):
                masses, ends = np.append(masses, now.lost[failed]), np.append(ends, now.failed_at[failed])
                owners = np.append(owners, failed)
            if step in kept:
                late = _lateness(ends - now.time, event_time.after(now.time), by_rank)
                rows[now.time] = _fit(self._features(now), owners, late, masses / masses.sum(), at_start)
            if now.parents is not None:
                owners = now.parents[owners]
        return Sensitivity(event_time, by_rank, np.array([*rows][::-1]), np.array([*rows.values()][::-1]))

    def _features(self, paths: _Generation) -> Array:
        """The watched quantity sums up states in a way that no straight line could."""
        return np.vstack([paths.x, self._dynamics.quantity(self._dynamics.watched, paths.x, paths.u)])


def _needs_ranks(event_time: EventTime) -> bool:
    """Whether paths pass the horizon, or fail in groups with a gap between. No log scale suits either."""
    if event_time.beyond_horizon >= EXTREME:
        return True
    stretches = np.diff(np.log(np.interp(_KEPT_LEVELS[4:-4:2], event_time.cumulative, event_time.times)))
    return bool(stretches.max() > GAP * np.median(stretches))


def _lateness(times: Array, left: EventTime, by_rank: bool) -> Array:
    """On a log scale, the future's noise is about the same for a fast unit as for a slow one.

    By rank it is a normal score, and the paths that pass the horizon share the middle of what is left.
    """
    if by_rank:
        ranks = np.interp(times, left.times, left.cumulative, right=1 - left.beyond_horizon / 2)
        return np.asarray(np.interp(ranks, _LEVELS, _SCORES))
    median = float(np.interp(0.5, left.cumulative, left.times))
    return np.asarray(np.log(np.minimum(times, left.times[-1]) / median + HEAD_START))


def _fit(x: Array, owners: Indices, late: Array, masses: Array, at_start: Array) -> Array:
    """A row of a sensitivity: lateness as a sum of the states, and a bend in that sum."""
    usual, usual_sd = mean_and_sd(late, masses)
    weights = np.bincount(owners, masses, x.shape[1]).astype(float)
    outcome = np.bincount(owners, masses * (late - usual), x.shape[1]) / np.maximum(weights, 1e-300)
    centre, slopes = x @ weights, _regress(x, outcome, weights, at_start)
    linear = slopes @ (x - centre[:, None])
    sd = max(mean_and_sd(linear, weights)[1], 1e-9)
    terms = np.array([linear, _curve(linear / sd)])
    gain, bend = _regress(terms, outcome, weights, np.zeros(2))
    residuals = quantiles(late - (gain * terms[0] + bend * terms[1])[owners], masses, _KEPT_LEVELS)
    figures = max(usual_sd, 1e-9), max(abs(gain) * sd, 1e-9), bend
    return np.concatenate([figures, residuals, centre, gain * slopes])


def _curve(scores: Array) -> Array:
    return np.minimum(scores * scores, BENDS_WITHIN**2)


def _regress(x: Array, outcome: Array, weights: Array, at_start: Array) -> Array:
    """The slopes of a weighted ridge regression."""
    means = x @ weights
    apart = x - means[:, None]
    covariance = (apart * weights) @ apart.T
    variances = covariance.diagonal()
    # A state that all paths share differs between them by rounding alone.
    varies = variances > (1e-9 * means) ** 2 + 1e-200
    scales = varies / np.sqrt(np.where(varies, variances, 1.0))
    # A state that has died away on the paths can come back in the filter, which would magnify a chance slope.
    died_away = np.maximum(at_start * scales**2 - DIED_AWAY, 0.0)
    correlation = covariance * scales * scales[:, None] + np.diag(RIDGE + died_away)
    return np.asarray(scales * np.linalg.solve(correlation, scales * (apart @ (weights * outcome))))


def _row_at(time: float, times: Array, rows: Array) -> Array:
    after = min(int(times.searchsorted(time, side="right")), len(times) - 1)
    share = (time - times.item(after - 1)) / (times.item(after) - times.item(after - 1))
    return np.asarray(rows[after - 1] + share * (rows[after] - rows[after - 1]))
