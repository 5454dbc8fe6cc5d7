"""Fit the kind `capacity-fade` to one log or a fleet."""

import math
from collections.abc import Sequence

import numpy as np

from pfstream.dynamics.capacity_fade import CONSTANTS
from pfstream.errors import InputError
from pfstream.fitting import fade_noise
from pfstream.fitting.fade_fleet import RATE_NOISE, Fleet, Unit
from pfstream.fitting.outcome import Fit, Life
from pfstream.settings import Table
from pfstream.weighted import Array

HORIZON_LIVES = 5
KERNEL_SHARE = 0.3
TAIL_FREEDOM = 4.0
LEVEL_GAIN = 2.0


def fit_capacity_fade(lives: Sequence[Life], threshold: float) -> Fit:
    logs = [_readings(life, threshold) for life in lives]
    fleet = Fleet([Unit.of(ages, readings, threshold) for ages, readings in logs])
    residuals = [
        fade_noise.Residuals(ages, readings - unit.start + unit.span * fleet.loss(ages, shape))
        for (ages, readings), unit, shape in zip(logs, fleet.units, fleet.shapes, strict=True)
    ]
    span = float(np.median([unit.span for unit in fleet.units]))
    noise = max(fade_noise.reading_sd(residuals), 1e-4 * span)
    parameters = {
        "worn_out": threshold,
        "measurement_sd": noise,
        "level_noise": LEVEL_GAIN * fleet.level_noise,
        "rate_noise": RATE_NOISE,
        "break_in_time": fleet.break_in_time,
        **fade_noise.regeneration(residuals, noise),
        **({"correction": fleet.correction.tolist()} if fleet.correction.any() else {}),
        "prior": _prior(fleet, span),
    }
    model = {
        "kind": "capacity-fade",
        "time_unit": lives[0].run.time_unit,
        "parameters": parameters,
        "hazard": {"direction": "falling", "threshold": threshold},
        "prediction": {"horizon": HORIZON_LIVES * math.exp(fleet.shapes[:, 0].max())},
        "filter": {"particles": 2000, "smoothing": 0.15},
        "update": {"max_age_share": 0.03, "least_age_samples": 2, "least_half_width": 0.03 * span},
    }
    return Fit(model, [])


def _readings(life: Life, threshold: float) -> tuple[Array, Array]:
    known = np.isfinite(life.run.values["value"])
    t, readings = life.run.t[known], life.run.values["value"][known]
    if readings[0] < threshold:
        raise InputError(
            f"{life.run.name}: it starts at {readings[0]:g}, under {threshold:g}, and capacity falls; "
            "give --threshold in the log's own unit"
        )
    return t - t[0], readings


def _prior(fleet: Fleet, span: float) -> Table:
    """Each unit's curve is a point, blurred by a kernel that is wider the fewer they are."""
    count = len(fleet.units)
    starts = np.array([unit.start for unit in fleet.units])
    width = min(KERNEL_SHARE * (40 / count) ** 0.45, 1.0)
    kept = math.sqrt(1 - width**2)
    points = fleet.mean + kept * (fleet.shapes - fleet.mean)
    kernel = np.zeros((len(CONSTANTS), len(CONSTANTS)))
    kernel[0, 0] = (0.02 * span) ** 2
    kernel[1:, 1:] = width**2 * fleet.covariance + kept**2 * fleet.doubt
    sd = np.sqrt(np.diag(kernel))
    return {
        "names": list(CONSTANTS),
        "points": np.column_stack([starts, points]).tolist(),
        "sd": sd.tolist(),
        "correlation": (kernel / np.outer(sd, sd)).tolist(),
        "degrees_of_freedom": TAIL_FREEDOM,
    }
