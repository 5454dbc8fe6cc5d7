"""The bootstrap particle filter.

Move every particle by the model and its noise, then weigh it by how well it explains the reading.
When few particles hold most of the weight, resample.

A reading that no particle explains is taken for a sensor's spike and not weighed: it would hand all
the weight to whichever particle is least wrong. A run of them means that the filter is the one that
is lost, and it starts again from the reading.
"""

import math
from dataclasses import replace

import numpy as np

from pfstream.dynamics import Inputs
from pfstream.filters.base import ParticleFilter
from pfstream.filters.belief import Belief


class BootstrapFilter(ParticleFilter):
    def update(self, belief: Belief | None, u: Inputs, reading: float, dt: float) -> Belief | None:
        dynamics, count = self.dynamics, self.settings.particles
        if belief is None:
            return (
                None if math.isnan(reading) else self._evenly(dynamics.initial(count, u, reading, self.rng))
            )
        if self._is_depleted(belief):
            belief = self._evenly(self._resampled(belief.particles, belief.weights), belief.wild_readings)
        particles = dynamics.advance(
            belief.particles, u, dt, self.rng.standard_normal((dynamics.noises, count))
        )
        if math.isnan(reading):
            return replace(belief, particles=particles, jumped=False)

        squared_misfit = np.square(dynamics.misfit(particles, u, reading))
        if squared_misfit.min() < self.settings.wild_sd**2:
            return Belief.of(particles, belief.log_weights - 0.5 * squared_misfit)
        if belief.wild_readings + 1 < self.settings.lost_after:
            return Belief(particles, belief.log_weights, belief.weights, belief.wild_readings + 1)
        found = dynamics.relocate(self._resampled(particles, belief.weights), u, reading, self.rng)
        return replace(self._evenly(found), jumped=True)
