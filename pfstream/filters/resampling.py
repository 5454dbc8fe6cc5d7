"""Resampling: choose `count` particles, each in proportion to its weight.

All four schemes are unbiased. They differ in how much chance they add (Douc and Cappé, 2005).
"""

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
    """One random comb of evenly spaced teeth."""
    return _at((np.arange(count) + rng.random()) / count, weights)


def residual(weights: Array, count: int, rng: Generator) -> Indices:
    """The whole copies that each particle is owed, and independent draws on the fractions left."""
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
