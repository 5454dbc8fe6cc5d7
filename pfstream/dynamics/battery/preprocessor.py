"""What a pack is doing, told from its current and voltage: working, parked, charging, or unobserved."""

import math
from collections.abc import Mapping, Sequence

from pfstream.dynamics.battery.wiring import Pack, WiringCheck
from pfstream.dynamics.observation import (
    NEW_RUN,
    Activity,
    Jump,
    Notice,
    Observation,
    Preprocessor,
    Usage,
    joined,
)
from pfstream.sample import Sample
from pfstream.weighted import Array

# Braking is over sooner than this; a charger is not.
CHARGING_AFTER_S = 90.0
SHORTEST_GAP_S, GAP_IN_STEPS = 30.0, 5.0
RECENT_S, USUAL_S = 60.0, 900.0
LEAST_JUMP, FASTEST_CHARGE_C, SETTLING_STEPS = 0.1, 2.0, 20
WAKING_SAMPLES = 2
MOST_PAUSED_SAMPLES = 2000


class BatteryPreprocessor(Preprocessor):
    def __init__(self, pack: Pack, nominal: Mapping[str, float | None]) -> None:
        super().__init__("voltage", nominal, limits={"current": 10 * pack.full_v / pack.resistance})
        self._pack = pack
        self._wiring = WiringCheck(pack)
        self._activity: Activity = "pausing"
        self._paused: list[Usage] = []
        self._is_renewed = False
        self._paused_s = self._charged_s = self._used_s = self._last_gap_s = 0.0
        self._samples = 0
        self._steps = self._steps_since_gap = 1  # of the filter, counting the one in hand
        self._usual_dt = 60.0
        self._voltage = 0.5 * (pack.empty_v + pack.full_v)
        self._current = self._fast_current = self._usual_current = 0.0
        self._mean_square = self._swing_square = 0.0

    def read(self, sample: Sample, dt: float) -> Observation:
        reading = self._reading(sample)
        u = self._inputs(sample)
        current = u["current"]
        notices = self._wiring.check(current, reading, dt)
        # A device's first readings are often low while it wakes, and there is no belief yet to doubt them.
        is_waking = self._samples < WAKING_SAMPLES and reading < self._pack.empty_v
        if self._wiring.is_plausible(reading) and not is_waking:
            self._voltage = reading
        else:
            reading = math.nan
        is_gap = self._is_gap(dt)
        if is_gap:
            u |= self._guess_gap(current, dt)
            dt = min(self._usual_dt, SHORTEST_GAP_S)
        u |= self._roughness(current, dt)
        use = self._follow_activity(current, self._use(current, dt))
        if self._is_renewed:
            use, self._is_renewed = [NEW_RUN, *use], False
        self._current = current
        return Observation(u, reading, use, self._activity, notices, after_gap=is_gap)

    def review(self, particles: Array, weights: Array) -> Sequence[Notice]:
        self._steps += 1
        self._steps_since_gap += 1
        return ()

    def explain_jump(self, before: float, after: float) -> Jump:
        if abs(after - before) < LEAST_JUMP or self._steps < SETTLING_STEPS or self._activity == "charging":
            return Jump()
        self._is_renewed = after > before
        change = f"the voltage says that SOC went from {before:.0%} to {after:.0%}"
        if (
            self._steps_since_gap < SETTLING_STEPS
            and after - before < FASTEST_CHARGE_C * self._last_gap_s / 3600
        ):
            if after < before:
                return Jump()
            return Jump(
                Notice("recharged", f"{change} while no samples came; if it is another pack, send reset")
            )
        return Jump(
            Notice("pack_swapped", f"{change} at once, so this is taken for another pack"), is_new_unit=True
        )

    def _is_gap(self, dt: float) -> bool:
        self._samples += 1
        if not dt:
            return False
        is_gap = dt > max(SHORTEST_GAP_S, GAP_IN_STEPS * self._usual_dt)
        self._usual_dt *= (dt / self._usual_dt) ** (1.0 if self._samples == 2 and not is_gap else 0.2)
        if is_gap:
            self._last_gap_s, self._steps_since_gap = dt, 0
        return is_gap

    def _guess_gap(self, current: float, dt: float) -> dict[str, float]:
        """The current if the pack went on as before, and the chance that it did."""
        idle = self._pack.idle_current
        if self._activity == "charging":
            return {"gap_current": self._current, "gap_chance": 0.8 if current < -idle else 0.3}
        # People stop before they switch off, so load at either end of a gap means that samples were lost.
        loaded_ends = (abs(self._current) > idle) + (abs(current) > idle)
        chance = (
            (0.02, 0.2, 0.2)[loaded_ends] if self._activity == "idle" else (0.6, 0.95, 0.997)[loaded_ends]
        )
        usual = self._usual_current or max(self._current, current, idle)
        # A gap in which most of the charge would have gone is more likely a night with the logger off.
        drained = min(usual * dt / 3600 / self._pack.capacity_ah, 10.0)
        return {"gap_current": usual, "gap_chance": max(chance / (1 + (drained / 0.7) ** 8), 0.02)}

    def _roughness(self, current: float, dt: float) -> dict[str, float]:
        swing = abs(current - self._current) if self._samples > 1 else 0.0
        recent = -math.expm1(-dt / RECENT_S) if self._samples > 1 else 1.0
        self._mean_square += recent * (current * current - self._mean_square)
        self._swing_square += recent * (swing * swing - self._swing_square)
        # The slower the sampling, the more of the load's swings fall between samples.
        usual_swing = math.sqrt(self._swing_square)
        unseen = usual_swing * min(dt / 15.0, 0.7)
        return {
            "swing": swing + 0.3 * usual_swing + unseen,
            "rms_current": math.sqrt(self._mean_square),
            "charge_doubt": unseen * dt,
        }

    def _use(self, current: float, dt: float) -> Usage:
        pack = self._pack
        self._fast_current += -math.expm1(-dt / pack.fast_s) * (current - self._fast_current)
        # The steady current that would pull the voltage as low: a short peak counts for less than a long one.
        felt = self._fast_current + pack.instant_share * (current - self._fast_current)
        voltage = self._voltage
        return Usage(
            dt, {"current": current, "power": current * voltage}, {"current": felt, "power": felt * voltage}
        )

    def _follow_activity(self, current: float, use: Usage) -> list[Usage]:
        """The time in use that this sample settles. A pause counts only once work goes on after it."""
        pack = self._pack
        if current > pack.idle_current:
            settled = [*self._paused, use] if self._used_s else [use]
            for each in settled:
                self._used_s += each.dt
                share = each.dt / min(self._used_s, max(USUAL_S, each.dt)) if each.dt else 0.0
                self._usual_current += share * (each.loads["current"] - self._usual_current)
            self._activity, self._paused, self._paused_s, self._charged_s = "working", [], 0.0, 0.0
            return settled
        is_charging = current < -pack.idle_current
        self._charged_s = self._charged_s + use.dt if is_charging else 0.0
        self._paused_s += use.dt
        if self._charged_s >= CHARGING_AFTER_S:
            self._activity, self._paused = "charging", []
            return [NEW_RUN]
        if self._paused_s >= pack.idle_after_s or self._activity in ("idle", "charging"):
            self._activity, self._paused = "idle", []
        else:
            self._activity = "pausing"
            self._paused.append(use)
            if len(self._paused) > MOST_PAUSED_SAMPLES:
                self._paused[:2] = [joined(*self._paused[:2])]
        return []
