from itertools import islice

import numpy as np
import pytest

from pfstream import Tracker, load_model, simulate
from pfstream.forecast import FORECASTERS, ForecastSettings, Stage
from pfstream.forecast.history import History
from pfstream.forecast.network import Network


def trained_on(loads, method="lstm", **settings):
    history = History()
    for load in loads:
        history.add(load, 1.0)
    return FORECASTERS[method](history, ForecastSettings(**settings))


def forecast(forecaster, *stages, seed=0, paths=200):
    """Means, spreads and peaks, each with a row a step."""
    future = forecaster.draw(stages, paths, np.random.default_rng(seed))
    return np.array(list(islice(future, sum(stage.steps for stage in stages)))).swapaxes(0, 1)


def square_wave(count, period=120):
    noise = np.random.default_rng(0).normal(0, 0.5, count)
    return np.where(np.arange(count) % period < period / 2, 5.0, 20.0) + noise


def error_on_square_wave(forecaster, past, period=120):
    truth = square_wave(past + 300, period)[past:].reshape(30, 10).mean(axis=1)
    means, _, _ = forecast(forecaster, Stage(10.0, 30))
    return np.sqrt(np.mean((means.mean(axis=1) - truth) ** 2))


def test_the_gradient_matches_finite_differences():
    rng = np.random.default_rng(0)
    network = Network.new(rng)
    network.weights = rng.normal(0, 0.5, network.weights.size)
    sequences, targets = rng.normal(size=(2, 6, 3))

    def loss(weights):
        predictions, _ = Network(weights, weights, weights).run(sequences)
        return 0.5 * np.mean((predictions - targets) ** 2)

    nudges = 1e-6 * np.eye(network.weights.size)
    numerical = [(loss(network.weights + nudge) - loss(network.weights - nudge)) / 2e-6 for nudge in nudges]
    assert network.gradient(sequences, targets) == pytest.approx(numerical, rel=1e-5, abs=1e-8)


@pytest.mark.parametrize(("past", "period"), [(1000, 120), (1530, 90), (2100, 200)])
def test_on_a_periodic_load_it_forecasts_better_than_constant(past, period):
    loads = square_wave(past, period)
    lstm, constant = (error_on_square_wave(trained_on(loads, m), past, period) for m in ("lstm", "constant"))
    assert lstm < 0.5 * constant
    assert lstm < 0.6 * loads.std(), "the past's mean would do nearly as well"


def test_each_prediction_trains_on_from_the_last_for_a_fixed_number_of_steps():
    forecaster = trained_on(square_wave(1000), lstm_steps=10)
    errors = [error_on_square_wave(forecaster, 1000) for _ in range(6)]
    assert forecaster.network.steps == 60
    assert errors[-1] < 0.5 * errors[0]


def test_the_same_seed_gives_the_same_forecast_and_each_path_its_own_load():
    first, again = (forecast(trained_on(square_wave(500)), Stage(10.0, 30)) for _ in range(2))
    assert np.array_equal(first, again)
    assert len(np.unique(first[0].sum(axis=0))) == 200


@pytest.mark.parametrize("dt", [20.0, 1e3, 1e8])
def test_the_long_run_mean_is_the_pasts_whatever_the_step(dt):
    levels = np.random.default_rng(1).choice([-8.0, 3.0, 5.0, 30.0], 400, p=[0.1, 0.5, 0.3, 0.1])
    loads = np.repeat(levels, 5)
    means, _, peaks = forecast(trained_on(loads), Stage(dt, 100), Stage(dt, 100), paths=1000)
    assert means.mean() == pytest.approx(loads.mean(), rel=0.03)
    assert (peaks >= means - 1e-9).all() and peaks.mean() > 2 * means.mean()


def test_the_doubt_about_a_white_loads_mean_is_its_standard_error():
    loads = np.random.default_rng(2).normal(10.0, 2.0, 2000)
    means, _, _ = forecast(trained_on(loads), Stage(1e4, 50))
    assert means.mean(axis=0).std() == pytest.approx(2.0 / np.sqrt(2000), rel=0.4)


@pytest.mark.parametrize("level", [0.0, 7.3, -1e12])
def test_a_constant_past_goes_on(level):
    means, _, _ = forecast(trained_on([level] * 300), Stage(10.0, 5))
    assert means == pytest.approx(level)


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5, 9, 33])
def test_a_tiny_past_gives_loads_near_its_mean(count):
    loads = np.random.default_rng(count).uniform(11, 17, count)
    future = forecast(trained_on(loads), Stage(0.01, 5), Stage(25.0, 40))
    assert np.isfinite(future).all()
    assert future[0, 5:].mean() == pytest.approx(loads.mean(), rel=0.05)


def test_a_simulated_ride_needs_few_predictions():
    model = load_model("ebike-paper", {"forecast": {"method": "lstm"}})
    tracker = Tracker(model)
    steps = [tracker.step(sample) for sample in simulate(model, 0)]
    halfway = steps[len(steps) // 2]
    assert sum(step.predicted for step in steps) < 10
    assert halfway.t + halfway.remaining.mean == pytest.approx(steps[-1].t, rel=0.05)
