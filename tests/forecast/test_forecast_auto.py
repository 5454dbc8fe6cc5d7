from itertools import islice

import numpy as np
import pytest

from pfstream.dynamics import Load
from pfstream.forecast import FORECASTERS, ForecastSettings, Stage
from pfstream.forecast.backtest import crps
from pfstream.forecast.history import History
from pfstream.forecast.repeat import find_cycle

STAGES = [Stage(20.0, 25)] * 4


def forecaster(method, loads, dt=1.0, **settings):
    history = History(memory=settings.get("memory", np.inf))
    for load in loads:
        history.add(load, dt)
    return FORECASTERS[method](history, ForecastSettings(**settings), "load")


def future(forecaster, stages=STAGES, paths=400):
    """A row a step, a column a path."""
    steps = islice(forecaster.draw(stages, paths, np.random.default_rng(0)), sum(n for _, n in stages))
    return Load(*np.array(list(steps)).transpose(1, 0, 2))


def levels(forecaster):
    """The 95% interval and the median of the mean load to come."""
    return np.quantile(future(forecaster).mean.mean(axis=0), [0.025, 0.5, 0.975])


def driving(count, seed=0, hold=8):
    """Smooth and irregular, with some regeneration."""
    knots = np.random.default_rng(seed).gamma(2.0, 5.0, count // hold + 2) - 3
    return np.interp(np.arange(count) / hold, np.arange(len(knots)), knots)


def laps(count, period=400.0):
    return np.interp(np.arange(count), np.linspace(0, period, 401)[:-1], driving(400), period=period)


def test_replay_is_the_mean_and_peak_of_the_past_and_wraps_round():
    past = forecaster("constant", [1.0, 5.0, 2.0, 4.0]).history.past()
    mean, _, peak = past.replay(np.array([0.0, 2.0, 3.0, 8.5]), 2.0)
    assert mean == pytest.approx([3.0, 3.0, 2.5, (0.5 + 5 + 1) / 2])
    assert peak == pytest.approx([5.0, 4.0, 4.0, 5.0])


def test_an_earlier_history_holds_nothing_that_came_later():
    loads = driving(3000)
    earlier = forecaster("constant", loads).history.until(1500.0)
    assert earlier.elapsed == 1500
    assert earlier.past().mean == pytest.approx(loads[:1500])
    assert earlier.recent(30)[0] == pytest.approx(loads[1470:1500])


def test_crps_of_normal_draws_matches_the_closed_form():
    draws = np.sort(np.random.default_rng(0).standard_normal((20_000, 8)))
    assert crps(draws, np.zeros(20_000)).mean() == pytest.approx((2**0.5 - 1) / np.pi**0.5, rel=0.02)


@pytest.mark.parametrize("dt", [20.0, 5000.0])
def test_bootstrap_keeps_the_mean_and_doubts_it_as_a_dirichlet_mix_does(dt):
    loads = np.repeat(np.random.default_rng(0).normal(10, 3, 8), 100)
    blocks = np.array([np.roll(loads, -cut).reshape(8, -1).mean(axis=1) for cut in range(100)])
    means = future(forecaster("bootstrap", loads), [Stage(dt, 500)] * 2, 2000).mean.mean(axis=0)
    assert means.mean() == pytest.approx(loads.mean(), rel=0.01)
    assert means.std() == pytest.approx(np.sqrt(blocks.var() / 9), rel=0.1)


@pytest.mark.parametrize("method", ["repeat", "auto"])
@pytest.mark.parametrize(("period", "seen"), [(400.0, 520), (137.4, 700), (611.7, 9001)])
def test_a_cycle_goes_on_in_phase_with_its_peaks(method, period, seen):
    loads = laps(seen + 2000, period)
    mean, _, peak = (np.median(each, axis=1) for each in future(forecaster(method, loads[:seen])))
    truth = loads[seen:].reshape(100, 20)
    assert np.abs(mean - truth.mean(axis=1)).mean() < 0.1 * truth.mean(axis=1).std()
    assert np.abs(peak - truth.max(axis=1)).mean() < 0.2 * truth.max(axis=1).std()


def test_a_cycle_is_found_through_noise_and_uneven_pauses():
    rng = np.random.default_rng(0)
    loads = np.concatenate([np.append(np.zeros(pause), laps(400)) for pause in (30, 5, 40, 22, 12)])[:-150]
    cycle = find_cycle(loads + rng.normal(0, 1, len(loads)))
    assert cycle.belief > 0.8
    assert np.abs(cycle.bins - np.cumsum([412, 422, 440, 405])).min() < 1


def test_a_duty_cycle_is_found():
    cycle = find_cycle(np.tile(np.repeat([10.0, 0.0], [20, 50]), 6))
    assert cycle.belief > 0.9 and cycle.bins % 70 == pytest.approx(0, abs=0.1)


def test_no_cycle_is_seen_in_loads_that_have_none():
    rng, beliefs = np.random.default_rng(0), []
    for seed, count in enumerate(rng.integers(60, 4000, 40)):
        noise = rng.standard_normal(count)
        for load in (noise, noise.cumsum(), driving(count, seed), np.repeat(noise, 10)[:count]):
            beliefs.append(find_cycle(load).belief)
    assert np.mean(beliefs) < 0.02 and max(beliefs) < 0.5


def test_a_passing_habit_is_not_taken_for_the_cycle():
    assert find_cycle(np.append(driving(3000, 1), 0.2 * laps(300, 100.0))).belief < 0.1


def test_auto_is_honest_and_sharp_about_a_stationary_load():
    held, widths = [], []
    for seed in range(30):
        loads = np.repeat(np.random.default_rng(seed).uniform(11, 17, 560), 5)
        low, _, high = levels(forecaster("auto", loads[:800]))
        held.append(low < loads[800:].mean() < high)
        widths.append((high - low) / 14)
    assert np.mean(held) >= 0.9 and np.mean(widths) < 0.09


def test_auto_doubts_a_steady_load_until_it_has_lasted():
    low, _, high = levels(forecaster("auto", [5.0] * 30))
    assert low < 4 and high > 6
    assert levels(forecaster("auto", [5.0] * 3000)) == pytest.approx(5.0)


def test_auto_follows_a_load_that_has_moved_for_good():
    loads = np.repeat([5.0, 10.0], [1000, 2000]) + np.random.default_rng(0).normal(0, 1, 3000)
    assert levels(forecaster("auto", loads))[1] == pytest.approx(10, rel=0.05)


def test_auto_favours_the_member_that_has_forecast_best():
    auto = forecaster("auto", driving(2000) ** 2, members=("markov-paper", "markov"))
    future(auto)
    assert auto.weights["markov"] > 0.9


def test_only_a_doubtful_level_leans_to_the_usual_one():
    usual = {"load": {"mean": 9.0, "sd": 1.0}}
    erratic = driving(600, hold=100)
    alone, leaning = (levels(forecaster("auto", erratic, usual=each))[1] for each in ({}, usual))
    assert abs(leaning - 9) < 0.8 * abs(alone - 9)
    assert levels(forecaster("auto", laps(1200), usual=usual))[1] == pytest.approx(laps(400).mean(), rel=0.01)


@pytest.mark.parametrize("method", ["bootstrap", "repeat", "auto"])
@pytest.mark.parametrize(
    ("loads", "dt", "settings"),
    [
        ([3.0], 0.0, {}),
        ([0.0] * 200, 1.0, {}),
        ([-20.0] * 200, 10.0, {}),
        ([1500.0, 1520.0], 1e6, {}),
        (25 + np.sin(np.arange(3000) / 3.8), 3600.0, {}),
        (driving(3000) - 20, 10.0, {"memory": 5000.0}),
    ],
)
def test_any_history_gives_a_finite_forecast_at_its_level(method, loads, dt, settings):
    stages = [Stage(0.01, 3), Stage(50.0, 25), Stage(1e7, 25)]
    mean, sd, peak = future(forecaster(method, loads, dt, **settings), stages)
    assert np.isfinite([mean, sd, peak]).all() and (sd >= 0).all() and (peak >= mean - 1e-6).all()
    assert np.median(mean[-1]) == pytest.approx(np.mean(loads), rel=0.05)


def test_auto_gives_the_same_paths_for_the_same_samples_and_seed():
    assert np.array_equal(*(future(forecaster("auto", driving(900))) for _ in range(2)))


@pytest.mark.parametrize(("name", "period"), [("25c_us06", 603), ("25c_la92", 1438), ("10c_hwfet", 768)])
def test_a_measured_drive_cycle_is_forecast_from_a_lap_and_a_half(data, name, period):
    log = np.loadtxt(data / "discharge" / "panasonic" / f"{name}.csv", delimiter=",", skiprows=1)
    power = np.interp(np.arange(log[-1, 0]), log[:, 0], log[:, 1] * log[:, 2])
    seen = period * 3 // 2
    assert find_cycle(power[:seen]).bins == pytest.approx(period, rel=0.005)
    low, median, high = levels(forecaster("auto", power[:seen]))
    truth = power[seen : seen + 2000].mean()
    assert low < truth < high and median == pytest.approx(truth, rel=0.05)
