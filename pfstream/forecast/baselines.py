"""Two simple forecasters: a constant load, and the past replayed in shuffled blocks."""

from collections.abc import Iterator, Sequence
from itertools import repeat

import numpy as np
from numpy.random import Generator

from pfstream import draws
from pfstream.dynamics import Load
from pfstream.forecast.base import Forecaster, Stage, by_step
from pfstream.forecast.history import Past
from pfstream.weighted import Normal

SAMPLES = 30
# The blocks are few and long, so that each holds the load's slow swings as well as its quick ones.
BLOCKS = 8
# The share of the past that counts as recent. A third still holds several swings of the load.
LATELY = 1 / 3


class Constant(Forecaster):
    """The future load is the mean of the last 30 samples (Rozas et al. 2020, section 3.2)."""

    def draw(self, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[Load]:
        return repeat(Load(*(np.repeat(column, paths) for column in self.typical())))

    def level(self) -> Normal:
        return Normal(self.typical().mean.item(), 0.0)

    def typical(self) -> Load:
        values, _ = self.history.recent(SAMPLES)
        level = values.mean(keepdims=True)
        return Load(level, np.zeros(1), level)


class Bootstrap(Forecaster):
    """Blocks of the past, replayed in random order.

    The past is only a sample of what the asset does, so each path has its own mix of the blocks, drawn from
    a flat Dirichlet distribution. This is the Bayesian bootstrap.
    """

    def draw(self, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[Load]:
        return shuffled_blocks(self.history.past(), stages, paths, rng)


class Lately(Forecaster):
    """Blocks of the latest part of the past alone, for a load whose level has changed."""

    def draw(self, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[Load]:
        past = self.history.past()
        return shuffled_blocks(past.latest(past.bins_in(LATELY * past.span)), stages, paths, rng)


def shuffled_blocks(past: Past, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[Load]:
    block = past.span / BLOCKS
    # Each path also cuts the past at its own places.
    edges = block * (np.arange(BLOCKS + 1)[:, None] + draws.uniform(rng, paths))
    mix = draws.shares(rng, BLOCKS, paths)
    level = (mix * np.diff(past.total(edges), axis=0)).sum(axis=0) / block
    bounds = mix.cumsum(axis=0)[:-1, None]
    playing, played = np.zeros(paths), block
    for dt, steps in stages:
        # Counted in blocks, from the one that the last stage left playing.
        turns, within = np.divmod(played + dt * np.arange(steps), block)
        fresh, turn = np.unique(turns, return_inverse=True)
        starts = edges[0] + block * (bounds < draws.uniform(rng, len(fresh), paths)).sum(axis=0)
        starts[fresh == 0] = playing
        playing, played = starts[-1], within[-1] + dt
        if dt < block:
            yield from by_step(past.replay(starts[turn] + within[:, None], dt))
        else:
            # A step of many blocks: their mean strays less from the path's level than one block's does.
            mean = level + (past.replay(starts[turn], block).mean - level) * np.sqrt(block / dt)
            _, sd, peak = past.replay(starts[turn], dt)
            yield from by_step(Load(mean, sd, np.maximum(peak, mean)))
