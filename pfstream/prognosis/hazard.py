"""Where failure happens: at a threshold, or in a zone around it.

A path's *margin* is how far it is from the threshold, positive on the safe side. In a zone, a path
fails in each `reference_step` with probability Φ(−margin / sd) (Jaramillo et al., equation 11).
Units may also differ in where they fail: each has its own threshold, `unit_shift` ± `unit_sd` earlier.
"""

import math
from statistics import NormalDist
from typing import Literal, TypeVar

import numpy as np
from numpy.random import Generator
from pydantic import NonNegativeFloat, PositiveFloat

from pfstream import draws
from pfstream.settings import Settings
from pfstream.weighted import Array, clamp, least

Level = TypeVar("Level", float, Array)

# A long step through a zone is judged at up to this many points, to bound its cost.
ZONE_POINTS = 8
# Past this many sd, the zone's probability is nothing or everything.
ZONE_REACH = 6.0


class Hazard(Settings):
    threshold: float
    """The level at which the asset fails. For a battery, this is the pack's cut-off voltage."""
    direction: Literal["rising", "falling"]
    """Whether the quantity rises or falls to the threshold."""
    on: str | None = None
    """The state or measurement that the threshold applies to. If unset, it is the kind's main estimate, such
    as `value` or `soc`."""
    sd: NonNegativeFloat = 0.0
    """The width of a hazard zone around the threshold, or 0 for a sharp threshold. In each `reference_step`,
    the probability of failure is Φ(distance past the threshold / sd)."""
    reference_step: PositiveFloat = 1.0
    """The length of time to which the zone's probability of failure applies."""
    unit_shift: float = 0.0
    """How far short of the threshold the average unit fails, in the threshold's unit."""
    unit_sd: NonNegativeFloat = 0.0
    """How much units differ in the level at which they fail, as a standard deviation."""

    def margin(self, level: Level) -> Level:
        return self.threshold - level if self.direction == "rising" else level - self.threshold

    def is_behind(self, margin: Level) -> bool | np.typing.NDArray[np.bool_]:
        """Whether a unit with this margin has surely failed."""
        return margin <= self.unit_shift - 2 * (self.sd + self.unit_sd)

    def unit_margins(self, count: int, closest: float, rng: Generator) -> float | Array:
        """The margin at which each path's unit fails, given that this one has lived through `closest`."""
        if not self.unit_sd:
            return self.unit_shift
        # Importing SciPy for this would take as long as hundreds of samples do.
        units = NormalDist(self.unit_shift, self.unit_sd)
        shares = draws.middles(draws.stream(rng, "threshold"), count) * max(units.cdf(closest), 1e-9)
        return np.array([*map(units.inv_cdf, shares.tolist())])

    def crossing(
        self, before: Array, after: Array, dt: float, diffusion: float | Array, rng: Generator
    ) -> tuple[Array, Array] | None:
        """Each path's probability of failing in a step, and when, as a share of it. None if none can."""
        if self.sd:
            return self._zone(before, after, dt)
        variance, product = diffusion * dt, before * after
        if least(after) > 0 and least(product - 10 * variance) > 0:
            return None
        ratio = clamp(before / (np.abs(after) + 1e-200), 1e-6, 1e6)
        if not np.count_nonzero(variance):
            return np.where((after > 0) & (product > 0), 0.0, 1.0), ratio / (1.0 + ratio)
        variance = np.maximum(variance, 1e-200)
        # A noisy path may cross and come back within the step: the Brownian bridge's probability.
        bridge = np.exp(-2 * np.maximum(product, 0.0) / variance)
        # The time before the crossing over the time after it is inverse Gaussian, about a straight line's.
        ratio = rng.wald(ratio, clamp(before**2 / variance, 1e-6, 1e12))
        return np.where(after > 0, bridge, 1.0), ratio / (1.0 + ratio)

    def _zone(self, before: Array, after: Array, dt: float) -> tuple[Array, Array] | None:
        from scipy.special import log_ndtr

        if min(before.min(), after.min()) > ZONE_REACH * self.sd:
            return None
        points = min(math.ceil(dt / self.reference_step), ZONE_POINTS)
        # A reference step is judged at its end; a point that stands for many, at their middle.
        places = (np.arange(points) + 0.5) / points + min(0.5 * self.reference_step / dt, 0.5 / points)
        margins = before + places[:, None] * (after - before)
        survival = np.exp((log_ndtr(margins / self.sd) * (dt / points / self.reference_step)).cumsum(axis=0))
        ending = -np.diff(survival, axis=0, prepend=1.0)
        probability = 1.0 - survival[-1]
        return probability, (np.arange(points) + 0.5) / points @ ending / np.maximum(probability, 1e-300)
