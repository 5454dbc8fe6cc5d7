"""The time of failure, as the first passage of simulated paths into the hazard.

At each step a path fails with some probability p. Instead of tossing a coin, the share p of its weight
moves into the distribution and the rest goes on, so no path counts twice, even one that recovers.
Whatever weight is left at the horizon stays out of the distribution.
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
from pfstream.weighted import Array

SLICES_PER_STEP = 4
NEGLIGIBLE = 1e-6


def first_passage(
    dynamics: Dynamics,
    hazard: Hazard,
    x: Array,
    u: Inputs,
    stages: Sequence[Stage],
    futures: Iterable[Mapping[str, Load]],
    rng: Generator,
    closest: float = math.inf,
) -> tuple[EventTime, Fan]:
    """Run equally weighted paths from the states `x` until all have failed or the stages end."""
    on, paths = hazard.on or dynamics.watched, x.shape[1]
    weights = np.full(paths, 1.0 / paths)
    own = hazard.unit_margins(paths, closest, rng)
    margin = hazard.margin(dynamics.quantity(on, x, u)) - own
    times, masses = [0.0], []
    watched, survivors = [dynamics.quantity(dynamics.watched, x, u)], [weights]

    for dt, loads in zip((stage.dt for stage in stages for _ in range(stage.steps)), futures, strict=False):
        x, u = dynamics.leap(x, u, loads, dt, rng.standard_normal((dynamics.noises, paths)))
        before, margin = margin, hazard.margin(dynamics.quantity(on, x, u)) - own
        mass = np.zeros(SLICES_PER_STEP)
        if crossing := hazard.crossing(before, margin, dt, dynamics.diffusion(on, x), rng):
            probability, when = crossing
            slices = np.minimum((when * SLICES_PER_STEP).astype(np.intp), SLICES_PER_STEP - 1)
            mass += np.bincount(slices, weights * probability, SLICES_PER_STEP)
            weights = weights * (1.0 - probability)
        times.append(times[-1] + dt)
        masses.append(mass)
        if crossing and weights.sum() < NEGLIGIBLE:
            break
        watched.append(dynamics.quantity(dynamics.watched, x, u))
        survivors.append(weights)

    cumulative = np.concatenate([[0.0], *masses]).cumsum()
    if cumulative[-1] > 1 - NEGLIGIBLE:
        cumulative /= cumulative[-1]
    edges = np.interp(np.arange(len(cumulative)) / SLICES_PER_STEP, np.arange(len(times)), times)
    return EventTime(edges, cumulative), Fan.of(times[: len(watched)], watched, survivors)
