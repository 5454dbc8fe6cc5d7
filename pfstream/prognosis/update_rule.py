"""When to predict again: the λ-interval metric of Rozas et al. (2020).

Take the interval around the filter's mean that holds λ of the filter's mass. `match` is the mass that
the standing prediction puts in it, for the same moment. It starts near λ and falls as the two part.
The paper measures that for the watched quantity. With `evidence = "all"` it is measured for the time left,
the load and the slow parameters too, and the lowest counts.
"""

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, model_validator

from pfstream.prognosis.distribution import TAIL
from pfstream.prognosis.prediction import Prediction
from pfstream.settings import Settings
from pfstream.weighted import Array, Normal, most, quantiles

# With less of its mass still ahead, a prediction rests on too few paths: ten of the default 500.
OUTLIVED = 0.02
# "Beyond the horizon" means less as the horizon draws near, so it holds for this share of the way.
HORIZON_USED = 0.05
# A prediction that looks further ahead than its past reaches back is too coarse for the last stretch. Unless
# it is revised, it holds for this share of its median time.
FAR_SIGHTED_UNTIL = 0.55
# The values below are judgements, checked by benchmarks/update_rule.py.
# A revised answer is good wherever the paths went, so the level need only be within this many fans' widths,
# and the interval of the time left is widened by this factor.
FAN_WIDTHS, REVISED_SLACK = 1.0, 1.2
# A few hundred paths reach no further than this normal score, so nothing past it can be reweighted.
PATHS_REACH = 3.5
# The least half-width for a load or a slow parameter, as a share of it. The consumption comes with no
# sd of its own, and any error in it is the same error in the range.
LEAST_SHARE, LEAST_SHARES = 0.15, {"wh_per_km": 0.03}
# The time left moves in step with a load or a capacity, but by only about this share of a change in these.
EFFECTS = {"resistance": 0.3}


class Verdict(NamedTuple):
    match: float | None = None
    reason: str | None = None
    """Why a new prediction is due, if one is."""
    mismatch: str | None = None
    """What has stopped matching, if that is why."""


class Age(NamedTuple):
    """A prediction's age in time of use and in samples, and the time of use that it was based on."""

    time: float
    samples: float
    based_on: float

    def after(self, dt: float, samples: float = 1) -> "Age":
        return Age(self.time + dt, self.samples + samples, self.based_on)


class UpdateRule(Settings):
    rule: Literal["lambda", "always"] = "lambda"
    """`lambda` predicts again when the last prediction stops agreeing with the estimate. `always` predicts at
    every sample."""
    evidence: Literal["level", "all"] = "level"
    """What must agree. `level` compares only the main estimate, as Rozas et al. do. `all` also compares the
    time left, the load and the slow parameters, and most shipped and fitted models set it."""
    interval_mass: float = Field(0.95, gt=0, lt=1)
    """λ, the share of the filter's probability in the interval around its mean. `match` is the probability
    that the standing prediction gives to the same interval."""
    threshold: float = Field(0.85, ge=0, lt=1)
    """A new prediction is made when `match` falls under this. It must be less than `interval_mass`."""
    least_half_width: NonNegativeFloat = 0.0
    """The interval reaches at least this far on each side, in the unit of the main estimate. Raising it makes
    predictions rarer."""
    max_age: PositiveFloat | None = None
    """A prediction is replaced after this much time in use, even if it still agrees."""
    max_age_share: PositiveFloat | None = None
    """The same limit, as a share of the time in use before the prediction was made."""
    least_age_samples: NonNegativeInt = 0
    """The two age limits wait until about this many samples have come since the prediction."""
    warmup_samples: NonNegativeInt = 3
    """The first prediction is made at this sample."""

    @model_validator(mode="after")
    def _leave_room(self) -> "UpdateRule":
        if self.interval_mass <= self.threshold:
            raise ValueError(
                f"match starts near interval_mass (λ, {self.interval_mass}), so every sample would predict; "
                f"raise it above threshold ({self.threshold})"
            )
        return self

    def level_match(
        self,
        prediction: Prediction,
        watched: Array,
        weights: Array,
        lasted: float,
        tolerance: float = 0.0,
        reach: float = 0.0,
    ) -> float:
        """The paper's metric, for the watched quantity.

        The kind's `tolerance` stands in for an unset `least_half_width`, and `reach` widens either.
        """
        mean = float(weights.dot(watched))
        apart, half_width = np.abs(watched - mean), max(self.least_half_width or tolerance, reach)
        # Paths that pass the horizon say little about how the level matters, so they earn it no slack.
        if prediction.sensitivity and prediction.beyond_horizon <= TAIL:
            half_width = max(half_width, FAN_WIDTHS * prediction.fan.width(lasted))
        if most(apart) >= half_width and weights.dot(apart < half_width) < self.interval_mass:
            half_width = max(float(quantiles(apart, weights, np.array([self.interval_mass]))[0]), half_width)
        return prediction.fan.mass_between(mean - half_width, mean + half_width, lasted)

    def lateness_match(self, lateness: Normal) -> float:
        """The metric for the time left, in the normal scores of the prediction as it was published."""
        if abs(lateness.mean) + 2 * lateness.sd > PATHS_REACH:
            return 0.0
        return self._mass_near(lateness._replace(sd=REVISED_SLACK * lateness.sd), Normal(0.0, 1.0), 0.0)

    def belief_match(self, name: str, then: Normal | None, now: Normal, blur: float = 0.0) -> float:
        """The metric both ways round, since a belief that has grown vaguer outdates a prediction too.

        `blur` is a relative sd that the answer has from another cause. A change must show through it.
        """
        if then is None:
            return 0.0
        share, hidden = LEAST_SHARES.get(name, LEAST_SHARE), blur * then.mean / EFFECTS.get(name, 1.0)
        then, now = (Normal(mean, math.hypot(sd, hidden)) for mean, sd in (then, now))
        return min(self._mass_near(now, then, share), self._mass_near(then, now, share))

    def judge(self, prediction: Prediction, matches: Mapping[str, float], age: Age) -> Verdict:
        lowest = min(matches, key=matches.__getitem__)
        match = matches[lowest]
        if self.rule == "always":
            return Verdict(match, "always")
        if match < self.threshold:
            return Verdict(match, "mismatch", lowest)
        if self._is_outlived(prediction, age):
            return Verdict(match, "outlived")
        return Verdict(match, "age" if self._is_old(age, prediction.patience) else None)

    def _mass_near(self, centre: Normal, other: Normal, least_share: float) -> float:
        """The mass that `other` puts in the λ-interval of `centre`."""
        half_width = NormalDist().inv_cdf((1 + self.interval_mass) / 2) * centre.sd
        half_width = max(half_width, least_share * abs(centre.mean), 1e-100)
        mass = NormalDist(other.mean - centre.mean, max(other.sd, 1e-200)).cdf
        return mass(half_width) - mass(-half_width)

    def _is_outlived(self, prediction: Prediction, age: Age) -> bool:
        """Whether the asset has lasted beyond what the prediction can speak for."""
        if prediction.sensitivity and not prediction.sensitivity.covers(age.time):
            return True
        event_time, median = prediction.at(age.time), prediction.spread.mean
        holds_for = float(prediction.event_time.times[-1])
        if self.evidence == "all":
            if event_time.beyond_horizon > TAIL:
                holds_for *= HORIZON_USED
            elif median > age.based_on and not prediction.sensitivity:
                holds_for = FAR_SIGHTED_UNTIL * median
        return age.time >= holds_for or event_time.probability_by(age.time) > 1 - OUTLIVED

    def _is_old(self, age: Age, patience: float) -> bool:
        greatest = min(self.max_age or math.inf, (self.max_age_share or math.inf) * (age.based_on or 1e-300))
        return age.time >= greatest and age.samples >= patience * self.least_age_samples
