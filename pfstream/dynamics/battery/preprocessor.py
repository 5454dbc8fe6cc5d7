"""Works out what a pack is doing from its current and voltage: working, parked, charging or unobserved."""

import math
from collections.abc import Callable, Mapping, Sequence

from pfstream.dynamics.battery.load import ActivityDetector, LoadMeter
from pfstream.dynamics.battery.odometer import Odometer
from pfstream.dynamics.battery.wiring import Pack, WiringCheck
from pfstream.dynamics.observation import Gap, Jump, Notice, Observation, Preprocessor
from pfstream.sample import Sample
from pfstream.state import State, Stateful, Values, get_states, set_states
from pfstream.weighted import Array

# A step is a gap if it is longer than both of these. A few lost messages are not worth guessing at.
SHORTEST_GAP_S, GAP_IN_STEPS = 30.0, 5.0
# The odds that use went on in a short gap, with a load at none, one or both of its ends.
ODDS_IF_PARKED, ODDS_IF_IN_USE = (0.02, 0.25, 0.25), (1.5, 20.0, 300.0)
# Few outages of a link last longer than this. It is a judgement.
LONG_OUTAGE_S = 1200.0
# An odometer's distance tells the charge used, unless it took over this share of the capacity, or the pack
# was charged as well.
FARTHEST_UNCHARGED, ODOMETER_CHANCE = 0.7, 0.95
# A smaller jump of SOC, or one in the filter's first steps, is the filter correcting itself.
LEAST_JUMP, SETTLING_STEPS = 0.1, 20
# Few chargers exceed this C-rate, so a quicker rise of SOC means another pack.
FASTEST_CHARGE_C = 2.0
# A device's first readings are often low while it wakes, and the filter cannot yet tell.
WAKING_SAMPLES = 2


class BatteryPreprocessor(Preprocessor):
    def __init__(
        self, pack: Pack, nominal: Mapping[str, float | None], factors: Callable[[Array], Array]
    ) -> None:
        """`factors` picks the three resistances' factors out of a state."""
        # Ten times the short-circuit current can only be a wrong unit.
        super().__init__(["voltage"], nominal, limits={"current": 10 * pack.full_v / pack.resistance})
        self._pack, self._factors = pack, factors
        self._wiring = WiringCheck(pack)
        self._gaps = GapDetector(pack)
        self._load = LoadMeter(pack)
        self._activity = ActivityDetector(pack)
        self._odometer = Odometer()
        self._parts = {
            "wiring": self._wiring,
            "gaps": self._gaps,
            "load": self._load,
            "activity": self._activity,
            "odometer": self._odometer,
        }
        self._samples = 0
        self._filter_steps = 1  # including the one in progress
        self._was_recharged = False

    def read(self, sample: Sample, dt: float) -> Observation:
        observation = super().read(sample, dt)
        inputs, current, voltage = observation.inputs, self._held["current"], observation.reading
        self._samples += 1
        observation.notices = self._wiring.check(current, voltage, dt)
        is_waking = self._samples <= WAKING_SAMPLES and voltage < self._pack.empty_v
        if is_waking or not self._pack.is_plausible(voltage):
            observation.readings = (math.nan,)
        if is_gap := self._gaps.is_gap(dt, is_first_step=self._samples == 2):
            dt = min(self._gaps.usual_dt, SHORTEST_GAP_S)
        gap_s, is_loaded = observation.dt - dt, abs(current) > self._pack.idle_current
        speed, reading = sample.values.get("speed_kmh", math.nan), sample.values.get("distance_km", math.nan)
        speed, gap_km = self._odometer.add(speed, reading, current, dt, gap_s, is_loaded)
        km = speed * dt / 3600 if speed > 0 else 0.0
        if is_gap:
            gap = self._gaps.guess(self._load.current, current, observation.dt, self._activity)
            if math.isnan(gap_km):
                inputs.gap = gap._replace(guessed_km=km * gap_s / dt)
            else:
                inputs.gap, km = (
                    self._gaps.correct(gap, observation.dt, gap_km, self._odometer.ah_per_km),
                    gap_km,
                )
        inputs.roughness, usage = self._load.add(current, observation.reading, speed, dt, self._samples == 1)
        observation.gains = {"energy_wh": usage.loads["power"] * dt / 3600, "distance_km": km}
        observation.usage = self._activity.add(usage, self._load.voltage, gap_s)
        observation.activity, observation.interval = self._activity.now, self._gaps.usual_dt
        observation.begins_run = self._was_recharged or self._activity.now == "charging"
        self._was_recharged = False
        return observation

    def adopt(self, learnt: Pack) -> None:
        """Judge peaks by the circuit that has been learnt. All else goes by the pack's label."""
        self._load.instant_share = learnt.instant_share

    def review(self, particles: Array, weights: Array) -> Sequence[Notice]:
        self._filter_steps += 1
        ohmic, k1, _ = self._factors(particles.dot(weights)).tolist()
        self._load.instant_odds = ohmic / k1
        self._gaps.steps_since += 1
        return ()

    def explain_jump(self, before: float, after: float) -> Jump:
        is_settling = self._filter_steps < SETTLING_STEPS
        if abs(after - before) < LEAST_JUMP or is_settling or self._activity.now == "charging":
            return Jump()
        self._was_recharged = after > before
        change = f"the voltage says that SOC went from {before:.0%} to {after:.0%}"
        if not self._gaps.could_hide(after - before):
            message = f"{change} at once, so this is taken for another pack"
            return Jump(Notice("pack_swapped", message), is_new_unit=True)
        if after < before:
            return Jump()
        return Jump(Notice("recharged", f"{change} while no samples came; if it is another pack, send reset"))

    def get_state(self) -> State:
        unit, run = get_states(self._parts)
        unit |= {"samples": self._samples, "filter_steps": self._filter_steps}
        return State(unit, run | super().get_state().run | {"was_recharged": self._was_recharged})

    def set_state(self, unit: Values, run: Values) -> None:
        super().set_state(unit, run)
        set_states(self._parts, unit, run)
        self._samples, self._filter_steps = unit["samples"], unit["filter_steps"]
        self._was_recharged = run["was_recharged"]


class GapDetector(Stateful):
    """Notices that samples are missing, and guesses what the pack did meanwhile."""

    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self.usual_dt = 60.0
        self.steps_since = 1
        """Filter steps since the last gap, including the one in progress."""
        self._length_s = 0.0

    def is_gap(self, dt: float, is_first_step: bool) -> bool:
        if not dt:
            return False
        is_gap = dt > max(SHORTEST_GAP_S, GAP_IN_STEPS * self.usual_dt)
        self.usual_dt *= (dt / self.usual_dt) ** (1.0 if is_first_step and not is_gap else 0.2)
        if is_gap:
            self._length_s, self.steps_since = dt, 0
        return is_gap

    def guess(self, before: float, after: float, dt: float, activity: ActivityDetector) -> Gap:
        """From the currents at the gap's two ends. The chances are judgements, not measurements."""
        idle = self._pack.idle_current
        if activity.now == "charging":
            # A cycler may log a taper only when its current has changed.
            current, odds = (0.5 * (before + after), 100.0) if after < -idle else (before, 0.5)
        else:
            # People stop before they switch off, so load at either end of a gap means that samples were lost.
            loaded_ends = (abs(before) > idle) + (abs(after) > idle)
            odds = (ODDS_IF_PARKED if activity.now == "idle" else ODDS_IF_IN_USE)[loaded_ends]
            current = activity.usual_current or max(before, after, idle)
            # A long gap is more likely a stop with the logger off; more so if the pack would have run down.
            drained = min(current * dt / 3600 / self._pack.capacity_ah, 10.0)
            odds /= (1 + (dt / LONG_OUTAGE_S) ** 2) * (1 + (drained / 0.5) ** 8)
        return Gap(current, odds / (1 + odds))

    def correct(self, guess: Gap, dt: float, km: float, ah_per_km: float | None) -> Gap:
        """By the distance that the odometer shows for the gap."""
        if ah_per_km is None or guess.current < 0:
            return guess
        # A pack that went further than most of a charge would take it was charged too, who knows when.
        ah = km * ah_per_km
        if not 0 < ah < FARTHEST_UNCHARGED * self._pack.capacity_ah:
            return Gap(guess.current, 0.0)
        return Gap(3600 * ah / dt, ODOMETER_CHANCE)

    def could_hide(self, soc_change: float) -> bool:
        """Whether a gap has just ended that was long enough for this change."""
        return self.steps_since < SETTLING_STEPS and soc_change < FASTEST_CHARGE_C * self._length_s / 3600

    def get_state(self) -> State:
        return State(
            {"usual_dt": self.usual_dt}, {"steps_since": self.steps_since, "length_s": self._length_s}
        )

    def set_state(self, unit: Values, run: Values) -> None:
        self.usual_dt, self.steps_since, self._length_s = (
            unit["usual_dt"],
            run["steps_since"],
            run["length_s"],
        )
