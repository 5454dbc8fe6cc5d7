"""The update rule with `evidence = "all"`: revised answers, and what else calls for a prediction."""

import math
from collections import Counter
from itertools import islice

import numpy as np
import pytest
from scipy import stats

from pfstream import Sample, Tracker, checkpoint, load_model, simulate
from pfstream.fitting.battery.nameplate import from_nameplate
from pfstream.model import shipped_models
from pfstream.prognosis.distribution import EventTime
from pfstream.prognosis.fan import Fan
from pfstream.prognosis.prediction import Prediction
from pfstream.prognosis.update_rule import UpdateRule
from pfstream.weighted import Normal

RATE, NOISE = 0.005, 0.01
WIENER = {
    "parameters": {
        "rate": RATE,
        "rate_sd": 1e-9,
        "rate_noise": 0.0,
        "value_noise": NOISE,
        "measurement_sd": 1e-3,
    },
    "filter": {"particles": 300},
}


def track(model, samples):
    tracker = Tracker(model, seed=1)
    return [tracker.step(sample) for sample in samples]


def causes(steps):
    return Counter(step.prediction.cause for step in steps if step.predicted)


def wiener_life(seed):
    levels = (RATE + NOISE * np.random.default_rng(seed).standard_normal(2000)).cumsum()
    return levels[: np.argmax(levels > 0.85)]


def test_no_shipped_or_new_model_has_a_timer():
    rules = [load_model(name).settings.update for name in shipped_models()]
    rules.append(UpdateRule(**from_nameplate("nmc", 10, 14.0)["update"]))
    assert {(rule.max_age, rule.max_age_share) for rule in rules} == {(None, None)}


def test_a_revised_answer_is_the_inverse_gaussian_of_the_present_level():
    """A Wiener process with a known drift has that first passage, wherever it has wandered to."""
    model, errors, stale_errors = load_model("linear", WIENER), [], []
    for seed in range(3):
        levels = wiener_life(seed)
        steps = track(model, [Sample(t + 1.0, {"value": level}) for t, level in enumerate(levels.tolist())])
        for step, way in zip(steps, 1 - levels, strict=True):
            if step.revised:
                mean, shape = way / RATE, (way / NOISE) ** 2
                exact = stats.invgauss(mean / shape, scale=shape)
                truth, stale = exact.ppf([0.5, 0.025, 0.975]), step.prediction.remaining(step.lasted)
                errors.append((step.remaining[1:] - truth) / exact.std())
                stale_errors.append((stale[1:] - truth) / exact.std())
    median, low, high = np.abs(errors).mean(axis=0)
    assert len(errors) > 300 and median < 0.1 and max(low, high) < 0.25
    assert np.abs(stale_errors).mean(axis=0)[0] > 3 * median


def test_a_revised_answer_has_the_tails_of_a_fresh_one():
    """A cell's curve bends and its pace may change, so its lateness is neither linear nor normal."""
    model, errors = load_model("capacity-fade"), []
    for seed in range(2):
        tracker, life = Tracker(model, seed=seed), list(simulate(model, seed))
        for number, sample in enumerate(life[: 9 * len(life) // 10]):
            if (step := tracker.step(sample)).revised and number % 12 == 0:
                fresh = checkpoint.load(checkpoint.dump(tracker), model).predict_again("settings").remaining
                errors.append(np.subtract(step.remaining[1:], fresh[1:]) / (fresh.high - fresh.low))
    assert len(errors) > 15 and np.abs(errors).mean(axis=0).max() < 0.03


def test_a_revised_answer_keeps_a_gap_in_which_no_unit_fails():
    """This indicator recovers from cycle 52 to 104, so it fails before that or after."""
    model = load_model("regenerative")
    steps = [step for step in track(model, islice(simulate(model, 0), 20)) if step.revised]
    either = [step for step in steps if 0.05 < step.risk(55 - step.t) < 0.95]
    assert len(either) > 5
    assert max(step.risk(100 - step.t) - step.risk(55 - step.t) for step in either) < 0.005


def test_noise_in_the_level_thrashes_the_plain_rule_but_not_this_one():
    quick = {"filter": {"particles": 300}, "prediction": {"paths": 200, "steps": 20}}
    life = list(simulate(load_model("exponential"), 1))
    weighed = causes(track(load_model("exponential", quick), life))
    plain = causes(track(load_model("exponential", quick | {"update": {"evidence": "level"}}), life))
    assert weighed.total() < 0.12 * len(life) and plain.total() > 3 * weighed.total()
    assert weighed.most_common(1)[0][0] == "mismatch (remaining)"
    assert plain.most_common(1)[0][0] == "mismatch (value)"


def test_the_risk_follows_the_revised_answer():
    levels = wiener_life(0)[:40].tolist()
    step = track(load_model("linear", WIENER), [Sample(t + 1.0, {"value": x}) for t, x in enumerate(levels)])[
        -1
    ]
    assert step.revised and step.risk(step.remaining.median) == pytest.approx(0.5)


def test_a_load_that_creeps_up_is_named_before_the_soc_shows_it():
    def ride(current):
        drawn = np.cumsum([current(t) for t in range(400)]) / 3600 / 14
        volts = np.interp(0.9 - drawn, model.dynamics.soc, model.dynamics.ocv)
        return [
            Sample(t, {"current": current(t), "voltage": volts[t] - 0.07 * current(t)}) for t in range(400)
        ]

    model = load_model("ebike", {"prediction": {"paths": 100, "steps": 15}})
    steady, creeping = (
        causes(track(model, ride(load))[150:]) for load in (lambda t: 2.0, lambda t: 2.0 + t / 200)
    )
    assert {"mismatch (power)", "mismatch (current)"} & set(creeping) and "mismatch (soc)" not in creeping
    assert not steady


def test_an_answer_beyond_the_horizon_is_renewed_before_the_horizon_comes():
    model = load_model("linear", WIENER | {"prediction": {"horizon": 90.0}, "update": {"threshold": 0.0}})
    steps = track(model, [Sample(t, {"value": RATE * t}) for t in range(1, 16)])
    assert all(step.remaining.median is None for step in steps[2:])
    assert [(step.t, step.prediction.reason) for step in steps if step.predicted] == [
        (3, "first"),
        (8, "outlived"),
        (13, "outlived"),
    ]


def test_readings_that_go_flat_and_then_move_again_each_call_for_a_prediction():
    hours = np.arange(0.0, 1300.0, 5.0)
    levels = np.interp(hours, [0, 280, 1200, 1300], [0, 0.7, 0.7, 0.98])
    levels += np.random.default_rng(0).normal(0, 0.02, len(hours))
    model = load_model("linear", {"filter": {"particles": 300}, "prediction": {"paths": 200}})
    steps = track(
        model, [Sample(t, {"value": x}) for t, x in zip(hours.tolist(), levels.tolist(), strict=True)]
    )
    flat = [step for step in steps if step.inputs.is_flat]
    assert flat[0].predicted and flat[0].prediction.reason == "flat"
    assert max(step.risk(500) for step in flat) < 0.01
    assert "onset" in causes(steps) and steps[-1].remaining.low < 50


def test_a_step_in_a_wear_models_load_is_noticed_within_ten_samples():
    model = load_model("creep", {"filter": {"particles": 300}, "prediction": {"paths": 200}})
    life = list(simulate(load_model("creep"), 1))[:60]
    usual = model.dynamics.nominal_inputs()["temperature_c"]

    def after_a_rise_of(kelvin):
        run = [
            Sample(s.t, {**s.values, "temperature_c": usual + kelvin * (k >= 50)}) for k, s in enumerate(life)
        ]
        return causes(track(model, run)[50:])

    assert "mismatch (pace)" in after_a_rise_of(40) and "mismatch (pace)" not in after_a_rise_of(0)


@pytest.mark.parametrize(("then", "now"), [((10, 2), (10, 2)), ((10, 2), (12, 2)), ((10, 4), (10, 2))])
def test_two_beliefs_match_by_the_mass_in_the_narrower_interval(then, now):
    reach = 1.959964 * now[1]
    expected = stats.norm(*then).cdf(now[0] + reach) - stats.norm(*then).cdf(now[0] - reach)
    for pair in (then, now), (now, then):
        assert math.isclose(
            UpdateRule().belief_match("power", *map(Normal._make, pair)), expected, abs_tol=1e-6
        )


def test_a_change_must_show_through_the_blur_that_the_answer_has_anyway():
    then, now, sd = Normal(10, 1), Normal(13, 1), math.hypot(1, 0.4 * 10)
    expected = stats.norm(10, sd).cdf(13 + 1.959964 * sd) - stats.norm(10, sd).cdf(13 - 1.959964 * sd)
    assert UpdateRule().belief_match("power", then, now, blur=0.4) == pytest.approx(expected, abs=1e-6)
    assert UpdateRule().belief_match("power", then, now) < 0.85 < expected


def test_a_pack_of_unknown_capacity_is_not_predicted_again_for_small_changes():
    def slow_mismatches(capacity_sd):
        parameters = {"capacity_sd": capacity_sd, "odd_share": 0.0}
        model = load_model("ebike", {"parameters": parameters, "prediction": {"paths": 60, "steps": 10}})
        rides = (track(model, islice(simulate(model, seed), 150)) for seed in range(4))
        found = sum(map(causes, rides), Counter())
        return sum(found[f"mismatch ({name})"] for name in ("power", "current", "resistance"))

    assert 2 * slow_mismatches(0.3) <= slow_mismatches(0.03)


def test_the_timing_error_shrinks_with_the_time_left():
    times = np.linspace(0, 2000, 2001)
    event_time = EventTime(times, stats.norm(1000, math.hypot(30, 0.03 * 1000)).cdf(times))
    prediction = Prediction(0.0, 1, "first", "auto", event_time, Fan(times[:1], times[:1]), timing_sd=0.03)
    for lasted in (0, 400, 800):
        exact = stats.norm(1000 - lasted, math.hypot(30, 0.03 * (1000 - lasted)))
        assert prediction.remaining(lasted)[1:] == pytest.approx(tuple(exact.ppf([0.5, 0.025, 0.975])), abs=1)
