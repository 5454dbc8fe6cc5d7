"""The marginalised (Rao-Blackwellised) particle filter, for kinds whose reading is linear in some states.

Particles carry the other states. For the linear ones, each particle carries the mean of a Kalman filter,
and all share one covariance. So a model's slow errors can be states. The filter then knows that
the readings' errors are correlated, and the particles are rarely resampled.

The filter also learns how much noisier the sensor is than its model says.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pfstream.dynamics import Dynamics, Inputs
from pfstream.dynamics.base import PartlyLinear
from pfstream.filters.base import FilterSettings, ParticleFilter
from pfstream.filters.belief import Belief
from pfstream.state import State, Values
from pfstream.weighted import Array, least, mirrored_noise, within

# The sensor's noise is learnt over about fifty readings, so that one bad reading hardly moves it.
NOISE_LEARNING_RATE = 0.02
# A reading further out than this many sd moves the belief no more than one at it, as in a Huber estimator.
FULL_TRUST_SD = 2.5
# Outliers that also disagree with each other suggest a failing sensor or a power-off. The filter waits this
# many times `lost_after` before it follows them: a minute at 1 Hz.
DISAGREEING_OUTLIERS = 12


class MarginalFilter(ParticleFilter):
    dynamics: PartlyLinear

    def __init__(self, dynamics: Dynamics, settings: FilterSettings, rng: Generator) -> None:
        super().__init__(dynamics, settings, rng)
        self._linear = self.dynamics.linear_rows
        # These fixed draws turn each particle's Kalman mean into a sample. They come from the seed alone.
        self._scatter = rng.standard_normal((len(dynamics.states[self._linear]), settings.particles))
        self._centres = self._covariance = self._root = np.empty(0)
        self._noise_gain = 1.0
        self._agreed_innovation, self._agreeing_outliers = 0.0, 0

    def update(self, belief: Belief | None, u: Inputs, reading: float, dt: float) -> Belief | None:
        if belief is None:
            if math.isnan(reading):
                return None
            return self._start(
                self.dynamics.initial(self.settings.particles, u, reading, self.rng), u, reading
            )
        if self._is_depleted(belief):
            self._centres = self._resampled(self._centres, belief.weights)
            belief = self._evenly(belief.particles, belief.outliers)
        self._move(belief.weights, u, dt)
        if math.isnan(reading):
            return replace(belief, particles=self._samples(), jumped=False)

        innovation, slopes, noise = self._compare(belief.weights, u, reading)
        shared = self._covariance.dot(slopes)
        variance = noise + float(shared.dot(slopes))
        squared = innovation * innovation
        best, typical = least(squared) / variance, float(belief.weights.dot(innovation))
        self._learn_noise(typical**2 / variance, best)
        if best > self.settings.wild_sd**2:
            return self._handle_outlier(belief, typical, noise, u, reading)
        if best > FULL_TRUST_SD**2:
            variance *= best / FULL_TRUST_SD**2
        self._correct(innovation, shared, variance)
        self._agreeing_outliers = 0
        return Belief.of(self._samples(), belief.log_weights - (0.5 / variance) * squared)

    def restart(self, particles: Array) -> Belief:
        linear = particles[self._linear]
        self._covariance = np.diag(linear.var(axis=1) + 1e-12)
        self._centres = particles.copy()
        self._centres[self._linear] = linear.mean(axis=1, keepdims=True)
        self._agreeing_outliers = 0
        return self._evenly(self._samples())

    def get_state(self, belief: Belief | None) -> State:
        """The particles are kept as their Kalman means, from which the belief's samples follow."""
        unit, run = super().get_state(belief and replace(belief, particles=self._centres))
        unit |= {"covariance": self._covariance, "root": self._root, "noise_gain": self._noise_gain}
        run |= {"agreed_innovation": self._agreed_innovation, "agreeing_outliers": self._agreeing_outliers}
        return State(unit, run)

    def set_state(self, unit: Values, run: Values) -> Belief | None:
        self._covariance, self._root, self._noise_gain = unit["covariance"], unit["root"], unit["noise_gain"]
        self._agreed_innovation, self._agreeing_outliers = run["agreed_innovation"], run["agreeing_outliers"]
        if belief := super().set_state(unit, run):
            self._centres = belief.particles
        return belief and replace(belief, particles=self._scattered())

    def _start(self, particles: Array, u: Inputs, reading: float) -> Belief:
        # The particles already agree with this reading, so it does not weigh them again.
        belief = self.restart(particles)
        innovation, slopes, noise = self._compare(belief.weights, u, reading)
        shared = self._covariance.dot(slopes)
        self._correct(innovation, shared, noise + float(shared.dot(slopes)))
        return replace(belief, particles=self._samples())

    def _move(self, weights: Array, u: Inputs, dt: float) -> None:
        noise = mirrored_noise(self.dynamics.nonlinear_noises, self.settings.particles, self.rng)
        self._centres, decay, variance = self.dynamics.advance_centres(self._centres, weights, u, dt, noise)
        for row in self.dynamics.quick_errors:
            variance[row] *= self._noise_gain
        self._covariance = self._covariance * decay[:, None].dot(decay[None])
        diagonal = self._covariance.ravel("K")[:: len(decay) + 1]
        diagonal += variance

    def _compare(self, weights: Array, u: Inputs, reading: float) -> tuple[Array, Array, float]:
        expected, slopes, sd = self.dynamics.linearise(self._centres, weights, u)
        return reading - expected, slopes, self._noise_gain * sd * sd + u.added_variance

    def _correct(self, innovation: Array, shared: Array, variance: float) -> None:
        """`shared` is each linear state's covariance with the reading."""
        gain = (shared / variance)[:, None]
        linear = self._centres[self._linear]
        linear += gain.dot(innovation[None])
        self._covariance = self._covariance - gain.dot(shared[None])

    def _learn_noise(self, typical: float, best: float) -> None:
        excess = min(typical, 4 * best + 4, self.settings.wild_sd**2) - 1.0
        self._noise_gain = within(self._noise_gain * (1 + NOISE_LEARNING_RATE * excess), 1.0, 1e4)

    def _handle_outlier(
        self, belief: Belief, innovation: float, noise: float, u: Inputs, reading: float
    ) -> Belief:
        tolerance = max(3 * math.sqrt(noise / self._noise_gain), 0.05 * abs(innovation))
        if not self._agreeing_outliers or abs(innovation - self._agreed_innovation) > tolerance:
            self._agreed_innovation, self._agreeing_outliers = innovation, 0
        self._agreeing_outliers += 1
        outliers, patience = belief.outliers + 1, self.settings.lost_after
        if self._agreeing_outliers < patience and outliers < DISAGREEING_OUTLIERS * patience:
            return Belief(self._samples(), belief.log_weights, belief.weights, outliers)
        found = self.dynamics.relocate(self._resampled(self._samples(), belief.weights), u, reading, self.rng)
        return replace(self._start(found, u, reading), jumped=True)

    def _samples(self) -> Array:
        try:
            self._root = np.asarray(np.linalg.cholesky(self._covariance), np.float64)
        except np.linalg.LinAlgError:
            # After a vast gap, rounding can leave a variance below zero.
            variances, axes = np.linalg.eigh(self._covariance)
            self._root = axes * np.sqrt(np.abs(variances))
            self._covariance = self._root @ self._root.T
        return self._scattered()

    def _scattered(self) -> Array:
        samples = self._centres.copy()
        linear = samples[self._linear]
        linear += self._root.dot(self._scatter)
        return samples
