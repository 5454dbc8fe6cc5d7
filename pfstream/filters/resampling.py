"""Resampling: choose `count` particles, each in proportion to its weight."""

import numpy as np
from numpy.random import Generator

from pfstream.weighted import Array, Indices


def systematic(weights: Array, count: int, rng: Generator) -> Indices:
    """One random comb of evenly spaced teeth."""
    teeth = (np.arange(count) + rng.random()) / count
    return np.minimum(weights.cumsum().searchsorted(teeth, side="right"), len(weights) - 1)
