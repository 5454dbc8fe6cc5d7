"""The two-state chain of Rozas et al. (2020), section 3.2.

Each window of samples gives a low and a high level, its least and greatest load, and the chances of
moving between them. The paper leaves open how windows combine: here, by an exponentially weighted mean.
Extremes do not keep the mean load, so this is a reference, not a recommendation.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.random import Generator

from pfstream.dynamics import Load
from pfstream.forecast.base import Forecaster, Stage, by_step
from pfstream.forecast.chain import Chain
from pfstream.forecast.history import RECENT_SAMPLES
from pfstream.weighted import Array

WINDOW = 60
FORGETTING = 0.8


class MarkovPaper(Forecaster):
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
