"""The default: a mixture of forecasters, weighted by how well each has forecast this asset so far.

A cycle shows itself long before a backtest could reward it, so `repeat` first takes the share of paths
that the cycle has earned. Backtests share out the rest. Last, each path's load may change its character.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.random import Generator

from pfstream.dynamics import Load
from pfstream.filters.resampling import systematic
from pfstream.forecast import backtest
from pfstream.forecast.base import Forecaster, ForecastSettings, Stage, by_step
from pfstream.forecast.bootstrap import Lately
from pfstream.forecast.change import draw_change
from pfstream.forecast.cycle import Cycle, find_cycle
from pfstream.forecast.history import History, Past
from pfstream.forecast.mixture import joined, mixed
from pfstream.forecast.repeat import in_phase
from pfstream.weighted import Array

DISTINCT_PATHS = 160
"""The members draw no more than this. Paths that share a draw still change in their own ways."""
LEAST_SHARE = 0.025
"""A member with less hardly reaches the 95% interval, and is not worth its cost."""
SHORT_SIGHTED = ("constant", "lately")
"""These stake all on the latest load. A lull flatters them, so they count only as far as there is a trend."""
TREND_PARTS = 12
CLEAR_TREND = 0.8
"""The share of the variation between the past's parts that a line must explain for them to count in full."""


class Auto(Forecaster):
    def __init__(self, history: History, settings: ForecastSettings, name: str = "") -> None:
        from pfstream.forecast import FORECASTERS  # The table holds this class too.

        super().__init__(history, settings, name)
        names = [each for each in dict.fromkeys(settings.members) if each not in ("auto", "repeat")]
        self._members = {each: FORECASTERS[each](history, settings, name) for each in names or ["bootstrap"]}
        if "bootstrap" in self._members:
            self._members["lately"] = Lately(history, settings, name)
        self._trials: list[backtest.Trial] = []
        self.weights: dict[str, float] = {}
        """Each member's share of the last forecast."""

    def draw(self, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[Load]:
        past = self.history.past()
        cycle = find_cycle(past.mean) if "repeat" in self.settings.members else Cycle(len(past.mean))
        weights = np.append(cycle.belief, self._shares(1 - cycle.belief, past, rng))
        self.weights = dict(zip(["repeat", *self._members], weights.tolist(), strict=True))

        stages, distinct = joined(stages), min(paths, DISTINCT_PATHS)
        looping, *counts = np.bincount(systematic(weights, distinct, rng), minlength=len(weights)).tolist()
        futures = [(looping, in_phase(past, cycle, stages, looping, rng))]
        for count, member in zip(counts, self._members.values(), strict=True):
            if count:
                futures.append((count, member.draw(stages, count, rng)))
        order = rng.permutation(paths) % distinct
        age = self.history.elapsed / self.settings.resolution
        change = draw_change(past, age, self.settings.usual.get(self.name), order < looping, rng)
        now = 0.0
        for (dt, steps), load in zip(stages, mixed(futures, stages, order), strict=True):
            yield from by_step(change.apply(load, now + dt * np.arange(1, steps + 1), dt))
            now += dt * steps

    def _shares(self, whole: float, past: Past, rng: Generator) -> Array:
        members = list(self._members.values())
        priors = np.where([each in SHORT_SIGHTED for each in self._members], _trend(past), 1.0)
        weights = priors
        if whole >= LEAST_SHARE:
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
