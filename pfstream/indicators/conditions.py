"""Operating conditions: how a machine is run, as opposed to how worn it is.

Speed, load and ambient temperature move the sensors far more than early wear does. Their learnt effect is
taken out of each feature, which then reads as it would under the usual conditions. Some also set the pace
of wear. Under a condition that was never seen, the effect is unknown, so the readings are set aside.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from itertools import compress
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from pfstream.dynamics.observation import Notice
from pfstream.errors import SampleRefused
from pfstream.sample import LARGEST_VALUE
from pfstream.settings import Settings
from pfstream.state import State, Stateful, Values
from pfstream.weighted import Array, Flags

# Each new condition is announced once, if it is this far, in `scale`, from the last few that were.
ANOTHER_CONDITION, MOST_REMEMBERED = 0.25, 16
# The level of a condition whose sensor is faulty. Unlike one that is left out, it keeps no earlier value.
LOST = math.inf


class Condition(Settings):
    centre: float
    """The condition's usual level."""
    scale: PositiveFloat
    """The spread by which the condition is standardised."""
    low: float
    """The lowest level that counts as seen before. Readings taken under an unseen condition are set aside."""
    high: float
    """The highest level that counts as seen before."""
    acts: bool = True
    """Whether the features depend on this condition. If not, only its range is checked."""
    wear: float = 0.0
    """How much the logarithm of the pace of wear rises for each `scale` above `centre`."""


class Effect(Settings):
    weights: tuple[float, ...]
    """One weight for each regime, or else for each term of a cubic spline through the `points`."""
    needs: tuple[str, ...] | None = None
    """The conditions without which the feature cannot be used. If unset, it needs all that act."""
    log: bool = False
    """Whether the effect multiplies the feature instead of adding to it."""

    def removed(self, feature: Array, terms: Array) -> Array:
        effect = terms @ self.weights
        return np.asarray(feature * np.exp(-effect) if self.log else feature - effect)


class Columns(NamedTuple):
    """The figures of `Condition`, each with an entry for every column."""

    centre: Array
    scale: Array
    low: Array
    high: Array
    wear: Array


class ConditionSettings(Settings):
    columns: dict[str, Condition] = Field(min_length=1)
    """The conditions, by name."""
    points: tuple[tuple[float, ...], ...] = ()
    """The operating points at which the effects were learnt. Each has a level for every condition that
    `acts`."""
    regime_reach: PositiveFloat | None = None
    """Set for a machine that runs in a few distinct regimes. A sample further than this from every point, in
    units of `scale`, is in an unseen condition."""
    effects: dict[str, Effect] = Field(default_factory=dict)
    """How the conditions move each feature, by the feature's name."""
    usual_pace: PositiveFloat = 1.0
    """The pace of wear when every condition is at its `centre`."""
    held: bool = True
    """Whether a condition that is missing from a sample keeps its last value."""

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if any(len(point) != self.acting.sum() for point in self.points):
            raise ValueError("points: one does not fit the columns; give a level for each column that acts")
        if self.regime_reach and not self.points:
            raise ValueError("regime_reach: there are no points; list the regimes there, or remove it")
        count = self.terms(np.zeros((1, len(self.columns)))).shape[1]
        for name in (name for name, effect in self.effects.items() if len(effect.weights) != count):
            raise ValueError(f"effects.{name}.weights: they do not fit the points; give {count}")
        return self

    @cached_property
    def acting(self) -> Flags:
        return np.array([column.acts for column in self.columns.values()])

    @cached_property
    def each(self) -> Columns:
        columns = self.columns.values()
        return Columns(*(np.array([getattr(column, key) for column in columns]) for key in Columns._fields))

    @cached_property
    def _scaled_points(self) -> Array:
        centres, scales = self.each.centre[self.acting], self.each.scale[self.acting]
        return np.asarray((np.reshape(self.points, (len(self.points), len(centres))) - centres) / scales)

    @cached_property
    def _scaled_range(self) -> tuple[Array, Array]:
        return self.scaled(self.each.low), self.scaled(self.each.high)

    @property
    def sets_pace(self) -> bool:
        return any(column.wear for column in self.columns.values())

    def needed(self, features: Collection[str]) -> dict[str, Condition]:
        """The conditions that act, and without which one of these features cannot be used."""
        needs = [effect.needs for name, effect in self.effects.items() if name in features]
        return {
            name: column
            for name, column in self.columns.items()
            if column.acts and any(each is None or name in each for each in needs)
        }

    def scaled(self, levels: Array) -> Array:
        """From a row of levels for each sample, with a column for each condition."""
        return np.asarray((levels - self.each.centre) / self.each.scale)

    def distances(self, scaled: Array) -> Array:
        """From each sample to each point, along the conditions that the sample has."""
        squares = np.square(scaled[:, None, self.acting] - self._scaled_points)
        return np.asarray(np.sqrt(_zero_if_unknown(squares).sum(axis=2)))

    def terms(self, scaled: Array) -> Array:
        """Which regime each sample is in; or else the terms of a cubic spline through the points."""
        distances = self.distances(scaled)
        if self.regime_reach:
            return np.asarray(np.eye(len(self.points))[distances.argmin(axis=1)])
        return np.concatenate([np.ones((len(scaled), 1)), scaled[:, self.acting], distances**3], axis=1)

    def pace(self, scaled: Array) -> Array:
        """Beyond what was seen, a condition wears as it did at the edge."""
        seen = _zero_if_unknown(scaled).clip(*self._scaled_range)
        return np.asarray(self.usual_pace * np.exp(seen @ self.each.wear))


def _zero_if_unknown(values: Array) -> Array:
    """It runs for every sample, and on so few values `np.nan_to_num` takes ten times as long."""
    return np.where(np.isnan(values), 0.0, values)


class Corrected(NamedTuple):
    features: Mapping[str, float]
    """As under the usual conditions; empty if the conditions are unknown or were never seen."""
    pace: float
    notice: Notice | None = None


class Conditions(Stateful):
    """Follows how one unit is run."""

    def __init__(self, settings: ConditionSettings) -> None:
        self.settings = settings
        self._last = np.full(len(settings.columns), math.nan)
        self._announced: list[Array] = []

    def check(self, values: Mapping[str, float], features: Mapping[str, float]) -> None:
        """Refuse a sample if none of its features can be used, because their conditions are never sent."""
        missing = self._missing(np.where(np.isnan(levels := self._levels(values)), self._last, levels))
        if missing and not self._usable(features, missing):
            cure = "send that with the readings, which depend on it"
            raise SampleRefused(
                "missing_input", f"the operating condition {', '.join(missing)} is missing; {cure}"
            )

    def correct(
        self,
        values: Mapping[str, float],
        features: Mapping[str, float],
        are_plausible: Callable[[Mapping[str, float]], bool],
    ) -> Corrected:
        settings, levels = self.settings, self._levels(values)
        self._last = np.where(np.isnan(levels), self._last, levels)
        if settings.held:
            levels = np.where([values.get(name) == LOST for name in settings.columns], math.nan, self._last)
        scaled = settings.scaled(levels)[None]
        pace = settings.pace(scaled).item()
        if not (corrected := self._usable(features, self._missing(scaled[0]))):
            return Corrected({}, pace)
        terms = settings.terms(scaled if settings.regime_reach else _zero_if_unknown(scaled))[0]
        for name in settings.effects.keys() & corrected.keys():
            corrected[name] = float(settings.effects[name].removed(np.asarray(features[name]), terms))
        is_new = self._find_new(scaled)
        # A column with no known effect may be a broken sensor, so it counts only if the features agree.
        matters = settings.acting | (settings.each.wear != 0)
        if (is_new & matters).any() or (is_new.any() and not are_plausible(corrected)):
            return Corrected({}, pace, self._announce(np.nan_to_num(scaled[0]), is_new))
        return Corrected(corrected, pace)

    def get_state(self) -> State:
        return State({"announced": self._announced}, {"last": self._last})

    def set_state(self, unit: Values, run: Values) -> None:
        self._announced, self._last = unit["announced"], run["last"]

    def _levels(self, values: Mapping[str, float]) -> Array:
        levels = np.array([values.get(name, math.nan) for name in self.settings.columns], dtype=float)
        return np.where(np.abs(levels) < LARGEST_VALUE, levels, math.nan)

    def _missing(self, levels: Array) -> list[str]:
        """The conditions that act, and are unknown. Some of them may be enough to tell the regime."""
        is_missing = np.isnan(levels) & self.settings.acting
        if self.settings.regime_reach and is_missing.sum() < self.settings.acting.sum():
            return []
        return list(compress(self.settings.columns, is_missing))

    def _usable(self, features: Mapping[str, float], missing: Sequence[str]) -> dict[str, float]:
        lost = [name for name in features if missing and self.settings.needed([name]).keys() & missing]
        return {name: value for name, value in features.items() if name not in lost}

    def _find_new(self, scaled: Array) -> Flags:
        """Which conditions have a level that was never seen."""
        settings = self.settings
        levels = scaled[0] * settings.each.scale + settings.each.centre
        is_new = (levels < settings.each.low) | (levels > settings.each.high)
        if settings.regime_reach and (settings.distances(scaled) < settings.regime_reach).sum() != 1:
            is_new |= settings.acting & ~np.isnan(levels)
        return np.asarray(is_new)

    def _announce(self, scaled: Array, is_new: Flags) -> Notice | None:
        scaled = np.arcsinh(scaled) * is_new  # far from what was seen, only the order of size matters
        if any(np.abs(scaled - known).max() < ANOTHER_CONDITION for known in self._announced):
            return None
        self._announced = [*self._announced, scaled][-MOST_REMEMBERED:]
        named = zip(self.settings.columns, self._last.tolist(), is_new, strict=True)
        unseen = ", ".join(f"{name} = {level:.6g}" for name, level, new in named if new)
        return Notice(
            "unseen_condition",
            f"the model has never seen the machine run at {unseen}, so those readings are set aside and the "
            "interval is wider; if that is usual, learn the model again with logs that have it",
        )
