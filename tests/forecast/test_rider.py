"""A rider's forecast of consumption is as wide as that rider's simulated roads call for."""

import numpy as np
import pytest

from pfstream.dynamics.observation import Usage
from pfstream.forecast.rider import Rider

PACK_WH, BLOCK_WH, AHEAD = 500.0, 5.0, 30


@pytest.mark.parametrize("hill_sd", [0.06, 0.45])
def test_of_distances_given_80_percent_about_80_percent_are_reached(hill_sd):
    rng, rider, hill, kms = np.random.default_rng(0), Rider(PACK_WH), 0.0, []
    for _ in range(6000):
        hill = 0.85 * hill + hill_sd * np.sqrt(1 - 0.85**2) * rng.standard_normal()
        kms.append(BLOCK_WH / 12.0 * np.exp(hill + rng.normal(0.0, hill_sd / 2)))
    ranks = []
    for block, km in enumerate(kms[:-AHEAD]):
        if block >= 300 and block % AHEAD == 0:
            economy = rider.future(300, rng)
            paths = sum(BLOCK_WH * economy.step(BLOCK_WH) for _ in range(AHEAD))
            ranks.append(np.mean(paths < sum(kms[block : block + AHEAD])))
        rider.add(Usage(3600.0, {"power": BLOCK_WH, "speed_kmh": km}, {}))
    assert np.mean(np.array(ranks) > 0.2) == pytest.approx(0.8, abs=0.08)
    assert np.mean(np.array(ranks) > 0.8) == pytest.approx(0.2, abs=0.08)
