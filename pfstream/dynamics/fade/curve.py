"""The double exponential of capacity fade, p1·exp(p2·t) + p3·exp(p4·t), on the scale of one life.

The four p are so correlated that no simple prior fits them. So time is counted in lives, as the *phase*,
and the loss as a share of the way from new to worn out. Each term then runs from 0 to 1, and what is left
to learn is the shape, which cells share, and the length of the life, which they do not.
"""

from collections.abc import Sequence

import numpy as np

from pfstream.weighted import Array

SHAPE = ("log_life", "knee_logit", "log_sharpness", "bend", "break_in", "log_break_in_time")
# Ages are capped at this many lives, so that the curve stays finite.
LAST_PHASE = 20.0
# A new cell's capacity is assumed to settle over about the first tenth of its life.
SETTLING_PHASE = 0.1


def life(log_life: Array) -> Array:
    return np.asarray(np.exp(np.minimum(np.maximum(log_life, -40.0), 40.0)))


def loss(age: Array, shape: Array, correction: Sequence[float] = ()) -> Array:
    """The share of the way to worn out. `shape` has a row for each name in `SHAPE`."""
    phase, knee_share, sharpness, bend = _terms(age, shape)
    worn = (1 - knee_share) * _growth(phase, bend) + knee_share * _growth(phase, sharpness)
    gained = -np.expm1(-np.maximum(age, 0.0) / life(shape[5]))
    worn = worn + shape[4] * (np.minimum(worn, 1.0) - 1) * gained
    if len(correction):
        worn += np.interp(phase, np.linspace(0.0, 1.0, len(correction)), correction)
    return np.asarray(worn)


def steepness(age: Array, shape: Array) -> Array:
    """The two exponentials' loss in a life, at today's rate."""
    phase, knee_share, sharpness, bend = _terms(age, shape)
    return (1 - knee_share) * _slope(phase, bend) + knee_share * _slope(phase, sharpness)


def straying(age: Array, shape: Array, level: float, knee: float, settling: float) -> Array:
    """The variance that a cell's loss gains in a life: more while it is new, and past its knee."""
    phase, knee_share, sharpness, _ = _terms(age, shape)
    past_knee = knee * knee_share * _slope(phase, sharpness)
    unsettled = np.exp(-phase / SETTLING_PHASE) / SETTLING_PHASE
    return np.asarray(level**2 + past_knee**2 + settling**2 * unsettled)


def _terms(age: Array, shape: Array) -> tuple[Array, Array, Array, Array]:
    # A heavy-tailed prior draws some absurd shapes, which must stay finite.
    log_life, knee_logit, log_sharpness, bend = shape[:4]
    return (
        np.minimum(np.maximum(age, 0.0) / life(log_life), LAST_PHASE),
        0.5 + 0.5 * np.tanh(0.5 * knee_logit),
        np.exp(np.minimum(np.maximum(log_sharpness, -3.0), 3.5)),
        np.minimum(np.maximum(bend, -4.0), 4.0) + 1e-9,
    )


def _growth(phase: Array, rate: Array) -> Array:
    """An exponential from 0 to 1. It goes on in a straight line, so that it never overflows."""
    grown = np.expm1(rate * np.minimum(phase, 1.0))
    return np.asarray((grown + rate * (grown + 1) * np.maximum(phase - 1, 0.0)) / np.expm1(rate))


def _slope(phase: Array, rate: Array) -> Array:
    return np.asarray(rate * np.exp(rate * np.minimum(phase, 1.0)) / np.expm1(rate))
