"""A cell's capacity over its life: a double exponential, with regeneration.

    value = start − (start − worn_out) · loss(age) + offset + misfit + regeneration

No cell follows the curve exactly. `offset` is the error that stays, and `misfit` the one that passes.
Without them, the filter would treat correlated errors as independent, and become too sure of the curve.
`regeneration` is capacity that a rest brings back, and that is soon lost again.
"""

import math

import numpy as np
from numpy.random import Generator
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from pfstream.dynamics.base import Inputs, PartlyLinear
from pfstream.dynamics.fade import curve as fade_curve
from pfstream.dynamics.fade.experience import Experience, ExperiencePreprocessor
from pfstream.dynamics.observation import Preprocessor
from pfstream.dynamics.prior import Prior
from pfstream.weighted import Array

CONSTANTS = ("start", *fade_curve.SHAPE)
START, LOG_LIFE, AGE, OFFSET, MISFIT, REGENERATION = 0, 1, 7, 8, 9, 10
SHAPE = slice(LOG_LIFE, AGE)

# The chance, before its first reading, that a cell is not new. We assume that most logs start with a new one.
USED_SHARE = 0.05
# Enough guesses at a cell's age that some agree with its first reading.
CANDIDATES_PER_PARTICLE = 10
# As sds of a logarithm: we assume that a change of duty, or an odd cell, can about halve or double a life.
PACE_CHANGE_SD, ODD_LIFE_SD = 0.5, 0.6


class CapacityFade(PartlyLinear):
    kind = "capacity-fade"
    states = (*CONSTANTS, "age", "offset", "misfit", "regeneration")
    linear_rows = slice(OFFSET, None)
    nonlinear_noises = 1
    noises = 4
    watched = "value"

    prior: Prior
    """What is known of the fade curve's constants before the first reading."""
    odd_share: float = Field(0.0, ge=0, le=1)
    """The share of cells whose life is unusual. The logarithm of their life has a further standard deviation
    of 0.6."""
    worn_out: float
    """The capacity at the end of the curve. A *span* is the capacity when new, less this."""
    correction: tuple[float, ...] = ()
    """Spans that are added to the loss at evenly spaced shares of the life. `fit` learns them from 8 or more
    cells."""
    level_noise: NonNegativeFloat = 0.02
    """The lasting error that builds up over a life, in spans."""
    knee_noise: NonNegativeFloat = 0.04
    """Further lasting error, in spans, which grows with the slope of the knee."""
    settling_sd: NonNegativeFloat = 0.0
    """The lasting error that arises in about the first tenth of the life, in spans."""
    roughness: NonNegativeFloat = 0.0
    """An allowance for a cell whose readings are noisier than `measurement_sd`."""
    misfit_sd: NonNegativeFloat = 0.0
    """The size of the curve's temporary error."""
    misfit_time: PositiveFloat = 1.0
    """The time constant with which that error passes."""
    pace_changes: NonNegativeFloat = 0.02
    """The expected number of changes of duty in a life. Each stretches the rest of the life by a factor whose
    logarithm has a standard deviation of 0.5."""
    search_changes: NonNegativeFloat = 0.1
    """Further such changes, which only the `marginal` filter tries, to find a life that it ruled out too
    soon."""
    regeneration_rate: NonNegativeFloat = 0.0
    """The number of rests in one time unit that bring back some capacity."""
    regeneration_size: NonNegativeFloat = 0.0
    """The mean capacity that a rest brings back."""
    regeneration_time: PositiveFloat = 1.0
    """The time constant with which that capacity is lost again."""
    experience: Experience | None = None
    """The records of the failed cells, from which a regression gives a second estimate of a cell's life.
    `fit` writes this table."""

    @model_validator(mode="after")
    def _check_prior(self) -> "CapacityFade":
        if not {"start", "log_life"} <= set(self.prior.names) <= set(CONSTANTS):
            optional = ", ".join(CONSTANTS[2:])
            raise ValueError(f"prior.names will not do; name start and log_life, and any of {optional}")
        return self

    def initial(self, count: int, u: Inputs, reading: float, rng: Generator) -> Array:
        if math.isnan(reading):
            return self._new_units(count, rng)
        x = self._of_any_age(count, reading, rng)
        x[OFFSET] = rng.normal(0.0, self.measurement_sd, count)
        x[START] += self._usual_regeneration - x[REGENERATION] - x[MISFIT]
        return x

    def relocate(self, x: Array, u: Inputs, reading: float, rng: Generator) -> Array:
        """A step in the readings moves the level, and says nothing of the curve."""
        found = x.copy()
        found[OFFSET] += rng.normal(reading, self.measurement_sd, x.shape[1]) - self.observe(x, u)
        return found

    def advance(self, x: Array, u: Inputs, dt: float, noise: Array) -> Array:
        after = self._aged(x, dt, self.pace_changes, noise[0])
        after[OFFSET] += np.sqrt(self._wander(x, dt / 2) * dt) * noise[1]
        kept, fresh = self._misfit_step(dt)
        after[MISFIT] = kept * x[MISFIT] + math.sqrt(fresh) * noise[2]
        decay, mean, variance = self._regeneration_step(dt)
        after[REGENERATION] = decay * x[REGENERATION] + _bursts(mean, variance, noise[3])
        return after

    def advance_centres(
        self, x: Array, weights: Array, u: Inputs, dt: float, noise: Array
    ) -> tuple[Array, Array, Array]:
        # Extra changes of pace let the particles find a life that they had ruled out too soon.
        after = self._aged(x, dt, self.pace_changes + self.search_changes, noise[0])
        decay, mean, variance = self._regeneration_step(dt)
        after[REGENERATION] = decay * x[REGENERATION] + mean
        kept, fresh = self._misfit_step(dt)
        after[MISFIT] *= kept
        wander = float(weights @ self._wander(x, dt / 2)) * dt
        return (
            after,
            np.array([1.0, kept, decay]),
            np.array([wander, fresh, variance]) + (1e-4 * self.measurement_sd) ** 2,
        )

    def observe(self, x: Array, u: Inputs) -> Array:
        trend = x[START] - self._span(x) * self._loss(x)
        return np.asarray(trend + x[OFFSET:].sum(axis=0) - self._usual_regeneration)

    def linearise(self, x: Array, weights: Array, u: Inputs) -> tuple[Array, Array, float]:
        return self.observe(x, u), np.ones(3), self.reading_sd(x, u)

    def reading_sd(self, x: Array, u: Inputs) -> float:
        return math.hypot(self.measurement_sd, self.roughness)

    def diffusion(self, name: str, x: Array) -> float | Array:
        return self._wander(x, 0.0) + 2 * self.misfit_sd**2 / self.misfit_time if name == "value" else 0.0

    def estimates(self, x: Array, u: Inputs) -> dict[str, Array]:
        life = fade_curve.life(x[LOG_LIFE])
        return {
            "value": self.observe(x, u),
            "fade_rate": self._span(x) * fade_curve.steepness(x[AGE], x[SHAPE]) / life,
            "life_used": np.clip(x[AGE] / life, 0.0, 1.0),
            "regeneration": np.maximum(x[REGENERATION], 0.0),
        }

    def preprocessor(self) -> Preprocessor:
        return (
            ExperiencePreprocessor(self.experience, self.worn_out)
            if self.experience
            else super().preprocessor()
        )

    def _new_units(self, count: int, rng: Generator) -> Array:
        x = np.zeros((len(self.states), count))
        for name, values in self.prior.draw(count, rng).items():
            x[self.states.index(name)] = values
        x[LOG_LIFE] += (rng.random(count) < self.odd_share) * rng.normal(0.0, ODD_LIFE_SD, count)
        x[MISFIT] = rng.normal(0.0, self.misfit_sd, count)
        _, mean, variance = self._regeneration_step(math.inf)
        x[REGENERATION] = _bursts(mean, variance, rng.standard_normal(count))
        return x

    def _of_any_age(self, count: int, reading: float, rng: Generator) -> Array:
        """A low first reading may be from a small new cell or from a used one, so weigh guesses at both."""
        x = self._new_units(count * CANDIDATES_PER_PARTICLE, rng)
        size, usual = x.shape[1], float(np.median(x[START]))
        spread = max(float(x[START].std()), 0.1 * abs(usual - self.worn_out), self.measurement_sd)
        is_used = rng.random(size) < 0.5
        x[AGE] = is_used * rng.random(size) * fade_curve.life(x[LOG_LIFE])
        lost = np.minimum(self._loss(x), 1.0)
        x[START] = np.where(is_used, rng.normal(usual, spread, size), reading)
        gap = (reading - x[START] + self._span(x) * lost) / (0.25 * spread)
        as_used = USED_SHARE * 4 * np.exp(-0.5 * np.minimum(gap * gap, 1000.0))
        as_new = (1 - USED_SHARE) * (1 + ((reading - usual) / spread) ** 2 / 8) ** -4.5
        weights = np.where(is_used, as_used, as_new)
        x = x[:, rng.choice(size, count, p=weights / weights.sum())]
        # Meet the reading exactly, by moving the start. Late in life that has little effect, so move the age.
        for _ in range(3):
            gap = reading - x[START] + self._span(x) * self._loss(x)
            slope = self._span(x) * fade_curve.steepness(x[AGE], x[SHAPE]) / fade_curve.life(x[LOG_LIFE])
            lost = self._loss(x)
            x[START] += np.where(lost < 0.3, gap / np.maximum(1 - lost, 0.7), 0.0)
            x[AGE] -= np.where(lost < 0.3, 0.0, gap / slope)
        return x

    def _aged(self, x: Array, dt: float, changes: float, noise: Array) -> Array:
        """Now and then a unit's duty changes, and the rest of its curve is stretched or squeezed."""
        from scipy.special import ndtr, ndtri

        after = x.copy()
        chance = -np.expm1(-changes * dt / fade_curve.life(x[LOG_LIFE]))
        tail = 2 * ndtr(-np.abs(noise))
        changed = np.flatnonzero(tail < chance)
        size = -ndtri(np.maximum(0.5 * tail[changed] / chance[changed], 1e-9))
        stretch = PACE_CHANGE_SD * np.sign(noise[changed]) * size
        after[AGE] += dt / 2
        after[LOG_LIFE, changed] += stretch
        after[AGE, changed] *= np.exp(stretch)
        after[AGE] += dt / 2
        return after

    def _span(self, x: Array) -> Array:
        return np.asarray(np.maximum(x[START] - self.worn_out, self.measurement_sd))

    def _loss(self, x: Array) -> Array:
        return fade_curve.loss(x[AGE], x[SHAPE], self.correction)

    def _wander(self, x: Array, ahead: float) -> Array:
        """The offset's variance in unit time."""
        noises = self.level_noise, self.knee_noise, self.settling_sd
        in_a_life = fade_curve.straying(x[AGE] + ahead, x[SHAPE], *noises)
        return np.asarray(self._span(x) ** 2 * in_a_life / fade_curve.life(x[LOG_LIFE]))

    def _misfit_step(self, dt: float) -> tuple[float, float]:
        kept = math.exp(-dt / self.misfit_time)
        return kept, self.misfit_sd**2 * (1 - kept**2)

    @property
    def _usual_regeneration(self) -> float:
        return self.regeneration_rate * self.regeneration_size * self.regeneration_time

    def _regeneration_step(self, dt: float) -> tuple[float, float, float]:
        """The share that is kept over a step, and the mean and variance of what new rests add."""
        decay, usual = math.exp(-dt / self.regeneration_time), self._usual_regeneration
        return decay, usual * (1 - decay), usual * self.regeneration_size * (1 - decay**2)


def _bursts(mean: float, variance: float, noise: Array) -> Array:
    """Draws with this mean and variance: mostly nothing, and now and then an exponential amount."""
    if not variance:
        return np.full_like(noise, mean)
    from scipy.special import log_ndtr

    exponential = -log_ndtr(-noise)
    chance = 2 * mean**2 / (mean**2 + variance)
    if chance >= 1:
        return np.asarray(mean + math.sqrt(variance) * (exponential - 1))
    return np.asarray(mean / chance * np.maximum(exponential + math.log(chance), 0.0))
