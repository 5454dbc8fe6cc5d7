"""Wear that heat speeds up, by the Arrhenius law: the creep of a blade, and the ageing of a capacitor."""

from collections.abc import Mapping

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, field_validator

from pfstream.dynamics.base import Inputs
from pfstream.dynamics.wear.base import ZERO_CELSIUS, Span, Wear, arrhenius, bounded_exp, jittered
from pfstream.weighted import Array

_BLADE = {"temperature_c": 826.85, "speed_rpm": 3000.0}


class Creep(Wear):
    """Creep of a turbine blade, by Norton's law: dx/dt = A exp(−Q / R T) (K ω²)ⁿ.

    A and K cannot be told apart, so the unknown constant is `log_rate`, the logarithm of the whole right side
    at the nominal temperature and speed. Unmeasured swings of both make the pace noisy: see `jittered`.
    """

    kind = "creep"
    states = ("value", "log_rate")
    constants = ("log_rate",)
    noises = 1
    inputs = _BLADE
    stressors = tuple(_BLADE)

    activation_energy: float = 290_000.0
    """The activation energy Q of Norton's law, in J/mol."""
    stress_exponent: NonNegativeFloat = 6.0
    """The stress exponent n of Norton's law."""
    temperature_c: float = Field(_BLADE["temperature_c"], gt=-ZERO_CELSIUS)
    """The nominal temperature, at which the state `log_rate` holds."""
    speed_rpm: PositiveFloat = _BLADE["speed_rpm"]
    """The nominal speed, at which the state `log_rate` holds."""
    pace_noise: NonNegativeFloat = 0.0
    """The random variation of the creep rate, from unmeasured swings of temperature and speed."""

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


_CAPACITOR = {"temperature_c": 85.0}


class Capacitor(Wear):
    """An electrolytic capacitor's loss of capacitance, or growth of ESR: value = baseline + scale × ageᵖ.

    `age` runs from 0 to about 1 over a life. The power p is under 1 for a loss that slows down, and over 1
    for an ESR that runs away. The baseline takes a random walk.
    """

    kind = "capacitor"
    states = ("baseline", "age", "log_rate", "log_power")
    constants = ("log_rate",)
    noises = 1
    inputs = _CAPACITOR
    stressors = tuple(_CAPACITOR)

    scale: float
    """About how much the reading changes over a life. It is negative for a reading that falls, such as the
    capacitance."""
    activation_energy: float = 76_000.0
    """In J/mol. The default follows the makers' rule that near 85 °C, life halves with every 10 K."""
    temperature_c: float = Field(_CAPACITOR["temperature_c"], gt=-ZERO_CELSIUS)
    """The nominal temperature, at which the state `log_rate` holds."""
    value_noise: NonNegativeFloat = 0.0
    """The random walk of the baseline."""

    @field_validator("scale")
    @classmethod
    def _moves(cls, scale: float) -> float:
        if not scale:
            raise ValueError("0 will not do; give the reading's change over a life")
        return scale

    def nominal_inputs(self) -> Mapping[str, float | None]:
        return {"temperature_c": self.temperature_c}

    def stress(self, name: str, level: Span) -> Span:
        return arrhenius(self.activation_energy, level, self.temperature_c)

    def wear(self, x: Array, span: Span, noise: Array) -> Array:
        wander = self.value_noise * np.sqrt(span) * noise[0]
        return np.stack([x[0] + wander, np.abs(x[1]) + bounded_exp(x[2]) * span, x[2], x[3]])

    def placed(self, x: Array, u: Inputs, readings: Array) -> Array:
        worn = np.maximum((readings - x[0]) / self.scale, 1e-100)
        return np.stack([readings - self.scale * worn, bounded_exp(np.log(worn) / _power(x)), x[2], x[3]])

    def observe(self, x: Array, u: Inputs) -> Array:
        return np.asarray(x[0] + self.scale * bounded_exp(_power(x) * np.log(np.abs(x[1]) + 1e-100)))

    def estimates(self, x: Array, u: Inputs) -> dict[str, Array]:
        return {"value": self.observe(x, u), "age": np.abs(x[1]), "power": _power(x)}

    def diffusion(self, name: str, x: Array) -> float:
        return self.value_noise**2 if name in ("value", "baseline") else 0.0


def _power(x: Array) -> Array:
    return np.asarray(np.exp(np.clip(x[3], -3.0, 3.0)))
