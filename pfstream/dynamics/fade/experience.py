"""A regression of the life left on a cell's age, loss and slopes, over the fleet's cells that were like it.

Before its knee, a fade curve's shape says little, and the filter leans on its prior. This regression makes
different errors from the filter's, so a blend of the two is more accurate than either.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from pfstream.dynamics.observation import FleetOpinion, Observation, Preprocessor
from pfstream.sample import Sample
from pfstream.settings import Settings
from pfstream.state import State, Values
from pfstream.weighted import Array

# The shares of each fleet cell's life at which its traits are kept. Model files depend on these.
PHASES = np.linspace(0.06, 0.97, 24)
# The slopes need about two readings in each stretch. Past the most, older readings are thinned.
FEWEST_READINGS, MOST_READINGS = 12, 2048
# The stretches of a cell's past whose levels are compared, as shares of its age.
STRETCHES = np.array([(0, 0.1), (0.2, 0.3), (0.45, 0.55), (0.65, 0.75), (0.8, 0.9), (0.93, 1.0)])
# How much each trait counts in the likeness of two cells: age, and the latest slope.
LIKENESS = np.array([2, 0, 0, 0, 1, 0, 0, 0]) / 3
# The regression is costly and changes slowly, so it is run again when the cell is 1% older.
GROWTH_BETWEEN_LOOKS = 1.01
# A cell is unlike its fleet when its few nearest cells are this many times as far as is usual. The relative
# error of its prediction then grows with the log of that, up to a limit. Checked by leaving out one batch of
# cells.
NEAREST_CELLS, UNLIKE_FROM, DOUBT_SLOPE, MOST_DOUBT = 3, 1.3, 0.7, 0.7
# A cell that has lost some of its span shows its own way to the end, whatever its fleet did. So the doubt
# shrinks with this power of the share that is left.
DOUBT_POWER = 2.0


class Tuning(NamedTuple):
    """With `LIKENESS`, chosen by cross-validation on the LFP cells of docs/explanation/wear-accuracy.md."""

    bandwidth: float
    neighbours: int
    ridge: float
    sharpening: float
    """A blend errs less than its parts. This brings its coverage down to about 0.95."""
    leverage: float
    """How many times the variance of the fitted line counts. At the fleet's edge, a line may not hold."""
    weight_power: float
    """The regression's weight shrinks with this power of the share of the span that is left."""


TUNING = Tuning(0.15, 30, 0.1, 0.6, 3.0, 0.5)
# A model with no `usual_distance` cannot tell an unlike cell, so it allows for one in every interval.
TUNING_WITHOUT_DOUBT = Tuning(0.25, 50, 0.25, 0.85, 0.0, 0.0)


def traits(ages: Array, readings: Array, worn_out: float) -> Array:
    """Log age, the loss, what is left, and five slopes, each on a scale that suits a straight line."""
    start = float(np.median(readings[:10]))
    rows = np.minimum(ages.searchsorted(STRETCHES * ages[-1]), len(ages) - 1)
    levels = np.array([np.median(readings[first : last + 1]) for first, last in rows])
    loss = (start - levels) / max(start - worn_out, 1e-12)
    left, middles = max(1 - loss[5], 0.02), STRETCHES.mean(axis=1)
    slopes = [(loss[b] - loss[a]) / (middles[b] - middles[a]) for a, b in ((4, 5), (3, 5), (2, 3), (1, 2))]
    shape = np.array([loss[5], slopes[0] / left, slopes[1] / left, *slopes[2:], loss[1] - loss[0]])
    first, *rest = np.arcsinh(shape / 0.03)
    return np.array([math.log(ages[-1]), first, math.log(left), *rest])


class Experience(Settings):
    weight: float = Field(ge=0, lt=1)
    """The weight of the regression's estimate in a prediction."""
    least_start: float
    """A cell whose first capacity is under this is not new, so its age is unknown."""
    traits: tuple[tuple[float, ...], ...] = Field(min_length=2, repr=False)
    """For each failed cell, the features of its fade curve at several stages of its life."""
    usual_distance: PositiveFloat | None = None
    """How far a cell's traits usually are from those of the nearest cells. If unset, no cell counts as unlike
    the fleet."""

    @model_validator(mode="after")
    def _check_size(self) -> "Experience":
        if any(len(unit) != len(PHASES) * len(LIKENESS) for unit in self.traits):
            raise ValueError(
                "traits has a row of the wrong length; fit the model again, or remove experience"
            )
        return self

    @cached_property
    def _table(self) -> Array:
        return np.reshape(self.traits, (len(self.traits), len(PHASES), -1))

    def expect(self, now: Array) -> tuple[float, float, float]:
        """The mean and sd of log(life left / age), and how far to trust them."""
        tuning = TUNING if self.usual_distance else TUNING_WITHOUT_DOUBT
        apart = (self._table - now) / (self._table.std(axis=(0, 1)) + 1e-9)
        distance = apart**2 @ LIKENESS
        reach = max(tuning.bandwidth**2, float(np.sort(distance, axis=None)[: tuning.neighbours + 1][-1]))
        near = np.exp(-0.5 * distance / reach)
        design, outcome = np.dstack([np.ones_like(near), apart]), np.log(1 / PHASES - 1)
        weighted = (design * near[..., None]).transpose(0, 2, 1)
        squares, products = weighted @ design, weighted @ outcome
        all_squares = squares.sum(axis=0) + np.diag([1e-9] + [tuning.ridge] * len(now))
        intercept = np.linalg.inv(all_squares)[0]
        mean = intercept @ products.sum(axis=0)
        # A cell's errors go together, so each cell counts once in the variance of that mean.
        leverage = float(np.square(weighted.sum(axis=2) @ intercept).sum())
        # The spread is that of each cell about a fit to the others.
        others = np.linalg.solve(all_squares - squares, (products.sum(axis=0) - products)[..., None])
        errors = outcome - (design @ others)[..., 0]
        variance = float((near * errors**2).sum() / near.sum()) * (1 + tuning.leverage * leverage)
        strangeness = float((near * (apart**2).mean(axis=2)).sum() / near.sum())
        weight = self.weight * _share_left(now) ** tuning.weight_power / (1 + (strangeness / 4) ** 2)
        return float(np.clip(mean, -6, 6)), tuning.sharpening * math.sqrt(variance), weight

    def doubt(self, now: Array) -> float:
        """The relative error that a cell with these traits adds by being unlike the fleet."""
        if self.usual_distance is None:
            return 0.0
        times = _distance(self._table, now, self._table.std(axis=(0, 1))) / self.usual_distance
        when_new = min(DOUBT_SLOPE * math.log(max(times / UNLIKE_FROM, 1.0)), MOST_DOUBT)
        return float(when_new * _share_left(now) ** DOUBT_POWER)


def _share_left(now: Array) -> float:
    return min(math.exp(now[2]), 1.0)


def usual_distance(fleet: Sequence[Sequence[float]]) -> float:
    table = np.reshape(fleet, (len(fleet), len(PHASES), -1))
    scales, cells = table.std(axis=(0, 1)), range(0, len(table), len(table) // 50 + 1)
    distances = [_distance(np.delete(table, k, 0), now, scales) for k in cells for now in table[k, ::4]]
    return max(float(np.median(distances)), 0.02)  # simulated cells can be all but equal


def _distance(table: Array, now: Array, scales: Array) -> float:
    """To the nearest cells, each at the phase of its life in which it was most alike."""
    squares = np.square((table - now) / (scales + 1e-9)).mean(axis=2).min(axis=1)
    return math.sqrt(np.sort(squares)[:NEAREST_CELLS].mean())


def unit_traits(ages: Array, readings: Array, worn_out: float) -> Sequence[float]:
    ends = np.maximum(ages.searchsorted(PHASES * ages[-1], side="right"), 2)
    return [round(x, 3) for end in ends for x in traits(ages[:end], readings[:end], worn_out).tolist()]


class ExperiencePreprocessor(Preprocessor):
    """Adds the fleet's opinion of the life left to each observation."""

    def __init__(self, experience: Experience, worn_out: float) -> None:
        super().__init__(["value"], {})
        self._experience, self._worn_out = experience, worn_out
        self._ages: list[float] = []
        self._readings: list[float] = []
        self._age = self._looked_at = self._life = self._sd = self._weight = self._doubt = 0.0

    def read(self, sample: Sample, dt: float) -> Observation:
        observation = super().read(sample, dt)
        self._age += dt if self._ages else 0.0
        if not math.isnan(observation.reading):
            self._keep(observation.reading)
        if self._weight and self._life > self._age:
            observation.fleet_opinion = FleetOpinion(self._life - self._age, self._sd, self._weight)
        observation.doubt = self._doubt
        return observation

    def get_state(self) -> State:
        unit = {"ages": np.array(self._ages), "readings": np.array(self._readings), "age": self._age}
        unit |= {"looked_at": self._looked_at, "opinion": [self._life, self._sd, self._weight]}
        unit |= {"doubt": self._doubt}
        return State(unit, super().get_state().run)

    def set_state(self, unit: Values, run: Values) -> None:
        super().set_state(unit, run)
        self._ages, self._readings = unit["ages"].tolist(), unit["readings"].tolist()
        self._age, self._looked_at = unit["age"], unit["looked_at"]
        self._life, self._sd, self._weight = unit["opinion"]
        self._doubt = unit.get("doubt", 0.0)

    def _keep(self, reading: float) -> None:
        if len(self._ages) >= MOST_READINGS:
            del self._ages[10::2], self._readings[10::2]
        self._ages.append(self._age)
        self._readings.append(reading)
        if len(self._ages) < FEWEST_READINGS or self._age < GROWTH_BETWEEN_LOOKS * self._looked_at:
            return
        self._looked_at = self._age
        if np.median(self._readings[:10]) >= self._experience.least_start:
            now = traits(np.array(self._ages), np.array(self._readings), self._worn_out)
            mean, self._sd, self._weight = self._experience.expect(now)
            self._life = self._age * (1 + math.exp(mean))
            self._doubt = self._experience.doubt(now)
