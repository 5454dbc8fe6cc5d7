"""Which features follow wear (Coble 2010): monotonicity plus trendability, scaled to run from 0 to 1."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pfstream.weighted import Array

CUT = 0.6
BEST_FEW = 3


class Rank(NamedTuple):
    name: str
    monotonicity: float
    trendability: float
    score: float
    kept: bool = False


def monotonicity(series: Array) -> float:
    """The share of steps that go up less the share that go down."""
    return float(np.sign(np.diff(series)).mean())


def trendability(t: Array, series: Array) -> float:
    """The correlation with time."""
    return float(np.corrcoef(t, series)[0, 1]) if np.ptp(series) > 0 else 0.0


def rank(times: Sequence[Array], features: Mapping[str, Sequence[Array]]) -> list[Rank]:
    """Best first. Each feature has a series for each run.

    Signs are dropped after the mean over runs, so a feature that rises in one and falls in another ranks low.
    """
    measures = np.abs(
        [
            np.mean([(monotonicity(y), trendability(t, y)) for t, y in zip(times, runs, strict=True)], axis=0)
            for runs in features.values()
        ]
    )
    sums = measures.sum(axis=1)
    scores = (sums - sums.min()) / np.ptp(sums) if np.ptp(sums) > 0 else sums / 2
    ranks = list(map(Rank, features, *measures.T.tolist(), scores.tolist()))
    ranks.sort(key=lambda each: -each.score)
    count = sum(each.score >= CUT for each in ranks) or BEST_FEW
    return [each._replace(kept=place < count) for place, each in enumerate(ranks)]
