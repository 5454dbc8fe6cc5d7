"""What a filter believes about the state."""

from dataclasses import dataclass

import numpy as np

from pfstream.weighted import Array, most


@dataclass(frozen=True, slots=True)
class Belief:
    """Weighted particles. The arrays are never changed in place, so a belief can be kept or shared."""

    particles: Array
    log_weights: Array
    weights: Array
    outliers: int = 0
    """How many readings in a row no particle could explain."""
    jumped: bool = False
    """Whether the filter had lost the readings, and has just started again from one."""

    @classmethod
    def of(cls, particles: Array, log_weights: Array, outliers: int = 0) -> "Belief":
        log_weights = log_weights - most(log_weights)
        weights = np.exp(log_weights)
        weights *= 1.0 / np.add.reduce(weights)
        # The order in memory decides the last bits of sums, and a restored belief must give the same bits.
        return cls(np.ascontiguousarray(particles), log_weights, weights, outliers)
