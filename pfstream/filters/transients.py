"""Takes a filter back when a jump in the readings proves to be a transient.

A filter that follows a jump also learns from the false level, and forgets the unit's true pace. So a copy of
it goes on with no readings. If they soon jump back to where the copy expects them, it takes over.
"""

import math
from copy import deepcopy
from dataclasses import replace

import numpy as np

from pfstream.dynamics.observation import Observation
from pfstream.filters.base import ParticleFilter
from pfstream.filters.belief import Belief
from pfstream.filters.bootstrap import Innovation, bounded
from pfstream.state import Values

# A transient lasts for at most this share of the time tracked before it, and ends within this many sd.
LONGEST_SHARE, BACK_WITHIN_SD = 0.5, 3.0


class TransientGuard:
    """Steps any filter, through its public methods alone."""

    def __init__(self, particle_filter: ParticleFilter) -> None:
        self._filter = particle_filter
        self._copy: tuple[ParticleFilter, Belief | None] | None = None
        self._tracked = self._copied_at = 0.0
        self._jump = 0.0
        """The misfit of the reading that the filter jumped to, or 0 while it holds out."""

    def step(self, belief: Belief | None, observation: Observation) -> Belief | None:
        self._tracked += observation.dt
        has_doubt = belief is not None and belief.outliers > 0
        if not (self._tracked <= (1 + LONGEST_SHARE) * self._copied_at if self._jump else has_doubt):
            self._copy, self._jump = None, 0.0
        if has_doubt and not self._copy:
            self._make_copy(*deepcopy(self._filter.get_state(belief)))
            self._copied_at = self._tracked
        after = self._filter.step(belief, observation)
        if not self._copy:
            return after
        copy, blind = self._copy
        blind = copy.step(blind, replace(observation, readings=(math.nan,) * len(observation.readings)))
        self._copy = copy, blind
        if not (belief and after and blind) or math.isnan(observation.reading):
            return after
        seen = self._innovation(blind, observation)
        if not self._jump:
            self._jump = seen.misfit if seen.is_outlier and not after.outliers else 0.0
        elif has_doubt and seen.size < BACK_WITHIN_SD and self._has_reversed(belief, observation):
            self._copy, self._jump = None, 0.0
            return self._filter.step(
                self._filter.set_state(*copy.get_state(blind)), replace(observation, dt=0.0)
            )
        return after

    def to_values(self) -> Values:
        copy = self._copy and self._copy[0].get_state(self._copy[1])
        return {"copy": copy, "tracked": self._tracked, "copied_at": self._copied_at, "jump": self._jump}

    def set_values(self, values: Values) -> None:
        self._tracked, self._copied_at = values.get("tracked", 0.0), values.get("copied_at", 0.0)
        self._copy, self._jump = None, values.get("jump", 0.0)
        if values.get("copy"):
            self._make_copy(*values["copy"])

    def _make_copy(self, unit: Values, run: Values) -> None:
        # It has a generator of its own, so that it changes nothing unless it takes over.
        copy = type(self._filter)(self._filter.dynamics, self._filter.settings, np.random.default_rng(0))
        self._copy = copy, copy.set_state(unit, run)

    def _has_reversed(self, followed: Belief, observation: Observation) -> bool:
        innovation = self._innovation(followed, observation)
        return innovation.size > BACK_WITHIN_SD and innovation.misfit * self._jump < 0

    def _innovation(self, belief: Belief, observation: Observation) -> Innovation:
        misfits = self._filter.dynamics.misfit(belief.particles, observation.inputs, observation.reading)
        return Innovation.of(bounded(misfits), belief.weights, self._filter.settings.wild_sd)
