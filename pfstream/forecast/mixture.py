"""Putting the paths of several forecasters side by side."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from pfstream.dynamics import Load
from pfstream.forecast.base import Stage
from pfstream.weighted import Indices


def mixed(
    futures: Sequence[tuple[int, Iterator[Load]]], stages: Sequence[Stage], order: Indices
) -> Iterator[Load]:
    """For each stage, a row a step. Each future comes with its count of paths; one with none is not run."""
    for stage in stages:
        parts = [np.array(list(islice(future, stage.steps))) for count, future in futures if count]
        yield Load(*np.concatenate(parts, axis=2).take(order, axis=2).transpose(1, 0, 2))
