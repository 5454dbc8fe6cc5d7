"""The time until a charge ends, from the charges before it.

Each finished charge leaves a profile: the current and the time still to go, against the charge still to go
in. A charge at a like current follows that profile. Any other is taken to be an ideal one: a constant
current, and then a constant voltage under which the current decays.
"""

import math
from typing import NamedTuple

import numpy as np

from pfstream.prognosis.distribution import Summary
from pfstream.state import State, Stateful, Values
from pfstream.weighted import Array, shortened

# Enough profiles for a few chargers, and enough points for a taper.
MOST_PROFILES, POINTS = 3, 48
# A profile is followed if the present current is within this factor of its own.
ALIKE = 1.25
# The voltage is being held once it is within this share of the charge's highest.
HELD = 0.003
# The current is averaged over about this time, since chargers and their sensors ripple.
STEADY_S = 60.0
# Relative errors of the time, besides that of the SOC. The first two are round figures from the measured cell
# of docs/explanation/battery-accuracy.md. The last two are judgements, for a charger that has not been seen
# to finish.
PROFILE_SD, TAPER_SD, IDEAL_SD, IDEAL_TAPER_SD = 0.025, 0.08, 0.05, 0.5
# Chargers commonly stop at about this C-rate.
LAST_RATE = 0.04
# A current that has fallen by this factor shows how fast it decays, beyond any ripple.
DECAYED = 1.5


class Profile(NamedTuple):
    """Its arrays run from the end of the charge back to its start."""

    to_go_ah: Array
    to_go_s: Array
    current: Array
    top_voltage: float
    held_s: float
    """For how long the voltage was held at the top."""
    end_soc: float

    def seconds(self, ah: float, current_ratio: float) -> float:
        """`current_ratio` is the present charge's current over this one's, before the voltage is held."""
        beyond = max(ah - self.to_go_ah.item(-1), 0.0) * 3600 / self.current.item(-1)
        seconds = float(np.interp(ah, self.to_go_ah, self.to_go_s)) + beyond
        return seconds + max(seconds - self.held_s, 0.0) * (1 / current_ratio - 1)


class Filling(NamedTuple):
    """What the filter knows of a pack on charge."""

    soc: float
    soc_sd_ah: float
    capacity_ah: float
    taper_s: float
    """The time constant of the current under a constant voltage."""


class ChargeTimer(Stateful):
    def __init__(self) -> None:
        self._profiles: list[Profile] = []
        self._last_end_soc = math.inf
        self._begin()

    def _begin(self) -> None:
        self._rows: list[list[float]] = []
        self._seconds = self._ah = self._current = self._ripple = 0.0

    def count(self, ah: float, dt: float) -> None:
        """A step of a charge, and the charge that went in."""
        self._seconds += dt
        self._ah += ah

    def add(self, current: float, voltage: float, dt: float) -> None:
        """The sample at the end of that step, if the charger was on. Its current is positive."""
        newest = -math.expm1(-dt / STEADY_S) if self._rows else 1.0
        self._ripple += newest * 0.1 * ((current / (self._current or current) - 1) ** 2 - self._ripple)
        self._current += newest * (current - self._current)
        row = [self._seconds, self._ah, current, voltage]
        # The last row is always the latest sample.
        if len(self._rows) > 1 and self._rows[-1][0] - self._rows[-2][0] < self._seconds / POINTS / 2:
            self._rows.pop()
        self._rows.append(row)
        if len(self._rows) > 4 * POINTS:
            self._rows = [*self._rows[:-1:2], row]

    def end(self, is_full: bool, soc: float, capacity_ah: float) -> None:
        """A charge counts as finished if it filled the pack, or stopped at the same limit as the last."""
        if len(self._rows) > 4 and self._ah > 0.1 * capacity_ah:
            if is_full or abs(soc - self._last_end_soc) < 0.02:
                self._profiles = [self._profile(soc), *self._profiles][:MOST_PROFILES]
            self._last_end_soc = soc
        self._begin()

    def to_full(self, pack: Filling) -> Summary | None:
        if not self._rows:
            return None
        for profile in self._profiles:
            if found := self._by_profile(profile, pack):
                break
        else:
            found = self._ideal(pack)
        seconds, sd = found
        log_sd = min(math.hypot(sd / max(seconds, 1.0), math.sqrt(self._ripple)), 1.0)
        return Summary(*(seconds * math.exp(log_sd * k) for k in (0.5 * log_sd, 0.0, -1.96, 1.96)))

    def get_state(self) -> State:
        run = {
            "rows": np.array(self._rows).T,
            "totals": [self._seconds, self._ah],
            "current": self._current,
            "ripple": self._ripple,
        }
        return State({"profiles": self._profiles, "last_end_soc": self._last_end_soc}, run)

    def set_state(self, unit: Values, run: Values) -> None:
        self._profiles = [Profile(*profile) for profile in unit["profiles"]]
        self._last_end_soc, self._rows = unit["last_end_soc"], run["rows"].T.tolist()
        (self._seconds, self._ah), self._current, self._ripple = run["totals"], run["current"], run["ripple"]

    def _profile(self, end_soc: float) -> Profile:
        seconds, ah, current, voltage = np.array(self._rows).T
        # The points are closer together towards the end, where the current changes.
        to_go_s = np.linspace(0.0, 1.0, POINTS) ** 1.5 * (seconds[-1] - seconds[0])
        at = seconds[-1] - to_go_s
        columns = ah[-1] - np.interp(at, seconds, ah), to_go_s, np.interp(at, seconds, current)
        top = float(np.median(np.sort(voltage)[-3:]))
        held_s = float(seconds[-1] - seconds[np.argmax(voltage >= (1 - HELD) * top)])
        to_go_ah, to_go_s, current = (shortened(column, 16) for column in columns)
        return Profile(to_go_ah, to_go_s, current, top, held_s, end_soc)

    def _by_profile(self, profile: Profile, pack: Filling) -> tuple[float, float] | None:
        """The time left and its sd, or None if this charge is unlike the profile."""
        *_, current, voltage = self._rows[-1]
        taper = np.maximum.accumulate(profile.current)
        # Under a held voltage the current says how far the charge has got, better than the SOC does.
        if abs(voltage / profile.top_voltage - 1) < HELD and current < 0.9 * taper[-1] and profile.held_s:
            seconds = min(float(np.interp(current, taper, profile.to_go_s)), profile.held_s)
            return seconds, math.hypot(TAPER_SD * seconds, 0.02 * profile.held_s)
        ah = (profile.end_soc - pack.soc) * pack.capacity_ah
        # The voltage is not held yet, so compare with the profile's current before its own was.
        before_held = max(ah, float(np.interp(1.05 * profile.held_s, profile.to_go_s, profile.to_go_ah)))
        ratio = self._current / float(np.interp(before_held, profile.to_go_ah, profile.current))
        if ah < -2 * pack.soc_sd_ah or not 1 / ALIKE < ratio < ALIKE:
            return None
        ah = max(ah, pack.soc_sd_ah)
        low, seconds, high = (profile.seconds(ah + k * pack.soc_sd_ah, ratio) for k in (-1, 0, 1))
        return seconds, math.hypot((high - low) / 2, PROFILE_SD * seconds)

    def _tapering(self, last: float) -> tuple[float, float] | None:
        """Under a held voltage, the current's own decay tells the time until it is down to `last`."""
        now, _, current, voltage = self._rows[-1]
        for then, _, higher, held in reversed(self._rows):
            if abs(held / voltage - 1) > HELD:
                break
            if higher > DECAYED * current:
                taper_s = (now - then) / math.log(higher / current)
                # Where a charger stops is known to a factor of about two.
                return taper_s * math.log(max(current / last, 1.2)), IDEAL_TAPER_SD * taper_s
        return None

    def _ideal(self, pack: Filling) -> tuple[float, float]:
        if tapering := self._tapering(LAST_RATE * pack.capacity_ah):
            return tapering
        last = min(LAST_RATE * pack.capacity_ah, 0.8 * self._current)
        coulombs = 3600 * max((1.0 - pack.soc) * pack.capacity_ah, pack.soc_sd_ah, 0.002 * pack.capacity_ah)
        tapered = min(pack.taper_s * (self._current - last), coulombs)
        taper_s = tapered / (self._current - last) * math.log(self._current / last)
        seconds = (coulombs - tapered) / self._current + taper_s
        by_soc = 3600 * pack.soc_sd_ah * seconds / coulombs
        return seconds, math.hypot(by_soc, IDEAL_SD * seconds, IDEAL_TAPER_SD * taper_s)
