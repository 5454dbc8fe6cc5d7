"""Run a log through a tracker, and score its answers against the true end.

This is the one scorer: `evaluate`, `fit auto` and the benchmarks all use it. Times are scored as shares of
the true life, so that runs of any length can be averaged. α-λ accuracy and the prognostic horizon follow
Saxena et al., "Metrics for Offline Evaluation of Prognostic Performance" (2010), taken on the median.
docs/how-to/evaluate.md defines every figure.
"""

import time
from array import array
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from statistics import fmean
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pfstream.errors import InputError, SampleRefused
from pfstream.evaluation.record import CHECKPOINTS, LATEST_END
from pfstream.evaluation.truth import Truth
from pfstream.ingest.logs import Run
from pfstream.model import Model
from pfstream.prognosis.distribution import TAIL, Summary
from pfstream.prognosis.update_rule import UpdateRule
from pfstream.sample import Sample
from pfstream.tracker import Tracker
from pfstream.tracker.results import Estimate, Event, Step
from pfstream.weighted import Array, Indices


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
    """Low and high of the central 95%; None for a method that gives no interval."""
    predictions: list[Predicted] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    first_estimate: tuple[float, dict[str, Estimate]] | None = None
    refused: int = 0
    cpu_seconds: float = 0.0
    estimates: dict[float, dict[str, Estimate]] = field(default_factory=dict)
    """Those at the times that were asked for."""
    range_km: "Backtest | None" = None
    """For a vehicle, the range after the same samples. Its `t` is the distance covered, in km."""


def backtest(
    model: Model,
    run: Run,
    until: float,
    seed: int,
    tick: Callable[[], None] = lambda: None,
    marks: Container[float] = (),
) -> Backtest:
    """Give the same answers as `replay` with the same seed. `tick` is called for each row.

    The estimates at the times in `marks` are kept.
    """
    import scipy.special  # noqa: F401  (Import it now, so that no variant's CPU time includes it.)

    began = time.process_time()
    tracker = Tracker(model, seed=seed)
    answers, predictions, events, first_estimate = array("d"), [], list[Event](), None
    refused, cause, estimates = 0, "", {}
    ranges, ridden_km = array("d"), 0.0
    for sample in islice(samples_of(run), rows_until(run, until)):
        tick()
        try:
            step = tracker.step(sample)
        except SampleRefused as refusal:
            refused, cause = refused + 1, str(refusal)
            continue
        answers.extend(_answer(step.t, step.remaining))
        ridden_km += step.moved_km
        ranges.extend(_answer(ridden_km, step.range_km))
        events += step.events
        if step.predicted and step.prediction:
            predictions.append(Predicted(step.t, step.prediction.reason, step.prediction.time))
        if first_estimate is None and step.estimate:
            first_estimate = step.t, step.estimate
        if step.t in marks:
            estimates[step.t] = step.estimate
    if not answers:
        raise InputError(f"{run.name}: no usable row: {cause}")
    t, low, median, high = np.array(answers).reshape(-1, 4).T
    spent = time.process_time() - began
    record = Backtest(t, median, (low, high), predictions, events, first_estimate, refused, spent, estimates)
    return replace(record, range_km=_backtest_of(ranges)) if ridden_km else record


def records_of(whole: Backtest, discharges: Sequence[Truth]) -> list[Backtest]:
    """Share out a log's record. A discharge is also given the work and events since the one before it."""
    records, since = [], -np.inf
    for truth in discharges:
        assert truth.discharge and whole.interval
        logged, until = truth.discharge.logged_t, truth.end
        _, rows, own = np.intersect1d(whole.t, logged, return_indices=True)
        share = np.mean((whole.t > since) & (whole.t <= until))
        first = whole.estimates.get(float(logged[0]))
        records.append(
            Backtest(
                truth.run.t[own],
                whole.median[rows],
                (whole.interval[0][rows], whole.interval[1][rows]),
                [each for each in whole.predictions if since < each.t <= until],
                [each for each in whole.events if each.t is not None and since < each.t <= until],
                (truth.start, first) if first else None,
                int(np.sum(logged <= whole.t[-1])) - len(rows),
                float(share * whole.cpu_seconds),
                range_km=whole.range_km and _rows_of(whole.range_km, rows),
            )
        )
        since = until
    return records


def _rows_of(record: Backtest, rows: Indices) -> Backtest:
    interval = record.interval and (record.interval[0][rows], record.interval[1][rows])
    return Backtest(record.t[rows], record.median[rows], interval)


def in_distance(record: Backtest, truth: Truth) -> tuple[Backtest, Truth]:
    """The range and its truth, with km in place of time, so that they are scored as the time left is.

    The truth is censored if the run covers no distance, or if its stated end lies past its last row.
    """
    if record.range_km is None or not len(record.t):
        nowhere = Backtest(np.zeros(1), np.full(1, np.inf))
        return nowhere, Truth(replace(truth.run, t=nowhere.t, values={}), 0.0, False, truth.why)
    km = record.range_km.t - record.range_km.t[0]
    is_known = truth.failed and truth.end <= truth.run.t[-1] and km[-1] > 0
    run = replace(truth.run, t=km, values={})
    return replace(record.range_km, t=km), Truth(run, float(km[-1]), bool(is_known), truth.why)


def rows_until(run: Run, until: float) -> int:
    return int(run.t.searchsorted(until, side="right"))


def samples_of(run: Run) -> Iterator[Sample]:
    for row, t in enumerate(run.t.tolist()):
        yield Sample(t, {name: float(column[row]) for name, column in run.values.items()})


def predict_at(
    model: Model, samples: Sequence[Sample], times: Sequence[float], seed: int = 0
) -> Iterator[Step]:
    """Yield a fresh prediction's step at each of the rising `times`. In between, only events predict."""
    asked = np.maximum(np.searchsorted([sample.t for sample in samples], times, side="right") - 1, 0).tolist()
    tracker = Tracker(_with_rule(model, UpdateRule(warmup_samples=0, threshold=0.0)), seed=seed)
    for index, sample in enumerate(samples[: asked[-1] + 1]):
        step = tracker.step(sample)
        if index in asked:
            yield from [(not step.predicted and tracker.predict_again("always")) or step] * asked.count(index)


def without_predictions(model: Model) -> Model:
    return _with_rule(model, UpdateRule(warmup_samples=10**9, threshold=0.0))


def _with_rule(model: Model, rule: UpdateRule) -> Model:
    return replace(model, settings=model.settings.model_copy(update={"update": rule}))


def _answer(now: float, left: Summary | None) -> list[float]:
    """A row of the time or the distance so far, and the low, median and high of what is left."""
    left = left or Summary(None, None, None, None)
    return [np.inf if figure is None else figure for figure in (now, left.low, left.median, left.high)]


def _backtest_of(answers: ArrayLike) -> Backtest:
    now, low, median, high = np.array(answers).reshape(-1, 4).T
    return Backtest(now, median, (low, high))


def energy_gauge(run: Run, usable_energy_j: float, tracked: Backtest) -> Backtest:
    """The baseline that a battery's prediction has to beat: the energy left over the mean power so far.

    It starts from the tracker's first SOC, and sees the samples that the tracker accepted. Its range is the
    energy left over the Wh/km so far.
    """
    began = time.process_time()
    median, range_km = np.full((2, len(tracked.t)), np.inf)
    if tracked.first_estimate:
        start, estimate = tracked.first_estimate
        seen = tracked.t >= start
        rows = run.t.searchsorted(tracked.t[seen])
        power = run.values["current"][rows] * _held(run.values["voltage"][rows])
        median[seen] = time_left(run.t[rows], power, estimate["soc"].mean * usable_energy_j)
        if tracked.range_km:
            known, first = np.isfinite(median), int(seen.argmax())
            km, seconds = (clock[known] - clock[first] for clock in (tracked.range_km.t, tracked.t))
            range_km[known] = median[known] * km / seconds
    by_distance = tracked.range_km and Backtest(tracked.range_km.t, range_km)
    return Backtest(tracked.t, median, cpu_seconds=time.process_time() - began, range_km=by_distance)


def time_left(t: Array, power: Array, energy: float) -> Array:
    """Infinite until some energy has been used. Each power stands for the time since the sample before."""
    used = np.cumsum(power * np.diff(t, prepend=t[0]))
    left = np.maximum(energy - used, 0.0) * (t - t[0])
    return np.asarray(np.divide(left, used, out=np.full(len(t), np.inf), where=used > 0))


def _held(readings: Array) -> Array:
    """A missing reading keeps the last one's value."""
    latest = np.maximum.accumulate(np.where(np.isfinite(readings), np.arange(len(readings)), 0))
    return np.nan_to_num(readings[latest])


class Criteria(NamedTuple):
    checkpoints: tuple[float, ...] = CHECKPOINTS
    alpha: float = 0.2
    """α-λ accuracy allows this share of the true time left."""
    band: float = 0.1
    """The prognostic horizon allows this share of the life."""


class Scores(NamedTuple):
    """None where there was nothing to judge."""

    error: float | None = None
    rul_error: float | None = None
    coverage: float | None = None
    width: float | None = None
    interval_score: float | None = None
    alpha_lambda: float | None = None
    horizon: float | None = None

    @property
    def loss(self) -> float:
        """The weighted interval score (Bracher et al. 2021), which is least for a calibrated prediction."""
        assert self.error is not None and self.interval_score is not None
        return (0.5 * self.error + TAIL * self.interval_score) / 1.5


class Checkpoint(NamedTuple):
    """The answer that stood at a share of the life: the sample's time, and the end that it predicted."""

    share: float
    t: float
    low: float | None
    median: float
    high: float | None


def checkpoints(record: Backtest, truth: Truth, criteria: Criteria) -> list[Checkpoint]:
    """Return the checkpoints that the log reaches, since a stated end may lie past its last row."""
    if not truth.failed:
        return []
    low, high = (_ends(record, left, truth) for left in record.interval) if record.interval else (None, None)
    median, latest = _ends(record, record.median, truth), truth.start + LATEST_END * truth.life

    def at(share: float, time: float) -> Checkpoint:
        row = int(record.t.searchsorted(time, side="right")) - 1

        def standing(ends: Array) -> float:
            return float(ends[row]) if row >= 0 else latest

        t = float(record.t[row]) if row >= 0 else truth.start
        if low is None or high is None:
            return Checkpoint(share, t, None, standing(median), None)
        return Checkpoint(share, t, standing(low), standing(median), standing(high))

    times = {share: truth.start + share * truth.life for share in criteria.checkpoints}
    return [at(share, time) for share, time in times.items() if time <= truth.run.t[-1]]


def score(record: Backtest, truth: Truth, criteria: Criteria) -> Scores:
    points = checkpoints(record, truth, criteria)
    if not points:
        return Scores()
    scores = mean_scores([_score_checkpoint(point, truth, criteria.alpha) for point in points])
    return scores._replace(horizon=prognostic_horizon(record, truth, criteria.band))


def quick_score(model: Model, truth: Truth, shares: Sequence[float] = CHECKPOINTS, stride: int = 1) -> Scores:
    """Score a tracker that sees one row in `stride`, and predicts only at these shares of the life."""
    samples = list(islice(samples_of(truth.run), 0, None, stride))
    steps = predict_at(model, samples, [truth.start + share * truth.life for share in shares])
    return score_answers([_answer(step.t, step.remaining) for step in steps], truth, shares)


def score_answers(answers: ArrayLike, truth: Truth, shares: Sequence[float] = CHECKPOINTS) -> Scores:
    """Score a row for each share of the life: the time, and the low, median and high of the time left."""
    # The prognostic horizon would need an answer at every sample.
    return score(_backtest_of(answers), truth, Criteria(tuple(shares)))._replace(horizon=None)


def prognostic_horizon(record: Backtest, truth: Truth, band: float) -> float:
    """How long before the end the median came within the band for good; passing through does not count."""
    before = record.t < truth.end
    is_outside = np.abs(_ends(record, record.median, truth)[before] - truth.end) > band * truth.life
    settled = int(np.flatnonzero(is_outside)[-1]) + 1 if is_outside.any() else 0
    return float(truth.end - record.t[settled]) / truth.life if settled < len(is_outside) else 0.0


def mean_scores(scores: Sequence[Scores]) -> Scores:
    return Scores(*map(_mean_of_known, zip(*scores, strict=True)))


def _score_checkpoint(point: Checkpoint, truth: Truth, alpha: float) -> Scores:
    error = abs(point.median - truth.end)
    rul_error = error / (truth.end - point.t)
    scores = Scores(error=error / truth.life, rul_error=rul_error, alpha_lambda=float(rul_error <= alpha))
    if point.low is None or point.high is None:
        return scores
    width, miss = point.high - point.low, max(point.low - truth.end, truth.end - point.high, 0.0)
    return scores._replace(
        coverage=float(miss == 0), width=width / truth.life, interval_score=(width + miss / TAIL) / truth.life
    )


def _ends(record: Backtest, remaining: Array, truth: Truth) -> Array:
    return np.minimum(record.t + remaining, truth.start + LATEST_END * truth.life)


def _mean_of_known(figures: Iterable[float | None]) -> float | None:
    known = [figure for figure in figures if figure is not None]
    return fmean(known) if known else None
