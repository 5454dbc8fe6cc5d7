"""Summaries of weighted particles. Weights always sum to one."""

import math

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]


def quantiles(values: Array, weights: Array, levels: Array) -> Array:
    order = values.argsort()
    ordered = weights[order]
    return np.asarray(np.interp(levels, ordered.cumsum() - 0.5 * ordered, values[order]))


def mean_and_sd(values: Array, weights: Array) -> tuple[float, float]:
    mean = float(weights @ values)
    deviations = values - mean
    return mean, math.sqrt(weights @ (deviations * deviations))


def effective_size(weights: Array) -> float:
    """How many equally weighted particles these are worth."""
    return 1.0 / float(weights @ weights)
