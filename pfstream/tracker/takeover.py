"""Fits a tracker's state to another model of the same kind, so that it goes on from its present estimate.

It works on the state as plain data, so the old model is not needed. The clock, the counters, the history of
the load and the plan are kept as they are. The filter starts again from its particles, as after a lesson.
"""

import math

import numpy as np
from numpy.random import Generator

from pfstream.dynamics.base import Dynamics, PartlyLinear
from pfstream.dynamics.observation import Observation
from pfstream.filters import FILTERS
from pfstream.filters.belief import Belief
from pfstream.filters.resampling import systematic
from pfstream.learning.pack import without_curves
from pfstream.model import Model
from pfstream.state import State, Values
from pfstream.tracker.tracker import Tracker
from pfstream.weighted import Array, mean_and_sd

# If the last reading is further than this from what the new model expects, the estimate is moved to it.
AGREES_WITHIN_SD = 3.0


def take_over(tracker: Tracker, values: Values, has_new_parameters: bool) -> None:
    """Make a new tracker go on from what `to_values` gave under another model. It must then predict again."""
    blank = tracker.to_values()

    def fitted(unit: Values, run: Values) -> State:
        return _fitted(State(dict(unit), dict(run)), tracker.model, blank, has_new_parameters)

    unit, run = fitted(values["unit"], values["run"])
    saved = [[start, *fitted(*state)] for start, *state in values["saved"]]
    tracker.set_values(values | {"unit": unit, "run": run, "saved": saved, "before_suspicion": None})


def _fitted(state: State, model: Model, blank: Values, has_new_parameters: bool) -> State:
    """`blank` is a new tracker's values, from which a part starts afresh."""
    unit, run = state
    # The draws go on from the old filter's, so the result depends only on the asset's past.
    rng = np.random.default_rng(0)
    rng.bit_generator.state = unit["filter"]["rng"]
    if "replacement" in unit:  # it may hold a former part's particles
        unit["replacement"], run["replacement"] = blank["unit"]["replacement"], blank["run"]["replacement"]
    if blank["unit"]["preprocessor"].keys() != unit["preprocessor"].keys():
        unit["preprocessor"] = blank["unit"]["preprocessor"]
    if has_new_parameters and unit["learner"]:
        afresh = State(blank["unit"]["learner"], blank["run"]["learner"])
        unit["learner"], run["learner"] = without_curves(State(unit["learner"], run["learner"]), afresh)
    particles = _particles(model, unit["filter"], run["filter"], rng)
    if particles is not None and has_new_parameters:
        observation = Observation.from_values(run["logbook"]["observation"])
        particles = model.dynamics.inherit(particles, observation.inputs, rng)
        if not run["filter"]["outliers"] and _disagrees(model.dynamics, particles, observation):
            particles = model.dynamics.relocate(particles, observation.inputs, observation.reading, rng)
    new = FILTERS[model.filter_method](model.dynamics, model.settings.filter, rng)
    unit["filter"], run["filter"] = new.get_state(None if particles is None else new.restart(particles))
    return state


def _particles(model: Model, unit: Values, run: Values, rng: Generator) -> Array | None:
    """As many equally likely particles as the model asks for, from any filter's state."""
    if unit["log_weights"] is None:
        return None
    dynamics, count = model.dynamics, model.settings.filter.particles
    rows = unit["particles"] | run["particles"]
    belief = Belief.of(np.stack([rows[name] for name in dynamics.states]), unit["log_weights"])
    x = belief.particles.take(systematic(belief.weights, count, rng), axis=1)
    if "root" in unit and isinstance(dynamics, PartlyLinear):  # the marginal filter stores only means
        x[dynamics.linear_rows] += unit["root"].dot(rng.standard_normal((len(unit["root"]), count)))
    return x


def _disagrees(dynamics: Dynamics, x: Array, observation: Observation) -> bool:
    if math.isnan(observation.reading) or observation.activity == "charging":
        return False
    misfits = dynamics.misfit(x, observation.inputs, observation.reading)
    mean, sd = mean_and_sd(misfits, np.full(len(misfits), 1 / len(misfits)))
    return abs(mean) > AGREES_WITHIN_SD * math.hypot(sd, 1.0)
