"""The bootstrap particle filter.

Move every particle by the model and its noise, then weigh it by how well it explains the reading.
When few particles hold most of the weight, resample.

Two kinds of reading would give all the weight to a few particles. A *sharp* one is weighed a part at a
time, with resampling and smoothing between (progressive correction: Musso, Oudjane and Le Gland, 2001).
An *outlier*, far from every particle, is taken for a sensor's spike and is not weighed. If the next reading
agrees with it, the particles were too close together. After a run of outliers the filter starts again.
So it does if it *lags*: no reading is an outlier, but they all stay to one side of it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pfstream.dynamics import Inputs
from pfstream.filters.base import ParticleFilter
from pfstream.filters.belief import Belief
from pfstream.filters.resampling import systematic
from pfstream.state import State, Values
from pfstream.weighted import Array, effective_size, least, mean_and_sd, mirrored_noise

# The values below are judgements, checked on simulated lives with sharp sensors, spikes and sparse samples.
# A reading is sharp if it leaves this share of the effective size that calls for resampling.
SHARP = 0.4
# Each part of a sharp reading keeps this share of the effective size, and the parts are limited in number.
KEPT_BY_A_PART, MOST_PARTS = 0.6, 30
SMOOTHING_BETWEEN_PARTS = 0.5
# The particles are spread out by at most this factor to meet a confirmed outlier.
MOST_WIDENING = 3.0
# An innovation within this many steps' wear may be wear. A larger one may be a sensor's fault that lasts.
STEPS_OF_WEAR = 5.0
# Within this many, as on a sparse log, this share of the particles follows it at once.
STEPS_OF_LIKELY_WEAR, BELIEVING_SHARE = 2.0, 0.25
# Two outliers agree if they are on the same side, and neither is this many times the other.
AGREEMENT = 4.0
# The lag is a moving average of the misfits, each capped so that spikes do not count. With this weight for
# the newest, chance gives it an sd of 0.2, so the limit is six of those.
LAG_SHARE, LAG_CAP, MOST_LAG = 0.08, 2.5, 1.2
# Misfits are held within this, so that their squares stay finite.
FARTHEST = 1e100


@dataclass(frozen=True, slots=True)
class Innovation:
    """How far a reading is from what the particles expected."""

    misfit: float
    """The particles' mean misfit, in the sensor's standard deviations."""
    size: float
    """Its size in standard deviations of the sensor and the particles together."""
    is_outlier: bool

    @classmethod
    def of(cls, misfits: Array, weights: Array, wild_sd: float) -> "Innovation":
        # Leave out any particle whose state has overflowed.
        known = weights * (np.abs(misfits) < FARTHEST)
        if not known.any():
            return cls(FARTHEST, FARTHEST, is_outlier=True)
        mean, sd = mean_and_sd(misfits, known / known.sum())
        size = abs(mean) / math.hypot(1.0, sd)
        # Skewed particles may reach the reading even though it is many sd from their mean.
        reaching = float(known @ (misfits * math.copysign(1.0, mean) < 1.0))
        return cls(mean, size, is_outlier=size > wild_sd and reaching < 0.5 / len(weights))


def bounded(misfits: Array) -> Array:
    """Clip the misfits, and treat NaN as the farthest possible."""
    return np.asarray(np.fmax(np.fmin(misfits, FARTHEST), -FARTHEST))


class BootstrapFilter(ParticleFilter):
    _last_outlier = 0.0
    """The misfit of the latest outlier."""
    _outlier_run = 0
    _lag = 0.0

    def update(self, belief: Belief | None, u: Inputs, reading: float, dt: float) -> Belief | None:
        if belief is None:
            if math.isnan(reading):
                return None
            return self.restart(self.dynamics.initial(self.settings.particles, u, reading, self.rng))
        if self._is_depleted(belief):
            belief = self._evenly(self._resampled(belief.particles, belief.weights), belief.outliers)
        if math.isnan(reading):
            return replace(belief, particles=self._moved(belief.particles, u, dt), jumped=False)

        after = self._weighed(belief, u, reading, dt)
        if self.dynamics.can_turn and not (u.is_flat or after.outliers) and self._lags(after, u, reading):
            particles = self._resampled(after.particles, after.weights)
            return self.restart(self.dynamics.turn(particles, u, reading, self.rng))
        return after

    def restart(self, particles: Array) -> Belief:
        self._outlier_run, self._lag = 0, 0.0
        return super().restart(particles)

    def get_state(self, belief: Belief | None) -> State:
        unit, run = super().get_state(belief)
        run |= {"last_outlier": self._last_outlier, "outlier_run": self._outlier_run, "lag": self._lag}
        return State(unit, run)

    def set_state(self, unit: Values, run: Values) -> Belief | None:
        self._last_outlier, self._outlier_run = run["last_outlier"], run["outlier_run"]
        self._lag = run.get("lag", 0.0)
        return super().set_state(unit, run)

    def _lags(self, belief: Belief, u: Inputs, reading: float) -> bool:
        misfit = float(belief.weights @ self._misfits(belief, u, reading))
        self._lag += LAG_SHARE * (min(max(misfit, -LAG_CAP), LAG_CAP) - self._lag)
        return abs(self._lag) > MOST_LAG

    def _weighed(self, belief: Belief, u: Inputs, reading: float, dt: float) -> Belief:
        particles, cost = self._propose(belief.particles, u, reading, dt)
        if least(cost) < self.settings.wild_sd**2:
            weighed = Belief.of(particles, belief.log_weights - 0.5 * cost)
            if effective_size(weighed.weights) >= SHARP * self.settings.resample_below * len(cost):
                self._outlier_run = 0
                return weighed
        return self._update_carefully(belief, u, reading, dt)

    def _propose(self, x: Array, u: Inputs, reading: float, dt: float) -> tuple[Array, Array]:
        """The moved particles, and −2 log of the factor on the weight of each."""
        moved = self._moved(x, u, dt)
        return moved, np.square(self.dynamics.misfit(moved, u, reading))

    def _moved(self, x: Array, u: Inputs, dt: float) -> Array:
        return self.dynamics.advance(x, u, dt, mirrored_noise(self.dynamics.noises, x.shape[1], self.rng))

    def _update_carefully(self, before: Belief, u: Inputs, reading: float, dt: float) -> Belief:
        belief = Belief(self._moved(before.particles, u, dt), before.log_weights, before.weights)
        innovation = self._innovation(belief, u, reading)
        if not innovation.is_outlier:
            self._outlier_run = 0
            return self._weigh_in_parts(belief, u, reading)

        is_confirmed = (
            self._outlier_run > 0 and 1 / AGREEMENT < innovation.misfit / self._last_outlier < AGREEMENT
        )
        self._last_outlier, self._outlier_run = innovation.misfit, self._outlier_run + 1
        if self._outlier_run >= self.settings.lost_after:
            return self._relocated(belief, u, reading)
        wear = abs(innovation.misfit - self._innovation(before, u, reading).misfit)
        is_near = innovation.size <= MOST_WIDENING * self.settings.wild_sd
        if is_confirmed and is_near:
            return self._widened_to(belief, innovation, u, reading)
        if is_confirmed and abs(innovation.misfit) < STEPS_OF_WEAR * wear:
            return self._relocated(belief, u, reading)
        if abs(innovation.misfit) < STEPS_OF_LIKELY_WEAR * wear:
            belief = self._hedged(belief, self._widened_to(belief, innovation, u, reading))
        return replace(belief, outliers=before.outliers + 1)

    def _widened_to(self, belief: Belief, innovation: Innovation, u: Inputs, reading: float) -> Belief:
        """The belief if the reading is right, and the particles were too close together."""
        factor = min(2 * innovation.size / self.settings.wild_sd, MOST_WIDENING)
        mean = (belief.particles @ belief.weights)[:, None]
        widened = replace(belief, particles=mean + factor * (belief.particles - mean))
        return self._weigh_in_parts(widened, u, reading)

    def _hedged(self, if_spike: Belief, if_true: Belief) -> Belief:
        """Particles for either case, between which the next reading will choose."""
        count = self.settings.particles
        believers = round(BELIEVING_SHARE * count)
        parts = [
            case.particles[:, systematic(case.weights, size, self.rng)]
            for case, size in ((if_spike, count - believers), (if_true, believers))
        ]
        return self._evenly(np.hstack(parts))

    def _innovation(self, belief: Belief, u: Inputs, reading: float) -> Innovation:
        return Innovation.of(self._misfits(belief, u, reading), belief.weights, self.settings.wild_sd)

    def _misfits(self, belief: Belief, u: Inputs, reading: float) -> Array:
        return bounded(self.dynamics.misfit(belief.particles, u, reading))

    def _weigh_in_parts(self, belief: Belief, u: Inputs, reading: float) -> Belief:
        left = 1.0
        for _ in range(MOST_PARTS):
            log_likelihood = -0.5 * np.square(self._misfits(belief, u, reading))
            # With no smoothing, parts would add nothing.
            part = _largest_part(belief, log_likelihood, left) if self.settings.smoothing else left
            belief = Belief.of(belief.particles, belief.log_weights + part * log_likelihood)
            if part == left:
                break
            left -= part
            belief = self._evenly(self._resampled(belief.particles, belief.weights, SMOOTHING_BETWEEN_PARTS))
        return belief


def _largest_part(belief: Belief, log_likelihood: Array, left: float) -> float:
    """The most of `left` that keeps enough of the effective size, by bisection on its logarithm."""
    enough = KEPT_BY_A_PART * effective_size(belief.weights)

    def keeps_enough(part: float) -> bool:
        weighed = Belief.of(belief.particles, belief.log_weights + part * log_likelihood)
        return effective_size(weighed.weights) >= enough

    if keeps_enough(left):
        return left
    low, high = left * 1e-20, left
    for _ in range(8):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if keeps_enough(middle) else (low, middle)
    return low
