"""How one pack may differ from its model: the unknowns, their prior, and the voltage that they give.

The unknowns are the SOC, the capacity, and smooth corrections to the model's curves: the open-circuit
voltage, the extra voltage after a charge (hysteresis) and the resistances. `curves.py` estimates them.
"""

import math

import numpy as np

from pfstream.dynamics.battery.model import Battery
from pfstream.weighted import Array, smooth_root

# The corrections are linear between these SOCs, which are close where curves are steep.
KNOTS = np.array([0, 1, 2, 3.5, 5, 7.5, 10, 15, 20, 30, 40, 50, 60, 70, 80, 90, 95, 98, 99, 100]) / 100
# The places of the unknowns. The last three belong to one run: an error in the charge counted, and the
# run's own resistance and voltage, which temperature and rest change.
SOC, CAPACITY, BRANCHES = 0, 1, slice(2, 5)
OCV, HYSTERESIS, RESISTANCE = (slice(5 + k * len(KNOTS), 5 + (k + 1) * len(KNOTS)) for k in range(3))
LASTING = RESISTANCE.stop
COUNTING, RUN_RESISTANCE, RUN_VOLTAGE = range(LASTING, LASTING + 3)

# LFP's voltage rises by over this share above this SOC. That knee's width depends on the charger and on the
# cells' balance, and fitting it would move the capacity a little further at each charge.
STEEP_RISE, STEEP_SOC = 0.04, 0.96


def voltage_and_slopes(
    model: Battery, unknowns: Array, soc: Array, currents: Array, charged: Array
) -> tuple[Array, Array]:
    """The terminal voltage, and its slope along each unknown at a fixed SOC."""
    both = np.concatenate([soc, soc + 0.004, soc - 0.004])
    ocv, *resistances, _, hysteresis = model.exact_curves(both)
    ocv += model.ocv[-1] * np.maximum(both - 1.0, 0.0)  # no pack is much more than full
    ocv_fix, hysteresis_fix, resistance_fix = (
        np.interp(both, KNOTS, unknowns[curve]) for curve in (OCV, HYSTERESIS, RESISTANCE)
    )
    log_factors = resistance_fix + unknowns[RUN_RESISTANCE] + unknowns[BRANCHES, None]
    drops = np.exp(np.minimum(log_factors, 8.0)) * resistances * np.tile(currents, 3)
    rest = ocv + ocv_fix + np.tile(charged, 3) * (hysteresis + hysteresis_fix)
    voltage, above, below = (rest - drops.sum(axis=0) + unknowns[RUN_VOLTAGE]).reshape(3, -1)
    shares, drops = knot_shares(soc), drops[:, : len(soc)]
    slopes = np.zeros((len(soc), len(unknowns)))
    slopes[:, SOC], slopes[:, BRANCHES] = (above - below) / 0.008, -drops.T
    slopes[:, RUN_RESISTANCE], slopes[:, RUN_VOLTAGE] = -drops.sum(axis=0), 1.0
    slopes[:, OCV], slopes[:, HYSTERESIS] = shares, shares * charged[:, None]
    slopes[:, RESISTANCE] = shares * slopes[:, [RUN_RESISTANCE]]
    return voltage, slopes


def ocv_prior(model: Battery, soc: Array) -> Array:
    """The prior covariance of the open-circuit voltage at these SOCs."""
    broad, fine = curve_priors(model)
    shares = knot_shares(soc)
    return np.asarray(shares @ (broad + fine)[OCV, OCV] @ shares.T)


def highest_fitted(model: Battery) -> float:
    """Samples above this SOC are left out of the fit."""
    below, top = model.exact_curves(np.array([STEEP_SOC, 1.0]))[0]
    return STEEP_SOC if top > (1 + STEEP_RISE) * below else math.inf


def curve_priors(model: Battery) -> tuple[Array, Array]:
    """The prior covariance of the curves' corrections, as a broad part and a fine one."""
    sd = np.interp(KNOTS, model.soc, model.ocv_sd)
    # Curves change over less SOC near empty and near full, so those ends are stretched.
    places = KNOTS - 0.25 * np.exp(-KNOTS / 0.06) + 0.2 * np.exp((KNOTS - 1) / 0.02)
    shape_sd = min(model.resistance_sd, 0.5) * (0.5 + 1.5 * np.exp(-KNOTS / 0.1))
    broad, fine = np.zeros((2, LASTING, LASTING))
    for covariance, curve, spread, length in [
        (broad, OCV, np.full_like(sd, 3 * sd.min()), 0.7),
        (fine, OCV, sd, 0.15),
        (fine, HYSTERESIS, sd, 0.3),
        (fine, RESISTANCE, shape_sd, 0.4),
    ]:
        root = smooth_root(places / length, spread)
        covariance[curve, curve] = root @ root.T
    return broad, fine


def knot_shares(soc: Array) -> Array:
    """The share of each knot's correction at each SOC."""
    place = np.interp(soc, KNOTS, np.arange(len(KNOTS)))
    return np.asarray(np.maximum(1 - np.abs(place[:, None] - np.arange(len(KNOTS))), 0.0))
