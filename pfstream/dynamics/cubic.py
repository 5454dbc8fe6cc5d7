"""A condition indicator that follows a cubic in time.

The states are the curve's value and derivatives *now*, so no origin of time is needed. The value and
the rate also take a random walk, whose noise grows with the root of the step.
"""

import numpy as np
from pydantic import NonNegativeFloat

from pfstream.dynamics.base import Inputs
from pfstream.dynamics.wear import Span, Wear
from pfstream.weighted import Array

# Where to look for the age at which a curve meets a reading, as shares of a rough guess.
_AGES = np.concatenate([[0.0], np.geomspace(0.1, 30.0, 120)])[:, None]


class Cubic(Wear):
    kind = "cubic"
    states = ("value", "rate", "acceleration", "jerk")
    constants = rates = ("rate", "acceleration", "jerk")
    noises = 2

    value_noise: NonNegativeFloat = 0.0
    rate_noise: NonNegativeFloat = 0.0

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
