"""A load that the user knows in advance, as on a test rig or a known route.

A row's value lasts until the next row. The first row is the start of the run, and the clock is time in use.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.random import Generator

from pfstream import draws
from pfstream.dynamics import Load
from pfstream.forecast.auto import Auto
from pfstream.forecast.base import Forecaster, ForecastSettings, Stage
from pfstream.forecast.history import History
from pfstream.state import State, Values, get_states, set_states


class Schedule(Forecaster):
    def __init__(self, history: History, settings: ForecastSettings, name: str = "") -> None:
        super().__init__(history, settings, name)
        self.fallback = None if name in settings.schedule else Auto(history, settings, name)
        self.began = 0.0

    def begin_run(self) -> None:
        self.began = self.history.elapsed

    def get_state(self) -> State:
        unit, run = get_states({"auto": self.fallback} if self.fallback else {})
        return State(unit, run | {"began": self.began})

    def set_state(self, unit: Values, run: Values) -> None:
        set_states({"auto": self.fallback} if self.fallback else {}, unit, run)
        self.began = run["began"]

    def draw(self, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[Load]:
        return self.fallback.draw(stages, paths, rng) if self.fallback else self._follow(stages, paths, rng)

    def typical(self) -> Load:
        if self.fallback:
            return self.fallback.typical()
        profile, now = Profile(self.settings, self.name), self.history.elapsed - self.began
        ahead = profile.length if profile.repeats else max(profile.length - now, self.history.width)
        return Load(*np.array(profile.over(now, ahead))[:, None])

    def _follow(self, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[Load]:
        profile, now = Profile(self.settings, self.name), self.history.elapsed - self.began
        log_variance = math.log1p(self.settings.schedule_scatter**2)
        factors = np.exp(math.sqrt(log_variance) * draws.normal(rng, paths) - log_variance / 2)
        for dt, steps in stages:
            for _ in range(steps):
                yield Load(*(figure * factors for figure in profile.over(now, dt)))
                now += dt


class Profile:
    """One input of a schedule, as levels between edges in time."""

    def __init__(self, settings: ForecastSettings, name: str) -> None:
        times = np.array(settings.schedule["time"]) - settings.schedule["time"][0]
        self.levels = np.array(settings.schedule[name])
        self.repeats = settings.schedule_end == "repeat" and times[-1] > 0
        last_row = np.diff(np.unique(times))[-1] if self.repeats and not _is_closed(settings) else 0.0
        self.length = float(times[-1] + last_row)
        self.edges = np.append(times, self.length if self.repeats else math.inf)

    def over(self, start: float, duration: float) -> tuple[float, float, float]:
        """The load's exact mean, standard deviation and peak."""
        levels, weights = [], []
        for begin, end, count in self._spans(start, duration):
            first, last = self.edges.searchsorted(begin, "right") - 1, self.edges.searchsorted(end)
            levels.append(self.levels[first:last])
            weights.append(count * np.diff(self.edges[first : last + 1].clip(begin, end)))
        level, weight = np.concatenate(levels), np.concatenate(weights)
        weight /= weight.sum()
        mean = float(weight @ level)
        return mean, math.sqrt(weight @ (level - mean) ** 2), float(level[weight > 0].max())

    def _spans(self, start: float, duration: float) -> list[tuple[float, float, float]]:
        """The parts of the profile that a stretch of time covers, and how many times each."""
        start = start % self.length if self.repeats else start
        end = max(start + duration, math.nextafter(start, math.inf))
        if not self.repeats or end <= self.length:
            return [(start, end, 1)]
        turns, rest = divmod(end, self.length)
        return [(start, self.length, 1), (0, self.length, turns - 1), (0, rest, 1)]


def _is_closed(settings: ForecastSettings) -> bool:
    """Whether the last row only marks the end, by saying again what the first or the one before it said."""
    inputs = [column for name, column in settings.schedule.items() if name != "time"]
    return any(all(column[-1] == column[row] for column in inputs) for row in (0, -2))
