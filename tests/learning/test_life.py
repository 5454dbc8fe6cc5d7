import json

import numpy as np
import pytest

from pfstream.learning.life import LifeForecast


def fed(cycles, health, sd=0.01, forecast=None):
    forecast = forecast or LifeForecast(0.8, np.random.default_rng(0))
    for estimate in np.column_stack(np.broadcast_arrays(cycles, health, sd)).tolist():
        forecast.add(*estimate)
    return forecast


def straight(life, start=1.0, until=0.7, count=12):
    cycles = np.linspace(0, until * life, count)
    return cycles, start - (start - 0.8) * cycles / life + np.random.default_rng(1).normal(0, 0.001, count)


def restored(forecast, level=0.8):
    """Another forecast, from this one's state as JSON, and the size of that."""
    text = json.dumps(forecast.get_state().unit, default=np.ndarray.tolist)
    unit, other = json.loads(text), LifeForecast(level, np.random.default_rng(99))
    other.set_state(unit | {"history": np.array(unit["history"])}, {})
    return other, len(text)


@pytest.mark.parametrize(("life", "start"), [(60, 1.05), (3000, 1.05), (60, 0.85), (3000, 0.85)])
def test_a_straight_fade_of_any_length_is_extended(life, start):
    forecast = fed(*straight(life, start, count=16))
    left = forecast.remaining(0.7 * life)
    assert left.low < 0.3 * life < left.high and left.median == pytest.approx(0.3 * life, rel=0.35)
    assert forecast.remaining(0.71 * life).median == pytest.approx(left.median - 0.01 * life)
    assert forecast.remaining(100 * life) == (0, 0, 0, 0)


def test_a_knee_is_seen_to_end_a_life_sooner_than_its_tangent():
    cycles = np.linspace(0, 425, 20)
    left = fed(cycles, 1 - 0.02 * cycles / 500 - 0.18 * np.expm1(cycles / 70) / np.expm1(500 / 70)).remaining(
        425
    )
    # The tangent gives 122 cycles.
    assert left.low < 75 < left.high and left.median == pytest.approx(75, rel=0.25)


def test_a_less_certain_health_gives_a_wider_interval():
    sure, unsure = (fed(*straight(200, 1.05), sd).remaining(140) for sd in (0.01, 0.04))
    assert unsure.low < 0.7 * sure.low and unsure.high > sure.high


@pytest.mark.parametrize("seed", range(4))
def test_estimates_that_settle_and_wander_show_no_trend(seed):
    rng, forecast, wander = np.random.default_rng(seed), LifeForecast(0.8, np.random.default_rng(0)), 0.0
    for k, cycles in enumerate(np.exp(rng.uniform(np.log(0.1), np.log(10), 80)).cumsum().tolist()):
        wander, unsettled = 0.95 * wander + 0.006 * rng.standard_normal(), 0.08 * 0.8**k
        forecast.add(cycles, 0.95 + 2 * unsettled + wander, np.hypot(0.02, unsettled))
        assert forecast.remaining(cycles) is None


def test_a_rise_is_no_trend():
    assert fed(np.arange(30), 0.9 + 0.003 * np.arange(30)).remaining(30) is None


def test_health_at_the_level_gives_zeros_until_it_proves_wrong():
    forecast = fed(*straight(200))
    before = forecast.remaining(143)
    assert fed([141, 142], 0.6, forecast=forecast).remaining(142) == (0, 0, 0, 0)
    assert fed(143, 0.857, forecast=forecast).remaining(143) == pytest.approx(before, rel=0.1)
    assert fed(150, 0.85, forecast=forecast).remaining(150).median == pytest.approx(50, rel=0.3)
    assert fed(1, 0.8).remaining(1) == (0, 0, 0, 0)
    assert fed([1, 2], [0.8, 0.9]).remaining(2) is None


@pytest.mark.parametrize("error", [-0.08, 0.1])
@pytest.mark.parametrize("rows", [slice(8, 12), slice(19, 20)])
def test_a_few_bad_estimates_move_the_answer_little(error, rows):
    cycles, health = straight(200, until=0.5, count=20)
    health[rows] += error
    assert fed(cycles, health).remaining(100).median == pytest.approx(100, rel=0.35)


@pytest.mark.parametrize("error", [-0.08, 0.1])
def test_a_third_of_the_history_may_be_bad_and_the_interval_still_holds(error):
    cycles, health = straight(200, until=0.5, count=20)
    health[6:12] += error
    left = fed(cycles, health).remaining(100)
    assert left.low < 100 < left.high


def test_repeated_cycles_and_missing_figures_do_no_harm():
    cycles, health = straight(200)
    twice = fed(cycles.repeat(2), health.repeat(2))
    assert fed(141, np.nan, forecast=twice).remaining(141) == fed(cycles, health).remaining(141)
    assert fed(np.arange(12), 1 - 0.01 * np.arange(12), 0.0).remaining(11).median == pytest.approx(9, rel=0.3)


def test_a_restored_forecast_goes_on_exactly():
    cycles, health = straight(200)
    forecast = fed(cycles[:10], health[:10])
    other, _ = restored(forecast)
    assert other.remaining(120) == forecast.remaining(120) and other.remaining(120).median > 0
    assert (
        len({fed(cycles[10:], health[10:], forecast=each).remaining(140) for each in (forecast, other)}) == 1
    )
    # Health is 0.86, and falls by 0.001 in a cycle.
    assert restored(forecast, 0.7)[0].remaining(140).median == pytest.approx(160, rel=0.35)


def test_a_long_life_keeps_a_small_state_and_is_seldom_predicted(monkeypatch):
    predicted = []
    monkeypatch.setattr(LifeForecast, "_predict", lambda self, trend, cycles: predicted.append(cycles))
    forecast = fed(*straight(1500, until=2 / 3, count=3000))
    assert restored(forecast)[1] < 4000
    assert 10 < sum(cycles > 500 for cycles in predicted) < 25
