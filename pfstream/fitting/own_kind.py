"""Fit a user's own kind to logs, knowing nothing of it but its methods and its starting prior.

Each unit's constants are those whose noiseless path follows its readings, and the prior is their spread.
The noises are then those under which a particle filter finds the readings most likely.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pfstream.dynamics import Dynamics, Inputs
from pfstream.dynamics.custom import find_kind, try_out
from pfstream.dynamics.prior import Prior
from pfstream.errors import InputError
from pfstream.filters.resampling import systematic
from pfstream.fitting.lifetimes.posterior import StartingRanges, sample_posterior, with_constants
from pfstream.fitting.outcome import NOTHING, Fit, Given, Life, filled_inputs
from pfstream.settings import Table, merge, validate
from pfstream.weighted import Array

# These bound the fit's time, since every candidate runs the user's equations over every reading.
CANDIDATES, MOST_READINGS, MOST_UNITS_FOR_NOISE = 300, 50, 10
# A path's errors are correlated in time, so its readings count as only this many independent ones.
INDEPENDENT_READINGS = 8
# A few units may agree by luck, so this share of the starting sd is kept, over the number of units.
KEPT_SD = 0.5
# The search for each noise level goes from coarse factors to fine ones.
NOISE_FACTORS = ((1 / 16, 1 / 4, 1.0, 4.0, 16.0), (0.5, 1.0, 2.0), (0.7, 1.0, 1.4))
OUTLIER_SD = 5.0  # A misfit is capped here, so that one spike does not set the noise.
HORIZON_LIVES = 20  # Twice that of `fleet`, since nothing is known of this kind's tail.


@dataclass(frozen=True)
class _Unit:
    """A log cut down to a few readings, each with the time since the last and the inputs over that time."""

    readings: Array
    steps: list[float]
    during: list[Inputs]
    at: list[Inputs]

    @classmethod
    def of(cls, life: Life, dynamics: Dynamics) -> "_Unit":
        t, values = life.run.t, life.run.values
        rows = np.flatnonzero(np.isfinite(values[dynamics.measurement]))
        rows = rows[np.unique(np.linspace(0, len(rows) - 1, MOST_READINGS).round().astype(int))]
        levels = filled_inputs(life.run, dynamics)
        starts = np.append(rows[0], rows[:-1] + 1)
        during = [
            Inputs({name: float(level[start : end + 1].mean()) for name, level in levels.items()})
            for start, end in zip(starts, rows, strict=True)
        ]
        at = [Inputs({name: float(level[row]) for name, level in levels.items()}) for row in rows]
        return cls(values[dynamics.measurement][rows], np.diff(t[rows], prepend=t[0]).tolist(), during, at)


def fit_own_kind(kind: str, lives: Sequence[Life], threshold: float, given: Given = NOTHING) -> Fit:
    """`given` holds parameters that are known, beside the class's defaults. Each log starts when new."""
    given, rng = dict(given), np.random.default_rng(0)
    schema = find_kind(kind)
    first = float(np.median([_first_reading(life, schema.measurement) for life in lives]))
    parameters = {"measurement_sd": 0.01 * abs(threshold - first)} | given
    dynamics = validate(schema, parameters, f"fit {kind}", "--set parameters")
    if not isinstance(prior := getattr(dynamics, "prior", None), Prior):
        raise InputError(f"fit {kind}: the class has nothing to learn; give it a field prior: Prior")
    units = [_Unit.of(life, dynamics) for life in lives]
    try_out(dynamics, {name: float(level) for name, level in units[0].at[0].items()})

    start = StartingRanges.of(prior, {}, rng)
    with np.errstate(all="ignore"):
        constants = [_constants(unit, dynamics, start, rng) for unit in units]
        noises = [name for name in schema.model_fields if name.endswith("_noise") and name not in given]
        noises += [] if "measurement_sd" in given else ["measurement_sd"]
        parameters |= _noises(noises, dynamics, start.names, units[:MOST_UNITS_FOR_NOISE], constants)
    parameters["prior"] = pooled = _pooled(start, constants, rng)

    interval = float(np.median([np.median(np.diff(life.run.t)) for life in lives]))
    direction = "rising" if threshold > first else "falling"
    model = {
        "kind": kind,
        "time_unit": lives[0].run.time_unit,
        "parameters": merge(parameters, given),
        "hazard": {"on": dynamics.measurement, "direction": direction, "threshold": threshold},
        "prediction": {"horizon": HORIZON_LIVES * max(sum(unit.steps) for unit in units)},
        "update": {"evidence": "all"},
        "forecast": {"resolution": interval},
        "simulation": {"step": interval},
    }
    learnt = zip(start.names, pooled["mean"], pooled["sd"], strict=True)
    notes = ["prior: " + ", ".join(f"{name} {mean:.4g} ± {sd:.2g}" for name, mean, sd in learnt)]
    notes += [f"{name}: {parameters[name]:.2g}" for name in noises]
    for name, mean, low, high in zip(start.names, pooled["mean"], start.low, start.high, strict=True):
        if min(mean - low, high - mean) < 0.01 * (high - low):
            notes.append(
                f"{name} is at the end of its starting range; widen the class's prior, and fit again"
            )
    return Fit(model, notes)


def _first_reading(life: Life, measurement: str) -> float:
    readings = life.run.values[measurement]
    return float(readings[np.isfinite(readings)][0])


def _constants(unit: _Unit, dynamics: Dynamics, start: StartingRanges, rng: Generator) -> Array:
    """Draws of one unit's constants, a row for each."""

    def score(scores: Array) -> Array:
        kind = with_constants(dynamics, start.names, start.values(scores))
        x = kind.initial(len(scores), unit.at[0], math.nan, np.random.default_rng(0))
        squares, still = np.full(len(scores), 1e-12), np.zeros((kind.noises, len(scores)))
        for reading, dt, during, at in zip(unit.readings, unit.steps, unit.during, unit.at, strict=True):
            x = kind.advance(x, during, dt, still) if dt else x
            squares += np.fmin(kind.misfit(x, at, reading) ** 2, 1e30)
        return np.asarray(-0.5 * min(INDEPENDENT_READINGS, len(unit.readings)) * np.log(squares))

    return start.values(sample_posterior(rng.standard_normal((CANDIDATES, len(start.names))), score, rng))


def _noises(
    names: list[str], dynamics: Dynamics, unknown: tuple[str, ...], units: list[_Unit], constants: list[Array]
) -> Table:
    def likelihood(levels: Table) -> float:
        kind = dynamics.model_copy(update=levels)
        pairs = zip(units, constants, strict=False)
        return sum(_filtered(unit, with_constants(kind, unknown, draws)) for unit, draws in pairs)

    best = {name: float(getattr(dynamics, name)) for name in names}
    for factors in NOISE_FACTORS:
        for name in reversed(names):
            best = max((best | {name: best[name] * factor} for factor in factors), key=likelihood)
    return best


def _filtered(unit: _Unit, kind: Dynamics) -> float:
    """The log likelihood of a unit's readings, by a bootstrap filter."""
    rng, total = np.random.default_rng(0), 0.0
    x = kind.initial(CANDIDATES, unit.at[0], math.nan, rng)
    for reading, dt, during, at in zip(unit.readings, unit.steps, unit.during, unit.at, strict=True):
        x = kind.advance(x, during, dt, rng.standard_normal((kind.noises, CANDIDATES))) if dt else x
        squares = np.fmin(kind.misfit(x, at, reading) ** 2, OUTLIER_SD**2)
        density = np.exp(-0.5 * squares) / kind.reading_sd(x, at)
        total += math.log(density.mean())
        x = x[:, systematic(density / density.sum(), CANDIDATES, rng)]
    return total


def _pooled(start: StartingRanges, constants: list[Array], rng: Generator) -> Table:
    """The prior of the next unit: Student's t, which predicts the next of a few normal draws."""
    count, draws = len(constants), np.concatenate(constants)
    before = start.values(rng.standard_normal((4000, len(start.names))))
    covariance = np.atleast_2d(np.cov(draws.T) * (1 + 1 / count) + (KEPT_SD / count) ** 2 * np.cov(before.T))
    sd = np.sqrt(covariance.diagonal())
    correlation = covariance / np.maximum(np.outer(sd, sd), 1e-300)
    np.fill_diagonal(correlation, 1.0)
    return {
        "names": list(start.names),
        "mean": draws.mean(axis=0).tolist(),
        "sd": sd.tolist(),
        "correlation": correlation.tolist(),
        "degrees_of_freedom": count + 2.0,
    }
