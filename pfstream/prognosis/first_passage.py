"""The time of failure, as the first passage of simulated paths into the hazard.

At each step a path fails with some probability. The weight that fails moves into the distribution and
is gone, so no path counts twice, even one that recovers. Whatever weight is left at the horizon stays
out of the distribution. The same paths give the distribution of any other total, such as the energy left.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pfstream import draws
from pfstream.dynamics import Dynamics, Inputs, Load
from pfstream.forecast import Stage
from pfstream.prognosis.distribution import EventTime
from pfstream.prognosis.fan import LEVELS
from pfstream.prognosis.hazard import Hazard
from pfstream.prognosis.paths import paths_for
from pfstream.prognosis.revision import Lineage
from pfstream.weighted import Array, quantiles

# Crossings are placed within a step to this fraction of it, so that long steps do not show in the quantiles.
SLICES_PER_STEP = 4
# With less weight than this left, no reported figure can change.
NEGLIGIBLE = 1e-6
_NO_MASS = np.zeros(SLICES_PER_STEP)


class Passage(NamedTuple):
    time: EventTime
    trace: tuple[list[float], list[Array], list[Array]]
    """The times, and at each the paths' watched quantity and their weights. `Fan.of` sums them up."""
    totals: dict[str, EventTime]
    survivors: tuple[Array, Array]
    """The states and the weights of the paths at the end."""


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
    lineage: Lineage | None = None,
    totals: Sequence[str] = (),
) -> Passage:
    """Run paths from the states `x`, of equal weight unless told, until all have failed or the stages end.

    `totals` names those of the kind's totals whose distribution is wanted.
    """
    on, count = hazard.on or dynamics.watched, x.shape[1]
    weights = np.full(count, 1.0 / count) if weights is None else weights
    own = hazard.unit_margins(count, closest, rng)
    rng = draws.stream(rng, "noise")
    margin = hazard.margin(dynamics.quantity(on, x, u)) - own
    paths = paths_for(method, dynamics, rng)(x, u, weights, own, margin, rng)
    paths.totals = {name: np.zeros(count) for name in totals}
    times, masses = [0.0], []
    ends: dict[str, list[tuple[Array, Array]]] = {}
    watched, survivors = [dynamics.quantity(dynamics.watched, x, u)], [weights]

    for dt, loads in zip((stage.dt for stage in stages for _ in range(stage.steps)), futures, strict=False):
        if lineage:
            lineage.begin_step(times[-1], paths)
        loads = paths.loads(loads)
        gains = dynamics.gains(paths.x, paths.u, loads, dt) if totals else {}
        x, peaks = dynamics.leap(paths.x, paths.u, loads, dt, paths.noise(dynamics.noises))
        u = paths.u.updated(peaks)
        paths.x, paths.u, level = x, u, dynamics.quantity(on, x, u)
        before, paths.margin = paths.margin, hazard.margin(level) - paths.own
        crossing = hazard.crossing(before, paths.margin, dt, dynamics.diffusion(on, x), rng)
        times.append(times[-1] + dt)
        if crossing:
            lost, when = paths.fail(crossing[0]), crossing[1]
            if lineage:
                lineage.fail(lost, when, dt)
            for name, gain in gains.items():
                ends.setdefault(name, []).append((paths.totals[name] + when * gain, lost))
        masses.append(_by_slice(lost, when) if crossing else _NO_MASS)
        paths.totals = {name: paths.totals[name] + gain for name, gain in gains.items()}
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
    found = {name: _distribution(ends.get(name, ()), float(cumulative[-1])) for name in paths.totals}
    trace = times[: len(watched)], watched, survivors
    return Passage(EventTime(edges, cumulative), trace, found, (paths.x, paths.weights))


def _distribution(ends: Sequence[tuple[Array, Array]], mass: float) -> EventTime:
    """From each step's totals at failure, and the weights that failed."""
    if mass < NEGLIGIBLE:
        return EventTime(np.array([0.0, 1.0]), np.zeros(2))
    totals, weights = (np.concatenate(column) for column in zip(*ends, strict=True))
    failed = weights > 0
    found = quantiles(np.maximum(totals[failed], 0.0), weights[failed] / weights.sum(), LEVELS)
    # The tiny slope keeps the points apart where the paths agree, and the margins leave room for a blur.
    found += np.arange(1, len(found) + 1) * 1e-9 * (found[-1] or 1.0)
    edges = np.concatenate([found[0] * np.array([0.0, 0.9, 0.97]), found, found[-1] * np.array([1.03, 1.1])])
    return EventTime(edges, mass * np.concatenate([[0, 0, 0], LEVELS, [1, 1]]))


def at_step_ends(event_time: EventTime) -> EventTime:
    """With each step's mass centred on the step's end, instead of where the paths crossed within it."""
    ends, cumulative = event_time.times[::SLICES_PER_STEP], event_time.cumulative[::SLICES_PER_STEP]
    halves = np.diff(ends) / 2
    return EventTime(np.append(0.0, ends + np.append(halves, halves[-1])), np.append(0.0, cumulative))


def _by_slice(mass: Array, when: Array) -> Array:
    slices = np.minimum((when * SLICES_PER_STEP).astype(np.intp), SLICES_PER_STEP - 1)
    return np.asarray(np.bincount(slices, mass, SLICES_PER_STEP), np.float64)
