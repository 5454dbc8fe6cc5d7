"""A unit whose indicator is flat for most of its life, and then rises: a bearing, say.

Below `onset_level` the indicator says nothing of the time left, so the unit fails as the fleet does at its
age. Above it, the indicator climbs at the fleet's rate for that level times a pace of the unit's own, and
the unit fails in the hazard zone, unless it first fails abruptly.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from numpy.random import Generator
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from pfstream.dynamics.base import Dynamics, Inputs, Load
from pfstream.dynamics.observation import Notice, Preprocessor
from pfstream.settings import Settings
from pfstream.state import State, Values
from pfstream.weighted import Array

# Where an abrupt failure puts a path: past any hazard zone.
BROKEN = 1e15
# This only keeps the exponential finite.
LARGEST_LOG_PACE = 20.0
# The onset is announced at the same confidence as the published intervals have.
SURE = 0.95


class Lifetimes(Settings):
    """A Weibull distribution whose scale is known only from `units` lives, which gives it a longer tail:
    a share (1 + (age / scale) ** shape / units) ** −units outlives an age."""

    scale: PositiveFloat
    """The Weibull scale."""
    shape: PositiveFloat
    """The Weibull shape."""
    units: PositiveFloat
    """The number of lives behind the estimate. Fewer give the distribution a longer tail."""

    def cumulative_hazard(self, age: Array) -> Array:
        log_ratio = self.shape * np.log(np.maximum(age / self.scale, 1e-100)) - math.log(self.units)
        return np.asarray(self.units * np.logaddexp(0.0, log_ratio))

    def quantile(self, probability: float, age: float = 0.0) -> float:
        """Of the whole life of a unit that has reached `age`."""
        hazard = float(self.cumulative_hazard(np.array(age))) - math.log1p(-probability)
        return float(self.scale * (self.units * math.expm1(hazard / self.units)) ** (1 / self.shape))


class Onset(Dynamics):
    kind = "onset"
    states = ("value", "log_pace", "age")
    watched = "value"
    noises = 3

    lifetimes: Lifetimes
    """The Weibull distribution of the fleet's lives, which gives the prediction until wear begins."""
    onset_level: float
    """The level of the indicator at which wear begins."""
    onset_readings: PositiveInt = 3
    """The onset is announced after this many samples in a row above `onset_level`."""
    levels: tuple[float, ...] = Field(min_length=1)
    """The levels of the indicator at which `rates` has its values."""
    rates: tuple[PositiveFloat, ...]
    """How fast a typical unit's indicator rises at each of `levels`."""
    pace_sd: NonNegativeFloat
    """How much units differ in the logarithm of their pace of wear at the onset."""
    pace_noise: NonNegativeFloat = 0.0
    """The random walk of that logarithm."""
    value_noise: NonNegativeFloat = 0.0
    """The random walk of the indicator."""
    abrupt_share: float = Field(0.0, ge=0, le=1)
    """The share of the fleet's failure rate that still applies after the onset, for failures that give no
    more warning."""

    @model_validator(mode="after")
    def _check_curve(self) -> Self:
        if len(self.levels) != len(self.rates) or (np.diff(self.levels) <= 0).any():
            raise ValueError("levels must rise, and each needs a rate; mend levels or rates")
        return self

    def initial(self, count: int, u: Inputs, reading: float, rng: Generator) -> Array:
        blur, pace = rng.standard_normal((2, count))
        value = np.zeros(count) if math.isnan(reading) else reading + self.measurement_sd * blur
        return np.stack([value, self.pace_sd * pace, np.zeros(count)])

    def relocate(self, x: Array, u: Inputs, reading: float, rng: Generator) -> Array:
        """After a jump the pace is unknown again, but the age is not."""
        return np.vstack([self.initial(x.shape[1], u, reading, rng)[:2], x[2]])

    def advance(self, x: Array, u: Inputs, dt: float, noise: Array) -> Array:
        value, log_pace, age = self._worn(x, dt, noise)
        is_flat = x[0] < self.onset_level
        begins = is_flat & self._strikes(x[2], dt, 1.0, noise[2])
        value = np.where(begins, self.onset_level + self.measurement_sd, value)
        # Flat readings say nothing of the pace to come, so resampling must not narrow it.
        return np.stack([value, np.where(is_flat, self.pace_sd * noise[1], log_pace), age])

    def leap(
        self, x: Array, u: Inputs, loads: Mapping[str, Load], dt: float, noise: Array
    ) -> tuple[Array, Mapping[str, float | Array]]:
        value, log_pace, age = self._worn(x, dt, noise)
        # The fleet's lifetimes already count the wear that is yet to begin, so a flat path stays flat.
        is_flat = x[0] < self.onset_level
        breaks = self._strikes(x[2], dt, np.where(is_flat, 1.0, self.abrupt_share), noise[2])
        return np.stack([np.where(breaks, BROKEN, np.where(is_flat, x[0], value)), log_pace, age]), {}

    def _worn(self, x: Array, dt: float, noise: Array) -> tuple[Array, Array, Array]:
        value, log_pace, age = x
        span = np.where(value < self.onset_level, 0.0, dt * np.exp(np.minimum(log_pace, LARGEST_LOG_PACE)))
        midway = value + span / 2 * np.interp(value, self.levels, self.rates)
        rise = span * np.interp(midway, self.levels, self.rates)
        root = math.sqrt(dt)
        wander, change = self.value_noise * root * noise[0], self.pace_noise * root * noise[1]
        return value + rise + wander, log_pace + change, age + dt

    def _strikes(self, age: Array, dt: float, share: float | Array, noise: Array) -> Array:
        """Whether this share of the fleet's hazard strikes in a step. All particles are of one age."""
        from scipy.special import ndtr

        before, after = self.lifetimes.cumulative_hazard(age[0] + np.array([0.0, dt]))
        return np.asarray(ndtr(noise) < -np.expm1(share * (before - after)))

    def observe(self, x: Array, u: Inputs) -> Array:
        return np.asarray(x[0])

    def estimates(self, x: Array, u: Inputs) -> dict[str, Array]:
        rate = np.interp(x[0], self.levels, self.rates) * np.exp(np.minimum(x[1], LARGEST_LOG_PACE))
        return {"value": x[0], "rate": np.where(x[0] < self.onset_level, 0.0, rate)}

    def diffusion(self, name: str, x: Array) -> float | Array:
        return np.where(x[0] < self.onset_level, 0.0, self.value_noise**2) if name == "value" else 0.0

    def preprocessor(self) -> Preprocessor:
        return OnsetPreprocessor(self.onset_level, self.onset_readings)


class OnsetPreprocessor(Preprocessor):
    """Announces the onset, once in a life."""

    def __init__(self, level: float, readings: int) -> None:
        super().__init__(["value"], {})
        self._level, self._needed, self._above = level, readings, 0

    def review(self, particles: Array, weights: Array) -> Sequence[Notice]:
        if self._above >= self._needed:
            return ()
        self._above = self._above + 1 if weights @ (particles[0] >= self._level) > SURE else 0
        if self._above < self._needed:
            return ()
        return [Notice("onset", f"wear has begun: the indicator has stayed above {self._level:.3g}")]

    def get_state(self) -> State:
        return State({"readings_above": self._above}, super().get_state().run)

    def set_state(self, unit: Values, run: Values) -> None:
        super().set_state(unit, run)
        self._above = unit["readings_above"]
