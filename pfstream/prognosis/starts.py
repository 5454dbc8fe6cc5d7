"""The states from which a prediction's paths start."""

from collections.abc import Mapping

import numpy as np
from numpy.random import Generator

from pfstream.dynamics import Dynamics, Inputs, Load
from pfstream.filters.belief import Belief
from pfstream.filters.resampling import systematic
from pfstream.prognosis.hazard import Hazard
from pfstream.weighted import Array

# Enough for a state that acts only late in life to show in the outlook.
OUTLOOK_STEPS = 3


def surviving(belief: Belief, dynamics: Dynamics, hazard: Hazard, u: Inputs) -> Array:
    """The particles' weights, given that the asset has not failed yet. They need not sum to 1."""
    level = dynamics.quantity(hazard.on or dynamics.watched, belief.particles, u)
    return np.where(hazard.is_behind(hazard.margin(level)), 1e-12, 1.0) * belief.weights


def resampled(x: Array, weights: Array, count: int, rng: Generator) -> Array:
    """States of equal weight, in no order."""
    return x[:, rng.permutation(systematic(weights / weights.sum(), count, rng))]


def weighted(x: Array, weights: Array, count: int, rng: Generator) -> tuple[Array, Array]:
    """States that keep their weights, as the paper's method 2 has them."""
    chosen = np.resize(rng.permutation(np.flatnonzero(weights > 0)), count)
    shared = weights[chosen] / np.bincount(chosen)[chosen]
    return x[:, chosen], shared / shared.sum()


def outlook(x: Array, dynamics: Dynamics, u: Inputs, loads: Mapping[str, Load], life: float) -> Array:
    """Each particle's watched quantity after a rough `life` with no noise. It only ranks them."""
    calm = np.zeros((dynamics.noises, x.shape[1]))
    for _ in range(OUTLOOK_STEPS):
        x, _ = dynamics.leap(x, u, loads, life / OUTLOOK_STEPS, calm)
    return dynamics.quantity(dynamics.watched, x, u)
