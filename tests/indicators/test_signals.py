"""Waveforms through a tracker: cut, checked, and the same live as in a replay."""

import json
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np
import pytest
from pytest import approx

from pfstream import Sample, Tracker, load_model, simulate
from pfstream.errors import SampleRefused
from pfstream.indicators.features import features
from pfstream.indicators.windows import require_unclipped, require_usable
from pfstream.ingest.live.payloads import read_sample, split_records, write_samples
from pfstream.ingest.recordings import open_recording
from pfstream.model import save_model

MOTOR = load_model("motor", {"prediction": {"paths": 200}})
LIFE = list(islice(simulate(MOTOR, 0), 14))
GOOD, RATE = LIFE[10].signal, LIFE[10].sample_rate_hz
BEARING = {
    "kind": "linear",
    "time_unit": "s",
    "indicator": {"sample_rate_hz": 25600, "window": 2560, "average": 3, "terms": {"rms": {"weight": 1}}},
}


def track(samples):
    tracker = Tracker(MOTOR)
    return [tracker.step(window) for chunk in samples for window in tracker.windows(chunk)]


def over_the_wire(sample):
    return read_sample(split_records(write_samples([sample]).encode())[0], MOTOR.fields, 0.0)


@pytest.fixture(scope="module")
def clean():
    return [step.messages() for step in track(LIFE)]


@pytest.mark.parametrize(
    ("reason", "signal", "rate"),
    [
        ("empty", GOOD[:, :0], RATE),
        ("constant", 0 * GOOD + 2.5, RATE),
        ("clipped", GOOD.clip(-13, 13), RATE),
        ("clipped", GOOD.clip(0, None), RATE),
        ("not_finite", np.where(np.arange(GOOD.size) == 7, np.nan, GOOD), RATE),
        ("not_finite", GOOD * 1e300, RATE),
        ("sample_rate", GOOD, 2 * RATE),
        ("sample_rate", GOOD, 0.0),
    ],
)
def test_a_bad_window_is_named_and_leaves_no_trace(clean, reason, signal, rate):
    tracker = Tracker(MOTOR)
    for sample in LIFE[:10]:
        tracker.step(sample)
    with pytest.raises(SampleRefused) as refusal:
        tracker.step(*tracker.windows(over_the_wire(Sample(LIFE[10].t, {}, signal, rate))))
    assert refusal.value.reason == reason
    assert [tracker.step(sample).messages() for sample in LIFE[10:14]] == clean[10:14]


@pytest.mark.parametrize(
    "signal", [3.0, "1,2", [1.0, "a"], [[1.0], [1.0, 2.0]], [[[1.0]]], [True], [1.0, [1.0]]]
)
def test_a_signal_that_is_not_lists_of_numbers_is_malformed(signal):
    with pytest.raises(SampleRefused) as refusal:
        read_sample({"t": 1.0, "signal": signal}, MOTOR.fields, 0.0)
    assert refusal.value.reason == "malformed"


def test_no_measured_bearing_window_is_refused_even_on_a_sensor_that_its_peaks_touch(data):
    windows = [s.signal for path in (data / "bearings").glob("*.npz") for s in open_recording(path)]
    assert len(windows) == 2000
    for window in windows:
        require_usable(window)
        require_unclipped(window.clip(-30, 30))


@pytest.mark.parametrize("points_in_a_cycle", [8, 20, 40.96, 512])
def test_a_clean_sine_is_not_clipped_however_coarse_the_converter(points_in_a_cycle):
    wave = np.sin(2 * np.pi * np.arange(2560) / points_in_a_cycle)[None]
    for steps in 30, 127, 1e12:
        require_unclipped(np.round(steps * wave))
    with pytest.raises(SampleRefused, match="clipped"):
        require_unclipped(wave.clip(-0.5, 0.5))


def test_a_stopped_machine_is_idle_and_neither_heals_nor_wears():
    worn = list(islice(simulate(MOTOR, 0), 0, 200, 10))
    step, hum = worn[1].t, np.random.default_rng(0).normal(0, 0.01, GOOD.shape).round(2)
    stop = [Sample(worn[-2].t + k * step, {}, hum, RATE) for k in range(1, 21)]
    steps = track([*worn[:-1], *stop, replace(worn[-1], t=stop[-1].t + step)])
    before, idle, after, unbroken = steps[-22], steps[-2], steps[-1], track(worn)[-1]
    assert (idle.status, idle.state_message()["indicator"], after.status) == ("idle", None, "tracking")
    assert (idle.estimate, after.estimate) == (before.estimate, unbroken.estimate)
    assert idle.remaining.median == approx(before.remaining.median, rel=0.1)


def test_a_stream_in_chunks_of_any_length_gives_the_same_windows():
    stream = np.hstack([sample.signal for sample in LIFE[:8]])
    edges = [0, 1, 700, 2748, 2800, 9000, 9001, stream.shape[1]]
    chunks = [Sample(a / RATE, {}, stream[:, a:b], RATE) for a, b in pairwise(edges)]
    whole = [replace(sample, t=float(k)) for k, sample in enumerate(LIFE[:8])]
    assert [s.messages() for s in track(chunks)] == [s.messages() for s in track(whole)]


def test_no_window_spans_a_break_and_pieces_that_never_fill_one_are_reported():
    tracker = Tracker(MOTOR)
    assert tracker.windows(Sample(0.0, {}, GOOD[:, :1500], RATE)) == []
    with pytest.raises(SampleRefused, match="has come before"):
        tracker.windows(Sample(0.0, {}, GOOD[:, :1500], RATE))
    with pytest.raises(SampleRefused, match="broke off after 1500 points"):
        tracker.windows(Sample(60.0, {}, GOOD[:, :1500], RATE))
    (window,) = tracker.windows(Sample(120.0, {}, GOOD, RATE))
    assert window.t == 120 and np.array_equal(window.signal, GOOD)


def test_ready_made_features_give_what_their_windows_give(clean):
    settings = MOTOR.settings.indicator
    rows = [Sample(s.t, features(s.signal, RATE, settings.features)) for s in LIFE]
    assert [step.messages() for step in track(map(over_the_wire, rows))] == clean
    assert tuple(clean[-1][-1]["features"]) == settings.names


def test_a_missing_feature_is_guessed_from_the_others():
    settings = MOTOR.settings.indicator
    rows = [Sample(s.t, features(s.signal, RATE, settings.features, settings.names)) for s in LIFE]
    fewer = [Sample(row.t, {name: row.values[name] for name in settings.names[1:]}) for row in rows]
    whole, guessed = (track(each[:-1])[-1] for each in (rows, fewer))
    assert 0 < abs(guessed.reading - whole.reading) < MOTOR.dynamics.measurement_sd
    assert guessed.status == whole.status == "tracking"


def test_no_later_window_affects_an_earlier_answer(quick_cli, tmp_path):
    quick_cli("simulate", "--model", "motor", "--set", "simulation.step=72000", "-o", tmp_path / "life.npz")
    life = dict(np.load(tmp_path / "life.npz"))
    # Another future, and a shorter one: the end of the life comes straight after the first 8 windows.
    early = np.r_[0:8, -3:0]
    np.savez(tmp_path / "a.npz", **life | {"signal": life["signal"][early], "time_s": life["time_s"][:11]})
    np.savez(tmp_path / "b.npz", **life | {"signal": life["signal"][:14], "time_s": life["time_s"][:14]})
    a, b = (
        quick_cli("replay", tmp_path / f"{name}.npz", "--model", "motor", "--json").stdout for name in "ab"
    )
    first_difference = next(x for x, y in zip(a.splitlines(), b.splitlines(), strict=False) if x != y)
    assert json.loads(first_difference)["t"] == life["time_s"][8]


def test_a_simulated_motors_table_is_read_back(quick_cli, tmp_path):
    short = ("--model", "motor", "--set", "simulation.step=72000")
    quick_cli("simulate", *short, "-o", tmp_path / "life.csv")
    table = np.loadtxt(tmp_path / "life.csv", delimiter=",", skiprows=1)
    last = json.loads(quick_cli("replay", tmp_path / "life.csv", *short, "--json").stdout.splitlines()[-1])
    assert (last["t"], last["samples"]) == (table[-1, 0], len(table))
    assert last["indicator"] > 0.5 * MOTOR.settings.hazard.threshold


def test_a_bearing_through_mosquitto_gives_what_its_replay_gives(
    data, quick_cli, mosquitto, launch, listen, tmp_path
):
    model, recording = tmp_path / "bearing.toml", tmp_path / "bearing.npz"
    wear = {"start": 0.5, "rate": 1e-4, "rate_sd": 1e-4, "value_noise": 0.005, "measurement_sd": 0.5}
    rest = {"hazard": {"direction": "rising", "threshold": 5}, "prediction": {"horizon": 5e4, "paths": 100}}
    save_model(BEARING | {"parameters": wear} | rest, model)
    measured = dict(np.load(data / "bearings" / "Bearing1_1.npz"))
    measured["signal"][20], measured["signal"][30, 7] = 0, np.inf
    np.savez(recording, **measured)

    daemon = launch("run", "--model", model, "--broker", mosquitto.url).wait_ready()
    listener = listen(mosquitto.port, "pfstream/b/#")
    quick_cli("replay", recording, "--broker", mosquitto.url, "--asset", "b", "--speed", 0)
    lines = quick_cli("replay", recording, "--model", model, "--asset", "b", "--json").stdout.splitlines()
    offline = [json.loads(line) for line in lines]

    assert listener.wait_for("pfstream/b/state", samples=248) == offline[-1]
    predictions = [message for message in offline if message["type"] == "prediction"]
    assert len(predictions) > 3 and listener.messages("pfstream/b/prediction") == predictions
    for reason in "constant", "not_finite":
        assert daemon.metric("pfstream_samples_refused_total", asset="b", reason=reason) == 1
