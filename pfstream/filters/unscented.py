"""The unscented particle filter (van der Merwe et al., 2000), and the improved one that saves on its cost.

Each particle looks at the reading before it moves. Sigma points along each of the model's noises show how
the misfit depends on them, and a Kalman update turns the standard normal noise into one that leads towards
the reading. The weight then carries the ratio of the two densities. Working on the noise rather than the
state needs nothing of a kind but `advance` and `misfit`, and keeps every particle a state it can reach.
"""

import math

import numpy as np

from pfstream.dynamics import Inputs
from pfstream.filters.bootstrap import BootstrapFilter, bounded
from pfstream.weighted import Array, Indices

# Sigma points this far out match a normal distribution's fourth moment.
REACH = math.sqrt(3.0)
# The noise is steered by at most this many sd. Further out, a linear update cannot be trusted.
HARDEST_PULL = 8.0


class UnscentedFilter(BootstrapFilter):
    def _propose(self, x: Array, u: Inputs, reading: float, dt: float) -> tuple[Array, Array]:
        noise = self.rng.standard_normal((self.dynamics.noises, x.shape[1]))
        cost, guided = np.zeros(x.shape[1]), self._guided()
        if cost[guided].size:
            noise[:, guided], cost[guided] = self._steer(x[:, guided], noise[:, guided], u, reading, dt)
        moved = self.dynamics.advance(x, u, dt, noise)
        return moved, cost + np.square(self.dynamics.misfit(moved, u, reading))

    def _guided(self) -> slice | Indices:
        return slice(None)

    def _steer(self, x: Array, noise: Array, u: Inputs, reading: float, dt: float) -> tuple[Array, Array]:
        """The noise given the reading, and −2 log of its density before over its density now."""
        mean, slopes, unexplained = self._transform(x, u, reading, dt)
        # One reading informs one direction of the noise; across it, nothing changes.
        steepness = np.sqrt(np.square(slopes).sum(axis=0))
        direction = slopes / np.maximum(steepness, 1e-300)
        variance = steepness**2 + unexplained
        centre = np.clip(-mean * steepness / variance, -HARDEST_PULL, HARDEST_PULL)
        narrowing = unexplained / variance
        drawn = (direction * noise).sum(axis=0)
        steered = centre + np.sqrt(narrowing) * drawn
        return noise + direction * (steered - drawn), steered**2 - drawn**2 - np.log(narrowing)

    def _transform(self, x: Array, u: Inputs, reading: float, dt: float) -> tuple[Array, Array, Array]:
        """Each particle's mean misfit, its slope along each noise, and the variance that those leave."""
        noises, count = self.dynamics.noises, x.shape[1]
        points = REACH * np.hstack([np.zeros((noises, 1)), np.eye(noises), -np.eye(noises)])
        moved = self.dynamics.advance(np.tile(x, 2 * noises + 1), u, dt, points.repeat(count, axis=1))
        misfits = bounded(self.dynamics.misfit(moved, u, reading)).reshape(-1, count)
        middle, above, below = misfits[0], misfits[1 : noises + 1], misfits[noises + 1 :]
        bends = (above + below - 2 * middle) / (2 * REACH**2)
        return middle + bends.sum(axis=0), (above - below) / (2 * REACH), 1 + 2 * np.square(bends).sum(axis=0)


class ImprovedUnscentedFilter(UnscentedFilter):
    """A random share `c` of the particles is steered, and the rest move as the bootstrap filter's do."""

    def _guided(self) -> slice | Indices:
        return np.flatnonzero(self.rng.random(self.settings.particles) < self.settings.c)
