"""Alerts that watch a distance or a plan, on a simulated ride at a steady speed."""

import pytest
from short_life import KMH, SETTINGS, ridden

from pfstream import InputError, Tracker, load_model
from pfstream.settings import merge, parse_overrides
from pfstream.simulation import simulate, simulate_cycles

USE = {"simulation": {"step": 30, "inputs": {"current": {"low": 13.9, "high": 14.1, "hold": 60}}}}
RIDE = list(simulate(load_model("ebike", USE)))


def tracker_with(**alert):
    return Tracker(load_model("ebike", merge(parse_overrides(SETTINGS), {"alerts": {"watch": alert}})))


def changes(steps):
    return [event for step in steps for event in step.events if event.alert]


def test_an_alert_on_distance_is_raised_once_about_that_far_from_the_end():
    steps = list(map(tracker_with(within_km=8.0).step, ridden(RIDE)))
    (raised,) = changes(steps)
    assert raised.name == "alert_raised" and "within 8 km" in raised.message
    assert KMH * (RIDE[-1].t - raised.t) / 3600 == pytest.approx(8, abs=2.5)
    assert steps[-1].state_message()["alerts"]["watch"]["within"] is None


def test_the_range_and_its_alert_follow_a_charge_between_predictions():
    cycles = simulate_cycles(load_model("ebike", merge(USE, {"simulation": {"ageing": {"mismatch": 0}}})), 1)
    steps = list(map(tracker_with(within_km=8.0).step, ridden([sample for sample, _ in cycles])))
    charge = [step for step in steps if step.status == "charging"]
    (cleared,) = [step for step in charge if changes([step])]
    assert len({step.prediction.number for step in charge}) == 1
    assert charge[0].range_km.high < 8 < cleared.range_km.median


def test_an_alert_on_distance_stays_off_without_a_speed():
    steps = list(map(tracker_with(within_km=500.0).step, RIDE[:30]))
    assert steps[-1].prediction and steps[-1].alerts["watch"] == (None, None, False)


def test_an_alert_on_a_plan_watches_the_chance_of_not_arriving_until_the_plan_is_cleared():
    tracker, ride = tracker_with(plan=True, probability=0.2), iter(ridden(RIDE))
    assert changes([tracker.step(next(ride)) for _ in range(30)]) == []
    tracker.plan({"distance_km": 2})
    assert tracker.step(next(ride)).alerts["watch"].probability < 0.01
    tracker.plan({"distance_km": 200})
    (raised,) = changes([tracker.step(next(ride))])
    assert raised.name == "alert_raised" and "before the plan is done is 100.0%" in raised.message
    tracker.plan({})
    (cleared,) = changes([tracker.step(next(ride))])
    assert (cleared.name, cleared.message) == ("alert_cleared", "watch: there is no plan")


@pytest.mark.parametrize(
    ("model", "alert", "cause"),
    [
        ("ebike", {"within": 60.0, "within_km": 1.0}, "watches one thing"),
        ("ebike", {"probability": 0.1}, "watches one thing"),
        ("linear", {"plan": True}, "only a battery"),
    ],
)
def test_an_alert_that_cannot_be_judged_is_refused(model, alert, cause):
    with pytest.raises(InputError, match=cause):
        load_model(model, {"alerts": {"watch": alert}})
