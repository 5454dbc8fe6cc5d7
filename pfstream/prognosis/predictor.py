"""A long-term prediction: paths drawn from the belief, each under its own future load.

The cost is set by the number of steps, not by the length of the life. A quick pilot run finds the
rough time left; the real run divides that into `steps`, and lengthens its step in the far tail.
"""

import math
from dataclasses import dataclass, field
from itertools import repeat

import numpy as np
from numpy.random import Generator
from pydantic import Field, PositiveFloat, model_validator

from pfstream.dynamics import Dynamics, Inputs
from pfstream.dynamics.observation import Observation
from pfstream.filters.belief import Belief
from pfstream.filters.resampling import systematic
from pfstream.forecast import Stage
from pfstream.forecast.loads import LoadForecast
from pfstream.prognosis.distribution import EventTime, Summary
from pfstream.prognosis.fan import Fan, LoadRecorder
from pfstream.prognosis.first_passage import at_step_ends, first_passage
from pfstream.prognosis.hazard import Hazard
from pfstream.prognosis.paths import MethodName
from pfstream.settings import Settings
from pfstream.state import State, Stateful, Values
from pfstream.weighted import Array

# The pilot needs only the order of magnitude. Its steps grow, so that it spans five orders up to the horizon.
PILOT_PATHS, PILOT_STEPS, PILOT_GROWTH = 16, 30, 1.5
# Loads are drawn a stage at a time. Short stages waste little when the paths end early.
STEPS_PER_STAGE, STEPS_PER_TAIL_STAGE = 25, 10
# Settings past these limits would stall the daemon for minutes on each prediction.
MOST_STEPS, MOST_PATH_STEPS = 1_000_000, 100_000_000


class PredictionSettings(Settings):
    horizon: PositiveFloat
    method: MethodName = "integrated"
    paths: int = Field(500, ge=10, le=1_000_000)
    steps: int = Field(100, ge=10, le=100_000)
    step: PositiveFloat | None = None
    timing_sd: float = Field(0.0, ge=0, le=1)
    discrete: bool = False
    """Whether a unit can fail only at the end of a step, such as a whole cycle, and not within one."""

    @model_validator(mode="after")
    def _bound_the_work(self) -> "PredictionSettings":
        if self.step and self.horizon / self.step > MOST_STEPS:
            raise ValueError(f"horizon / step is over {MOST_STEPS:,}; lengthen step or shorten horizon")
        steps, name = (self.horizon / self.step, "horizon / step") if self.step else (self.steps, "steps")
        if self.paths * steps > MOST_PATH_STEPS:
            raise ValueError(f"paths times {name} is over {MOST_PATH_STEPS:,}; use fewer paths or steps")
        return self


@dataclass(frozen=True)
class Prediction:
    t: float
    number: int
    reason: str
    forecaster: str
    event_time: EventTime
    fan: Fan
    patience: float = 1.0
    """A factor on its least age, so that assets which start together do not go on predicting together."""
    loads: dict[str, Array] = field(default_factory=dict)
    """The forecast of each load, as rows of: time ahead, low, median, high."""
    totals: dict[str, EventTime] = field(default_factory=dict)
    """The distribution of each of the kind's totals, from the prediction until the event."""
    is_bound: bool = False
    """No wear shows, so the distribution comes from the age alone, and only its lower bound is reported."""

    def remaining(self, lasted: float) -> Summary:
        left = self.event_time.remaining(lasted)
        return Summary(None, None, left.low, None) if self.is_bound else left

    @property
    def time(self) -> Summary:
        """When the event will happen, on the asset's clock."""
        return self.remaining(0.0).shifted(self.t)

    @property
    def beyond_horizon(self) -> float:
        return self.event_time.beyond_horizon

    def to_values(self) -> Values:
        return {
            "t": self.t,
            "number": self.number,
            "reason": self.reason,
            "forecaster": self.forecaster,
            "event_time": [self.event_time.times, self.event_time.cumulative],
            "fan": [self.fan.times, self.fan.rows],
            "patience": self.patience,
            "loads": self.loads,
            "totals": {name: [total.times, total.cumulative] for name, total in self.totals.items()},
            "is_bound": self.is_bound,
        }

    @classmethod
    def from_values(cls, values: Values) -> "Prediction":
        about = values["t"], values["number"], values["reason"], values["forecaster"]
        event_time, fan = EventTime(*values["event_time"]), Fan(*values["fan"])
        totals = {name: EventTime(*total) for name, total in values["totals"].items()}
        return cls(
            *about,
            event_time,
            fan,
            values["patience"],
            values["loads"],
            totals,
            values.get("is_bound", False),
        )


class Predictor(Stateful):
    def __init__(
        self, dynamics: Dynamics, hazard: Hazard, settings: PredictionSettings, rng: Generator, count: int = 0
    ) -> None:
        self.dynamics = dynamics
        self.hazard = hazard
        self.settings = settings
        self.rng = rng
        self.count = count
        self._last_end: float | None = None
        """When the last prediction expected the event, in time of use."""

    def predict(
        self,
        belief: Belief,
        observation: Observation,
        forecast: LoadForecast,
        t: float,
        reason: str,
        closest: float,
    ) -> Prediction:
        """`closest` is the least margin to the hazard that the asset has lived through."""
        u = observation.inputs
        x, weights = self._draw_paths(belief, u)
        forecast.choose()
        # A prediction that is only old still knows the rough time left, which saves the pilot run.
        left = self._last_end - forecast.elapsed if self._last_end and reason in ("age", "always") else 0.0
        stages = self._stages(left if left > 0 else self._pilot(x, u, forecast, closest))
        recorder = LoadRecorder()
        futures = recorder.watch(stages, forecast.draw(stages, self.settings.paths, self.rng))
        event_time, fan, totals, _ = first_passage(
            self.dynamics,
            self.hazard,
            x,
            u,
            stages,
            futures,
            self.rng,
            closest,
            self.settings.method,
            weights,
        )
        if self.settings.discrete:
            event_time = at_step_ends(event_time)
        if observation.fleet_opinion:
            event_time = event_time.blended(*observation.fleet_opinion)
        if observation.doubt:
            event_time = event_time.with_room(math.exp(2 * observation.doubt))
        if blur := math.hypot(self.settings.timing_sd, observation.doubt):
            event_time = event_time.blurred(blur)
            totals = {name: total.blurred(blur) for name, total in totals.items()}
        self.count += 1
        median = event_time.remaining(0.0).median
        self._last_end = median and forecast.elapsed + median
        patience = self.rng.uniform(0.75, 1.25)
        about = t, self.count, reason, forecast.method
        is_bound = self.dynamics.has_trend(u) is False
        return Prediction(*about, event_time, fan, patience, recorder.fans(), totals, is_bound)

    def get_state(self) -> State:
        return State({"rng": self.rng.bit_generator.state, "count": self.count}, {"last_end": self._last_end})

    def set_state(self, unit: Values, run: Values) -> None:
        self.rng.bit_generator.state, self.count, self._last_end = unit["rng"], unit["count"], run["last_end"]

    def _draw_paths(self, belief: Belief, u: Inputs) -> tuple[Array, Array | None]:
        """Starting states, and their weights if unequal, given that the asset has not failed yet."""
        level = self.dynamics.quantity(self.hazard.on or self.dynamics.watched, belief.particles, u)
        weights = np.where(self.hazard.is_behind(self.hazard.margin(level)), 1e-12, 1.0) * belief.weights
        if self.settings.method == "method-2":
            chosen = np.resize(self.rng.permutation(np.flatnonzero(weights > 0)), self.settings.paths)
            shared = weights[chosen] / np.bincount(chosen)[chosen]
            return belief.particles[:, chosen], shared / shared.sum()
        chosen = systematic(weights / weights.sum(), self.settings.paths, self.rng)
        return belief.particles[:, self.rng.permutation(chosen)], None

    def _stages(self, life: float) -> list[Stage]:
        horizon = self.settings.horizon
        if self.settings.step:
            return _fill(horizon, self.settings.step, even_until=horizon)
        life = max(life, horizon * PILOT_GROWTH ** (1 - PILOT_STEPS))
        return _fill(horizon, life / self.settings.steps, even_until=1.5 * life)

    def _pilot(self, x: Array, u: Inputs, forecast: LoadForecast, closest: float) -> float:
        """The rough time left."""
        horizon = self.settings.horizon
        if self.settings.step:
            return horizon
        ends = horizon * PILOT_GROWTH ** np.arange(1.0 - PILOT_STEPS, 1.0)
        stages = [Stage(dt, 1) for dt in np.diff(ends, prepend=0.0).tolist()]
        futures = repeat(forecast.typical())
        pilot = first_passage(
            self.dynamics, self.hazard, x[:, :PILOT_PATHS], u, stages, futures, self.rng, closest
        )
        return pilot.time.remaining(0.0).median or horizon


def _fill(horizon: float, dt: float, even_until: float) -> list[Stage]:
    """Stages that end at the horizon: steps of `dt` at first, then each stage's twice as long."""
    stages, reached, steps = [], 0.0, STEPS_PER_STAGE
    while reached + dt * steps < horizon * (1 - 1e-9):
        stages.append(Stage(dt, steps))
        reached += dt * steps
        if reached >= even_until * (1 - 1e-9):
            dt, steps = 2 * dt, STEPS_PER_TAIL_STAGE
    steps = max(math.ceil((horizon - reached) / dt - 1e-6), 1)
    return [*stages, Stage((horizon - reached) / steps, steps)]
