"""A fatigue crack, by the Paris-Erdogan law: da/dN = exp(ω) C (β √a)ⁿ.

C and β cannot be told apart, so the unknown constants are n and `log_rate`, the logarithm of the mean
da/dN at `reference_length`. A step solves the law exactly, so it may be long. There are two noises:

- exp(ω) is new in every cycle. A step matches the mean and variance of the sum: see `jittered`.
- `spell` is a stretch of tougher or weaker metal. It is an Ornstein-Uhlenbeck process *along the crack*,
  and a step draws its end and its average, however far the crack grows.
"""

import math
from itertools import pairwise
from typing import Literal, Self

import numpy as np
from numpy.random import Generator
from pydantic import NonNegativeFloat, PositiveFloat, model_validator

from pfstream.dynamics.base import Inputs, widened
from pfstream.dynamics.wear.base import LARGEST_LOG, Span, Wear, bounded_exp, jittered
from pfstream.weighted import Array

# A crack, and an ultrasonic reading, stay this share of `size` inside it.
EDGE = 1e-6
# With a geometry factor the law has no closed form, so a step is taken in parts. More parts cost more time.
GEOMETRY_SUBSTEPS = 2


class Crack(Wear):
    kind = "crack"
    states = ("log_length", "log_rate", "exponent", "spell")
    constants = ("log_length", "log_rate", "exponent")
    noises = 3
    watched = "length"

    size: PositiveFloat
    """The part's thickness or width, where the crack stops."""
    reference_length: PositiveFloat = 1.0
    """The crack length at which the state `log_rate` is the logarithm of the growth per cycle."""
    pace_noise: NonNegativeFloat = 0.0
    """The random variation of the growth from one cycle to the next."""
    spell_sd: NonNegativeFloat = 0.0
    """How much tougher or weaker stretches of the metal change the logarithm of the growth rate."""
    spell_reach: PositiveFloat = 0.1
    """The length of such a stretch, as a share of the crack's length."""
    lengths: tuple[PositiveFloat, ...] = ()
    """The crack lengths at which `geometry` has its values."""
    geometry: tuple[float, ...] = ()
    """What the part's shape adds to the logarithm of the rate, at each of `lengths`."""
    sensor: Literal["direct", "ultrasonic"] = "direct"
    """`direct` reads the length. With `ultrasonic`, logit(reading / size) = offset + gain × logit(length /
    size) + noise."""
    sensor_offset: float = 0.0
    """The ultrasonic sensor's offset."""
    sensor_gain: PositiveFloat = 1.0
    """The ultrasonic sensor's gain."""

    @model_validator(mode="after")
    def _check_geometry(self) -> Self:
        if len(self.lengths) != len(self.geometry) or any(a >= b for a, b in pairwise(self.lengths)):
            raise ValueError("geometry needs a value for each of lengths, and those must rise; mend them")
        return self

    def new_units(self, count: int, rng: Generator) -> Array:
        x = super().new_units(count, rng)
        x[3] += self.spell_sd * rng.standard_normal(count)
        return x

    def wear(self, x: Array, span: Span, noise: Array) -> Array:
        spell = average = x[3]
        if self.spell_sd:
            reaches = np.maximum((self._grown(x, span * bounded_exp(spell)) - x[0]) / self.spell_reach, 1e-4)
            kept, ends_weight = np.exp(-reaches), np.tanh(reaches / 2) / reaches
            spell = kept * x[3] + self.spell_sd * np.sqrt(1 - kept**2) * noise[1]
            between = self.spell_sd * np.sqrt(2 * (1 - 2 * ends_weight) / reaches) * noise[2]
            average = ends_weight * (x[3] + spell) + between
        growth = np.expm1(self._grown(x, span * bounded_exp(average)) - x[0])
        luck = jittered(span, self.pace_noise, noise[0]) / np.maximum(span, 1e-100)
        log_length = np.minimum(x[0] + np.log1p(np.maximum(growth * luck, 0.0)), self._end)
        return np.stack([log_length, x[1], x[2], spell])

    @property
    def _end(self) -> float:
        return math.log(self.size * (1 - EDGE))

    def _grown(self, x: Array, span: Array) -> Array:
        log_length, bend = np.asarray(x[0]), x[2] / 2 - 1
        if not self.geometry:
            log_length = log_length + _growth(self._speed(x, log_length) * span, bend)
            return np.asarray(np.minimum(log_length, self._end))
        for _ in range(GEOMETRY_SUBSTEPS):
            straight = self._speed(x, log_length) * span / GEOMETRY_SUBSTEPS
            guess = _growth(straight, bend) + 1e-9
            secant = (self._shape(log_length + guess) - self._shape(log_length)) / guess
            log_length = np.minimum(log_length + _growth(straight, bend + secant), self._end)
        return log_length

    def _speed(self, x: Array, log_length: Array) -> Array:
        """d ln a / dN, without the noise."""
        paris = x[1] + x[2] / 2 * (log_length - math.log(self.reference_length))
        return bounded_exp(paris + self._shape(log_length) - log_length)

    def _shape(self, log_length: Array) -> Span:
        return np.interp(log_length, np.log(self.lengths), self.geometry) if self.geometry else 0.0

    def placed(self, x: Array, u: Inputs, readings: Array) -> Array:
        if self.sensor == "ultrasonic":
            length = self._from_logit((self._logit(readings) - self.sensor_offset) / self.sensor_gain)
        else:
            length = np.clip(np.abs(readings), EDGE * self.size, (1 - EDGE) * self.size)
        return np.stack([np.log(length), *x[1:]])

    def quantity(self, name: str, x: Array, u: Inputs) -> Array:
        return bounded_exp(x[0]) if name == "length" else super().quantity(name, x, u)

    def observe(self, x: Array, u: Inputs) -> Array:
        length = bounded_exp(x[0])
        if self.sensor == "direct":
            return length
        return self._from_logit(self.sensor_offset + self.sensor_gain * self._logit(length))

    def misfit(self, x: Array, u: Inputs, reading: Span) -> Array:
        if self.sensor == "direct":
            return np.asarray((reading - self.observe(x, u)) / widened(self.measurement_sd, u))
        return (self._logit(reading) - self._logit(self.observe(x, u))) / self.measurement_sd

    def reading_sd(self, x: Array, u: Inputs) -> float | Array:
        if self.sensor == "direct":
            return self.measurement_sd
        reading = self.observe(x, u)
        return self.measurement_sd * reading * (1 - reading / self.size)

    def measure(self, x: Array, u: Inputs, noise: Array) -> Array:
        return self.blurred(self.observe(x, u), noise)

    def blurred(self, reading: Span, noise: Array) -> Array:
        if self.sensor == "direct":
            return super().blurred(reading, noise)
        return self._from_logit(self._logit(reading) + self.measurement_sd * noise)

    def estimates(self, x: Array, u: Inputs) -> dict[str, Array]:
        length = bounded_exp(x[0])
        rate = length * self._speed(x, x[0]) * bounded_exp(x[3])
        return {"length": length, "rate": rate, "exponent": x[2]}

    def _logit(self, length: Span) -> Array:
        share = np.clip(length / self.size, EDGE, 1 - EDGE)
        return np.asarray(np.log(share / (1 - share)))

    def _from_logit(self, logit: Array) -> Array:
        return self.size * np.clip(1 / (1 + bounded_exp(-logit)), EDGE, 1 - EDGE)


def _growth(straight: Array, bend: Array) -> Array:
    """How far y gets with y' ∝ exp(bend × y), if it would get `straight` with no bend."""
    bend = np.where(np.abs(bend) < 1e-9, 1e-9, bend)
    runaway = bend * straight
    growth = -np.log1p(-np.minimum(runaway, 1 - 1e-12)) / bend
    return np.where(runaway < 1, np.minimum(growth, LARGEST_LOG), LARGEST_LOG)
