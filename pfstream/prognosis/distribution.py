"""The distribution of the time of an event, with the mass that lies beyond the horizon."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from pfstream.weighted import Array

TAIL = 0.025
# At most this many bins, which is smooth in a plot and keeps a message to a few kB.
PMF_BINS = 200
# The middles of nine equally likely parts of a normal distribution.
_NORMAL_POINTS = np.array([NormalDist().inv_cdf((part + 0.5) / 9) for part in range(9)])
# A distribution is smoothed at the probabilities of these normal scores. Beyond them it stays as it is.
_SCORES = np.linspace(-3.3, 3.3, 111)
_LEVELS = np.array([*map(NormalDist().cdf, _SCORES.tolist())])
# Smoothing moves no probability by more than this many standard errors of independent paths.
SMOOTHED_WITHIN = 1.25


class Summary(NamedTuple):
    """`low` and `high` bound the central 95%. A figure beyond the horizon is None."""

    mean: float | None
    median: float | None
    low: float | None
    high: float | None

    def shifted(self, by: float) -> "Summary":
        return Summary(*(None if figure is None else figure + by for figure in self))


class Pmf(NamedTuple):
    """`mass[k]` is the probability of the event in [start + k step, start + (k + 1) step)."""

    start: float
    step: float
    mass: Array


@dataclass(frozen=True)
class EventTime:
    """A piecewise-linear distribution function. Times count from the moment of the prediction."""

    times: Array
    cumulative: Array

    @property
    def beyond_horizon(self) -> float:
        return max(1.0 - float(self.cumulative[-1]), 0.0)

    def probability_by(self, time: float) -> float:
        after = int(self.times.searchsorted(time, side="right"))
        if not 0 < after < len(self.times):
            return self.cumulative.item(-1 if after else 0)
        return _between(time, self.times, self.cumulative, after)

    def risk(self, lasted: float, within: float) -> float:
        """The probability of the event in the next `within`, given none in the first `lasted`."""
        gone = self.probability_by(lasted)
        if gone > 1 - 1e-12:
            return 1.0
        return min(max((self.probability_by(lasted + within) - gone) / (1.0 - gone), 0.0), 1.0)

    def expected_use(self) -> Array:
        """For each of `times`, the mean of that time or the event's, whichever comes first."""
        survival = 1.0 - 0.5 * (self.cumulative[1:] + self.cumulative[:-1])
        return np.concatenate([[0.0], (np.diff(self.times) * survival).cumsum()])

    def after(self, lasted: float) -> "EventTime":
        """With times that count from `lasted`, given no event until then. Some mass must be left."""
        gone, later = self.probability_by(lasted), self.times.searchsorted(lasted, side="right")
        cumulative = np.maximum(self.cumulative[later:] - gone, 0.0) / (1.0 - gone)
        return EventTime(
            np.concatenate([[0.0], self.times[later:] - lasted]), np.concatenate([[0.0], cumulative])
        )

    def stretched(self, factor: float) -> "EventTime":
        return self if factor == 1 else EventTime(self.times * factor, self.cumulative)

    def with_room(self, factor: float) -> "EventTime":
        """With times up to this factor past the last, so that a blur can reach them."""
        if self.beyond_horizon > 1e-6:
            return self
        later = self.times[-1] * np.linspace(1, max(factor, 1.001), 20)[1:]
        return EventTime(np.append(self.times, later), np.pad(self.cumulative, (0, len(later)), "edge"))

    def blurred(self, share: float) -> "EventTime":
        """With a lognormal error of this relative size on every time."""
        stretched = np.interp(
            self.times * np.exp(share * _NORMAL_POINTS)[:, None], self.times, self.cumulative
        )
        cumulative = np.minimum(stretched.mean(axis=0), self.cumulative[-1])
        cumulative[-1] = self.cumulative[-1]
        return EventTime(self.times, cumulative)

    def smoothed(self, paths: int) -> "EventTime":
        """Without the lumps that come of having only this many paths.

        Each quantile is averaged with its neighbours, as a log against its normal score. For a lognormal
        that is a straight line, so the intervals keep their width. A gap or a peak too large for luck stays.
        """
        levels = _LEVELS[: _LEVELS.searchsorted(self.cumulative[-1])]
        if len(levels) < 3:
            return self
        luck = SMOOTHED_WITHIN * np.sqrt(levels * (1 - levels) / paths)
        around = (levels + np.outer([-1, 0, 1], luck)).clip(levels[0], levels[-1])
        earliest, times, latest = np.interp(around, self.cumulative, self.times)
        times = np.exp(_averaging(len(levels), paths) @ np.log(times)).clip(earliest, latest)
        before, after = self.cumulative < levels[0], self.cumulative > levels[-1]
        return EventTime(
            np.maximum.accumulate(np.concatenate([self.times[before], times, self.times[after]])),
            np.concatenate([self.cumulative[before], levels, self.cumulative[after]]),
        )

    def blended(self, median: float, log_sd: float, weight: float) -> "EventTime":
        """Each quantile moved towards a lognormal's, by this share of the way on a log scale."""
        from scipy.special import ndtri

        theirs = median * np.exp(log_sd * ndtri(self.cumulative.clip(1e-4, 1 - 1e-4)))
        times = self.times ** (1 - weight) * theirs**weight
        times[0], times[-1] = 0.0, max(times[-1], self.times[-1])
        return EventTime(times, self.cumulative)

    def remaining(self, lasted: float) -> Summary:
        """The time left, given that there was no event in the first `lasted`."""
        gone = self.probability_by(lasted)
        alive = 1.0 - gone
        if alive < 1e-12:
            return Summary(0.0, 0.0, 0.0, 0.0)
        low, median, high = (self._quantile(gone + alive * p, lasted) for p in (TAIL, 0.5, 1 - TAIL))
        if high is None:
            return Summary(None, median, low, None)
        # The area under the survival curve; the little mass beyond the horizon counts as at it.
        later = int(self.times.searchsorted(lasted, side="right"))
        until_next = (self.times.item(later) - lasted) * (alive + 1.0 - self.cumulative.item(later)) / 2
        return Summary((until_next + self._area_after.item(later)) / alive, median, low, high)

    @cached_property
    def _area_after(self) -> Array:
        strips = np.diff(self.times) * (1.0 - (self.cumulative[1:] + self.cumulative[:-1]) / 2)
        return np.append(strips[::-1].cumsum()[::-1], 0.0)

    def pmf(self, now: float) -> Pmf:
        """The mass in bins of a round width, on the clock of a prediction made at `now`."""
        mass_in = np.flatnonzero(np.diff(self.cumulative) > 1e-12)
        if not len(mass_in):
            return Pmf(now, float(self.times[-1]), np.zeros(1))
        first, last = self.times[mass_in[0]], self.times[mass_in[-1] + 1]
        step = _round_up((last - first) / PMF_BINS)
        start = max(math.floor((now + first) / step) * step, now)
        edges = start - now + step * np.arange(max(math.ceil((now + last - start) / step), 1) + 1)
        cumulative = np.interp(edges, self.times, self.cumulative)
        cumulative[0], cumulative[-1] = 0.0, self.cumulative[-1]
        return Pmf(start, step, np.diff(cumulative))

    def _quantile(self, probability: float, lasted: float) -> float | None:
        after = int(self.cumulative.searchsorted(probability))
        if after == len(self.times):
            return None
        return max(_between(probability, self.cumulative, self.times, after) - lasted, 0.0)


@lru_cache(maxsize=8)
def _averaging(count: int, paths: int) -> Array:
    """Normal weights for the first `count` scores, a row each. They narrow in the tails, which bend more."""
    scores = _SCORES[:count, None]
    room = np.minimum(scores - scores[0], scores[-1] - scores)
    # Silverman's rule for the width of a kernel.
    width = np.clip(room / 10, 1e-3, 0.9 * paths**-0.2)
    weights = np.exp(-0.5 * np.square((scores.T - scores) / width))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _between(x: float, xs: Array, ys: Array, after: int) -> float:
    """`np.interp` for one value whose place is known, at a fraction of its cost."""
    x0, y0 = xs.item(after - 1), ys.item(after - 1)
    return y0 + (ys.item(after) - y0) * (x - x0) / (xs.item(after) - x0)


def _round_up(width: float) -> float:
    """The next of 1, 2, 5, 10, 20, and so on."""
    decade = 10.0 ** math.floor(math.log10(width))
    return next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= width * (1 - 1e-9))
