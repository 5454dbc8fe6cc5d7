"""The kind `rig`, on simulated features."""

import numpy as np
import pytest

from pfstream import Sample, Tracker, load_model, simulate
from pfstream.checkpoint import dump, load
from pfstream.dynamics.wear.baseline import Baseline
from pfstream.settings import merge
from pfstream.tracker.schemas import State

HOUR = 3600.0
QUICK = {"filter": {"particles": 300}, "prediction": {"paths": 200, "steps": 25}}
AGES = np.arange(300.0)
RAMP = np.interp(AGES, [150, 300], [1.0, 4.5])


def noisy(levels, sd=0.05, seed=0):
    return levels + sd * np.random.default_rng(seed).standard_normal(len(levels))


def track(readings, overrides=None, name="rms", step=HOUR):
    tracker = Tracker(load_model("rig", merge(QUICK, overrides or {})), seed=1)
    return [tracker.step(Sample(k * step, {name: x})) for k, x in enumerate(readings.tolist())]


def events(steps):
    return [event.name for step in steps for event in step.events]


def trends(readings, limit=4.5):
    baseline, found = Baseline(0.06), []
    for reading in readings.tolist():
        baseline.age += 1
        baseline.add(reading, limit)
        found.append(baseline.has_trend)
    return found


def test_with_no_trend_it_says_so_and_gives_the_bound_of_a_random_moment():
    steps = track(noisy(np.ones(300)), {"prediction": {"paths": 2000, "steps": 50}})
    for step in steps[99], steps[299]:
        state = State.model_validate(step.state_message())
        assert (state.trend, state.remaining.median, state.remaining.high) == (False, None, None)
        # A random moment is in the last fortieth of a life 2.5% of the time, and in its last half 50%.
        assert state.remaining.low == pytest.approx(step.t / 39, rel=0.3)
        assert step.risk(step.t) == pytest.approx(0.5, abs=0.06)
    assert steps[-1].prediction_message()["time"]["median"] is None
    assert events(steps) == []
    assert sum(step.predicted for step in steps) <= 3


@pytest.mark.parametrize(
    "levels",
    [
        np.ones(2000),
        1 + np.exp(-np.arange(1000) / 30),
        np.where(np.arange(1000) % 37 < 2, 9.0, 1.0),
        np.append(1e9, np.ones(500)),
        1 + 0.3 * np.sin(np.arange(1000) * 2 * np.pi / 8),
    ],
    ids=["flat", "running in", "spikes", "a wild first reading", "a cycling load"],
)
@pytest.mark.parametrize("sd", [0.0, 0.05, 0.25])
def test_a_healthy_machine_shows_no_trend(levels, sd):
    assert not any(trends(noisy(levels, sd)))


@pytest.mark.parametrize("first", [1.0, 1e9])
def test_a_trend_is_found_in_the_first_fifth_of_the_way(first):
    assert 150 < trends(np.append(first, noisy(RAMP)[1:])).index(True) < 180


def test_a_trend_ends_when_the_level_is_back():
    steps = track(noisy(np.repeat([1.0, 1.7, 1.0], [100, 15, 40])))
    assert events(steps) == ["onset", "flat"]
    assert steps[-1].remaining.median is None


@pytest.mark.parametrize(
    ("scale", "offset", "step"),
    [(1.0, 0.0, HOUR), (1e-3, 0.0, 60.0), (6.0, 55.0, HOUR), (-10.0, 100.0, HOUR)],
)
def test_a_ramp_gives_its_time_to_the_limit_in_any_unit_and_direction(scale, offset, step):
    hazard = {"threshold": offset + scale * 4.5, "direction": "rising" if scale > 0 else "falling"}
    overrides = {"parameters": {"feature": "oil"}, "hazard": hazard}
    steps = track(offset + scale * noisy(RAMP[:270]), overrides, "oil", step)
    assert events(steps) == ["onset"]
    assert steps[-1].estimate["wear"].mean == pytest.approx(119 / 150, abs=0.04)
    for k in 220, 269:
        left, truth = steps[k].remaining, (300 - k) * step
        assert left.low < truth < left.high < 450 * step
        assert 0.5 < left.median / truth < 1.7


def test_smooth_wear_has_a_much_later_lower_bound():
    usual, smooth = (track(noisy(RAMP[:220]), {"parameters": {"sudden": x}})[-1].remaining for x in (1, 0))
    assert 2 * usual.low < smooth.low < 81 * HOUR


def test_a_bearing_that_seems_to_heal_is_still_expected_to_fail():
    steps = track(noisy(np.interp(AGES[:260], [150, 190, 250], [1.0, 3.0, 1.8])))
    assert events(steps) == ["onset"]
    assert steps[-1].remaining.median < steps[-1].t


def test_simulated_shapes_are_covered_with_few_predictions():
    model, held = load_model("rig", QUICK), []
    for seed in range(5):
        life, tracker = list(simulate(model, seed)), Tracker(model, seed=seed)
        steps = [tracker.step(sample) for sample in life]
        assert sum(step.predicted for step in steps) <= 0.12 * len(steps)
        for step in (steps[int(share * len(steps))] for share in (0.4, 0.6, 0.7, 0.8, 0.9, 0.95)):
            held.append(step.remaining.low <= life[-1].t - step.t <= (step.remaining.high or np.inf))
    assert np.mean(held) >= 0.9


def test_raw_windows_need_no_file_and_a_stop_keeps_the_trend():
    rng, tracker = (
        np.random.default_rng(0),
        Tracker(load_model("rig", QUICK | {"indicator": {"idle_rms": 0.2}})),
    )
    for k, level in enumerate([*RAMP[100:200], 0.01, 0.01]):
        (window,) = tracker.windows(Sample(k * HOUR, {}, level * rng.standard_normal((1, 1024)), 1024.0))
        step = tracker.step(window)
    assert (step.status, step.trend) == ("idle", True)
    assert step.estimate["value"].mean == pytest.approx(RAMP[199], rel=0.1)
    assert step.remaining.median


def test_a_new_limit_keeps_what_was_learnt():
    tracker = Tracker(load_model("rig", QUICK))
    for k, reading in enumerate(noisy(RAMP[:220]).tolist()):
        before = tracker.step(Sample(k * HOUR, {"rms": reading}))
    restored = load(dump(tracker), load_model("rig", QUICK | {"hazard": {"threshold": 3.0}}))
    after = restored.step(Sample(220 * HOUR, {"rms": RAMP[220]}))
    assert after.trend
    assert after.remaining.median < before.remaining.median / 2


def test_a_feature_at_zero_is_a_stop_and_spoils_no_baseline():
    steps = track(np.concatenate([noisy(np.ones(60)), np.full(60, 0.01), noisy(np.ones(40))]))
    assert (steps[119].status, steps[-1].status) == ("idle", "tracking")
    assert not any(step.trend for step in steps)
    assert steps[-1].estimate["wear"].mean == pytest.approx(0, abs=0.03)


def test_a_new_part_begins_with_no_trend():
    steps = track(noisy(np.concatenate([RAMP[100:], np.full(10, 4.8), np.ones(30)])))
    assert events(steps) == ["onset", "failure_reached", "part_replaced"]
    assert (steps[-1].status, steps[-1].trend, steps[-1].remaining.median) == ("tracking", False, None)


def test_one_long_transient_does_not_hide_later_wear():
    levels = np.concatenate([np.repeat([1.0, 5.0, 1.0], [100, 40, 40]), np.linspace(1.0, 2.5, 80)])
    assert track(noisy(levels))[-1].trend


def test_a_transient_past_the_limit_is_forgotten():
    steps = track(noisy(np.repeat([1.0, 6.0, 1.0], [100, 8, 40])))
    assert "failure_reached" in events(steps)
    assert (steps[-1].status, steps[-1].trend) == ("tracking", False)
