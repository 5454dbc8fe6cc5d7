"""One condition indicator from many features, and the ranking that chooses them.

Each feature is smoothed by a causal moving average, measured from its level in a healthy unit, and divided
by its spread. The indicator is the weighted sum of these: 0 when healthy, and rising with wear.
A feature's score is its monotonicity plus its trendability (Coble 2010), scaled to run from 0 to 1.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from pfstream.indicators.features import FeatureSettings
from pfstream.settings import Settings
from pfstream.state import State, Stateful, Values
from pfstream.weighted import Array

# A feature on a log scale stops here, so that a zero stays finite.
SMALLEST = 1e-30
# Features that score this much are kept, as in the thesis in docs/methods.md; or else the best few.
CUT, BEST_FEW = 0.6, 3


class Term(Settings):
    """One feature's part: weight × (level − centre) / sd. With `log`, the level is its logarithm."""

    weight: float
    centre: float = 0.0
    sd: PositiveFloat = 1.0
    log: bool = False

    def level(self, feature: float) -> float:
        return math.log(max(feature, SMALLEST)) if self.log else feature


class IndicatorSettings(Settings):
    sample_rate_hz: PositiveFloat | None = None
    window: PositiveInt | None = None
    """Points in a window. Like the rate, it is absent if the model was learnt from ready-made features."""
    channels: PositiveInt = 1
    idle_rms: NonNegativeFloat = 0.0
    """A window with less RMS than this is from a stopped machine."""
    average: PositiveInt = 1
    """Windows in the moving average."""
    baseline: NonNegativeInt = 0
    """The median of this many first windows is the unit's own healthy level, and replaces each `centre`."""
    features: FeatureSettings = Field(default_factory=FeatureSettings)
    terms: dict[str, Term] = Field(min_length=1)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.terms)


class Indicator(Stateful):
    """Follows one unit, a window at a time."""

    def __init__(self, settings: IndicatorSettings) -> None:
        self._settings = settings
        self._gains = np.array([term.weight / term.sd for term in settings.terms.values()])
        self._healthy = np.array([term.centre for term in settings.terms.values()])
        self._first: list[Array] = []
        self._latest: list[Array] = []

    def update(self, features: Mapping[str, float]) -> float:
        """The indicator after this window. NaN, with no change, if a feature is missing or not finite."""
        terms = self._settings.terms
        if not all(math.isfinite(features.get(name, math.nan)) for name in terms):
            return math.nan
        levels = np.array([term.level(features[name]) for name, term in terms.items()])
        if len(self._first) < self._settings.baseline:
            self._first.append(levels)
            self._healthy = np.median(self._first, axis=0)
        self._latest = [*self._latest, levels][-self._settings.average :]
        return float(self._gains @ (np.mean(self._latest, axis=0) - self._healthy))

    def get_state(self) -> State:
        return State({"names": self._settings.names, "first": self._first}, {"latest": self._latest})

    def set_state(self, unit: Values, run: Values) -> None:
        order = [unit["names"].index(name) for name in self._settings.names]
        self._first, self._latest = ([row[order] for row in rows] for rows in (unit["first"], run["latest"]))
        if self._first:
            self._healthy = np.median(self._first, axis=0)


class Rank(NamedTuple):
    name: str
    monotonicity: float
    trendability: float
    score: float
    kept: bool = False


def monotonicity(series: Array) -> float:
    """The share of steps that go up, minus the share that go down."""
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
