"""Fit the kind `fleet-curve`: the curves that a fleet's units followed over their lives.

Each failed unit's readings become levels at knots. Those levels and the log of the life are jointly normal
within a fault mode, and the largest principal components of what the life leaves unexplained are the shapes:
a functional principal component analysis (Yao, Müller and Wang 2005) for each part of a Gaussian mixture.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfstream.dynamics.wear.fleet_curve import SHAPES, FleetCurve, place_among
from pfstream.errors import InputError
from pfstream.fitting.outcome import NOTHING, Fit, Given, Life
from pfstream.fitting.zone import fit_zone
from pfstream.settings import Table, merge
from pfstream.weighted import Array
from pfstream.words import duration

# The values in this file were chosen by cross-validation on the training units of
# docs/explanation/wear-accuracy.md.
FEWEST_FAILURES = 3
# The knots are closer together towards the end of life, where the curves bend.
KNOTS = np.round(1 - np.linspace(1, 0, 11) ** 1.6, 4)
UNITS_FOR_A_MODE, MOST_MODES, MODE_ROUNDS = 12, 3, 30
# A mode's covariance leans on the whole fleet's, and the fleet's on a usual one, as if by this many units.
FLEET_UNITS, USUAL_UNITS = 5.0, 3.0
# Usually units differ by this share of the rise in where they start, how far they rise, and when.
USUAL_DIFFERENCE, USUAL_LOG_LIFE_SD = 0.15, 0.25
# One more mode stands for a unit unlike any seen. Its share falls as the fleet grows.
UNLIKE_UNITS, LEAST_UNLIKE_SHARE, UNLIKE_FACTOR = 1.0, 0.02, 3.0
# Errors are measured over this many parts of a life. What is more than noise there shows that units stray
# from any curve. A fit to the whole life hides most of that, and a forecast bears it all, so it counts many
# times.
PARTS, MISFIT_FACTOR = 12, 20.0
# Units fail within this share of a life of their curve's end. It also smooths the particles' steps.
END_SD = 0.008
# The curves are themselves uncertain. This, over the root of the number of failures, blurs each prediction.
TIMING_SD = 0.35


class Unit(NamedTuple):
    t: Array
    readings: Array
    """A row for each time; the index, then any signatures. They must be about equally noisy."""
    failed: bool
    worn: Array | None = None
    """The time that the unit would have taken at a pace of 1, if its pace changed."""

    @property
    def ages(self) -> Array:
        return self.t - self.t[0] if self.worn is None else self.worn


def fit_curves(units: Sequence[Unit]) -> Table:
    """A model, without its time unit. It fails where `wear` reaches 1."""
    failed = [unit for unit in units if unit.failed]
    if len(failed) < FEWEST_FAILURES:
        raise InputError(
            f"the kind fleet-curve learns from {FEWEST_FAILURES} or more failed units, and there are "
            f"{len(failed)}; give more, or choose another kind"
        )
    bases = [_basis(unit.ages / unit.ages[-1]) for unit in failed]
    levels = np.array([_levels(basis, unit.readings) for basis, unit in zip(bases, failed, strict=True)])
    log_lives = np.log([unit.ages[-1] for unit in failed])
    survivors = np.log([unit.ages[-1] for unit in units if not unit.failed])
    points = np.column_stack([log_lives, levels.reshape(len(failed), -1)])
    fleet = _fleet_normal(points, levels.mean(axis=0))
    memberships = _memberships(points, fleet, min(max(len(failed) // UNITS_FOR_A_MODE, 1), MOST_MODES))
    normals = [_normal(points, weights, fleet.covariance, FLEET_UNITS) for weights in memberships]
    fitted = [normals[mode].nearest(point) for mode, point in zip(memberships.argmax(0), points, strict=True)]
    errors = [
        unit.readings - basis @ curves.reshape(-1, len(KNOTS)).T
        for unit, basis, curves in zip(failed, bases, fitted, strict=True)
    ]
    unlike = max(UNLIKE_UNITS / (len(failed) + UNLIKE_UNITS), LEAST_UNLIKE_SHARE)
    shares = [*((1 - unlike) * memberships.mean(axis=1)), unlike]
    normals.append(Normal(fleet.mean, fleet.covariance * UNLIKE_FACTOR**2))
    censoring = _censoring(log_lives, survivors)
    step = float(np.median([np.median(np.diff(unit.t)) for unit in units]))
    noise = max(math.sqrt(np.mean([np.mean(each**2) for each in errors])), 1e-4 * np.ptp(levels), 1e-100)
    life = float(np.median([np.ptp(unit.t) for unit in failed]))
    starts = [unit.t[0] for unit in units]
    parameters = {
        "measurement_sd": noise,
        "correlation_times": np.maximum(_error_densities(failed, errors) / noise**2, step).tolist(),
        **({"clock_start": float(np.median(starts))} if np.ptp(starts) < 0.05 * life else {}),
        **({"paced": True} if units[0].worn is not None else {}),
        "knots": KNOTS.tolist(),
        "modes": [_mode(*each, *censoring) for each in zip(shares, normals, strict=True)],
    }
    return {
        "kind": FleetCurve.kind,
        "parameters": parameters,
        "hazard": {"on": "wear", "direction": "rising", "threshold": 1.0, "unit_sd": END_SD},
        "prediction": {
            "horizon": 10 * float(max(np.ptp(unit.t) for unit in units)),
            "steps": 30,
            "timing_sd": TIMING_SD / math.sqrt(len(failed)),
        },
        "filter": {"particles": 700},
        "update": {"least_half_width": END_SD, "warmup_samples": 2 if "paced" in parameters else 1},
        "forecast": {"resolution": step},
        "simulation": {"step": step},
    }


def fit_fleet_curve(lives: Sequence[Life], threshold: float, given: Given = NOTHING) -> Fit:
    """For logs of one `value`, which fail where it reaches the threshold."""
    units = []
    for life in lives:
        values = life.run.values["value"]
        if (known := np.isfinite(values)).sum() > 1:
            units.append(Unit(life.run.t[known], values[known, None], life.failed))
    model = fit_curves(units)
    start = float(np.median([unit.readings[0, 0] for unit in units]))
    direction = "rising" if threshold > start else "falling"
    hazard = {"on": "value", "direction": direction, "threshold": threshold}
    model |= {"time_unit": lives[0].run.time_unit, "hazard": hazard}
    return Fit(merge(model, {"parameters": given}), [describe_lives(model)])


def describe_lives(model: Table) -> str:
    *modes, unlike = model["parameters"]["modes"]
    lives = ", ".join(
        f"{duration(mode['life'], model['time_unit'], 4)} ({mode['share']:.0%})" for mode in modes
    )
    return (
        f"the units fall into {len(modes)} group(s), with a median life of {lives}; "
        f"the next unit has a chance of {unlike['share']:.0%} of being unlike them"
    )


class Normal(NamedTuple):
    """Of the log life, followed by the levels."""

    mean: Array
    covariance: Array

    def components(self) -> tuple[float, Array, Array]:
        """The sd of the log life, what one such sd adds to the levels, and the shapes."""
        sd = math.sqrt(self.covariance[0, 0])
        longer = self.covariance[0, 1:] / sd
        variances, axes = np.linalg.eigh(self.covariance[1:, 1:] - np.outer(longer, longer))
        return sd, longer, (axes * np.sqrt(np.maximum(variances, 0.0))).T[::-1][:SHAPES]

    def nearest(self, point: Array) -> Array:
        """The levels nearest to a unit's that the shapes can give."""
        sd, longer, shapes = self.components()
        expected = self.mean[1:] + longer * (point[0] - self.mean[0]) / sd
        return np.asarray(expected + np.linalg.lstsq(shapes.T, point[1:] - expected, rcond=1e-6)[0] @ shapes)


def _basis(wear: Array) -> Array:
    """The share that each knot's level has in each row's reading."""
    knot, beyond = place_among(KNOTS, wear)
    identity = np.eye(len(KNOTS))
    return np.asarray(identity[knot] + beyond[:, None] * np.diff(identity, axis=0)[knot])


def _levels(basis: Array, readings: Array) -> Array:
    """By least squares. A slight cost on bends fills in where no reading lies between two knots."""
    bends = np.diff(np.diff(np.eye(len(KNOTS)), axis=0) / np.diff(KNOTS)[:, None], axis=0)
    return np.asarray(np.linalg.solve(basis.T @ basis + 1e-4 * bends.T @ bends, basis.T @ readings).T)


def _normal(points: Array, weights: Array, prior: Array, prior_units: float) -> Normal:
    count = weights.sum() + 1e-9
    mean = weights @ points / count
    scatter = (points - mean).T * weights @ (points - mean)
    return Normal(mean, (scatter + prior_units * prior) / (count + prior_units))


def _fleet_normal(points: Array, curves: Array) -> Normal:
    """For the next unit, so it is wider than the fleet when that is small."""
    rises = curves - curves[:, :1]
    earlier = np.gradient(curves, KNOTS, axis=1) * KNOTS * (1 - KNOTS)
    starts = np.abs(rises).max(axis=1, keepdims=True) * np.ones(len(KNOTS))
    ways = USUAL_DIFFERENCE * np.array([way.ravel() for way in (starts, rises, earlier)])
    usual = np.pad(ways.T @ ways, ((1, 0), (1, 0)))
    usual[0, 0] = USUAL_LOG_LIFE_SD**2
    mean, covariance = _normal(points, np.ones(len(points)), usual, USUAL_UNITS)
    return Normal(mean, covariance * (len(points) + 1) / (len(points) - 1))


def _memberships(points: Array, fleet: Normal, modes: int) -> Array:
    """Each mode's share in each unit, by expectation-maximisation from groups along the first shape."""
    sd, longer, shapes = fleet.components()
    life = (points[:, 0] - fleet.mean[0]) / sd
    left = points[:, 1:] - fleet.mean[1:] - np.outer(life, longer)
    scores = np.column_stack([life, np.linalg.lstsq(shapes.T, left.T, rcond=1e-6)[0].T])
    shares = np.eye(modes)[:, scores[:, 1].argsort().argsort() * modes // len(points)]
    for _ in range(MODE_ROUNDS):
        logs = []
        for weights in shares:
            mean, covariance = _normal(scores, weights, np.eye(scores.shape[1]), FLEET_UNITS)
            distances = ((scores - mean) @ np.linalg.inv(covariance) * (scores - mean)).sum(axis=1)
            logs.append(np.log(weights.sum() + 1e-9) - 0.5 * (distances + np.linalg.slogdet(covariance)[1]))
        shares = np.exp(logs - np.max(logs, axis=0))
        shares /= shares.sum(axis=0)
    return np.asarray(shares[shares.sum(axis=1) > 0.5])


def _censoring(failures: Array, survivors: Array) -> tuple[float, float, float]:
    """The mean log life of the failed units, what the survivors add to it, and their factor on its sd."""
    alone, whole = (fit_zone(-failures, USUAL_LOG_LIFE_SD, each) for each in (None, -survivors))
    return (
        -alone["unit_shift"],
        alone["unit_shift"] - whole["unit_shift"],
        whole["unit_sd"] / alone["unit_sd"],
    )


def _mode(share: float, normal: Normal, centre: float, shift: float, stretch: float) -> Table:
    sd, longer, shapes = normal.components()
    scale = 10.0 ** (math.floor(math.log10(np.abs(shapes).max() or 1.0)) - 3)

    def curves(levels: Array) -> list[list[float]]:
        return (scale * np.round(levels / scale)).reshape(-1, len(KNOTS)).tolist()

    return {
        "share": float(share),
        "life": math.exp(centre + shift + stretch * (normal.mean[0] - centre)),
        "log_life_sd": min(sd * stretch, 5.0),
        "mean": curves(normal.mean[1:]),
        "longer_life": curves(longer),
        "shapes": [curves(shape) for shape in shapes],
    }


def _error_densities(units: Sequence[Unit], errors: Sequence[Array]) -> Array:
    """For each reading, the variance of its mean error over a long span, times that span."""
    white, lasting = [], []
    for unit, error in zip(units, errors, strict=True):
        parts, step = np.array_split(error, min(PARTS, len(error))), np.ptp(unit.t) / len(error)
        white.append(step * np.mean(np.diff(error, axis=0) ** 2, axis=0) / 2)
        lasting.append(step * np.mean([len(part) * part.mean(axis=0) ** 2 for part in parts], axis=0))
    noise = np.mean(white, axis=0)
    return np.asarray(noise + MISFIT_FACTOR * np.maximum(np.mean(lasting, axis=0) - noise, 0.0))
