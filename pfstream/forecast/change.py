"""The doubt that no forecaster learns from the past: that the load will change its character.

Two things move a path's level. A load that is erratic or has wandered will wander further, however
long it is averaged, unless it follows a cycle. And any load may be changed outright, less likely the
longer it has lasted. Where earlier runs give a usual level, a doubtful level leans towards that.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pfstream.dynamics import Load
from pfstream.forecast.base import Usual
from pfstream.forecast.history import Past
from pfstream.weighted import Array

PARTS = 6
WANDER = 0.4
"""The doubt about the level, as a share of the spread between the means of the past's parts."""
LEAST_SPREAD = 0.7
"""As a share of the level, for a load as erratic as a rider's."""
SAMPLING = 0.4
"""The doubt that the members already carry, on the same scale: about 1 / sqrt(PARTS)."""
ONSET = 0.25
"""The mean wait for a change, as a share of the past."""
PROOF = 40
"""A load that has lasted this many bins has one chance in four of being changed outright."""
OUTRIGHT = 0.25
"""The size of such a change, as a share of the level."""


@dataclass(frozen=True)
class Change:
    """How far each path's level moves, and when."""

    shift: Array
    onset: Array
    level: float
    least: float

    def apply(self, load: Load, ends: Array, dt: float) -> Load:
        """Change the steps that end at `ends`, a row each."""
        shift = self.shift * np.clip((ends[:, None] - self.onset) / dt, 0, 1)
        room = self.level - self.least
        if room > 0:
            # Stretch the load away from its least value as far as is sane, so that a rest stays a rest.
            stretch = np.clip(shift / room, -0.5, 0.5)
            shift = shift - stretch * self.level
            load = Load(*(column * (1 + stretch) for column in load))
        floor = 0.0 if self.least >= 0 else -np.inf  # A load that has never been negative stays so.
        return Load(np.maximum(load.mean + shift, floor), load.sd, np.maximum(load.peak + shift, floor))


def draw_change(past: Past, age: float, usual: Usual | None, in_cycle: Array, rng: Generator) -> Change:
    """`age` is the time observed, in bins of the finest width. `in_cycle` marks paths that keep to one."""
    paths, level = len(in_cycle), float(past.mean.mean())
    wandered = float(past.windows(past.span / PARTS).mean.std())
    # The past's parts may agree by luck. The more erratic the load, the less their agreement is trusted.
    erratic = float(past.mean.var() / max(past.mean.var() + (level / 2) ** 2, 1e-300))
    spread = max(wandered, LEAST_SPREAD * erratic * abs(level))
    lean, doubt = 0.0, WANDER * spread
    if usual and spread:
        gap, variance = usual.mean - level, (WANDER**2 + SAMPLING**2) * spread**2
        # The gap counts against the usual level: a run far from it is probably of another kind.
        pull = variance / (variance + usual.sd**2 + (gap / 2) ** 2)
        lean, doubt = pull * gap, doubt * (1 - pull) ** 0.5
    shift = np.where(in_cycle, 0.0, lean + _skewed(level + lean, doubt, rng.standard_normal(paths)))
    outright = rng.random(paths) < (PROOF / (PROOF + age)) ** 2
    shift += outright * _skewed(level, OUTRIGHT * abs(level), rng.standard_normal(paths))
    onset = past.span * ONSET * rng.exponential(size=paths)
    return Change(shift, onset, level, float(past.mean.min()))


def _skewed(level: float, sd: float, normal: Array) -> Array:
    """Shifts of about `sd`, log-normal so that a level well clear of zero keeps its sign."""
    scale = np.copysign(max(abs(level), sd, 1e-300), level)
    return np.asarray(scale * np.expm1(normal * sd / scale))
