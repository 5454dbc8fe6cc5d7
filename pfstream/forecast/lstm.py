"""Algorithm 1 of Rozas et al. (2020): an LSTM learns the next load, and is fed its own noisy forecasts.

The network sees the load's means over ticks of about one step of the prediction, in standard units.
A rollout has a fixed length, and tells us the load's long-run variance, which serves for the time
beyond it and for the uncertainty of the past's mean.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import repeat

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator

from pfstream.dynamics import Load
from pfstream.forecast.base import Forecaster, ForecastSettings, Stage, by_step
from pfstream.forecast.history import History, Past
from pfstream.forecast.network import Network
from pfstream.state import State, Values
from pfstream.weighted import Array

# These sizes bound the cost of a prediction; docs/explanation/methods.md says what they give up.
FEWEST_BINS = 4
FEWEST_TICKS, MOST_TICKS = 64, 256
WINDOW, BATCH, ROLLOUT_TICKS = 32, 16, 320
# In standard units. A judgement: about the size of the errors that a rollout feeds back.
INPUT_NOISE = 0.4


class Lstm(Forecaster):
    def __init__(self, history: History, settings: ForecastSettings, name: str = "") -> None:
        super().__init__(history, settings, name)
        self.network: Network | None = None

    def draw(self, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[Load]:
        past = self.history.past()
        stride = _bins_in_a_tick(past, stages[0].dt)
        tick, centre = stride * past.width, past.mean.mean()
        loads = past.windows(tick).mean[: len(past.mean) - stride + 1]
        scale = loads.std()
        if len(loads) < FEWEST_BINS or scale <= 1e-9 * abs(centre):
            yield from repeat(Load(*(np.repeat(column, paths) for column in self.typical())))

        series = (loads - centre) / scale
        self.network = self.network or Network.new(rng)
        _train(self.network, series, stride, self.settings.lstm_steps, rng)
        future = _Future(_roll_out(self.network, series, stride, paths, rng), series[::stride])
        offset = future.wander(len(past.mean) / stride, rng, paths) * stride / len(past.mean)
        now = past.lag
        for dt, steps in stages:
            means = future.means((now + dt * np.arange(steps + 1)) / tick, rng) + offset
            yield from by_step(past.with_texture(centre + scale * means, dt, rng))
            now += dt * steps

    def get_state(self) -> State:
        network = self.network
        return State(
            {"network": network and [network.weights, network.momentum, network.energy, network.steps]}, {}
        )

    def set_state(self, unit: Values, run: Values) -> None:
        self.network = unit["network"] and Network(*unit["network"])


def _bins_in_a_tick(past: Past, dt: float) -> int:
    """A power of two, so that the tick seldom changes and what was learnt stays of use."""
    tick = min(max(dt, past.span / MOST_TICKS), past.span / FEWEST_TICKS)
    return 1 << max(round(math.log2(tick / past.width)), 0)


def _windows(series: Array, stride: int, count: int, rng: Generator) -> Array:
    """Runs of ticks, a column each. One may start at any bin, which multiplies the examples."""
    ticks = stride * np.arange(min(WINDOW, len(series) // stride // 2) + 1)
    return np.asarray(series[ticks[:, None] + rng.integers(len(series) - ticks[-1], size=count)])


def _train(network: Network, series: Array, stride: int, steps: int, rng: Generator) -> None:
    for _ in range(steps):
        windows = _windows(series, stride, BATCH, rng)
        # In a rollout the inputs are noisy, so the network must not count on exact ones.
        network.learn(rng.normal(windows[:-1], INPUT_NOISE), windows[1:])


def _roll_out(network: Network, series: Array, stride: int, paths: int, rng: Generator) -> Array:
    """A row a tick, a column a path. The noise is drawn from the network's own errors on the past."""
    windows = _windows(series, stride, 4 * BATCH, rng)
    errors = (windows[1:] - network.run(windows[:-1])[0])[len(windows) // 3 :].ravel()
    loads = rng.choice(errors - errors.mean(), (ROLLOUT_TICKS, paths))
    predictions, cells = network.run(series[::-stride][:WINDOW][::-1, None])
    prediction, cell = predictions[-1], cells[-1]
    least, most = series.min(), series.max()
    for load in loads:
        np.minimum(np.maximum(load + prediction, least), most, out=load)
        prediction, cell = network.step(load, cell)
    return loads


def _levels(loads: Array) -> tuple[Array, float]:
    """Each column's level, and the long-run variance that their scatter implies."""
    # A taper keeps a cycle's unfinished turn out of the level.
    taper = np.hanning(len(loads) + 2)[1:-1]
    taper /= taper.sum()
    levels = taper @ loads
    return levels, float(levels.var() / (taper @ taper))


class _Future:
    """A rollout that settles at the past's mean, and goes on for ever. Time is in ticks."""

    def __init__(self, loads: Array, past: Array) -> None:
        levels, variance = _levels(loads[WINDOW:])
        # An overfitted network underestimates the variance, so use the past's if that is larger.
        stretches = sliding_window_view(past, max(len(past) // 4, 1)).T
        self._long_run_variance = max(variance, _levels(stretches)[1])

        # Fed on itself, a network's small bias grows, so only the first ticks keep their own mean.
        mean = loads.mean(axis=1)
        settled = np.minimum(np.arange(len(loads)) / (WINDOW / 4), 1.0)
        # Nor may the summed load stray further from the mean's than it ever has.
        furthest = np.ptp(past.cumsum())
        strayed = (mean - levels.mean() * settled).cumsum().clip(-furthest, furthest)
        self._loads = loads + (np.diff(strayed, prepend=0.0) - mean)[:, None]
        self._sums = self._loads.cumsum(axis=0) - self._loads

    def means(self, edges: Array, rng: Generator) -> Array:
        """The mean load between each edge and the next."""
        rolled = np.minimum(edges, len(self._loads))
        ticks = np.minimum(rolled.astype(np.intp), len(self._loads) - 1)
        sums = np.diff(self._sums[ticks] + (rolled - ticks)[:, None] * self._loads[ticks], axis=0)
        if edges[-1] > rolled[-1]:
            sums += self.wander(np.diff(edges - rolled)[:, None], rng, sums.shape)
        return np.asarray(sums / np.diff(edges)[:, None])

    def wander(self, ticks: float | Array, rng: Generator, shape: int | tuple[int, ...]) -> Array:
        """The summed load over so many ticks, far enough ahead that the present says nothing of it."""
        return rng.normal(0.0, np.sqrt(ticks * np.minimum(self._long_run_variance, ticks)), shape)
