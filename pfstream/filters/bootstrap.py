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
from numpy.random import Generator
from pydantic import Field, PositiveFloat, PositiveInt

from pfstream.dynamics import Dynamics, Inputs
from pfstream.filters.belief import Belief
from pfstream.filters.resampling import systematic
from pfstream.filters.smoothing import smooth
from pfstream.settings import Settings
from pfstream.weighted import Array, effective_size


class FilterSettings(Settings):
    particles: int = Field(1000, ge=10, le=1_000_000)
    resample_below: float = Field(0.5, ge=0, le=1)
    smoothing: float = Field(0.3, ge=0, le=1)
    wild_sd: PositiveFloat = 4.0
    lost_after: PositiveInt = 5


class BootstrapFilter:
    def __init__(self, dynamics: Dynamics, settings: FilterSettings, rng: Generator) -> None:
        self.dynamics = dynamics
        self.settings = settings
        self.rng = rng

    def update(self, belief: Belief | None, u: Inputs, reading: float, dt: float) -> Belief | None:
        """The belief after a sample; a NaN reading only moves it. None until there has been a reading."""
        if belief is None:
            return None if math.isnan(reading) else self._start(u, reading)
        if effective_size(belief.weights) < self.settings.resample_below * self.settings.particles:
            belief = self._resample(belief)
        noise = self.rng.standard_normal((self.dynamics.noises, self.settings.particles))
        particles = self.dynamics.advance(belief.particles, u, dt, noise)
        if math.isnan(reading):
            return replace(belief, particles=particles)

        squared_misfit = np.square(self.dynamics.misfit(particles, u, reading))
        if squared_misfit.min() < self.settings.wild_sd**2:
            return _normalised(particles, belief.log_weights - 0.5 * squared_misfit)
        if belief.wild_readings + 1 < self.settings.lost_after:
            return replace(belief, particles=particles, wild_readings=belief.wild_readings + 1)
        return self._start(u, reading)

    def _start(self, u: Inputs, reading: float) -> Belief:
        count = self.settings.particles
        return _normalised(self.dynamics.initial(count, u, reading, self.rng), np.zeros(count))

    def _resample(self, belief: Belief) -> Belief:
        chosen = systematic(belief.weights, self.settings.particles, self.rng)
        particles = smooth(belief.particles[:, chosen], self.settings.smoothing, self.rng)
        return _normalised(particles, np.zeros(len(chosen)), belief.wild_readings)


def _normalised(particles: Array, log_weights: Array, wild_readings: int = 0) -> Belief:
    log_weights = log_weights - log_weights.max()
    weights = np.exp(log_weights)
    return Belief(particles, log_weights, weights / weights.sum(), wild_readings)
