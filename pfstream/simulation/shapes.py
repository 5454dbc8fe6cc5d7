"""Simulated lives of one feature, in the shapes that bearings show.

They do not come from the equations of the kind `rig`, which claims only to cope with all of them.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.random import Generator

from pfstream.dynamics import Inputs
from pfstream.dynamics.wear.rig import Rig
from pfstream.sample import Sample
from pfstream.weighted import Array

FEWEST_SAMPLES, MOST_SAMPLES = 200, 800


def _since_onset(age: Array, rng: Generator) -> Array:
    onset = rng.uniform(0.3, 0.85)
    return np.asarray(np.maximum(age - onset, 0.0) / (1 - onset))


def _steady(age: Array, rng: Generator) -> Array:
    return np.asarray(age ** rng.uniform(0.8, 2.0))


def _growing(age: Array, rng: Generator) -> Array:
    bend = rng.uniform(0.5, 4.0)
    return np.asarray(np.expm1(bend * _since_onset(age, rng)) / np.expm1(bend))


def _levelling(age: Array, rng: Generator) -> Array:
    level, knots = rng.uniform(0.2, 0.6), [0, rng.uniform(0.1, 0.4), rng.uniform(0.7, 0.95), 1]
    return np.asarray(np.interp(_since_onset(age, rng), knots, [0, level, level, 1]))


def _healing(age: Array, rng: Generator) -> Array:
    peak, knots = rng.uniform(0.3, 0.8), [0, rng.uniform(0.1, 0.4), rng.uniform(0.5, 0.7), 0.85, 1]
    return np.asarray(np.interp(_since_onset(age, rng), knots, [0, peak, 0.3 * peak, 0.5 * peak, 1]))


def _abrupt(age: Array, rng: Generator) -> Array:
    return np.asarray(np.interp(age, [rng.uniform(0.95, 0.99), 1], [0, 1]))


SHAPES: dict[str, Callable[[Array, Generator], Array]] = {
    "growing": _growing,
    "healing": _healing,
    "levelling": _levelling,
    "steady": _steady,
    "abrupt": _abrupt,
}
"""Each gives the share of the way to the limit at each share of the life."""


def simulate_shape(rig: Rig, seed: int, step: float) -> Iterator[Sample]:
    """A life that ends at the limit. Seeds take the shapes in turn, and the noise doubles with the wear."""
    rng, usual = np.random.default_rng([abs(seed), seed < 0]), rig.past(Inputs())
    count = int(rng.integers(FEWEST_SAMPLES, MOST_SAMPLES))
    worn = list(SHAPES.values())[seed % len(SHAPES)](np.linspace(0, 1, count), rng)
    readings = usual.baseline + usual.way * worn + usual.noise * (1 + worn) * rng.standard_normal(count)
    return (Sample(k * step, {rig.measurement: reading}) for k, reading in enumerate(readings.tolist()))
