"""What a fade log holds besides its trend: the sensor's noise, and regeneration."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfstream.weighted import Array

JUMP_SD = 4.0
FEWEST_JUMPS = 3
# Regained capacity goes quickly at first, and then lingers: the first readings understate its time.
LINGERING = 2.0


class Residuals(NamedTuple):
    t: Array
    values: Array


def robust_sd(values: Array) -> float:
    """From the 80th percentile, which spikes do not move, and which coarse rounding leaves above zero."""
    return float(np.quantile(np.abs(values - np.median(values)), 0.8)) / 1.2816


def reading_sd(units: Sequence[Residuals]) -> float:
    return robust_sd(np.concatenate([np.diff(unit.values) for unit in units])) / math.sqrt(2)


def regeneration(units: Sequence[Residuals], noise: float) -> dict[str, float]:
    """A rest shows as a jump to above the trend that outlasts a reading. The end of a dip is not one."""
    far = JUMP_SD * math.sqrt(2) * noise
    sizes, times = [], []
    for t, values in units:
        before, peak, after, later = values[:-5], values[1:-4], values[2:-3], values[5:]
        jump = peak - before
        found = (jump > far) & (peak > 0.25 * jump) & (after - before > 0.25 * jump)
        kept = np.clip((later - before)[found] / jump[found], 0.05, 0.95)
        sizes += jump[found].tolist()
        times += ((t[5:] - t[1:-4])[found] / -np.log(kept)).tolist()
    if len(sizes) < max(FEWEST_JUMPS, len(units)):
        return {}
    return {
        "regeneration_rate": len(sizes) / sum(float(np.ptp(unit.t)) for unit in units),
        "regeneration_size": float(np.minimum(sizes, 4 * np.median(sizes)).mean()),
        "regeneration_time": LINGERING * float(np.median(times)),
    }


def regeneration_variance(
    regeneration_rate: float = 0.0, regeneration_size: float = 0.0, regeneration_time: float = 0.0
) -> float:
    return regeneration_rate * regeneration_time * regeneration_size**2
