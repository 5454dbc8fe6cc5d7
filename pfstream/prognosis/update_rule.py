"""When to predict again: the λ-interval metric of Rozas et al. (2020).

Take the interval around the filter's mean that holds λ of the filter's mass. `match` is the mass that
the standing prediction puts in it, for the same moment. It starts near λ and falls as the two part.
"""

import math
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, model_validator

from pfstream.prognosis.predictor import Prediction
from pfstream.settings import Settings
from pfstream.weighted import Array, most, quantiles

# With less of its mass still ahead, a prediction rests on too few paths: ten of the default 500.
OUTLIVED = 0.02


class Verdict(NamedTuple):
    match: float | None = None
    reason: str | None = None
    """Why a new prediction is due, if one is."""


class Age(NamedTuple):
    """A prediction's age in time of use and in samples, and the time of use that it was based on."""

    time: float
    samples: float
    based_on: float

    def after(self, dt: float, samples: float = 1) -> "Age":
        return Age(self.time + dt, self.samples + samples, self.based_on)


class UpdateRule(Settings):
    rule: Literal["lambda", "always"] = "lambda"
    interval_mass: float = Field(0.95, gt=0, lt=1)
    threshold: float = Field(0.85, ge=0, lt=1)
    least_half_width: NonNegativeFloat = 0.0
    max_age: PositiveFloat | None = None
    max_age_share: PositiveFloat | None = None
    least_age_samples: NonNegativeInt = 0
    warmup_samples: NonNegativeInt = 3

    @model_validator(mode="after")
    def _leave_room(self) -> "UpdateRule":
        if self.interval_mass <= self.threshold:
            raise ValueError(
                f"match starts near interval_mass (λ, {self.interval_mass}), so every sample would predict; "
                f"raise it above threshold ({self.threshold})"
            )
        return self

    def judge(
        self, prediction: Prediction | None, watched: Array, weights: Array, age: Age, tolerance: float = 0.0
    ) -> Verdict:
        if prediction is None:
            return Verdict(reason="first")
        mean = float(weights.dot(watched))
        apart, half_width = np.abs(watched - mean), self.least_half_width or tolerance
        if most(apart) >= half_width and weights.dot(apart < half_width) < self.interval_mass:
            half_width = max(float(quantiles(apart, weights, np.array([self.interval_mass]))[0]), half_width)
        match = prediction.fan.mass_between(mean - half_width, mean + half_width, age.time)

        if self.rule == "always":
            return Verdict(match, "always")
        if match < self.threshold:
            return Verdict(match, "mismatch")
        event_time = prediction.event_time
        if event_time.probability_by(age.time) > 1 - OUTLIVED or age.time >= event_time.times[-1]:
            return Verdict(match, "outlived")
        return Verdict(match, "age" if self._is_old(age, prediction.patience) else None)

    def _is_old(self, age: Age, patience: float) -> bool:
        greatest = min(self.max_age or math.inf, (self.max_age_share or math.inf) * (age.based_on or 1e-300))
        return age.time >= greatest and age.samples >= patience * self.least_age_samples
