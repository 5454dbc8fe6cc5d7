"""One machine that has never failed: a named feature, followed to a limit.

With no fleet, the machine supplies both scales. Levels are shares of the *way* from its healthy level to the
limit, and times are shares of its age. `baseline` finds the healthy level, and says when there is a trend.

With no trend, the present is taken for a random moment of the life, so the hazard is 1 / age. That is worth a
lower bound and no more. With a trend, the level climbs faster the higher it is, at a pace that drifts. It
also wanders, as a bearing's does when a spall is rolled smooth, so healing widens the answer and does not
end the climb. And it may take off at any time, as bearings do.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator
from pydantic import Field, NonNegativeFloat, PrivateAttr

from pfstream.dynamics.base import Dynamics, Inputs, Load
from pfstream.dynamics.observation import Notice, Observation, Preprocessor
from pfstream.dynamics.wear.baseline import LEAST_RISE, Baseline
from pfstream.sample import Sample
from pfstream.state import State, Values
from pfstream.weighted import Array

# The figures in this file are judgements, checked by benchmarks/one_rig.py.
# At a pace of 1 the climb takes as long as the life so far. Damage mostly grows in less time than it took
# to start, so the prior of the pace's logarithm is this: 95% of climbs take from 0.07 to 8 ages.
LOG_PACE, LOG_PACE_SD = 0.3, 1.2
# The climb is this many times as steep at the limit as at the start. A limit is often four times the healthy
# level, and then this is exponential growth.
STEEPENING = 4.0
# In one age the level wanders by at least this share of the way: when healthy, and more at the limit.
HEALTHY_WANDER, WORN_WANDER = 0.04, 0.25
# A prediction still matches while the level is within this share of the way from where it was expected,
# plus what it has lately wandered by in this share of an age.
TOLERANCE, TOLERATED_AGES = 0.1, 0.05
# This only keeps the exponentials finite.
LARGEST_LOG = 20.0


class Past(NamedTuple):
    """What the preprocessor has learnt from the readings so far. It travels among the inputs."""

    baseline: float
    way: float
    """From the baseline to the limit, so it is negative for a feature that falls."""
    noise: float
    wander: float
    trend: float
    age: float
    """The machine's age now, or the time that it is known to have lasted if that is longer."""
    usual_log_pace: float


class Rig(Dynamics):
    kind = "rig"
    states = ("value", "log_pace", "age")
    watched = "value"
    noises = 3

    feature: str = Field(min_length=1)
    """The name of the feature to follow, such as `rms`. For one such as `rms_ch2`, set `indicator.channels`
    too."""
    healthy: tuple[float, float] | None = None
    """The healthy level and the worst level that was still healthy, if you know them. If unset, they are
    learnt from the readings."""
    lasted: NonNegativeFloat = 0.0
    """How long the machine is known to have run already. Its age counts as at least this."""
    sudden: NonNegativeFloat = 1.0
    """How often a damaged machine suddenly runs away to the limit, in a time as long as its age. Set 0 for
    wear that is known to be smooth."""

    # The limit belongs to the hazard, so that changing it keeps what a tracker has learnt.
    _limit: float = PrivateAttr(1.0)
    _sign: float = PrivateAttr(1.0)

    def towards(self, limit: float, is_rising: bool) -> Self:
        aimed = self.model_copy()
        aimed._limit, aimed._sign = limit, 1.0 if is_rising else -1.0
        return aimed

    def past(self, u: Inputs) -> Past:
        """With no readings to learn from, as in a simulation, the machine is wearing from a usual level."""
        if "way" in u:
            return Past(*(float(u[name]) for name in Past._fields))
        baseline = self.healthy[0] if self.healthy else self._limit * STEEPENING**-self._sign
        return Past(baseline, self._limit - baseline, self.measurement_sd, 0.0, 1.0, self.lasted, LOG_PACE)

    def has_trend(self, u: Inputs) -> bool:
        return bool(u.get("trend"))

    def tolerance(self, u: Inputs) -> float:
        past = self.past(u)
        return TOLERANCE * abs(past.way) + math.sqrt(past.wander * TOLERATED_AGES * past.age)

    def initial(self, count: int, u: Inputs, reading: float, rng: Generator) -> Array:
        past, (blur, pace) = self.past(u), rng.standard_normal((2, count))
        value = (past.baseline if math.isnan(reading) else reading) + past.noise * blur
        return np.stack([value, past.usual_log_pace + LOG_PACE_SD * pace, np.zeros(count)])

    def relocate(self, x: Array, u: Inputs, reading: float, rng: Generator) -> Array:
        """After a jump the pace is unknown again, but the age is not."""
        return np.vstack([self.initial(x.shape[1], u, reading, rng)[:2], x[2]])

    def advance(self, x: Array, u: Inputs, dt: float, noise: Array) -> Array:
        past = self.past(u)
        value, log_pace = self._worn(x, past, dt, noise)
        # Flat readings say nothing of the pace to come, so resampling must not narrow it.
        return np.stack([value, log_pace if past.trend else LOG_PACE + LOG_PACE_SD * noise[1], x[2] + dt])

    def leap(
        self, x: Array, u: Inputs, loads: Mapping[str, Load], dt: float, noise: Array
    ) -> tuple[Array, Mapping[str, float | Array]]:
        from scipy.special import log_ndtr

        past = self.past(u)
        value, log_pace = self._worn(x, past, dt, noise) if past.trend else x[:2]
        if hazard := self.sudden if past.trend else 1.0:
            # A share (age / (age + wait)) ** hazard is still waiting after `wait`.
            waits = np.expm1(np.minimum(-log_ndtr(noise[2]) / hazard, LARGEST_LOG))
            share = np.maximum(waits * _age(x, past, 1e-6 * dt) / dt, 1e-6)
            # The straight line to this value meets the limit at that share of the step.
            value = np.where(share < 1, x[0] + (self._limit - x[0]) / share, value)
        return np.stack([value, log_pace, x[2] + dt]), {}

    def _worn(self, x: Array, past: Past, dt: float, noise: Array) -> tuple[Array, Array]:
        worn = np.clip((x[0] - past.baseline) / past.way, 0.0, 1.0)
        # A prediction keeps the present age as its scale, since damage does not slow down as it gets older.
        ages = dt / (past.age or _age(x, past, dt))
        wander = (HEALTHY_WANDER + past.trend * WORN_WANDER * worn) * past.way
        value = x[0] + np.sqrt(wander**2 * ages + past.wander * dt) * noise[0]
        if past.trend:
            value += past.way * _climb(worn, ages * np.exp(np.minimum(x[1], LARGEST_LOG)))
        # The pace is forgotten over about an age, so a machine that has levelled off may climb again.
        kept, usual = math.exp(-ages), past.usual_log_pace
        return value, usual + kept * (x[1] - usual) + LOG_PACE_SD * math.sqrt(1 - kept**2) * noise[1]

    def observe(self, x: Array, u: Inputs) -> Array:
        return np.asarray(x[0])

    def reading_sd(self, x: Array, u: Inputs) -> float | Array:
        return u.get("noise", self.measurement_sd)

    def estimates(self, x: Array, u: Inputs) -> dict[str, Array]:
        past = self.past(u)
        return {"value": x[0], "wear": (x[0] - past.baseline) / past.way}

    def preprocessor(self) -> Preprocessor:
        return RigPreprocessor(self, self._limit, self._sign)


def _age(x: Array, past: Past, least: float) -> float:
    """All particles are of one age."""
    return max(float(x[2, 0]), past.age, least, 1e-100)


def _climb(worn: Array, span: Array) -> Array:
    """The share of the way that is gained in a span, of which the whole climb takes 1."""
    return np.asarray((1 / (STEEPENING - 1) + worn) * math.log(STEEPENING) * span)


class RigPreprocessor(Preprocessor):
    """Learns the baseline and the noise from the readings, and announces a trend and its end."""

    def __init__(self, rig: Rig, limit: float, sign: float) -> None:
        super().__init__(rig.measurements, {})
        self._rig, self._limit, self._sign = rig, sign * limit, sign
        self._baseline = Baseline(rig.measurement_sd)
        self._announced = False

    def read(self, sample: Sample, dt: float) -> Observation:
        observation, baseline, sign = super().read(sample, dt), self._baseline, self._sign
        if not math.isnan(observation.reading):
            baseline.age += dt
            known = [sign * level for level in self._rig.healthy or ()]
            # Once the machine has run for as long as that stretch, it is known to be past running in.
            baseline.add(
                sign * observation.reading, self._limit, known[: 1 + (baseline.age < self._rig.lasted)]
            )
        if baseline.readings:
            observation.inputs.update(self._past()._asdict())
        return observation

    def review(self, particles: Array, weights: Array) -> list[Notice]:
        if self._announced == self._baseline.has_trend:
            return []
        self._announced = self._baseline.has_trend
        feature, level = self._rig.feature, f"its healthy level of {self._past().baseline:.3g}"
        if self._announced:
            return [Notice("onset", f"wear has begun: {feature} has left {level}")]
        return [Notice("flat", f"there is no trend now: {feature} is back at {level}")]

    def get_state(self) -> State:
        unit = {"baseline": self._baseline.to_values(), "announced": self._announced}
        return State(unit, super().get_state().run)

    def set_state(self, unit: Values, run: Values) -> None:
        super().set_state(unit, run)
        self._baseline, self._announced = Baseline(**unit["baseline"]), unit["announced"]

    def _past(self) -> Past:
        seen, sign = self._baseline, self._sign
        way, age = sign * seen.way(self._limit), max(seen.age, self._rig.lasted)
        pace = self._usual_log_pace(age) if seen.has_trend and seen.age else LOG_PACE
        return Past(sign * seen.level, way, seen.noise, seen.wander, float(seen.has_trend), age, pace)

    def _usual_log_pace(self, age: float) -> float:
        """The trend's own mean pace counts as far as it has filled the life, and the prior for the rest."""
        seen = self._baseline
        since = seen.blocks[seen.last_healthy() :]
        share = len(since) / len(seen.blocks) * seen.age / age
        worn = min(max((max(since) - seen.level) / seen.way(self._limit), LEAST_RISE), 1.0)
        climbed = math.log1p((STEEPENING - 1) * worn) / math.log(STEEPENING)
        own = math.log(climbed / share) - LOG_PACE_SD**2 / 2  # a lognormal's median, from its mean
        return LOG_PACE + share * (own - LOG_PACE)
