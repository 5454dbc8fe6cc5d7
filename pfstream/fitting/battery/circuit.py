"""The kind `battery`, learnt from ordinary rides or discharges: curves, noise, scatter and hazard."""

import math
from collections.abc import Sequence

import numpy as np

from pfstream.dynamics.battery.model import Battery
from pfstream.errors import InputError
from pfstream.fitting.battery.curves import Curves, Match, best_match, fit_curves
from pfstream.fitting.battery.nameplate import battery_model
from pfstream.fitting.battery.rows import Rows, battery_rows, low_pass
from pfstream.fitting.outcome import NOTHING, Fit, Given, Life
from pfstream.fitting.zone import fit_zone, next_sd
from pfstream.forecast.loads import is_steadier
from pfstream.settings import Table
from pfstream.weighted import Array
from pfstream.words import figure

FEWEST_ROWS = 20  # One for each point of a curve.
# Assumed sds between runs, for `zone` to weigh against the logs: of log capacity and log resistance, of the
# mean load as a share of itself, and of the cut-off in V a cell.
CAPACITY_SD, RESISTANCE_SD, LOAD_SD, CUT_OFF_SD = 0.015, 0.25, 0.4, 0.04


def fit_battery(lives: Sequence[Life], threshold: float, given: Given = NOTHING) -> Fit:
    branches = {name: given.get(name, Battery.model_fields[name].default) for name in ("fast_s", "slow_s")}
    rows = battery_rows(lives, **branches)
    _require_discharges(lives, rows)
    match = best_match(rows, threshold, given.get("capacity_ah"))
    failed = [number for number, life in enumerate(lives) if life.failed]
    curves = fit_curves(rows, match, given, reaches_the_end=bool(failed))
    soc = curves.soc_at(rows)
    errors = rows.voltage - curves.voltage(rows, soc)
    lowest = max(float(soc.min()), 0.0)
    usual = _usual_loads(rows)
    parameters = {
        "capacity_ah": curves.capacity_ah,
        "capacity_sd": next_sd(curves.capacities, CAPACITY_SD),
        "resistance_sd": min(next_sd(curves.scales, RESISTANCE_SD), 3.0),
        "unsure_below_soc": min(lowest + 0.1, 1.0),
        "unsure_sd": 0.15 if failed else 0.3,
        "temperature_c": curves.temperature_c,
        "temperature_coefficient": curves.temperature_coefficient,
        **branches,
        "idle_current": min(0.03 * curves.capacity_ah, 0.2 * usual["current"]["mean"]),
        **_noise(rows, curves, soc, errors, match.cells),
        "soc": curves.soc.tolist(),
        "ocv": _rising(curves.ocv, match.cells).tolist(),
        **dict(zip(("r0", "r1", "r2"), curves.resistances.tolist(), strict=True)),
        **given,
    }
    # Readings miss the briefest dips, so a pack can trip while they are still above its cut-off.
    early = np.array([max(rows.voltage[rows.life == number].min() - threshold, 0.0) for number in failed])
    hazard = {"threshold": threshold, **fit_zone(early, CUT_OFF_SD * match.cells)}
    model = battery_model(parameters, hazard, usual["current"]["mean"])
    model["forecast"] |= {"likelier": _steadier_load(rows), "usual": usual}
    return Fit(model, _notes(rows, match, curves, soc, errors, bool(failed), given))


def _require_discharges(lives: Sequence[Life], rows: Rows) -> None:
    name = lives[0].run.name if len(lives) == 1 else "the logs"
    if len(rows) < FEWEST_ROWS:
        raise InputError(f"{name}: {len(rows)} usable rows are too few; give {FEWEST_ROWS} or more")
    for number, life in enumerate(lives):
        log = rows[rows.life == number]
        follows_charge = np.ptp(log.used_ah) > 0 and _correlation(log.used_ah, log.voltage) > 0.5
        if follows_charge and log.current.mean() < 0:
            raise InputError(
                f"{life.run.name}: the voltage falls as charge goes in; make discharge current positive"
            )
    if rows.used_ah.max() <= 0 or not (rows.current > 0).any():
        raise InputError(f"{name}: no charge leaves the pack; give a discharge, with current positive")


def _correlation(first: Array, second: Array) -> float:
    spread = float(first.std() * second.std())
    return float(np.mean((first - first.mean()) * (second - second.mean()))) / spread if spread else 0.0


def _usual_loads(rows: Rows) -> Table:
    is_loaded = rows.current > 0
    typical = float(rows.current[is_loaded] @ rows.weight[is_loaded] / rows.weight[is_loaded].sum())
    in_use = (rows.dt + 1e-9) * (rows.rms_current > 0.2 * typical) * (rows.slow > -0.05 * typical)
    time = np.bincount(rows.life, in_use)
    usual = {}
    for name, load in (("power", rows.current * rows.voltage), ("current", rows.current)):
        means = np.bincount(rows.life, load * in_use)[time > 0] / time[time > 0]
        means = means[means > 0] if (means > 0).any() else load[is_loaded].mean(keepdims=True)
        usual[name] = {"mean": float(means.mean()), "sd": next_sd(means, LOAD_SD * float(means.mean()))}
    return usual


def _steadier_load(rows: Rows) -> str:
    logs = [rows[rows.life == number] for number in np.unique(rows.life)]
    pairs = [(log.current, log.current * log.voltage) for log in logs]
    votes = sum(is_steadier(current, power) - is_steadier(power, current) for current, power in pairs)
    return "current" if votes > 0 else "power"


def _noise(rows: Rows, curves: Curves, soc: Array, errors: Array, cells: float) -> Table:
    """Split the errors into sensor noise, errors that grow with the load, and slow errors of the curve."""
    resistances = curves.resistances_at(soc)
    jitter, swing = np.abs(np.diff(errors)), np.abs(np.diff(rows.current)) * resistances[0, 1:]
    sensor = max(float(np.median(jitter[swing <= np.quantile(swing, 0.25)])), 0.002 * cells)
    sharp = swing > max(float(np.quantile(swing, 0.75)), sensor)
    by_swing = 1.5 * float(np.median(jitter[sharp] / swing[sharp])) if sharp.sum() > FEWEST_ROWS else 0.3
    lasting = low_pass(errors, rows.dt, 60.0)
    loaded = (rows.rms_current + 0.1 * curves.capacity_ah) * resistances.sum(axis=0)
    by_load = 2 * math.sqrt(rows.weight @ ((errors - lasting) / loaded) ** 2)
    slope = np.abs(np.gradient(curves.ocv, curves.soc))
    # A new run has larger errors than the runs that were fitted.
    floor = math.hypot(0.008 * cells, 3 * float(np.median(np.abs(lasting))))
    return {
        "measurement_sd": sensor,
        "swing_error": min(max(by_swing, 0.1), 3.0),
        "load_error": min(max(by_load, 0.08), 1.0),
        "ocv_sd": np.sqrt(floor**2 + curves.ocv_sd**2 + (0.008 * slope) ** 2).tolist(),
    }


def _rising(ocv: Array, cells: float) -> Array:
    """The nearest curve that never falls with SOC."""
    from scipy.optimize import isotonic_regression

    return np.asarray(np.maximum(isotonic_regression(ocv).x, 0.5 * cells))


def _notes(
    rows: Rows, match: Match, curves: Curves, soc: Array, errors: Array, failed: bool, given: Given
) -> list[str]:
    rms = math.sqrt(np.mean(errors**2))
    resistance = float(curves.resistances_at(np.array([0.5]))[0, 0])
    lowest, highest = np.clip([soc.min(), soc.max()], 0, 1)
    likeness = "no listed chemistry" if match.cells % 1 else f"{match.cells:g} {match.name} cell(s)"
    notes = [
        f"error {1000 * rms:.0f} mV RMS, over SOC {highest:.0%} to {lowest:.0%}",
        f"capacity {figure(curves.capacity_ah)} Ah; resistance {resistance:.3g} ohm; most like {likeness}",
    ]
    if "capacity_ah" in given and soc.min() < 0:
        notes.append("the logs draw more charge than the given capacity; raise it, or leave it out")
    if not failed:
        notes.append(
            "not learnt: no log reaches the cut-off, so the capacity and the curves under SOC "
            f"{lowest:.0%} are a typical pack's, with a wide uncertainty; a log to the cut-off settles them"
        )
    if highest - lowest < 0.1:
        notes.append("the logs use under a tenth of the charge, so `pfstream init` will give a better model")
    if highest < 0.9:
        notes.append(f"not learnt: the curves over SOC {highest:.0%}; a log that starts full settles them")
    is_steady = np.abs(np.diff(rows.current)).max() < 0.05 * curves.capacity_ah
    if is_steady or _correlation(np.diff(rows.current), np.diff(rows.voltage)) > -0.3:
        cause = "the current hardly changes" if is_steady else "the voltage hardly follows the current"
        notes.append(f"not learnt well: the resistance, since {cause}")
    if np.ptp(rows.temperature) < 10 and "temperature_coefficient" not in given:
        notes.append("not learnt: the effect of temperature, which takes logs at least 10 °C apart")
    return notes
