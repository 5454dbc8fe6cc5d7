"""The time of failure, as the first passage of simulated paths into the hazard.

At each step a path fails with some probability. The weight that fails moves into the distribution and
is gone, so no path counts twice, even one that recovers. Whatever weight is left at the horizon stays
out of the distribution.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.random import Generator

from pfstream.dynamics import Dynamics, Inputs, Load
from pfstream.forecast import Stage
from pfstream.prognosis.distribution import EventTime
from pfstream.prognosis.fan import Fan
from pfstream.prognosis.hazard import Hazard
from pfstream.prognosis.paths import paths_for
from pfstream.weighted import Array

# Crossings are placed within a step to this fraction of it, so that long steps do not show in the quantiles.
SLICES_PER_STEP = 4
# With less weight than this left, no reported figure can change.
NEGLIGIBLE = 1e-6
_NO_MASS = np.zeros(SLICES_PER_STEP)


def first_passage(
    dynamics: Dynamics,
    hazard: Hazard,
    x: Array,
    u: Inputs,
    stages: Sequence[Stage],
    futures: Iterable[Mapping[str, Load]],
    rng: Generator,
    closest: float = math.inf,
    method: str = "integrated",
    weights: Array | None = None,
) -> tuple[EventTime, Fan]:
    """Run paths from the states `x`, of equal weight unless told, until all have failed or the stages end."""
    on, count = hazard.on or dynamics.watched, x.shape[1]
    weights = np.full(count, 1.0 / count) if weights is None else weights
    own = hazard.unit_margins(count, closest, rng)
    margin = hazard.margin(dynamics.quantity(on, x, u)) - own
    paths = paths_for(method, dynamics)(x, u, weights, own, margin, rng)
    times, masses = [0.0], []
    watched, survivors = [dynamics.quantity(dynamics.watched, x, u)], [weights]

    for dt, loads in zip((stage.dt for stage in stages for _ in range(stage.steps)), futures, strict=False):
        x, peaks = dynamics.leap(paths.x, paths.u, paths.loads(loads), dt, paths.noise(dynamics.noises))
        u = paths.u.updated(peaks)
        paths.x, paths.u, level = x, u, dynamics.quantity(on, x, u)
        before, paths.margin = paths.margin, hazard.margin(level) - paths.own
        crossing = hazard.crossing(before, paths.margin, dt, dynamics.diffusion(on, x), rng)
        times.append(times[-1] + dt)
        masses.append(_by_slice(paths.fail(crossing[0]), crossing[1]) if crossing else _NO_MASS)
        if crossing and paths.weights.sum() < NEGLIGIBLE:
            break
        watched.append(level if on == dynamics.watched else dynamics.quantity(dynamics.watched, x, u))
        survivors.append(paths.weights)
        if crossing:
            paths.regroup()

    cumulative = np.concatenate([[0.0], *masses]).cumsum()
    if cumulative[-1] > 1 - NEGLIGIBLE:
        cumulative /= cumulative[-1]
    edges = np.interp(np.arange(len(cumulative)) / SLICES_PER_STEP, np.arange(len(times)), times)
    return EventTime(edges, cumulative), Fan.of(times[: len(watched)], watched, survivors)


def at_step_ends(event_time: EventTime) -> EventTime:
    """With each step's mass centred on the step's end, instead of where the paths crossed within it."""
    ends, cumulative = event_time.times[::SLICES_PER_STEP], event_time.cumulative[::SLICES_PER_STEP]
    halves = np.diff(ends) / 2
    return EventTime(np.append(0.0, ends + np.append(halves, halves[-1])), np.append(0.0, cumulative))


def _by_slice(mass: Array, when: Array) -> Array:
    slices = np.minimum((when * SLICES_PER_STEP).astype(np.intp), SLICES_PER_STEP - 1)
    return np.asarray(np.bincount(slices, mass, SLICES_PER_STEP), np.float64)
