"""Fit a fuel-cell stack: first the new stack's polarisation curve, then how α grows along it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pfstream.dynamics.wear.fuel_cell import FuelCell
from pfstream.errors import InputError
from pfstream.fitting.fleet import fit_fleet
from pfstream.fitting.fleet.recipes import build, despiked
from pfstream.fitting.outcome import NOTHING, Fit, Given, Life, Outcome, decide
from pfstream.ingest.logs import Run
from pfstream.settings import Table
from pfstream.weighted import Array

# The shipped stack's curve. Each parameter is a factor times powers of the working voltage and current.
# Logs with little range of current cannot determine a curve, and keep this shape.
_USUAL = {
    "open_circuit_v": (1.55, 1, 0),
    "tafel_v": (0.0465, 1, 0),
    "exchange_current_a": (0.0022, 0, 1),
    "resistance_ohm": (0.19, 1, -1),
    "concentration_v": (0.0775, 1, 0),
    "limiting_current_a": (1.89, 0, 1),
}
LOG_SD = 0.3  # The prior sd of each log parameter: another stack may differ by about a third.
MOST_ROWS = 400  # Of each log. Six parameters need no more, and it bounds the time.
# Under this share of the working current, the voltage says too little of α to judge a failure.
LIGHT_LOAD = 0.3


def fit_fuel_cell(lives: Sequence[Life], threshold: float, given: Given = NOTHING) -> Fit:
    curve, stack = _curve([life.run for life in lives], given)
    alpha = _as_alpha(threshold, stack)
    model, notes = fit_fleet("fuel-cell", lives, alpha, curve)
    voltage = float(stack.voltage(alpha, stack.nominal_current_a))
    note = f"failure is α = {alpha:.3g}, which is {voltage:.4g} V at {stack.nominal_current_a:.4g} A"
    return Fit(model, [note, *notes])


def decide_stacks(runs: Sequence[Run], threshold: float, outcome: Outcome | None, given: Given) -> list[Life]:
    """Each stack's outcome is judged by α, so that a peak of current is not taken for a failure."""
    _, stack = _curve(runs, given)
    lives = []
    for run in runs:
        voltage, current = run.values["voltage"], np.abs(run.values["current"])
        is_loaded = np.isfinite(voltage) & (current > LIGHT_LOAD * stack.nominal_current_a)
        alphas = np.full(len(voltage), np.nan)
        alphas[is_loaded] = _smoothed(stack.alpha(voltage[is_loaded], current[is_loaded]))
        life = decide(replace(run, values={"value": alphas}), "value", _as_alpha(threshold, stack), outcome)
        kept = life.run.values["value"]
        values = {"current": current[: len(kept)], "voltage": voltage[: len(kept)] + 0 * kept}
        lives.append(replace(life, run=replace(life.run, values=values)))
    return lives


def _smoothed(alphas: Array) -> Array:
    """One voltage gives α only roughly, and its noise would cross the threshold long before α does."""
    from scipy.signal import savgol_filter

    window = len(alphas) // 12 * 2 + 1
    return np.asarray(savgol_filter(despiked(alphas), window, 1)) if window > 3 else alphas


def _as_alpha(threshold: float, stack: FuelCell) -> float:
    """A threshold far under the working voltage is α itself. Any other is a voltage at the usual current."""
    new = float(stack.voltage(0.0, stack.nominal_current_a))
    if 0 < threshold < min(1.0, new / 2):
        return threshold
    if not new / 2 <= threshold < new:
        raise InputError(
            f"--threshold {threshold:g}: a new stack gives {new:.4g} V at its usual current; "
            "give a voltage somewhat under that, or α, such as 0.15"
        )
    return float(stack.alpha(threshold, stack.nominal_current_a))


def _curve(runs: Sequence[Run], given: Given) -> tuple[Table, FuelCell]:
    """Least squares, with each stack's α growing in a straight line from 0."""
    from scipy.optimize import least_squares

    blocks = []
    for number, run in enumerate(runs):
        share = (run.t - run.t[0]) / (np.ptp(run.t) or 1.0)
        rows = np.array([share * 0 + number, share, np.abs(run.values["current"]), run.values["voltage"]])
        blocks.append(rows[:, np.isfinite(rows[3]) & (rows[2] > 0)][:, :: len(run.t) // MOST_ROWS + 1])
    unit, share, current, voltage = np.hstack(blocks)
    if len(voltage) < len(_USUAL) or np.median(voltage) <= 0:
        raise InputError(f"{runs[0].name}: too few voltages under load; give a log of a working stack")
    volts, amps = float(np.median(voltage)), float(np.median(current))
    usual = {name: factor * volts**v * amps**a for name, (factor, v, a) in _USUAL.items()}
    usual["limiting_current_a"] = max(usual["limiting_current_a"], 1.4 * float(despiked(current).max()))
    free = [name for name in usual if name not in given]
    table = {"nominal_current_a": amps, **usual, **given}
    stack = build("fuel-cell", table)
    assert isinstance(stack, FuelCell)

    def changed(z: Any) -> Table:
        return {
            name: usual[name] * float(np.exp(LOG_SD * shift)) for name, shift in zip(free, z, strict=False)
        }

    def misfits(z: Any, sd: float) -> Any:
        alpha = z[len(free) :][unit.astype(np.intp)] * share
        errors = (voltage - stack.model_copy(update=changed(z)).voltage(alpha, current)) / sd
        # A robust loss, so that spikes count for less.
        return np.append(errors / (1 + (errors / 2) ** 2) ** 0.25, z)

    z, sd = np.zeros(len(free) + len(runs)), 0.01 * volts
    for _ in range(2):
        found = least_squares(misfits, z, args=(sd,), bounds=(-20, 20), max_nfev=50)
        z, sd = found.x, max(1.5 * sd * float(np.median(np.abs(found.fun))), 1e-3 * volts)
    return table | changed(z), stack.model_copy(update=changed(z))
