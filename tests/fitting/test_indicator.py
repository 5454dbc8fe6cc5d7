"""Learning an indicator, and the kind `onset`. All but the last test's data are simulated."""

import json
import math
import tomllib

import numpy as np
import pytest
from scipy import stats

from pfstream.dynamics.wear.onset import Lifetimes
from pfstream.errors import InputError
from pfstream.fitting.indicators.feature_runs import read_feature_runs
from pfstream.fitting.indicators.onset import LOG_SHAPE_SD, USUAL_SHAPE, fit_lifetimes
from pfstream.fitting.indicators.pca import Threshold, learn_indicator, moving_average
from pfstream.indicators.fusion import Indicator, IndicatorSettings, monotonicity, rank
from pfstream.ingest.logs import Run
from pfstream.model import build_model
from pfstream.sample import Sample
from pfstream.tracker import Tracker


def unit(seed, onset=100, wear=60):
    """Flat, and then `rms` grows twentyfold while `smoothness` falls."""
    rng = np.random.default_rng(seed)
    t = np.arange(onset + wear + 1.0)
    worn, noise = np.maximum(t - onset, 0) / wear, 0.03 * rng.standard_normal((3, len(t)))
    columns = {"rms": np.exp(3 * worn + noise[0]), "smoothness": noise[1] - 2 * worn, "hum": noise[2]}
    return Run(f"unit {seed}", "h", t, columns, 0)


def fleet():
    return [unit(seed, 70 + 15 * seed, 52 + 7 * (seed % 3)) for seed in range(6)]


def track(table, run, predict_from=1):
    update = {**table["update"], "warmup_samples": predict_from}
    tracker = Tracker(build_model({**table, "update": update}, "learnt"))
    rows = [{name: column[k] for name, column in run.values.items()} for k in range(len(run.t))]
    return [tracker.step(Sample(t, row)) for t, row in zip(run.t.tolist(), rows, strict=True)]


def first(run, count):
    return Run(run.name, "h", run.t[:count], {name: each[:count] for name, each in run.values.items()}, 0)


def test_the_moving_average_divides_by_its_terms_and_looks_only_back():
    series, expected = [1.0, 3.0, 8.0, 1.0], [1, 2, 4, 4]
    indicator = Indicator(IndicatorSettings(average=3, terms={"x": {"weight": 1.0}}))
    assert [indicator.update({"x": x}) for x in series] == expected
    assert moving_average(np.array(series), 3) == pytest.approx(expected)


def test_a_baseline_takes_out_the_sensors_gain_and_a_bad_window_changes_nothing():
    settings = IndicatorSettings(baseline=3, terms={"x": {"weight": 2.0, "sd": 4.0, "log": True}})
    for gain in (1, 50):
        indicator = Indicator(settings)
        values = [indicator.update({"x": gain * x}) for x in (1, math.nan, 1, 1, math.e)]
        assert values == pytest.approx([0, math.nan, 0, 0, 0.5], nan_ok=True)


@pytest.mark.parametrize("baseline", [0, 7])
def test_the_fit_sees_the_indicator_that_a_tracker_will(baseline):
    runs = fleet()[:3]
    learnt = learn_indicator(runs, {"baseline": baseline, "average": 4})
    indicator = Indicator(IndicatorSettings.model_validate(learnt.model["indicator"]))
    windows = [{name: each[k] for name, each in runs[0].values.items()} for k in range(len(runs[0].t))]
    assert learnt.traces[0].value == pytest.approx([indicator.update(each) for each in windows], abs=1e-9)


def test_a_feature_that_goes_either_way_ranks_below_one_that_always_falls():
    t = np.arange(20.0)
    assert monotonicity(np.array([0, 1, 2, 1, 3])) == 0.5
    best, worst = rank([t, t], {"either": [t, -t], "falls": [-t, -t]})
    assert best == ("falls", 1, pytest.approx(1), 1, True)
    assert (worst.score, worst.kept) == (0, False)


def test_two_features_that_move_together_share_the_first_component():
    learnt = learn_indicator(fleet())
    weights = {name: term["weight"] for name, term in learnt.model["indicator"]["terms"].items()}
    assert weights == pytest.approx({"rms": 0.5**0.5, "smoothness": -(0.5**0.5)})
    assert learnt.explained > 0.99


def test_lifetimes_are_burrs_distribution_and_many_give_back_their_weibull():
    burr = stats.burr12(2.0, 5, scale=100 * 5**0.5)
    lifetimes = Lifetimes(scale=100, shape=2, units=5)
    assert lifetimes.quantile(0.9, age=80) == pytest.approx(burr.isf(0.1 * burr.sf(80)))
    fitted = fit_lifetimes(50 * np.random.default_rng(0).weibull(3.0, 2000))
    assert (fitted.shape, fitted.scale) == pytest.approx((3, 50), rel=0.05)


@pytest.mark.parametrize("count", [1, 4, 8])
def test_the_interval_from_a_few_lifetimes_holds_95_in_100_of_the_next(count):
    rng, misses = np.random.default_rng(0), []
    for shape in rng.lognormal(math.log(USUAL_SHAPE), LOG_SHAPE_SD, 1000):
        low, high = map(fit_lifetimes(rng.weibull(shape, count)).quantile, (0.025, 0.975))
        misses.append([-math.expm1(-(low**shape)), math.exp(-(high**shape))])
    assert np.mean(misses, axis=0) == pytest.approx([0.025, 0.025], abs=0.008)


def test_before_the_onset_the_answer_is_the_fleets_at_that_age():
    table = learn_indicator(fleet()).model
    step = track(table, first(unit(10, onset=200), 121), predict_from=121)[-1]
    lifetimes = Lifetimes(**table["parameters"]["lifetimes"])
    expected = [lifetimes.quantile(level, age=120) for level in (0.025, 0.5, 0.975)]
    ends = step.remaining.shifted(120)
    assert [ends.low, ends.median, ends.high] == pytest.approx(expected, rel=0.04)


def test_the_onset_is_announced_once_and_not_for_a_spike_and_then_wear_sets_the_date():
    run = unit(11, onset=60)
    run.values["rms"][30] *= 20
    steps = track(learn_indicator(fleet()).model, first(run, 101), predict_from=95)
    (onset,) = [event.t for step in steps for event in step.events if event.name == "onset"]
    assert 60 < onset < 75
    left = steps[-1].remaining
    assert left.low < 20 < left.high < 50
    assert left.median == pytest.approx(20, abs=5)


def test_a_units_own_past_and_a_features_threshold_give_its_end():
    past = first(unit(12), 135)
    table = learn_indicator([past], threshold=Threshold(math.exp(3), "rms")).model
    left = track(table, past, predict_from=135)[-1].remaining
    assert left.low < 26 < left.high
    assert left.median == pytest.approx(26, rel=0.3)


@pytest.mark.parametrize(
    ("run", "threshold", "complaint"),
    [
        (first(unit(0), 5), None, "only 5 usable"),
        (unit(0), Threshold(2, "rsm"), "did you mean rms"),
        (unit(0), Threshold(2, "hum"), "does not follow"),
        (unit(0), Threshold(0.5, "rms"), "no worse than a healthy"),
    ],
)
def test_what_cannot_be_learnt_from_is_named(run, threshold, complaint):
    with pytest.raises(InputError, match=complaint):
        learn_indicator([run], threshold=threshold)


def test_bad_and_idle_windows_are_counted_and_left_out(tmp_path):
    signal = np.random.default_rng(0).standard_normal((30, 512))
    signal[3], signal[4, 7], signal[5], signal[6] = 1.0, np.nan, signal[5].clip(-1, 1), signal[6] / 100
    np.savez(tmp_path / "unit.npz", signal=signal, time_s=np.arange(30.0), sample_rate_hz=1000.0)
    (run,), section, (note,) = read_feature_runs([tmp_path / "unit.npz"])
    assert (len(run.t), section["window"], section["sample_rate_hz"]) == (26, 512, 1000)
    assert note.endswith("left out 1 constant, 1 not_finite, 1 clipped, 1 idle")


def test_a_model_from_other_bearings_holds_a_measured_failure(quick_cli, data, tmp_path):
    *others, bearing = (data / f"bearings/Bearing{name}.npz" for name in ("1_1", "2_1", "2_2", "3_2", "3_3"))
    model = tmp_path / "bearing.toml"
    assert "monotonicity" in quick_cli("indicator", *others, "-o", model).stdout
    assert tomllib.loads(model.read_text())["hazard"]["unit_sd"] > 0
    output = quick_cli(
        "replay", bearing, "--model", model, "--json", "--set", "update.warmup_samples=220"
    ).stdout
    messages = [json.loads(line) for line in output.splitlines()]
    assert [each["name"] for each in messages if each["type"] == "event"].count("onset") == 1
    state = [each for each in messages if each["type"] == "state" and each["t"] <= 0.9 * 4330][-1]
    assert state["remaining"]["low"] < 4330 - state["t"] < state["remaining"]["high"]
