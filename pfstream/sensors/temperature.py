"""Notices a temperature probe that has come loose, or that sends a code for "unavailable"."""

import math

from pfstream.state import Values

# Nothing with any mass changes by more than this in a moment, plus this much for each second.
LEAP_C, LEAP_C_PER_S = 12.0, 0.05
# An open thermistor reads the bottom of its table, about -40, and a lost DS18B20 reads -127.
COLDEST_C = -35.0
# A probe has only been moved, or the unit swapped, if it reads a likely level for this long after a leap.
SETTLED_S = 300.0
# A level is not likely if it is under the first of these, and the leap to it was over the second.
FROST_C, LEAP_TO_FROST_C = -10.0, 30.0
# A leap of this much to exactly 0 means "unavailable", however long it took.
LEAP_TO_ZERO_C = 8.0


class Probe:
    def __init__(self, hottest_c: float, seconds_per_unit: float) -> None:
        """Temperatures under `COLDEST_C` or over `hottest_c` are believed only if they come gradually."""
        self._hottest_c, self._seconds_per_unit = hottest_c, seconds_per_unit
        self._trusted = self._latest = math.nan
        self._bad_s = 0.0

    def judge(self, celsius: float, dt: float) -> str | None:
        """What is wrong with a reading, if anything."""
        latest, self._latest = self._latest, celsius
        if celsius == self._trusted or (
            abs(celsius - self._trusted) < LEAP_TO_ZERO_C and latest == self._trusted
        ):
            self._trusted, self._bad_s = celsius, 0.0
            return None
        seconds, leap = dt * self._seconds_per_unit, abs(celsius - self._trusted)
        self._bad_s += seconds
        if not COLDEST_C < celsius < self._hottest_c:
            return f"reads {celsius:g} °C, which it has not come to gradually"
        if celsius == 0 and leap >= LEAP_TO_ZERO_C:
            return f"went from {self._trusted:g} °C to exactly 0"
        has_settled = self._bad_s >= SETTLED_S and not (celsius < FROST_C and leap > LEAP_TO_FROST_C)
        # Of an exact 0 and a leap away from it, the 0 is the more likely to be wrong.
        if leap > LEAP_C + LEAP_C_PER_S * seconds and not has_settled and self._trusted != 0:
            return f"went from {self._trusted:g} to {celsius:g} °C at once"
        self._trusted, self._bad_s = celsius, 0.0
        return None

    def to_values(self) -> Values:
        return {"trusted": self._trusted, "latest": self._latest, "bad_s": self._bad_s}

    def set_values(self, values: Values) -> None:
        self._trusted, self._latest, self._bad_s = values["trusted"], values["latest"], values["bad_s"]
