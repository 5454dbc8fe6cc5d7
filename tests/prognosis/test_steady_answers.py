"""Even draws and smoothing take the luck out of a prediction, and nothing else."""

import math

import numpy as np
import pytest
from scipy import stats

from pfstream import Sample, Tracker, draws, load_model
from pfstream.dynamics import Inputs
from pfstream.dynamics.observation import Observation, Usage
from pfstream.dynamics.wear.trends import Linear
from pfstream.filters.belief import Belief
from pfstream.forecast import ForecastSettings, Stage
from pfstream.forecast.loads import LoadForecast
from pfstream.prognosis.distribution import EventTime
from pfstream.prognosis.hazard import Hazard
from pfstream.prognosis.paths import RankedPaths
from pfstream.prognosis.predictor import PredictionSettings, Predictor

DRIFT = Linear(rate=0.01, rate_sd=0, value_noise=0, measurement_sd=1)
RATES = stats.lognorm(0.3, scale=0.01)
PARTICLES = np.array([np.zeros(4000), RATES.ppf((np.arange(4000) + 0.5) / 4000)])
LEVELS = np.array([0.5, 0.025, 0.975])


def predictor(seed, **settings):
    hazard = Hazard(threshold=1.0, direction="rising", unit_sd=0.1)
    settings = PredictionSettings(horizon=1e4, steps=30, **settings)
    return Predictor(DRIFT, hazard, settings, np.random.default_rng(seed))


def predicted(predictor, particles=PARTICLES):
    """The median, the low and the high."""
    forecast, observation = LoadForecast(DRIFT, ForecastSettings()), Observation(1.0, (), Inputs(), [])
    belief = Belief.of(particles, np.zeros(particles.shape[1]))
    return np.array(predictor.predict(belief, observation, forecast, 0.0, "mismatch", math.inf).time[1:])


def test_even_draws_give_the_true_quantiles_with_far_less_scatter():
    rng = np.random.default_rng(0)
    truth = np.quantile(rng.normal(1, 0.1, 10**6) / RATES.rvs(10**6, rng), LEVELS)
    even, plain = (
        np.array([predicted(predictor(seed, draws=kind)) for seed in range(20)])
        for kind in ("even", "independent")
    )
    assert even.mean(axis=0) == pytest.approx(truth, rel=0.01)
    assert (even.std(axis=0) < 0.6 * plain.std(axis=0)).all()


def test_an_answer_moves_only_with_the_evidence():
    one = predictor(1)
    first, shuffled = predicted(one), np.random.default_rng(0).permutation(PARTICLES, axis=1)
    assert predicted(one, shuffled) == pytest.approx(first, rel=1e-9)
    assert predicted(one, shuffled * 1.002)[0] == pytest.approx(first[0] / 1.002, rel=5e-4)


@pytest.mark.parametrize("faster", [0.05, 100.0])
def test_a_life_far_from_the_last_one_gets_steps_of_its_own(faster):
    one = predictor(1)
    assert predicted(one) / faster == pytest.approx(predicted(one, PARTICLES * faster), rel=0.02)


def test_paths_with_the_same_margin_get_their_noise_by_their_place():
    """NumPy's default sort orders ties by the CPU."""
    tied = np.arange(500.0) % 3

    def noise(margin):
        return RankedPaths(
            np.zeros((1, 500)), Inputs(), np.full(500, 0.002), 0.0, margin, draws.Even(0)
        ).noise(2)

    assert np.array_equal(noise(tied), noise(tied + 1e-6 * np.arange(500)))


@pytest.mark.parametrize("purpose", ["change", "other"])
def test_each_paths_own_draws_are_normal_and_independent(purpose):
    streams = (draws.stream(draws.Even(key), purpose) for key in range(600))
    first, second = np.array([[draws.normal(rng, 12)[5], draws.normal(rng, 12)[5]] for rng in streams]).T
    assert min(stats.kstest(each, "norm").pvalue for each in (first, second)) > 0.01
    assert stats.pearsonr(first, second).pvalue > 0.01


def test_even_shares_are_dirichlet():
    shares = draws.shares(draws.Even(0), 8, 2000)
    assert shares.sum(axis=0) == pytest.approx(1.0)
    assert stats.kstest(shares[3], stats.beta(1, 7).cdf).pvalue > 0.01


def test_a_forecast_keeps_its_distribution_and_loses_its_luck():
    model, rng = load_model("ebike"), np.random.default_rng(0)
    forecast = LoadForecast(model.dynamics, model.settings.forecast)
    for amperes in np.repeat(rng.uniform(2, 18, 30), 20).tolist():
        usage = Usage(1.0, {"current": amperes, "power": 36 * amperes})
        forecast.observe(Observation(1.0, (), Inputs(current=amperes), [usage]))

    def drawn(rng):
        power = np.mean([load.mean for load in forecast.rehearse([Stage(400.0, 8)], 500, rng)], axis=0)
        return np.quantile(power, LEVELS)

    even, plain = (
        np.array([drawn(kind(seed)) for seed in range(25)]) for kind in (draws.Even, np.random.default_rng)
    )
    assert even.mean(axis=0) == pytest.approx(plain.mean(axis=0), rel=0.03)
    assert even[:, 0].std() < 0.7 * plain[:, 0].std()


def test_a_batterys_first_belief_about_its_capacity_hardly_depends_on_the_seed():
    model, sample = load_model("ebike"), Sample(0.0, {"current": 5.0, "voltage": 39.0})
    medians = [np.median(Tracker(model, seed=seed).step(sample).belief.particles[1]) for seed in range(8)]
    # Independent draws would scatter by 1.2%.
    assert medians == pytest.approx([14.0] * 8, rel=0.005)


def of_sample(times):
    return EventTime(np.append(0.0, np.sort(times)), np.append(0.0, np.linspace(0, 1, len(times))))


@pytest.mark.parametrize("truth", [stats.lognorm(0.4, scale=100), stats.weibull_min(2), stats.norm(50, 2)])
def test_smoothing_removes_lumps_and_keeps_the_interval(truth):
    rng = np.random.default_rng(0)
    raw = [of_sample(truth.rvs(500, rng)) for _ in range(30)]
    smooth = [each.smoothed(500) for each in raw]

    def error(event):
        start, step, mass = event.pmf(0.0)
        return np.abs(mass - np.diff(truth.cdf(start + step * np.arange(len(mass) + 1)))).sum()

    def width(event):
        return event.remaining(0.0).high - event.remaining(0.0).low

    assert sum(map(error, smooth)) < 0.4 * sum(map(error, raw))
    assert sum(map(width, smooth)) == pytest.approx(sum(map(width, raw)), rel=0.01)


def test_smoothing_keeps_a_true_gap_and_the_mass_beyond_the_horizon():
    two_peaks = EventTime(np.array([0.0, 100, 110, 500, 510, 1000]), np.array([0, 0, 0.6, 0.6, 0.9, 0.9]))
    smooth = two_peaks.smoothed(500)
    assert smooth.probability_by(490) - smooth.probability_by(120) < 0.1
    assert 100 < smooth.remaining(0.0).median < 110
    assert (smooth.beyond_horizon, smooth.times[-1]) == (pytest.approx(0.1), 1000)
