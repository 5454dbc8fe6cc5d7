"""Measures a pack's load, and tells work from pauses, parking and charging."""

import math
from functools import reduce

from pfstream.dynamics.battery.charging import SURE_AFTER_S, ChargeDetector
from pfstream.dynamics.battery.odometer import WALKING_KMH
from pfstream.dynamics.battery.wiring import Pack
from pfstream.dynamics.observation import Activity, Roughness, Usage
from pfstream.state import State, Stateful, Values, get_states, set_states

# The load's roughness is averaged over about a minute, and its usual level over about a short ride.
RECENT_S, USUAL_S = 60.0, 900.0
# This bounds the room that a pause takes in a checkpoint when samples come fast.
MOST_PAUSED_SAMPLES = 200
# In city driving two instants in five draw nothing. So parking must be seen in this many samples, or be long.
IDLE_SAMPLES = 8


# The rest are judgements. The usual stop is the median of this many, so it takes three to recur.
STOPS = 5
# A pause is at most this many usual stops. A compressor rests for under two hours, and a commuter for more.
PAUSE_SLACK, LONGEST_PAUSE_S = 3.0, 7200.0
# The voltage relaxes for about this long after work or a charge, which says nothing of a drain.
SETTLING_S = 1800.0
# A model's curve may be this many times too steep.
CURVE_SLACK = 2.0
# A drain must take this share of the capacity, which is more than noise or warmth moves the voltage by.
LEAST_DRAIN = 0.02
# A drain has stopped when the current is under this share of its mean.
STOPPED_SHARE = 0.2


class LoadMeter(Stateful):
    """Measures the load's roughness for the filter, and its mean and peak for the forecasters."""

    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self.instant_share = pack.instant_share
        self.instant_odds = 1.0
        """The filter's factor on the series resistance, over its factor on the fast branch's."""
        self.current = 0.0
        self.voltage = 0.5 * (pack.empty_v + pack.full_v)
        self._fast_current = self._mean_square = self._swing_square = 0.0

    def add(
        self, current: float, voltage: float, speed: float, dt: float, is_first: bool
    ) -> tuple[Roughness, Usage]:
        swing = 0.0 if is_first else abs(current - self.current)
        newest = 1.0 if is_first else -math.expm1(-dt / RECENT_S)
        self._mean_square += newest * (current * current - self._mean_square)
        self._swing_square += newest * (swing * swing - self._swing_square)
        # The slower the sampling, the more of the load's swings fall between samples.
        usual_swing = math.sqrt(self._swing_square)
        unseen = usual_swing * min(dt / 15.0, 0.7)
        roughness = Roughness(swing + 0.3 * usual_swing + unseen, math.sqrt(self._mean_square), unseen * dt)

        self.current = current
        self.voltage = voltage = self.voltage if math.isnan(voltage) else voltage
        self._fast_current += -math.expm1(-dt / self._pack.fast_s) * (current - self._fast_current)
        # The peak is the steady current that would pull the voltage as low, so a brief one counts for less.
        instant = self.instant_odds * self.instant_share
        share = instant / (instant + 1 - self.instant_share)
        peak = self._fast_current + share * (current - self._fast_current)
        loads = {"current": current, "power": current * voltage, "speed_kmh": speed}
        return roughness, Usage(dt, loads, {"current": peak, "power": peak * voltage})

    def get_state(self) -> State:
        run = {
            "current": self.current,
            "voltage": self.voltage,
            "fast_current": self._fast_current,
            "instant_odds": self.instant_odds,
            "mean_square": self._mean_square,
            "swing_square": self._swing_square,
        }
        return State({}, run)

    def set_state(self, unit: Values, run: Values) -> None:
        self.current, self.voltage, self._fast_current = run["current"], run["voltage"], run["fast_current"]
        self._mean_square, self._swing_square = run["mean_square"], run["swing_square"]
        self.instant_odds = run.get("instant_odds", 1.0)


class DrainDetector(Stateful):
    """Whether a current under `idle_current` is the load: it is, when it has taken more charge than work has.

    A sensor's offset takes no charge, so a quiet spell counts only as far as the voltage has fallen in it.
    """

    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self._worked = self._drained = self._current = 0.0  # the first two are shares of the capacity
        self._quiet_s = self._counted = self._credited = self._voltage = self._settled_v = 0.0

    @property
    def least_work(self) -> float:
        """The current above which the pack is working."""
        is_load = self._drained > max(self._worked, LEAST_DRAIN)
        return STOPPED_SHARE * self._current if is_load else self._pack.idle_current

    def add(self, current: float, voltage: float, dt: float) -> None:
        pack, moved = self._pack, current * dt / 3600 / self._pack.capacity_ah
        worked, drained = max(moved, 0.0), 0.0
        if abs(current) > pack.idle_current:
            self._quiet_s = self._counted = self._credited = 0.0
        elif dt:
            self._quiet_s, worked = self._quiet_s + dt, 0.0
            self._voltage += dt / min(self._quiet_s, max(USUAL_S, dt)) * (voltage - self._voltage)
            if self._quiet_s - dt < SETTLING_S:
                self._settled_v = self._voltage
            else:
                self._counted += moved
                fall = pack.soc_at(self._settled_v) - pack.soc_at(self._voltage)
                drained = max(min(self._counted, CURVE_SLACK * fall) - self._credited, 0.0)
                self._credited += drained
            if drained:
                self._current = 3600 * pack.capacity_ah * self._counted / (self._quiet_s - SETTLING_S)
        # Both totals look back over about one capacity's worth of charge.
        kept = math.exp(-worked - drained)
        self._worked, self._drained = kept * self._worked + worked, kept * self._drained + drained

    def get_state(self) -> State:
        spell = [self._quiet_s, self._counted, self._credited, self._voltage, self._settled_v]
        return State({"totals": [self._worked, self._drained, self._current]}, {"spell": spell})

    def set_state(self, unit: Values, run: Values) -> None:
        self._worked, self._drained, self._current = unit["totals"]
        self._quiet_s, self._counted, self._credited, self._voltage, self._settled_v = run["spell"]


class ActivityDetector(Stateful):
    """Tells work from pauses, parking and charging. A pause counts as use only once work follows it.

    A stop is a pause if it is shorter than `idle_after_s`, or not much longer than the stops that recur.
    """

    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self._drain, self._charges = DrainDetector(pack), ChargeDetector(pack)
        self.now: Activity = "pausing"
        self.usual_current = 0.0
        self._paused: list[Usage] = []
        self._paused_s = self._used_s = 0.0
        self._paused_samples = 0
        self._follows_work = False
        self._stops = [0.0] * STOPS
        """The lengths of the last long stops between spells of work, with 0 for any that was parking."""
        self._left_out: list[Usage] = []
        """The last of those, which are owed to the load's history if they prove to recur."""

    def add(self, usage: Usage, voltage: float, gap_s: float = 0.0) -> list[Usage]:
        """The stretches that are now known to have been time in use."""
        current, least_work = usage.loads["current"], self._drain.least_work
        self._drain.add(current, voltage, usage.dt)
        # However long a descent lasts, the braking on it is a part of the ride.
        is_braking = current < -least_work and usage.loads["speed_kmh"] > WALKING_KMH
        is_charging = self._charges.is_charging(abs(current) if is_braking else current, usage.dt, gap_s)
        if self._paused and gap_s > self._longest_pause():
            self._follows_work = False  # the pack may have been charged meanwhile
        if current > self._drain.least_work or is_braking:
            # The stop in which a drain is found to be the load was that load all along.
            used = [*(self._paused if abs(current) <= least_work else self._end_stop()), usage]
            for each in used:
                self._used_s += each.dt
                share = each.dt / min(self._used_s, max(USUAL_S, each.dt)) if each.dt else 0.0
                self.usual_current += share * (each.loads["current"] - self.usual_current)
            self.now, self._paused, self._paused_s = "working", [], 0.0
            self._paused_samples, self._follows_work = 0, True
            return used
        self._paused_s += usage.dt
        self._paused_samples += 1
        if is_charging:
            self.now, self._paused, self._left_out, self._follows_work = "charging", [], [], False
            return []
        is_sure = self._paused_samples >= IDLE_SAMPLES or self._paused_s >= SURE_AFTER_S
        is_over = is_sure and self._paused_s >= self._longest_pause()
        has_parked = is_over and self.now == "pausing" and self._follows_work and current >= -least_work
        self.now = "idle" if is_over or self.now in ("idle", "charging") else "pausing"
        self._hold(usage)
        return self._take_braking() if has_parked else []

    def _take_braking(self) -> list[Usage]:
        """The braking before parking is a part of the ride. Without it the load would seem heavier."""
        least = -self._drain.least_work
        end = max((k + 1 for k, each in enumerate(self._paused) if each.loads["current"] < least), default=0)
        braking, self._paused = self._paused[:end], self._paused[end:]
        return braking

    def _longest_pause(self) -> float:
        usual = sorted(self._stops)[STOPS // 2] if self._follows_work else 0.0
        return max(self._pack.idle_after_s, min(PAUSE_SLACK * usual, LONGEST_PAUSE_S))

    def _hold(self, usage: Usage) -> None:
        if len(self._paused) >= MOST_PAUSED_SAMPLES:
            pairs = zip(self._paused[::2], self._paused[1::2], strict=True)
            self._paused = [first.joined(second) for first, second in pairs]
            if self.now == "idle":
                while sum(each.dt for each in self._paused[1:]) > LONGEST_PAUSE_S:
                    del self._paused[0]
        self._paused.append(usage)

    def _end_stop(self) -> list[Usage]:
        """Work has resumed. Returns what counts as use of this stop, and of earlier ones like it."""
        is_pause = self.now == "pausing"
        if self._follows_work and self._paused_s >= self._pack.idle_after_s:
            is_parking = not is_pause and self._paused_s > LONGEST_PAUSE_S
            self._stops = [*self._stops[1:], 0.0 if is_parking else self._paused_s]
            if is_parking:
                self._left_out = []
            elif is_pause or self._paused_s < self._longest_pause():
                owed, self._left_out = (
                    [each for each in self._left_out if each.dt < self._longest_pause()],
                    [],
                )
                return [*owed, *self._paused]
            elif self._paused:
                self._left_out = [*self._left_out[-1:], reduce(Usage.joined, self._paused)]
        return self._paused if is_pause and self._used_s else []

    def get_state(self) -> State:
        unit, run = get_states({"drain": self._drain})
        unit |= {"usual_current": self.usual_current, "used_s": self._used_s, "stops": self._stops}
        run |= {
            "now": self.now,
            "paused": self._paused,
            "paused_s": self._paused_s,
            **self._charges.get_state().run,
            "paused_samples": self._paused_samples,
            "follows_work": self._follows_work,
            "left_out": self._left_out,
        }
        return State(unit, run)

    def set_state(self, unit: Values, run: Values) -> None:
        set_states({"drain": self._drain}, unit, run)
        self.usual_current, self._used_s = unit["usual_current"], unit["used_s"]
        self._stops, self._follows_work = unit.get("stops", self._stops), run.get("follows_work", False)
        self.now, self._paused = run["now"], [Usage(*each) for each in run["paused"]]
        self._paused_s, self._paused_samples = run["paused_s"], run.get("paused_samples", IDLE_SAMPLES)
        self._charges.set_state(unit, run)
        self._left_out = [Usage(*each) for each in run.get("left_out", ())]
