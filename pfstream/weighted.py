"""Summaries of weighted particles, and other shared array arithmetic. Weights always sum to one."""

import math
from functools import cache
from typing import Literal, NamedTuple, TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]
Numbers = TypeVar("Numbers", float, Array)

# Quantiles come from a histogram with this many bins. If the interval spans fewer than the second number,
# outliers have set the scale, and the values are sorted instead.
BINS, FEWEST_BINS = 512, 40


class Normal(NamedTuple):
    """A belief about one number."""

    mean: float
    sd: float


def least(values: Array) -> float:
    """`values.min()`, in a third of its time on arrays of this size."""
    return values.item(values.argmin())


def most(values: Array) -> float:
    return values.item(values.argmax())


def within(value: float, low: float, high: float) -> float:
    """`min(max(value, low), high)`, in a fifth of its time."""
    return low if value < low else high if value > high else value


def clamp(values: Array, low: float, high: float) -> Array:
    """Clip in place. Looking first is quicker, since most arrays are within their bounds."""
    if least(values) < low:
        np.maximum(values, low, out=values)
    if most(values) > high:
        np.minimum(values, high, out=values)
    return values


def shortened(values: Numbers, bits: int) -> Numbers:
    """Rounded to this many significant bits. The rest are then zeros, which take no room in a checkpoint."""
    scaled = values * (2.0 ** (53 - bits) + 1)  # Veltkamp's splitting
    return scaled - (scaled - values)


def compact(values: Array) -> Array:
    """In single precision if that changes no value, as after `shortened`. Only for holding, not for sums."""
    with np.errstate(over="ignore"):
        singles: Array = values.astype(np.float32)
    return singles if (singles == values).all() else values


def mirrored_noise(rows: int, count: int, rng: Generator) -> Array:
    """Standard normal for each particle. Half mirror the others (antithetic draws), which is cheaper."""
    drawn = rng.standard_normal((rows, (count + 1) // 2))
    return np.concatenate((drawn, -drawn), axis=1)[:, :count]


def smooth_root(places: Array, sd: Array) -> Array:
    """A square root of the covariance of a smooth random curve (Matérn 3/2) at these places."""
    apart = math.sqrt(3) * np.abs(places[:, None] - places)
    correlation = (1 + apart) * np.exp(-apart) + 1e-5 * np.eye(len(places))
    return np.asarray(sd[:, None] * np.linalg.cholesky(correlation))


def quantiles(values: Array, weights: Array, levels: Array) -> Array:
    order = values.argsort()
    ordered = weights[order]
    return np.asarray(np.interp(levels, ordered.cumsum() - 0.5 * ordered, values[order]))


def summaries(rows: Array, weights: Array, tail: float) -> list[list[float]]:
    """Each row's mean, sd, and the quantiles that leave out `tail` on either side.

    A weighted histogram gives the quantiles to a fortieth of an sd. For many particles that beats sorting.
    """
    return [_summary(row, weights, tail) for row in rows]


def sorted_summaries(rows: Array, weights: Array, tail: float) -> list[list[float]]:
    """`summaries` with exact quantiles. For several rows of a few hundred particles, it is twice as quick."""
    means, order = rows.dot(weights), rows.argsort()
    sds = np.sqrt(np.square(rows - means[:, None]).dot(weights))
    # Each row's weights sum to one, so in one running sum a row's levels come after its number.
    places = np.add.accumulate(weights.take(order.ravel())).searchsorted(_levels(len(rows), tail))
    found = zip(means.tolist(), sds.tolist(), order.take(places).tolist(), strict=True)
    return [
        [mean, sd, rows.item(row, low), rows.item(row, high)]
        for row, (mean, sd, (low, high)) in enumerate(found)
    ]


@cache
def _levels(rows: int, tail: float) -> Array:
    return np.array([[row + tail, row + 1 - tail] for row in range(rows)])


def _summary(values: Array, weights: Array, tail: float) -> list[float]:
    (mean, sd), lowest, highest = mean_and_sd(values, weights), least(values), most(values)
    # By Chebyshev, the quantiles are within this reach of the mean.
    reach = sd * 1.01 / math.sqrt(tail)
    start, end = max(mean - reach, lowest), min(mean + reach, highest)
    width = (end - start) / BINS
    if 1e-300 < width < math.inf and math.isfinite(mean):
        places = values - start
        places *= 1 / width
        if lowest < start or highest > end:
            clamp(places, 0.0, BINS)
        below = np.add.accumulate(np.bincount(places.astype(np.intp), weights))
        low, high = _place_of(tail, below), _place_of(1 - tail, below)
        if high - low >= FEWEST_BINS:
            return [mean, sd, start + low * width, min(start + high * width, highest)]
    return [mean, sd, *quantiles(values, weights, np.array([tail, 1 - tail])).tolist()]


def _place_of(level: float, below: Array) -> float:
    """In bins, where a cumulative histogram reaches a level."""
    whole = int(below.searchsorted(level))
    before = below.item(whole - 1) if whole else 0.0
    return whole + (level - before) / (below.item(whole) - before)


def mean_and_sd(values: Array, weights: Array) -> tuple[float, float]:
    mean = float(weights.dot(values))
    deviations = values - mean
    return mean, math.sqrt(weights.dot(deviations * deviations))


def effective_size(weights: Array) -> float:
    """How many equally weighted particles these are worth."""
    return 1.0 / float(weights.dot(weights))


def running_median(values: Array, width: int, ends: Literal["reflect", "edge"] = "reflect") -> Array:
    """The median of the `width` values around each, which is odd. `ends` is how `np.pad` extends them."""
    windows = sliding_window_view(np.pad(values, width // 2, ends), width)
    return np.asarray(np.median(windows, axis=1))
