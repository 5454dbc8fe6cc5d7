"""Keeping a prediction's answer up to date between predictions, from what its paths showed.

A noisy unit soon parts from the middle of its fan, but it stays among the paths, and those near it say when
it will fail. So at each time ahead we regress how late each path fails on its state (least-squares Monte
Carlo: Longstaff and Schwartz, 2001). Lateness is a normal score: 0 for the median path, and 2 for one that
outlasts 97.7% of them. A later belief, put through the regression, gives the unit's own lateness, and the
times of failure are reweighted by that. No paths need be kept, and the weight never gathers on a few.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from pfstream.filters.belief import Belief
from pfstream.prognosis.distribution import EventTime
from pfstream.prognosis.paths import Paths
from pfstream.state import Values
from pfstream.weighted import Array, Indices, Normal, mean_and_sd

# The regression is made at this many times ahead, up to this share of the median time. After that the steps
# are too long for the time that is left.
ROWS, SHARE_OF_MEDIAN = 16, 0.92
# On standardised states. It keeps the regression from leaning on small differences between like states.
RIDGE = 1e-3
# A state counts for less once its variance has shrunk by this factor.
DIED_AWAY = 4.0
# The first and the last paths to fail count as no further out than this share.
EXTREME = 0.002
LEAST_SD = 0.1

_SCORES = np.linspace(-6, 6, 481)
_LEVELS = np.array([*map(NormalDist().cdf, _SCORES.tolist())])


@dataclass(frozen=True)
class Sensitivity:
    """How lateness depends on the state, a row for each time ahead."""

    event_time: EventTime
    """As the paths gave it."""
    times: Array
    centres: Array
    slopes: Array
    unexplained: Array
    """The variance that is left to the future's own noise."""

    def covers(self, lasted: float) -> bool:
        return bool(lasted <= self.times[-1])

    def lateness(self, belief: Belief, lasted: float) -> Normal:
        """Standard normal, if the belief is what the paths expected."""
        centre, slopes = (_row_at(lasted, self.times, rows) for rows in (self.centres, self.slopes))
        mean, sd = mean_and_sd(slopes @ belief.particles, belief.weights)
        variance = sd * sd + float(np.interp(lasted, self.times, self.unexplained))
        return Normal(mean - float(slopes @ centre), max(math.sqrt(variance), LEAST_SD))

    def reweighted(self, lateness: Normal, lasted: float) -> EventTime:
        """The distribution of the time left from now."""
        left = self.event_time.after(lasted)
        cumulative = np.interp((_scores(left.cumulative) - lateness.mean) / lateness.sd, _SCORES, _LEVELS)
        cumulative[left.cumulative <= _LEVELS[0]] = 0.0
        cumulative[left.cumulative >= _LEVELS[-1]] = 1.0
        return EventTime(left.times, cumulative)

    def to_values(self) -> Values:
        event_time = [self.event_time.times, self.event_time.cumulative]
        return {"event_time": event_time, "rows": [self.times, self.centres, self.slopes, self.unexplained]}

    @classmethod
    def from_values(cls, values: Values) -> "Sensitivity":
        return cls(EventTime(*values["event_time"]), *values["rows"])


@dataclass
class _Generation:
    """The paths at the start of a step, and what became of them in it."""

    time: float
    x: Array
    weights: Array
    parents: Indices | None
    """Which paths of the step before these continue. None if they go on in order."""
    lost: Array | float = 0.0
    failed_at: Array | float = 0.0


class Lineage:
    """Follows the paths of a first passage through their resampling, to see where each one leads."""

    def __init__(self) -> None:
        self._generations: list[_Generation] = []

    def begin_step(self, time: float, paths: Paths) -> None:
        self._generations.append(_Generation(time, paths.x, paths.weights, paths.parents))
        paths.parents = None

    def fail(self, lost: Array, failed_at: Array) -> None:
        self._generations[-1].lost, self._generations[-1].failed_at = lost, failed_at

    def sensitivity(self, event_time: EventTime) -> Sensitivity:
        generations = self._generations
        until = SHARE_OF_MEDIAN * (event_time.remaining(0.0).median or math.inf)
        alive = sum(each.time <= until for each in generations)
        kept = {round((row / (ROWS - 1)) ** 1.5 * (alive - 1)) for row in range(ROWS)}
        # Going backwards, each path gathers the weight that descends from it, and that weight times the
        # probability by its end. Those that pass the horizon share the middle of what is left.
        mass = generations[-1].weights - generations[-1].lost
        moment, rows = mass * (1 - event_time.beyond_horizon / 2), []
        at_start = generations[0].x.var(axis=1)
        for step, now in reversed(list(enumerate(generations))):
            reached = np.interp(now.failed_at, event_time.times, event_time.cumulative)
            mass, moment = mass + now.lost, moment + now.lost * reached
            if step in kept:
                gone = event_time.probability_by(now.time)
                ranks = (moment / np.maximum(mass, 1e-300) - gone) / (1 - gone)
                lateness = _scores(ranks.clip(EXTREME, 1 - EXTREME))
                slopes, explained = _regress(now.x, lateness, mass / mass.sum(), at_start)
                centre = now.x @ now.weights / now.weights.sum()
                rows.append((now.time, centre, slopes, max(1 - explained, 0.0)))
            if now.parents is not None:
                count = len(generations[step - 1].weights)
                mass, moment = (
                    np.bincount(now.parents, each, count).astype(float) for each in (mass, moment)
                )
        return Sensitivity(event_time, *(np.array(column[::-1]) for column in zip(*rows, strict=True)))


def _regress(x: Array, outcome: Array, weights: Array, at_start: Array) -> tuple[Array, float]:
    """The slopes of a weighted ridge regression, and the variance that it explains."""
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
    slopes = scales * np.linalg.solve(correlation, scales * (apart @ (weights * outcome)))
    return slopes, float(slopes @ covariance @ slopes)


def _scores(probabilities: Array) -> Array:
    return np.asarray(np.interp(probabilities, _LEVELS, _SCORES))


def _row_at(time: float, times: Array, rows: Array) -> Array:
    after = min(int(times.searchsorted(time, side="right")), len(times) - 1)
    share = (time - times.item(after - 1)) / (times.item(after) - times.item(after - 1))
    return np.asarray(rows[after - 1] + share * (rows[after] - rows[after - 1]))
