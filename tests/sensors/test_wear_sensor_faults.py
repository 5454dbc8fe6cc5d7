"""Faults of smooth indicators and of operating conditions, put into simulated runs."""

import math
from functools import cache

import numpy as np
import pytest
from simulated_fleet import pump

from pfstream import Sample, Tracker, load_model
from pfstream.fitting.faults import sound_wear_run
from pfstream.fitting.indicators.choice import Request, learn_machine
from pfstream.indicators.conditions import Effect
from pfstream.indicators.preprocessor import IndicatorPreprocessor
from pfstream.ingest.logs import Run
from pfstream.model import build_model
from pfstream.sensors import sensor_check
from pfstream.settings import merge

QUICK = {"filter": {"particles": 150}, "prediction": {"paths": 60, "steps": 15}}
NOISE = np.random.default_rng(0).normal(size=100)
RAMP = np.arange(100) / 100 + 0.001 * NOISE
CAPACITY = 2 - 0.003 * np.arange(100) + 0.0002 * NOISE


def spoilt(readings, start, end, value=None):
    """With no value, they are frozen."""
    readings = readings.copy()
    readings[start:end] = readings[start] if value is None else value
    return readings


def judged(name, readings):
    """Whether each reading is set aside, and whether the sensor is then listed as faulty."""
    check = sensor_check(load_model(name))
    verdicts = [
        ("value" not in check.judge(Sample(0.0, {"value": value}), 1.0).values, bool(check.faults))
        for value in readings.tolist()
    ]
    return np.transpose(verdicts)


@pytest.mark.parametrize(
    ("name", "readings", "start", "value"),
    [
        *(("linear", RAMP, 30, value) for value in (9999, -999, -5, None)),
        *(("linear", RAMP, start, 9999) for start in (0, 3)),
        ("linear", np.arange(100) / 100, 30, None),
        *(("capacity-fade", CAPACITY, 30, value) for value in (-1, 65.535, None)),
    ],
)
def test_a_smooth_indicator_that_freezes_or_sends_a_code_is_named(name, readings, start, value):
    aside, faulty = judged(name, spoilt(readings, start, 60, value))
    assert aside[start + 3 : 60].all() and faulty[start + 8 : 60].all()
    assert not aside[:start].any() and not aside[60:].any() and not faulty[63:].any()


def test_a_code_from_the_first_sample_is_no_failure():
    tracker = Tracker(load_model("linear", QUICK))
    readings = spoilt(RAMP, 0, 8, 9999)[:20].tolist()
    steps = [tracker.step(Sample(4.0 * k, {"value": value})) for k, value in enumerate(readings)]
    assert [event.name for step in steps for event in step.events] == ["sensor_fault", "sensor_recovered"]
    assert steps[-1].remaining.low < 400 - steps[-1].t < steps[-1].remaining.high


@pytest.mark.parametrize(
    "readings",
    [
        spoilt(RAMP, 30, 100, 5.0),
        spoilt(RAMP, 30, 100, 0.0),
        RAMP.round(1),
        np.r_[RAMP[:30], 900 + NOISE],
        np.r_[[0.3, 0.31] * 15, [0.3] * 20],
    ],
    ids=["the end of the scale", "a stop", "coarse", "a huge failure", "a flicker"],
)
def test_a_smooth_indicator_that_works_is_not_named(readings):
    aside, faulty = judged("linear", readings)
    assert not faulty.any() and aside.sum() <= 1


def test_a_capacity_in_milliampere_hours_is_never_used():
    aside, faulty = judged("capacity-fade", 1000 * CAPACITY)
    assert aside.all() and faulty[1:].all()


def test_a_refresh_that_slows_is_learnt_and_a_later_freeze_is_still_named():
    slow = np.repeat(0.3 + 0.02 * NOISE[:12], 8)
    aside, faulty = judged("linear", np.r_[0.3 + 0.02 * NOISE, slow, np.full(50, 0.31)])
    assert not (aside | faulty)[120:196].any() and faulty[-1]


@pytest.mark.parametrize(
    ("start", "end", "value"), [(30, 37, 9999), (30, 32, 9999), (0, 12, 9999), (40, 50, 0), (40, 60, -5)]
)
def test_a_fit_leaves_out_the_bad_stretch_of_a_smooth_indicator(start, end, value):
    run = Run("a", "h", np.arange(100.0), {"value": spoilt(RAMP, start, end, value)}, 0)
    sound, (note,) = sound_wear_run(run, "value", 0.9)
    assert np.flatnonzero(np.isnan(sound.values["value"])).tolist() == list(range(start, end))
    assert f"{end - start} reading(s) are left out" in note


def test_a_fit_keeps_the_zeros_of_an_indicator_that_starts_there():
    run = Run("a", "h", np.arange(100.0), {"value": (RAMP + 0.05 * NOISE).round(1).clip(0)}, 0)
    assert not sound_wear_run(run, "value", 0.9)[1]


@cache
def pumps():
    request = Request(None, "fleet-curve", ("speed", "ambient"), (), {})
    learnt = learn_machine([pump(seed, "bearing") for seed in range(8)], {}, request, abs)
    return build_model(merge(learnt.model, {"indicator": {"conditions": {"held": True}}}), "pumps")


def read(**changes):
    """A pump's faults after 80 samples, and its indicator at each."""
    model, columns = pumps(), pump(20, "bearing").values
    columns |= {name: spoilt(columns[name], *change) for name, change in changes.items()}
    preprocessor = IndicatorPreprocessor(model.dynamics, model.settings.indicator)
    check, last, readings = sensor_check(model, preprocessor), None, []
    for k in range(80):
        sample = Sample(float(k), {name: column.item(k) for name, column in columns.items()})
        _, last = check.read(sample, 1.0, last, preprocessor)
        readings.append(last.reading)
    return check.faults, np.array(readings)


@pytest.mark.parametrize(
    ("name", "start", "value"),
    [
        ("vibration", 0, 0.0),
        ("vibration", 30, 0.0),
        ("ambient", 54, None),
        ("ambient", 50, 12.0),
        ("ambient", 50, math.nan),
        ("ambient", 0, math.nan),
    ],
)
def test_a_faulty_sensor_or_condition_is_named_and_does_not_move_the_indicator(name, start, value):
    (none, sound), (faults, readings) = read(), read(**{name: (start, 80, value)})
    assert (none, faults) == ((), (name,))
    assert np.abs(readings - sound)[62:].max() < 0.2


def test_a_setting_that_is_left_alone_is_not_frozen():
    assert "speed" not in read(speed=(25, 80))[0]


def test_an_effect_needs_every_condition_unless_it_says_otherwise():
    conditions = pumps().settings.indicator.conditions
    effects = {"current": Effect(weights=conditions.effects["current"].weights)}
    assert set(conditions.needed(["current"])) == {"speed"}
    assert set(conditions.model_copy(update={"effects": effects}).needed(["current"])) == {"speed", "ambient"}
