"""The case study of Jaramillo et al. (equation 12): an indicator that grows, recovers, and grows again.

    value[k + 1] = a · value[k] + noise,    with a · b in place of a from `recovery_start` to `recovery_end`

Age counts from the first reading. A step of any length has the mean and variance of the unit steps in it.
"""

import math

import numpy as np
from numpy.random import Generator
from pydantic import NonNegativeFloat, model_validator

from pfstream.dynamics.base import Dynamics, Inputs
from pfstream.dynamics.prior import Prior
from pfstream.weighted import Array

VALUE, AGE, A, B = range(4)
# Growth by more than e to this power in one step is past any threshold, and would overflow.
MOST_GROWTH = 50.0


class Regenerative(Dynamics):
    kind = "regenerative"
    states = ("value", "age", "a", "b")
    noises = 1
    watched = "value"

    prior: Prior = Prior(names=("a", "b"), mean=(1.06, 0.935))
    """The prior of `a`, the factor of growth in one time unit, and `b`, the further factor during the
    recovery."""
    start: float = 1.0
    """The value to start from when there is no reading, as in a simulation."""
    value_noise: NonNegativeFloat
    """The random walk of the value."""
    recovery_start: NonNegativeFloat
    """The age at which the recovery begins."""
    recovery_end: NonNegativeFloat
    """The age at which the recovery ends."""

    @model_validator(mode="after")
    def _check(self) -> "Regenerative":
        if sorted(self.prior.names) != ["a", "b"]:
            raise ValueError('prior.names is not this kind\'s constants; write names = ["a", "b"]')
        if self.recovery_end < self.recovery_start:
            raise ValueError("recovery_end is before recovery_start; swap them")
        return self

    def initial(self, count: int, u: Inputs, reading: float, rng: Generator) -> Array:
        constants = self.prior.draw(count, rng)
        x = np.stack([np.full(count, self.start), np.zeros(count), constants["a"], constants["b"]])
        return x if math.isnan(reading) else self.relocate(x, u, reading, rng)

    def relocate(self, x: Array, u: Inputs, reading: float, rng: Generator) -> Array:
        return np.vstack([rng.normal(reading, self.measurement_sd, x.shape[1]), x[AGE:]])

    def advance(self, x: Array, u: Inputs, dt: float, noise: Array) -> Array:
        log_a, log_b = np.log(np.maximum(x[A:], 1e-9))
        until_start = np.minimum(np.maximum(self.recovery_start - x[AGE], 0.0), dt)
        until_end = np.minimum(np.maximum(self.recovery_end - x[AGE], 0.0), dt)
        spells = (log_a, until_start), (log_a + log_b, until_end - until_start), (log_a, dt - until_end)
        mean, variance = x[VALUE], np.zeros(x.shape[1])
        for rate, duration in spells:
            if duration.any():
                growth, added = _compound(rate, duration)
                mean, variance = growth * mean, growth * growth * variance + added
        after = x.copy()
        after[VALUE] = np.clip(mean + self.value_noise * np.sqrt(variance) * noise[0], -1e100, 1e100)
        after[AGE] += dt
        return after

    def observe(self, x: Array, u: Inputs) -> Array:
        return np.asarray(x[VALUE])

    def estimates(self, x: Array, u: Inputs) -> dict[str, Array]:
        return {"value": x[VALUE], "a": x[A], "b": x[B]}


def _compound(rate: Array, duration: Array) -> tuple[Array, Array]:
    """The growth at a log rate, and the variance that a unit of noise in each unit step grows to."""
    rate = np.where(rate == 0, 1e-12, rate)
    exponent = np.minimum(rate * duration, MOST_GROWTH)
    return np.exp(exponent), np.expm1(2 * exponent) / np.expm1(2 * rate)
