"""The battery of Pola et al. (2015), as equations 5 to 7 of Rozas et al. (IFAC 2020) give it.

SOC is the share of the pack's energy that is left. The voltage is an open-circuit curve of SOC,
less the drop over one resistance that wanders slowly.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import ClassVar

import numpy as np
from numpy.random import Generator
from pydantic import NonNegativeFloat, PositiveFloat

from pfstream.dynamics.base import Dynamics, Inputs, Load
from pfstream.dynamics.battery.wiring import Pack
from pfstream.dynamics.observation import Preprocessor
from pfstream.weighted import Array, clamp


def open_circuit_voltage(soc: Array, v0: float, vl: float, alpha: float, beta: float, gamma: float) -> Array:
    """vl + (v0 − vl) e^(γ (soc − 1)) + α vl (soc − 1) + (1 − α) vl (e^−β − e^(−β √soc)), in few passes."""
    knee = np.exp(-beta * np.sqrt(np.maximum(soc, 0.0)))
    knee *= (1 - alpha) * vl
    used = soc - 1.0
    voltage = np.exp(gamma * used)
    voltage *= v0 - vl
    voltage += alpha * vl * used
    voltage -= knee
    voltage += vl + (1 - alpha) * vl * math.exp(-beta)
    return np.asarray(voltage)


class BatteryPola(Dynamics):
    kind = "battery-pola"
    states = ("soc", "resistance")
    run_states = ("soc",)
    noises = 2
    watched = "soc"
    inputs: ClassVar[Mapping[str, float | None]] = {"current": None}
    measurement = "voltage"
    event = "end_of_discharge"

    energy_j: PositiveFloat
    """The energy of a full pack, in joules."""
    v0: PositiveFloat
    """The open-circuit voltage of a full pack."""
    vl: PositiveFloat
    """The voltage at which the straight middle part of the open-circuit curve would reach full charge."""
    alpha: float
    """The slope of that middle part, as a share of `vl`."""
    beta: PositiveFloat
    """How sharply the curve falls near empty."""
    gamma: PositiveFloat
    """How sharply the curve rises near full."""
    resistance: PositiveFloat
    """The internal resistance, in ohms."""
    resistance_sd: NonNegativeFloat
    """The uncertainty of the resistance at the start."""
    resistance_noise: NonNegativeFloat
    """The random walk of the resistance."""
    soc_noise: NonNegativeFloat
    """The random walk of the state of charge."""
    start_soc: PositiveFloat = 1.0
    """The state of charge to start from when there is no reading, as in a simulation."""

    def open_circuit(self, soc: Array) -> Array:
        return open_circuit_voltage(soc, self.v0, self.vl, self.alpha, self.beta, self.gamma)

    def usable_energy_j(self) -> float:
        return self.energy_j

    def initial(self, count: int, u: Inputs, reading: float, rng: Generator) -> Array:
        resistance = np.abs(rng.normal(self.resistance, self.resistance_sd, count))
        if math.isnan(reading):
            return np.stack([np.full(count, self.start_soc), resistance])
        at_rest = rng.normal(reading, self.measurement_sd, count) + u["current"] * resistance
        grid = np.linspace(0.0, 1.0, 501)
        return np.stack(
            [np.interp(at_rest, np.maximum.accumulate(self.open_circuit(grid)), grid), resistance]
        )

    def advance(self, x: Array, u: Inputs, dt: float, noise: Array) -> Array:
        return self._drain(x, self.observe(x, u) * u["current"], dt, noise)

    def observe(self, x: Array, u: Inputs) -> Array:
        return np.asarray(self.open_circuit(x[0]) - u["current"] * x[1])

    def leap(
        self, x: Array, u: Inputs, loads: Mapping[str, Load], dt: float, noise: Array
    ) -> tuple[Array, Mapping[str, float | Array]]:
        current = loads["current"]
        heat = x[1] * (current.mean**2 + current.sd**2)
        at_start = self.open_circuit(x[0]) * current.mean - heat
        halfway = np.minimum(x[0] - at_start * (0.5 * dt / self.energy_j), 1.0)
        power = self.open_circuit(halfway) * current.mean - heat
        # Heat can exceed the source only in an emptied pack, which must not fill up again.
        power = np.where(current.mean > 0, np.maximum(power, 0.25 * self.vl * current.mean), power)
        return self._drain(x, power, dt, noise), {"current": current.peak}

    def diffusion(self, name: str, x: Array) -> float:
        return self.soc_noise**2 if name == "soc" else 0.0

    def pack(self) -> Pack:
        soc = np.linspace(0.02, 1.0, 50)
        ocv = np.maximum.accumulate(self.open_circuit(soc))
        capacity_ah = self.usable_energy_j() / 3600 / float(ocv.mean())
        return Pack(
            capacity_ah=capacity_ah,
            empty_v=float(ocv[0]),
            nearly_empty_v=float(ocv[2]),
            full_v=float(ocv[-1]),
            resistance=self.resistance,
            instant_share=1.0,
            fast_s=0.0,
            idle_current=0.03 * capacity_ah,
            idle_after_s=math.inf,
            soc_at=partial(np.interp, xp=ocv, fp=soc),
        )

    def preprocessor(self) -> Preprocessor:
        return Preprocessor(self.measurements, self.inputs, limits={"current": 2 * self.v0 / self.resistance})

    def _drain(self, x: Array, power: Array, dt: float, noise: Array) -> Array:
        root_dt = math.sqrt(dt)
        after = noise * np.array([[self.soc_noise * root_dt], [self.resistance_noise * root_dt]])
        after += x
        after[0] -= power * (dt / self.energy_j)
        clamp(after[0], -1.0, 1.0)
        np.abs(after[1], out=after[1])
        return np.asarray(after)
