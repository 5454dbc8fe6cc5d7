"""Creep of a turbine blade, by Norton's law: dx/dt = A exp(−Q / R T) (K ω²)ⁿ.

A and K cannot be told apart, so the unknown constant is `log_rate`, the logarithm of the whole right side
at the nominal temperature and speed. Unmeasured swings of both make the pace noisy: see `jittered`.
"""

from collections.abc import Mapping

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from pfstream.dynamics.base import Inputs
from pfstream.dynamics.wear import ZERO_CELSIUS, Span, Wear, arrhenius, bounded_exp, jittered
from pfstream.weighted import Array

_NOMINAL = {"temperature_c": 826.85, "speed_rpm": 3000.0}


class Creep(Wear):
    kind = "creep"
    states = ("value", "log_rate")
    constants = ("log_rate",)
    noises = 1
    inputs = _NOMINAL
    stressors = tuple(_NOMINAL)

    activation_energy: float = 290_000.0
    stress_exponent: NonNegativeFloat = 6.0
    temperature_c: float = Field(_NOMINAL["temperature_c"], gt=-ZERO_CELSIUS)
    speed_rpm: PositiveFloat = _NOMINAL["speed_rpm"]
    pace_noise: NonNegativeFloat = 0.0

    def nominal_inputs(self) -> Mapping[str, float | None]:
        return {"temperature_c": self.temperature_c, "speed_rpm": self.speed_rpm}

    def stress(self, name: str, level: Span) -> Span:
        if name == "temperature_c":
            return arrhenius(self.activation_energy, level, self.temperature_c)
        return bounded_exp(2 * self.stress_exponent * np.log(np.maximum(level / self.speed_rpm, 1e-9)))

    def wear(self, x: Array, span: Span, noise: Array) -> Array:
        return np.stack([x[0] + bounded_exp(x[1]) * jittered(span, self.pace_noise, noise[0]), x[1]])

    def placed(self, x: Array, u: Inputs, readings: Array) -> Array:
        return np.stack([readings, x[1]])

    def observe(self, x: Array, u: Inputs) -> Array:
        return np.asarray(x[0])

    def estimates(self, x: Array, u: Inputs) -> dict[str, Array]:
        return {"value": x[0], "rate": bounded_exp(x[1]) * self.pace(u)}
