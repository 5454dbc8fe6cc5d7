from itertools import repeat

import numpy as np
import pytest
from scipy import stats

from pfstream.dynamics.linear import Linear
from pfstream.forecast import Stage
from pfstream.prognosis.distribution import EventTime
from pfstream.prognosis.first_passage import first_passage
from pfstream.prognosis.hazard import Hazard

RISING = Hazard(threshold=1.0, direction="rising")


def passage(rate, noise, hazard, stage, paths=20_000):
    drift = Linear(rate=rate, rate_sd=0, value_noise=noise, measurement_sd=1)
    rng = np.random.default_rng(0)
    x = drift.initial(paths, {}, np.nan, rng)
    return first_passage(drift, hazard, x, {}, [stage], repeat({}), rng)[0]


def inverse_gaussian(rate, noise):
    shape = 1 / noise**2
    return stats.invgauss(1 / rate / shape, scale=shape)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("dt", [2.0, 10.0])
def test_drifting_brownian_motion_first_passes_at_an_inverse_gaussian_time(sign, dt):
    hazard = Hazard(threshold=sign, direction="rising" if sign > 0 else "falling")
    pmf = passage(sign * 0.01, 0.05, hazard, Stage(dt, int(1000 / dt))).pmf(now=0.0)
    edges = pmf.start + pmf.step * np.arange(1, len(pmf.mass) + 1)
    assert np.abs(pmf.mass.cumsum() - inverse_gaussian(0.01, 0.05).cdf(edges)).max() < 0.012


def test_mass_beyond_the_horizon_is_reported_and_not_normalised_away():
    event = passage(0.01, 0.05, RISING, Stage(2.0, 50))
    truth = inverse_gaussian(0.01, 0.05)
    assert event.beyond_horizon == pytest.approx(truth.sf(100), abs=0.01)
    assert event.pmf(0.0).mass.sum() + event.beyond_horizon == pytest.approx(1.0)
    summary = event.remaining(0.0)
    assert summary.median == pytest.approx(truth.median(), rel=0.02)
    assert summary.high is None and summary.mean is None


def test_a_path_that_crosses_many_times_counts_once():
    event = passage(0.0, 0.1, RISING, Stage(4.0, 100))
    by_reflection = 2 * stats.norm.sf(1.0, scale=0.1 * 20)
    assert 1 - event.beyond_horizon == pytest.approx(by_reflection, abs=0.01)


@pytest.mark.parametrize("dt", [1.0, 5.0, 20.0])
def test_a_hazard_zone_is_a_probability_for_each_reference_step(dt):
    zone = Hazard(threshold=1.0, direction="rising", sd=0.1)
    event = passage(0.01, 0.0, zone, Stage(dt, int(200 / dt)), paths=10)
    for end in (60, 80, 100):
        survival = np.prod(stats.norm.sf(0.01 * np.arange(1, end + 1), 1.0, 0.1))
        assert event.probability_by(end) == pytest.approx(1 - survival, abs=0.005)


def test_remaining_is_conditional_on_having_lasted():
    uniform = EventTime(np.array([0.0, 100.0, 200.0]), np.array([0.0, 0.0, 1.0]))
    assert uniform.remaining(40.0) == pytest.approx((110.0, 110.0, 62.5, 157.5))
    assert uniform.remaining(160.0) == pytest.approx((20.0, 20.0, 1.0, 39.0))
