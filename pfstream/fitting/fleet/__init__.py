"""Fit any kind that wears to one log or a fleet: its noise, its hazard, and a joint prior."""

from collections.abc import Sequence

import numpy as np

from pfstream.dynamics import KINDS, Dynamics
from pfstream.dynamics.wear.base import FLAT_WITHIN_SD, Wear
from pfstream.errors import InputError
from pfstream.fitting.fleet.paths import FleetEstimate, learn
from pfstream.fitting.fleet.recipes import READING_SD, RECIPES, Overview, Panel, Recipe, build
from pfstream.fitting.outcome import Fit, Given, Life
from pfstream.fitting.zone import fit_zone, usual_zone_sd
from pfstream.settings import Table, merge

HORIZON_LIVES = 10  # Far enough for a unit that outlasts the longest log many times over.
# A few units may agree by luck, so these sds are added, over the number of units: to the pace, and to the
# time of failure as a share of the time left. docs/explanation/wear-accuracy.md has the coverage from one and
# three units.
EXTRA_PACE_SD, EXTRA_TIMING_SD = 0.4, 0.15
FEW_UNITS = 5  # With fewer, the added spread is a tenth of the pace or more, which is worth a note.
# A sensor sd under this share of the distance to failure tells no more, and lets the constants drift.
SHARPEST = 0.003
# With fewer of either, sampling error moves the interval's ends by more than a tight fleet's own spread.
PARTICLES, PATHS = 4000, 2000
# A zone within this share of the distance to failure is left out: it is the size of a reading's noise.
NEGLIGIBLE_ZONE = READING_SD


def fit_fleet(kind: str, lives: Sequence[Life], threshold: float, given: Given | None = None) -> Fit:
    """`given` holds parameters that are known, and so are not learnt."""
    overview = _overview(kind, lives, threshold, dict(given or {}))
    recipes = RECIPES[kind](overview)
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            fits = [(recipe, learn(recipe, overview.panel, overview.given)) for recipe in recipes]
    except (FloatingPointError, np.linalg.LinAlgError):
        raise InputError(f"fit {kind}: its law cannot follow these readings; try fit auto") from None
    recipe, estimate = min(fits, key=lambda fit: fit[1].deviance)
    dynamics, count = recipe.dynamics, len(lives)

    parameters = dynamics.model_dump(exclude_unset=True) | estimate.parameters | overview.given
    if "measurement_sd" not in overview.given:
        moves = np.concatenate([np.abs(np.diff(life.run.values[dynamics.measurement])) for life in lives])
        least = min(SHARPEST / READING_SD * dynamics.measurement_sd, np.median(np.nan_to_num(moves)) / 2)
        parameters["measurement_sd"] = max(parameters["measurement_sd"], float(least))
    names = list(recipe.spreads)
    if "start" in recipe.dynamics.model_fields_set:
        # This kind keeps a new unit's level out of its prior.
        parameters["start"], names = float(estimate.mean[0]), names[1:]
        estimate = estimate._replace(mean=estimate.mean[1:], covariance=estimate.covariance[1:, 1:])
    parameters["prior"] = _prior(dynamics, names, estimate, count)
    interval = float(np.median([np.median(np.diff(life.run.t)) for life in lives]))
    longest = max(float(overview.lives.max()), *(float(np.ptp(life.run.t)) for life in lives))
    if isinstance(dynamics, Wear):
        # By this time, a unit that would fail within the horizon has moved by more than its noise.
        hidden = FLAT_WITHIN_SD * estimate.reading_scale * READING_SD
        parameters["flat_after"] = max(longest, hidden * HORIZON_LIVES * longest)
    model = {
        "kind": kind,
        "time_unit": lives[0].run.time_unit,
        "parameters": merge(parameters, given or {}),
        "hazard": _hazard(overview, dynamics, estimate, lives),
        "prediction": {
            "horizon": HORIZON_LIVES * longest,
            "paths": PATHS,
            # A crack speeds up within a step, so long steps place its end too early.
            "steps": 100 if kind == "crack" else 50,
            "timing_sd": EXTRA_TIMING_SD / count,
        },
        "filter": {"particles": PARTICLES},
        "update": {
            "warmup_samples": 2 if dynamics.inputs else 1,
            "evidence": "all",
            "least_half_width": 0.01 * abs(overview.distance),
        },
        "simulation": {"step": interval},
    }
    if dynamics.inputs:
        is_paced = isinstance(dynamics, Wear) and dynamics.stressors
        model["forecast"] = {"method": "auto" if is_paced else "bootstrap", "resolution": interval}
    return Fit(model, _notes(model, recipe, estimate, lives))


def _overview(kind: str, lives: Sequence[Life], threshold: float, given: Table) -> Overview:
    given.pop("prior", None)
    if given.get("sensor") == "ultrasonic" and "size" not in given:
        raise InputError("fit crack: ultrasound needs the part's thickness; add --set parameters.size=D")
    schema = KINDS[kind]
    for name in schema.inputs.keys() & schema.model_fields.keys() - given.keys():
        levels = np.concatenate([life.run.values.get(name, np.empty(0)) for life in lives])
        if len(levels := levels[np.isfinite(levels) & (levels != 0)]):
            given[name] = float(np.median(levels))
    dynamics, panel = build(kind, given), Panel(lives, schema.measurement)
    levels = panel.readings
    if isinstance(dynamics, Wear) and (kind == "fuel-cell" or "sensor" in given):
        u = panel.inputs(dynamics)
        placed = dynamics.placed(np.zeros((len(schema.states), *levels.shape)), u, levels)
        levels = dynamics.quantity(dynamics.watched, placed, u)
    overview = Overview(kind, panel, threshold, given, levels, panel.ages(dynamics))
    for life, first in zip(lives, levels[:, 0], strict=True):
        if (threshold - first) * overview.distance <= 0:
            raise InputError(
                f"{life.run.name}: it starts at {first:g}, on the other side of {threshold:g} from the rest; "
                "check --threshold, or leave this log out"
            )
    return overview


def _prior(dynamics: Dynamics, names: list[str], estimate: FleetEstimate, count: int) -> Table:
    """Student's t, which predicts the next of a few normal draws, with extra variance in the pace."""
    powers = {
        name: power for power, name in enumerate(dynamics.rates if isinstance(dynamics, Wear) else (), 1)
    }
    faster = estimate.mean * [powers.get(name, 0) for name in names] + [name == "log_rate" for name in names]
    covariance = estimate.covariance + (EXTRA_PACE_SD / count) ** 2 * np.outer(faster, faster)
    sd = np.sqrt(np.diag(covariance))
    return {
        "names": names,
        "mean": estimate.mean.tolist(),
        "sd": sd.tolist(),
        "correlation": (covariance / np.outer(sd, sd)).tolist(),
        "degrees_of_freedom": count + 2.0,
    }


def _hazard(overview: Overview, dynamics: Dynamics, estimate: FleetEstimate, lives: Sequence[Life]) -> Table:
    sign = np.sign(overview.distance)
    levels = dynamics.quantity(dynamics.watched, estimate.paths, overview.panel.inputs(dynamics))
    failed, crossed = np.array([(life.failed, life.crossing is not None) for life in lives]).T
    hazard = {"direction": "rising" if sign > 0 else "falling", "threshold": overview.threshold}
    margins, distance = sign * (overview.threshold - levels[:, -1]), abs(overview.distance)
    # A unit that is past the threshold at an inspection failed at the threshold, some time before.
    failures = np.where(crossed, np.maximum(margins, 0.0), margins)[failed]
    if not len(failures) or np.mean(failures**2) < (NEGLIGIBLE_ZONE * distance) ** 2:
        return hazard
    zone = fit_zone(failures, usual_zone_sd(failures, distance), margins[~failed])
    if (crossed == failed).all():
        # Noisy readings cross early, but no unit outlasts the threshold itself.
        shift = max(zone["unit_shift"], 0.0)
        zone = {"unit_shift": shift, "unit_sd": min(zone["unit_sd"], shift / 2)}
    return hazard | zone


def _notes(model: Table, recipe: Recipe, estimate: FleetEstimate, lives: Sequence[Life]) -> list[str]:
    parameters, hazard = model["parameters"], model["hazard"]
    prior = zip(*(parameters["prior"][key] for key in ("names", "mean", "sd")), strict=True)
    notes = [
        "prior: " + ", ".join(f"{name} {mean:.4g} ± {sd:.2g}" for name, mean, sd in prior),
        "noise: "
        + ", ".join(f"{name} {parameters[name]:.2g}" for name in ("measurement_sd", *recipe.noises)),
    ]
    if "unit_sd" in hazard:
        notes.append(
            f"units fail {hazard['unit_shift']:.3g} ± {hazard['unit_sd']:.2g} short of the threshold"
        )
    if estimate.spikes:
        notes.append(f"{estimate.spikes} reading(s) far from their neighbours were left out")
    if len(lives) < FEW_UNITS:
        notes.append(f"{len(lives)} unit(s) say little of how units differ, so the prior is kept wide")
    if not any(life.failed for life in lives):
        notes.append("no unit failed, so the end of life rests on the kind's law alone")
    return notes
