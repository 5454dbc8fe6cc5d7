"""Where a fleet's units fail: at the threshold, or each at a level of its own."""

import numpy as np

from pfstream.fitting.fleet.paths import Mask
from pfstream.settings import Table
from pfstream.weighted import Array

# As shares of the way to failure: a zone too small to matter, and the width to expect before any is seen.
NEGLIGIBLE = 0.01
USUAL_SD = 0.1


def fit_zone(margins: Array, failed: Mask, crossed: Mask, way: float) -> Table:
    """`margins` are how far short of the threshold each unit truly was at its last reading."""
    from scipy.special import log_ndtr

    # A unit that is past the threshold at an inspection failed at it, some time before.
    margins = np.where(crossed, np.maximum(margins, 0.0), margins) / way
    ends = margins[failed]
    if not len(ends) or np.mean(ends**2) < NEGLIGIBLE**2:
        return {}
    usual = min(float(np.sqrt(np.mean(ends**2))), USUAL_SD)
    sd = np.geomspace(usual / 10, usual + 5 * np.ptp(ends), 60)
    shift = ends.mean() + sd * np.linspace(-4, 4, 81)[:, None]
    z = (margins[:, None, None] - shift) / sd
    # A censored unit's own level lies further on than it got. One made-up unit keeps the sd from zero.
    log_odds = np.where(failed[:, None, None], -0.5 * z**2 - np.log(sd), log_ndtr(z)).sum(axis=0)
    weights = np.exp(log_odds - log_odds.max() - 0.5 * (usual / 2 / sd) ** 2)
    weights /= weights.sum()
    mean = float((weights * shift).sum())
    spread = float(np.sqrt((weights * ((shift - mean) ** 2 + sd**2)).sum()))
    if (crossed == failed).all():
        # Noisy readings cross early, but no unit outlasts the threshold itself.
        mean, spread = max(mean, 0.0), min(spread, max(mean, 0.0) / 2)
    return {"unit_shift": mean * way, "unit_sd": spread * way}
