"""Whether the asset has failed, and how near to that it has come."""

import math

from pfstream.dynamics import Dynamics
from pfstream.dynamics.observation import Notice, Observation
from pfstream.filters.averaging import INSISTENT_READINGS, Averaged
from pfstream.filters.belief import Belief
from pfstream.prognosis.hazard import Hazard

# As shares of the threshold. A limiter holds the reading a hair short of it.
NEARBY, TOUCHING = 0.08, 0.0015


class FailureWatch:
    def __init__(self, dynamics: Dynamics, hazard: Hazard) -> None:
        self._dynamics, self._hazard = dynamics, hazard
        self._on = hazard.on or dynamics.watched
        self._trips = dynamics.trips and self._on == dynamics.measurement
        self.renew()

    def renew(self) -> None:
        self.has_failed = False
        self.closest = math.inf
        """The least margin that the asset has lived through."""
        self._readings_past, self._last_margin = 0, math.inf

    def check(self, belief: Belief, seen: Observation) -> Notice | None:
        """The notice of failure, on the sample that reaches it."""
        if seen.activity == "charging":
            self.renew()
        if self.has_failed or seen.activity in ("idle", "charging"):
            return None
        if self._trips:
            self.has_failed = self._reading_trips(belief, seen)
        elif not belief.outliers:
            level = belief.weights @ self._dynamics.quantity(self._on, belief.particles, seen.inputs)
            margin = self._hazard.margin(float(level))
            self.closest, self.has_failed = min(self.closest, margin), bool(self._hazard.is_behind(margin))
        if not self.has_failed:
            return None
        return Notice("failure_reached", f"{self._on} has reached {self._hazard.threshold:g}")

    def trip_margin(self, seen: Observation) -> float:
        """How far this reading is from tripping a cut-off; infinite if it could not."""
        if not self._trips or math.isnan(seen.reading) or seen.activity != "working":
            return math.inf
        return self._hazard.margin(seen.reading) - TOUCHING * abs(self._hazard.threshold)

    def _reading_trips(self, belief: Belief, seen: Observation) -> bool:
        is_wild, nearby = bool(belief.outliers), NEARBY * abs(self._hazard.threshold)
        if isinstance(seen, Averaged) and seen.worst:
            # The filter judged only the mean, in which a spike is diluted.
            seen = seen.worst
            is_wild = is_wild or self._expected_margin(belief, seen) - self.trip_margin(seen) > nearby
        if math.isinf(margin := self.trip_margin(seen)):
            self._readings_past = 0
            return False
        self._readings_past = self._readings_past + 1 if margin <= 0 else 0
        last_margin, self._last_margin = self._last_margin, margin
        if not is_wild:
            self.closest = min(self.closest, margin)
            return margin <= 0
        if margin > 0 or self._readings_past >= INSISTENT_READINGS:
            return margin <= 0
        # Models are at their worst by the threshold, so a surprise there is believed if it is a small step.
        came_from = min(self._expected_margin(belief, seen), last_margin)
        return max(came_from, -margin) < nearby

    def _expected_margin(self, belief: Belief, seen: Observation) -> float:
        level = belief.weights @ self._dynamics.observe(belief.particles, seen.inputs)
        return self._hazard.margin(float(level))
