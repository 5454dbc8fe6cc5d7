"""The stochastic exponential model (Gebraeel et al. 2005): S(t) = φ + θ exp(β t + σ W(t) − σ² t / 2).

`log_excess` is ln(S − φ), which starts at ln θ. It is a Brownian motion with drift, so any step is exact.
"""

from typing import Literal

import numpy as np
from pydantic import NonNegativeFloat

from pfstream.dynamics.base import Inputs
from pfstream.dynamics.wear import LARGEST_LOG, Span, Wear, bounded_exp
from pfstream.weighted import Array


class Exponential(Wear):
    kind = "exponential"
    states = ("phi", "log_excess", "beta")
    constants = ("log_excess", "beta")
    rates = ("beta",)
    noises = 1

    sigma: NonNegativeFloat
    sign: Literal[1, -1] = 1
    """−1 for an indicator that falls away from φ."""

    def wear(self, x: Array, span: Span, noise: Array) -> Array:
        phi, log_excess, beta = x
        change = (beta - self.sigma**2 / 2) * span + self.sigma * np.sqrt(span) * noise[0]
        return np.stack([phi, np.clip(log_excess + change, -LARGEST_LOG, LARGEST_LOG), beta])

    def placed(self, x: Array, u: Inputs, readings: Array) -> Array:
        excess = self.sign * (readings - x[0])
        # No amount of wear explains a reading on the wrong side of φ, so there φ gives way.
        excess = np.where(excess > 0, excess, np.minimum(bounded_exp(x[1]), self.measurement_sd) + 1e-100)
        return np.stack([readings - self.sign * excess, np.log(excess), x[2]])

    def observe(self, x: Array, u: Inputs) -> Array:
        return np.asarray(x[0] + self.sign * bounded_exp(x[1]))

    def estimates(self, x: Array, u: Inputs) -> dict[str, Array]:
        return {"value": self.observe(x, u), "beta": x[2]}

    def diffusion(self, name: str, x: Array) -> float | Array:
        if name == "value":
            return np.square(self.sigma * bounded_exp(x[1]))
        return self.sigma**2 if name == "log_excess" else 0.0
