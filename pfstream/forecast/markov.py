"""Forecasters that model the load as a Markov chain of levels."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pfstream import draws
from pfstream.dynamics import Load
from pfstream.forecast.base import Forecaster, Stage, by_step
from pfstream.forecast.history import RECENT_SAMPLES
from pfstream.weighted import Array, Indices


@dataclass(frozen=True)
class Chain:
    """A Markov chain of load levels that can take a long step at once.

    One step of a prediction spans many ticks of the chain. Rather than walk them, we draw the state at the
    step's end, and then the step's mean load from its exact mean and variance given both ends. Those come
    from one matrix power (Van Loan's block form), so a step costs the same whatever its length.
    """

    levels: Array
    transitions: Array
    tick: float

    def over(self, dt: float) -> tuple[Array, Array, Array]:
        """For each start and end state: the probability, and the mean and sd of the step's mean load."""
        size = len(self.levels)
        ticks = min(math.ceil(dt / self.tick), 2**24)
        stay = np.eye(size)
        move = stay + (self.transitions - stay) * min(dt / ticks / self.tick, 1.0)
        centre = self.levels.mean()
        share = (self.levels - centre) / ticks
        # Each row of blocks is the one above, moved a block to the right.
        top, block = np.hstack([move, move * share, move * share**2 / 2]), np.zeros((3 * size, 3 * size))
        for start in (0, size, 2 * size):
            block[start : start + size, start:] = top[:, : 3 * size - start]
        power = np.linalg.matrix_power(block, ticks)[:size]
        probability, first, second = power.reshape(size, 3, size).swapaxes(0, 1)
        possible = np.maximum(probability, 1e-12)
        mean = first / possible
        return probability, centre + mean, np.sqrt(np.maximum(2 * second / possible - mean**2, 0.0))

    def walk(self, start: int, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[Array]:
        """For each stage, the mean loads: a row a step, a column a path."""
        state = np.full(paths, start)
        for dt, steps in stages:
            probability, mean, sd = self.over(dt)
            bounds = probability.cumsum(axis=1).T[:-1]
            states = np.empty((steps + 1, paths), dtype=np.intp)
            states[0] = state
            for step, toss in enumerate(draws.uniform(rng, steps, paths), start=1):
                state = states[step] = (bounds[:, state] < toss).sum(axis=0)
            ends = states[:-1], states[1:]
            yield mean[ends] + sd[ends] * draws.normal(rng, steps, paths)


class Markov(Forecaster):
    """A chain over any number of levels, each the mean of the past loads in its band.

    Counting a transition from the last bin to the first makes the chain spend, in the long run, the same
    share of time in each band as the past did, so it keeps the mean load. A short past says little about
    that mean, so each path also gets its own offset.
    """

    def draw(self, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[Load]:
        past = self.history.past()
        states = _bands(past.mean, self.settings.markov_states)
        visits = np.bincount(states)
        counts = np.zeros((len(visits), len(visits)))
        np.add.at(counts, (states, np.roll(states, -1)), 1)
        chain = Chain(np.bincount(states, past.mean) / visits, counts / visits[:, None], past.width)

        probability, mean, sd = chain.over(past.span)
        variance = visits / len(states) @ (probability * (sd**2 + (mean - past.mean.mean()) ** 2)).sum(axis=1)
        offset = np.sqrt(variance) * draws.normal(rng, paths)
        for stage, means in zip(stages, chain.walk(states[-1], stages, paths, rng), strict=True):
            yield from by_step(past.with_texture(means + offset, stage.dt, rng))


def _bands(loads: Array, count: int) -> Indices:
    """Number each load by its band: k-means in one dimension, with empty bands left out."""
    centres = np.linspace(loads.min(), loads.max(), 2 * count + 1)[1::2]
    for _ in range(4):
        bands = ((centres[1:] + centres[:-1]) / 2).searchsorted(loads)
        visits = np.bincount(bands)
        centres = np.bincount(bands, loads)[visits > 0] / visits[visits > 0]
    return np.asarray(((visits > 0).cumsum() - 1)[bands])


# The paper gives neither the window's length nor how windows combine. These remember about five minutes.
WINDOW = 60
FORGETTING = 0.8


class MarkovPaper(Forecaster):
    """The two-state chain of Rozas et al. (2020), section 3.2.

    Each window of samples gives two levels, its least and greatest load, and the chances of moving between
    them. Extremes do not keep the mean load, so this is a reference, not a recommendation.
    """

    def draw(self, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[Load]:
        values, steps = self.history.recent(RECENT_SAMPLES)
        windows = values[len(values) % WINDOW :].reshape(-1, WINDOW) if len(values) > WINDOW else values[None]
        weights = FORGETTING ** np.arange(len(windows))[::-1]
        low, high = (np.average(level, weights=weights) for level in (windows.min(1), windows.max(1)))
        transitions = np.average([_transitions(window) for window in windows], axis=0, weights=weights)
        chain = Chain(np.array([low, high]), transitions, float(np.median(steps)) or self.history.width)
        for means in chain.walk(int(values[-1] > (low + high) / 2), stages, paths, rng):
            means = means.clip(low, high)
            sd = np.sqrt((means - low) * (high - means))
            yield from by_step(Load(means, sd, np.where(means > low + 1e-6 * (high - low), high, low)))


def _transitions(window: Array) -> Array:
    states = (window > (window.min() + window.max()) / 2).astype(np.intp)
    counts = np.full((2, 2), 1e-9)
    np.add.at(counts, (states[:-1], states[1:]), 1)
    return np.asarray(counts / counts.sum(axis=1, keepdims=True))
