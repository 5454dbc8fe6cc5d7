"""A condition indicator that drifts at an unknown, slowly changing rate."""

import math

import numpy as np
from numpy.random import Generator
from pydantic import NonNegativeFloat

from pfstream.dynamics.base import Dynamics, Inputs
from pfstream.weighted import Array


class Linear(Dynamics):
    kind = "linear"
    states = ("value", "rate")
    noises = 2
    watched = "value"

    start: float = 0.0
    rate: float
    rate_sd: NonNegativeFloat
    value_noise: NonNegativeFloat
    rate_noise: NonNegativeFloat = 0.0

    def initial(self, count: int, u: Inputs, reading: float, rng: Generator) -> Array:
        centre, sd = (self.start, 0.0) if math.isnan(reading) else (reading, self.measurement_sd)
        return np.stack([rng.normal(centre, sd, count), rng.normal(self.rate, self.rate_sd, count)])

    def advance(self, x: Array, u: Inputs, dt: float, noise: Array) -> Array:
        value, rate = x
        root_dt = math.sqrt(dt)
        new_rate = rate + self.rate_noise * root_dt * noise[1]
        drift = 0.5 * dt * (rate + new_rate)
        return np.stack([value + drift + self.value_noise * root_dt * noise[0], new_rate])

    def observe(self, x: Array, u: Inputs) -> Array:
        return np.asarray(x[0])

    def diffusion(self, name: str, x: Array) -> float:
        return self.value_noise**2 if name == "value" else self.rate_noise**2
