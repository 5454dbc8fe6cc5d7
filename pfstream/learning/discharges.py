"""Sums up each discharge, counts cycles, and learns the voltage at which discharges really end."""

import math
import statistics
from typing import NamedTuple

from pfstream.dynamics.observation import Notice, Observation
from pfstream.prognosis.hazard import Hazard
from pfstream.state import State, Stateful, Values
from pfstream.words import duration, figure

# A smaller share of the capacity is neither a discharge worth announcing, nor a charge that ends one.
LEAST_SHARE = 0.02

# A cut-off is learnt from this many discharges at least, and from this many at most.
FEWEST_ENDS, MOST_ENDS = 3, 8
# A discharge may have been cut off if it stopped within this time of its lowest voltage, and that voltage was
# within this share of the threshold: 3.3 V for a cell's 3.0, the highest setting that controllers commonly
# use.
LAST_S, NEAR = 30.0, 0.1
# Those voltages must agree to this share, which people who stop by choice seldom do.
AGREEMENT = 0.01
# In a long life some agree by chance. So they must be this share of the recent discharges that came down to
# within the second share of them.
MAJORITY, RIVALS = 0.7, 0.05
# No cut-off is taken to be more exact than this share.
LEAST_SCATTER = 0.003
# A pack that has worked under the threshold for this long in all has no protection that trips there.
FLOOR_S = 60.0


class DischargeMeter(Stateful):
    def __init__(self, rated_ah: float) -> None:
        self._rated_ah = rated_ah
        self._earlier_ah = 0.0
        self._ah = self._wh = self._seconds = self._charged_ah = 0.0
        self._is_spent = False
        """The discharge has been cut off and announced, and the pack has not been seen to carry on."""

    @property
    def cycles(self) -> float:
        """Equivalent full cycles: all the charge that was drawn, over the rated capacity."""
        return (self._earlier_ah + max(self._ah, 0.0)) / self._rated_ah

    def add(self, observation: Observation, ah: float, has_failed: bool) -> bool:
        """`ah` is the charge counted in this step. Returns whether a charge has ended the discharge."""
        self._is_spent &= has_failed or observation.activity != "working"
        for dt, loads, _ in observation.usage:
            self._ah += loads["current"] * dt / 3600
            self._wh += loads["power"] * dt / 3600
            self._seconds += dt
        if (gap := observation.inputs.gap) and ah > 0 and self._ah > 0:
            # The usage has only one usual step of a gap, so add the rest if use probably went on.
            unseen_s = observation.dt - (observation.usage[-1].dt if observation.usage else 0.0)
            unseen_ah = gap.current * unseen_s / 3600
            self._wh += unseen_ah * self._wh / self._ah
            self._ah += unseen_ah
            self._seconds += unseen_s
        self._charged_ah = 0.0 if observation.usage else self._charged_ah - min(ah, 0.0)
        return observation.activity == "charging" and self._charged_ah > LEAST_SHARE * self._rated_ah

    def end(self, is_cut_off: bool) -> Notice | None:
        was_spent, self._is_spent = self._is_spent, is_cut_off
        ah, wh, seconds = self._ah, self._wh, self._seconds
        self._earlier_ah += max(ah, 0.0)
        self._ah = self._wh = self._seconds = 0.0
        if was_spent or ah < LEAST_SHARE * self._rated_ah:
            return None
        message = f"it gave {figure(ah, 4)} Ah and {figure(wh, 4)} Wh in {duration(seconds)} of use"
        return Notice("discharge_ended", message, {"charge_ah": ah, "energy_wh": wh, "duration_s": seconds})

    def get_state(self) -> State:
        run = {"ah": self._ah, "wh": self._wh, "seconds": self._seconds, "charged_ah": self._charged_ah}
        return State({"earlier_ah": self._earlier_ah}, run | {"is_spent": self._is_spent})

    def set_state(self, unit: Values, run: Values) -> None:
        self._earlier_ah, self._charged_ah = unit["earlier_ah"], run["charged_ah"]
        self._ah, self._wh, self._seconds = run["ah"], run["wh"], run["seconds"]
        self._is_spent = run["is_spent"]


class End(NamedTuple):
    """A discharge that came near the cut-off."""

    lowest_v: float
    looks_cut_off: bool


class CutOffLearner(Stateful):
    """A pack's BMS or controller may cut off above the model's threshold, exactly at it, or well under it."""

    def __init__(self, hazard: Hazard) -> None:
        self._given = self.hazard = hazard
        self._ends: list[End] = []
        self._lowest, self._since_lowest_s = math.inf, 0.0
        self._under_s, self._was_under = 0.0, False

    @property
    def is_floor(self) -> bool:
        """Whether nothing trips at the threshold, so that only a sample at it ends a discharge."""
        return self._under_s >= FLOOR_S

    def add(self, observation: Observation) -> None:
        if self._given.on != "voltage" or self.is_floor:
            return
        self._count_time_under(observation)
        if observation.activity != "working":
            return
        self._since_lowest_s += observation.dt
        voltage = (observation.worst or observation).reading
        if voltage < self._lowest:
            self._lowest, self._since_lowest_s = voltage, 0.0
        elif self._since_lowest_s > LAST_S and any(map(self._is_disproved, self._ends)):
            self._remember(
                [End(end.lowest_v, False) if self._is_disproved(end) else end for end in self._ends]
            )

    def end_discharge(self, is_whole: bool) -> None:
        threshold, voltage = self._given.threshold, max(self._lowest, self._given.threshold)
        if is_whole and voltage < (1 + NEAR + RIVALS) * threshold:
            looks_cut_off = self._since_lowest_s <= LAST_S and voltage < (1 + NEAR) * threshold
            self._remember([*self._ends, End(voltage, looks_cut_off)][-MOST_ENDS:])
        self._lowest, self._since_lowest_s = math.inf, 0.0

    def get_state(self) -> State:
        run = {"lowest": self._lowest, "since_lowest_s": self._since_lowest_s, "was_under": self._was_under}
        return State({"ends": self._ends, "under": [self._given.threshold, self._under_s]}, run)

    def set_state(self, unit: Values, run: Values) -> None:
        self._lowest, self._since_lowest_s = run["lowest"], run["since_lowest_s"]
        threshold, under_s = unit["under"]
        if threshold <= self._given.threshold:  # work under a higher threshold says nothing of this one
            self._under_s, self._was_under = under_s, run["was_under"]
        self._remember([End(*end) for end in unit["ends"]])

    def _count_time_under(self, observation: Observation) -> None:
        is_under = observation.activity == "working" and observation.reading < self._given.threshold
        # A single sample may show only the moment of a trip, so it takes two in a row.
        if is_under and self._was_under and not observation.inputs.gap:
            self._under_s += min(observation.dt, FLOOR_S / 3)
        self._was_under = is_under
        if self.is_floor:
            self._remember([])

    def _is_disproved(self, end: End) -> bool:
        """The pack works on after a lower voltage than that."""
        threshold = self._given.threshold
        return end.looks_cut_off and max(self._lowest, threshold) < end.lowest_v - AGREEMENT * threshold

    def _remember(self, ends: list[End]) -> None:
        self._ends, self.hazard, threshold = ends, self._given, self._given.threshold
        if self.is_floor:
            zone = {"unit_shift": 0.0, "unit_sd": min(self._given.unit_sd, LEAST_SCATTER * threshold)}
            self.hazard = self._given.model_copy(update=zone)
            return
        stops = [end.lowest_v for end in ends if end.looks_cut_off]
        if self._given.on != "voltage" or not stops or min(stops) < threshold:
            return
        usual = statistics.median_low(stops)
        agreeing = [stop for stop in stops if abs(stop - usual) < 2 * AGREEMENT * threshold]
        near = sum(end.lowest_v < usual + RIVALS * threshold for end in ends)
        if len(agreeing) < max(FEWEST_ENDS, MAJORITY * near):
            return
        if (scatter := statistics.stdev(agreeing)) < AGREEMENT * threshold:
            zone = {
                "unit_shift": statistics.fmean(agreeing) - threshold,
                "unit_sd": math.hypot(scatter * (1 + 1 / len(agreeing)), LEAST_SCATTER * threshold),
            }
            self.hazard = self._given.model_copy(update=zone)
