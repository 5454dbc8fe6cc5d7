"""A tracker follows one asset: a sample goes in; an estimate comes out, and now and then a prediction.

It does no I/O and reads no clock, and its randomness comes from the seed and the asset's id alone.
So the same samples give the same results, live or in a replay.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import astuple, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from pfstream.clock import Clock
from pfstream.dynamics.battery.model import Battery
from pfstream.dynamics.battery.preprocessor import BatteryPreprocessor
from pfstream.dynamics.observation import Inputs, Notice, Observation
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
from pfstream.planning.plan import plan_for
from pfstream.planning.planner import Planner
from pfstream.prognosis.predictor import Predictor
from pfstream.prognosis.update_rule import Verdict
from pfstream.sample import SECONDS_PER_UNIT, Sample
from pfstream.sensors import sensor_check
from pfstream.state import Stateful, Values, get_states, set_states
from pfstream.tracker.cures import Misreading
from pfstream.tracker.failure import FailureDetector
from pfstream.tracker.new_part import NewParts
from pfstream.tracker.parts import Estimator, Logbook, StandingPrediction
from pfstream.tracker.replacement import ReplacementDetector
from pfstream.tracker.results import Event, Message, Status, Step, plan_message
from pfstream.tracker.stops import StopDetector
from pfstream.tracker.timeline import TimedSample, Timeline
from pfstream.tracker.units import UnitCheck

# No model says anything useful about a step this far past its horizon, so it is probably a wrong date.
LONGEST_STEP_IN_HORIZONS = 10
# The parts that start again when a worn unit is replaced. The machine's clock and its load go on.
OF_UNIT = ("preprocessor", "averager", "filter", "failure", "stops")


class PendingPrediction(NamedTuple):
    """A sample has been filtered, and calls for a new prediction."""

    t: float
    reason: str
    match: float | None


class Tracker:
    last: Step | None
    """The result of the latest sample that the filter took in. None until a life has had one."""
    _timeline: Timeline

    def __init__(self, model: Model, asset: str = "asset", seed: int = 0) -> None:
        self.model, self.asset, self.seed = model, asset, seed
        self.first_id = asset
        """The id from which its randomness comes, even after `rename`."""
        self._raised_alerts: list[str] = []
        self._planner = Planner(int(_generator(seed, asset).integers(2**53)))
        self._units = UnitCheck(model)
        self._before_suspicion: Values | None = None
        maintenance = model.settings.maintenance
        self._begin_life(samples=0, predictions=0, age=maintenance.initial_age if maintenance else 0.0)

    def step(self, sample: Sample) -> Step:
        """Take in one sample. Raises `SampleRefused`, and changes no result, if it cannot be used."""
        outcome = self.filter(sample)
        return self.predict(outcome) if isinstance(outcome, PendingPrediction) else outcome

    def filter(self, sample: Sample) -> Step | PendingPrediction:
        """The quick half of `step`. A `PendingPrediction` must go to `predict` before anything else."""
        if not self._timeline.clock.has_seen(sample) and (held := self._check_units(sample)):
            return held
        timed, tick = self._timeline.judge(sample, self._predictor.count, self._preprocessor.check)
        observation = self._preprocess(timed)
        self._timeline.accept(timed, tick)
        return self._track(sample.t, observation)

    def _track(self, t: float, observation: Observation | None) -> Step | PendingPrediction:
        """The method: filter, learn the load, and ask whether the last prediction still holds."""
        if observation is None:
            return self._defer(t)
        self._estimator.weigh_gap(observation)
        self._logbook.observe(t, observation)
        self._standing.observe(observation)
        self._planner.advance(observation)
        if swap := self._estimator.update(observation):
            self._logbook.note(t, swap)
            self._begin_run()
        if self._forecast.observe(observation):
            self._standing.outdate("load")
        self._review(t, observation)
        verdict = self._judge(observation)
        if verdict.reason:
            return PendingPrediction(t, verdict.reason, verdict.match)
        return self._publish(t, verdict.match, predicted=False)

    def predict(self, due: PendingPrediction) -> Step:
        """The slow half of `step`, which a daemon puts off while other assets have samples to filter."""
        belief, observation = self._estimator.belief, self._logbook.observation
        assert belief and observation
        prediction = self._predictor.predict(
            belief, observation, self._forecast, due.t, due.reason, self._failure.closest
        )
        self._standing.renew(prediction, self._forecast.basis)
        self._logbook.gained = {}
        return self._publish(due.t, due.match, predicted=True)

    @property
    def usual_interval(self) -> float | None:
        """The median time between recent samples, in the model's unit. None until a life has had two."""
        return self._timeline.clock.usual_interval

    @property
    def must_start_again(self) -> bool:
        """Whether all of this life was misread, so that its samples are worth reading in the new units."""
        return bool(self._units.found) and self._units.has_new_settings and not self._logbook.observation

    def windows(self, chunk: Sample) -> list[Sample]:
        """What to `step` for a chunk of a continuous waveform: the windows that it completes, if any.

        Any other sample comes back as it is. Raises `SampleRefused`.
        """
        return self._cutter.cut(chunk) if self._cutter else [chunk]

    def reset(self) -> Event:
        """The pack was swapped or the part replaced: forget this life. The clock may start again too."""
        event = Event(
            self.asset, self._timeline.clock.t, "reset", "tracking starts again with the next sample"
        )
        self._begin_life(self._logbook.samples, self._predictor.count, age=0.0)
        self._units, self._before_suspicion = UnitCheck(self.model), None
        if self._planner.is_due(is_news=True):
            self._answer_plan()  # the plan goes on, but the old pack's chance does not
        return event

    def rename(self, asset: str) -> None:
        """Give its messages another id. No figure changes, now or later."""
        self.asset, self.last = asset, self.last and replace(self.last, asset=asset)

    def count_on_from(self, other: "Tracker") -> None:
        """Number samples and predictions after those of the tracker that this new one replaces."""
        self._logbook.samples, self._predictor.count = other._logbook.samples, other._predictor.count

    def plan(self, fields: Mapping[str, Any]) -> Message:
        """Follow a plan from now on, and return its first message. With no fields, clear the plan.

        The fields are those of the command, such as `{"distance_km": 18}`. Raises `InputError`, and then
        nothing has changed.
        """
        legs = plan_for(fields, self.model.kind, self._forecast)
        self._planner.begin(legs)
        if legs:
            self._answer_plan()
        assert self._planner.answer
        self.last = self.last and replace(self.last, plan=self._planner.answer, planned=False)
        return plan_message(self.asset, self.last.t if self.last else None, self._planner.answer)

    def safe_speed(self) -> float | None:
        """The fastest steady speed, in km/h, at which the plan is 95% sure. None if the rides show none."""
        now = self._situation()
        return self._planner.safe_speed(now) if now and not self._failure.has_failed else None

    def to_values(self) -> Values:
        """All of the tracker's state, as plain data (see `pfstream.state`)."""
        last = self.last and {
            "t": self.last.t,
            "status": self.last.status,
            "match": self.last.match,
            "predicted": self.last.predicted,
            "samples": self.last.samples,
            "events": [astuple(event)[1:] for event in self.last.events],
            "misread": self.last.misread,
        }
        cutter = self._cutter and self._cutter.to_values()
        return self._timeline.to_values() | {
            "cutter": cutter,
            "planner": self._planner.to_values(),
            "raised_alerts": self._raised_alerts,
            "units": self._units.to_values(),
            "before_suspicion": self._before_suspicion,
            "last": last,
        }

    def set_values(self, values: Values) -> None:
        """Make a new tracker go on from what `to_values` gave."""
        self._restore(values)
        if self._cutter:
            self._cutter.set_values(values["cutter"])
        self._raised_alerts = values["raised_alerts"]
        self._units.set_values(values.get("units"))
        self._before_suspicion = values.get("before_suspicion")
        if "planner" in values:
            self._planner.set_values(values["planner"])
        if last := values["last"]:
            misread = [Misreading(*each) for each in last.get("misread", ())]
            if self._failure.has_failed and last.get("status", "failed") != "failed" and not misread:
                self._logbook.note(last["t"], self._failure.notice)  # those samples reached a new threshold
            events = tuple(Event(self.asset, *event) for event in last["events"])
            if misread:
                step = self._held(last["t"], misread, events)
            else:
                step = self._result(last["t"], last["match"], last["predicted"], events)
            self.last = replace(step, samples=last["samples"], alerts=step.judge_alerts(self._raised_alerts))

    def _restore(self, values: Values) -> None:
        for timed in self._timeline.restore(values):
            # A daemon survives a sample on which a user's kind fails, so that sample may be among these.
            with suppress(Exception):
                outcome = self._track(timed.sample.t, self._preprocess(timed))
                if isinstance(outcome, PendingPrediction):
                    self.predict(outcome)
            for t, reason in timed.predicted_again:
                with suppress(Exception):
                    self._predict_again(t, reason)

    def predict_again(self, reason: str) -> Step | None:
        """Replace the standing prediction at once, as when the hazard or the forecaster has been changed."""
        if self.last is None or self.last.misread:
            return None
        self._timeline.note_prediction(self.last.t, reason)
        return self._predict_again(self.last.t, reason)

    def _predict_again(self, t: float, reason: str) -> Step:
        observation = self._logbook.observation
        assert observation is not None
        self._standing.renew(None, self._forecast.basis)
        if belief := self._estimator.belief:
            self._check_failure(t, belief, observation)
        if self._judge(observation).reason:
            return self.predict(PendingPrediction(t, reason, None))
        return self._publish(t, None, predicted=False)

    def _begin_life(self, samples: int, predictions: int, age: float) -> None:
        """Every part is new, so only the message counters and the raised alerts outlast a reset."""
        dynamics, settings = self.model.dynamics, self.model.settings
        # The streams are separate, so that how often we predict never changes what the filter believes.
        filter_rng, prediction_rng, learning_rng = _generator(self.seed, self.first_id).spawn(3)
        self.last, self._learnt_model = None, self.model
        self._learner = Learner()
        if isinstance(dynamics, Battery):
            self._learner = PackLearner(self.model, learning_rng, self._adopt)
        self._preprocessor = dynamics.preprocessor()
        self._cutter: WindowCutter | None = None
        if indicator := settings.indicator:
            self._preprocessor = IndicatorPreprocessor(dynamics, indicator)
            if seconds := SECONDS_PER_UNIT.get(settings.time_unit):
                self._cutter = WindowCutter(indicator.window, indicator.sample_rate_hz, seconds)
        self._sensors = sensor_check(self.model, self._preprocessor)
        self._averager = Averager(dynamics, settings.averaging, settings.time_unit)
        self._filter = FILTERS[self.model.filter_method](dynamics, settings.filter, filter_rng)
        self._estimator = Estimator(self._filter, self._preprocessor, self._learner)
        self._forecast = LoadForecast(dynamics, settings.forecast)
        new = NewParts(dynamics, settings.hazard)
        self._failure = FailureDetector(dynamics, settings.hazard, new)
        self._stops = StopDetector(dynamics, settings.hazard, new, self._preprocessor)
        self._replacement = ReplacementDetector(new)
        self._standing = StandingPrediction(settings.update, self._forecast.longest_sample)
        self._predictor = Predictor(
            dynamics, settings.hazard, settings.prediction, prediction_rng, predictions
        )
        self._logbook = Logbook(samples, age)
        parts: dict[str, Stateful] = {
            "sensors": self._sensors,
            "preprocessor": self._preprocessor,
            "averager": self._averager,
            "learner": self._learner,
            "filter": self._estimator,
            "forecast": self._forecast,
            "failure": self._failure,
            "standing": self._standing,
            "predictor": self._predictor,
            "logbook": self._logbook,
        }
        if dynamics.wears:
            parts |= {"stops": self._stops, "replacement": self._replacement}
        self._of_unit = {name: parts[name] for name in OF_UNIT if name in parts}
        longest = LONGEST_STEP_IN_HORIZONS * settings.prediction.horizon
        self._timeline = Timeline(parts, Clock(longest, SECONDS_PER_UNIT.get(settings.time_unit)))

    def _adopt(self, model: Model) -> None:
        """Go on with the learnt model. Only predictions use its hazard: a failure is as the user gave it."""
        self._learnt_model, self._predictor.hazard = model, model.settings.hazard
        self._forecast.unseen_peaks_count = not self._learner.is_floor
        for part in self._averager, self._filter, self._failure, self._predictor:
            part.dynamics = model.dynamics
        if isinstance(self._preprocessor, BatteryPreprocessor) and isinstance(model.dynamics, Battery):
            self._preprocessor.adopt(model.dynamics.pack())

    def _begin_run(self) -> None:
        if self._failure.has_failed:
            self._standing.outdate("resumed")
        self._failure.renew()
        self._logbook.age = 0.0

    def _check_units(self, sample: Sample) -> Step | None:
        """The sample's step, if it is misread and so must go no further."""
        units, was_held = self._units, bool(self._units.found)
        notices = units.judge(sample, self._sensors.rules_out_units)
        if not units.found:
            self._logbook.note(sample.t, *notices)
            if not (units.is_proven and units.is_suspicious):
                self._before_suspicion = None
            elif self._before_suspicion is None:
                self._before_suspicion = deepcopy(self._timeline.to_values())
            return None
        if not was_held:
            self._forget_misread()
        self._logbook.samples += 1
        if planned := bool(notices) and self._planner.is_due(is_news=True):
            self._answer_plan()
        events = tuple(Event(self.asset, sample.t, name, message) for name, message, _ in notices)
        return self._conclude(
            replace(self._held(sample.t, list(units.found.values()), events), planned=planned)
        )

    def _forget_misread(self) -> None:
        """Go back to before the first suspect sample; or to a new life, if no sample had made sense."""
        samples, predictions, cutter = self._logbook.samples, self._predictor.count, self._cutter
        before, self._before_suspicion = self._before_suspicion, None
        if before or not self._units.is_proven:
            self._begin_life(samples, predictions, age=0.0)
        if before:
            kept = self._raised_alerts, deepcopy(self._planner.to_values())
            self._restore(before)
            self._raised_alerts = kept[0]
            self._planner.set_values(kept[1])
        self._timeline.settle()
        self._logbook.samples, self._predictor.count, self._cutter = samples, predictions, cutter
        self._standing.outdate("readings")

    def _held(self, t: float, misread: Sequence[Misreading], events: tuple[Event, ...]) -> Step:
        return Step(
            self.model,
            self.asset,
            t,
            self._logbook.samples,
            "misconfigured",
            belief=None,
            inputs=Inputs(),
            match=None,
            prediction=None,
            lasted=0.0,
            predicted=False,
            events=events,
            plan=self._planner.answer,
            misread=misread,
        )

    def _preprocess(self, timed: TimedSample) -> Observation | None:
        """What the filter should take in. None while the sample waits in an average."""
        sample, observation = self._sensors.read(
            timed.sample, timed.dt, self._logbook.observation, self._preprocessor
        )
        self._logbook.samples += 1
        if notice := timed.notice:
            self._logbook.note(timed.sample.t, notice)
            # A published prediction is on the wrong clock if that has restarted, or if it has been undone.
            if notice.name == "clock_restarted" or self._predictor.count != timed.predictions:
                self._standing.outdate("clock")
                self._predictor.count = timed.predictions
            elif timed.undoes_settings:
                self._standing.outdate("settings")
        if self.model.dynamics.wears:
            observation = self._screen(sample, observation)
        self._sensors.mark(observation)
        return self._averager.add(observation, self._failure.trip_margin(observation), self._estimator.belief)

    def _screen(self, sample: Sample, observation: Observation) -> Observation:
        """Keep from the filter what is not this unit's wear: a stopped machine, or another part."""
        logbook, failure = self._logbook, self._failure
        observation = self._stops.screen(sample, observation, logbook.observation)
        change = self._replacement.judge(observation, logbook.age, failure.margin, failure.has_failed)
        if change is None:
            return observation
        if change == "suspected":
            return replace(observation, readings=(math.nan,) * len(observation.readings))
        if change == "replaced":
            notice = Notice("part_replaced", "the readings are a new part's, so a new life begins")
            logbook.age = self._replacement.replace(logbook.age, deepcopy(get_states(self._of_unit)))
            life = get_states(Tracker(self.model, self.first_id, self.seed)._of_unit)
        else:
            notice = Notice(
                "replacement_undone", "the readings are the old part's again, so its life goes on"
            )
            logbook.age, life = self._replacement.undo()
        logbook.note(sample.t, notice)
        self._standing.outdate(notice.name)
        # The inputs that are held, and the windows in an average, are the present ones whatever the part.
        present = {"preprocessor": self._preprocessor.get_state().run}
        set_states(self._of_unit, life.unit, life.run | present)
        return self._preprocessor.read(sample, 0.0)

    def _review(self, t: float, observation: Observation) -> None:
        """Note what the new belief shows: an onset of wear, a failure, the end of a discharge."""
        if (belief := self._estimator.belief) is None:
            return
        for notice in self._preprocessor.review(belief.particles, belief.weights):
            self._logbook.note(t, notice)
            self._standing.outdate(notice.name)
        self._check_failure(t, belief, observation)
        self._logbook.note(t, *self._learner.observe(observation, belief, self._failure.has_failed))

    def _check_failure(self, t: float, belief: Belief, observation: Observation) -> None:
        if self._failure.has_recovered(observation):
            self._forecast.forget_surge()
            self._standing.outdate("resumed")
        if notice := self._failure.check(belief, observation):
            self._logbook.note(t, notice)
            if not self._failure.has_failed:
                self._standing.outdate("resumed")

    def _judge(self, observation: Observation) -> Verdict:
        """Whether a prediction is due."""
        belief, standing = self._estimator.belief, self._standing
        if belief is None:
            return Verdict()
        is_ready = self._forecast.is_ready(self.model.settings.update.warmup_samples, standing.in_use)
        if self._failure.has_failed or not (is_ready or standing.prediction):
            return Verdict()
        watched = self._estimator.watched(belief, observation)
        return standing.judge(
            watched, belief.weights, observation, self.model.dynamics.tolerance(observation.inputs)
        )

    def _answer_plan(self) -> None:
        prediction, km = self._standing.prediction, self._logbook.gained.get("distance_km", 0.0)
        range_km = prediction.totals.get("distance_km") if prediction else None
        self._planner.renew(self._situation(), self._failure.has_failed, (range_km, km) if range_km else None)

    def _situation(self) -> Situation | None:
        belief, observation, rider = self._estimator.belief, self._logbook.observation, self._forecast.rider
        if self._units.found:
            return None
        if not (belief and observation and rider and (pack := self._learner.report(observation, belief))):
            return None
        closest, forecast = self._failure.closest, self._forecast
        return Situation(self._learnt_model, pack.gauge, belief, observation.inputs, closest, rider, forecast)

    def _defer(self, t: float) -> Step:
        assert self.last is not None  # a life's first sample never waits
        return replace(
            self.last,
            t=t,
            samples=self._logbook.samples,
            predicted=False,
            planned=False,
            events=(),
            is_deferred=True,
            moved_km=0.0,
        )

    def _publish(self, t: float, match: float | None, predicted: bool) -> Step:
        notices, self._logbook.notices = self._logbook.notices, []
        events = tuple(
            Event(self.asset, when, name, text, None, figures) for when, (name, text, figures) in notices
        )
        if planned := bool(self._estimator.belief) and self._planner.is_due(predicted or bool(events)):
            self._answer_plan()
        return self._conclude(self._result(t, match, predicted, events, planned))

    def _conclude(self, step: Step) -> Step:
        self.last = step.with_alerts(self._raised_alerts)
        self._raised_alerts = [name for name, alert in self.last.alerts.items() if alert.on]
        return self.last

    def _result(
        self, t: float, match: float | None, predicted: bool, events: tuple[Event, ...], planned: bool = False
    ) -> Step:
        observation, rider = self._logbook.observation, self._forecast.rider
        assert observation is not None
        status: Status = "tracking" if self._standing.prediction else "starting"
        if self._failure.has_failed:
            status = "failed"
        elif observation.activity in ("idle", "charging"):
            status = observation.activity
        return Step(
            model=self._learnt_model,
            asset=self.asset,
            t=t,
            samples=self._logbook.samples,
            status=status,
            belief=self._estimator.belief,
            inputs=observation.inputs,
            match=match,
            prediction=self._standing.prediction,
            lasted=self._standing.age.time,
            predicted=predicted,
            events=events,
            age=self._logbook.age,
            used=observation.used,
            reading=observation.reading,
            features=observation.features or {},
            drivers=observation.drivers,
            sensor_faults=self._sensors.faults,
            gained=self._logbook.gained,
            wh_per_km=rider.expected_wh_per_km if rider and rider.has_moved else None,
            plan=self._planner.answer,
            planned=planned,
            moved_km=observation.gains.get("distance_km", 0.0),
            pack=self._learner.report(observation, self._estimator.belief),
        )


def _generator(seed: int, asset: str) -> Generator:
    digest = hashlib.sha256(f"{seed}/{asset}".encode(errors="backslashreplace")).digest()
    return np.random.default_rng(int.from_bytes(digest))
