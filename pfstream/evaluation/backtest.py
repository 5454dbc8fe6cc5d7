"""One run through one tracker, with a record of what it said after each sample."""

import time
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.logs import Run
from pfstream.model import Model
from pfstream.prognosis.distribution import Summary
from pfstream.sample import Sample
from pfstream.tracker import Tracker
from pfstream.tracker.results import Estimate, Event
from pfstream.weighted import Array

_UNKNOWN = Summary(None, None, None, None)


class Predicted(NamedTuple):
    """A prediction without its paths, which are too large to keep."""

    t: float
    reason: str
    time: Summary


@dataclass(frozen=True)
class Backtest:
    """The time remaining after each accepted sample. It is infinite when unknown or beyond the horizon."""

    t: Array
    median: Array
    interval: tuple[Array, Array] | None = None
    """Low and high of the central 95%; None for a method that states no doubt."""
    predictions: list[Predicted] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    first_estimate: tuple[float, dict[str, Estimate]] | None = None
    refused: int = 0
    cpu_seconds: float = 0.0


def backtest(
    model: Model, run: Run, until: float, seed: int, tick: Callable[[], None] = lambda: None
) -> Backtest:
    """Gives the answers that `replay` does with the same seed. `tick` is called for each row."""
    import scipy.special  # noqa: F401  (or the first variant would be charged for the import)

    began = time.process_time()
    tracker = Tracker(model, seed=seed)
    answers, predictions, events, first_estimate = array("d"), [], list[Event](), None
    refused, cause = 0, ""
    for sample in _samples(run, until):
        tick()
        try:
            step = tracker.step(sample)
        except SampleRefused as refusal:
            refused, cause = refused + 1, str(refusal)
            continue
        left = step.remaining or _UNKNOWN
        answers.extend(np.inf if x is None else x for x in (step.t, left.low, left.median, left.high))
        events += step.events
        if step.predicted and step.prediction:
            predictions.append(Predicted(step.t, step.prediction.reason, step.prediction.time))
        if first_estimate is None and step.estimate:
            first_estimate = step.t, step.estimate
    if not answers:
        raise InputError(f"{run.name}: no usable row: {cause}")
    t, low, median, high = np.array(answers).reshape(-1, 4).T
    spent = time.process_time() - began
    return Backtest(t, median, (low, high), predictions, events, first_estimate, refused, spent)


def rows_until(run: Run, until: float) -> int:
    return int(run.t.searchsorted(until, side="right"))


def _samples(run: Run, until: float) -> Iterator[Sample]:
    for row in range(rows_until(run, until)):
        yield Sample(float(run.t[row]), {name: float(column[row]) for name, column in run.values.items()})
