"""When to predict again: the λ-interval metric of Rozas et al. (2020).

Take the interval around the filter's mean that holds λ of the filter's mass. `match` is the mass that
the standing prediction puts in it, for the same moment. It starts near λ and falls as the two part.
"""

from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, model_validator

from pfstream.prognosis.predictor import Prediction
from pfstream.settings import Settings
from pfstream.weighted import Array, quantiles

# With less of its mass still ahead, a prediction has too few paths left to speak for the future.
OUTLIVED = 0.02


class Verdict(NamedTuple):
    match: float | None = None
    reason: str | None = None
    """Why a new prediction is due, if one is."""


class UpdateRule(Settings):
    rule: Literal["lambda", "always"] = "lambda"
    interval_mass: float = Field(0.95, gt=0, lt=1)
    threshold: float = Field(0.85, ge=0, lt=1)
    least_half_width: NonNegativeFloat = 0.0
    max_age: PositiveFloat | None = None
    warmup_samples: NonNegativeInt = 3

    @model_validator(mode="after")
    def _leave_room(self) -> "UpdateRule":
        if self.interval_mass <= self.threshold:
            raise ValueError(
                f"match starts near interval_mass (λ, {self.interval_mass}), so every sample would predict; "
                f"raise it above threshold ({self.threshold})"
            )
        return self

    def judge(self, prediction: Prediction | None, watched: Array, weights: Array, t: float) -> Verdict:
        if prediction is None:
            return Verdict(reason="first")
        age = t - prediction.t
        mean = float(weights @ watched)
        reach = quantiles(np.abs(watched - mean), weights, np.array([self.interval_mass]))
        half_width = max(float(reach[0]), self.least_half_width)
        match = prediction.fan.mass_between(mean - half_width, mean + half_width, age)

        if self.rule == "always":
            return Verdict(match, "always")
        if match < self.threshold:
            return Verdict(match, "mismatch")
        if prediction.event_time.probability_by(age) > 1 - OUTLIVED or age >= prediction.event_time.times[-1]:
            return Verdict(match, "outlived")
        if self.max_age and age >= self.max_age:
            return Verdict(match, "age")
        return Verdict(match)
