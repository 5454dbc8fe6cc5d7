"""Each unit's fade curve and the fleet's spread of curves, by expectation-maximisation; and regeneration.

A curve is fitted under the same slow errors that the filter allows for. A censored log leaves its curve
uncertain: the fleet's mean fills it in, and that uncertainty is added to the fleet's spread.
The constants were developed on the NASA and Severson cells of docs/explanation/wear-accuracy.md.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pfstream.dynamics.fade import curve as fade_curve
from pfstream.fitting.outcome import Given
from pfstream.weighted import Array

BINS, ROUNDS = 60, 4  # Stretches of each log, and rounds of the fit. Both bound its time.
KNOTS = 21  # The fleet's correction to the curve has a knot at each 5% of the life.
FEWEST_TO_CORRECT = 8  # With fewer units, that correction would follow their own errors.
LIFE_TOLERANCE = 0.03  # The sd of a failed unit's log life about that of its curve.
MISFIT_SHARE = 0.1  # A passing departure from the curve lasts about this share of a life.
# A typical cell, in the order of `fade_curve.SHAPE`. Its spread, chosen on the four NASA cells, counts as
# `USUAL_UNITS` units. The first round uses `VAGUE_SD` instead, so that each log speaks for itself.
USUAL_SHAPE = np.array([0.0, 0.0, 2.0, 0.0, 0.0, 0.0])
USUAL_SD, USUAL_UNITS = np.array([0.1, 0.6, 0.15, 0.5, 0.01, 0.4]), 5.0
VAGUE_SD = np.array([1.5, 3.0, 0.5, 1.5, 0.1, 0.5])
KNEE_NOISE, LEVEL_NOISE = 0.06, 0.009  # Assumed, and not learnt from the logs.
# A young cell settles by this multiple of the fleet's misfit, beyond that of a smooth cell. Without it, early
# readings would pass for evidence of the pace.
SETTLING_MISFITS, SMOOTH_MISFIT = 1.8, 0.002
BREAK_IN_SHARE = 0.04  # The first guess at the length of the break-in, as a share of the life.


@dataclass(frozen=True)
class Unit:
    """A log as the medians of a few stretches, which spikes and short dips do not move."""

    start: float
    span: float
    ages: Array
    losses: Array
    life: float | None
    """None if the log is censored."""

    @classmethod
    def of(cls, ages: Array, readings: Array, worn_out: float, failed: bool) -> "Unit":
        stretches = np.array_split(np.arange(len(ages)), min(BINS, len(ages)))
        levels = np.array([np.median(readings[rows]) for rows in stretches])
        span = max(levels[0] - worn_out, 1e-3 * float(np.ptp(readings)), 1e-12)
        middles = np.array([np.median(ages[rows]) for rows in stretches])
        return cls(
            float(levels[0]), span, middles, (levels[0] - levels) / span, float(ages[-1]) if failed else None
        )

    def rough_life(self) -> float:
        return self.life or float(self.ages[-1] / math.sqrt(min(max(self.losses[-1], 0.01), 1.0)))


class Fleet:
    def __init__(self, units: Sequence[Unit], given: Given) -> None:
        self.units, self.given = units, given
        self.span = float(np.median([unit.span for unit in units]))
        self.shapes = np.tile(USUAL_SHAPE, (len(units), 1))
        self.shapes[:, 0] = np.log([unit.rough_life() for unit in units])
        self.shapes[:, 5] = np.median(self.shapes[:, 0]) + math.log(BREAK_IN_SHARE)
        self.correction = np.array(given.get("correction", [0.0] * KNOTS), float)
        self.misfit_sd = max(given["misfit_sd"] / self.span, 1e-3) if "misfit_sd" in given else 0.02
        self.mean, self.covariance = np.median(self.shapes, axis=0), np.diag(VAGUE_SD**2)
        for _ in range(ROUNDS):
            self._match_units()
            self._learn_misfit()

    @property
    def settling_sd(self) -> float:
        learnt = max(SETTLING_MISFITS * (self.misfit_sd - SMOOTH_MISFIT), SMOOTH_MISFIT)
        return float(self.given.get("settling_sd", learnt))

    def loss(self, ages: Array, shape: Array) -> Array:
        return fade_curve.loss(ages, shape, self.correction.tolist())

    def _match_units(self) -> None:
        matches = [self._match(unit, shape) for unit, shape in zip(self.units, self.shapes, strict=True)]
        count = len(matches)
        self.shapes = np.array([shape for shape, _ in matches])
        self.uncertainty = np.mean(
            [_bounded(uncertainty, unit) for (_, uncertainty), unit in zip(matches, self.units, strict=True)],
            axis=0,
        )
        self.mean = self.shapes.mean(axis=0)
        deviations = self.shapes - self.mean
        self.scatter = deviations.T @ deviations / max(count - 1, 1)
        seen = (count - 1) * self.scatter + count * self.uncertainty
        self.covariance = (seen + USUAL_UNITS * np.diag(USUAL_SD**2)) / (count - 1 + USUAL_UNITS)

    def _match(self, unit: Unit, guess: Array) -> tuple[Array, Array]:
        """The likeliest shape, and its covariance."""
        from scipy.optimize import least_squares

        whiten_shape, whiten_errors = _whitener(self.covariance), _whitener(self._noise(unit, guess))

        def misfits(shape: Array) -> Array:
            errors = whiten_errors @ self._errors(unit, shape)
            # Student's t, so that a step in the readings does not bend the curve.
            softened = np.sign(errors) * np.sqrt(9 * np.log1p(errors**2 / 8))
            life_sd = LIFE_TOLERANCE + 2 * self.settling_sd
            ending = [(shape[0] - math.log(unit.life)) / life_sd] if unit.life else []
            return np.concatenate([softened, ending, whiten_shape @ (shape - self.mean)])

        found = least_squares(misfits, guess, x_scale=USUAL_SD, ftol=1e-4, max_nfev=40)
        return found.x, np.linalg.inv(found.jac.T @ found.jac)

    def _noise(self, unit: Unit, shape: Array) -> Array:
        """The covariance of a unit's errors, as the kind models them."""
        phases = unit.ages / math.exp(shape[0])
        level, knee = self.given.get("level_noise", LEVEL_NOISE), self.given.get("knee_noise", KNEE_NOISE)
        lasts = (
            self.given["misfit_time"] / math.exp(shape[0]) if "misfit_time" in self.given else MISFIT_SHARE
        )
        in_a_life = fade_curve.straying(unit.ages, shape, level, knee, self.settling_sd)
        walk = (in_a_life * np.diff(phases, prepend=0.0)).cumsum()
        passing = np.exp(-np.abs(phases - phases[:, None]) / lasts) + 0.1 * np.eye(len(phases))
        # The first stretch only roughly gives the start, which moves the early errors together.
        start = np.outer(1 - np.minimum(phases, 1), 1 - np.minimum(phases, 1)) * 0.1**2
        return np.asarray(np.minimum(walk, walk[:, None]) + self.misfit_sd**2 * passing + start)

    def _learn_misfit(self) -> None:
        """The error that the units have in common becomes a correction to the curve. The rest is noise."""
        knots, shared, counts, departures = (
            np.linspace(0, 1, KNOTS),
            np.zeros(KNOTS - 1),
            np.zeros(KNOTS - 1),
            [],
        )
        for unit, shape in zip(self.units, self.shapes, strict=True):
            errors, phases = self._errors(unit, shape), unit.ages / math.exp(shape[0])
            shared += np.diff(np.interp(knots, phases, errors))
            counts += knots[:-1] < phases[-1]
            early = errors[: max(2 * len(errors) // 3, 2)]
            departures.append(early - np.median(early))
        if len(self.units) >= FEWEST_TO_CORRECT and "correction" not in self.given:
            change = np.concatenate([[0.0], (shared / (counts + 5)).cumsum()])
            self.correction = self.correction + change - change[-1] * knots**8
        if "misfit_sd" not in self.given:
            self.misfit_sd = max(robust_sd(np.concatenate(departures)), 1e-3)

    def _errors(self, unit: Unit, shape: Array) -> Array:
        return unit.losses - self.loss(unit.ages, shape)


def _bounded(uncertainty: Array, unit: Unit) -> Array:
    """Cap a shape's covariance, or a log that says nothing of it would keep the vague first prior."""
    most = np.array([LIFE_TOLERANCE if unit.life else math.inf, *USUAL_SD[1:]])
    scale = np.minimum(most / np.sqrt(np.diag(uncertainty)), 1.0)
    return np.asarray(uncertainty * np.outer(scale, scale))


def _whitener(covariance: Array) -> Array:
    return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)))


JUMP_SD, FEWEST_JUMPS = 4.0, 3  # Noise hardly ever jumps this far, and fewer jumps give no rate.
# Regained capacity fades quickly and then slowly, so the first readings understate its time constant by
# about this factor. It was chosen on the four NASA cells.
LINGERING = 2.0
REGENERATION = ("regeneration_rate", "regeneration_size", "regeneration_time")


class Residuals(NamedTuple):
    t: Array
    values: Array


def robust_sd(values: Array) -> float:
    """From the 80th percentile, which spikes do not move, and which coarse rounding leaves above zero."""
    return float(np.quantile(np.abs(values - np.median(values)), 0.8)) / 1.2816


def reading_sd(units: Sequence[Residuals]) -> float:
    return robust_sd(np.concatenate([np.diff(unit.values) for unit in units])) / math.sqrt(2)


def fit_regeneration(units: Sequence[Residuals], noise: float) -> dict[str, float]:
    """A rest shows as a jump to above the trend that outlasts a reading. The end of a dip is not one."""
    far = JUMP_SD * math.sqrt(2) * noise
    sizes, times = [], []
    for t, values in units:
        before, peak, after, later = values[:-5], values[1:-4], values[2:-3], values[5:]
        jump = peak - before
        found = (jump > far) & (peak > 0.25 * jump) & (after - before > 0.25 * jump)
        kept = np.clip((later - before)[found] / jump[found], 0.05, 0.95)
        sizes += jump[found].tolist()
        times += ((t[5:] - t[1:-4])[found] / -np.log(kept)).tolist()
    if len(sizes) < max(FEWEST_JUMPS, len(units)):
        return {}
    rate = len(sizes) / sum(float(np.ptp(unit.t)) for unit in units)
    size = float(np.minimum(sizes, 4 * np.median(sizes)).mean())
    return dict(zip(REGENERATION, (rate, size, LINGERING * float(np.median(times))), strict=True))
