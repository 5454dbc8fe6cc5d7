"""Fit the kind `capacity-fade` to one log or a fleet. See `curves` for the data behind the constants."""

import math
from collections.abc import Sequence

import numpy as np

from pfstream.dynamics.fade.experience import FEWEST_READINGS, unit_traits, usual_distance
from pfstream.dynamics.fade.model import CONSTANTS
from pfstream.errors import InputError
from pfstream.fitting.fade.curves import (
    FEWEST_TO_CORRECT,
    KNEE_NOISE,
    LEVEL_NOISE,
    MISFIT_SHARE,
    REGENERATION,
    Fleet,
    Residuals,
    Unit,
    fit_regeneration,
    reading_sd,
)
from pfstream.fitting.outcome import NOTHING, Fit, Given, Life
from pfstream.fitting.zone import fit_zone, usual_zone_sd
from pfstream.settings import Table, merge
from pfstream.weighted import Array
from pfstream.words import figure

HORIZON_LIVES = 5  # The longest-lived Severson cells last about three times as long as the usual one.
# The prior's kernel is Student's t. For 40 units, about the size of the Severson fit, its width is this share
# of the fleet's spread. It is wider for fewer.
KERNEL_SHARE, TAIL_FREEDOM = 0.17, 20.0
ODD_SHARE = 0.08  # Of particles that are unlike any fitted unit. A filter cannot regain a life it has lost.
ROUGHNESS = 0.004  # Extra reading noise, as a share of the span, since the next unit may be noisier.
NEGLIGIBLE_ZONE = 0.02  # As a share of the distance. A smaller margin is only where the test was stopped.
# The regression on the fleet's lives needs this many failures. With its weight, five-fold validation on 41
# LFP cells gives an error of 5.8%, against 6.5% without it.
FEWEST_FOR_EXPERIENCE, EXPERIENCE_WEIGHT = 10, 0.85


def fit_capacity_fade(lives: Sequence[Life], threshold: float, given: Given = NOTHING) -> Fit:
    logs = [_readings(life, threshold) for life in lives]
    failed = [log for log, life in zip(logs, lives, strict=True) if life.failed]
    zone = _hazard_zone([readings for _, readings in failed], threshold)
    worn_out = given.get("worn_out", threshold + zone.get("unit_shift", 0.0))
    fleet = Fleet(
        [Unit.of(*log, worn_out, life.failed) for log, life in zip(logs, lives, strict=True)], given
    )
    residuals = [
        Residuals(ages, readings - unit.start + unit.span * fleet.loss(ages, shape))
        for (ages, readings), unit, shape in zip(logs, fleet.units, fleet.shapes, strict=True)
    ]
    count, usual_life, span = len(lives), math.exp(fleet.mean[0]), fleet.span
    noise = given.get("measurement_sd", max(reading_sd(residuals), 1e-4 * span))
    regeneration = fit_regeneration(residuals, noise)
    rate, size, time = ((regeneration | dict(given)).get(name, 0.0) for name in REGENERATION)
    # The curves' misfit includes regeneration, which the model adds by itself, so take that variance out.
    own = (fleet.misfit_sd * span) ** 2 - rate * time * size**2
    narrowness = 1 - _kernel_width(count) ** 2
    parameters = {
        "worn_out": worn_out,
        "measurement_sd": noise,
        "roughness": ROUGHNESS * span,
        "level_noise": LEVEL_NOISE,
        "knee_noise": KNEE_NOISE,
        "settling_sd": fleet.settling_sd,
        "misfit_sd": math.sqrt(max(own, (0.3 * fleet.misfit_sd * span) ** 2)),
        "misfit_time": MISFIT_SHARE * usual_life,
        **regeneration,
        # Unusual units are likelier when the kernels are narrow, or when there were only one or two.
        "odd_share": ODD_SHARE * narrowness + 0.6 / count**4,
        "search_changes": 0.3 * max(narrowness, 0.1),
        **({"correction": fleet.correction.tolist()} if fleet.correction.any() else {}),
        "prior": _prior(fleet),
        **_experience(failed, count, worn_out),
    }
    step = float(np.median(np.concatenate([np.diff(ages) for ages, _ in logs])))
    model = {
        "kind": "capacity-fade",
        "time_unit": lives[0].run.time_unit,
        "parameters": merge(parameters, given),
        "hazard": {"direction": "falling", "threshold": threshold, **zone},
        "prediction": {
            "horizon": HORIZON_LIVES * math.exp(fleet.shapes[:, 0].max()),
            "paths": 1000,
            "steps": 40,
        },
        "filter": {"particles": 4000, "resample_below": 0.25, "smoothing": 0.2},
        "update": {
            "evidence": "all",
            "least_half_width": max(0.1, 4 * fleet.misfit_sd) * span,
        },
        "simulation": {"step": step},
    }
    return Fit(model, _notes(fleet, noise, regeneration))


def _experience(failed: Sequence[tuple[Array, Array]], count: int, worn_out: float) -> Table:
    failed = [log for log in failed if len(log[0]) >= 3 * FEWEST_READINGS]
    if len(failed) < FEWEST_FOR_EXPERIENCE:
        return {}
    starts = np.array([np.median(readings[:10]) for _, readings in failed])
    traits = [unit_traits(*log, worn_out) for log in failed]
    experience = {
        # Censored cells are the long-lived ones, and the regression cannot see them.
        "weight": EXPERIENCE_WEIGHT * len(failed) / (len(failed) + 5) * (len(failed) / count) ** 2,
        "least_start": float(starts.min() - 0.15 * (starts.min() - worn_out)),
        "usual_distance": usual_distance(traits),
        "traits": traits,
    }
    return {"experience": experience}


def _hazard_zone(failed: Sequence[Array], threshold: float) -> dict[str, float]:
    """Where the units failed, if that was well short of the threshold."""
    margins = np.array([max(readings[-1] - threshold, 0.0) for readings in failed])
    distance = float(np.mean([readings[0] - threshold for readings in failed])) if failed else 0.0
    if not failed or margins.mean() < NEGLIGIBLE_ZONE * distance:
        return {}
    return fit_zone(margins, usual_zone_sd(margins, distance))


def _notes(fleet: Fleet, noise: float, regeneration: dict[str, float]) -> list[str]:
    lives = np.exp(fleet.shapes[:, 0])
    notes = [
        f"The curves last {figure(lives.min(), 4)} to {figure(lives.max(), 4)}, "
        f"and miss the readings' trend by {fleet.misfit_sd * fleet.span:.2g}. "
        f"The sensor's noise is {noise:.2g}."
    ]
    if regeneration:
        size, every = regeneration["regeneration_size"], 1 / regeneration["regeneration_rate"]
        notes.append(f"Capacity regenerates by about {size:.2g}, once in {figure(every)}.")
    if not any(unit.life for unit in fleet.units):
        notes.append(
            "No unit failed, so the lives are extrapolated, and a knee may come sooner; add a failure."
        )
    if len(lives) < FEWEST_TO_CORRECT:
        notes.append(f"With {len(lives)} unit(s), the spread between units is partly assumed; add more logs.")
    return notes


def _readings(life: Life, threshold: float) -> tuple[Array, Array]:
    known = np.isfinite(life.run.values["value"])
    t, readings = life.run.t[known], life.run.values["value"][known]
    if readings[0] < threshold:
        raise InputError(
            f"{life.run.name}: it starts at {readings[0]:g}, under {threshold:g}, and capacity falls; "
            "give --threshold in the log's own unit"
        )
    return t - t[0], readings


def _kernel_width(count: int) -> float:
    return float(min(KERNEL_SHARE * (40 / count) ** 0.685, 1.0))


def _prior(fleet: Fleet) -> Table:
    """Each unit's curve is a point, blurred by a kernel that is wider the fewer they are."""
    count = len(fleet.units)
    starts = np.array([unit.start for unit in fleet.units])
    width = _kernel_width(count)
    kept = math.sqrt(1 - width**2)
    points = fleet.mean + kept * (fleet.shapes - fleet.mean)
    kernel = np.zeros((len(CONSTANTS), len(CONSTANTS)))
    kernel[0, 0] = (0.02 * fleet.span) ** 2
    kernel[1:, 1:] = width**2 * fleet.covariance + 0.25 * kept**2 * fleet.uncertainty
    sd = np.sqrt(np.diag(kernel))
    return {
        "names": list(CONSTANTS),
        "points": np.column_stack([starts, points]).tolist(),
        "sd": sd.tolist(),
        "correlation": (kernel / np.outer(sd, sd)).tolist(),
        "degrees_of_freedom": TAIL_FREEDOM,
    }
