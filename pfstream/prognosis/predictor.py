"""A long-term prediction: paths drawn from the belief, each under its own future load.

The cost is set by the number of steps, not by the length of the life. A quick pilot run finds the
rough time left; the real run divides that into `steps`, and lengthens its step in the far tail.
"""

import math
from collections.abc import Mapping
from copy import deepcopy
from functools import partial
from itertools import repeat
from typing import Literal

from numpy.random import Generator
from pydantic import Field, PositiveFloat, model_validator

from pfstream import draws
from pfstream.dynamics import Dynamics, Inputs, Load
from pfstream.dynamics.observation import Observation
from pfstream.filters.belief import Belief
from pfstream.forecast import Stage
from pfstream.forecast.loads import LoadForecast
from pfstream.prognosis import starts
from pfstream.prognosis.distribution import EventTime
from pfstream.prognosis.fan import Fan, LoadRecorder
from pfstream.prognosis.first_passage import at_step_ends, first_passage
from pfstream.prognosis.hazard import Hazard
from pfstream.prognosis.paths import MethodName
from pfstream.prognosis.prediction import Prediction
from pfstream.prognosis.revision import Lineage
from pfstream.prognosis.stages import fixed_stages, pilot_stages, stages_for
from pfstream.settings import Settings
from pfstream.state import State, Stateful, Values
from pfstream.weighted import Array

PILOT_PATHS, FEWEST_STEPS = 16, 10
# The pilot first looks for an end no more than this many times sooner than the last prediction's.
PILOT_LEEWAY = 4.0
# Settings past these limits would stall the daemon for minutes on each prediction.
MOST_STEPS, MOST_PATH_STEPS = 1_000_000, 100_000_000


class PredictionSettings(Settings):
    horizon: PositiveFloat
    """How far ahead to look. A time beyond the horizon is reported as null."""
    method: MethodName = "integrated"
    """How the probability of failure is worked out from the paths. The numbered methods are those of
    Jaramillo et al., for comparison."""
    draws: Literal["even", "independent"] = "even"
    """`even` spreads the paths with quasi-random numbers. `independent` is plain Monte Carlo with no
    smoothing, which the numbered methods always use."""
    paths: int = Field(500, ge=10, le=1_000_000)
    """The number of simulated futures. More are slower and less noisy. Paths times steps may be 100 million
    at most."""
    steps: int = Field(100, ge=FEWEST_STEPS, le=100_000)
    """About how many time steps each path takes to the expected failure. With `update.evidence = "all"`, a
    battery takes a third as many while its capacity is unknown."""
    step: PositiveFloat | None = None
    """A fixed length for the time steps, in place of `steps`."""
    timing_sd: float = Field(0.0, ge=0, le=1)
    """Extra uncertainty in the time left, as a share of it, to allow for errors in the model."""
    discrete: bool = False
    """Whether a unit can fail only at the end of a step, such as a whole cycle."""

    @property
    def is_even(self) -> bool:
        return self.draws == "even" and self.method == "integrated"

    @model_validator(mode="after")
    def _bound_the_work(self) -> "PredictionSettings":
        if self.step and self.horizon / self.step > MOST_STEPS:
            raise ValueError(f"horizon / step is over {MOST_STEPS:,}; lengthen step or shorten horizon")
        steps, name = (self.horizon / self.step, "horizon / step") if self.step else (self.steps, "steps")
        if self.paths * steps > MOST_PATH_STEPS:
            raise ValueError(f"paths times {name} is over {MOST_PATH_STEPS:,}; use fewer paths or steps")
        return self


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
        is_revisable: bool = False,
        is_vague: bool = False,
    ) -> Prediction:
        """`closest` is the least margin to the hazard that the asset has lived through.

        An answer that is sure to be vague takes a third of the steps. Their error is lost in its spread.
        """
        u = observation.inputs
        forecast.choose()
        rng = self._generator()
        steps = max(self.settings.steps // 3, FEWEST_STEPS) if is_vague else self.settings.steps
        x, weights, stages = self._start(belief, u, forecast, reason, closest, steps, rng)
        is_bound = self.dynamics.has_trend(u) is False
        recorder = LoadRecorder()
        lineage = Lineage(self.dynamics, self.settings.discrete) if is_revisable and not is_bound else None
        futures = recorder.watch(stages, forecast.draw(stages, self.settings.paths, rng))
        event_time, trace, totals, _ = first_passage(
            self.dynamics,
            self.hazard,
            x,
            u,
            stages,
            futures,
            rng,
            closest,
            self.settings.method,
            weights,
            lineage,
            self.dynamics.totals,
        )
        if self.settings.discrete:
            event_time = at_step_ends(event_time)
        sensitivity = lineage.sensitivity(event_time) if lineage else None
        event_time = self.with_opinions(event_time, observation)
        if blur := self._blur(observation):
            totals = {name: total.blurred(blur) for name, total in totals.items()}
        if self.settings.is_even and not self.settings.discrete:
            event_time = event_time.smoothed(self.settings.paths)
        self.count += 1
        median = event_time.remaining(0.0).median
        self._last_end = median and forecast.elapsed + median
        patience = draws.stream(rng, "patience").uniform(0.75, 1.25)
        about, fan = (t, self.count, reason, forecast.method), Fan.of(*trace)
        return Prediction(*about, event_time, fan, patience, recorder.fans(), totals, is_bound, sensitivity)

    def with_opinions(self, event_time: EventTime, observation: Observation) -> EventTime:
        """With what the paths do not know: the fleet's opinion, and the uncertainty of the model itself."""
        if observation.fleet_opinion:
            event_time = event_time.blended(*observation.fleet_opinion)
        if observation.doubt:
            event_time = event_time.with_room(math.exp(2 * observation.doubt))
        return event_time.blurred(blur) if (blur := self._blur(observation)) else event_time

    def get_state(self) -> State:
        return State({"rng": self.rng.bit_generator.state, "count": self.count}, {"last_end": self._last_end})

    def set_state(self, unit: Values, run: Values) -> None:
        self.rng.bit_generator.state, self.count, self._last_end = unit["rng"], unit["count"], run["last_end"]

    def _blur(self, observation: Observation) -> float:
        return math.hypot(self.settings.timing_sd, observation.doubt)

    def _generator(self) -> Generator:
        """Even draws leave the predictor's own generator as it was, so each prediction gets the same."""
        return draws.Even(int(deepcopy(self.rng).integers(2**63))) if self.settings.is_even else self.rng

    def _start(
        self,
        belief: Belief,
        u: Inputs,
        forecast: LoadForecast,
        reason: str,
        closest: float,
        steps: int,
        rng: Generator,
    ) -> tuple[Array, Array | None, list[Stage]]:
        """The paths' first states, their weights if unequal, and their steps."""
        settings, x, weights, loads = self.settings, belief.particles, None, forecast.typical()
        chances, pilot_rng = (
            starts.surviving(belief, self.dynamics, self.hazard, u),
            draws.stream(rng, "pilot"),
        )
        pilot = partial(self._pilot, u=u, loads=loads, closest=closest, rng=pilot_rng)
        life = max(self._last_end - forecast.elapsed, 0.0) if self._last_end else 0.0
        # A prediction that is only old still knows the rough time left, which saves the pilot run.
        is_known = life > 0 and reason in ("age", "always")
        if settings.is_even:
            life = life or pilot(starts.resampled(x, chances, PILOT_PATHS, pilot_rng))
            # A path keeps its rank from one prediction to the next, however the particles are shuffled.
            outlook = starts.outlook(x, self.dynamics, u, loads, life)
            x = x[:, draws.spread(draws.stream(rng, "start"), chances, outlook, settings.paths)]
        elif settings.method == "method-2":
            x, weights = starts.weighted(x, chances, settings.paths, rng)
        else:
            x = starts.resampled(x, chances, settings.paths, rng)
        if settings.step:
            return x, weights, fixed_stages(settings.horizon, settings.step)
        if not is_known:
            life = pilot(x[:, :PILOT_PATHS], life / PILOT_LEEWAY if settings.is_even else 0.0)
        return x, weights, stages_for(settings.horizon, life, steps, settings.is_even)

    def _pilot(
        self,
        x: Array,
        shortest: float = 0.0,
        *,
        u: Inputs,
        loads: Mapping[str, Load],
        closest: float,
        rng: Generator,
    ) -> float:
        """The rough time left. It is found sooner if it is over `shortest`."""
        horizon = self.settings.horizon
        for stages in pilot_stages(horizon, shortest), pilot_stages(horizon):
            pilot = first_passage(self.dynamics, self.hazard, x, u, stages, repeat(loads), rng, closest)
            life = pilot.time.remaining(0.0).median or horizon
            if not shortest or life >= stages[0].dt:
                break
        return life
