"""Seeded property tests: whatever comes in is refused, or gives messages that are strict JSON."""

import json
import os
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from pfstream.errors import InputError, SampleRefused
from pfstream.forecast.history import BINS, History
from pfstream.ingest.live.payloads import read_command, read_sample, require_object, split_records
from pfstream.model import load_model, shipped_models
from pfstream.sample import Sample
from pfstream.simulation import simulate
from pfstream.tracker import Tracker
from pfstream.tracker.results import encode

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SEEDS = range(int(os.environ.get("PFSTREAM_FUZZ_SEEDS", "2")))
ONCE_FAILED = {"capacity-fade": (7, 15, 23)}
SMALL = {"filter": {"particles": 50}, "prediction": {"paths": 20}}
KEYS = ["t", "value", "voltage", "current", "signal", "sample_rate_hz", "rms", "command", "", "\ud800"]
ATOMS = [None, True, "", "nan", "reset", "\ud800", "²", "2024-01-01", "0001-01-01T00:00+23:59", 10**400]
EXTREMES = [0.0, 5e-324, 1e-300, 1e-30, 1e-9, 1.0, 1e3, 1e9, 9e14, 1e30, 1.7e308]


def pick(rng, options):
    return options[rng.integers(len(options))]


def number(rng):
    size = pick(rng, EXTREMES) if rng.random() < 0.5 else 10 ** rng.uniform(-6, 15)
    return pick(rng, [size, size, -size])


def document(rng, depth=3):
    shape = rng.integers(5 if depth else 2)
    if shape < 2:
        return number(rng) if shape else pick(rng, [*ATOMS, np.nan, np.inf])
    items = [document(rng, depth - 1) for _ in range(rng.integers(5))]
    return items if shape == 2 else {pick(rng, KEYS): item for item in items}


def payloads(rng):
    yield from (b"[" * 100_000, b'{"t":' * 100_000, b"9" * 100_000, b"\xff\xfe{", b"\0\0\0")
    for _ in range(300):
        text = bytearray(json.dumps(document(rng)).encode())
        yield bytes(text)
        text[rng.integers(len(text))] = rng.integers(256)
        yield bytes(text)
        yield rng.bytes(rng.integers(20))


def offer(tracker, sample):
    """How many steps came of it."""
    steps = 0
    with suppress(SampleRefused):
        for window in tracker.windows(sample):
            encode(tracker.step(window).messages())  # raises on NaN and infinity
            steps += 1
    return steps


def spoilt(rng, samples, names):
    """A simulated life in which times, readings and inputs go wild, singly or in runs."""
    t, wildness, stuck = pick(rng, [0.0, 0.0, 1.7e9, -9e14]), pick(rng, [0.05, 0.3, 0.9]), {}
    step = pick(rng, [samples[1].t - samples[0].t, abs(number(rng)) % 1e13])
    for sample in samples:
        t += abs(number(rng)) % 1e13 if rng.random() < wildness / 2 else step
        stuck = stuck if rng.random() < 0.8 else {name: number(rng) for name in names if rng.random() < 0.3}
        values = {
            **sample.values,
            **stuck,
            **{name: number(rng) for name in names if rng.random() < wildness},
        }
        signal = sample.signal
        if signal is not None and rng.random() < wildness:
            signal = signal / np.abs(signal).max() * number(rng)
        yield replace(sample, t=number(rng) if rng.random() < 0.03 else t, values=values, signal=signal)


@pytest.mark.parametrize("name", ["ebike", "linear", "motor"])
def test_any_payload_is_read_or_refused(name):
    model, steps = load_model(name, SMALL), 0
    for seed in SEEDS:
        for payload in payloads(np.random.default_rng(seed)):
            with suppress(SampleRefused):
                read_command(payload)
            with suppress(SampleRefused):
                for record in split_records(payload):
                    sample = read_sample(require_object(record), model.fields, 1.7e9)
                    steps += offer(Tracker(model), sample)
    assert steps


@pytest.mark.parametrize("name", shipped_models())
def test_any_finite_samples_give_finite_messages(name):
    model, steps = load_model(name, SMALL), 0
    life = list(islice(simulate(model), 40))
    for seed in {*SEEDS, *ONCE_FAILED.get(name, ())}:
        tracker, names = Tracker(model, seed=seed), [model.dynamics.measurement, *model.dynamics.inputs]
        steps += sum(offer(tracker, sample) for sample in spoilt(np.random.default_rng(seed), life, names))
    assert steps > 10


@pytest.mark.parametrize("prediction", [{"paths": 100_000, "steps": 5000}, {"paths": 5000, "step": 0.1}])
def test_too_large_a_prediction_is_refused_by_name(prediction):
    with pytest.raises(InputError, match=r"prediction: paths times .* is over 100,000,000"):
        load_model("linear", {"prediction": prediction})


@pytest.mark.parametrize(("memory", "most_bins"), [(np.inf, 12 * BINS), (16384.0, 3 * BINS)])
def test_the_work_of_a_gap_grows_no_faster_than_its_logarithm(monkeypatch, memory, most_bins):
    closed, close = [], History._close_bin
    monkeypatch.setattr(History, "_close_bin", lambda history: closed.append(close(history)))
    history = History(1.0, memory)
    history.add(2.0, 1e9)
    assert len(closed) < most_bins
    assert history.past().mean == pytest.approx(2.0)


@pytest.mark.parametrize("first", [[], [1.0]], ids=["forward", "after a restart of the clock"])
def test_a_step_too_short_to_divide_by_is_tracked(first):
    tracker, times = Tracker(load_model("ebike", SMALL)), [*first, *(5e-324 * n for n in range(7)), 2.0, 3.0]
    assert sum(offer(tracker, Sample(t, {"current": 5.0, "voltage": 39.0})) for t in times) >= 6


def test_a_lesson_from_a_load_that_empties_the_pack_at_once_leaves_health_finite():
    tracker = Tracker(load_model("ebike", SMALL))
    for t, amps in [*((t, 5000.0) for t in range(10)), (1e14, 5.0), (1e14 + 1, 5.0), (1e14 + 2, 5.0)]:
        offer(tracker, Sample(t, {"current": amps, "voltage": 39.45}))
    assert tracker.last.t == 1e14 + 2


def test_a_speed_too_small_to_give_a_distance_is_standing_still():
    tracker = Tracker(load_model("ebike", SMALL))
    for t in range(0, 1200, 60):
        step = tracker.step(Sample(t, {"current": 8.0, "voltage": 39.0, "speed_kmh": 5e-324}))
    assert step.wh_per_km is None
