"""A tracker follows one asset: a sample goes in; an estimate comes out, and now and then a prediction.

It does no I/O and reads no clock, and its randomness comes from the seed and the asset's id alone.
So the same samples give the same results, live or in a replay.
"""

import hashlib
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pfstream.clock import Clock, TimeJump
from pfstream.dynamics.observation import Observation, Preprocessor
from pfstream.filters import FILTERS, filters_for
from pfstream.filters.averaging import Averager
from pfstream.filters.belief import Belief
from pfstream.forecast.loads import LoadForecast
from pfstream.indicators.preprocessor import IndicatorPreprocessor
from pfstream.indicators.windows import Cutter
from pfstream.model import Model
from pfstream.parts import copied
from pfstream.prognosis.predictor import Prediction, Predictor
from pfstream.prognosis.update_rule import Age, Verdict
from pfstream.sample import SECONDS_PER_UNIT, Sample
from pfstream.tracker.failure import FailureWatch
from pfstream.tracker.results import Event, Status, Step
from pfstream.weighted import Array

LONGEST_STEP_IN_HORIZONS = 10


class PendingPrediction(NamedTuple):
    """A sample has been filtered, and calls for a new prediction."""

    t: float
    belief: Belief
    seen: Observation
    verdict: Verdict
    reason: str


class Tracker:
    _monitor: Preprocessor
    _cutter: Cutter | None
    _belief: Belief | None
    _prediction: Prediction | None
    _change: str | None
    """Why the standing prediction is about a situation that is over, if it is."""

    def __init__(self, model: Model, asset: str = "asset", seed: int = 0) -> None:
        self.model = model
        self.asset = asset
        self.last: Step | None = None
        self._samples = 0
        dynamics, settings = model.dynamics, model.settings
        # Separate streams, so that how often we predict never changes what the filter believes.
        filter_rng, prediction_rng = _generator(seed, asset).spawn(2)
        method = settings.filter.method or filters_for(dynamics)[0]
        self._filter = FILTERS[method](dynamics, settings.filter, filter_rng)
        self._predictor = Predictor(dynamics, settings.hazard, settings.prediction, prediction_rng)
        self._begin_life(settings.maintenance.initial_age if settings.maintenance else 0.0)

    def step(self, sample: Sample) -> Step:
        """Take in one sample. Raises `SampleRefused`, and changes no result, if it cannot be used."""
        outcome = self.filter(sample)
        return self.predict(outcome) if isinstance(outcome, PendingPrediction) else outcome

    def filter(self, sample: Sample) -> Step | PendingPrediction:
        """The quick half of `step`. A `PendingPrediction` must go to `predict` next."""
        seen, dt = self._read(sample)
        due = self._averager.add(seen, dt, self._failure.trip_margin(seen), self._belief)
        if due is None:
            assert self.last is not None  # a life's first sample never waits
            return self.last.deferring(sample.t, self._samples)
        seen, dt = due
        self._count(sample, seen, dt)

        self._belief = belief = self._follow(seen, dt)
        self._outlook.observe(seen.use)
        verdict = self._judge(belief, seen) if belief else Verdict()
        if belief and verdict.reason:
            return PendingPrediction(sample.t, belief, seen, verdict, verdict.reason)
        return self._report(sample.t, seen, verdict)

    def predict(self, due: PendingPrediction) -> Step:
        """The slow half of `step`, which a daemon puts off while other assets have samples to filter."""
        self._prediction = self._predictor.predict(
            due.belief, due.seen.inputs, self._outlook, due.t, due.reason, self._failure.closest
        )
        self._age, self._change = Age(0.0, 0, self._outlook.elapsed), None
        return self._report(due.t, due.seen, due.verdict)

    @property
    def usual_interval(self) -> float | None:
        """The median time between recent samples, in the model's unit. None until a life has had two."""
        return self._clock.usual_interval

    def windows(self, chunk: Sample) -> list[Sample]:
        """What to `step` for a chunk of a continuous waveform: the windows that it completes, if any.

        Any other sample comes back as it is. Raises `SampleRefused`.
        """
        return self._cutter.cut(chunk) if self._cutter else [chunk]

    def reset(self) -> Event:
        """The pack was swapped or the part replaced: forget this life. The clock may start again too."""
        event = Event(self.asset, self._t, "reset", "tracking starts again with the next sample")
        self._begin_life()
        return event

    def _begin_life(self, unit_age: float = 0.0) -> None:
        dynamics, settings = self.model.dynamics, self.model.settings
        self._monitor, self._cutter = dynamics.preprocessor(), None
        if indicator := settings.indicator:
            self._monitor = IndicatorPreprocessor(dynamics, indicator)
            if seconds := SECONDS_PER_UNIT.get(settings.time_unit):
                self._cutter = Cutter(indicator.window, indicator.sample_rate_hz, seconds)
        self._averager = Averager(dynamics, settings.averaging, settings.time_unit)
        self._outlook = LoadForecast(dynamics, settings.forecast)
        self._failure = FailureWatch(dynamics, settings.hazard)
        self._belief = None
        self._prediction = None
        self._age = Age(0.0, 0, 0.0)
        self._unit_age = unit_age
        self._t: float | None = None
        self._clock = Clock(LONGEST_STEP_IN_HORIZONS * settings.prediction.horizon)
        self._in_use = True
        self._change = None
        self._events: list[Event] = []

    def _read(self, sample: Sample) -> tuple[Observation, float]:
        """What the sample shows, and the time since the last."""
        tick = self._clock.judge(sample, vet=lambda odd: copied(self._monitor, self.model).read(odd, 0.0))
        if tick.undoes:
            self._undo(tick.undoes, sample.t)
        saved = self._saved() if tick.is_jump else None
        seen = self._monitor.read(sample, tick.dt)
        self._clock.accept(tick, saved)
        if tick.restarts:
            message = f"the clock went back from {self._t:.15g} and is running again; tracking goes on"
            self._events.append(Event(self.asset, sample.t, "clock_restarted", message))
            self._change = "clock"
        self._t = sample.t
        self._samples += 1
        return seen, tick.dt

    def _saved(self) -> "Tracker":
        """A copy to go back to. What has been published and received stays so, and is not copied."""
        return copied(self, self.model, self.last, self._clock, self._cutter, self._belief, self._prediction)

    def _undo(self, leap: TimeJump, t: float) -> None:
        published = self._predictor.count
        vars(self).update(vars(leap.saved), last=self.last)
        if self._predictor.count != published:
            self._predictor.count, self._change = published, "clock"
        message = f"t = {leap.end:.15g} was a wrong date; tracking goes on from {leap.start:.15g}"
        self._events.append(Event(self.asset, t, "time_corrected", message))

    def _count(self, sample: Sample, seen: Observation, dt: float) -> None:
        self._events += [Event(self.asset, sample.t, *notice) for notice in seen.notices]
        in_use = seen.activity in ("working", "pausing")
        if in_use != self._in_use or (in_use and seen.after_gap):
            self._change = "resumed" if in_use else "stopped"
        self._in_use = in_use
        if in_use:
            self._age = self._age.after(dt)
            self._unit_age += dt
        elif seen.activity == "charging":
            self._unit_age = 0.0

    def _follow(self, seen: Observation, dt: float) -> Belief | None:
        before = self._belief
        if seen.is_stopped:
            return before
        belief = self._filter.update(before, seen.inputs, seen.reading, dt)
        if not (before and belief and belief.jumped):
            return belief
        jump = self._monitor.explain_jump(
            *(float(b.weights @ self._watched(b, seen)) for b in (before, belief))
        )
        if jump.notice:
            self._events.append(Event(self.asset, self._t, *jump.notice))
            self._failure.renew()
            self._unit_age = 0.0
        return self._filter.update(None, seen.inputs, seen.reading, dt) if jump.is_new_unit else belief

    def _watched(self, belief: Belief, seen: Observation) -> Array:
        return self.model.dynamics.quantity(self.model.dynamics.watched, belief.particles, seen.inputs)

    def _judge(self, belief: Belief, seen: Observation) -> Verdict:
        rule, outlook = self.model.settings.update, self._outlook
        for news in self._monitor.review(belief.particles, belief.weights):
            self._events.append(Event(self.asset, self._t, *news))
            self._change = news.name
        if notice := self._failure.check(belief, seen):
            self._events.append(Event(self.asset, self._t, *notice))
        is_ready = outlook.samples >= max(rule.warmup_samples, 1) or (
            not self._in_use and outlook.can_stand_in()
        )
        if self._failure.has_failed or not (is_ready or self._prediction):
            return Verdict()
        verdict = rule.judge(self._prediction, self._watched(belief, seen), belief.weights, self._age)
        if self._change and self._prediction:
            return verdict._replace(reason=self._change)
        # Until work goes on, a pause may yet turn out to be parking, so the forecast has nothing new.
        return Verdict(verdict.match) if verdict.reason == "age" and seen.activity != "working" else verdict

    def _report(self, t: float, seen: Observation, verdict: Verdict) -> Step:
        status: Status = "tracking" if self._prediction else "starting"
        if self._failure.has_failed:
            status = "failed"
        elif seen.activity in ("idle", "charging"):
            status = seen.activity
        events, self._events = tuple(self._events), []
        self.last = Step(
            model=self.model,
            asset=self.asset,
            t=t,
            samples=self._samples,
            status=status,
            belief=self._belief,
            inputs=seen.inputs,
            match=verdict.match,
            prediction=self._prediction,
            lasted=self._age.time,
            predicted=verdict.reason is not None,
            events=events,
            age=self._unit_age,
            reading=seen.reading,
            features=seen.features or {},
        ).with_alerts(self.last)
        return self.last


def _generator(seed: int, asset: str) -> Generator:
    digest = hashlib.sha256(f"{seed}/{asset}".encode(errors="backslashreplace")).digest()
    return np.random.default_rng(int.from_bytes(digest))
