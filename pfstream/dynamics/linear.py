"""A condition indicator that drifts at an unknown, slowly changing rate.

Both the value and the rate take a random walk, so their noise grows with the root of the step.
"""

import math
from typing import Any

import numpy as np
from numpy.random import Generator
from pydantic import NonNegativeFloat, model_validator

from pfstream.dynamics.base import Inputs
from pfstream.dynamics.wear import Span, Wear
from pfstream.weighted import Array


class Linear(Wear):
    kind = "linear"
    states = ("value", "rate")
    constants = rates = ("rate",)
    noises = 2

    start: float = 0.0
    rate: float = 0.0
    rate_sd: NonNegativeFloat = 0.0
    """With `start` and `rate`, a short way to write the prior. What `prior` names comes first."""
    value_noise: NonNegativeFloat
    rate_noise: NonNegativeFloat = 0.0

    @model_validator(mode="before")
    @classmethod
    def _write_out_prior(cls, table: Any) -> Any:
        if not isinstance(table, dict) or "prior" in table:
            return table
        if not {"rate", "rate_sd"} <= table.keys():
            raise ValueError("the rate is not known; give rate and rate_sd, or a prior")
        # A bad value is left for its own field to report, under the name that the user wrote.
        rate, sd = (_number(table[key]) for key in ("rate", "rate_sd"))
        return table | {"prior": {"names": ["rate"], "mean": [rate], "sd": [abs(sd)]}}

    def new_units(self, count: int, rng: Generator) -> Array:
        drawn = self.prior.draw(count, rng)
        return np.stack([drawn.get("value", np.full(count, self.start)), drawn["rate"]])

    def initial(self, count: int, u: Inputs, reading: float, rng: Generator) -> Array:
        if math.isnan(reading) or "value" in self.prior.names:
            return super().initial(count, u, reading, rng)
        return self._placed_near(self.new_units(count, rng), u, reading, rng)

    def wear(self, x: Array, span: Span, noise: Array) -> Array:
        value, rate = x
        root = np.sqrt(span)
        new_rate = rate + self.rate_noise * root * noise[1]
        drift = 0.5 * span * (rate + new_rate)
        return np.stack([value + drift + self.value_noise * root * noise[0], new_rate])

    def placed(self, x: Array, u: Inputs, readings: Array) -> Array:
        return np.stack([readings, x[1]])

    def observe(self, x: Array, u: Inputs) -> Array:
        return np.asarray(x[0])

    def diffusion(self, name: str, x: Array) -> float:
        return self.value_noise**2 if name == "value" else self.rate_noise**2


def _number(value: Any) -> float:
    try:
        return float(value) if math.isfinite(float(value)) else 0.0
    except (TypeError, ValueError):
        return 0.0
