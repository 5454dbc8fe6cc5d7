"""The tracker's smaller parts: its belief, and its counters and events."""

from pfstream.dynamics.observation import Jump, Notice, Observation, Preprocessor
from pfstream.filters import ParticleFilter
from pfstream.filters.belief import Belief
from pfstream.filters.transients import TransientGuard
from pfstream.learning.base import Learner
from pfstream.state import State, Stateful, Values


class Estimator(Stateful):
    """A particle filter and its latest belief. It starts again from each lesson, and after a swap."""

    def __init__(self, particle_filter: ParticleFilter, preprocessor: Preprocessor, learner: Learner) -> None:
        self._filter, self._preprocessor, self._learner = particle_filter, preprocessor, learner
        self._guard = TransientGuard(particle_filter) if particle_filter.dynamics.wears else None
        self.belief: Belief | None = None

    def weigh_gap(self, observation: Observation) -> None:
        """Settle what probably happened in a gap, before any part counts on it."""
        u, belief = observation.inputs, self.belief
        if u.gap and belief:
            about = belief.particles, belief.weights, u, observation.reading, observation.dt
            u.gap = self._filter.dynamics.weigh_gap(u.gap, *about)
            if u.gap.chance > 0.5 and u.gap.guessed_km:
                km = observation.gains["distance_km"] + u.gap.guessed_km
                observation.gains = {**observation.gains, "distance_km": km}

    def update(self, observation: Observation) -> Notice | None:
        """Returns a notice if the readings show that the unit has been swapped or recharged."""
        if observation.is_stopped:
            return None
        before = self.belief
        if before and (particles := self._learner.between_runs(observation, before)) is not None:
            before = self._filter.restart(particles)
        self.belief = after = (self._guard or self._filter).step(before, observation)
        if not (before and after and after.jumped):
            return None
        dynamics, u = self._filter.dynamics, observation.inputs
        means = (
            float(each.weights @ dynamics.quantity(dynamics.watched, each.particles, u))
            for each in (before, after)
        )
        jump = Jump() if observation.follows_fault else self._preprocessor.explain_jump(*means)
        self._learner.note_jump(jump)
        if jump.is_new_unit:
            self.belief = self._filter.step(None, observation)
        return jump.notice

    def get_state(self) -> State:
        unit, run = self._filter.get_state(self.belief)
        return State(unit, run | {"transient": self._guard.to_values()} if self._guard else run)

    def set_state(self, unit: Values, run: Values) -> None:
        self.belief = self._filter.set_state(unit, run)
        if self._guard:
            self._guard.set_values(run.get("transient", {}))


class Logbook(Stateful):
    """Counts samples and time in use, and keeps notices until a step publishes them."""

    def __init__(self, samples: int, age: float) -> None:
        self.samples = samples
        self.age = age
        """The time in use since the unit was new or last charged."""
        self.observation: Observation | None = None
        """The latest that the filter took in."""
        self.notices: list[tuple[float, Notice]] = []
        self.gained: dict[str, float] = {}
        """What each of the kind's totals has gained since the last prediction."""

    def note(self, t: float, *notices: Notice) -> None:
        for notice in notices:
            self.notices.append((t, notice))

    def observe(self, t: float, observation: Observation) -> None:
        if observation.is_stopped and self.observation:  # what the readings showed still holds
            observation.inputs = self.observation.inputs.updated(observation.inputs)
        self.observation = observation
        self.note(t, *observation.notices)
        if observation.activity == "charging":
            self.age = 0.0
            return
        self.gained = {name: self.gained.get(name, 0.0) + gain for name, gain in observation.gains.items()}
        if observation.activity != "idle":
            self.age += observation.dt

    def get_state(self) -> State:
        observation = self.observation and self.observation.to_values()
        run = {"age": self.age, "observation": observation, "notices": self.notices, "gained": self.gained}
        return State({"samples": self.samples}, run)

    def set_state(self, unit: Values, run: Values) -> None:
        self.samples, self.age = unit["samples"], run["age"]
        self.gained = run.get("gained", {})
        self.observation = run["observation"] and Observation.from_values(run["observation"])
        self.notices = [(t, Notice(*notice)) for t, notice in run["notices"]]
