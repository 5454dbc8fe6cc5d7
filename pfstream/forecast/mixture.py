"""Putting the paths of several forecasters side by side."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from pfstream.dynamics import Load
from pfstream.forecast.base import Stage
from pfstream.weighted import Indices

MOST_STEPS = 150


def joined(stages: Sequence[Stage]) -> list[Stage]:
    """The same steps in fewer stages, since much of a stage's cost is fixed."""
    longer: list[Stage] = []
    for dt, steps in stages:
        if longer and longer[-1].dt == dt and longer[-1].steps + steps <= MOST_STEPS:
            steps += longer.pop().steps
        longer.append(Stage(dt, steps))
    return longer


def mixed(
    futures: Sequence[tuple[int, Iterator[Load]]], stages: Sequence[Stage], order: Indices
) -> Iterator[Load]:
    """For each stage, a row a step. Each future comes with its count of paths; one with none is not run."""
    for stage in stages:
        parts = [np.array(list(islice(future, stage.steps))) for count, future in futures if count]
        yield Load(*np.concatenate(parts, axis=2).take(order, axis=2).transpose(1, 0, 2))
