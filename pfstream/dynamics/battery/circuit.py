"""The parameters of the kind `battery`, and its curves."""

import math
from bisect import bisect
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from pfstream.dynamics.base import Inputs
from pfstream.dynamics.battery.table import CurveTable
from pfstream.dynamics.battery.wiring import Pack
from pfstream.settings import Settings
from pfstream.weighted import Array, within

# A curve is flat if the voltage rises by less than this share from SOC 0.3 to 0.8: LFP's does by 2%, and
# NMC's by 11%. Such a cell rests higher after a charge than after a discharge, by about 25 mV in 3.3 V.
FLAT_RISE, FLAT_HYSTERESIS = 0.04, 0.008


class Circuit(Settings):
    capacity_ah: PositiveFloat
    """The pack's capacity."""
    capacity_sd: float = Field(0.03, ge=0, le=1)
    """The uncertainty of the capacity, as a share of it."""
    resistance_sd: float = Field(0.3, ge=0, le=3)
    """The uncertainty of the resistances, as a share of them."""
    unsure_below_soc: float = Field(0.0, ge=0, le=1)
    """The state of charge under which the curves are less well known."""
    unsure_sd: float = Field(0.0, ge=0, le=1)
    """The extra relative uncertainty of the charge that lies under `unsure_below_soc`."""
    soc: tuple[float, ...] = Field(min_length=2)
    """The states of charge at which the following curves have their values."""
    ocv: tuple[PositiveFloat, ...]
    """The whole pack's open-circuit voltage at each `soc`."""
    ocv_sd: tuple[PositiveFloat, ...]
    """The uncertainty of `ocv` at each `soc`, in volts."""
    r0: tuple[PositiveFloat, ...]
    """The series resistance at each `soc`, in ohms."""
    r1: tuple[NonNegativeFloat, ...]
    """The resistance of the fast RC branch at each `soc`, in ohms."""
    r2: tuple[NonNegativeFloat, ...]
    """The resistance of the slow RC branch at each `soc`, in ohms."""
    fast_s: PositiveFloat = 8.0
    """The time constant of the fast RC branch."""
    slow_s: PositiveFloat = 100.0
    """The time constant of the slow RC branch."""
    temperature_c: float = 25.0
    """The temperature at which the resistances hold."""
    temperature_coefficient: float = Field(0.02, ge=0, le=0.2)
    """Resistances are multiplied by exp(−coefficient × degrees above `temperature_c`)."""
    swing_error: NonNegativeFloat = 0.3
    """The model's voltage error, as a share of the drop that a change of current causes."""
    load_error: NonNegativeFloat = 0.1
    """The model's voltage error, as a share of the drop under the recent load."""
    idle_current: NonNegativeFloat | None = None
    """A current under this many amperes counts as no load. If unset, it is 3% of 1C. Lower it to have a
    smaller load recognised at once."""
    idle_after_s: PositiveFloat = 180.0
    """The pack is `idle` after this many seconds with no load."""
    start_soc: float = Field(0.99, gt=0, le=1)
    """The state of charge at which a simulation starts."""
    hysteresis: tuple[float, ...] | None = None
    """How many volts higher the pack rests after a charge, at each `soc`. If unset, it is 0.8% of the voltage
    for a flat curve such as LFP's, and otherwise 0."""
    odd_share: float | None = Field(None, ge=0, le=1)
    """The probability that the pack is far from its model, because it is aged or cold or its current sensor
    has an offset. If unset, it is 0.1."""

    @model_validator(mode="after")
    def _check_curves(self) -> "Circuit":
        if any(later <= earlier for earlier, later in pairwise(self.soc)):
            raise ValueError("soc must rise from one point to the next; sort the curves")
        for name in ("ocv", "ocv_sd", "r0", "r1", "r2", "hysteresis"):
            if (curve := getattr(self, name)) is not None and len(curve) != len(self.soc):
                raise ValueError(f"{name} and soc differ in length; give a value for each soc")
        return self

    def curves(self, soc: Array) -> Array:
        """Rows of ocv, r0, r1, r2 and ocv_sd."""
        return self._table.look_up(self.exact_curves, slice(5), soc)

    def curves_at(self, soc: float) -> list[float]:
        """`curves` at one SOC."""
        return list(self.curves(np.array([soc]))[:, 0].tolist())

    def exact_curves(self, soc: Array) -> Array:
        """Rows of ocv, r0, r1, r2, ocv_sd and hysteresis. It is slower than `curves`, but has no steps."""
        given = (self.ocv, self.r0, self.r1, self.r2, self.ocv_sd, self._hysteresis)
        curves = np.array([np.interp(soc, self.soc, curve) for curve in given])
        # Past its first point the pack is empty, and the voltage falls away.
        curves[0] *= np.exp(8 * np.minimum(soc - self.soc[0], 0.0))
        return curves

    @cached_property
    def _hysteresis(self) -> tuple[float, ...]:
        low, high = np.interp([0.3, 0.8], self.soc, self.ocv).tolist()
        typical = FLAT_HYSTERESIS * high if high < (1 + FLAT_RISE) * low else 0.0
        return self.hysteresis or (typical,) * len(self.soc)

    @cached_property
    def _table(self) -> CurveTable:
        return CurveTable()

    def _all_curves(self, soc: Array) -> Array:
        return self._table.look_up(self.exact_curves, slice(None), soc)

    def usable_energy_j(self) -> float:
        ocv, *resistances, _ = self.curves(np.linspace(0.0, 1.0, 200))
        return float(np.mean(ocv - 0.5 * self.capacity_ah * sum(resistances))) * 3600 * self.capacity_ah

    def pack(self) -> Pack:
        ocv, r0, r1, *_ = self.curves(np.array([0.06, 0.2, 0.5, 1.0])).tolist()
        return Pack(
            capacity_ah=self.capacity_ah,
            empty_v=max(self.ocv[0], 0.6 * ocv[-1]),
            nearly_empty_v=ocv[0],
            full_v=ocv[-1],
            resistance=r0[2],
            instant_share=r0[1] / (r0[1] + r1[1]),
            fast_s=self.fast_s,
            idle_current=0.03 * self.capacity_ah if self.idle_current is None else self.idle_current,
            idle_after_s=self.idle_after_s,
            soc_at=partial(np.interp, xp=np.array(self.ocv), fp=np.array(self.soc)),
        )

    def _r0_at(self, soc: Array) -> Array:
        return self._table.look_up(self.exact_curves, 1, soc)

    def _ocv_sd_at(self, soc: Array) -> Array:
        return self._table.look_up(self.exact_curves, 4, soc)

    def _curve_uncertainty(self, soc: float) -> tuple[float, float]:
        """`ocv_sd` at one SOC, and how many times steeper than usual the curve is there (at least 1)."""
        socs, sds, ocv = self.soc, self.ocv_sd, self.ocv
        above = bisect(socs, soc, 1, len(socs) - 1)
        below, width = above - 1, socs[above] - socs[above - 1]
        sd = sds[below] + within((soc - socs[below]) / width, 0.0, 1.0) * (sds[above] - sds[below])
        return sd, within((ocv[above] - ocv[below]) / width / (0.4 * ocv[-1]), 1.0, math.inf)

    def warmth(self, u: Inputs) -> float:
        """The factor that temperature puts on the resistances."""
        warmer = within(float(u["temperature_c"]), -40.0, 60.0) - self.temperature_c
        return math.exp(-self.temperature_coefficient * warmer)

    def _quick_error(self, u: Inputs) -> float:
        """The sd of the dynamics' error, as a current. Times `warmth` and the resistance, it is in volts."""
        return self.load_error * (u.roughness.rms_current + 0.1 * self.capacity_ah)

    def _swing_error(self, u: Inputs) -> float:
        """The error, as a current, from reading the current and the voltage at slightly different moments."""
        return self.swing_error * u.roughness.swing
