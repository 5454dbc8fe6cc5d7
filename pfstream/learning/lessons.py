"""Passes what is known between the particle filter and the belief about a pack's curves.

Within a run the filter holds the curves fixed, so it is sure of the capacity where the curves have been seen.
All that is uncertain about the whole capacity is put below the lowest SOC seen lately (`unsure_below_soc`).
"""

import math

import numpy as np
from numpy.random import Generator

from pfstream.dynamics.battery import model as filtered
from pfstream.dynamics.battery.model import Battery
from pfstream.dynamics.observation import Observation
from pfstream.filters.belief import Belief
from pfstream.learning.curves import BRANCHES, CAPACITY, KNOTS, ROW_SD, SOC, Anchor, CurveBelief
from pfstream.learning.recorder import RunRecorder
from pfstream.state import State, Stateful, Values
from pfstream.weighted import Array, mean_and_sd, quantiles

# A run that moved a smaller share of the capacity teaches too little to be worth a fit. One that has moved
# the larger share is ended even though the pack has not turned from discharge to charge.
SHORTEST_RUN, LONGEST_RUN = 0.05, 1.5
# A gap ends a run if it may have hidden more than this share of the capacity.
HARMLESS_GAP = 0.02
# The curves' belief is one Gaussian, so it waits while the filter's SOC is less sure than this: on LFP's
# plateau.
SURE_SOC_SD = 0.05
# Even with no gap, the count of charge is now and then wrong.
LEAST_DOUBT = 0.001
# A pack whose logger is off is taken to be used about once in this many hours.
UNSEEN_USE_H = 200.0
# What the filter is told of the next run: how its capacity, SOC and resistances differ from those learnt, and
# the share of particles kept for a leap. They are round figures from the measured lives of
# docs/battery-life.md.
NEXT_CAPACITY_SD, NEXT_SOC_SD, NEXT_RESISTANCE_SD, NEXT_ODD_SHARE = 0.014, 0.005, 0.15, 0.03
# The lowest SOC seen is forgotten at this much SOC in a cycle, since the pack ages under it unseen. It is
# taken to be at least the second figure above empty, since the knee is never quite the same.
FORGETTING, KNEE = 0.03, 0.15


class Lessons(Stateful):
    def __init__(self, rated: Battery) -> None:
        self._rated = self.model = rated
        self._changes: Values = {}
        """The parameters in which `model` differs from the rated one."""
        self._curves: CurveBelief | None = None
        self._recorder = RunRecorder(rated.capacity_ah)
        self._lowest_soc, self._offset = 1.0, 0.0
        self._doubt = 1.0
        """The chance that the SOC at the start of this run is not the one that was counted."""
        self._last_current = 0.0

    def add(self, observation: Observation, belief: Belief, is_last: bool) -> float:
        """Record a step. Returns the charge that it drew, in Ah."""
        if self._curves is None:
            self._curves = self._first_belief(belief)
        u, hours = observation.inputs, observation.dt / 3600
        current, before = float(u["current"]), self._last_current
        if not u.gap:
            # A charger's current changes smoothly, so the mean of two samples is better than the last.
            is_smooth = observation.activity == "charging" and max(current, before) < 0
            ah = ((current + before) / 2 if is_smooth else current) * hours
            self._recorder.count(ah - self._offset * hours, u.roughness.charge_sd / 3600, observation.dt)
        else:
            ah, sd_ah = self._hidden_in_gap(observation)
            if sd_ah > HARMLESS_GAP * self.model.capacity_ah:
                self.doubt_soc(
                    max(1.25 * min(u.gap.chance, 1 - u.gap.chance), min(hours / UNSEEN_USE_H, 0.5))
                )
                sd_ah = 0.2 * abs(ah)
            self._recorder.count(ah, sd_ah, observation.dt)
        self._last_current = current
        self._recorder.add(self.model, observation, belief, is_last)
        return ah

    def doubt_soc(self, chance: float) -> None:
        self._doubt = 1 - (1 - self._doubt) * (1 - chance)

    def ends_run(self, observation: Observation, belief: Belief, has_turned: bool) -> bool:
        """Whether the run is over, before this observation."""
        capacity_ah, moved_ah = self.model.capacity_ah, self._recorder.moved_ah
        if self._curves is None:
            return False
        if observation.inputs.gap and self._hidden_in_gap(observation)[1] > HARMLESS_GAP * capacity_ah:
            return True
        return (has_turned or moved_ah > LONGEST_RUN * capacity_ah) and self._can_learn(belief)

    def end_run(
        self, belief: Belief, anchor: Anchor | None, is_cut_off: bool, empty_soc: float, usual_current: float
    ) -> bool:
        """Returns whether the run taught a new `model`."""
        assert self._curves
        is_full = anchor is not None
        recorder, x, weights = self._recorder, belief.particles, belief.weights
        run, cycles = recorder.run(anchor, is_cut_off), recorder.moved_ah / self.model.capacity_ah / 2
        curves, learnt = self._curves.drifted(cycles, recorder.seconds / 86400), None
        if self._can_learn(belief, is_full) and len(run.rows.voltage) > 4:
            soc = anchor.soc if anchor else float(weights.dot(x[filtered.SOC]))
            learnt = curves.learnt(run, soc, float(weights.dot(self.model.charge_at(1.0, x))), self._doubt)
        if learnt or is_full:
            self._doubt = LEAST_DOUBT
        self._curves = learnt or curves.counted(run)
        self._lowest_soc = min(self._lowest_soc + FORGETTING * cycles, 1.0)
        if learnt:
            fallen = (run.rows.used_ah.max() - run.used_ah) / learnt.capacity_ah
            self._lowest_soc = min(self._lowest_soc, float(learnt.mean[SOC] - fallen))
            self._offset = quantiles(x[filtered.OFFSET], weights, np.array([0.5])).item()
            self._use(self._parameters(learnt, empty_soc, usual_current))
        self._recorder = RunRecorder(self.model.capacity_ah)
        return learnt is not None

    def particles(self, observation: Observation, belief: Belief, rng: Generator) -> Array:
        """Particles of the learnt model, at the end of the run that taught it."""
        assert self._curves
        count, mean, covariance = len(belief.weights), self._curves.mean, self._curves.covariance
        x = self.model.initial(count, observation.inputs, math.nan, rng)
        slope = covariance[SOC, CAPACITY] / covariance[CAPACITY, CAPACITY]
        sd = math.sqrt(max(covariance[SOC, SOC] - slope * covariance[SOC, CAPACITY], ROW_SD**2))
        larger = np.log(x[filtered.CAPACITY] / self.model.capacity_ah).clip(-0.03, 0.03)
        x[filtered.SOC] = rng.normal(mean[SOC] + slope * larger, sd)
        x[filtered.OFFSET] += self._offset
        x[filtered.CURVE_ERROR] = rng.normal(0.0, self.model.curves(x[filtered.SOC])[4])
        recent = slice(filtered.CHARGED, filtered.OHMIC)
        x[recent] = belief.particles[recent].dot(belief.weights)[:, None]
        return x

    def get_state(self) -> State:
        unit = {
            "curves": self._curves and self._curves.to_values(),
            "changes": self._changes,
            "lowest_soc": self._lowest_soc,
            "offset": self._offset,
        }
        run = {"doubt": self._doubt, "last_current": self._last_current}
        return State(unit, run | self._recorder.get_state().run)

    def set_state(self, unit: Values, run: Values) -> None:
        self._curves = unit["curves"] and CurveBelief.from_values(self._rated, unit["curves"])
        self._lowest_soc, self._offset = unit["lowest_soc"], unit["offset"]
        self._doubt, self._last_current = run["doubt"], run["last_current"]
        self._recorder.set_state({}, run)
        self._use(unit["changes"])

    def _first_belief(self, belief: Belief) -> CurveBelief:
        """The filter has seen one reading, or all that a tracker of an older release had learnt from."""
        capacities = np.log(self._rated.charge_at(1.0, belief.particles) / self._rated.capacity_ah)
        mean, sd = mean_and_sd(capacities, belief.weights)
        curves = CurveBelief.prior(self._rated).told(CAPACITY, mean, math.hypot(sd, 0.03))
        factors = belief.particles[filtered.OHMIC : filtered.CURVE_ERROR].dot(belief.weights)
        curves.mean[BRANCHES] = np.log(np.maximum(factors, 0.2))
        return curves

    def _can_learn(self, belief: Belief, is_full: bool = False) -> bool:
        if self._recorder.moved_ah < SHORTEST_RUN * self.model.capacity_ah:
            return False
        return is_full or mean_and_sd(belief.particles[filtered.SOC], belief.weights)[1] < SURE_SOC_SD

    def _hidden_in_gap(self, observation: Observation) -> tuple[float, float]:
        """The likelier charge in a gap, and how far off that may be."""
        gap = observation.inputs.gap
        assert gap
        ah = gap.current * observation.dt / 3600
        if gap.current < 0 and gap.chance > 0.9:  # it was charging at both ends
            return ah, abs(gap.current - self._last_current) * observation.dt / 3600 / 2
        if gap.chance > 0.5:
            return max(min(ah, self.model.capacity_ah), -self.model.capacity_ah), abs(ah) * math.sqrt(
                1.04 - gap.chance
            )
        return 0.0, abs(ah) * math.sqrt(gap.chance + 0.04)

    def _parameters(self, curves: CurveBelief, empty_soc: float, usual_current: float) -> Values:
        soc = np.union1d(self._rated.soc, KNOTS)
        found = curves.curves(soc)
        # Where a curve is steep, the small error of SOC between two runs is a large one of voltage.
        scatter = np.hypot(ROW_SD * found["ocv"][-1], NEXT_SOC_SD * np.gradient(found["ocv"], soc))
        unsure_below = min(max(self._lowest_soc, empty_soc + KNEE, KNEE), 1.0)
        usable_sd, whole_sd = curves.usable_sd(empty_soc, usual_current), curves.capacity_sd
        # The capacity's own scatter already covers some of either.
        usable_sd, whole_sd = (math.sqrt(max(sd**2 - NEXT_CAPACITY_SD**2, 0.0)) for sd in (usable_sd, whole_sd))
        unsure_sd = min(usable_sd / max(unsure_below - empty_soc, KNEE), whole_sd / unsure_below)
        return {name: curve.tolist() for name, curve in found.items()} | {
            "soc": soc.tolist(),
            "ocv_sd": np.hypot(curves.voltage_sd(soc, usual_current), scatter).tolist(),
            "capacity_ah": curves.capacity_ah,
            "capacity_sd": NEXT_CAPACITY_SD,
            "resistance_sd": NEXT_RESISTANCE_SD,
            "odd_share": NEXT_ODD_SHARE,
            "unsure_below_soc": unsure_below,
            "unsure_sd": min(unsure_sd, 0.6),
        }

    def _use(self, changes: Values) -> None:
        self._changes = changes
        self.model = type(self._rated)(**self._rated.model_dump() | changes) if changes else self._rated
