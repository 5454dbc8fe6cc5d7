"""Notices a model that is for another pack."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from pfstream.dynamics.observation import Notice
from pfstream.state import State, Stateful, Values


@dataclass(frozen=True)
class Pack:
    """The few figures of a battery model that are needed to judge its samples."""

    capacity_ah: float
    empty_v: float
    nearly_empty_v: float
    full_v: float
    resistance: float
    instant_share: float
    """The part of a peak's voltage drop that comes at once; the fast branch gives the rest."""
    fast_s: float
    idle_current: float
    idle_after_s: float
    soc_at: Callable[[float], float]
    """The SOC at a resting voltage."""

    @property
    def most_current(self) -> float:
        """A short circuit's. Racing packs exceed what a cautious resistance allows, hence the C-rate."""
        return max(self.full_v / self.resistance, 40 * self.capacity_ah)

    def is_plausible(self, voltage: float) -> bool:
        return 0.6 * self.empty_v < voltage < 1.09 * self.full_v


# The warning names a mistake of the user's, so it takes this many readings in a row out of the pack's range.
ODD_READINGS = 10
# A pack that reads nearly empty from the start holds less than this share of its capacity.
EMPTY_SHARE = 0.04


class WiringCheck(Stateful):
    """It is announced once."""

    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self._announced: list[str] = []
        self._odd_readings = self._good_readings = self._low_readings = 0
        self._low_ah = 0.0

    def check(self, current: float, voltage: float, dt: float) -> list[Notice]:
        if math.isnan(voltage):
            return []
        if not self._is_another_pack(current, voltage, dt) or "wrong_voltage" in self._announced:
            return []
        self._announced = [*self._announced, "wrong_voltage"]
        message = (
            f"the pack reads {voltage:.4g} V, but the model is for {self._pack.empty_v:.4g} to "
            f"{self._pack.full_v:.4g} V; unless it is empty, choose its own model, or see `pfstream init`"
        )
        return [Notice("wrong_voltage", message)]

    def get_state(self) -> State:
        unit = {"announced": self._announced, "good_readings": self._good_readings}
        return State(unit, {"odd_readings": self._odd_readings, "low": [self._low_readings, self._low_ah]})

    def set_state(self, unit: Values, run: Values) -> None:
        self._announced, self._good_readings = unit["announced"], unit["good_readings"]
        self._odd_readings = run["odd_readings"]
        self._low_readings, self._low_ah = run.get("low", (0, 0.0))

    def _is_another_pack(self, current: float, voltage: float, dt: float) -> bool:
        pack = self._pack
        drop = 3 * pack.resistance * current  # the most that the load could explain
        # A pack that has been seen with some charge, and now reads low, is empty or switched off.
        self._good_readings += voltage + min(drop, 0.0) >= pack.nearly_empty_v
        may_be_low = self._good_readings < ODD_READINGS and voltage > 0.05 * pack.empty_v
        is_high = voltage > (1.04 if current >= 0 else 1.09) * pack.full_v
        is_odd = is_high or (may_be_low and voltage + max(drop, 0.0) < pack.empty_v)
        self._odd_readings = self._odd_readings + 1 if is_odd else 0
        if may_be_low:
            # One that reads nearly empty from the start may be just that, unless it goes on giving charge.
            self._low_readings += voltage + max(drop, 0.0) < pack.nearly_empty_v
            self._low_ah += current * min(dt, 60.0) / 3600
            if self._low_readings >= ODD_READINGS and self._low_ah > EMPTY_SHARE * pack.capacity_ah:
                return True
        return self._odd_readings >= ODD_READINGS
