"""Follows a battery from run to run: ends each run, learns from it, and starts the filter on the next."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pfstream.dynamics.battery.model import CAPACITY, SOC, Battery, resistance_factors
from pfstream.dynamics.observation import Activity, Jump, Notice, Observation
from pfstream.filters.belief import Belief
from pfstream.learning.base import Learner, PackReport
from pfstream.learning.charger import ChargeTimer, Filling
from pfstream.learning.discharges import CutOffLearner, DischargeMeter
from pfstream.learning.full import FullDetector, anchor_particles
from pfstream.learning.health import HealthMeter, Scale
from pfstream.learning.lessons import Lessons
from pfstream.learning.life import LifeForecast
from pfstream.model import Model
from pfstream.state import State, Stateful, Values, get_states, set_states
from pfstream.weighted import Array, mean_and_sd, quantiles

# Under this C-rate a charger is off, and what is measured is the sensor's offset.
CHARGER_OFF = 0.005
# A charger holds its voltage over about this much SOC, at the top.
TAPER_SOC = 0.15
# A run teaches nothing if its current had to be guessed for longer than this.
HARMLESS_GUESS_S = 60.0


def without_curves(state: State, afresh: State) -> State:
    """A learner's state for a refitted model, whose curves replace the learnt ones. The rest stays."""
    unit, run = state
    life = unit["life"] | {"history": unit["life"]["history"].copy()}
    # Cycles and health are both measured against the rated capacity.
    life["history"] *= unit["rated_ah"] / afresh.unit["rated_ah"]
    # With no level, the life is predicted again from its history.
    unit = unit | {"lessons": afresh.unit["lessons"], "life": life | {"level": None}}
    return State(unit, run | {"lessons": afresh.run["lessons"], "knows_empty": False})


class PackLearner(Learner):
    def __init__(self, model: Model, rng: Generator, adopt: Callable[[Model], None]) -> None:
        """`adopt` is given the learnt model whenever that changes."""
        assert isinstance(model.dynamics, Battery)
        self._given, self._rated, self._rng, self._adopt = model, model.dynamics, rng, adopt
        self._notices: list[Notice] = []
        self._begin_unit()

    def _begin_unit(self) -> None:
        rated_ah, settings = self._rated.capacity_ah, self._given.settings
        self._lessons, self._full = Lessons(self._rated), FullDetector(self._rated)
        self._health = HealthMeter(rated_ah, self._given.usual_inputs()["current"] or 0.5 * rated_ah)
        self._discharges, self._cut_off = DischargeMeter(rated_ah), CutOffLearner(settings.hazard)
        self._charger, self._life = ChargeTimer(), LifeForecast(settings.health.end_of_life, self._rng)
        self._parts: dict[str, Stateful] = {
            "lessons": self._lessons,
            "full": self._full,
            "health": self._health,
            "discharges": self._discharges,
            "cut_off": self._cut_off,
            "charger": self._charger,
            "life": self._life,
        }
        self._activity: Activity | None = None
        self._has_failed = self._was_cut_off = self._knows_empty = False

    @property
    def is_floor(self) -> bool:
        return self._cut_off.is_floor

    def between_runs(self, observation: Observation, belief: Belief) -> Array | None:
        is_charging, was_charging = observation.activity == "charging", self._activity == "charging"
        anchor = None if is_charging else self._full.anchor
        has_turned = is_charging != was_charging or self._was_cut_off
        particles, health = None, self._health
        if anchor or self._lessons.ends_run(observation, has_turned):
            if self._lessons.end_run(belief, anchor, self._was_cut_off, health.empty_soc, health.current):
                particles = self._start_from_lesson(observation, belief)
            elif anchor:
                particles = anchor_particles(belief, anchor, self._rng)
        if was_charging and not is_charging:
            soc = anchor.soc if anchor else self._filling(observation, belief).soc
            self._charger.end(bool(anchor), soc, self._lessons.model.capacity_ah)
            self._full.end_charge()
        return particles

    def note_jump(self, jump: Jump) -> None:
        if jump.notice:
            self._end_discharge()
            self._lessons.drop_run()
        self._lessons.doubt_soc(0.5)
        if jump.is_new_unit:
            self._begin_unit()
            self._announce()

    def observe(self, observation: Observation, belief: Belief, has_failed: bool) -> Sequence[Notice]:
        model, hazard = self._lessons.model, self._cut_off.hazard
        self._was_cut_off, self._has_failed = has_failed and not self._has_failed, has_failed
        self._activity = observation.activity
        ah = self._lessons.add(observation, belief, self._was_cut_off)
        if observation.guessed_s > HARMLESS_GUESS_S:
            self._lessons.drop_run()
        is_exact = not (observation.guessed_s or observation.inputs.resolution)
        if observation.activity == "charging" and not observation.guessed_s:
            self._follow_charge(observation, belief, -ah)
        if is_exact and (not belief.outliers or self._was_cut_off):
            self._cut_off.add(observation)
        if self._discharges.add(observation, ah, has_failed) or self._was_cut_off:
            self._end_discharge()
        if self._cut_off.hazard is not hazard:
            self._announce()
        if self._health.add(observation.usage, model.warmth(observation.inputs)) or not self._knows_empty:
            self._health.locate_empty(model, self._cut_off.hazard, belief)
            self._knows_empty = True
        notices, self._notices = self._notices, []
        return notices

    def report(self, observation: Observation, belief: Belief | None) -> PackReport:
        cycles, to_full = self._discharges.cycles, None
        if belief and observation.activity == "charging":
            to_full = self._charger.to_full(self._filling(observation, belief))
        gauge = self._health.gauge(self._lessons.model, self._lessons.scale)
        return PackReport(cycles, self._life.remaining(cycles), to_full, gauge)

    def get_state(self) -> State:
        unit, run = get_states(self._parts)
        run |= {"activity": self._activity, "has_failed": self._has_failed, "was_cut_off": self._was_cut_off}
        run["knows_empty"] = self._knows_empty
        return State(unit | {"rng": self._rng.bit_generator.state, "rated_ah": self._rated.capacity_ah}, run)

    def set_state(self, unit: Values, run: Values) -> None:
        set_states(self._parts, unit, run)
        self._rng.bit_generator.state, self._activity = unit["rng"], run["activity"]
        self._has_failed, self._was_cut_off = run["has_failed"], run["was_cut_off"]
        self._knows_empty = run["knows_empty"]
        self._announce()

    def _announce(self) -> None:
        settings = self._given.settings.model_copy(update={"hazard": self._cut_off.hazard})
        self._adopt(replace(self._given, dynamics=self._lessons.model, settings=settings))

    def _start_from_lesson(self, observation: Observation, belief: Belief) -> Array:
        """Adopt the model that the last run taught, note the health by it, and return its particles."""
        self._announce()
        model, particles = self._lessons.model, self._lessons.particles(belief, observation.inputs, self._rng)
        fresh = Belief.of(particles, np.zeros(particles.shape[1]))
        self._health.locate_empty(model, self._cut_off.hazard, fresh)
        health = self._health.gauge(model, Scale()).health(particles)
        # Quantiles leave out the odd particles, which stand for a leap in the next run.
        low, median, high = quantiles(health, fresh.weights, np.array([0.16, 0.5, 0.84])).tolist()
        self._life.add(self._discharges.cycles, median, (high - low) / 2)
        return particles

    def _end_discharge(self) -> None:
        if notice := self._discharges.end(self._was_cut_off):
            self._notices.append(notice)
        self._cut_off.end_discharge(is_whole=notice is not None)

    def _follow_charge(self, observation: Observation, belief: Belief, ah: float) -> None:
        current, voltage = -float(observation.inputs["current"]), observation.reading
        self._charger.count(ah, observation.dt)
        if current > CHARGER_OFF * self._rated.capacity_ah and not math.isnan(voltage):
            self._charger.add(current, voltage, observation.dt)
            self._full.add(current, voltage, self._resistance(observation, belief))

    def _resistance(self, observation: Observation, belief: Belief) -> float:
        """Under a steady current, near the top."""
        model, factors = self._lessons.model, resistance_factors(belief.particles.dot(belief.weights))
        resistances = model.curves_at(1 - TAPER_SOC)[1:4]
        return model.warmth(observation.inputs) * float(factors.dot(resistances))

    def _filling(self, observation: Observation, belief: Belief) -> Filling:
        model, x = self._lessons.model, belief.particles
        capacity_ah = float(belief.weights.dot(x[CAPACITY]))
        to_go_ah, sd = mean_and_sd(model.charge_at(1.0, x) - model.charge_at(x[SOC], x), belief.weights)
        # Near the top a pack is a capacitor, which charges through its resistance.
        low, high = model.curves_at(1 - TAPER_SOC)[0], model.curves_at(1.0)[0]
        farads = 3600 * capacity_ah * TAPER_SOC / max(high - low, 1e-3 * high)
        taper_s = farads * self._resistance(observation, belief)
        return Filling(1 - to_go_ah / capacity_ah, sd, capacity_ah, taper_s)
