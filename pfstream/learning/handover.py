"""Turns the belief about a pack's curves into a model and particles, for the filter to start a run from.

Within a run the filter holds the curves fixed, so it is sure of the capacity where the curves have been seen.
All that is uncertain about the whole capacity is put below the lowest SOC seen lately (`unsure_below_soc`).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pfstream.dynamics.battery import model as rows
from pfstream.dynamics.battery.model import Battery
from pfstream.dynamics.observation import Inputs
from pfstream.filters.belief import Belief
from pfstream.learning.corrections import CAPACITY, KNOTS, SOC
from pfstream.learning.curves import ROW_SD, CurveBelief
from pfstream.learning.health import Scale
from pfstream.learning.placement import weigh_placements
from pfstream.state import Values
from pfstream.weighted import Array

# How the next run's capacity, SOC and resistances differ from those learnt, and the share of particles that
# is kept for a leap. They are round figures from the measured lives of docs/explanation/battery-accuracy.md.
CAPACITY_SD, SOC_SD, RESISTANCE_SD, ODD_SHARE = 0.011, 0.004, 0.15, 0.03
# This much SOC above empty always counts as unsure, since the knee is never quite the same.
KNEE = 0.15
# Beyond this, the lognormal of the unsure charge would have an absurd tail.
MOST_UNSURE_SD = 0.8
# An sd of a capacity's logarithm that says that nothing is known. A far larger one would overflow.
UNKNOWN_SD = 2.0


class Seen(NamedTuple):
    """The SOCs that runs have been learnt from."""

    lowest: float = 1.0
    highest: float = 0.0
    lowest_lately: float = 1.0


def learnt_parameters(
    curves: CurveBelief, seen: Seen, empty_soc: float, usual_current: float
) -> tuple[Values, Scale]:
    """Those in which the learnt model differs from the rated one, and the uncertainty that they leave out."""
    soc = np.union1d(curves.model.soc, KNOTS)
    found = curves.curves(soc)
    # Where a curve is steep, the small error of SOC between two runs is a large one of voltage.
    scatter = np.hypot(ROW_SD * found["ocv"][-1], SOC_SD * np.gradient(found["ocv"], soc))

    lowest = max(seen.lowest, 0.0)
    others = weigh_placements(curves, lowest, seen.highest)
    # The part of the charge under the lowest SOC seen that lies beyond the cut-off is of no use.
    unusable = min(max(empty_soc, 0.0) / max(lowest, 0.01), 1.0)
    usable = others.larger * (1 - unusable * others.lowest) + unusable * lowest
    whole_sd = max(curves.capacity_sd, others.rms(np.log(others.larger)))
    usable_sd = max(curves.usable_sd(empty_soc, usual_current), others.rms(np.log(usable)))
    whole_sd, usable_sd = (_beyond(min(sd, UNKNOWN_SD), CAPACITY_SD) for sd in (whole_sd, usable_sd))
    unsure_below = min(max(seen.lowest_lately, empty_soc + KNEE, KNEE), 1.0)
    unsure_span = max(unsure_below - empty_soc, KNEE)
    unsure_sd = min(usable_sd / unsure_span, whole_sd / unsure_below, MOST_UNSURE_SD)
    changes = {name: curve.tolist() for name, curve in found.items()} | {
        "soc": soc.tolist(),
        "ocv_sd": np.hypot(curves.voltage_sd(soc, usual_current), scatter).tolist(),
        "capacity_ah": curves.capacity_ah,
        "capacity_sd": CAPACITY_SD,
        "resistance_sd": RESISTANCE_SD,
        "odd_share": ODD_SHARE,
        "unsure_below_soc": unsure_below,
        "unsure_sd": unsure_sd,
    }
    stretch_sd = _beyond(whole_sd, unsure_sd * unsure_below)
    health_sd = _beyond(usable_sd, unsure_sd * unsure_span)
    return changes, Scale(curves.soc_sds()[1], stretch_sd, health_sd)


def learnt_particles(model: Battery, curves: CurveBelief, belief: Belief, u: Inputs, rng: Generator) -> Array:
    """Particles of the learnt model, at the end of the run that taught it. `belief` is the filter's then."""
    x = model.initial(len(belief.weights), u, math.nan, rng)
    slope = curves.covariance[SOC, CAPACITY] / curves.covariance[CAPACITY, CAPACITY]
    larger = np.log(x[rows.CAPACITY] / model.capacity_ah).clip(-2 * CAPACITY_SD, 2 * CAPACITY_SD)
    x[rows.SOC] = rng.normal(curves.mean[SOC] + slope * larger, math.hypot(curves.soc_sds()[0], ROW_SD))
    x[rows.DEPTH] *= math.exp(-0.5 * model.unsure_sd**2)  # so that its mean is 1
    x[rows.CURVE_ERROR] = rng.normal(0.0, model.curves(x[rows.SOC])[4])
    x[rows.CHARGED : rows.OHMIC] = belief.particles[rows.CHARGED : rows.OHMIC].dot(belief.weights)[:, None]
    return x


def _beyond(sd: float, part_sd: float) -> float:
    """What is left of an uncertainty without an independent part of it."""
    return math.sqrt(max(sd**2 - part_sd**2, 0.0))
