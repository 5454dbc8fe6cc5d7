"""The loads that a prediction's paths were run under, summarised for display."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from pfstream.dynamics import Load
from pfstream.forecast import Stage
from pfstream.prognosis.distribution import TAIL
from pfstream.weighted import Array

MOST_ROWS = 32
LEVELS = np.array([TAIL, 0.5, 1 - TAIL])


class LoadRecorder:
    """Keeps evenly spaced steps of the futures that pass through it, however many are asked for."""

    def __init__(self) -> None:
        self._times: list[float] = []
        self._means: list[dict[str, Array]] = []

    def watch(
        self, stages: Sequence[Stage], futures: Iterable[Mapping[str, Load]]
    ) -> Iterator[Mapping[str, Load]]:
        time, stride = 0.0, 1
        steps = (stage.dt for stage in stages for _ in range(stage.steps))
        for number, (dt, loads) in enumerate(zip(steps, futures, strict=False)):
            if number % stride == 0:
                if len(self._times) == MOST_ROWS:
                    self._times, self._means, stride = self._times[::2], self._means[::2], 2 * stride
                self._times.append(time + dt / 2)
                self._means.append({name: np.array(load.mean, ndmin=1) for name, load in loads.items()})
            time += dt
            yield loads

    def fans(self) -> dict[str, Array]:
        """For each load, rows of: time ahead, then the low, median and high of a step's mean load."""
        return {name: self._fan(name) for name in (self._means[0] if self._means else ())}

    def _fan(self, name: str) -> Array:
        ranked = [np.sort(means[name]) for means in self._means]
        rows = [paths[(LEVELS * len(paths)).astype(np.intp)] for paths in ranked]
        return np.column_stack([self._times, rows])
