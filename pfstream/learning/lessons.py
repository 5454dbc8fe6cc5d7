"""Cuts a pack's life into runs, and learns its curves from each run that can teach them."""

import math

import numpy as np
from numpy.random import Generator

from pfstream.dynamics.battery import model as rows
from pfstream.dynamics.battery.model import PARKED_LOSS, Battery
from pfstream.dynamics.observation import Gap, Inputs, Observation
from pfstream.filters.belief import Belief
from pfstream.learning.corrections import BRANCHES, CAPACITY, SOC, highest_fitted
from pfstream.learning.curves import FEWEST_ROWS, Anchor, CurveBelief, Run
from pfstream.learning.handover import Seen, learnt_parameters, learnt_particles
from pfstream.learning.health import Scale
from pfstream.learning.placement import least_capacity_sd
from pfstream.learning.recorder import RunRecorder
from pfstream.state import State, Stateful, Values
from pfstream.weighted import Array, mean_and_sd

# The values below are judgements, checked on the measured and simulated lives of
# docs/explanation/battery-accuracy.md.
# A run that moved a smaller share of the capacity teaches too little to be worth a fit. One that has moved
# the larger share is ended even though the pack has not turned from discharge to charge.
SHORTEST_RUN, LONGEST_RUN = 0.05, 1.5
# A gap ends a run if the charge in it is more uncertain than this share of the capacity, or if it is this
# long.
HARMLESS_GAP, HARMLESS_GAP_S = 0.02, 1800.0
# The chance that the count of charge is wrong: in any run, and for each hour that the logger is off.
LEAST_DOUBT, DOUBT_AN_HOUR = 0.001, 0.005
# The lowest SOC seen lately rises by this much in a cycle, since the pack ages under it unseen.
FORGETTING = 0.03
# A run that stays above this SOC is far from any knee.
PLATEAU_SOC = 0.5
# A capacity that the filter had learnt under an older release is taken to be this unsure at least.
LEAST_FIRST_SD = 0.03


class Lessons(Stateful):
    def __init__(self, rated: Battery) -> None:
        self._rated = self.model = rated
        self._changes: Values = {}
        """The parameters in which `model` differs from the rated one."""
        self._stored: Values | None = None
        self._recorder, self._seen = RunRecorder(rated.capacity_ah), Seen()
        self._last_current, self._highest_fitted = 0.0, highest_fitted(rated)
        self._doubt = 1.0
        """The chance that the SOC at the start of this run is not the one that was counted."""
        self.scale = Scale()

    def add(self, observation: Observation, belief: Belief, is_last: bool) -> float:
        """Record a step. Returns the charge that it drew, in Ah."""
        if self._stored is None:
            self._curves = self._first_belief(belief)
        u, dt, hours = observation.inputs, observation.dt, observation.dt / 3600
        current, before = float(u["current"]), self._last_current
        if u.gap:
            ah, sd_ah = self._charge_in(u.gap, dt)
            if self._breaks_run(u.gap, dt):
                self.doubt_soc(min(DOUBT_AN_HOUR * hours, 0.5))
                self._curves = self._curves.drifted(0.0, hours / 24).moved(ah, sd_ah)
            else:
                self._recorder.count(ah, sd_ah, dt)
        else:
            # A charger's current changes smoothly, so the mean of two samples is better than the last.
            is_smooth = observation.activity == "charging" and max(current, before) < 0
            ah = ((current + before) / 2 if is_smooth else current) * hours
            self._recorder.count(ah, u.roughness.charge_sd / 3600, dt)
        self._last_current = current
        if self._doubt > 0.5 and self._recorder.moved_ah < 0.01 * self.model.capacity_ah:
            self._start_at_steep_top(belief)
        self._recorder.add(self.model, observation, belief, is_last)
        return ah

    def doubt_soc(self, chance: float) -> None:
        self._doubt = 1 - (1 - self._doubt) * (1 - chance)

    def drop_run(self) -> None:
        """The SOC has jumped, so what was recorded before does not fit what follows."""
        self._recorder, self._doubt = RunRecorder(self.model.capacity_ah), 1.0

    def ends_run(self, observation: Observation, has_turned: bool) -> bool:
        """Whether the run is over, before this observation."""
        if self._stored is None:
            return False
        if (gap := observation.inputs.gap) and self._breaks_run(gap, observation.dt):
            return True
        is_long = self._recorder.moved_ah > LONGEST_RUN * self.model.capacity_ah
        return (has_turned or is_long) and self._can_teach()

    def end_run(
        self, belief: Belief, anchor: Anchor | None, is_cut_off: bool, empty_soc: float, usual_current: float
    ) -> bool:
        """Returns whether the run taught a new `model`."""
        if self._stored is None:  # a refitted model took over just as a charge ended
            self._curves = self._first_belief(belief)
        run = self._recorder.run(anchor, is_cut_off)
        cycles = self._recorder.moved_ah / self.model.capacity_ah / 2
        curves, learnt = self._curves.drifted(cycles, self._recorder.seconds / 86400), None
        self._seen = self._seen._replace(lowest_lately=self._seen.lowest_lately + FORGETTING * cycles)
        if self._can_teach() and len(run.rows.voltage) >= FEWEST_ROWS:
            learnt = self._learn(curves, run, belief)
            if not learnt:
                curves = curves.unlearnt()
        self._curves = learnt or curves.counted(run)
        if learnt or anchor:
            self._doubt = LEAST_DOUBT
        if learnt:
            changes, self.scale = learnt_parameters(learnt, self._seen, empty_soc, usual_current)
            self._use(changes)
        self._recorder = RunRecorder(self.model.capacity_ah)
        return learnt is not None

    def particles(self, belief: Belief, u: Inputs, rng: Generator) -> Array:
        return learnt_particles(self.model, self._curves, belief, u, rng)

    def get_state(self) -> State:
        unit = {
            "curves": self._stored,
            "changes": self._changes,
            "seen": self._seen,
            "scale": self.scale,
        }
        run = {"doubt": self._doubt, "last_current": self._last_current}
        return State(unit, run | self._recorder.get_state().run)

    def set_state(self, unit: Values, run: Values) -> None:
        self._stored = unit["curves"]
        self._seen, self.scale = Seen(*unit["seen"]), Scale(*unit["scale"])
        self._doubt, self._last_current = run["doubt"], run["last_current"]
        self._recorder.set_state({}, run)
        self._use(unit["changes"])

    @property
    def _curves(self) -> CurveBelief:
        """It is seldom needed, so it is held as it is stored, in half the memory."""
        assert self._stored
        return CurveBelief.from_values(self._rated, self._stored)

    @_curves.setter
    def _curves(self, curves: CurveBelief) -> None:
        self._stored = curves.to_values()

    def _first_belief(self, belief: Belief) -> CurveBelief:
        """The filter has seen one reading, or all that a tracker of an older release had learnt from."""
        capacities = np.log(self._rated.charge_at(1.0, belief.particles) / self._rated.capacity_ah)
        mean, sd = mean_and_sd(capacities, belief.weights)
        variance = max(sd**2 - self._held_back(PLATEAU_SOC), 0.0) + LEAST_FIRST_SD**2
        curves = CurveBelief.prior(self._rated).told(CAPACITY, mean, math.sqrt(variance))
        factors = belief.particles[rows.OHMIC : rows.CURVE_ERROR].dot(belief.weights)
        curves.mean[BRANCHES] = np.log(np.maximum(factors, 0.2))
        return curves

    def _start_at_steep_top(self, belief: Belief) -> None:
        """The fit leaves LFP's top knee out, so a run that begins there takes its SOC from the filter."""
        soc, sd = mean_and_sd(belief.particles[rows.SOC], belief.weights)
        if self._stored and soc - sd > self._highest_fitted:
            self._curves, self._doubt = self._curves.told(SOC, soc, math.hypot(sd, 0.005)), LEAST_DOUBT

    def _held_back(self, lowest_soc: float) -> float:
        """The capacity's variance that only the knee can settle.

        It is kept out of the belief until a run reaches the knee, or the noise of a flat curve would move it.
        """
        return least_capacity_sd(self._rated, min(lowest_soc, PLATEAU_SOC)) ** 2

    def _learn(self, curves: CurveBelief, run: Run, belief: Belief) -> CurveBelief | None:
        x, weights, seen = belief.particles, belief.weights, self._seen
        soc = run.anchor.soc if run.anchor else float(weights.dot(x[rows.SOC]))
        capacity_ah = float(weights.dot(self.model.charge_at(1.0, x)))
        lowest = min(float(run.socs(soc, capacity_ah).min()), seen.lowest)
        curves = curves.widened(self._held_back(seen.lowest) - self._held_back(lowest))
        if learnt := curves.learnt(run, soc, capacity_ah, self._doubt):
            socs = run.socs(learnt.soc, learnt.capacity_ah)
            low, high = float(socs.min()), float(socs.max())
            self._seen = Seen(min(lowest, low), max(seen.highest, high), min(seen.lowest_lately, low))
        return learnt

    def _can_teach(self) -> bool:
        return self._recorder.moved_ah >= SHORTEST_RUN * self.model.capacity_ah

    def _charge_in(self, gap: Gap, dt: float) -> tuple[float, float]:
        """The likelier charge drawn in a gap, and its sd."""
        capacity_ah, hours = self.model.capacity_ah, dt / 3600
        ah = max(min(gap.current * hours, capacity_ah), -capacity_ah)
        if gap.current < 0 and gap.chance > 0.9:  # it was charging at both ends
            return ah, abs(gap.current - self._last_current) * hours / 2
        # If use went on, its mean is known to about a fifth.
        used_sd = abs(ah) * math.sqrt(min(gap.chance, 1 - gap.chance) + 0.2**2 * gap.chance)
        return ah * (gap.chance > 0.5), math.hypot(used_sd, PARKED_LOSS * capacity_ah * math.sqrt(hours / 24))

    def _breaks_run(self, gap: Gap, dt: float) -> bool:
        return dt > HARMLESS_GAP_S or self._charge_in(gap, dt)[1] > HARMLESS_GAP * self.model.capacity_ah

    def _use(self, changes: Values) -> None:
        self._changes = changes
        self.model = type(self._rated)(**self._rated.model_dump() | changes) if changes else self._rated
