"""Each unit's fade curve, and the spread of the curves over the fleet, by expectation-maximisation.

A curve is matched to its log's *changes*, because that is how the filter weighs it. A censored log leaves
its curve in doubt; the fleet fills that in, and the doubt goes into the fleet's spread.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pfstream.dynamics import fade_curve
from pfstream.weighted import Array

BINS = 40
KNOTS = 21
ROUNDS = 4
# What is believed of any cell, in the order of `fade_curve.SHAPE`. It counts as this many units.
USUAL_SHAPE = np.array([0.0, 0.0, 2.0, 0.0, 0.0])
USUAL_SD = np.array([0.25, 1.0, 0.3, 0.8, 0.02])
USUAL_UNITS = 2.0
VAGUE_SD = np.array([1.5, 3.0, 0.5, 1.5, 0.1])
RATE_NOISE = 0.04
LEAST_LEVEL_NOISE = 0.005
BREAK_IN_SHARE = 0.04


@dataclass(frozen=True)
class Unit:
    """A log as the medians of a few stretches, which spikes and short dips do not move."""

    start: float
    span: float
    ages: Array
    losses: Array

    @classmethod
    def of(cls, ages: Array, readings: Array, worn_out: float) -> "Unit":
        stretches = np.array_split(np.arange(len(ages)), min(BINS, len(ages)))
        levels = np.array([np.median(readings[rows]) for rows in stretches])
        span = max(levels[0] - worn_out, 1e-3 * float(np.ptp(readings)), 1e-12)
        middles = np.array([np.median(ages[rows]) for rows in stretches])
        return cls(float(levels[0]), span, middles, (levels[0] - levels) / span)

    def rough_life(self) -> float:
        return float(self.ages[-1] / math.sqrt(min(max(self.losses[-1], 0.01), 1.0)))


class Fleet:
    def __init__(self, units: Sequence[Unit]) -> None:
        self.units = units
        self.shapes = np.tile(USUAL_SHAPE, (len(units), 1))
        self.shapes[:, 0] = np.log([unit.rough_life() for unit in units])
        self._usual = np.median(self.shapes, axis=0)
        self.break_in_time = BREAK_IN_SHARE * math.exp(self._usual[0])
        self.correction = np.zeros(KNOTS)
        self.level_noise = 0.03
        self.mean, self.covariance = self._usual, np.diag(VAGUE_SD**2)
        for _ in range(ROUNDS):
            self._match_units()
            self._learn_misfit()

    def loss(self, ages: Array, shape: Array) -> Array:
        return fade_curve.loss(ages, shape, self.break_in_time, self.correction.tolist())

    def _match_units(self) -> None:
        matches = [self._match(unit, shape) for unit, shape in zip(self.units, self.shapes, strict=True)]
        count = len(matches)
        self.shapes = np.array([shape for shape, _ in matches])
        self.doubt = np.mean([doubt for _, doubt in matches], axis=0)
        self.mean = self.shapes.mean(axis=0)
        deviations = self.shapes - self.mean
        self.scatter = deviations.T @ deviations / max(count - 1, 1)
        seen = (count - 1) * self.scatter + count * self.doubt
        self.covariance = (seen + USUAL_UNITS * np.diag(USUAL_SD**2)) / (count - 1 + USUAL_UNITS)

    def _match(self, unit: Unit, guess: Array) -> tuple[Array, Array]:
        """The likeliest shape, and its covariance."""
        from scipy.optimize import least_squares

        whiten = np.linalg.inv(np.linalg.cholesky(self.covariance))
        sd = np.sqrt(self._steps(unit, guess)) * np.hypot(self.level_noise, self._rate_error(unit, guess))

        def misfits(shape: Array) -> Array:
            errors = self._errors(unit, shape) / sd
            # Student's t, so that a step in the readings does not bend the curve.
            softened = np.sign(errors) * np.sqrt(5 * np.log1p(errors**2 / 4))
            # The life is where the curve ends, so the level must be right as well as the changes.
            level = self._errors(unit, shape).sum() / np.linalg.norm(sd)
            return np.concatenate([softened, [level], whiten @ (shape - self.mean)])

        found = least_squares(misfits, guess, x_scale=USUAL_SD, ftol=1e-4, max_nfev=40)
        return found.x, np.linalg.inv(found.jac.T @ found.jac)

    def _learn_misfit(self) -> None:
        """What the units' misfits share corrects the curve, and the rest is noise."""
        knots, shared, votes, scaled = np.linspace(0, 1, KNOTS), np.zeros(KNOTS - 1), np.zeros(KNOTS - 1), []
        for unit, shape in zip(self.units, self.shapes, strict=True):
            errors, phases = self._errors(unit, shape), unit.ages / math.exp(shape[0])
            shared += np.diff(np.interp(knots, phases, np.concatenate([[0.0], errors.cumsum()])))
            votes += knots[:-1] < phases[-1]
            gentle = self._rate_error(unit, shape) <= 1.5 * np.median(self._rate_error(unit, shape))
            scaled.append((errors / np.sqrt(self._steps(unit, shape)))[gentle])
        if len(self.units) >= 8:
            change = np.concatenate([[0.0], (shared / (votes + 5)).cumsum()])
            self.correction = self.correction + change - change[-1] * knots**8
        spread = float(np.quantile(np.abs(np.concatenate(scaled)), 0.8)) / 1.2816
        self.level_noise = max(spread, LEAST_LEVEL_NOISE)

    def _errors(self, unit: Unit, shape: Array) -> Array:
        curve = self.loss(unit.ages, shape)
        return np.asarray(np.diff(unit.losses * (1 - curve[0]) - curve))

    def _steps(self, unit: Unit, shape: Array) -> Array:
        return np.asarray(np.diff(unit.ages) / math.exp(shape[0]))

    def _rate_error(self, unit: Unit, shape: Array) -> Array:
        return RATE_NOISE * fade_curve.steepness(0.5 * (unit.ages[1:] + unit.ages[:-1]), shape)
