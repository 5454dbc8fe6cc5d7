"""Measures a pack's load, and tells work from pauses, parking and charging."""

import math

from pfstream.dynamics.battery.wiring import Pack
from pfstream.dynamics.observation import Activity, Roughness, Usage
from pfstream.state import State, Stateful, Values

# Regenerative braking is over sooner than this, and a charge is not.
CHARGING_AFTER_S = 90.0
# The load's roughness is averaged over about a minute, and its usual level over about a short ride.
RECENT_S, USUAL_S = 60.0, 900.0
# This bounds the room that a pause takes in a checkpoint when samples come fast.
MOST_PAUSED_SAMPLES = 200


class LoadMeter(Stateful):
    """Measures the load's roughness for the filter, and its mean and peak for the forecasters."""

    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self.current = 0.0
        self._voltage = 0.5 * (pack.empty_v + pack.full_v)
        self._fast_current = self._mean_square = self._swing_square = 0.0

    def add(self, current: float, voltage: float, dt: float, is_first: bool) -> tuple[Roughness, Usage]:
        swing = 0.0 if is_first else abs(current - self.current)
        newest = 1.0 if is_first else -math.expm1(-dt / RECENT_S)
        self._mean_square += newest * (current * current - self._mean_square)
        self._swing_square += newest * (swing * swing - self._swing_square)
        # The slower the sampling, the more of the load's swings fall between samples.
        usual_swing = math.sqrt(self._swing_square)
        unseen = usual_swing * min(dt / 15.0, 0.7)
        roughness = Roughness(swing + 0.3 * usual_swing + unseen, math.sqrt(self._mean_square), unseen * dt)

        self.current = current
        self._voltage = voltage = self._voltage if math.isnan(voltage) else voltage
        self._fast_current += -math.expm1(-dt / self._pack.fast_s) * (current - self._fast_current)
        # The peak is the steady current that would pull the voltage as low, so a brief one counts for less.
        peak = self._fast_current + self._pack.instant_share * (current - self._fast_current)
        loads = {"current": current, "power": current * voltage}
        return roughness, Usage(dt, loads, {"current": peak, "power": peak * voltage})

    def get_state(self) -> State:
        run = {
            "current": self.current,
            "voltage": self._voltage,
            "fast_current": self._fast_current,
            "mean_square": self._mean_square,
            "swing_square": self._swing_square,
        }
        return State({}, run)

    def set_state(self, unit: Values, run: Values) -> None:
        self.current, self._voltage, self._fast_current = run["current"], run["voltage"], run["fast_current"]
        self._mean_square, self._swing_square = run["mean_square"], run["swing_square"]


class ActivityDetector(Stateful):
    """Tells work from pauses, parking and charging. A pause counts as use only once work follows it."""

    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self.now: Activity = "pausing"
        self.usual_current = 0.0
        self._paused: list[Usage] = []
        self._paused_s = self._charged_s = self._used_s = 0.0

    def add(self, usage: Usage) -> list[Usage]:
        """The stretches that are now known to have been time in use."""
        current, pack = usage.loads["current"], self._pack
        if current > pack.idle_current:
            used = [*self._paused, usage] if self._used_s else [usage]
            for each in used:
                self._used_s += each.dt
                share = each.dt / min(self._used_s, max(USUAL_S, each.dt)) if each.dt else 0.0
                self.usual_current += share * (each.loads["current"] - self.usual_current)
            self.now, self._paused, self._paused_s, self._charged_s = "working", [], 0.0, 0.0
            return used
        self._charged_s = self._charged_s + usage.dt if current < -pack.idle_current else 0.0
        self._paused_s += usage.dt
        if self._charged_s >= CHARGING_AFTER_S:
            self.now, self._paused = "charging", []
        elif self._paused_s >= pack.idle_after_s or self.now in ("idle", "charging"):
            self.now, self._paused = "idle", []
        else:
            self.now = "pausing"
            self._paused.append(usage)
            if len(self._paused) > MOST_PAUSED_SAMPLES:
                pairs = zip(self._paused[:-1:2], self._paused[1::2], strict=True)
                self._paused = [*(first.joined(second) for first, second in pairs), usage]
        return []

    def get_state(self) -> State:
        return State(
            {"usual_current": self.usual_current, "used_s": self._used_s},
            {
                "now": self.now,
                "paused": self._paused,
                "paused_s": self._paused_s,
                "charged_s": self._charged_s,
            },
        )

    def set_state(self, unit: Values, run: Values) -> None:
        self.usual_current, self._used_s = unit["usual_current"], unit["used_s"]
        self.now, self._paused = run["now"], [Usage(*each) for each in run["paused"]]
        self._paused_s, self._charged_s = run["paused_s"], run["charged_s"]
