"""Cut a battery's log into discharges, at its charges. `fit` and `evaluate` both split logs here.

Splitting needs no model, since `fit` has none yet: the log's own deepest draw stands for the capacity.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from pfstream.dynamics import Dynamics
from pfstream.dynamics.battery.charging import CHARGING_AFTER_S
from pfstream.dynamics.battery.preprocessor import GAP_IN_STEPS, SHORTEST_GAP_S
from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.logs import Run
from pfstream.sample import Sample
from pfstream.weighted import Array, Indices, quantiles

Ending = TypeVar("Ending")

# These are judgements, checked on the logs of a cell, two unicycles, a car and a bus.
# Under this share of the usual load, only the pack's own electronics are drawing.
QUIET = 0.05
# A smaller share of the deepest draw is neither a charge nor a discharge.
LEAST_SHARE = 0.05
# A charger's current moves by less than this share between samples. Braking down a long hill is rougher, and
# counts as a charge only if it puts back this share of the deepest draw.
STEADY, LONGEST_HILL = 0.03, 0.25
# Chargers taper to no less than this share of their current.
LEAST_TAPER = 0.02
# A shorter gap cannot hide a charge.
SHORTEST_CHARGE_S = 300.0
# A charge in a gap raises the voltage by this share of its working range, and by this share of itself.
# Recovery at rest and a change of temperature raise it by less.
RISE_IN_RANGE, LEAST_RISE = 0.1, 0.0075
# The median of this many readings ignores a device's first or last, which is often wrong.
EDGE_ROWS = 5


def split_discharges(run: Run) -> list[Run]:
    """Each runs from the end of a charge to the last load before the next. One discharge is left whole."""
    current, dt = run.values["current"], np.diff(run.t, prepend=run.t[0])
    if len(dt) < 2 * EDGE_ROWS or not np.isfinite(run.values["voltage"]).any():
        return [run]
    longest_step = max(SHORTEST_GAP_S, GAP_IN_STEPS * float(np.median(dt)))
    counted = np.where(dt > longest_step, np.median(dt), dt)
    moved, drawn = current * counted, np.maximum(current, 0.0) * counted
    if not drawn.any():
        return [run]
    is_loaded = current > QUIET * _quantile(current, drawn, 0.5)
    volts = _unloaded_voltage(run)
    low, high = _quantile(volts, drawn, 0.05), _quantile(volts, drawn, 0.95)
    rise = max(RISE_IN_RANGE * (high - low), LEAST_RISE * high)
    gaps = np.flatnonzero(dt > max(longest_step, SHORTEST_CHARGE_S))
    rises = [row for row in gaps.tolist() if _step_at(volts, row) > rise]
    deepest = max(map(_deepest_draw, np.split(moved, rises)))

    charges = _logged_charges(current, counted, is_loaded, deepest)
    total = drawn.cumsum()
    charges += [(row, row) for row in rises if _holds(volts, total, row, LEAST_SHARE * deepest) > rise]
    parts, start = [], 0
    for stop, resumed in [*sorted(charges), (len(dt), len(dt))]:
        loaded = start + np.flatnonzero(is_loaded[start:stop])
        if len(loaded) and _deepest_draw(moved[start:stop]) > LEAST_SHARE * deepest:
            parts.append(slice(start, loaded[-1] + 1))
        start = max(start, resumed)  # a gap may lie inside a logged charge
    if len(parts) < 2:
        return [run]
    return [
        replace(rows_of(run, part), name=f"{run.name}, discharge {number}", skipped=0)
        for number, part in enumerate(parts, 1)
    ]


def decide_discharges(run: Run, decide: Callable[[Run], Ending]) -> list[Ending]:
    """Decide how each of a log's discharges ended. One that `decide` refuses is left out, unless all are."""
    endings, refusals = [], []
    for discharge in split_discharges(run):
        try:
            endings.append(decide(discharge))
        except InputError as refusal:
            refusals.append(refusal)
    if not endings:
        raise refusals[0]
    return endings


def time_in_use(log: Run, dynamics: Dynamics) -> Array:
    """The time in use up to each row, by the tracker's own rules for pauses, parking and charging."""
    preprocessor, gained, before = dynamics.preprocessor(), np.zeros(len(log.t)), float(log.t[0])
    passed = np.zeros(len(log.t))  # the most of each step that could be use
    for row, t in enumerate(log.t.tolist()):
        sample = Sample(t, {name: float(column[row]) for name, column in log.values.items()})
        try:
            observation = preprocessor.read(sample, t - before)
        except SampleRefused:
            continue
        before, gap = t, observation.inputs.gap
        gained[row] = observation.used
        passed[row] = min(observation.dt, observation.interval or observation.dt) if gap else observation.dt
        if gap and gap.current > 0 and gap.chance > 0.5:
            passed[row] = observation.dt
    # A pause proves to be use only once work follows it, so hand its time back to its own rows.
    used, clock = gained.cumsum(), passed.cumsum()
    return np.asarray((clock + np.maximum.accumulate((used - clock)[::-1])[::-1]).round(6))


def rows_of(run: Run, rows: slice | Indices) -> Run:
    return replace(run, t=run.t[rows], values={name: column[rows] for name, column in run.values.items()})


def account(log: Run, discharges: int, failed: int) -> str:
    skipped = f"; rows skipped: {log.skipped:,}" if log.skipped else ""
    return f"{log.name}: {discharges:,} discharges, of which {failed:,} reached the cut-off{skipped}"


def _logged_charges(
    current: Array, dt: Array, is_loaded: np.typing.NDArray[np.bool_], deepest: float
) -> list[tuple[int, int]]:
    """The first row of each, and the row after its last."""
    edges = np.flatnonzero(np.diff(~is_loaded, prepend=False, append=False))
    gained = np.append(0.0, np.cumsum(-current * dt * (current < 0)))
    spells = edges.reshape(-1, 2)
    charges = []
    for start, stop in spells[gained[spells[:, 1]] - gained[spells[:, 0]] > LEAST_SHARE * deepest].tolist():
        inward = -current[start:stop]
        # A sensor's offset in the rest that follows is no part of the charge.
        rows = start + np.flatnonzero(inward > LEAST_TAPER * inward.max())
        if len(rows) < 2 or dt[rows].sum() < CHARGING_AFTER_S:
            continue
        is_steady = np.median(np.abs(np.diff(current[rows]) / current[rows[1:]])) < STEADY
        if is_steady or gained[stop] - gained[start] > LONGEST_HILL * deepest:
            charges.append((int(rows[0]), int(rows[-1]) + 1))
    return charges


def _unloaded_voltage(run: Run) -> Array:
    """The voltage without the drop that follows the current at once. Missing readings are filled in."""
    current, known = run.values["current"], np.isfinite(run.values["voltage"])
    volts = np.interp(run.t, run.t[known], run.values["voltage"][known])
    moves, dt = np.diff(current), np.diff(run.t)
    swings = (np.abs(moves) > 0.1 * np.quantile(np.abs(current), 0.95)) & (dt < SHORTEST_CHARGE_S)
    resistance = -float(np.median(np.diff(volts)[swings] / moves[swings])) if swings.any() else 0.0
    return np.asarray(volts + max(resistance, 0.0) * current)


def _step_at(volts: Array, row: int) -> float:
    return float(np.median(volts[row : row + EDGE_ROWS]) - np.median(volts[max(row - EDGE_ROWS, 0) : row]))


def _holds(volts: Array, drawn: Array, row: int, span: float) -> float:
    """How much higher the voltage is under load after a gap than before. Mere recovery does not last."""
    before, after = (
        np.interp(drawn[row - 1] + side * span * np.linspace(0.2, 1.0, 9), drawn, volts) for side in (-1, 1)
    )
    return float(np.median(after) - np.median(before))


def _deepest_draw(moved: Array) -> float:
    used = np.append(0.0, moved.cumsum())
    return float((used - np.minimum.accumulate(used)).max())


def _quantile(values: Array, weights: Array, share: float) -> float:
    return float(quantiles(values, weights / weights.sum(), np.array([share]))[0])
