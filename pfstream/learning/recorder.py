"""Keeps a bounded record of the present charge or discharge, for the curves to be learnt from."""

import math

import numpy as np

from pfstream.dynamics.battery.model import CHARGED, FAST, OHMIC, SLOW, SOC, Battery
from pfstream.dynamics.observation import Observation
from pfstream.filters.belief import Belief
from pfstream.learning.curves import Anchor, Rows, Run
from pfstream.state import State, Stateful, Values
from pfstream.weighted import compact, shortened, within

# A row is kept for each step of this much SOC: several to each knot of a curve. When a run has more rows than
# the limit, every other one is dropped.
ROW_SPACING, MOST_ROWS = 0.002, 400


class RunRecorder(Stateful):
    def __init__(self, capacity_ah: float) -> None:
        self.used_ah = 0.0
        """The net charge since the run began."""
        self.moved_ah = 0.0
        """The charge in either direction."""
        self.seconds = 0.0
        self._counting_variance = 0.0
        self._rows = compact(np.empty((0, 7)))
        self._spacing_ah, self._next_row_ah = ROW_SPACING * capacity_ah, 0.0

    def count(self, ah: float, sd_ah: float, dt: float) -> None:
        self.used_ah += ah
        self.moved_ah += abs(ah)
        self.seconds += dt
        self._counting_variance += sd_ah * sd_ah

    def add(self, model: Battery, observation: Observation, belief: Belief, is_last: bool) -> None:
        """Keep this sample if enough charge has moved since the last row, or if it ends a discharge."""
        if math.isnan(observation.reading) or not (self.moved_ah >= self._next_row_ah or is_last):
            return
        u, mean = observation.inputs, belief.particles.dot(belief.weights).tolist()
        warmth = model.warmth(u)
        currents = warmth * u["current"], warmth * mean[FAST], warmth * mean[SLOW]
        # The noise is that of the middle of the curve, so that a wrong SOC cannot discount a row.
        sd = model.voltage_noise(within(mean[SOC], 0.2, 0.8), u, mean[OHMIC])
        row = np.array([[self.used_ah, observation.reading, *currents, mean[CHARGED], sd]])
        self._rows = np.concatenate([self._rows, compact(shortened(row, 20))])
        if len(self._rows) > MOST_ROWS:
            self._rows, self._spacing_ah = self._rows[::2], 2 * self._spacing_ah
        self._next_row_ah = self.moved_ah + self._spacing_ah

    def run(self, anchor: Anchor | None, ends_cut_off: bool) -> Run:
        used_ah, voltage, *currents, charged, sd = self._rows.astype(np.float64).T
        rows = Rows(used_ah, voltage, np.array(currents), charged, sd)
        return Run(rows, self.used_ah, math.sqrt(self._counting_variance), anchor, ends_cut_off)

    def get_state(self) -> State:
        run = {
            "used_ah": self.used_ah,
            "moved_ah": self.moved_ah,
            "seconds": self.seconds,
            "counting_variance": self._counting_variance,
            "rows": self._rows.T.astype(np.float64),
            "spacing_ah": self._spacing_ah,
            "next_row_ah": self._next_row_ah,
        }
        return State({}, run)

    def set_state(self, unit: Values, run: Values) -> None:
        self.used_ah, self.moved_ah, self.seconds = run["used_ah"], run["moved_ah"], run["seconds"]
        self._counting_variance, self._rows = run["counting_variance"], compact(run["rows"].T.reshape(-1, 7))
        self._spacing_ah, self._next_row_ah = run["spacing_ah"], run["next_row_ah"]
