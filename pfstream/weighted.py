"""Summaries of weighted particles. Weights always sum to one."""

import math

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

# An interval across fewer bins means that outliers have set the scale, and only sorting will do.
BINS, FEWEST_BINS = 512, 40
_BIN_ENDS = np.arange(1.0, BINS + 1) - BINS / 2


def quantiles(values: Array, weights: Array, levels: Array) -> Array:
    order = values.argsort()
    ordered = weights[order]
    return np.asarray(np.interp(levels, ordered.cumsum() - 0.5 * ordered, values[order]))


def summaries(rows: Array, weights: Array, tail: float) -> list[list[float]]:
    """Each row's mean, sd, and the quantiles that leave out `tail` on either side.

    A weighted histogram gives the quantiles to a fortieth of an sd, several times faster than sorting.
    """
    means = rows @ weights
    deviations = rows - means[:, None]
    sds = np.sqrt((deviations * deviations) @ weights)
    # By Chebyshev, the quantiles are within this many sd.
    widths = np.maximum(sds * (2.02 / math.sqrt(tail) / BINS), 1e-300)
    places = np.minimum(np.maximum(deviations / widths[:, None] + BINS / 2, 0.0), BINS - 1.0).astype(np.intp)
    found = []
    for row, place, mean, sd, width in zip(
        rows, places, means.tolist(), sds.tolist(), widths.tolist(), strict=True
    ):
        below = np.bincount(place, weights, BINS).cumsum()
        low, high = np.interp((tail, 1 - tail), below, _BIN_ENDS).tolist()
        if high - low < FEWEST_BINS:
            found.append([mean, sd, *quantiles(row, weights, np.array([tail, 1 - tail])).tolist()])
        else:
            found.append(
                [
                    mean,
                    sd,
                    max(mean + low * width, row.min().item()),
                    min(mean + high * width, row.max().item()),
                ]
            )
    return found


def mean_and_sd(values: Array, weights: Array) -> tuple[float, float]:
    mean = float(weights @ values)
    deviations = values - mean
    return mean, math.sqrt(weights @ (deviations * deviations))


def effective_size(weights: Array) -> float:
    """How many equally weighted particles these are worth."""
    return 1.0 / float(weights @ weights)
