"""One simulated battery: an equivalent circuit whose constants are fixed, apart from its ageing.

It shares only the model's parameters with the filter, so it is a fair test of the filter.
"""

import math

import numpy as np
from numpy.random import Generator

from pfstream.dynamics.battery.circuit import Circuit
from pfstream.prognosis.hazard import Hazard
from pfstream.simulation_settings import Ageing, SimulatedInput
from pfstream.weighted import Array

# The curves are tabulated from past empty to full, in steps of 0.05%: a twentieth of a label's finest.
LOWEST_SOC, STEPS_PER_SOC = -0.25, 2000
SOCS = np.linspace(LOWEST_SOC, 1.0, round((1 - LOWEST_SOC) * STEPS_PER_SOC) + 1)
# The error of the OCV curve is a sum of waves: these are the sds of those with 0 to 4 half-periods from empty
# to full. They are a judgement: an offset and a tilt matter most, and nothing is narrower than a plateau.
WAVES = np.array([1.0, 1.0, 0.7, 0.4, 0.2])


class SimulatedPack:
    def __init__(self, circuit: Circuit, hazard: Hazard, ageing: Ageing, rng: Generator) -> None:
        self._circuit, self._ageing = circuit, ageing
        size, end, *resistances = (ageing.mismatch * rng.standard_normal(5)).tolist()
        self._new_ah = ageing.start_capacity * circuit.capacity_ah * math.exp(circuit.capacity_sd * size)
        self._ends_on_soc = hazard.on != "voltage"
        self._cut_off = hazard.threshold + hazard.unit_shift + hazard.unit_sd * end

        ocv, ocv_sd, *ohms = (
            np.interp(SOCS, circuit.soc, curve)
            for curve in (circuit.ocv, circuit.ocv_sd, circuit.r0, circuit.r1, circuit.r2)
        )
        if ageing.mismatch:
            # A real curve rises throughout, even where it is flatter than its error.
            ocv = np.sort(ocv + ageing.mismatch * ocv_sd * _smooth_noise(rng))
        # Past its first point the pack is empty, and the voltage falls away as the model's does.
        self._ocv = ocv * np.exp(8 * np.minimum(SOCS - circuit.soc[0], 0.0))
        log_sd = math.sqrt(math.log1p(circuit.resistance_sd**2))
        self._ohms = np.array(ohms) * np.exp(log_sd * np.array(resistances))[:, None]
        self._rows: list[list[float]] = np.vstack([self._ocv, self._ohms]).T.tolist()

        self.full_v = self._rows[-1][0]
        self.soc, self.capacity_ah, self.cycles = circuit.start_soc, self._new_ah, 0.0
        self.temperature_c = circuit.temperature_c
        self._growth, self._fast, self._slow = 1.0, 0.0, 0.0

    def draw(self, current: float, dt: float) -> float:
        """Hold a current for `dt`, and return the voltage at the end."""
        voltage, self.soc, self._fast, self._slow = self._after(current, dt)
        self.cycles += max(current, 0.0) * dt / (3600 * self._circuit.capacity_ah)
        return voltage

    def is_empty(self, voltage: float) -> bool:
        return (self.soc if self._ends_on_soc else voltage) <= self._cut_off or self.soc <= LOWEST_SOC

    def charger_current(self, limit: float, dt: float) -> float:
        """The most that a charger can put in for `dt` without passing `full_v`, as a positive current."""

        def excess(current: float) -> float:
            return float(self._after(-current, dt)[0] - self.full_v)

        if excess(limit) <= 0:
            return limit
        if excess(0.0) >= 0:
            return 0.0
        from scipy.optimize import brentq

        return float(brentq(excess, 0.0, limit, xtol=1e-7 * limit))

    def age(self) -> None:
        """Bring the capacity and the resistances up to date with `cycles`."""
        ageing = self._ageing
        past_knee = 0.0 if ageing.knee is None else max(self.cycles - ageing.knee, 0.0)
        lost = ageing.fade * (self.cycles + past_knee**2 / (2 * ageing.knee_width))
        self.capacity_ah = self._new_ah * max(1 - lost, 0.0)
        self._growth = 1 + ageing.resistance_growth * self.cycles

    def health(self, load: SimulatedInput, dt: float, temperature_c: float) -> float:
        """The mean charge from a finished charge to the cut-off under `load`, over the model's capacity."""
        circuit, hold, mean = self._circuit, max(load.hold, dt), (load.low + load.high) / 2
        r0, r1, r2 = self._ohms * self._resistance_factor(temperature_c)
        is_below_full = (
            self._ocv + self._ageing.taper_to * circuit.capacity_ah * (r0 + r1 + r2) <= self.full_v
        )
        if self._ends_on_soc:
            too_high = (self._cut_off >= SOCS).astype(float)
        else:
            # The branches carry the mean load, and as much of one level's excess as builds up while it lasts.
            by_excess = r0 - r1 * math.expm1(-hold / circuit.fast_s) - r2 * math.expm1(-hold / circuit.slow_s)
            bearable = mean + (self._ocv - mean * (r0 + r1 + r2) - self._cut_off) / by_excess
            too_high = np.clip((load.high - bearable) / max(load.high - load.low, 1e-9), 0.0, 1.0)
        # To reach an SOC, the pack must bear the level that stands there, and each one before it.
        too_high = too_high[is_below_full][::-1]
        levels_in_step = 3600 * self.capacity_ah / (STEPS_PER_SOC * mean * hold)
        reached = (1 - too_high) * np.exp(-levels_in_step * too_high.cumsum())
        return float(reached.sum()) / STEPS_PER_SOC * self.capacity_ah / circuit.capacity_ah

    def _after(self, current: float, dt: float) -> tuple[float, float, float, float]:
        """The voltage, the SOC and the two branches' currents, if this current were held for `dt`."""
        soc = self.soc - current * dt / (3600 * self.capacity_ah)
        fast = current + (self._fast - current) * math.exp(-dt / self._circuit.fast_s)
        slow = current + (self._slow - current) * math.exp(-dt / self._circuit.slow_s)
        place = max(soc - LOWEST_SOC, 0.0) * STEPS_PER_SOC
        row = min(int(place), len(self._rows) - 2)
        (ocv, r0, r1, r2), next_ocv = self._rows[row], self._rows[row + 1][0]
        drop = self._resistance_factor(self.temperature_c) * (r0 * current + r1 * fast + r2 * slow)
        return ocv + (place - row) * (next_ocv - ocv) - drop, soc, fast, slow

    def _resistance_factor(self, temperature_c: float) -> float:
        warmer = temperature_c - self._circuit.temperature_c
        return self._growth * math.exp(-self._circuit.temperature_coefficient * warmer)


def _smooth_noise(rng: Generator) -> Array:
    """A smooth curve over `SOCS` that is standard normal at each point."""
    angles = np.pi * np.arange(len(WAVES))[:, None] * SOCS
    cosines, sines = WAVES / np.linalg.norm(WAVES) * rng.standard_normal((2, len(WAVES)))
    return np.asarray(cosines @ np.cos(angles) + sines @ np.sin(angles))
