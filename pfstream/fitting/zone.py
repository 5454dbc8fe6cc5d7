"""The hazard zone: how far short of the threshold units fail, and how much they differ in that.

Every kind's zone is fitted here. A unit's *margin* is its distance from the threshold, on the safe side.
The margins at failure are taken to be normal. A prior on their sd keeps the zone wide when units are few.
"""

import math

import numpy as np

from pfstream.settings import Table
from pfstream.weighted import Array

# The prior sd counts as this many units, so that the data outweigh it from the fourth unit on.
PRIOR_UNITS = 2
# One unit's zone is √2 times the prior sd, as its mean is uncertain. With no unit, it is a little wider.
UNSEEN_FACTOR = 1.5
# The prior spread of the levels at failure, as a share of the distance from new to the threshold.
USUAL_SPREAD = 0.1
# Each round of expectation-maximisation is cheap, and this many settle a fleet that is mostly censored.
ROUNDS = 200


def fit_zone(failures: Array, usual_sd: float, survivors: Array | None = None) -> Table:
    """The zone of the next unit, from the margins at which units failed and those which others survived."""
    count = len(failures)
    if not count:
        return {"unit_shift": 0.0, "unit_sd": UNSEEN_FACTOR * usual_sd}
    margins, variances = failures, np.zeros(0)
    for _ in range(ROUNDS):
        mean = float(margins.mean())
        squares = np.sum((margins - mean) ** 2) + variances.sum() + PRIOR_UNITS * usual_sd**2
        sd = math.sqrt(squares / (len(margins) - 1 + PRIOR_UNITS))
        if survivors is None:
            break
        expected, variances = _normal_below(survivors, mean, sd)
        margins = np.append(failures, expected)
    return {"unit_shift": mean, "unit_sd": sd * math.sqrt(1 + 1 / count)}


def next_sd(values: Array, usual_sd: float) -> float:
    """The same estimate for any quantity: the sd of its next value about the mean of these."""
    return float(fit_zone(values, usual_sd)["unit_sd"])


def usual_zone_sd(failures: Array, distance: float) -> float:
    """A prior sd that makes a lone unit's zone as wide as its margin, up to the usual spread."""
    return min(math.sqrt(np.mean(failures**2)), USUAL_SPREAD * distance) / math.sqrt(2)


def _normal_below(limits: Array, mean: float, sd: float) -> tuple[Array, Array]:
    """The mean and variance of a normal below each limit: a survivor fails at less than its last margin."""
    from scipy.special import erfcx

    z = (limits - mean) / sd
    density_over_mass = math.sqrt(2 / math.pi) / erfcx(-z / math.sqrt(2))
    return mean - sd * density_over_mass, sd**2 * (1 - density_over_mass * (z + density_over_mass))
