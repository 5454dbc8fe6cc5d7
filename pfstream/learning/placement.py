"""Weighs the places on the model's curve where the stretch that a pack has shown could lie.

Runs give the voltage against the charge, and only the model's curve turns that into SOC. On LFP's plateau a
small pack with a flat curve looks like a large one with a steep curve. The Gaussian belief settles on one of
them, and grows too sure of it. So its capacity is judged again here, against a grid of all the others.
"""

import math
from typing import NamedTuple

import numpy as np

from pfstream.dynamics.battery.model import Battery
from pfstream.learning.corrections import CAPACITY, KNOTS, highest_fitted, ocv_prior
from pfstream.learning.curves import ROW_SD, CurveBelief
from pfstream.weighted import Array

# The stretch is compared at this many points.
POINTS = 10
# The curves' prior is wide, so that an unusual cell does not bend the capacity. Cells differ by about this
# share of it.
CELL_SPREAD = 0.7
# Runs that came above this SOC were anchored there by a full charge.
ANCHORED_SOC = 0.97
# Each end of the stretch is tried this far from its learnt SOC: finely for a knee, and far for a plateau.
_OFFSETS = 0.02 * np.sinh(np.linspace(-4.2, 4.2, 25))


class Placements(NamedTuple):
    weights: Array
    lowest: Array
    """The SOC of the stretch's lower end."""
    larger: Array
    """The capacity, over the learnt one."""

    def rms(self, errors: Array) -> float:
        return math.sqrt(self.weights @ errors**2)


def weigh_placements(curves: CurveBelief, lowest: float, highest: float) -> Placements:
    """`lowest` and `highest` are the stretch's ends on the learnt curves, neither under 0."""
    model, is_anchored = curves.model, highest > ANCHORED_SOC
    highest = max(highest, lowest + 0.02)
    offsets = np.meshgrid(_OFFSETS, [0.0] if is_anchored else _OFFSETS)
    low, high = lowest + offsets[0].ravel(), highest + offsets[1].ravel()
    cell = np.hypot(0.02, low - lowest) * np.hypot(0.02, high - highest)
    is_possible = (low >= 0) & (high <= max(highest, 1.0)) & (high > low + 0.01)
    low, high, cell = low[is_possible], high[is_possible], cell[is_possible]
    larger = (highest - lowest) / (high - low)

    # At each placement, the learnt curve is the model's plus a correction, whose prior gives the likelihood.
    soc = np.linspace(lowest, max(min(highest, highest_fitted(model), 1.0), lowest + 0.01), POINTS)
    placed = low[:, None] + (soc - lowest) / larger[:, None]
    errors = curves.curves(soc)["ocv"] - model.exact_curves(placed)[0]
    covariance = CELL_SPREAD**2 * ocv_prior(model, soc) + curves.ocv_covariance(soc)
    covariance += (0.5 * ROW_SD * model.ocv[-1]) ** 2 * np.eye(POINTS)
    cost = (errors.T * np.linalg.solve(covariance, errors.T)).sum(axis=0)
    # An aged pack may be far outside what its model expects of a new one.
    learnt = curves.mean[CAPACITY]
    cost += ((learnt + np.log(larger)) / max(model.capacity_sd, abs(learnt), 0.01)) ** 2
    # The prior is even in the stretch's position and goes by the log of its length, hence `larger`.
    weights = cell * larger * np.exp(-0.5 * (cost - cost.min()))
    return Placements(weights / weights.sum(), low, larger)


def least_capacity_sd(model: Battery, lowest: float) -> float:
    """How well any number of runs from full down to this SOC could show the capacity, before any is seen."""
    soc = KNOTS[(lowest - 0.01 <= KNOTS) & (highest_fitted(model) >= KNOTS)]
    above, below = (model.exact_curves(np.minimum(soc + step, 1.0))[0] for step in (0.005, -0.005))
    stretch = (above - below) / 0.01 * (1 - soc)
    information = stretch @ np.linalg.solve(CELL_SPREAD**2 * ocv_prior(model, soc), stretch)
    return math.sqrt(1 / (information + 1 / (model.capacity_sd**2 + 1e-6)))
