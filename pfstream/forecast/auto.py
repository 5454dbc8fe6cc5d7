"""The default: a mixture of forecasters, weighted by how well each has forecast this asset so far.

A cycle can be detected long before a backtest could reward it, so `repeat` first takes the share of paths
that its cycle deserves. Backtests divide the rest. Last, each path's level may change in a way that no
forecaster could learn from the past: see `draw_change`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pfstream import draws
from pfstream.dynamics import Load
from pfstream.filters.resampling import systematic
from pfstream.forecast import backtest
from pfstream.forecast.base import Forecaster, ForecastSettings, Stage, Usual, by_step, joined, mixed
from pfstream.forecast.baselines import Lately
from pfstream.forecast.history import History, Past
from pfstream.forecast.packed import Packed
from pfstream.forecast.repeat import Cycle, find_cycle, in_phase
from pfstream.state import State, Values, get_states, set_states
from pfstream.weighted import Array, Normal

# The values in this file are judgements, made on simulated loads and on those of
# docs/explanation/battery-accuracy.md.
# To save time the members draw only this many paths. Paths that share a draw still change in their own ways.
DISTINCT_PATHS = 160
# A member with a smaller share hardly affects the 95% interval, and is not worth its cost.
LEAST_SHARE = 0.025
# These use only recent load and score too well in quiet periods, so they are weighted by trend strength.
SHORT_SIGHTED = ("constant", "lately")
# They count in full when a line explains this share of the variation between this many parts of the past.
CLEAR_TREND, TREND_PARTS = 0.8, 12

# The level's own uncertainty is this share of the spread between the means of this many parts of the past.
WANDER, PARTS = 0.4, 6
# The uncertainty that the members already carry, on the same scale: about 1 / sqrt(PARTS).
SAMPLING = 0.4
# For a load as erratic as a rider's, that spread is taken to be at least this share of the level.
LEAST_SPREAD = 0.7
# The mean wait for a change, as a share of the past.
ONSET = 0.25
# A load that has lasted this many bins has one chance in four of changing outright, by about this share.
PROOF, OUTRIGHT = 40, 0.25


class Auto(Forecaster):
    def __init__(self, history: History, settings: ForecastSettings, name: str = "") -> None:
        from pfstream.forecast import FORECASTERS  # The table holds this class too.

        super().__init__(history, settings, name)
        names = [each for each in dict.fromkeys(settings.members) if each not in ("auto", "repeat")]
        self._members = {each: FORECASTERS[each](history, settings, name) for each in names or ["bootstrap"]}
        if "bootstrap" in self._members:
            self._members["lately"] = Lately(history, settings, name)
        self._trials: list[backtest.Trial] = []
        self._found: tuple[int | None, Cycle] = None, Cycle(0)
        self.weights: dict[str, float] = {}
        """Each member's share of the last forecast."""

    def draw(self, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[Load]:
        past = self.history.past()
        cycle = self._cycle(past)
        shares = self._shares(1 - cycle.belief, past, stages[0].dt, draws.stream(rng, "trials"))
        weights = np.append(cycle.belief, shares)
        self.weights = dict(zip(["repeat", *self._members], weights.tolist(), strict=True))

        stages, distinct = joined(stages), min(paths, DISTINCT_PATHS)
        looping, *counts = np.bincount(systematic(weights, distinct, rng), minlength=len(weights)).tolist()
        futures = [(looping, in_phase(past, cycle, stages, looping, draws.stream(rng, "repeat")))]
        for count, (name, member) in zip(counts, self._members.items(), strict=True):
            if count:
                futures.append((count, member.draw(stages, count, draws.stream(rng, name))))
        order = draws.dealt(rng, paths) % distinct
        age = self._age()
        change = draw_change(
            past, age, self.settings.usual.get(self.name), order < looping, draws.stream(rng, "change")
        )
        now = 0.0
        for (dt, steps), load in zip(stages, mixed(futures, stages, order), strict=True):
            yield from by_step(change.apply(load, now + dt * np.arange(1, steps + 1), dt))
            now += dt * steps

    def level(self) -> Normal:
        past = self.history.past()
        cycle, age = self._cycle(past), self._age()
        looping, share = float(past.latest(round(cycle.bins)).mean.mean()), cycle.belief
        mean = share * looping + (1 - share) * float(past.mean.mean())
        variance = share * cycle.scatter**2 + (1 - share) * (WANDER**2 + SAMPLING**2) * _spread(past) ** 2
        return Normal(mean, math.sqrt(variance + _chance_of_change(age) * (OUTRIGHT * mean) ** 2))

    def get_state(self) -> State:
        unit, run = get_states(self._members)
        unit["backtests"] = [[each.origin, each.dt, each.means.read().astype(float)] for each in self._trials]
        return State(unit | {"members": list(self._members)}, run)

    def set_state(self, unit: Values, run: Values) -> None:
        set_states(self._members, unit, run)
        if unit["members"] == list(self._members):
            self._trials = [
                backtest.Trial(origin, dt, Packed(means)) for origin, dt, means in unit["backtests"]
            ]

    def _age(self) -> float:
        """How long the present load has lasted, in bins of the finest width."""
        return (self.history.elapsed - self.history.since) / self.settings.resolution

    def _cycle(self, past: Past) -> Cycle:
        if "repeat" not in self.settings.members:
            return Cycle(len(past.mean))
        # The search is costly, and the update rule and each prediction of a charge ask about the same past.
        if (key := hash(past.mean.tobytes())) != self._found[0]:
            self._found = key, find_cycle(past.mean)
        return self._found[1]

    def _shares(self, whole: float, past: Past, dt: float, rng: Generator) -> Array:
        members = list(self._members.values())
        priors = np.where([each in SHORT_SIGHTED for each in self._members], _trend(past), 1.0)
        weights = priors
        # A past shorter than one step of the forecast cannot show who is better at such steps.
        if whole >= LEAST_SHARE and past.span >= dt:
            self._trials = backtest.renew(self._trials, members, self.history, past, rng)
            weights = priors * backtest.skill(self._trials, self.history, past)
        kept = whole * weights >= LEAST_SHARE * weights.sum()
        kept[weights.argmax()] = True
        return np.asarray(whole * weights * kept / weights[kept].sum())


def _trend(past: Past) -> float:
    """From about 0 to 1: how surely the level has been moving one way."""
    parts = np.diff(past.total(np.linspace(0, past.span, TREND_PARTS + 1)))
    if np.ptp(parts) <= 1e-9 * np.abs(parts).max():
        return 1.0
    explained = float(np.corrcoef(parts, np.arange(TREND_PARTS))[0, 1] ** 2)
    # Steep, because a wandering level often looks like a weak trend.
    return max(min(explained / CLEAR_TREND, 1.0) ** 6, 1e-3)


@dataclass(frozen=True)
class Change:
    """How far each path's level moves, and when."""

    shift: Array
    onset: Array
    level: float
    least: float

    def apply(self, load: Load, ends: Array, dt: float) -> Load:
        """Change the steps that end at `ends`, a row each."""
        shift = self.shift * np.clip((ends[:, None] - self.onset) / dt, 0, 1)
        room = self.level - self.least
        if room > 0:
            # Stretch the load away from its least value as far as is sane, so that a rest stays a rest.
            stretch = np.clip(shift / room, -0.5, 0.5)
            shift = shift - stretch * self.level
            load = Load(*(column * (1 + stretch) for column in load))
        floor = 0.0 if self.least >= 0 else -np.inf  # A load that has never been negative stays so.
        return Load(np.maximum(load.mean + shift, floor), load.sd, np.maximum(load.peak + shift, floor))


def draw_change(past: Past, age: float, usual: Usual | None, in_cycle: Array, rng: Generator) -> Change:
    """Draw how each path's level changes.

    A load that is erratic or has wandered will wander further, unless it follows a cycle (`in_cycle`). Any
    load may also change outright, which is less likely the greater its `age`, in bins of the finest width.
    If earlier runs give a usual level, an uncertain level leans towards that.
    """
    paths, level, spread = len(in_cycle), float(past.mean.mean()), _spread(past)
    lean, uncertainty = 0.0, WANDER * spread
    if usual and spread:
        gap, variance = usual.mean - level, (WANDER**2 + SAMPLING**2) * spread**2
        # The gap counts against the usual level: a run far from it is probably of another kind.
        pull = variance / (variance + usual.sd**2 + (gap / 2) ** 2)
        lean, uncertainty = pull * gap, uncertainty * (1 - pull) ** 0.5
    shift = np.where(in_cycle, 0.0, lean + _skewed(level + lean, uncertainty, draws.normal(rng, paths)))
    outright = draws.uniform(rng, paths) < _chance_of_change(age)
    shift += outright * _skewed(level, OUTRIGHT * abs(level), draws.normal(rng, paths))
    onset = past.span * ONSET * draws.exponential(rng, paths)
    return Change(shift, onset, level, float(past.mean.min()))


def _spread(past: Past) -> float:
    """How far the level differs between parts of the past."""
    level, wandered = float(past.mean.mean()), float(past.windows(past.span / PARTS).mean.std())
    # The past's parts may agree by luck. The more erratic the load, the less their agreement is trusted.
    erratic = float(past.mean.var() / max(past.mean.var() + (level / 2) ** 2, 1e-300))
    return max(wandered, LEAST_SPREAD * erratic * abs(level))


def _chance_of_change(age: float) -> float:
    return (PROOF / (PROOF + age)) ** 2


def _skewed(level: float, sd: float, normal: Array) -> Array:
    """Shifts of about `sd`, log-normal so that a level well clear of zero keeps its sign."""
    scale = np.copysign(max(abs(level), sd, 1e-300), level)
    return np.asarray(scale * np.expm1(normal * sd / scale))
