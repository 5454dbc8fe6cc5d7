"""A Markov chain of load levels that can take a long step at once.

One step of a prediction spans many ticks of the chain. Rather than walk them, draw the state at the
step's end, and then the step's mean load from its exact mean and variance given both ends. Those come
from one matrix power (Van Loan's block form), so a step costs the same whatever its length.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pfstream.forecast.base import Stage
from pfstream.weighted import Array


@dataclass(frozen=True)
class Chain:
    levels: Array
    transitions: Array
    tick: float

    def over(self, dt: float) -> tuple[Array, Array, Array]:
        """For each start and end state: the probability, and the mean and sd of the step's mean load."""
        size = len(self.levels)
        ticks = min(math.ceil(dt / self.tick), 2**24)
        stay, nothing = np.eye(size), np.zeros((size, size))
        move = stay + (self.transitions - stay) * min(dt / ticks / self.tick, 1.0)
        centre = self.levels.mean()
        share = (self.levels - centre) / ticks
        first, second = move * share, move * share**2 / 2
        block = np.block([[move, first, second], [nothing, move, first], [nothing, nothing, move]])
        probability, first, second = np.hsplit(np.linalg.matrix_power(block, ticks)[:size], 3)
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
            for step, toss in enumerate(rng.random((steps, paths)), start=1):
                state = states[step] = (bounds[:, state] < toss).sum(axis=0)
            ends = states[:-1], states[1:]
            yield mean[ends] + sd[ends] * rng.standard_normal((steps, paths))
