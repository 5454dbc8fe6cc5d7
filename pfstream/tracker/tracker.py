"""A tracker follows one asset: a sample goes in; an estimate comes out, and now and then a prediction.

It does no I/O and reads no clock, and its randomness comes from the seed and the asset's id alone.
So the same samples give the same results, live or in a replay. The numerics are in its `Life`; this file
holds what outlasts one: the check of units, the plan and the alerts.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any, NamedTuple

from pfstream.dynamics.observation import Inputs, Observation
from pfstream.ingest.rows import RowReader
from pfstream.model import Model, load_model
from pfstream.planning.arrival import Situation
from pfstream.planning.plan import plan_for
from pfstream.planning.planner import Planner, Range
from pfstream.prognosis.update_rule import Verdict
from pfstream.sample import Sample
from pfstream.state import Values, copied
from pfstream.tracker.cures import Misreading
from pfstream.tracker.life import Life, generator
from pfstream.tracker.results import Event, Message, Step, plan_message
from pfstream.tracker.units import UnitCheck


class PendingPrediction(NamedTuple):
    """A sample has been filtered, and calls for a new prediction."""

    t: float
    why: Verdict


class Tracker:
    """Follows one asset, a sample at a time. For a whole log, `track` is simpler.

    Parameters
    ----------
    model : Model, str or path
        A model, a shipped model's name, or a model file.
    asset : str
        The id in its messages.
    seed : int
        With the asset's id, it decides the random numbers.

    Examples
    --------
    >>> tracker = pfstream.Tracker("ebike", asset="bike7", seed=1)
    >>> step = tracker.step({"time_s": 0, "current_a": 7.3, "voltage_v": 39.1})
    >>> step.samples, step.reading
    (1, 39.1)
    """

    last: Step | None
    """The result of the latest sample that the filter took in. None until a life has had one."""

    def __init__(self, model: Model | str | Path, asset: str = "asset", seed: int = 0) -> None:
        model = load_model(model)
        self.model, self.asset, self.seed = model, asset, seed
        self.first_id = asset
        """The id from which its randomness comes, even after `rename`."""
        self._raised_alerts: list[str] = []
        self._planner = Planner(int(generator(seed, asset).integers(2**53)))
        self._units = UnitCheck(model)
        self._rows = RowReader(model.fields, model.inputs)
        self._before_suspicion: Values | None = None
        maintenance = model.settings.maintenance
        self._begin_life(samples=0, predictions=0, age=maintenance.initial_age if maintenance else 0.0)

    def __repr__(self) -> str:
        samples = self._life.logbook.samples
        return f"<Tracker of {self.asset} on the model {self.model.name}, after {samples:,} samples>"

    def step(self, sample: Sample | Mapping[str, Any] | Any) -> Step:
        """Take in one sample. Raises `SampleRefused`, and changes no result, if it cannot be used.

        Parameters
        ----------
        sample : Sample, dict or row of a DataFrame
            A row's keys are read as a log's titles are, with their units. Discharge current is positive.
            A date counts from 1970, and None, NaN and `pd.NA` are missing readings.
        """
        outcome = self.filter(self._rows.read(sample))
        return self.predict(outcome) if isinstance(outcome, PendingPrediction) else outcome

    def filter(self, sample: Sample) -> Step | PendingPrediction:
        """The quick half of `step`. A `PendingPrediction` must go to `predict` before anything else."""
        if not self._life.timeline.clock.has_seen(sample) and (held := self._check_units(sample)):
            return held
        timed, tick = self._life.timeline.judge(
            sample, self._life.predictor.count, self._life.preprocessor.check
        )
        observation = self._life.preprocess(timed)
        self._life.timeline.accept(timed, tick)
        return self._track(sample.t, observation)

    def _track(self, t: float, observation: Observation | None) -> Step | PendingPrediction:
        if observation is None:
            return self._defer(t)
        self._life.track(t, observation)
        self._planner.advance(observation)
        verdict = self._life.judge(self.model.settings.update.warmup_samples)
        if verdict.reason:
            return PendingPrediction(t, verdict)
        return self._publish(t, verdict.match, predicted=False)

    def predict(self, due: PendingPrediction) -> Step:
        """The slow half of `step`, which a daemon puts off while other assets have samples to filter."""
        self._life.predict(due.t, due.why)
        return self._publish(due.t, due.why.match, predicted=True)

    @property
    def usual_interval(self) -> float | None:
        """The median time between recent samples, in the model's unit. None until a life has had two."""
        return self._life.timeline.clock.usual_interval

    @property
    def must_start_again(self) -> bool:
        """Whether all of this life was misread, so that its samples are worth reading in the new units."""
        return bool(self._units.found) and self._units.has_new_settings and not self._life.logbook.observation

    def windows(self, chunk: Sample) -> list[Sample]:
        """What to `step` for a chunk of a continuous waveform: the windows that it completes, if any.

        Any other sample comes back as it is. Raises `SampleRefused`.
        """
        return self._life.cutter.cut(chunk) if self._life.cutter else [chunk]

    def reset(self) -> Event:
        """The pack was swapped or the part replaced: forget this life. The clock may start again too."""
        event = Event(
            self.asset, self._life.timeline.clock.t, "reset", "tracking starts again with the next sample"
        )
        self._begin_life(self._life.logbook.samples, self._life.predictor.count, age=0.0)
        self._units, self._before_suspicion = UnitCheck(self.model), None
        if self._planner.is_due(is_news=True):
            self._answer_plan()  # the plan goes on, but the old pack's chance does not
        return event

    def rename(self, asset: str) -> None:
        """Give its messages another id. No figure changes, now or later."""
        self.asset, self.last = asset, self.last and replace(self.last, asset=asset)

    def count_on_from(self, other: "Tracker") -> None:
        """Number samples and predictions after those of the tracker that this new one replaces."""
        self._life.logbook.samples, self._life.predictor.count = (
            other._life.logbook.samples,
            other._life.predictor.count,
        )

    def plan(self, fields: Mapping[str, Any]) -> Message:
        """Follow a plan from now on, and return its first message. With no fields, clear the plan.

        The fields are those of the command, such as `{"distance_km": 18}`. Raises `InputError`, and then
        nothing has changed.
        """
        legs = plan_for(fields, self.model.kind, self._life.forecast)
        self._planner.begin(legs)
        if legs:
            self._answer_plan()
        assert self._planner.answer
        self.last = self.last and replace(self.last, plan=self._planner.answer, planned=False)
        return plan_message(self.asset, self.last.t if self.last else None, self._planner.answer)

    def safe_speed(self) -> float | None:
        """The fastest steady speed, in km/h, at which the plan is 95% sure. None if the rides show none."""
        now = self._situation()
        if now is None or self._life.failure.has_failed:
            return None
        return self._planner.safe_speed(now, self._range())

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
        cutter = self._life.cutter and self._life.cutter.to_values()
        return self._life.timeline.to_values() | {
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
        if self._life.cutter:
            self._life.cutter.set_values(values["cutter"])
        self._raised_alerts = values["raised_alerts"]
        self._units.set_values(values.get("units"))
        self._before_suspicion = values.get("before_suspicion")
        if "planner" in values:
            self._planner.set_values(values["planner"])
        if last := values["last"]:
            misread = [Misreading(*each) for each in last.get("misread", ())]
            if self._life.failure.has_failed and last.get("status", "failed") != "failed" and not misread:
                self._life.logbook.note(
                    last["t"], self._life.failure.notice
                )  # those samples reached a new threshold
            events = tuple(Event(self.asset, *event) for event in last["events"])
            if misread:
                step = self._held(last["t"], misread, events)
            else:
                step = self._life.result(
                    self.asset, last["t"], last["match"], last["predicted"], events, self._planner.answer
                )
            self.last = replace(step, samples=last["samples"], alerts=step.judge_alerts(self._raised_alerts))

    def _restore(self, values: Values) -> None:
        for timed in self._life.timeline.restore(values):
            # A daemon survives a sample on which a user's kind fails, so that sample may be among these.
            with suppress(Exception):
                outcome = self._track(timed.sample.t, self._life.preprocess(timed))
                if isinstance(outcome, PendingPrediction):
                    self.predict(outcome)
            for t, reason in timed.predicted_again:
                with suppress(Exception):
                    self._predict_again(t, reason)

    def predict_again(self, reason: str) -> Step | None:
        """Replace the standing prediction at once, as when the hazard or the forecaster has been changed."""
        if self.last is None or self.last.misread:
            return None
        self._life.timeline.note_prediction(self.last.t, reason)
        return self._predict_again(self.last.t, reason)

    def _predict_again(self, t: float, reason: str) -> Step:
        self._life.drop_prediction(t)
        if self._life.judge(self.model.settings.update.warmup_samples).reason:
            return self.predict(PendingPrediction(t, Verdict(reason=reason)))
        return self._publish(t, None, predicted=False)

    def _begin_life(self, samples: int, predictions: int, age: float) -> None:
        """Every part is new, so only the message counters, the plan and the raised alerts outlast a reset."""
        self.last, self._life = None, Life(self.model, self.seed, self.first_id, samples, predictions, age)

    def _check_units(self, sample: Sample) -> Step | None:
        """The sample's step, if it is misread and so must go no further."""
        units, was_held = self._units, bool(self._units.found)
        notices = units.judge(sample, self._life.sensors.rules_out_units)
        if not units.found:
            self._life.logbook.note(sample.t, *notices)
            if not units.may_go_back:
                self._before_suspicion = None
            elif self._before_suspicion is None:
                self._before_suspicion = copied(self._life.timeline.to_values())
            return None
        if not was_held:
            self._forget_misread()
        self._life.logbook.samples += 1
        if planned := bool(notices) and self._planner.is_due(is_news=True):
            self._answer_plan()
        events = tuple(Event(self.asset, sample.t, name, message) for name, message, _ in notices)
        return self._conclude(
            replace(self._held(sample.t, list(units.found.values()), events), planned=planned)
        )

    def _forget_misread(self) -> None:
        """Go back to before the first suspect sample; or to a new life, if no sample had made sense."""
        samples, predictions, cutter = (
            self._life.logbook.samples,
            self._life.predictor.count,
            self._life.cutter,
        )
        before, self._before_suspicion = self._before_suspicion, None
        if before or not self._units.is_proven:
            self._begin_life(samples, predictions, age=0.0)
        if before:
            kept = self._raised_alerts, copied(self._planner.to_values())
            self._restore(before)
            self._raised_alerts = kept[0]
            self._planner.set_values(kept[1])
        self._life.timeline.settle()
        self._life.logbook.samples, self._life.predictor.count, self._life.cutter = (
            samples,
            predictions,
            cutter,
        )
        self._life.standing.outdate("readings")

    def _held(self, t: float, misread: Sequence[Misreading], events: tuple[Event, ...]) -> Step:
        return Step(
            self.model,
            self.asset,
            t,
            self._life.logbook.samples,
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

    def _answer_plan(self) -> None:
        self._planner.renew(self._situation(), self._life.failure.has_failed, self._range())

    def _range(self) -> Range | None:
        standing, km = self._life.standing, self._life.logbook.gained.get("distance_km", 0.0)
        total = standing.prediction.total("distance_km", standing.stretch) if standing.prediction else None
        return Range(total, km) if total else None

    def _situation(self) -> Situation | None:
        return None if self._units.found else self._life.situation()

    def _defer(self, t: float) -> Step:
        assert self.last is not None  # a life's first sample never waits
        return replace(
            self.last,
            t=t,
            samples=self._life.logbook.samples,
            predicted=False,
            planned=False,
            events=(),
            is_deferred=True,
            moved_km=0.0,
        )

    def _publish(self, t: float, match: float | None, predicted: bool) -> Step:
        events: tuple[Event, ...] = ()
        if notices := self._life.logbook.notices:
            self._life.logbook.notices = []
            events = tuple(
                Event(self.asset, when, name, text, None, figures) for when, (name, text, figures) in notices
            )
        if planned := bool(self._life.estimator.belief) and self._planner.is_due(predicted or bool(events)):
            self._answer_plan()
        step = self._life.result(self.asset, t, match, predicted, events, self._planner.answer)
        return self._conclude(replace(step, planned=True) if planned else step)

    def _conclude(self, step: Step) -> Step:
        self.last = step.with_alerts(self._raised_alerts)
        self._raised_alerts = [name for name, alert in self.last.alerts.items() if alert.on]
        return self.last
