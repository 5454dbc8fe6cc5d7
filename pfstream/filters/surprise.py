"""How far a reading is from what the particles expected, and whether to believe it."""

import math
from dataclasses import dataclass

import numpy as np

from pfstream.weighted import Array, mean_and_sd

# Misfits are held within this, so that their squares stay finite.
FARTHEST = 1e100
# Two surprises agree if they are on one side, and neither is this many times the other.
AGREEMENT = 4.0


@dataclass(frozen=True, slots=True)
class Surprise:
    misfit: float
    """The particles' mean misfit, in the sensor's standard deviations."""
    size: float
    """Its size in standard deviations of the sensor and the particles together."""
    is_wild: bool

    @classmethod
    def of(cls, misfits: Array, weights: Array, wild_sd: float) -> "Surprise":
        # A particle that the model could not move has no say.
        known = weights * (np.abs(misfits) < FARTHEST)
        if not known.any():
            return cls(FARTHEST, FARTHEST, is_wild=True)
        mean, sd = mean_and_sd(misfits, known / known.sum())
        size = abs(mean) / math.hypot(1.0, sd)
        # A skewed cloud may reach the reading though its sd says not.
        reaching = float(known @ (misfits * math.copysign(1.0, mean) < 1.0))
        return cls(mean, size, is_wild=size > wild_sd and reaching < 0.5 / len(weights))

    def agrees_with(self, other: "Surprise") -> bool:
        return 1 / AGREEMENT < self.misfit / other.misfit < AGREEMENT


def bounded(misfits: Array) -> Array:
    """With anything that is not a number as far off as can be."""
    return np.asarray(np.fmax(np.fmin(misfits, FARTHEST), -FARTHEST))
