"""What must hold for every kind, filter and forecaster, a user's own included. The streams are simulated.

A new one is covered as soon as it has a shipped model or a line in its table.
"""

import json
import math
from copy import deepcopy
from dataclasses import replace
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pfstream import Sample, SampleRefused, Tracker, load_model, simulate
from pfstream.checkpoint import dump, load
from pfstream.dynamics import KINDS
from pfstream.dynamics.fade.experience import unit_traits
from pfstream.filters import FILTERS
from pfstream.forecast import FORECASTERS
from pfstream.model import shipped_models
from pfstream.settings import merge

QUICK = {
    "filter": {"particles": 30},
    "prediction": {"paths": 10, "steps": 10},
    "update": {"threshold": 0.1, "max_age_share": 0.5, "least_age_samples": 8},
    "forecast": {"lstm_steps": 1},
}
AGES = np.arange(200.0)
FLEET = [unit_traits(AGES[:n], 2 - 0.6 * (AGES[:n] / n) ** 2, 1.4) for n in (150, 175, 200)]
OWN_KIND = Path(__file__).parent / "fixtures" / "checkpoints-v1" / "pad.toml"
SCHEDULE = {"schedule": {"time": [0, 50], "current": [5, 9]}}

CASES = {
    **{name: (name, {}) for name in shipped_models()},
    **{
        f"filter {name}": ("fleet-curve" if name == "curve" else "ebike", {"filter": {"method": name}})
        for name in FILTERS
    },
    "a fleet's curve in a general filter": ("fleet-curve", {"filter": {"method": "bootstrap"}}),
    **{f"forecaster {name}": ("ebike", {"forecast": {"method": name, **SCHEDULE}}) for name in FORECASTERS},
    "averaging": ("ebike", {"averaging": {"rate_hz": 1.0}, "alerts": {"low": {"within": 9000.0}}}),
    "fleet regression": (
        "capacity-fade",
        {"parameters": {"experience": {"weight": 0.5, "least_start": 1.8, "traits": FLEET}}},
    ),
    "own kind": (OWN_KIND, {}),
}

# A stream is a list of episodes: what happens, and for how many samples.
EPISODES = [
    "ordinary",
    "fast",
    "gap",
    "wrong date",
    "clock restart",
    "charging",
    "rest",
    "spikes",
    "no reading",
]
EVERYTHING = [
    (name, 3 if name == "wrong date" else 6) for name in ["ordinary", *EPISODES, "fast", "ordinary"]
]
streams = st.lists(st.tuples(st.sampled_from(EPISODES), st.integers(1, 7)), min_size=2, max_size=5)
conformance = settings(max_examples=3, deadline=None, derandomize=True, database=None)
every_case = pytest.mark.parametrize("case", CASES)


@cache
def model_and_life(case):
    name, overrides = CASES[case]
    model = load_model(name, merge(QUICK, overrides))
    if model.settings.prediction.step:
        model = load_model(name, merge(merge(QUICK, overrides), {"prediction": {"horizon": 100.0}}))
    return model, list(islice(simulate(load_model(name), 1), 80))


def stream(case, episodes):
    model, life = model_and_life(case)
    name, step = model.dynamics.measurement, life[1].t - life[0].t
    t, samples = 0.0, [life[0]]
    for episode, count in episodes:
        t += {"gap": 60 * step, "clock restart": -t - 9.5 * step}.get(episode, 0.0)
        for k in range(count):
            sample = life[len(samples) % len(life)]
            values = dict(sample.values)
            if episode in ("charging", "rest") and "current" in values:
                values["current"] = -4.0 if episode == "charging" else 0.0
            if episode == "spikes" and name in values:
                values[name] *= 0.85
            if episode == "no reading":
                values.pop(name, None)
            # A charge is recognised after 90 s, so it starts slowly; it ends in the middle of an average.
            is_slow = episode == "charging" and k < 4
            t += step * (25 if is_slow else 0.2 if episode in ("fast", "charging") else 1)
            ahead = 500 * step * (k // 2 + 1) if episode == "wrong date" else 0.0
            samples.append(replace(sample, t=t + ahead, values=values))
    return samples


def output(tracker, sample):
    try:
        return json.dumps(tracker.step(sample).messages())
    except SampleRefused as refusal:
        return refusal.reason


@cache
def undisturbed(case, *episodes):
    """A tracker after the stream, and what it said on the way."""
    tracker = Tracker(model_and_life(case)[0], "a", 3)
    return tracker, [output(tracker, sample) for sample in stream(case, episodes)]


@cache
def first_steps(case):
    model, life = model_and_life(case)
    fresh = Tracker(model, "a", 3)
    return [fresh.step(sample) for sample in life[:12]]


def test_every_kind_is_covered():
    assert {load_model(name).kind for name in shipped_models()} == set(KINDS)


@every_case
@conformance
@given(streams)
@example(EVERYTHING)
def test_saved_and_restored_at_any_sample_it_gives_identical_output(case, episodes):
    model, _ = model_and_life(case)
    (steady, said), restored = undisturbed(case, *episodes), Tracker(model, "a", 3)
    for sample, expected in zip(stream(case, episodes), said, strict=True):
        restored = load(dump(restored), model)
        assert output(restored, sample) == expected
    assert dump(restored) == dump(steady)


@every_case
@conformance
@given(streams)
@example(EVERYTHING)
def test_after_a_reset_it_knows_nothing_of_the_last_unit(case, episodes):
    _, life = model_and_life(case)
    used = deepcopy(undisturbed(case, *episodes)[0])
    used.reset()
    for sample, theirs in zip(life[:12], first_steps(case), strict=True):
        mine = used.step(sample)
        assert (mine.status, mine.estimate, mine.remaining) == (
            theirs.status,
            theirs.estimate,
            theirs.remaining,
        )
    assert theirs.remaining


@every_case
@conformance
@given(streams)
@example(EVERYTHING)
def test_a_refused_sample_changes_nothing(case, episodes):
    model, _ = model_and_life(case)
    tracker, samples = Tracker(model), stream(case, episodes)
    for sample in samples:
        output(tracker, sample)
        before = dump(tracker)
        faulty = [
            Sample(sample.t + ahead, {**sample.values, name: math.inf})
            for name in (*model.dynamics.inputs, *model.dynamics.measurements)
            for ahead in (-0.01, 0.01, 1e4)
        ]
        for refused in [sample, replace(sample, t=math.nan), *faulty]:
            with pytest.raises(SampleRefused):
                tracker.step(refused)
        assert dump(tracker) == before
