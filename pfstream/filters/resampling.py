"""Resampling: choose `count` particles, each in proportion to its weight; and kernel smoothing after it.

All four schemes are unbiased. They differ in how much randomness they add (Douc and Cappé, 2005).
"""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.random import Generator

from pfstream.weighted import Array, Indices


def multinomial(weights: Array, count: int, rng: Generator) -> Indices:
    """Independent draws."""
    return _at(np.sort(rng.random(count)), weights)


def stratified(weights: Array, count: int, rng: Generator) -> Indices:
    """One draw in each of `count` equal parts."""
    return _at((np.arange(count) + rng.random(count)) / count, weights)


def systematic(weights: Array, count: int, rng: Generator) -> Indices:
    """Evenly spaced points with one random offset."""
    return _at((np.arange(count) + rng.random()) / count, weights)


def residual(weights: Array, count: int, rng: Generator) -> Indices:
    """The whole part of each particle's expected copies, and independent draws on the fractions left."""
    fractions, whole = np.modf(count * weights)
    owed = np.repeat(np.arange(len(weights)), whole.astype(np.intp))
    if len(owed) == count:
        return owed
    return np.concatenate([owed, multinomial(fractions / fractions.sum(), count - len(owed), rng)])


def _at(places: Array, weights: Array) -> Indices:
    return np.minimum(weights.cumsum().searchsorted(places, side="right"), len(weights) - 1)


ResamplerName = Literal["multinomial", "stratified", "systematic", "residual"]
RESAMPLERS: dict[str, Callable[[Array, int, Generator], Indices]] = {
    "multinomial": multinomial,
    "stratified": stratified,
    "systematic": systematic,
    "residual": residual,
}


def smooth(resampled: Array, bandwidth: float, rng: Generator) -> Array:
    """Kernel smoothing (Liu and West 2001), which separates the copies of a particle.

    Resampling only copies, so a state with little noise, such as an unknown constant, ends up with few
    values. Shrinking the copies towards the mean and then jittering them along the particles' own
    covariance separates them, and leaves the mean and the covariance as they were.
    """
    count = resampled.shape[1]
    mean = resampled.mean(axis=1, keepdims=True)
    deviations = resampled - mean
    # Work with correlations, since the states' scales may differ by many orders.
    sd = deviations.std(axis=1, keepdims=True)
    standard = deviations / np.where(sd > 0, sd, 1.0)
    variances, axes = np.linalg.eigh(standard @ standard.T / count)
    jitter = sd * ((axes * np.sqrt(np.maximum(variances, 0.0))) @ rng.standard_normal(resampled.shape))
    jitter -= jitter.mean(axis=1, keepdims=True)
    return np.asarray(mean + math.sqrt(1 - bandwidth**2) * deviations + bandwidth * jitter)
