"""A tracker follows one asset: a sample goes in; an estimate comes out, and now and then a prediction.

It does no I/O and reads no clock, and its randomness comes from the seed and the asset's id alone.
So the same samples give the same results, live or in a replay.
"""

import hashlib
import math

import numpy as np
from numpy.random import Generator

from pfstream.dynamics import Inputs
from pfstream.dynamics.monitor import LARGEST_VALUE
from pfstream.errors import SampleRefused
from pfstream.filters.belief import Belief
from pfstream.filters.bootstrap import BootstrapFilter
from pfstream.forecast.outlook import Outlook
from pfstream.model import Model
from pfstream.prognosis.predictor import Prediction, Predictor
from pfstream.prognosis.update_rule import Verdict
from pfstream.results import Event, Status, Step
from pfstream.sample import Sample


class Tracker:
    _belief: Belief | None
    _prediction: Prediction | None

    def __init__(self, model: Model, asset: str = "asset", seed: int = 0) -> None:
        self.model = model
        self.asset = asset
        self.last: Step | None = None
        self._samples = 0
        dynamics, settings = model.dynamics, model.settings
        # Separate streams, so that how often we predict never changes what the filter believes.
        filter_rng, prediction_rng = _generator(seed, asset).spawn(2)
        self._filter = BootstrapFilter(dynamics, settings.filter, filter_rng)
        self._predictor = Predictor(dynamics, settings.hazard, settings.prediction, prediction_rng)
        self._begin_life()

    def step(self, sample: Sample) -> Step:
        """Take in one sample. Raises `SampleRefused`, and changes nothing, if it cannot be used."""
        dt, reading = self._time_step(sample), self._reading(sample)
        u = self._monitor.read(sample)
        self._count(sample)

        self._belief = belief = self._filter.update(self._belief, u, reading, dt)
        self._outlook.observe(u, dt)
        verdict = self._judge(belief, u, sample.t) if belief else Verdict()
        if belief and verdict.reason:
            self._prediction = self._predictor.predict(belief, u, self._outlook, sample.t, verdict.reason)
        return self._report(sample.t, verdict)

    def reset(self) -> Event:
        """The pack was swapped or the part replaced: forget this life. The clock may start again too."""
        event = Event(self.asset, self._t, "reset", "tracking starts again with the next sample")
        self._begin_life()
        return event

    def _begin_life(self) -> None:
        self._monitor = self.model.dynamics.monitor()
        self._outlook = Outlook(self.model.dynamics.inputs, self.model.settings.forecast)
        self._belief = None
        self._prediction = None
        self._t: float | None = None
        self._samples_in_life = 0
        self._failed = False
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

    def _reading(self, sample: Sample) -> float:
        name = self.model.dynamics.measurement
        reading = sample.values.get(name)
        if reading is None:
            return math.nan
        if math.isinf(reading):
            raise SampleRefused("not_finite", f"{name} is not a finite number")
        return math.nan if abs(reading) > LARGEST_VALUE else reading

    def _count(self, sample: Sample) -> None:
        self._t = sample.t
        self._samples += 1
        self._samples_in_life += 1

    def _judge(self, belief: Belief, u: Inputs, t: float) -> Verdict:
        dynamics, hazard, rule = self.model.dynamics, self.model.settings.hazard, self.model.settings.update
        if self._failed or self._samples_in_life < rule.warmup_samples:
            return Verdict()
        level = float(belief.weights @ dynamics.quantity(hazard.on or dynamics.watched, belief.particles, u))
        if hazard.is_behind(hazard.margin(level)) and not belief.wild_readings:
            self._failed = True
            message = f"{hazard.on or dynamics.watched} has reached {hazard.threshold:g}"
            self._events.append(Event(self.asset, t, "failure_reached", message))
            return Verdict()
        watched = dynamics.quantity(dynamics.watched, belief.particles, u)
        return rule.judge(self._prediction, watched, belief.weights, t)

    def _report(self, t: float, verdict: Verdict) -> Step:
        status: Status = "failed" if self._failed else "tracking" if self._prediction else "starting"
        events, self._events = tuple(self._events), []
        self.last = Step(
            model=self.model,
            asset=self.asset,
            t=t,
            samples=self._samples,
            status=status,
            belief=self._belief,
            match=verdict.match,
            prediction=self._prediction,
            predicted=verdict.reason is not None,
            events=events,
        )
        return self.last


def _generator(seed: int, asset: str) -> Generator:
    digest = hashlib.sha256(f"{seed}/{asset}".encode(errors="backslashreplace")).digest()
    return np.random.default_rng(int.from_bytes(digest))
