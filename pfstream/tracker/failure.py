"""Whether the asset has failed, and how near to that it has come."""

import math

from pfstream.dynamics import Dynamics
from pfstream.dynamics.observation import Notice, Observation
from pfstream.filters.averaging import INSISTENT_READINGS
from pfstream.filters.belief import Belief
from pfstream.prognosis.hazard import Hazard
from pfstream.state import State, Stateful, Values
from pfstream.tracker.new_part import NewParts
from pfstream.weighted import Array, mean_and_sd

# These are shares of the threshold. A surprising reading past it is believed if the one before was this near:
# about what a cell's voltage falls in its last seconds under load.
NEARBY = 0.08
# A reading this near counts as at the threshold, because a limiter holds the voltage just short of it.
TOUCHING = 0.0015
# A pack was not empty if, with no further touch, it works for this long at more than this share above the
# threshold. An empty one sags to it again sooner.
RECOVERED_S, CLEAR = 60.0, 0.02
# A worn unit has not failed after all if its estimate is back by this share of a new part's margin, and by
# this many of its own sd. Less than that is a level that hovers at the threshold.
BACK_SHARE, BACK_SD = 0.05, 3.0


class FailureDetector(Stateful):
    def __init__(self, dynamics: Dynamics, hazard: Hazard, new: NewParts) -> None:
        self.dynamics, self._hazard, self._new = dynamics, hazard, new
        self._on = hazard.on or dynamics.watched
        self._trips = dynamics.trips and self._on == dynamics.measurement
        self._threshold = [self._on, hazard.direction, hazard.threshold]
        self.renew()

    def renew(self) -> None:
        self.has_failed = False
        self.closest = math.inf
        """The least margin that the asset has lived through."""
        self.margin = math.inf
        """That of the latest estimate, in a kind that does not trip."""
        self._readings_past, self._last_margin = 0, math.inf
        self._recovered_s, self._was_cleared = 0.0, False

    def check(self, belief: Belief, observation: Observation) -> Notice | None:
        """The notice of failure, on the sample that reaches it, or that the failure is over."""
        if observation.activity == "charging":
            self.renew()
        had_failed = self.has_failed
        if (had_failed and not self.dynamics.wears) or observation.activity in ("idle", "charging"):
            return None
        if self._trips:
            self.has_failed = self._reading_trips(belief, observation)
        elif not (belief.outliers or observation.is_unread):
            self._follow_estimate(belief, observation)
        if had_failed and not self.has_failed:
            return Notice("failure_cleared", f"{self._on} is clear of {self._hazard.threshold:g} again")
        return self.notice if self.has_failed and not had_failed else None

    @property
    def notice(self) -> Notice:
        return Notice("failure_reached", f"{self._on} has reached {self._hazard.threshold:g}")

    def has_recovered(self, observation: Observation) -> bool:
        """Whether this sample ends a failure, by showing that only a surge had tripped the cut-off."""
        if self.has_failed and math.isfinite(margin := self.trip_margin(observation.worst or observation)):
            is_clear = margin > CLEAR * abs(self._hazard.threshold)
            # One step counts for half at most, as it may be a gap.
            self._recovered_s = (margin > 0) * (
                self._recovered_s + is_clear * min(observation.dt, RECOVERED_S / 2)
            )
        if has_recovered := self._recovered_s >= RECOVERED_S:
            self.renew()
        return has_recovered

    def get_state(self) -> State:
        run = {
            "threshold": self._threshold,
            "has_failed": self.has_failed,
            "closest": self.closest,
            "readings_past": self._readings_past,
            "last_margin": self._last_margin,
            "recovered_s": self._recovered_s,
            "margin": self.margin,
            "was_cleared": self._was_cleared,
        }
        return State({}, run)

    def set_state(self, unit: Values, run: Values) -> None:
        if run["threshold"] == self._threshold:  # margins from another threshold mean nothing
            self.has_failed, self.closest = run["has_failed"], run["closest"]
            self._readings_past, self._last_margin = run["readings_past"], run["last_margin"]
            self._recovered_s = run.get("recovered_s", 0.0)
            self.margin, self._was_cleared = run.get("margin", math.inf), run.get("was_cleared", False)

    def trip_margin(self, observation: Observation) -> float:
        """How far this reading is from tripping a cut-off; infinite if it could not."""
        if not self._trips or math.isnan(observation.reading) or observation.activity != "working":
            return math.inf
        # A coarse reading has passed the threshold only if all that rounds to it has.
        margin = self._hazard.margin(observation.reading) + observation.inputs.resolution / 2
        return margin - TOUCHING * abs(self._hazard.threshold)

    def _follow_estimate(self, belief: Belief, observation: Observation) -> None:
        levels = self.dynamics.quantity(self._on, belief.particles, observation.inputs)
        self.margin = self._hazard.margin(float(belief.weights @ levels))
        back_by = self._least_return(levels, belief, observation) if self.has_failed else 0.0
        has_failed = bool(self._hazard.is_behind(self.margin - back_by))
        self._was_cleared |= self.has_failed and not has_failed
        self.has_failed = has_failed
        # A level that came and went does not show that this unit can bear more than others.
        self.closest = self.margin if self._was_cleared else min(self.closest, self.margin)

    def _least_return(self, levels: Array, belief: Belief, observation: Observation) -> float:
        """An estimate that has merely drifted back, with no reading to bear it out, ends no failure."""
        misfits = self.dynamics.misfit(belief.particles, observation.inputs, observation.reading)
        if not abs(belief.weights @ misfits) < BACK_SD:
            return math.inf
        way = self._new.under(observation.inputs).margin
        return max(BACK_SHARE * way, BACK_SD * mean_and_sd(levels, belief.weights)[1])

    def _reading_trips(self, belief: Belief, observation: Observation) -> bool:
        is_outlier, nearby = bool(belief.outliers), NEARBY * abs(self._hazard.threshold)
        if observation.worst:
            # The filter judged only the mean, in which a spike is diluted.
            observation = observation.worst
            is_outlier = (
                is_outlier
                or self._expected_margin(belief, observation) - self.trip_margin(observation) > nearby
            )
        if math.isinf(margin := self.trip_margin(observation)):
            self._readings_past = 0
            return False
        if 0 < margin <= observation.inputs.resolution and self._expected_margin(belief, observation) <= 0:
            return True  # the reading may be on either side, so the estimate decides
        self._readings_past = self._readings_past + 1 if margin <= 0 else 0
        last_margin, self._last_margin = self._last_margin, margin
        if not is_outlier:
            self.closest = min(self.closest, margin)
            return margin <= 0
        if margin > 0 or self._readings_past >= INSISTENT_READINGS:
            return margin <= 0
        # Models are least exact near the threshold, so an outlier there is believed if it is a small step.
        came_from = min(self._expected_margin(belief, observation), last_margin)
        return max(came_from, -margin) < nearby

    def _expected_margin(self, belief: Belief, observation: Observation) -> float:
        level = belief.weights @ self.dynamics.observe(belief.particles, observation.inputs)
        return self._hazard.margin(float(level))
