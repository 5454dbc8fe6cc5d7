"""Fit logs of many discharges, through which the pack may have aged.

A spread of the discharges is fitted, to bound the time. Each of them is then measured against the fitted
curves. If their capacity falls, the model is fitted again to the first discharges alone: health is a share of
the model's capacity, so that must be the pack's when it was newest. The uncertainties cover the rest.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pfstream.dynamics.battery.model import Battery
from pfstream.dynamics.battery.preprocessor import GAP_IN_STEPS
from pfstream.fitting.battery.circuit import FEWEST_ROWS, fit_battery
from pfstream.fitting.battery.curves import MATCH_INDEPENDENT_ROWS
from pfstream.fitting.battery.rows import battery_rows
from pfstream.fitting.outcome import NOTHING, Fit, Given, Life
from pfstream.settings import validate
from pfstream.weighted import Array
from pfstream.words import figure

# These bound the time: the discharges of all long logs and of each, and the rows that measure a discharge.
MOST_FITTED, FEWEST_OF_A_LOG, MEASURED_ROWS = 8, 2, 400
# A discharge is worth fitting if it draws this share of the deepest one's charge. One that reaches the
# cut-off shows the end of the curves, and so needs less.
DEEP, DEEP_IF_FAILED = 0.5, 0.2
# The pack has aged if its log capacity fell by this much, and by this many standard errors. Load and
# temperature alone move the capacity by a few percent.
LEAST_FADE, SURE_ERRORS = 0.04, 3.0
# The first discharges are those over which it loses this share, which is about the error of a fit.
FIRST_FADE = 0.02
# Weak priors for one discharge: the sds of its log capacity and log resistance, and of its starting SOC.
CAPACITY_SD, RESISTANCE_SD, START_SD = 0.3, 0.7, 0.3
# The pack's furthest state in the log lies this many sds from the model, well inside the 95% interval.
FURTHEST_SD = 1.5
# A capacity with a larger sd than this is known no better than from a label.
UNSETTLED = 0.15
# A longer gap is as likely to be a stop as lost samples.
LONGEST_DROPOUT_S = 300.0


class Condition(NamedTuple):
    """A pack in one discharge, as logarithms of ratios to a model's values."""

    capacity: float
    capacity_sd: float
    resistance: float


class Trend(NamedTuple):
    """How a log's capacity and resistance changed from its first discharge to its last, in logarithms."""

    capacity: float
    resistance: float
    has_aged: bool
    capacity_sd: float
    """How far one discharge's capacity may be from the model's."""


def fit_over_life(
    logs: Sequence[Sequence[Life]], threshold: float, given: Given = NOTHING
) -> tuple[list[Life], Fit]:
    """Each log comes as its discharges. Returns those that the model was fitted to, and the fit."""
    long = [place for place, log in enumerate(logs) if len(log) > 1]
    most, logs = max(MOST_FITTED // max(len(long), 1), FEWEST_OF_A_LOG), list(map(_worth_fitting, logs))

    def fit_to(logs: Sequence[Sequence[Life]]) -> tuple[list[Life], Fit]:
        chosen = [(life, place in long) for place, log in enumerate(logs) for life in _spread(log, most)]
        lives = [_bridged(life) if is_part else life for life, is_part in chosen]
        return [life for life, _ in chosen], fit_battery(lives, threshold, given)

    def trends_by(fit: Fit) -> dict[int, Trend]:
        pack = validate(Battery, fit.model["parameters"], "--set", "parameters")
        return {place: _trend(logs[place], most, pack) for place in long}

    fitted, fit = fit_to(logs)
    if not long:
        return fitted, fit
    trends = trends_by(fit)
    if aged := [place for place, trend in trends.items() if trend.has_aged]:
        fitted, fit = fit_to([_first(log, trends[k]) if k in aged else log for k, log in enumerate(logs)])
        trends = trends_by(fit)
    parameters = fit.model["parameters"]
    worst = min((trends[place] for place in aged), default=Trend(0.0, 0.0, False, 0.0))
    scatter = max(trend.capacity_sd for trend in trends.values())
    for name, sd in (
        ("capacity_sd", max(-worst.capacity / FURTHEST_SD, scatter)),
        ("resistance_sd", abs(worst.resistance) / FURTHEST_SD),
    ):
        parameters[name] = given.get(name, max(parameters[name], min(sd, 1.0)))

    whose = "as given" if "capacity_ah" in given else "the pack's at first" if aged else "the pack's mean"
    notes = [
        f"the pack aged through the log, to about {math.exp(worst.capacity):.0%} of its first capacity, so "
        "only its first discharges were fitted"
        if aged
        else "no ageing shows in the log",
        f"the model's capacity, {figure(parameters['capacity_ah'])} Ah, is {whose}, "
        "and health is a share of it; "
        f"a tracker starts from there with an sd of {parameters['capacity_sd']:.0%}, and goes on learning",
    ]
    if not aged and scatter > UNSETTLED and "capacity_ah" not in given:
        notes.append("not learnt well: the capacity; give the label's with --set parameters.capacity_ah=AH")
    return fitted, Fit(fit.model, [*fit.notes, *notes])


def _bridged(life: Life) -> Life:
    """Fill each short gap with rows that have the mean of the currents at its ends, and no voltage.

    A vehicle's link drops out many times a ride. Each gap hides little charge, but together they hide much.
    """
    run, dt = life.run, np.diff(life.run.t)
    step = float(np.median(dt))
    added = np.where((dt > GAP_IN_STEPS * step) & (dt <= LONGEST_DROPOUT_S), dt // (2 * step), 0).astype(int)
    before = np.repeat(np.arange(len(dt)), added)
    nth = np.arange(len(before)) - before.searchsorted(before) + 1
    t = np.insert(run.t, before + 1, run.t[before] + dt[before] * nth / (added[before] + 1))
    values = {
        name: np.insert(x, before + 1, np.nan if name == "voltage" else (x[before] + x[before + 1]) / 2)
        for name, x in run.values.items()
    }
    return replace(life, run=replace(run, t=t, values=values))


def _worth_fitting(log: Sequence[Life]) -> Sequence[Life]:
    if len(log) == 1:
        return log
    log = [life for life in log if len(life.run.t) >= FEWEST_ROWS] or log
    depths = [_drawn(life) for life in log]
    least = {False: DEEP * max(depths), True: DEEP_IF_FAILED * max(depths)}
    return [life for life, depth in zip(log, depths, strict=True) if depth >= least[life.failed]] or log


def _drawn(life: Life) -> float:
    """In proportion to the charge that was logged."""
    dt = np.diff(life.run.t)
    return float(life.run.values["current"][1:] @ np.minimum(dt, GAP_IN_STEPS * np.median(dt)))


def _places(count: int, most: int) -> list[int]:
    return [round(place) for place in np.linspace(0, count - 1, min(count, most)).tolist()]


def _spread(log: Sequence[Life], most: int) -> list[Life]:
    """Evenly from first to last, with one that reaches the cut-off if any does."""
    places = _places(len(log), most)
    if not any(log[place].failed for place in places):
        places += [place for place, life in enumerate(log) if life.failed][:1]
    return [log[place] for place in sorted(places)]


def _first(log: Sequence[Life], trend: Trend) -> Sequence[Life]:
    return log[: 1 + int((len(log) - 1) * FIRST_FADE / -trend.capacity)]


def _trend(log: Sequence[Life], most: int, pack: Battery) -> Trend:
    places = _places(len(log), most)
    capacity, sd, resistance = np.array([_condition(_bridged(log[place]), pack) for place in places]).T
    spread = math.sqrt(np.mean(capacity**2) + np.median(sd) ** 2)
    if len(places) == 1:
        return Trend(0.0, 0.0, False, spread)
    along = np.array(places) / places[-1]
    line, covariance = np.polyfit(along, capacity, 1, w=1 / sd, cov="unscaled")
    scatter = np.sum(((capacity - np.polyval(line, along)) / sd) ** 2) / max(len(places) - 2, 1)
    error = math.sqrt(covariance[0, 0] * max(scatter, 1.0))
    has_aged = bool(-line[0] > max(LEAST_FADE, SURE_ERRORS * error))
    # Fade speeds up past a knee, so the last discharge may lie under the line.
    fall = min(line[0], capacity[-1] - capacity[0] + math.hypot(sd[0], sd[-1]))
    return Trend(float(fall), float(np.polyfit(along, resistance, 1)[0]), has_aged, spread)


def _condition(life: Life, pack: Battery) -> Condition:
    """Find the capacity, resistance and starting SOC with which the curves best explain a discharge."""
    from scipy.optimize import least_squares

    rows = battery_rows([life], pack.fast_s, pack.slow_s).thinned(MEASURED_ROWS)
    warmth = np.exp(-pack.temperature_coefficient * (rows.temperature.clip(-40, 60) - pack.temperature_c))
    loads, weights = warmth * rows.currents, np.sqrt(MATCH_INDEPENDENT_ROWS * rows.weight)
    drop = pack.exact_curves(np.array([0.5]))[1:4, 0] @ loads
    seen = np.interp(rows.voltage + drop, pack.ocv, pack.soc)
    sd = np.interp(seen, pack.soc, pack.ocv_sd)
    stretch = np.unique(rows.stretch, return_inverse=True)[1]
    first = np.bincount(stretch, seen + rows.used_ah / pack.capacity_ah) / np.bincount(stretch)

    def misfit(guess: Array) -> Array:
        soc = guess[2:][stretch] - rows.used_ah / (pack.capacity_ah * math.exp(guess[0]))
        curves = pack.exact_curves(soc)
        errors = (curves[0] - math.exp(guess[1]) * (curves[1:4] * loads).sum(axis=0) - rows.voltage) / sd
        priors = [guess[0] / CAPACITY_SD, guess[1] / RESISTANCE_SD, *(guess[2:] - first) / START_SD]
        return np.concatenate([weights * errors / (1 + (errors / 3) ** 2) ** 0.25, priors])

    bounds = [-3.0, -3.0, *[0.0] * len(first)], [3.0, 3.0, *[1.02] * len(first)]
    best = least_squares(misfit, [0.0, 0.0, *first.clip(0.01, 1.0)], bounds=bounds, max_nfev=40, ftol=1e-4)
    return Condition(best.x[0], math.sqrt(np.linalg.inv(best.jac.T @ best.jac)[0, 0]), best.x[1])
