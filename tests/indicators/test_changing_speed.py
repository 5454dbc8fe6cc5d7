"""A machine whose speed and load change: its features, its simulation and its recordings."""

from itertools import islice

import numpy as np
import pytest
from pytest import approx

from pfstream import Tracker, load_model, simulate
from pfstream.fitting.indicators.feature_runs import read_feature_runs
from pfstream.fitting.indicators.pca import learn_indicator
from pfstream.indicators.features import FeatureSettings, features
from pfstream.indicators.motor import DRIVE, OUTER_RACE
from pfstream.ingest.live.payloads import read_sample, split_records, write_samples
from pfstream.ingest.recordings import open_recording
from pfstream.model import SHIPPED, build_model
from pfstream.settings import read_toml

RATE = 4096.0
SECONDS = np.arange(8192) / RATE
RATED = FeatureSettings(supply_hz=50, speed_rpm=1500, faults_hz={"outer": 100})
DRIVEN = {"simulation": {"motor": DRIVE}}


def sine(hz, rms=1.0):
    return rms * 2**0.5 * np.sin(2 * np.pi * hz * SECONDS)


@pytest.mark.parametrize(("rpm", "sent"), [(1500, 1500), (930, 930), (930, -930), (930, None), (930, np.nan)])
def test_features_follow_the_speed_whether_it_is_sent_or_not(rpm, sent):
    shaft, supply = rpm / 60, rpm / 30
    current = sine(supply) + sine(supply - 4, 0.03) + sine(supply + 4, 0.04) + sine(5 * supply, 0.1)
    vibration = sine(shaft, 3) + sine(2 * shaft, 0.5) + (1 + sine(4 * shaft, 0.2)) * sine(1000)
    expected = {"sidebands_ch1": 0.05, "harmonics_ch1": 0.1, "order_1_ch2": 3, "order_2_ch2": 0.5}
    expected["envelope_at_outer_ch2"] = 0.4
    assert features(np.array([current, vibration]), RATE, RATED, expected, sent) == approx(expected, rel=0.01)


def test_a_model_without_a_speed_ignores_one():
    settings, current = FeatureSettings(supply_hz=50), sine(50) + sine(31, 0.1)
    assert features(current, RATE, settings, speed_rpm=930) == features(current, RATE, settings)


def test_the_driven_motors_lines_are_where_its_speed_and_load_put_them():
    life = list(simulate(load_model("motor", DRIVEN), 1))
    assert np.ptp([sample.values["speed_rpm"] for sample in life]) > 400
    hz = np.fft.rfftfreq(DRIVE["window"], 1 / 2048)
    for sample in life[::20]:
        shaft, load = sample.values["speed_rpm"] / 60, sample.values["load"]
        supply, strongest = hz[np.abs(np.fft.rfft(sample.signal)).argmax(axis=1)]
        assert supply == approx(2 * shaft + 2.5 * load, abs=0.3)
        assert min(abs(strongest - shaft), abs(strongest - 2 * shaft)) < 0.3
    power = np.abs(np.fft.rfft(life[-1].signal[1] ** 2))
    shaft = life[-1].values["speed_rpm"] / 60
    near = (hz > 3.2 * shaft) & (hz < 3.8 * shaft)
    assert hz[near][power[near].argmax()] == approx(OUTER_RACE * shaft, abs=0.3)


def test_the_speed_reaches_the_features_from_a_file_and_over_the_wire(quick_cli, tmp_path):
    path = tmp_path / "healthy.npz"
    said = quick_cli("simulate", "--model", "motor", "--drive", "--until", 36000, "-o", path).stderr
    assert "6 simulated samples, still running at 36,000 s, or 10 h" in said
    indicator = {"channels": 2, "features": {"speed_rpm": 1425}, "terms": {"order_1_ch2": {"weight": 1}}}
    model = build_model(read_toml(SHIPPED / "motor.toml") | {"indicator": indicator, **DRIVEN}, "rig")
    tracker = Tracker(model)
    for read, made in zip(open_recording(path), islice(simulate(model), 6), strict=True):
        sent = read_sample(split_records(write_samples([read]).encode())[0], model.fields, 0.0)
        assert read.values == made.values
        turns = made.values["speed_rpm"] / 60 * np.arange(4096) / 2048
        first_order = abs(np.mean(made.signal[1] * np.exp(2j * np.pi * turns))) * 2**0.5
        state = next(each for each in tracker.step(sent).messages() if each["type"] == "state")
        assert state["features"]["order_1_ch2"] == approx(first_order, rel=0.03)


def test_what_is_recorded_beside_the_windows_is_in_the_table_but_is_no_symptom(tmp_path):
    noise = np.random.default_rng(0).standard_normal((40, 256))
    beside = {"speed_rpm": np.tile([900.0, 1400.0], 20), "number": np.arange(40.0)}
    signal = noise * (1 + np.exp(np.linspace(-6, 1.5, 40)))[:, None]
    np.savez(tmp_path / "life.npz", signal=signal, time_s=60 * np.arange(40), fs=2048, **beside)
    runs, section, _ = read_feature_runs([tmp_path / "life.npz"])
    assert {name: list(runs[0].values[name]) for name in beside} == {n: list(c) for n, c in beside.items()}
    ranked = {each.name for each in learn_indicator(runs, section).ranking}
    assert {"rms", "order_1"} <= ranked and not ranked & beside.keys()
