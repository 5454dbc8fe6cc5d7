"""How right a backtest was. Times are shares of the true life, so that runs of any length can be averaged.

α-λ accuracy and the prognostic horizon are those of Saxena et al., "Metrics for Offline Evaluation of
Prognostic Performance" (2010), taken on the median. docs/evaluate.md defines every figure.
"""

from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np

from pfstream.evaluation.backtest import Backtest
from pfstream.evaluation.truth import Truth
from pfstream.prognosis.distribution import TAIL
from pfstream.weighted import Array

CHECKPOINTS = (0.2, 0.4, 0.6, 0.8, 0.9)
# No answer, or a later one, counts as this many lives: saying nothing must not pay.
LATEST_END = 3.0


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


class Checkpoint(NamedTuple):
    """The answer that stood at a share of the life: the sample's time, and the end that it foresaw."""

    share: float
    t: float
    low: float | None
    median: float
    high: float | None


def checkpoints(record: Backtest, truth: Truth, criteria: Criteria) -> list[Checkpoint]:
    """Those that the log reaches: a stated end may lie past its last row."""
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


def prognostic_horizon(record: Backtest, truth: Truth, band: float) -> float:
    """How long before the end the median came within the band for good; passing through does not count."""
    before = record.t < truth.end
    strays = np.abs(_ends(record, record.median, truth)[before] - truth.end) > band * truth.life
    settled = int(np.flatnonzero(strays)[-1]) + 1 if strays.any() else 0
    return float(truth.end - record.t[settled]) / truth.life if settled < len(strays) else 0.0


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
