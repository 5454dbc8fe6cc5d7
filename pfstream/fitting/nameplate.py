"""A battery model from the pack's label alone. It is doubtful enough for the filter to learn the rest."""

import math

from pfstream.errors import InputError
from pfstream.fitting.chemistry import CHEMISTRIES, SOC, resistance_shapes
from pfstream.settings import Table, suggest

MOST_CELLS = 1000


def from_nameplate(chemistry: str, cells: int, capacity_ah: float, threshold: float | None = None) -> Table:
    if (cell := CHEMISTRIES.get(chemistry)) is None:
        raise InputError(f"--chemistry {chemistry}: not known; {suggest(chemistry, CHEMISTRIES)}")
    if not 1 <= cells <= MOST_CELLS:
        raise InputError(f"--cells {cells}: give the number of cells in series, from 1 to {MOST_CELLS}")
    if not 1e-6 < capacity_ah < 1e6:
        raise InputError(f"--capacity-ah {capacity_ah:g}: give the pack's capacity in Ah, above 0")
    threshold = cells * cell.cut_off if threshold is None else threshold
    lowest, highest = 0.7 * cells * cell.ocv[0], cells * float(cell.open_circuit(SOC[-5:-4])[0])
    if not lowest < threshold < highest:
        raise InputError(
            f"--threshold {threshold:g}: {cells} {chemistry} cells cut off between {lowest:.3g} and "
            f"{highest:.3g} V; give the whole pack's cut-off voltage, or check --cells"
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
        "ocv_sd": (cells * cell.doubt(SOC)).round(4).tolist(),
        "r0": r0.tolist(),
        "r1": r1.tolist(),
        "r2": r2.tolist(),
    }
    description = f"{cells} {chemistry} cell{'s' * (cells > 1)} in series, {capacity_ah:g} Ah, from the label"
    hazard = {"threshold": threshold, "unit_sd": 0.04 * cells}
    return {"description": description, **battery_model(parameters, hazard, capacity_ah)}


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
            "steps": 50,
            "timing_sd": 0.02,
        },
        "update": {
            "warmup_samples": 10,
            "least_half_width": 0.02,
            "max_age_share": 0.05,
            "least_age_samples": 75,
        },
        "forecast": {"memory": max(16384.0, float(round(2 * usual_life)))},
        "simulation": {"step": float(max(1, round(usual_life / 10_000))), "inputs": {"current": load}},
    }
