"""Transients, stops and replacements in the kinds that wear. Every life here is simulated."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pytest import approx

from pfstream import Sample, Tracker, load_model, simulate
from pfstream.checkpoint import dump, load
from pfstream.dynamics.wear.trends import Linear
from pfstream.model import build_model

QUICK = {
    "filter": {"particles": 200},
    "prediction": {"paths": 400, "steps": 15},
    "update": {"threshold": 0.3, "max_age_share": 0.3},
}
KINDS = ["linear", "exponential", "crack-ultrasonic", "creep", "fuel-cell", "capacity-fade", "motor"]


@cache
def lives(name):
    """A model and two of its lives, thinned to about a hundred samples."""
    model = load_model(name, QUICK)
    first, second = (list(simulate(model, seed)) for seed in (1, 2))
    every = 1 if name == "motor" else len(first) // 100
    return model, first[::every], second[::every]


def track(model, samples, step=None):
    step, tracker = step or samples[1].t - samples[0].t, Tracker(model, seed=1)
    return [tracker.step(replace(sample, t=k * step)) for k, sample in enumerate(samples)]


def events(steps):
    return [event.name for step in steps for event in step.events if event.name != "onset"]


def reading(model, sample, level):
    return replace(sample, values={**sample.values, model.dynamics.measurement: level})


def past_failure(model, life, count):
    if life[0].signal is not None:  # no two real windows are the same
        return [replace(life[-1], signal=life[-1].signal * (1 + 1e-6 * k)) for k in range(count)]
    new, worn = (life[k].values[model.dynamics.measurement] for k in (0, -1))
    return [reading(model, life[-1], worn + 0.2 * (worn - new))] * count


def values(levels, sd=0.02):
    noisy = levels + np.random.default_rng(0).normal(0, sd, len(levels))
    return [Sample(float(t), {"value": level}) for t, level in enumerate(noisy.tolist())]


def agree(step, undisturbed):
    (_, median, low, high), clean = step.remaining, undisturbed.remaining
    return clean.low < median < clean.high and high - low < 2 * (clean.high - clean.low)


@pytest.mark.parametrize("name", KINDS)
def test_a_transient_past_the_threshold_leaves_no_trace(name):
    model, life, _ = lives(name)
    start, end = len(life) // 2, len(life) // 2 + 24
    steps = track(model, [*life[:start], *past_failure(model, life, 10), *life[start + 10 : end]])
    assert events(steps) == ["failure_reached", "failure_cleared"]
    assert agree(steps[-1], track(model, life[:end])[-1])


@pytest.mark.parametrize(("name", "fails"), [*((name, True) for name in KINDS), ("capacity-fade", False)])
def test_a_new_parts_level_begins_a_new_life(name, fails):
    model, old, new = lives(name)
    old, new = [*old, *past_failure(model, old, 7)] if fails else old[: len(old) * 3 // 4], new[:35]
    steps, alone = track(model, old + new), track(model, new)[-1]
    assert events(steps) == ["failure_reached"] * fails + ["part_replaced"]
    assert steps[-1].age == approx(alone.age, rel=0.15) and agree(steps[-1], alone)


@pytest.mark.parametrize(("name", "noise"), [("exponential", 0.007), ("fuel-cell", 0), ("linear", 0)])
def test_a_machine_that_reads_zero_is_idle_and_does_not_age(name, noise):
    model, life, _ = lives(name)
    zeros = [reading(model, life[70], level) for level in np.random.default_rng(0).normal(0, noise, 40)]
    steps, clean = track(model, life[:70] + zeros + life[70:80]), track(model, life[:80])
    assert events(steps) == ["stopped"]
    assert {(step.status, step.age, step.remaining) for step in steps[71:110]} == {
        ("idle", steps[70].age, steps[71].remaining)
    }
    assert agree(steps[109], clean[69]) and agree(steps[-1], clean[-1])


def test_a_cell_first_seen_at_zero_has_a_faulty_sensor_and_a_lone_zero_is_a_spike():
    model, life, _ = lives("capacity-fade")
    zero = reading(model, life[0], 0.0)
    steps = track(model, [zero, zero, *life[:20], zero, *life[21:25]], step=2.0)
    assert events(steps) == ["sensor_fault", "sensor_recovered"]
    assert [k for k, step in enumerate(steps) if step.sensor_faults] == [1, 2, 3]
    assert steps[-1].estimate["value"].mean == approx(life[24].values["value"], abs=0.02)


def test_a_false_reading_of_full_health_is_undone_even_across_restarts():
    model, life, new = lives("capacity-fade")
    samples = life[:85] + new[:8] + life[85:95]
    steps, tracker = track(model, samples), Tracker(model, seed=1)
    assert events(steps) == ["part_replaced", "replacement_undone"]
    assert agree(steps[-1], track(model, life[:95])[-1])
    for k, (sample, step) in enumerate(zip(samples, steps, strict=True)):
        tracker = load(dump(tracker), model) if k > 83 else tracker
        assert tracker.step(replace(sample, t=step.t)).messages() == step.messages()


@pytest.mark.parametrize(("pause", "last"), [(0, "failure_cleared"), (20, "part_replaced")])
def test_an_abrupt_failure_ends_in_a_replacement_only_if_there_was_time_for_one(pause, last):
    tracker, levels = Tracker(load_model("motor", QUICK)), np.repeat([0.0, 14.0, 0.0], [100, 10, 12])
    samples = [replace(each, t=7200.0 * (k + pause * (k >= 110))) for k, each in enumerate(values(levels))]
    assert events([tracker.step(sample) for sample in samples]) == ["failure_reached", last]


def test_a_level_that_hovers_at_the_threshold_fails_once():
    levels = np.minimum(np.arange(0.7, 1.5, 0.0025), 1.0)
    assert events(track(load_model("linear", QUICK), values(levels))) == ["failure_reached"]


def test_a_steady_fall_has_a_negative_rate_whatever_the_prior_and_is_no_replacement():
    steps = track(load_model("linear", QUICK), values(np.arange(0.8, 0.0, -0.003)))
    assert steps[-1].estimate["rate"].mean == approx(-0.003, abs=0.001)
    assert steps[-1].remaining.median is None and not events(steps)


def test_an_indicator_that_falls_to_a_threshold_of_zero_fails_there_and_is_replaced():
    falling = {"parameters": {"start": 1.0, "rate": -0.008, "rate_sd": 0.002}}
    model = load_model("linear", QUICK | falling | {"hazard": {"direction": "falling", "threshold": 0.0}})
    life = 1 - 0.01 * np.arange(105)
    steps = track(model, values(np.append(life, life[:50])))
    assert events(steps) == ["failure_reached", "part_replaced"]
    assert [steps[k].remaining.median for k in (50, -1)] == approx([50, 51], rel=0.2)


def test_one_rig_learns_a_new_baseline_after_a_stop_and_a_replacement():
    life = 1.5 + 3.5 * np.maximum(np.linspace(-1, 1, 120), 0)
    model = load_model("rig", QUICK | {"hazard": {"threshold": 4.5}})
    steps = track(model, values(np.concatenate([life[:90], np.zeros(10), life[90:], np.full(30, 1.7)]), 0.03))
    assert events(steps) == ["stopped", "failure_reached", "part_replaced"]
    assert steps[-1].estimate["wear"].mean == approx(0, abs=0.03) and steps[-1].age == approx(29, abs=1)


class TwoSensors(Linear):
    """The main sensor is nearly blind to wear."""

    other_measurements = ("heat",)

    def observe_other(self, name, x, u):
        return 40 + 30 * x[0], 0.5


def test_a_replacement_is_seen_by_whichever_sensor_shows_the_wear():
    parameters = {"rate": 0.01, "rate_sd": 0.002, "value_noise": 0.01, "measurement_sd": 0.3}
    table = {"kind": "linear", "time_unit": "h", "parameters": parameters, **QUICK}
    table |= {"hazard": {"direction": "rising", "threshold": 1.0}, "prediction": {"horizon": 500.0}}
    model = replace(build_model(table, "two"), dynamics=TwoSensors(**parameters))
    wear = np.append(np.arange(0, 0.7, 0.01), np.arange(0, 0.1, 0.01))
    samples = [Sample(0.0, {"value": level, "heat": 40 + 30 * level}) for level in wear.tolist()]
    assert events(track(model, samples, step=1.0)) == ["part_replaced"]
