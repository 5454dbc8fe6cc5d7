"""One life of an asset: the parts that follow it, and the order in which a sample goes through them.

A sample goes to `preprocess`, `track` and `judge`, and then to `predict` if that is due. A reset begins a new
life.
"""

import hashlib
import math
from copy import deepcopy
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pfstream.clock import Clock
from pfstream.dynamics.battery.model import Battery
from pfstream.dynamics.battery.preprocessor import BatteryPreprocessor
from pfstream.dynamics.observation import Notice, Observation
from pfstream.filters import FILTERS
from pfstream.filters.averaging import Averager
from pfstream.filters.belief import Belief
from pfstream.forecast.loads import LoadForecast
from pfstream.indicators.preprocessor import IndicatorPreprocessor
from pfstream.indicators.windows import WindowCutter
from pfstream.learning.base import Learner
from pfstream.learning.pack import PackLearner
from pfstream.model import Model
from pfstream.planning.arrival import Situation
from pfstream.planning.planner import PlanAnswer
from pfstream.prognosis.predictor import Predictor
from pfstream.prognosis.update_rule import Verdict
from pfstream.sample import SECONDS_PER_UNIT, Sample
from pfstream.sensors import sensor_check
from pfstream.state import Stateful, get_states, set_states
from pfstream.tracker.failure import FailureDetector
from pfstream.tracker.new_part import NewParts
from pfstream.tracker.parts import Estimator, Logbook
from pfstream.tracker.replacement import ReplacementDetector
from pfstream.tracker.results import Event, Status, Step
from pfstream.tracker.standing import StandingPrediction
from pfstream.tracker.stops import StopDetector
from pfstream.tracker.timeline import TimedSample, Timeline

# No model says anything useful about a step this far past its horizon, so it is probably a wrong date.
LONGEST_STEP_IN_HORIZONS = 10
# The parts that start again when a worn unit is replaced. The machine's clock and its load go on.
OF_UNIT = ("preprocessor", "averager", "filter", "failure", "stops")


class Life:
    def __init__(
        self, model: Model, seed: int, asset: str, samples: int = 0, predictions: int = 0, age: float = 0.0
    ) -> None:
        """`samples` and `predictions` are the counts so far, which outlast a life."""
        self.model = self._learnt_model = model
        self._seed, self._asset = seed, asset
        dynamics, settings = model.dynamics, model.settings
        # The streams are separate, so that how often we predict never changes what the filter believes.
        filter_rng, prediction_rng, learning_rng = generator(seed, asset).spawn(3)
        self._learner = Learner()
        if isinstance(dynamics, Battery):
            self._learner = PackLearner(self.model, learning_rng, self._adopt)
        self.preprocessor = dynamics.preprocessor()
        self.cutter: WindowCutter | None = None
        if indicator := settings.indicator:
            self.preprocessor = IndicatorPreprocessor(dynamics, indicator)
            if seconds := SECONDS_PER_UNIT.get(settings.time_unit):
                self.cutter = WindowCutter(indicator.window, indicator.sample_rate_hz, seconds)
        self.sensors = sensor_check(self.model, self.preprocessor)
        self._averager = Averager(dynamics, settings.averaging, settings.time_unit)
        self._filter = FILTERS[self.model.filter_method](dynamics, settings.filter, filter_rng)
        self.estimator = Estimator(self._filter, self.preprocessor, self._learner)
        self.forecast = LoadForecast(dynamics, settings.forecast)
        new = NewParts(dynamics, settings.hazard)
        self.failure = FailureDetector(dynamics, settings.hazard, new)
        self._stops = StopDetector(dynamics, settings.hazard, new, self.preprocessor)
        self._replacement = ReplacementDetector(new)
        self.predictor = Predictor(
            dynamics, settings.hazard, settings.prediction, prediction_rng, predictions
        )
        self.standing = StandingPrediction(settings.update, self.predictor, self.forecast)
        self.logbook = Logbook(samples, age)
        parts: dict[str, Stateful] = {
            "sensors": self.sensors,
            "preprocessor": self.preprocessor,
            "averager": self._averager,
            "learner": self._learner,
            "filter": self.estimator,
            "forecast": self.forecast,
            "failure": self.failure,
            "standing": self.standing,
            "predictor": self.predictor,
            "logbook": self.logbook,
        }
        if dynamics.wears:
            parts |= {"stops": self._stops, "replacement": self._replacement}
        self._of_unit = {name: parts[name] for name in OF_UNIT if name in parts}
        longest = LONGEST_STEP_IN_HORIZONS * settings.prediction.horizon
        self.timeline = Timeline(parts, Clock(longest, SECONDS_PER_UNIT.get(settings.time_unit)))

    def preprocess(self, timed: TimedSample) -> Observation | None:
        """What the filter should take in. None while the sample waits in an average."""
        sample, observation = self.sensors.read(
            timed.sample, timed.dt, self.logbook.observation, self.preprocessor
        )
        self.logbook.samples += 1
        if notice := timed.notice:
            self.logbook.note(timed.sample.t, notice)
            # A published prediction is on the wrong clock if that has restarted, or if it has been undone.
            if notice.name == "clock_restarted" or self.predictor.count != timed.predictions:
                self.standing.outdate("clock")
                self.predictor.count = timed.predictions
            elif timed.undoes_settings:
                self.standing.outdate("settings")
        if self.model.dynamics.wears:
            observation = self._screen(sample, observation)
        self.sensors.mark(observation)
        return self._averager.add(observation, self.failure.trip_margin(observation), self.estimator.belief)

    def track(self, t: float, observation: Observation) -> None:
        """The method: filter, learn the load, and see what the new belief shows. `judge` comes next."""
        self.estimator.weigh_gap(observation)
        self.logbook.observe(t, observation)
        self.standing.observe(observation)
        if swap := self.estimator.update(observation):
            self.logbook.note(t, swap)
            self._begin_run()
        if self.forecast.observe(observation):
            self.standing.outdate("load")
        self._review(t, observation)

    def judge(self, warmup_samples: int) -> Verdict:
        """Whether a prediction is due."""
        belief, observation, standing = self.estimator.belief, self.logbook.observation, self.standing
        if belief is None or observation is None:
            return Verdict()
        is_ready = self.forecast.is_ready(warmup_samples, standing.in_use)
        if self.failure.has_failed or not (is_ready or standing.prediction):
            return Verdict()
        return standing.judge(belief, observation)

    def predict(self, t: float, why: Verdict) -> None:
        belief, observation = self.estimator.belief, self.logbook.observation
        assert belief and observation
        self.standing.predict(t, why, belief, observation, self.failure.closest)
        self.logbook.gained = {}

    def drop_prediction(self, t: float) -> None:
        """Forget the standing prediction, and look for a failure again, since the hazard may have changed."""
        self.standing.drop()
        if (belief := self.estimator.belief) and (observation := self.logbook.observation):
            self._check_failure(t, belief, observation)

    def situation(self) -> Situation | None:
        """What a plan starts from. None unless this is a battery with an estimate."""
        belief, observation, rider = self.estimator.belief, self.logbook.observation, self.forecast.rider
        if not (belief and observation and rider and (pack := self._learner.report(observation, belief))):
            return None
        closest, forecast = self.failure.closest, self.forecast
        return Situation(self._learnt_model, pack.gauge, belief, observation.inputs, closest, rider, forecast)

    def result(
        self,
        asset: str,
        t: float,
        match: float | None,
        predicted: bool,
        events: tuple[Event, ...],
        plan: PlanAnswer | None,
    ) -> Step:
        observation, rider = self.logbook.observation, self.forecast.rider
        assert observation is not None
        status: Status = "tracking" if self.standing.prediction else "starting"
        if self.failure.has_failed:
            status = "failed"
        elif observation.activity in ("idle", "charging"):
            status = observation.activity
        return Step(
            model=self._learnt_model,
            asset=asset,
            t=t,
            samples=self.logbook.samples,
            status=status,
            belief=self.estimator.belief,
            inputs=observation.inputs,
            match=match,
            prediction=self.standing.prediction,
            lasted=self.standing.age.time,
            revised=self.standing.revised,
            stretch=self.standing.stretch,
            predicted=predicted,
            events=events,
            age=self.logbook.age,
            used=observation.used,
            reading=observation.reading,
            features=observation.features or {},
            drivers=observation.drivers,
            sensor_faults=self.sensors.faults,
            gained=self.logbook.gained,
            wh_per_km=rider.expected_wh_per_km if rider and rider.has_moved else None,
            plan=plan,
            moved_km=observation.gains.get("distance_km", 0.0),
            pack=self._learner.report(observation, self.estimator.belief),
        )

    def _screen(self, sample: Sample, observation: Observation) -> Observation:
        """Keep from the filter what is not this unit's wear: a stopped machine, or another part."""
        logbook, failure = self.logbook, self.failure
        observation = self._stops.screen(sample, observation, logbook.observation)
        change = self._replacement.judge(observation, logbook.age, failure.margin, failure.has_failed)
        if change is None:
            return observation
        if change == "suspected":
            return replace(observation, readings=(math.nan,) * len(observation.readings))
        if change == "replaced":
            notice = Notice("part_replaced", "the readings are a new part's, so a new life begins")
            logbook.age = self._replacement.replace(logbook.age, deepcopy(get_states(self._of_unit)))
            life = get_states(Life(self.model, self._seed, self._asset)._of_unit)
        else:
            notice = Notice(
                "replacement_undone", "the readings are the old part's again, so its life goes on"
            )
            logbook.age, life = self._replacement.undo()
        logbook.note(sample.t, notice)
        self.standing.outdate(notice.name)
        # The inputs that are held, and the windows in an average, are the present ones whatever the part.
        present = {"preprocessor": self.preprocessor.get_state().run}
        set_states(self._of_unit, life.unit, life.run | present)
        return self.preprocessor.read(sample, 0.0)

    def _review(self, t: float, observation: Observation) -> None:
        """Note what the new belief shows: an onset of wear, a failure, the end of a discharge."""
        if (belief := self.estimator.belief) is None:
            return
        for notice in self.preprocessor.review(belief.particles, belief.weights):
            self.logbook.note(t, notice)
            self.standing.outdate(notice.name)
        self._check_failure(t, belief, observation)
        self.logbook.note(t, *self._learner.observe(observation, belief, self.failure.has_failed))

    def _check_failure(self, t: float, belief: Belief, observation: Observation) -> None:
        if self.failure.has_recovered(observation):
            self.forecast.forget_surge()
            self.standing.outdate("resumed")
        if notice := self.failure.check(belief, observation):
            self.logbook.note(t, notice)
            if not self.failure.has_failed:
                self.standing.outdate("resumed")

    def _begin_run(self) -> None:
        if self.failure.has_failed:
            self.standing.outdate("resumed")
        self.failure.renew()
        self.logbook.age = 0.0

    def _adopt(self, model: Model) -> None:
        """Go on with the learnt model. Only predictions use its hazard: a failure is as the user gave it."""
        self._learnt_model, self.predictor.hazard = model, model.settings.hazard
        self.forecast.unseen_peaks_count = not self._learner.is_floor
        for part in self._averager, self._filter, self.failure, self.predictor:
            part.dynamics = model.dynamics
        if isinstance(self.preprocessor, BatteryPreprocessor) and isinstance(model.dynamics, Battery):
            self.preprocessor.adopt(model.dynamics.pack())


def generator(seed: int, asset: str) -> Generator:
    digest = hashlib.sha256(f"{seed}/{asset}".encode(errors="backslashreplace")).digest()
    return np.random.default_rng(int.from_bytes(digest))
