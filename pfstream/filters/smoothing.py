"""Kernel smoothing (Liu and West 2001), which keeps copies of one particle from staying alike.

Resampling only copies, so a state with little noise of its own, such as an unknown constant, ends up
with a few values. Shrinking the copies towards the mean and then jittering them along the cloud's own
covariance separates them, and leaves the mean and the covariance as they were.
"""

import math

import numpy as np
from numpy.random import Generator

from pfstream.weighted import Array


def smooth(resampled: Array, bandwidth: float, rng: Generator) -> Array:
    count = resampled.shape[1]
    mean = resampled.mean(axis=1, keepdims=True)
    deviations = resampled - mean
    # Correlations, since the states' scales may differ by many orders.
    sd = deviations.std(axis=1, keepdims=True)
    standard = deviations / np.where(sd > 0, sd, 1.0)
    variances, axes = np.linalg.eigh(standard @ standard.T / count)
    jitter = sd * ((axes * np.sqrt(np.maximum(variances, 0.0))) @ rng.standard_normal(resampled.shape))
    jitter -= jitter.mean(axis=1, keepdims=True)
    return np.asarray(mean + math.sqrt(1 - bandwidth**2) * deviations + bandwidth * jitter)
