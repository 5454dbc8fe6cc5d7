"""Notices that a machine has stopped: its sensor drops to zero, which no working unit would read."""

import math
from copy import deepcopy

from pfstream.dynamics import Dynamics
from pfstream.dynamics.observation import Notice, Observation, Preprocessor
from pfstream.prognosis.hazard import Hazard
from pfstream.sample import Sample
from pfstream.state import State, Stateful, Values
from pfstream.tracker.new_part import Expected, NewParts

# A reading counts as zero within this many sd of the sensor's noise, or this share of a new part's level.
ZERO_SD, ZERO_SHARE = 4.0, 0.1
# A new part can be told from a stopped one if its level is this many sd from zero.
APART_SD = 2.0
# The weight of the newest reading in the two moving averages, of the running level and of the zeros.
NEWEST_SHARE = 0.2


class StopDetector(Stateful):
    def __init__(self, dynamics: Dynamics, hazard: Hazard, new: NewParts, preprocessor: Preprocessor) -> None:
        self._dynamics, self._hazard, self._new, self._preprocessor = dynamics, hazard, new, preprocessor
        self._running: float | None = None
        """The level that it has lately run at."""
        self._zeros, self._mean_zero = 0, 0.0
        self._learnt: Values = {}
        """What the preprocessor knew of the unit when the zeros began."""

    def screen(self, sample: Sample, observation: Observation, last: Observation | None) -> Observation:
        """The observation as it is, or that of a stopped machine. `last` is the one before."""
        before, reading = last or observation, observation.reading
        # Zero means nothing on the scale of a reading that was worked out from others.
        measured = (sample.values.get(self._dynamics.measurement), *(observation.features or {}).values())
        if reading in measured and self._is_zero(reading, before):
            self._zeros, self._mean_zero = self._zeros + 1, self._smoothed(reading)
            if self._zeros == 1:
                self._learnt = deepcopy(self._preprocessor.get_state().unit)
        elif not math.isnan(reading):
            level = reading if self._running is None else self._running
            self._running = level + NEWEST_SHARE * (reading - level)
            self._zeros, self._mean_zero, self._learnt = 0, 0.0, {}
        # One zero may be a dropout, which a filter ignores unless it has to start from it.
        if self._zeros < (1 if self._running is None else 2):
            return observation
        self._preprocessor.set_state(deepcopy(self._learnt), self._preprocessor.get_state().run)
        message = f"{self._dynamics.measurement} reads zero, so the machine is taken to have stopped"
        return Observation(
            observation.dt,
            (math.nan,) * len(observation.readings),
            before.inputs,
            activity="idle",
            notices=() if before.activity == "idle" else [Notice("stopped", message)],
            is_stopped=True,
            fleet_opinion=before.fleet_opinion,
        )

    def get_state(self) -> State:
        run = {"zeros": self._zeros, "mean_zero": self._mean_zero, "learnt": self._learnt}
        return State({"running": self._running}, run)

    def set_state(self, unit: Values, run: Values) -> None:
        self._running = unit["running"]
        self._zeros, self._mean_zero, self._learnt = run["zeros"], run["mean_zero"], run["learnt"]

    def _is_zero(self, reading: float, before: Observation) -> bool:
        new = self._new.under(before.inputs).sensors[0]
        near = max(ZERO_SD * new.noise, ZERO_SHARE * abs(new.level))
        has_dropped = abs(new.level if self._running is None else self._running) > 2 * near
        if abs(reading) > near or not has_dropped or self._wears_to_zero(new, near):
            return False
        if abs(new.level) < APART_SD * new.sd:
            # A new part reads about zero too, but with noise.
            return reading == 0 and self._running is not None
        return abs(self._smoothed(reading)) < abs(new.level) / 2

    def _smoothed(self, zero: float) -> float:
        return self._mean_zero + NEWEST_SHARE * (zero - self._mean_zero) if self._zeros else zero

    def _wears_to_zero(self, new: Expected, near: float) -> bool:
        """Whether a working unit comes to zero on its way to the threshold."""
        hazard, dynamics = self._hazard, self._dynamics
        is_on_reading = (hazard.on or dynamics.watched) == dynamics.measurement
        return is_on_reading and -near < hazard.margin(0.0) < hazard.margin(new.level) - near
