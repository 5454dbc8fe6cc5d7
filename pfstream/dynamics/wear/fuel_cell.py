"""A PEM fuel-cell stack (Liu, Zio and Hu 2018, after Bressel et al. 2016).

One number, α, says how worn the stack is: its resistance is R (1 + α), and its limiting current I_L (1 − α).
α grows at an unknown rate β, and takes a random walk whose noise grows with the root of the step.
"""

from collections.abc import Mapping

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat

from pfstream.dynamics.base import Inputs
from pfstream.dynamics.wear.base import Span, Wear
from pfstream.weighted import Array

_ALPHAS = (-1.0, 1.0)
# Past this share of the limiting current the logarithm goes on as a straight line, and so stays finite.
_STARVED = 0.99


class FuelCell(Wear):
    kind = "fuel-cell"
    states = ("alpha", "beta")
    constants = rates = ("beta",)
    noises = 1
    watched = "alpha"
    measurement = "voltage"
    inputs = {"current": None}  # noqa: RUF012

    open_circuit_v: PositiveFloat
    """The open-circuit voltage. This and the next five give the new stack's polarisation curve."""
    tafel_v: NonNegativeFloat
    """The coefficient of the activation loss, in volts."""
    exchange_current_a: PositiveFloat
    """The exchange current."""
    resistance_ohm: PositiveFloat
    """The ohmic resistance."""
    concentration_v: NonNegativeFloat
    """The coefficient of the concentration loss, in volts."""
    limiting_current_a: PositiveFloat
    """The limiting current."""
    nominal_current_a: PositiveFloat
    """The current at which the estimate `nominal_voltage` is given."""
    alpha_noise: NonNegativeFloat = 0.0
    """The random walk of α, the state that says how worn the stack is."""

    def nominal_inputs(self) -> Mapping[str, float | None]:
        return {"current": self.nominal_current_a}

    def voltage(self, alpha: Span, current: Span) -> Array:
        current = np.abs(current)
        drawn = current / (self.limiting_current_a * np.maximum(1 - alpha, 1e-3))
        starving = np.log1p(-np.minimum(drawn, _STARVED)) - np.maximum(drawn - _STARVED, 0) / (1 - _STARVED)
        activation = self.tafel_v * np.log1p(current / self.exchange_current_a)
        ohmic = self.resistance_ohm * (1 + alpha) * current
        return np.asarray(self.open_circuit_v - activation - ohmic + self.concentration_v * starving)

    def alpha(self, voltage: Span, current: Span) -> Array:
        """`voltage` turned round, by bisection."""
        low, high = (np.full(np.broadcast(voltage, current).shape, end) for end in _ALPHAS)
        for _ in range(30):
            middle = (low + high) / 2
            is_less_worn = self.voltage(middle, current) > voltage
            low, high = np.where(is_less_worn, middle, low), np.where(is_less_worn, high, middle)
        return low

    def wear(self, x: Array, span: Span, noise: Array) -> Array:
        return np.stack([x[0] + x[1] * span + self.alpha_noise * np.sqrt(span) * noise[0], x[1]])

    def placed(self, x: Array, u: Inputs, readings: Array) -> Array:
        # With almost no current, the voltage says nothing of α.
        if np.abs(u["current"]).max() * self.resistance_ohm < 3 * self.measurement_sd:
            return x
        return np.stack([self.alpha(readings, u["current"]), x[1]])

    def observe(self, x: Array, u: Inputs) -> Array:
        return self.voltage(x[0], u["current"])

    def estimates(self, x: Array, u: Inputs) -> dict[str, Array]:
        return {"alpha": x[0], "beta": x[1], "nominal_voltage": self.voltage(x[0], self.nominal_current_a)}

    def diffusion(self, name: str, x: Array) -> float:
        return self.alpha_noise**2 if name == "alpha" else 0.0
