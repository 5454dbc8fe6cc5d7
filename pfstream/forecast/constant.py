"""The future load is the mean of the last 30 samples (Rozas et al. 2020, section 3.2)."""

from collections.abc import Iterator, Sequence
from itertools import repeat

import numpy as np
from numpy.random import Generator

from pfstream.dynamics import Load
from pfstream.forecast.base import Forecaster, Stage

SAMPLES = 30


class Constant(Forecaster):
    def draw(self, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[Load]:
        return repeat(Load(*(np.repeat(column, paths) for column in self.typical())))

    def typical(self) -> Load:
        values, _ = self.history.recent(SAMPLES)
        level = values.mean(keepdims=True)
        return Load(level, np.zeros(1), level)
