"""Tells a charge from regenerative braking, and a charger's pause from the end of its charge."""

from pfstream.dynamics.battery.wiring import Pack
from pfstream.state import State, Stateful, Values

# Regenerative braking is over sooner than this, and a charge is not.
CHARGING_AFTER_S = 90.0
# In city driving about one instant in five is braking, so a few slow samples may all have caught some. A
# charge must be seen in this many samples, unless it has lasted this long.
CHARGING_SAMPLES, SURE_AFTER_S = 4, 600.0
# A charge that has begun goes on down to this share of the idle current, since chargers taper to about 1% of
# 1C.
LEAST_TAPER = 1 / 3


class ChargeDetector(Stateful):
    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self._charged_s = self._highest = 0.0
        self._samples = 0
        self._may_pause_s = 0.0
        """For how much longer the charger may stay off, and the charge still go on."""

    def is_charging(self, current: float, dt: float, gap_s: float) -> bool:
        idle, has_begun = self._pack.idle_current, self._has_begun()
        if -current > idle * (LEAST_TAPER if has_begun else 1.0):
            self._charged_s, self._samples = self._charged_s + dt, self._samples + 1
            self._highest = max(self._highest, -current)
            # A charger that stops before it has tapered may only be resting the pack between two stages.
            self._may_pause_s = self._pack.idle_after_s if -current > 0.5 * self._highest else 0.0
        elif has_begun and current <= idle and dt + gap_s < self._may_pause_s:
            self._may_pause_s -= dt + gap_s
        else:
            self._charged_s, self._highest, self._samples = 0.0, 0.0, 0
        return self._has_begun()

    def get_state(self) -> State:
        charge = [self._samples, self._highest, self._may_pause_s]
        return State({}, {"charged_s": self._charged_s, "charge": charge})

    def set_state(self, unit: Values, run: Values) -> None:
        self._charged_s = run["charged_s"]
        self._samples, self._highest, self._may_pause_s = run.get("charge", (CHARGING_SAMPLES, 0.0, 0.0))

    def _has_begun(self) -> bool:
        return self._charged_s >= (CHARGING_AFTER_S if self._samples >= CHARGING_SAMPLES else SURE_AFTER_S)
