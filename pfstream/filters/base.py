"""What the particle filters share."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.random import Generator
from pydantic import Field, PositiveFloat, PositiveInt

from pfstream.dynamics import Dynamics, Inputs
from pfstream.filters.belief import Belief
from pfstream.filters.resampling import RESAMPLERS, ResamplerName, smooth
from pfstream.settings import Settings
from pfstream.weighted import Array, effective_size


class FilterSettings(Settings):
    method: str | None = None
    particles: int = Field(1000, ge=10, le=1_000_000)
    c: float = Field(0.5, ge=0, le=1)
    """The share of the improved unscented filter's particles that look at the reading before they move."""
    resampler: ResamplerName = "systematic"
    resample_below: float = Field(0.5, ge=0, le=1)
    smoothing: float = Field(0.3, ge=0, le=1)
    wild_sd: PositiveFloat = 4.0
    lost_after: PositiveInt = 5


class ParticleFilter(ABC):
    def __init__(self, dynamics: Dynamics, settings: FilterSettings, rng: Generator) -> None:
        self.dynamics = dynamics
        self.settings = settings
        self.rng = rng

    @abstractmethod
    def update(self, belief: Belief | None, u: Inputs, reading: float, dt: float) -> Belief | None:
        """The belief after a sample; a NaN reading only moves it. None until there has been a reading."""

    def _is_depleted(self, belief: Belief) -> bool:
        return effective_size(belief.weights) < self.settings.resample_below * self.settings.particles

    def _resampled(self, particles: Array, weights: Array, least_smoothing: float = 0.0) -> Array:
        chosen = RESAMPLERS[self.settings.resampler](weights, self.settings.particles, self.rng)
        return smooth(particles.take(chosen, axis=1), max(self.settings.smoothing, least_smoothing), self.rng)

    def _evenly(self, particles: Array, outliers: int = 0) -> Belief:
        return Belief.of(particles, np.zeros(self.settings.particles), outliers)
