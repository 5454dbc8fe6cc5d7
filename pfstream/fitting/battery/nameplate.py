"""A typical cell of each chemistry, and a model from a pack's label. `init` and `fit battery` start here.

The LFP curve and the upper part of the NCA curve are fitted to measurements by A. Kawakita de Souza (2021)
and P. Kollmeyer (2018). The rest are round figures for the type, not those of any one cell, so the model's
uncertainties are wide enough for the filter to learn the difference.
"""

import math
from dataclasses import dataclass

import numpy as np

from pfstream.errors import InputError
from pfstream.settings import Table, suggest
from pfstream.weighted import Array
from pfstream.words import figure

# fmt: off
SOC = np.array([0, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95,
                0.98, 0.99, 1])
_NMC = (2.70, 2.87, 2.99, 3.11, 3.19, 3.28, 3.34, 3.42, 3.48, 3.58, 3.66, 3.74, 3.84, 3.93, 4.02, 4.085, 4.12,
        4.155, 4.17, 4.19)
_NCA = (2.60, 2.90, 3.03, 3.15, 3.23, 3.31, 3.35, 3.41, 3.46, 3.54, 3.61, 3.68, 3.77, 3.86, 3.95, 4.06, 4.11,
        4.14, 4.16, 4.18)
_LFP = (2.20, 2.53, 2.72, 2.89, 2.99, 3.09, 3.15, 3.20, 3.225, 3.25, 3.268, 3.278, 3.288, 3.297, 3.308, 3.32,
        3.33, 3.345, 3.37, 3.58)
_LIPO = (2.90, 3.25, 3.40, 3.53, 3.61, 3.66, 3.69, 3.71, 3.73, 3.77, 3.80, 3.84, 3.88, 3.95, 4.02, 4.11, 4.15,
         4.18, 4.19, 4.20)
# fmt: on

# How many times over each resistance grows as the cell empties, and over how much SOC.
_GROWTH, _GROWTH_SOC = np.array([[1.0], [4.0], [3.0]]), 0.07


@dataclass(frozen=True)
class Chemistry:
    ocv: tuple[float, ...]
    cut_off: float
    """The usual one in a pack, for a cell."""
    ohm_ah: tuple[float, float, float]
    """r0, r1 and r2 of a half-full cell of 1 Ah."""
    ocv_sd: float
    """How far one maker's cell is from `ocv`, where the curve is flat."""

    def open_circuit(self, soc: Array) -> Array:
        return np.interp(soc, SOC, self.ocv)

    def open_circuit_sd(self, soc: Array) -> Array:
        """The sd of `open_circuit`. It is larger where the curve is steep, for an error in the SOC."""
        slope = (self.open_circuit(soc + 0.02) - self.open_circuit(soc - 0.02)) / 0.04
        return np.hypot(self.ocv_sd, 0.015 * slope)


def resistance_shapes(soc: Array) -> Array:
    """r0, r1 and r2 over their values in a half-full cell."""
    return np.asarray(1 + _GROWTH * np.exp(-np.maximum(soc, 0.0) / _GROWTH_SOC))


CHEMISTRIES = {
    "nmc": Chemistry(_NMC, 3.0, (0.08, 0.025, 0.05), 0.025),
    "nca": Chemistry(_NCA, 3.0, (0.08, 0.025, 0.05), 0.025),
    "lfp": Chemistry(_LFP, 2.5, (0.06, 0.03, 0.03), 0.02),
    "lipo": Chemistry(_LIPO, 3.0, (0.03, 0.01, 0.02), 0.025),
}
# What labels say. The nearest spelling, lipo, would be the wrong advice.
_ON_LABELS = {
    "liion": "nmc",
    "lion": "nmc",
    "lithium": "nmc",
    "lithiumion": "nmc",
    "lifepo4": "lfp",
    "lifepo": "lfp",
}
MOST_CELLS = 1000  # Over 3 kV, so a larger count is a mistake.


def from_nameplate(chemistry: str, cells: int, capacity_ah: float, threshold: float | None = None) -> Table:
    if (cell := CHEMISTRIES.get(chemistry)) is None:
        likely = _ON_LABELS.get("".join(filter(str.isalnum, chemistry)))
        cure = (
            f"a pack with that label is usually {likely}, so try that"
            if likely
            else suggest(chemistry, CHEMISTRIES)
        )
        raise InputError(f"--chemistry {chemistry}: not known; {cure}")
    if not 1 <= cells <= MOST_CELLS:
        raise InputError(f"--cells {cells}: give the number of cells in series, from 1 to {MOST_CELLS}")
    if not 1e-6 < capacity_ah < 1e6:
        raise InputError(f"--capacity-ah {capacity_ah:g}: give the pack's capacity in Ah, above 0")
    threshold = cells * cell.cut_off if threshold is None else threshold
    lowest, highest = 0.7 * cells * cell.ocv[0], cells * float(cell.open_circuit(SOC[-5:-4])[0])
    if not lowest < threshold < highest:
        raise InputError(
            f"--threshold {threshold:g}: {cells} {chemistry} cells cut off between {figure(lowest)} and "
            f"{figure(highest)} V; give the whole pack's cut-off voltage, or check --cells"
        )
    r0, r1, r2 = (
        ohm * cells / capacity_ah * shape
        for ohm, shape in zip(cell.ohm_ah, resistance_shapes(SOC), strict=True)
    )
    parameters = {
        "capacity_ah": capacity_ah,
        "capacity_sd": 0.3,
        "resistance_sd": 1.0,
        "unsure_below_soc": 0.3,
        "unsure_sd": 0.25,
        "measurement_sd": 0.003 * cells,
        "load_error": 0.15,
        "soc": SOC.tolist(),
        "ocv": [cells * volts for volts in cell.ocv],
        "ocv_sd": (cells * cell.open_circuit_sd(SOC)).round(4).tolist(),
        "r0": r0.tolist(),
        "r1": r1.tolist(),
        "r2": r2.tolist(),
    }
    description = f"{cells} {chemistry} cell{'s' * (cells > 1)} in series, {capacity_ah:g} Ah, from the label"
    hazard = {"threshold": threshold, "unit_sd": 0.04 * cells}
    # A label leaves the capacity so open that with fewer particles the seed shows in the answer.
    return {
        "description": description,
        **battery_model(parameters, hazard, capacity_ah),
        "filter": {"particles": 500},
    }


def battery_model(parameters: Table, hazard: Table, usual_current: float) -> Table:
    """A whole model file around a battery's parameters and its cut-off."""
    usual_life = 3600 * parameters["capacity_ah"] / usual_current
    load = {"low": 0.3 * usual_current, "high": 1.7 * usual_current, "hold": 20.0}
    return {
        "kind": "battery",
        "time_unit": "s",
        "parameters": parameters,
        "hazard": {"on": "voltage", "direction": "falling", **hazard},
        # A peak of the load often ends a discharge, and no forecast knows its time to the second.
        "prediction": {
            "horizon": 86400.0 * max(7, math.ceil(20 * usual_life / 86400)),
            "steps": 30,
            "timing_sd": 0.02,
        },
        # The filter solves the resistances and errors exactly, so few particles will do
        # (docs/explanation/speed.md).
        "filter": {"particles": 250},
        "update": {
            "warmup_samples": 10,
            "least_half_width": 0.04,
            "evidence": "all",
        },
        "forecast": {"memory": max(16384.0, float(round(2 * usual_life)))},
        "simulation": {"step": float(max(1, round(usual_life / 10_000))), "inputs": {"current": load}},
    }
