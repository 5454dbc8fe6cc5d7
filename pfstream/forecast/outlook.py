"""The future of all of an asset's loads.

Inputs that only speed up wear are forecast as one load, the pace that they give together. That keeps what
they do to each other, and a doubt of a quarter is sensible for a pace, as it is not for a temperature.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import repeat

import numpy as np
from numpy.random import Generator

from pfstream.dynamics import Dynamics, Load
from pfstream.dynamics.monitor import NEW_RUN, Use
from pfstream.dynamics.wear import PACE, Wear
from pfstream.forecast import FORECASTERS, Forecaster, ForecastSettings, Stage
from pfstream.forecast.history import History
from pfstream.forecast.steadiness import is_steadier
from pfstream.weighted import Array


class Outlook:
    """A history and a forecaster for each load."""

    def __init__(self, dynamics: Dynamics, settings: ForecastSettings) -> None:
        self.method = settings.method
        self._settings = settings
        self._choose_one = bool(dynamics.interchangeable_loads)
        self._dynamics = dynamics
        told = settings.scheduled_inputs() | set(settings.usual)
        stressors = dynamics.stressors if isinstance(dynamics, Wear) else ()
        self._paced = [name for name in stressors if name not in told]
        loads = dynamics.interchangeable_loads or dynamics.inputs
        self._forecasters = {
            name: FORECASTERS[settings.method](
                History(settings.resolution, settings.memory or math.inf), settings, name
            )
            for name in dict.fromkeys(PACE if load in self._paced else load for load in loads)
        }
        self._chosen = list(self._forecasters)
        self.samples = 0
        self.elapsed = 0.0

    def observe(self, use: Sequence[Use]) -> None:
        for stretch in use:
            dt, loads, peaks = stretch
            if stretch is NEW_RUN:
                for forecaster in self._forecasters.values():
                    forecaster.begin_run()
                continue
            self.samples += 1
            self.elapsed += dt
            loads = self._with_pace(loads)
            for name, forecaster in self._forecasters.items():
                forecaster.history.add(loads[name], dt, peaks.get(name))

    def _with_pace(self, loads: Mapping[str, float]) -> Mapping[str, float]:
        if not (self._paced and isinstance(self._dynamics, Wear)):
            return loads
        return {**loads, PACE: float(self._dynamics.pace({name: loads[name] for name in self._paced}))}

    def can_stand_in(self) -> bool:
        """Whether there is a load to assume before any has been seen."""
        return any(name in self._settings.usual for name in self._forecasters)

    def choose(self) -> None:
        """Where the loads are ways to say the same thing, pick the one to forecast."""
        if not self._choose_one:
            return
        first, second = sorted(self._forecasters, key=lambda name: name != self._settings.likelier)
        known = self._settings.scheduled_inputs() if self.samples else self._settings.usual
        if given := [name for name in (first, second) if name in known]:
            self._chosen = given[:1]
            return
        pasts = [self._forecasters[name].history.past().mean for name in (second, first)]
        self._chosen = [second if is_steadier(*pasts) else first]

    def typical(self) -> dict[str, Load]:
        if not self.samples:
            return {name: _steady(np.array([self._settings.usual[name].mean])) for name in self._chosen}
        return {name: self._forecasters[name].typical() for name in self._chosen}

    def draw(self, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[dict[str, Load]]:
        futures = {name: self._future(self._forecasters[name], stages, paths, rng) for name in self._chosen}
        for _ in range(sum(stage.steps for stage in stages)):
            yield {name: next(future) for name, future in futures.items()}

    def _future(
        self, forecaster: Forecaster, stages: Sequence[Stage], paths: int, rng: Generator
    ) -> Iterator[Load]:
        if self.samples:
            return forecaster.draw(stages, paths, rng)
        usual = self._settings.usual[forecaster.name]
        return repeat(_steady(usual.mean * rng.lognormal(0.0, usual.sd / abs(usual.mean or usual.sd), paths)))


def _steady(level: Array) -> Load:
    return Load(level, np.zeros_like(level), level)
