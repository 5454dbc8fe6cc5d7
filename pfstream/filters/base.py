"""What the particle filters share."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from pydantic import Field, PositiveFloat, PositiveInt

from pfstream.dynamics import Dynamics, Inputs
from pfstream.dynamics.observation import Observation
from pfstream.filters.belief import Belief
from pfstream.filters.resampling import RESAMPLERS, ResamplerName, smooth, systematic
from pfstream.settings import Settings
from pfstream.state import State, Values, set_undeclared_attributes, undeclared_attributes
from pfstream.weighted import Array, effective_size, least


class FilterSettings(Settings):
    method: str | None = None
    """`bootstrap`, `unscented` or `improved-unscented`. The kinds `battery` and `capacity-fade` also have
    `marginal`, and `fleet-curve` has `curve`. If unset, a kind uses its own filter if it has one, and
    otherwise `bootstrap`."""
    particles: int = Field(1000, ge=10, le=1_000_000)
    """The number of particles. More are slower and less noisy. Shipped and fitted `battery` models set
    250."""
    c: float = Field(0.5, ge=0, le=1)
    """For `improved-unscented`, the share of particles that take the new reading into account when they
    move."""
    resampler: ResamplerName = "systematic"
    """The resampling scheme."""
    resample_below: float = Field(0.5, ge=0, le=1)
    """The filter resamples when the effective sample size falls under this share of the particles."""
    smoothing: float = Field(0.3, ge=0, le=1)
    """The bandwidth of the kernel smoothing after resampling, as a share of the particles' spread. 0 turns it
    off."""
    wild_sd: PositiveFloat = 4.0
    """A reading is an outlier if it is more than this many standard deviations from what the particles
    expect."""
    lost_after: PositiveInt = 5
    """After this many outliers in a row, the filter starts again from the reading."""


class ParticleFilter(ABC):
    """A filter implements `update`. If it has state besides its belief, it extends `get_state` too."""

    def __init__(self, dynamics: Dynamics, settings: FilterSettings, rng: Generator) -> None:
        self.dynamics = dynamics
        self.settings = settings
        self.rng = rng

    @abstractmethod
    def update(self, belief: Belief | None, u: Inputs, reading: float, dt: float) -> Belief | None:
        """The belief after a sample; a NaN reading only moves it. None until there has been a reading."""

    def step(self, belief: Belief | None, observation: Observation) -> Belief | None:
        """Update by the main reading, then weigh by each other one. The sensors' noises are independent."""
        u, (reading, *others) = observation.inputs, observation.readings
        if belief and self.dynamics.has_jumped(belief.particles, belief.weights, u, reading, observation.dt):
            return self._relocated(belief, u, reading)
        belief = self.update(belief, u, reading, observation.dt)
        for name, other in zip(self.dynamics.other_measurements, others, strict=True):
            if belief and not math.isnan(other):
                expected, sd = self.dynamics.observe_other(name, belief.particles, u)
                cost = np.square((other - expected) / sd)
                if least(cost) < self.settings.wild_sd**2:
                    weighed = Belief.of(belief.particles, belief.log_weights - 0.5 * cost - np.log(sd))
                    belief = replace(belief, log_weights=weighed.log_weights, weights=weighed.weights)
        return belief

    def restart(self, particles: Array) -> Belief:
        """The belief that these equally likely particles stand for, in place of the filter's own."""
        return self._evenly(particles)

    def get_state(self, belief: Belief | None) -> State:
        """The state of the filter with its latest belief. Each row of the particles is kept by its name.

        This is not `Stateful`'s method: the caller holds the belief, so `set_state` returns it.
        """
        unit: Values = {"rng": self.rng.bit_generator.state, "log_weights": None, "particles": {}}
        run: Values = {"outliers": 0, "particles": {}}
        if belief:
            unit["log_weights"], run["outliers"] = belief.log_weights, belief.outliers
            for name, row in zip(self.dynamics.states, belief.particles, strict=True):
                (run if name in self.dynamics.run_states else unit)["particles"][name] = row
        return State(unit | undeclared_attributes(self), run)

    def set_state(self, unit: Values, run: Values) -> Belief | None:
        set_undeclared_attributes(self, unit)
        self.rng.bit_generator.state = unit["rng"]
        if unit["log_weights"] is None:
            return None
        rows = unit["particles"] | run["particles"]
        particles = np.stack([rows[name] for name in self.dynamics.states])
        belief = Belief.of(particles, unit["log_weights"], run["outliers"])
        if len(belief.weights) == self.settings.particles:
            return belief
        # A shipped model's count has changed since the state was stored.
        chosen = systematic(belief.weights, self.settings.particles, self.rng)
        return self._evenly(particles.take(chosen, axis=1), belief.outliers)

    def _relocated(self, belief: Belief, u: Inputs, reading: float) -> Belief:
        found = self.dynamics.relocate(
            self._resampled(belief.particles, belief.weights), u, reading, self.rng
        )
        return replace(self.restart(found), jumped=True)

    def _is_depleted(self, belief: Belief) -> bool:
        return effective_size(belief.weights) < self.settings.resample_below * self.settings.particles

    def _resampled(self, particles: Array, weights: Array, least_smoothing: float = 0.0) -> Array:
        chosen = RESAMPLERS[self.settings.resampler](weights, self.settings.particles, self.rng)
        straight = self.dynamics.straightened(particles.take(chosen, axis=1))
        bandwidth = max(self.settings.smoothing, least_smoothing)
        return self.dynamics.unstraightened(smooth(straight, bandwidth, self.rng))

    def _evenly(self, particles: Array, outliers: int = 0, *, wild_readings: int = 0) -> Belief:
        return Belief.of(particles, np.zeros(self.settings.particles), outliers or wild_readings)
