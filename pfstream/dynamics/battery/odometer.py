"""How far a vehicle has gone in each step, from its speed, its odometer or trip meter, or both.

The speed is smooth but may be biased, and an odometer is true but may be coarse. So with both, the speed is
scaled to agree with the odometer, and the odometer alone speaks for a gap.
"""

import math
from typing import NamedTuple

from pfstream.state import State, Stateful, Values

# No road vehicle goes faster than this, or changes its speed by more than this in a second (about 0.7 g).
FASTEST_KMH, HARDEST_KMH_A_SECOND = 350.0, 25.0
# A GPS that stands still wanders by less than this.
WALKING_KMH = 5.0
# A sudden 0 is a lost fix only from a speed that nobody could shed in a second.
SUDDEN_STOP_KMH = 15.0
# An odometer ticks in at most a mile, and is taken to be no finer than this. Any trip is at least this fast.
COARSEST_KM, FINEST_KM, SLOWEST_KMH = 1.7, 0.02, 10.0
# A missing or impossible speed is replaced by the last good one for this long.
HOLD_S = 10.0
# A GPS that has lost its fix reports 0. That is believed once the load stops too, or after this long.
LONGEST_DROPOUT_S = 300.0
# The speed's scale and the use of charge are learnt over about this distance. The scale starts as if this
# much had agreed, so that one tick of a whole-km odometer does not swing it.
MEMORY_KM, AGREED_KM = 100.0, 5.0


class Travel(NamedTuple):
    speed_kmh: float
    """The mean over the step, or NaN if it is not known."""
    gap_km: float = math.nan
    """The distance covered in a gap, if the odometer shows it beyond its own resolution."""


class Odometer(Stateful):
    def __init__(self) -> None:
        self._speed = self._reading = math.nan
        self._held_s = self._unread_s = 0.0
        self._resolution_km = 1.0
        self._by_odometer = self._by_speed = AGREED_KM
        self._km = self._ah = 0.0
        self._owed_km = self._since_tick_s = self._between_ticks_s = 0.0

    @property
    def ah_per_km(self) -> float | None:
        return self._ah / self._km if self._km > 1.0 and self._ah > 0 else None

    def add(
        self, speed: float, reading: float, current: float, dt: float, gap_s: float, is_loaded: bool
    ) -> Travel:
        """`dt` is the time that the sample stands for, and `gap_s` the time unseen before that."""
        speed = self._checked_speed(abs(speed), dt + gap_s, is_loaded)
        if speed < WALKING_KMH and not is_loaded:
            speed = 0.0
        km = self._odometer_step(reading, dt + gap_s)
        if gap_s:
            # A whole-km odometer may tick, or not, whatever happened in a short gap.
            is_clear = km >= 2 * self._resolution_km or gap_s > 3600 * self._resolution_km / SLOWEST_KMH
            return Travel(speed * self._scale(), km if is_clear and math.isfinite(reading) else math.nan)
        if not math.isnan(speed + km):
            kept = math.exp(-km / MEMORY_KM)
            self._by_odometer = kept * self._by_odometer + km
            self._by_speed = kept * self._by_speed + speed * dt / 3600
        speed = self._speed_from_ticks(km, dt, is_loaded) if math.isnan(speed) else speed * self._scale()
        if speed > 0 or (is_loaded and current > 0 and speed == 0):
            kept = math.exp(-speed * dt / 3600 / MEMORY_KM)
            self._km, self._ah = kept * self._km + speed * dt / 3600, kept * self._ah + current * dt / 3600
        return Travel(speed)

    def get_state(self) -> State:
        unit = {
            "resolution_km": self._resolution_km,
            "agreement": [self._by_odometer, self._by_speed],
            "use": [self._km, self._ah],
        }
        run = {
            "speed": [self._speed, self._held_s],
            "reading": [self._reading, self._unread_s],
            "ticks": [self._owed_km, self._since_tick_s, self._between_ticks_s],
        }
        return State(unit, run)

    def set_state(self, unit: Values, run: Values) -> None:
        self._resolution_km, (self._by_odometer, self._by_speed) = unit["resolution_km"], unit["agreement"]
        self._km, self._ah = unit["use"]
        (self._speed, self._held_s), (self._reading, self._unread_s) = run["speed"], run["reading"]
        self._owed_km, self._since_tick_s, self._between_ticks_s = run["ticks"]

    def _speed_from_ticks(self, km: float, dt: float, is_loaded: bool) -> float:
        """Each tick is spread over about as long as it took, so a coarse odometer gives a steady speed."""
        if math.isnan(km) or not dt:
            return math.nan
        if not (is_loaded or km):
            return 0.0
        self._since_tick_s += dt
        if km:
            self._owed_km, self._between_ticks_s, self._since_tick_s = (
                self._owed_km + km,
                self._since_tick_s,
                0.0,
            )
        paid = self._owed_km * dt / max(self._between_ticks_s, dt)
        self._owed_km -= paid
        return 3600 * paid / dt

    def _scale(self) -> float:
        """An odometer that is far from the speed is stuck or in another unit, and is not followed."""
        scale = self._by_odometer / self._by_speed
        return scale if 2 / 3 < scale < 1.5 else 1.0

    def _checked_speed(self, speed: float, dt: float, is_loaded: bool) -> float:
        self._held_s += dt
        is_leap = abs(speed - self._speed) > HARDEST_KMH_A_SECOND * max(dt, 0.4)
        # After a spike, the next reading is judged against the last good one, and is in turn believed.
        is_spike = is_leap and self._held_s < HOLD_S and speed > 0
        is_lost = (
            speed == 0
            and is_loaded
            and self._held_s < LONGEST_DROPOUT_S
            and (self._speed > SUDDEN_STOP_KMH * max(dt, 1.0))
        )
        if speed <= FASTEST_KMH and not (is_spike or is_lost):
            self._speed, self._held_s = speed, 0.0
        return self._speed if self._held_s <= HOLD_S else math.nan

    def _odometer_step(self, reading: float, dt: float) -> float:
        """NaN if the meter has restarted, leapt, or not been read lately."""
        self._unread_s += dt
        if not math.isfinite(reading):
            return 0.0 if self._unread_s < LONGEST_DROPOUT_S and not math.isnan(self._reading) else math.nan
        km, most = reading - self._reading, FASTEST_KMH * self._unread_s / 3600 + COARSEST_KM
        if -COARSEST_KM < km < 0 and reading > 0.5 * self._reading:
            return 0.0  # it has flickered, and must not count the same distance twice
        self._reading, self._unread_s = reading, 0.0
        if not 0 <= km <= most:
            return math.nan
        if km:
            self._resolution_km = min(self._resolution_km, max(km, FINEST_KM))
        return km
