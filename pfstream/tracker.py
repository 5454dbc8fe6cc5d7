"""A tracker follows one asset: a sample goes in; an estimate comes out, and now and then a prediction.

It does no I/O and reads no clock, and its randomness comes from the seed and the asset's id alone.
So the same samples give the same results, live or in a replay.
"""

import hashlib

import numpy as np
from numpy.random import Generator

from pfstream.dynamics.monitor import LARGEST_VALUE, Monitor, Seen
from pfstream.errors import SampleRefused
from pfstream.filters import FILTERS, filters_for
from pfstream.filters.belief import Belief
from pfstream.forecast.outlook import Outlook
from pfstream.indicators.monitor import IndicatorMonitor
from pfstream.indicators.windows import Cutter
from pfstream.model import Model
from pfstream.prognosis.failure import FailureWatch
from pfstream.prognosis.predictor import Prediction, Predictor
from pfstream.prognosis.update_rule import Age, Verdict
from pfstream.results import Event, Status, Step
from pfstream.sample import SECONDS_PER_UNIT, Sample
from pfstream.weighted import Array


class Tracker:
    _monitor: Monitor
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
        """Take in one sample. Raises `SampleRefused`, and changes nothing, if it cannot be used."""
        dt = self._time_step(sample)
        seen = self._monitor.read(sample, dt)
        self._count(sample, seen, dt)

        self._belief = belief = self._follow(seen, dt)
        self._outlook.observe(seen.use)
        verdict = self._judge(belief, seen) if belief else Verdict()
        if belief and verdict.reason:
            self._prediction = self._predictor.predict(
                belief, seen.inputs, self._outlook, sample.t, verdict.reason, self._failure.closest
            )
            self._age, self._change = Age(0.0, 0, self._outlook.elapsed), None
        return self._report(sample.t, seen, verdict)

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
        self._monitor, self._cutter = dynamics.monitor(), None
        if indicator := settings.indicator:
            self._monitor = IndicatorMonitor(dynamics, indicator)
            if seconds := SECONDS_PER_UNIT.get(settings.time_unit):
                self._cutter = Cutter(indicator.window, indicator.sample_rate_hz, seconds)
        self._outlook = Outlook(dynamics, settings.forecast)
        self._failure = FailureWatch(dynamics, settings.hazard)
        self._belief = None
        self._prediction = None
        self._age = Age(0.0, 0, 0.0)
        self._unit_age = unit_age
        self._t: float | None = None
        self._in_use = True
        self._change = None
        self._events: list[Event] = []

    def _time_step(self, sample: Sample) -> float:
        if not abs(sample.t) < LARGEST_VALUE:
            raise SampleRefused("not_finite", f"t is {sample.t:g}, which is not a usable time")
        if self._t is None:
            return 0.0
        if sample.t == self._t:
            raise SampleRefused("time_repeats", f"t repeats {self._t:.15g}; each sample needs a later time")
        if sample.t < self._t:
            raise SampleRefused("time_goes_back", f"t goes back from {self._t:.15g} to {sample.t:.15g}")
        return sample.t - self._t

    def _count(self, sample: Sample, seen: Seen, dt: float) -> None:
        self._t = sample.t
        self._samples += 1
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

    def _follow(self, seen: Seen, dt: float) -> Belief | None:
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

    def _watched(self, belief: Belief, seen: Seen) -> Array:
        return self.model.dynamics.quantity(self.model.dynamics.watched, belief.particles, seen.inputs)

    def _judge(self, belief: Belief, seen: Seen) -> Verdict:
        rule, outlook = self.model.settings.update, self._outlook
        for news in self._monitor.review(belief.particles, belief.weights):
            self._events.append(Event(self.asset, self._t, *news))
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

    def _report(self, t: float, seen: Seen, verdict: Verdict) -> Step:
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
