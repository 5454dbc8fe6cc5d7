"""A rough battery: enough to tell what a current does to the voltage, and to guess one from the other."""

from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from pfstream.dynamics.battery.model import Battery
from pfstream.dynamics.battery.pola import BatteryPola

SOCS = (0.0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 1.0)
# A fitted curve may be flat in places, and a guess from it must not divide by zero. LFP's least is 0.03.
LEAST_SLOPE = 0.02
# A current under this share of `idle_current` counts as 0, since a disconnected shunt still has its noise.
ZERO_BAND = 0.5


@dataclass(frozen=True)
class Cell:
    capacity_ah: float
    ocv: Sequence[float]
    """At each of `SOCS`, and rising."""
    resistance: float
    """What a step of current meets at once."""
    steady_resistance: float
    idle_current: float
    noise: float
    curve_error: float
    """The sd of the voltage's slow error, which the filter already allows for."""

    @classmethod
    def of(cls, model: Battery | BatteryPola) -> "Cell":
        if isinstance(model, Battery):
            _, r0, r1, r2, error = model.curves_at(0.5)
            ocv, idle = rising(model.curves(np.array(SOCS))[0].tolist()), model.pack().idle_current
            return cls(model.capacity_ah, ocv, r0, r0 + r1 + r2, idle, model.measurement_sd, error)
        ocv, ohms = rising(model.open_circuit(np.array(SOCS)).tolist()), model.resistance
        capacity_ah = model.energy_j / 3600 / ocv[len(ocv) // 2]
        return cls(capacity_ah, ocv, ohms, ohms, 0.03 * capacity_ah, model.measurement_sd, 0.0)

    @property
    def least_slope(self) -> float:
        """In volts for the whole capacity."""
        return min(self._piece(k)[1] for k in range(1, len(SOCS)))

    def is_zero(self, current: float) -> bool:
        return abs(current) <= ZERO_BAND * self.idle_current

    def soc_at(self, volts: float) -> float:
        k = min(max(bisect(self.ocv, volts), 1), len(SOCS) - 1)
        low, slope = self._piece(k)
        return min(max(SOCS[k - 1] + (volts - low) / slope, 0.0), 1.0)

    def current_at(self, soc: float, volts: float, ohms: float, dt: float) -> float:
        """The current that leaves the pack at this voltage after `dt`, as a gauge with no shunt finds it."""
        k = min(max(bisect(SOCS, soc), 1), len(SOCS) - 1)
        low, slope = self._piece(k)
        per_ampere = dt / 3600 / self.capacity_ah
        current = (low + slope * (soc - SOCS[k - 1]) - volts) / (ohms + slope * per_ampere)
        # A long step may cross into a steeper piece, but never passes the SOC that rests at this voltage.
        most = abs(soc - self.soc_at(volts)) / per_ampere if per_ampere else abs(current)
        return min(max(current, -most), most)

    def _piece(self, k: int) -> tuple[float, float]:
        return self.ocv[k - 1], (self.ocv[k] - self.ocv[k - 1]) / (SOCS[k] - SOCS[k - 1])


def rising(ocv: Sequence[float]) -> tuple[float, ...]:
    least = [LEAST_SLOPE * ocv[-1] * (high - low) for low, high in pairwise(SOCS)]
    steps = zip(ocv[1:], least, strict=True)
    return tuple(accumulate(steps, lambda last, step: max(step[0], last + step[1]), initial=ocv[0]))
