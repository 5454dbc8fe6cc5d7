"""A pack's health: the charge that it delivers from full to its cut-off under its usual load."""

import statistics
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from pfstream.dynamics.battery.model import SOC, Battery, resistance_factors
from pfstream.dynamics.observation import Inputs, Usage
from pfstream.filters.belief import Belief
from pfstream.prognosis.hazard import Hazard
from pfstream.state import State, Stateful, Values
from pfstream.weighted import Array, clamp

# The load is summed up in blocks of this share of the capacity. The cut-off comes at a peak of the load, and
# a block is about as long as the knee in which a peak can reach it.
BLOCK = 0.05
# The usual load is that of about this many blocks, which is two full discharges.
USUAL_BLOCKS = 40
# The drop under load at the knee is uncertain by about this share, as it is the least visited place.
DROP_SD = 0.08

_GRID = np.linspace(-0.1, 1.0, 221)


class Scale(NamedTuple):
    """How far the learnt curves' SOCs may be from the true ones. No prediction depends on that."""

    shift_sd: float = 0.0
    stretch_sd: float = 0.0
    health_sd: float = 0.0
    """What the particles cannot hold of the health's uncertainty, as a share of it."""


class Gauge(NamedTuple):
    """Adds what has been learnt to the filter's own estimates."""

    model: Battery
    rated_ah: float
    empty_soc: float
    """The point of the curves at which the usual load reaches the cut-off."""
    empty_sd: float
    scale: Scale

    def health(self, x: Array) -> Array:
        full, _, empty = self._charges(x)
        return self._health(full, empty)

    def estimates(self, x: Array, u: Inputs) -> dict[str, Array]:
        full, held, empty = self._charges(x)
        soc, health = clamp(held / full, 0.0, 1.0), self._health(full, empty)
        if any(self.scale):
            scatter = _scatter(x.shape[1])
            larger = np.exp(self.scale.stretch_sd * scatter[::-1])
            soc = clamp(1.0 - (1.0 - soc) / larger + self.scale.shift_sd * scatter, 0.0, 1.0)
            full *= larger
            health *= np.exp(self.scale.health_sd * scatter[::-1])
        resistance = self.model.series_resistance(x, u)
        return {"soc": soc, "capacity_ah": full, "resistance": resistance, "health": health}

    def _charges(self, x: Array) -> tuple[Array, Array, Array]:
        """The Ah in each particle's pack when it is full, now, and when it is empty."""
        points = np.empty((3, x.shape[1]))
        points[0], points[1], points[2] = 1.0, x[SOC], self.empty_soc + self.empty_sd * _scatter(x.shape[1])
        ah = self.model.charge_at(points, x)
        return ah[0], ah[1], ah[2]

    def _health(self, full: Array, empty: Array) -> Array:
        return np.maximum(full - empty, 0.0) / self.rated_ah


class HealthMeter(Stateful):
    """Learns the usual load, and finds where on the curves that load empties the pack."""

    def __init__(self, rated_ah: float, usual_current: float) -> None:
        self._rated_ah = rated_ah
        self.current, self._peaks = usual_current, [usual_current]
        self._warmth, self._blocks = 1.0, 0
        self._block_ah = self._block_s = self._block_peak = 0.0
        self.empty_soc = self.empty_sd = 0.0

    def add(self, usage: Sequence[Usage], warmth: float) -> bool:
        """Returns whether the usual load has changed."""
        for dt, loads, peaks in usage:
            self._block_ah += loads["current"] * dt / 3600
            self._block_s += dt
            self._block_peak = max(self._block_peak, peaks["current"])
        if self._block_ah < BLOCK * self._rated_ah:
            return False
        self._blocks += 1
        newest = 1 / min(self._blocks, USUAL_BLOCKS)
        self.current += newest * (3600 * self._block_ah / self._block_s - self.current)
        self._peaks = [*self._peaks[1 - USUAL_BLOCKS :], self._block_peak]
        self._warmth += newest * (warmth - self._warmth)
        self._block_ah = self._block_s = self._block_peak = 0.0
        return True

    def locate_empty(self, model: Battery, hazard: Hazard, belief: Belief) -> None:
        if hazard.on != model.measurement:
            self.empty_soc, self.empty_sd = (hazard.threshold if hazard.on in (None, "soc") else 0.0), 0.0
            return
        ocv, *resistances, ocv_sd = model.curves(_GRID)
        factors = resistance_factors(belief.particles.dot(belief.weights))
        peak = max(statistics.median_low(self._peaks), self.current)  # one surge does not move a median
        drop = self._warmth * (factors * [peak, peak, self.current]).dot(resistances)
        sd = np.sqrt(ocv_sd**2 + hazard.unit_sd**2 + (DROP_SD * drop) ** 2)
        margins = (ocv - drop + k * sd - hazard.threshold - hazard.unit_shift for k in (1, 0, -1))
        # A discharge ends at the first crossing from above.
        low, middle, high = (
            np.interp(0.0, np.minimum.accumulate(each[::-1])[::-1], _GRID) for each in margins
        )
        self.empty_soc, self.empty_sd = float(middle), float(high - low) / 2

    def gauge(self, model: Battery, scale: Scale) -> Gauge:
        return Gauge(model, self._rated_ah, self.empty_soc, self.empty_sd, scale)

    def get_state(self) -> State:
        usual = [self.current, self._peaks, self._warmth]
        unit = {"usual": usual, "blocks": self._blocks, "empty": [self.empty_soc, self.empty_sd]}
        return State(unit, {"block": [self._block_ah, self._block_s, self._block_peak]})

    def set_state(self, unit: Values, run: Values) -> None:
        (self.current, self._peaks, self._warmth), self._blocks = unit["usual"], unit["blocks"]
        self.empty_soc, self.empty_sd = unit["empty"]
        self._block_ah, self._block_s, self._block_peak = run["block"]


@cache
def _scatter(count: int) -> Array:
    """Fixed standard normal draws, so that an estimate does not flicker."""
    return np.random.default_rng(0).standard_normal(count)
