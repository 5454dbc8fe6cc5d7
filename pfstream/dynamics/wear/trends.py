"""Condition indicators that follow a simple trend in time: a line, an exponential or a cubic."""

import math
from typing import Any, Literal

import numpy as np
from numpy.random import Generator
from pydantic import NonNegativeFloat, model_validator

from pfstream.dynamics.base import Inputs
from pfstream.dynamics.wear.base import LARGEST_LOG, Span, Wear, bounded_exp
from pfstream.weighted import Array


class Linear(Wear):
    """Drifts at an unknown, slowly changing rate. Both the value and the rate take a random walk."""

    kind = "linear"
    states = ("value", "rate")
    constants = rates = ("rate",)
    noises = 2

    start: float = 0.0
    """The value at the start. With `rate` and `rate_sd`, it is a short way to write the prior, and whatever
    `prior` names takes precedence."""
    rate: float = 0.0
    """The expected change of the value in one time unit."""
    rate_sd: NonNegativeFloat = 0.0
    """How much units differ in their rate."""
    value_noise: NonNegativeFloat
    """The random walk of the value."""
    rate_noise: NonNegativeFloat = 0.0
    """The random walk of the rate."""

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


class Exponential(Wear):
    """The stochastic exponential model (Gebraeel et al. 2005): S(t) = φ + θ exp(β t + σ W(t) − σ² t / 2).

    `log_excess` is ln(S − φ), which starts at ln θ. It is a Brownian motion with drift, so any step is exact.
    """

    kind = "exponential"
    states = ("phi", "log_excess", "beta")
    constants = ("log_excess", "beta")
    rates = ("beta",)
    noises = 1

    sigma: NonNegativeFloat
    """The strength σ of the Brownian motion in the exponent."""
    sign: Literal[1, -1] = 1
    """1 for an indicator that rises from its baseline φ, and −1 for one that falls."""

    def wear(self, x: Array, span: Span, noise: Array) -> Array:
        phi, log_excess, beta = x
        change = (beta - self.sigma**2 / 2) * span + self.sigma * np.sqrt(span) * noise[0]
        return np.stack([phi, np.clip(log_excess + change, -LARGEST_LOG, LARGEST_LOG), beta])

    def placed(self, x: Array, u: Inputs, readings: Array) -> Array:
        excess = self.sign * (readings - x[0])
        # No amount of wear explains a reading on the wrong side of φ, so φ is moved instead.
        excess = np.where(excess > 0, excess, np.minimum(bounded_exp(x[1]), self.measurement_sd) + 1e-100)
        return np.stack([readings - self.sign * excess, np.log(excess), x[2]])

    def straightened(self, x: Array) -> Array:
        if "phi" not in self.prior.names:  # With a known φ, one reading means one point.
            return x
        # The inverse of softplus: linear in an excess that the sensor can see, and logarithmic below that.
        excess = bounded_exp(np.maximum(x[1], -LARGEST_LOG)) / self.measurement_sd
        return np.stack([x[0], excess + np.log(-np.expm1(-excess)), x[2]])

    def unstraightened(self, straight: Array) -> Array:
        if "phi" not in self.prior.names:
            return straight
        excess = self.measurement_sd * np.logaddexp(0.0, straight[1])
        return np.stack([straight[0], np.log(np.maximum(excess, math.exp(-LARGEST_LOG))), straight[2]])

    def observe(self, x: Array, u: Inputs) -> Array:
        return np.asarray(x[0] + self.sign * bounded_exp(x[1]))

    def estimates(self, x: Array, u: Inputs) -> dict[str, Array]:
        return {"value": self.observe(x, u), "beta": x[2]}

    def diffusion(self, name: str, x: Array) -> float | Array:
        if name == "value":
            return np.square(self.sigma * bounded_exp(x[1]))
        return self.sigma**2 if name == "log_excess" else 0.0


# Where to look for the age at which a curve meets a reading, as shares of a rough guess.
_AGES = np.concatenate([[0.0], np.geomspace(0.1, 30.0, 120)])[:, None]


class Cubic(Wear):
    """Follows a cubic in time, while the value and the rate also take a random walk.

    The states are the curve's value and derivatives *now*, so no origin of time is needed.
    """

    kind = "cubic"
    states = ("value", "rate", "acceleration", "jerk")
    constants = rates = ("rate", "acceleration", "jerk")
    noises = 2

    value_noise: NonNegativeFloat = 0.0
    """The random walk of the value."""
    rate_noise: NonNegativeFloat = 0.0
    """The random walk of the rate."""

    def wear(self, x: Array, span: Span, noise: Array) -> Array:
        value, rate, acceleration, jerk = x
        wander, kick = self.value_noise * np.sqrt(span) * noise[0], self.rate_noise * np.sqrt(span) * noise[1]
        return np.stack(
            [
                value + _rise(x, span) + wander + kick * span / 2,
                rate + span * (acceleration + span * jerk / 2) + kick,
                acceleration + span * jerk,
                jerk,
            ]
        )

    def placed(self, x: Array, u: Inputs, readings: Array) -> Array:
        way = readings - x[0]
        alone = (np.abs(way) * [[1], [2], [6]] / (np.abs(x[1:]) + 1e-100)) ** [[1], [1 / 2], [1 / 3]]
        ages = _AGES * alone.min(axis=0)
        # A curve that never meets the reading keeps its age, and is only shifted.
        first = (np.sign(way) * _rise(x, ages) >= np.abs(way)).argmax(axis=0)
        aged = self.wear(x, ages[first, np.arange(len(way))], np.zeros((2, 1)))
        return np.vstack([readings, aged[1:]])

    def observe(self, x: Array, u: Inputs) -> Array:
        return np.asarray(x[0])

    def estimates(self, x: Array, u: Inputs) -> dict[str, Array]:
        return {"value": x[0], "rate": x[1]}

    def diffusion(self, name: str, x: Array) -> float:
        return {"value": self.value_noise, "rate": self.rate_noise}.get(name, 0.0) ** 2


def _rise(x: Array, span: Span) -> Array:
    return np.asarray(span * (x[1] + span * (x[2] / 2 + span * x[3] / 6)))
