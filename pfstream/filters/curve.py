"""The Rao-Blackwellised particle filter of the kind `fleet-curve`.

A particle is a guess at the unit's fault mode, life and age. Given those, the readings are linear in the
shape states, so each particle carries a Kalman filter of its own, and is weighed by that filter's likelihood.
Nothing else is random, so the particles are never resampled: a guess that was unlikely early on can still
win.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pfstream.dynamics import Dynamics, Inputs
from pfstream.dynamics.observation import Observation
from pfstream.dynamics.wear.fleet_curve import SHAPE, SHAPES, WEAR, FleetCurve
from pfstream.filters.base import FilterSettings, ParticleFilter
from pfstream.filters.belief import Belief
from pfstream.filters.marginal import FULL_TRUST_SD, NOISE_LEARNING_RATE
from pfstream.filters.resampling import systematic
from pfstream.state import State, Values
from pfstream.weighted import Array, mean_and_sd

# The first reading chooses the particles among this many times as many guesses.
CANDIDATES_PER_PARTICLE = 10
# A unit that still runs has probably not reached its end, but the readings may show that it has.
# A particle's weight falls to this share as its wear passes 1, over about this width, and then by e in each
# of these.
CHANCE_PAST_THE_END, END_WIDTH, OVERDUE_WIDTH = 0.003, 0.01, 0.05
# No curve heals, so readings that stay on the healthy side are another part's. A cumulative sum of their sd
# past the first figure (Page 1954) starts the filter again at the second; by chance, once in about 100,000
# readings.
HEALING_SLACK, HEALED = 1.0, 5.0
_TRIANGLE = np.triu_indices(SHAPES)


class CurveFilter(ParticleFilter):
    """The belief's shapes are draws from the Kalman filters, kept up by giving each a perturbed reading."""

    dynamics: FleetCurve

    def __init__(self, dynamics: Dynamics, settings: FilterSettings, rng: Generator) -> None:
        super().__init__(dynamics, settings, rng)
        self._evidence, self._means = np.zeros(0), np.zeros((SHAPES, 0))
        self._covariances = np.zeros((SHAPES, SHAPES, 0))
        self._noise_gains, self._healing = np.ones(len(dynamics.measurements)), 0.0

    def update(self, belief: Belief | None, u: Inputs, reading: float, dt: float) -> Belief | None:
        return self.step(belief, Observation(dt, (reading,), u))

    def step(self, belief: Belief | None, observation: Observation) -> Belief | None:
        if belief is None:
            # Sensors that cannot be used yet still show that a unit is running, and its fleet tells its life.
            return (
                self._start(observation)
                if observation.features or not math.isnan(observation.reading)
                else None
            )
        x = self.dynamics.advance(belief.particles, observation.inputs, observation.dt, np.zeros(0))
        is_outlier = self._take_in(x, observation, belief.weights)
        if math.isnan(observation.reading):
            return self._belief(x, belief.outliers)
        outliers = belief.outliers + 1 if is_outlier else 0
        if outliers < self.settings.lost_after and self._healing < HEALED:
            return self._belief(x, outliers)
        return replace(self._start(observation), jumped=True)

    def restart(self, particles: Array) -> Belief:
        self._forget(np.zeros(particles.shape[1]))
        return self._belief(particles)

    def get_state(self, belief: Belief | None) -> State:
        unit, run = super().get_state(belief)
        unit |= {"evidence": self._evidence, "means": self._means, "noise_gains": self._noise_gains}
        return State(unit | {"covariances": self._covariances[_TRIANGLE]}, run | {"healing": self._healing})

    def set_state(self, unit: Values, run: Values) -> Belief | None:
        self._forget(unit["evidence"])
        self._means, self._noise_gains, self._healing = unit["means"], unit["noise_gains"], run["healing"]
        self._covariances[_TRIANGLE] = self._covariances[_TRIANGLE[::-1]] = unit["covariances"]
        return super().set_state(unit, run)

    def _start(self, observation: Observation) -> Belief:
        count = self.settings.particles
        x, prior = self.dynamics.candidates(
            CANDIDATES_PER_PARTICLE * count, observation.inputs.clock_age, self.rng
        )
        means, slopes = self.dynamics.curves_at(x)
        variance = self.dynamics.measurement_sd**2 + np.square(slopes[0]).sum(axis=0)
        likelihood = -0.5 * (np.square(observation.reading - means[0]) / variance + np.log(variance))
        likelihood = np.nan_to_num(likelihood)
        # Choosing by the root of the probability keeps some particles for what is unlikely so far.
        log_chance = 0.5 * (prior + likelihood)
        chosen = systematic(Belief.of(x, log_chance).weights, count, self.rng)
        x = x[:, chosen]
        x[SHAPE] = self.rng.standard_normal(x[SHAPE].shape)
        self._forget((prior - log_chance)[chosen])
        self._take_in(x, observation, None)
        return self._belief(x)

    def _forget(self, evidence: Array) -> None:
        self._evidence, self._means, self._healing = evidence, np.zeros((SHAPES, len(evidence))), 0.0
        self._covariances = np.repeat(np.eye(SHAPES)[:, :, None], len(evidence), axis=2)

    def _take_in(self, x: Array, observation: Observation, weights: Array | None) -> bool:
        """Update by each reading, and move the shapes in `x`. Returns whether the index was an outlier."""
        means, slopes = self.dynamics.curves_at(x)
        noises = self._noise_gains * self.dynamics.reading_variances(observation.inputs, observation.dt)
        for channel, reading in enumerate(observation.readings):
            if math.isnan(reading):
                continue
            slope, noise = slopes[channel], noises[channel]
            shared = np.einsum("ijp,jp->ip", self._covariances, slope)
            unsure = np.maximum(np.einsum("ip,ip->p", slope, shared), 0.0)
            innovation = reading - means[channel] - np.einsum("ip,ip->p", slope, self._means)
            if weights is not None:
                surprise = self._surprise(channel, innovation, noise + float(weights @ unsure), weights)
                if surprise > self.settings.wild_sd**2:
                    if channel == 0:
                        return True
                    continue
                noise *= max(surprise / FULL_TRUST_SD**2, 1.0)
            variance = unsure + noise
            drawn = reading + math.sqrt(noise) * self.rng.standard_normal(len(variance))
            drawn -= means[channel] + np.einsum("ip,ip->p", slope, x[SHAPE])
            x[SHAPE] += shared * (drawn / variance)
            self._means = self._means + shared * (innovation / variance)
            root = shared / np.sqrt(variance)
            self._covariances -= root[:, None] * root
            self._evidence = self._evidence - 0.5 * (innovation**2 / variance + np.log(variance))
        return False

    def _surprise(self, channel: int, innovation: Array, variance: float, weights: Array) -> float:
        """The squared innovation of the whole belief, in sd. It also teaches how noisy this unit is."""
        mean, spread = mean_and_sd(innovation, weights)
        surprise = mean**2 / (variance + spread**2)
        if channel == 0:
            start, *_, end = self.dynamics.modes[0].mean[0]
            healthier = min(
                math.copysign(1.0, start - end) * mean / math.sqrt(variance + spread**2), FULL_TRUST_SD
            )
            self._healing = max(self._healing + healthier - HEALING_SLACK, 0.0)
        self._noise_gains = gains = self._noise_gains.copy()
        excess = min(surprise, self.settings.wild_sd**2) - 1
        gains[channel] = min(max(gains[channel] * (1 + NOISE_LEARNING_RATE * excess), 1.0), 1e4)
        return surprise

    def _belief(self, x: Array, outliers: int = 0) -> Belief:
        running = 0.5 + 0.5 * np.tanh((1 - x[WEAR]) / END_WIDTH)
        overdue = np.maximum(x[WEAR] - 1, 0.0) / OVERDUE_WIDTH
        return Belief.of(x, self._evidence + np.log(running + CHANCE_PAST_THE_END) - overdue, outliers)
