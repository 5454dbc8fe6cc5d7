"""Fans: quantiles of a prediction's paths at each time ahead.

The update rule compares the fan of the watched quantity with the filter. The fans of the loads are for plots.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pfstream.dynamics import Load
from pfstream.forecast import Stage
from pfstream.prognosis.distribution import TAIL
from pfstream.weighted import Array, quantiles

# The quantiles are closer together in the tails, where the update rule's interval ends.
LEVELS = (1 - np.cos(np.linspace(0, np.pi, 33))) / 2
LOAD_LEVELS = np.array([TAIL, 0.5, 1 - TAIL])
# Enough rows for a smooth plot, and few enough to keep in every checkpoint.
MOST_ROWS = 32


@dataclass(frozen=True)
class Fan:
    """Quantiles of the surviving paths, a row for each time."""

    times: Array
    rows: Array

    @classmethod
    def of(cls, times: Sequence[float], values: Sequence[Array], weights: Sequence[Array]) -> "Fan":
        # Most predictions are replaced early, so keep the early steps.
        kept = sorted({round((row / (MOST_ROWS - 1)) ** 2 * (len(times) - 1)) for row in range(MOST_ROWS)})
        rows = [quantiles(*_survivors(values[k], weights[k]), LEVELS) for k in kept]
        return cls(np.asarray(times)[kept], np.array(rows))

    def at(self, time: float) -> Array:
        after = int(self.times.searchsorted(time, side="right"))
        if after == len(self.times):
            return np.asarray(self.rows[-1])
        start, end = self.times[after - 1 : after + 1].tolist()
        share = (time - start) / (end - start)
        return np.asarray(self.rows[after - 1] + share * (self.rows[after] - self.rows[after - 1]))

    def quantile(self, level: float, time: float) -> float:
        return float(np.interp(level, LEVELS, self.at(time)))

    def width(self, time: float) -> float:
        """Of the central 95%."""
        low, high = np.interp((TAIL, 1 - TAIL), LEVELS, self.at(time)).tolist()
        return float(high - low)

    def mass_between(self, low: float, high: float, time: float) -> float:
        # The slack lets an interval of no width hold a quantity that is known exactly.
        slack = 1e-9 * (abs(low) + abs(high)) + 1e-300
        below, up_to = np.interp((low - slack, high + slack), self.at(time), LEVELS).tolist()
        return float(up_to - below)


def _survivors(values: Array, weights: Array) -> tuple[Array, Array]:
    alive = weights > 0
    return values[alive], weights[alive] / weights.sum()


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
        rows = [paths[(LOAD_LEVELS * len(paths)).astype(np.intp)] for paths in ranked]
        return np.column_stack([self._times, rows])
