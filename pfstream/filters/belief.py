"""What a filter believes about the state."""

from dataclasses import dataclass

import numpy as np

from pfstream.weighted import Array, most


@dataclass(slots=True, init=False)
class Belief:
    """Weighted particles. Neither a belief nor its arrays are ever changed, so it can be kept or shared."""

    particles: Array
    log_weights: Array
    weights: Array
    outliers: int
    """How many readings in a row no particle could explain."""
    jumped: bool
    """Whether the filter had lost the readings, and has just started again from one."""

    def __init__(
        self,
        particles: Array,
        log_weights: Array,
        weights: Array,
        outliers: int = 0,
        jumped: bool = False,
        *,
        wild_readings: int | None = None,
    ) -> None:
        self.particles, self.log_weights, self.weights, self.jumped = particles, log_weights, weights, jumped
        self.outliers = outliers if wild_readings is None else wild_readings

    @property
    def wild_readings(self) -> int:
        """The first release's name for `outliers`. It still works as a keyword too."""
        return self.outliers

    @classmethod
    def of(
        cls, particles: Array, log_weights: Array, outliers: int = 0, *, wild_readings: int = 0
    ) -> "Belief":
        log_weights = log_weights - most(log_weights)
        weights = np.exp(log_weights)
        weights *= 1.0 / np.add.reduce(weights)
        # The order in memory decides the last bits of sums, and a restored belief must give the same bits.
        return cls(np.ascontiguousarray(particles), log_weights, weights, outliers or wild_readings)
