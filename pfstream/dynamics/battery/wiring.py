"""Notices a current of the wrong sign, and a model that is for another pack."""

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


# Each warning is given once and names a mistake of the user's, so these ask for more than noise could give:
# this many readings in a row out of the pack's range,
ODD_READINGS = 10
# or this many steps of current, four in five of them with the voltage moving the same way,
FEWEST_SWINGS, SURE_CORRELATION = 12, 0.6
# or this share of the capacity "charged" while the voltage fell by this share.
SURE_CHARGE, SURE_VOLTAGE_FALL = 0.1, 0.02
# A pack that reads nearly empty from the start holds less than this share of its capacity.
EMPTY_SHARE = 0.04


class WiringCheck(Stateful):
    """Each fault is announced once."""

    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self._announced: list[str] = []
        self._odd_readings = self._good_readings = self._low_readings = self._swings = 0
        self._last: tuple[float, float] | None = None
        self._together = 0.0
        self._charged_ah = self._voltage_at_plug_in = self._low_ah = 0.0

    def is_plausible(self, voltage: float) -> bool:
        return 0.6 * self._pack.empty_v < voltage < 1.09 * self._pack.full_v

    def check(self, current: float, voltage: float, dt: float) -> list[Notice]:
        if math.isnan(voltage):
            return []
        found = []
        if self._is_another_pack(current, voltage, dt):
            message = (
                f"the pack reads {voltage:.4g} V, but the model is for {self._pack.empty_v:.4g} to "
                f"{self._pack.full_v:.4g} V; unless it is empty, choose its own model, or see `pfstream init`"
            )
            found.append(Notice("wrong_voltage", message))
        if self.is_plausible(voltage) and self._is_reversed(current, voltage, dt):
            message = "the voltage rises with the current, so its sign is wrong; send discharge as positive"
            found.append(Notice("wrong_sign", message))
        found = [notice for notice in found if notice.name not in self._announced]
        self._announced += [notice.name for notice in found]
        return found

    def get_state(self) -> State:
        unit = {
            "announced": self._announced,
            "good_readings": self._good_readings,
            "swings": self._swings,
            "together": self._together,
        }
        run = {
            "odd_readings": self._odd_readings,
            "low": [self._low_readings, self._low_ah],
            "last": self._last,
            "charged_ah": self._charged_ah,
            "voltage_at_plug_in": self._voltage_at_plug_in,
        }
        return State(unit, run)

    def set_state(self, unit: Values, run: Values) -> None:
        self._announced, self._good_readings = unit["announced"], unit["good_readings"]
        self._swings, self._together = unit["swings"], unit["together"]
        self._odd_readings, self._last = run["odd_readings"], run["last"]
        self._low_readings, self._low_ah = run.get("low", (0, 0.0))
        self._charged_ah, self._voltage_at_plug_in = run["charged_ah"], run["voltage_at_plug_in"]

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

    def _is_reversed(self, current: float, voltage: float, dt: float) -> bool:
        last, self._last = self._last, (current, voltage)
        if last is None:
            return False
        # Only the signs are counted, so that one spike cannot decide.
        if abs(current - last[0]) > 0.05 * self._pack.capacity_ah and voltage != last[1]:
            self._swings += 1
            self._together += math.copysign(1.0, (current - last[0]) * (voltage - last[1]))
        # A steady load has no steps, so also check that the voltage does not fall during a charge.
        if current >= 0 or not self._charged_ah:
            self._charged_ah, self._voltage_at_plug_in = 0.0, voltage
        if current < 0 and current < 0.8 * last[0]:
            self._charged_ah -= current * dt / 3600
        else:
            self._charged_ah = 0.0
        is_sinking = voltage < (1 - SURE_VOLTAGE_FALL) * self._voltage_at_plug_in and voltage > 0.98 * last[1]
        return (self._swings >= FEWEST_SWINGS and self._together > SURE_CORRELATION * self._swings) or (
            self._charged_ah > SURE_CHARGE * self._pack.capacity_ah and is_sinking
        )
