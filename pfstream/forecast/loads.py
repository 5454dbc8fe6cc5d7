"""The future of all of an asset's loads.

Inputs that only speed up wear are forecast as one load, the pace that they give together. That keeps what
they do to each other, and a doubt of a quarter is sensible for a pace, as it is not for a temperature.

Which of two measures of one load is the steadier: does the user draw a power, or a current?

As the voltage sinks, one of them must drift. Their scatter says little, since a load's swings dwarf that
drift. So the past is laid over itself at the shift where it agrees best, and the two are compared there.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import repeat

import numpy as np
from numpy.random import Generator

from pfstream.dynamics import Dynamics, Load
from pfstream.dynamics.observation import NEW_RUN, Usage
from pfstream.dynamics.wear.base import PACE, Wear
from pfstream.forecast import FORECASTERS, Forecaster, ForecastSettings, Stage
from pfstream.forecast.history import History
from pfstream.weighted import Array


class LoadForecast:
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

    def observe(self, use: Sequence[Usage]) -> None:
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


BLOCKS = 8
# In twice the log of the odds: how much better the challenger must do.
EVIDENCE = 6.0


def is_steadier(challenger: Array, favourite: Array) -> bool:
    count = len(favourite)
    if count < 8 * BLOCKS:
        return False
    # A full pack turns regeneration away, whatever the user does.
    challenger, favourite = np.maximum(challenger, 0.0), np.maximum(favourite, 0.0)
    shift = _best_shift(favourite)
    overlap = (count - shift) // BLOCKS * BLOCKS
    drifts, noise = [], np.inf
    for load in (challenger, favourite):
        change = (load[-overlap:] - load[-overlap - shift : -shift]) / (np.abs(load).mean() or 1.0)
        blocks = change.reshape(BLOCKS, -1).mean(axis=1)
        drifts.append(blocks.mean())
        noise = min(noise, blocks.var(ddof=1) / BLOCKS)
    return bool(drifts[1] ** 2 - drifts[0] ** 2 > EVIDENCE * noise)


def _best_shift(load: Array) -> int:
    """The shift, from a quarter of the past to most of it, with the least mean squared difference."""
    count, centred = len(load), load - load.mean()
    size = 1 << (2 * count).bit_length()
    products = np.fft.irfft(np.abs(np.fft.rfft(centred, size)) ** 2, size)
    squares = np.concatenate([[0.0], (centred**2).cumsum()])
    shifts = np.arange(count // 4, count - count // 8)
    difference = squares[count - shifts] + squares[-1] - squares[shifts] - 2 * products[shifts]
    return int(shifts[(difference / (count - shifts)).argmin()])
