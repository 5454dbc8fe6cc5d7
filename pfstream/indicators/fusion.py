"""One condition indicator from many features, and the ranking that chooses them.

Each feature is smoothed by a causal moving average, measured from its level in a healthy unit, and divided
by its spread. The indicator is the weighted sum of these: 0 when healthy, and rising with wear.
A feature's score is its monotonicity plus its trendability (Coble 2010), scaled to run from 0 to 1.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from pfstream.indicators.conditions import ConditionSettings
from pfstream.indicators.features import FeatureSettings
from pfstream.settings import Settings
from pfstream.state import State, Stateful, Values
from pfstream.weighted import Array, Flags

# A feature on a log scale stops here, so that a zero stays finite.
SMALLEST = 1e-30
# Features that score this much are kept, as in the thesis in docs/explanation/methods.md; or else the best
# few.
CUT, BEST_FEW = 0.6, 3
# A feature's part of the indicator is averaged over about ten windows, and this many are named.
NEWEST_SHARE, MOST_DRIVERS = 0.1, 5
# With no learnt moments, features are taken to move as their weights say, but for this share of their
# variance.
OWN_VARIANCE = 0.1
PLAUSIBLE_SD = 8.0


class Term(Settings):
    """One feature's part: weight × (level − centre) / sd. With `log`, the level is its logarithm."""

    weight: float
    """The feature's weight in the indicator."""
    centre: float = 0.0
    """The level that is subtracted from the feature."""
    sd: PositiveFloat = 1.0
    """The spread by which the feature is divided."""
    log: bool = False
    """Whether the level is the feature's logarithm."""
    signatures: tuple[float, ...] | None = None
    """The feature's weight in each fault signature of the kind `fleet-curve`."""

    def level(self, feature: float) -> float:
        return math.log(max(feature, SMALLEST)) if self.log else feature


class IndicatorSettings(Settings):
    sample_rate_hz: PositiveFloat | None = None
    """The waveform's sample rate. It is unset if the model was learnt from ready-made features."""
    window: PositiveInt | None = None
    """The number of points in each window of the waveform. It too is unset for ready-made features."""
    channels: PositiveInt = 1
    """The number of the waveform's channels that are read."""
    idle_rms: NonNegativeFloat = 0.0
    """The machine counts as stopped, and does not age, while a window's RMS is under this level."""
    average: PositiveInt = 1
    """The indicator is a moving average over this many windows."""
    baseline: NonNegativeInt = 0
    """If above 0, the median of this many first windows is taken as the unit's own healthy level, and
    replaces each term's `centre`."""
    features: FeatureSettings = Field(default_factory=FeatureSettings)
    """Which frequencies the features of a waveform look at."""
    terms: dict[str, Term] = Field(min_length=1)
    """The features that make up the indicator, by name. Each adds weight × (level − centre) / sd."""
    moments: tuple[tuple[float, ...], ...] | None = None
    """The mean product of each pair of standardised terms, which is used to estimate a missing feature from
    the others."""
    conditions: ConditionSettings | None = None
    """The learnt effect of operating conditions, such as speed and load, which is removed from the
    features."""
    stopped_below: dict[str, float] | None = None
    """Levels by name. The machine counts as stopped if a condition and a feature, or else most of the
    features, are under their levels."""

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        count = len(self.terms)
        if len({len(term.signatures or ()) for term in self.terms.values()}) > 1:
            raise ValueError("terms: their signatures differ in number; give each term as many")
        if self.moments and [len(row) for row in self.moments] != [count] * count:
            raise ValueError(f"moments: they do not fit the terms; give {count} by {count}, or remove them")
        return self

    @property
    def condition_names(self) -> tuple[str, ...]:
        return tuple(self.conditions.columns) if self.conditions else ()

    def is_stopped(self, values: Mapping[str, float]) -> bool:
        limits = (self.stopped_below or {}).items()
        low = {name: abs(values[name]) < limit for name, limit in limits if values.get(name) is not None}
        features = [low[name] for name in self.terms if name in low]
        # A speed of zero while every sensor reads as usual is more likely a broken tachometer.
        if any(low.get(name) for name in self.condition_names):
            return any(features) or not features
        return 2 * sum(features) > max(len(self.terms), 2)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.terms)


class Reading(NamedTuple):
    values: tuple[float, ...]
    """The indicator, then any fault signatures."""
    guessed_variances: tuple[float, ...] = ()
    missing: float = 0.0
    """The share of the indicator's weight that is in missing features."""


class Indicator(Stateful):
    """Follows one unit, a window at a time."""

    def __init__(self, settings: IndicatorSettings) -> None:
        self._settings, terms = settings, settings.terms.values()
        self._weights = np.array([[term.weight, *(term.signatures or ())] for term in terms]).T
        self._sds = np.array([term.sd for term in terms])
        self._healthy = self._centres = np.array([term.centre for term in terms])
        self._first: list[Array] = []
        self._latest: list[Array] = []
        self._parts = np.zeros(len(terms))

    def update(self, features: Mapping[str, float]) -> float:
        return self.read(features).values[0]

    def read(self, features: Mapping[str, float]) -> Reading:
        """Take in a window. A missing feature is guessed from the others. With none, nothing changes."""
        levels = self._levels(features)
        missing = ~np.isfinite(levels)
        if missing.all():
            return Reading((math.nan,) * len(self._weights), missing=1.0)
        if len(self._first) < self._settings.baseline:
            self._first.append(np.where(missing, math.nan, levels))
            self._find_healthy()
        variances: tuple[float, ...] = ()
        if missing.any():
            levels[missing], variances = self._guess(levels, missing)
        self._latest = [*self._latest, levels][-self._settings.average :]
        rises = np.mean(self._latest, axis=0) - self._healthy
        gains = self._weights / self._sds
        self._parts = self._parts + NEWEST_SHARE * ~missing * (gains[0] * rises - self._parts)
        share = np.abs(self._weights[0]) @ missing / (np.abs(self._weights[0]).sum() or 1.0)
        return Reading(tuple(float(gain @ rises) for gain in gains), variances, float(share))

    def is_plausible(self, features: Mapping[str, float]) -> bool:
        """Whether a unit of the fleet, of any age, might give these features."""
        return not self.implausible(features)

    def implausible(self, features: Mapping[str, float], sds: float = PLAUSIBLE_SD) -> list[str]:
        spreads = self._sds * np.sqrt(np.diag(self._settings.moments) if self._settings.moments else 1.0)
        is_far = np.abs(self._levels(features) - self._healthy) > sds * spreads
        return list(compress(self._settings.names, is_far))

    @property
    def drivers(self) -> dict[str, float]:
        """The features that have moved the indicator most, each with its part of it; the largest first."""
        largest = np.argsort(-np.abs(self._parts), kind="stable")[:MOST_DRIVERS]
        return {self._settings.names[k]: self._parts.item(k) for k in largest.tolist() if self._parts[k]}

    def get_state(self) -> State:
        unit = {"names": self._settings.names, "first": self._first}
        return State(unit, {"latest": self._latest, "parts": self._parts})

    def set_state(self, unit: Values, run: Values) -> None:
        order = [unit["names"].index(name) for name in self._settings.names]
        self._first, self._latest = ([row[order] for row in rows] for rows in (unit["first"], run["latest"]))
        self._parts = run.get("parts", self._parts)[order]
        if self._first:
            self._find_healthy()

    def _levels(self, features: Mapping[str, float]) -> Array:
        terms = self._settings.terms
        return np.array([term.level(features.get(name, math.nan)) for name, term in terms.items()])

    def _find_healthy(self) -> None:
        first = np.array(self._first)
        median = np.nanmedian if np.isnan(first).any() else np.median
        self._healthy = median(np.where(np.isnan(first).all(axis=0), self._centres, first), axis=0)

    def _guess(self, levels: Array, missing: Flags) -> tuple[Array, tuple[float, ...]]:
        """The missing levels, by regression on the others, and the variance that this adds to each value."""
        weights, known = self._weights[0], ~missing
        moments = np.array(
            self._settings.moments or np.outer(weights, weights) + OWN_VARIANCE * np.diag(weights**2 + 1e-9)
        )
        slopes = np.linalg.lstsq(moments[known][:, known], moments[known][:, missing], rcond=1e-9)[0].T
        rises = slopes @ ((levels - self._healthy) / self._sds)[known]
        left = moments[missing][:, missing] - slopes @ moments[known][:, missing]
        variances = np.maximum((self._weights[:, missing] @ left * self._weights[:, missing]).sum(axis=1), 0)
        return self._healthy[missing] + self._sds[missing] * rises, tuple(variances.tolist())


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
