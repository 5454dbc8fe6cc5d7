"""Where a prediction expects the watched quantity to be, at each time ahead."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pfstream.weighted import Array, quantiles

# Closer together in the tails, where the update rule's interval ends.
LEVELS = (1 - np.cos(np.linspace(0, np.pi, 33))) / 2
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

    def mass_between(self, low: float, high: float, time: float) -> float:
        # The slack lets an interval of no width hold a quantity that is known exactly.
        slack = 1e-9 * (abs(low) + abs(high)) + 1e-300
        below, up_to = np.interp((low - slack, high + slack), self.at(time), LEVELS).tolist()
        return float(up_to - below)


def _survivors(values: Array, weights: Array) -> tuple[Array, Array]:
    alive = weights > 0
    return values[alive], weights[alive] / weights.sum()
