from itertools import repeat

import numpy as np
import pytest
from scipy import stats

from pfstream import Tracker, load_model, simulate
from pfstream.dynamics import Inputs, Load
from pfstream.dynamics.wear.trends import Linear
from pfstream.forecast import Stage
from pfstream.prognosis.distribution import EventTime
from pfstream.prognosis.first_passage import first_passage
from pfstream.prognosis.hazard import Hazard
from pfstream.prognosis.paths import METHODS

RISING = Hazard(threshold=1.0, direction="rising")


def passage(rate, noise, hazard, stage, paths=20_000, method="integrated"):
    drift = Linear(rate=rate, rate_sd=0, value_noise=noise, measurement_sd=1)
    rng = np.random.default_rng(0)
    x = drift.initial(paths, Inputs(), np.nan, rng)
    return first_passage(drift, hazard, x, Inputs(), [stage], repeat({}), rng, method=method)[0]


def inverse_gaussian(rate, noise):
    shape = 1 / noise**2
    return stats.invgauss(1 / rate / shape, scale=shape)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("method", "dt"), [("integrated", 4.0), *((method, 10.0) for method in METHODS)])
def test_drifting_brownian_motion_first_passes_at_an_inverse_gaussian_time(sign, method, dt):
    hazard = Hazard(threshold=sign, direction="rising" if sign > 0 else "falling")
    pmf = passage(sign * 0.01, 0.05, hazard, Stage(dt, int(1000 / dt)), method=method).pmf(now=0.0)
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


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("sd", "mean", "by_52", "by_104"), [(0.0, 78.9, 0.558, 0.558), (0.5, 77.2, 0.560, 0.587)]
)
def test_the_case_study_agrees_with_a_million_paths(method, sd, mean, by_52, by_104):
    model, rng = load_model("regenerative", {"hazard": {"sd": sd}}), np.random.default_rng(0)
    x = model.dynamics.initial(8000, Inputs(), np.nan, rng)
    case = model.dynamics, model.settings.hazard, x, Inputs(), [Stage(1.0, 156)], repeat({}), rng
    event, *_ = first_passage(*case, method=method)
    by_step = np.array([event.probability_by(k) for k in range(157)])
    assert by_step[[52, 104]] == pytest.approx([by_52, by_104], abs=0.015)
    assert np.arange(1, 157) @ np.diff(by_step) == pytest.approx(mean, abs=1.0)


def test_a_long_step_of_the_regenerative_kind_is_the_unit_steps_in_it():
    dynamics = load_model("regenerative").dynamics
    mean, variance = 1.0, 0.0
    for k in range(110):
        factor = 1.06 * 0.935 if 52 <= k < 104 else 1.06
        mean, variance = factor * mean, factor**2 * variance + 6.4e-3
    x = dynamics.initial(2, Inputs(), np.nan, np.random.default_rng(0))
    after = dynamics.advance(x, Inputs(), 110.0, np.array([[0.0, 1.0]]))
    assert after[0] == pytest.approx([mean, mean + variance**0.5])


class Driven(Linear):
    def leap(self, x, u, loads, dt, noise):
        return x + np.outer([dt, 0.0], loads["speed"].mean), u


@pytest.mark.parametrize("method", METHODS)
def test_a_path_keeps_its_own_load_and_threshold_when_others_fail(method):
    rng, paths = np.random.default_rng(0), 20_000
    speed = rng.uniform(0.5, 2.0, paths)
    hazard = Hazard(threshold=10.0, direction="rising", unit_sd=2.0)
    driven = Driven(rate=0, rate_sd=0, value_noise=0, measurement_sd=1)
    futures = repeat({"speed": Load(speed, np.zeros(1), speed)})
    event, *_ = first_passage(
        driven, hazard, np.zeros((2, paths)), Inputs(), [Stage(1.0, 20)], futures, rng, method=method
    )
    for time in (5, 10, 15, 20):
        assert event.probability_by(time) == pytest.approx(
            stats.norm.cdf(speed * time, 10, 2).mean(), abs=0.012
        )


@pytest.mark.parametrize("method", METHODS)
def test_each_method_predicts_from_a_weighted_belief(method):
    def predicted(settings):
        overrides = {"prediction": settings | {"steps": 20}, "update": {"warmup_samples": 65}}
        model = load_model("linear", overrides)
        tracker = Tracker(model)
        return [tracker.step(sample) for sample in list(simulate(model, 2))[:65]][-1].remaining

    assert predicted({"method": method, "paths": 3000}) == pytest.approx(
        predicted({"paths": 10_000}), rel=0.03
    )


def test_the_regenerative_model_is_calibrated_over_simulated_lives():
    settings = {"filter": {"particles": 200}, "prediction": {"paths": 200}, "update": {"warmup_samples": 31}}
    model, places, held = load_model("regenerative", settings), [], []
    for seed in range(60):
        tracker, samples = Tracker(model, seed=seed), list(simulate(model, seed))
        prediction = [tracker.step(sample) for sample in samples[:31]][-1].prediction
        # A life is a whole number of cycles, so it stands for the half cycle on either side.
        left = samples[-1].t - prediction.t
        ends = [prediction.event_time.probability_by(time) for time in (left - 0.5, left + 0.5)]
        held.append(prediction.time.low <= samples[-1].t <= prediction.time.high)
        places.append(np.random.default_rng(seed).uniform(*ends))
    assert stats.kstest(places, "uniform").pvalue > 0.01
    assert np.mean(held) >= 0.88
