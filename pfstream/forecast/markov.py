"""A Markov chain over any number of load levels, which keeps the mean load.

Each level is the mean of the past loads in its band. Counting the step from the last bin to the first
makes the chain spend, in the long run, exactly the share of time in each band that the past did.
A short past says little about the mean, so each path also gets its own offset, as wide as that doubt.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.random import Generator

from pfstream.dynamics import Load
from pfstream.forecast.base import Forecaster, Stage, by_step
from pfstream.forecast.chain import Chain
from pfstream.weighted import Array, Indices


class Markov(Forecaster):
    def draw(self, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[Load]:
        past = self.history.past()
        states = _bands(past.mean, self.settings.markov_states)
        visits = np.bincount(states)
        counts = np.zeros((len(visits), len(visits)))
        np.add.at(counts, (states, np.roll(states, -1)), 1)
        chain = Chain(np.bincount(states, past.mean) / visits, counts / visits[:, None], past.width)

        probability, mean, sd = chain.over(past.span)
        variance = visits / len(states) @ (probability * (sd**2 + (mean - past.mean.mean()) ** 2)).sum(axis=1)
        offset = rng.normal(0.0, np.sqrt(variance), paths)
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
