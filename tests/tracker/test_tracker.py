import math

import numpy as np
import pytest
from scipy import stats

from pfstream import Sample, SampleRefused, Tracker, load_model, simulate
from pfstream.prognosis.distribution import EventTime
from pfstream.prognosis.fan import Fan
from pfstream.prognosis.prediction import Prediction
from pfstream.prognosis.update_rule import UpdateRule

RIDE = list(simulate(load_model("ebike-paper"), seed=3))


def track(samples, overrides=None, model="ebike-paper", **options):
    tracker = Tracker(load_model(model, overrides), **options)
    return [tracker.step(sample) for sample in samples]


@pytest.fixture(scope="module")
def ride():
    return track(RIDE)


def test_results_depend_on_the_seed_and_the_asset_alone():
    def messages(**options):
        return track(RIDE[:30], **options)[-1].state_message() | {"asset": None}

    assert messages(asset="a", seed=1) == messages(asset="a", seed=1)
    assert messages(asset="a", seed=1) != messages(asset="b", seed=1)
    assert messages(asset="a", seed=1) != messages(asset="a", seed=2)


def test_a_prediction_is_made_exactly_when_match_falls_below_the_threshold(ride):
    judged = [step for step in ride[:-60] if step.match is not None]
    assert [step.predicted for step in judged] == [step.match < 0.85 for step in judged]
    reasons = [step.prediction.reason for step in ride[:-60] if step.predicted]
    assert reasons[0] == "first" and set(reasons[1:]) == {"mismatch"} and len(reasons) < 20


@pytest.mark.parametrize(("shift", "least_half_width"), [(0.0, 0.0), (1.0, 0.0), (1.0, 3.0)])
def test_match_is_the_predicted_mass_in_the_filters_interval(shift, least_half_width):
    cloud = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    weights = np.full(2000, 1 / 2000)
    fan = Fan.of([0.0, 10.0], [cloud, cloud + 2 * shift], [weights, weights])
    prediction = Prediction(0.0, 1, "first", "markov", EventTime(np.array([0.0, 10.0]), np.zeros(2)), fan)
    match = UpdateRule(least_half_width=least_half_width).level_match(prediction, cloud, weights, 5.0)
    reach = max(1.96, least_half_width)
    assert match == pytest.approx(stats.norm.cdf(reach, shift) - stats.norm.cdf(-reach, shift), abs=0.01)


def test_always_predicts_on_every_sample_and_leaves_the_filter_alone(ride):
    steps = track(RIDE[:16], {"update": {"rule": "always"}})
    assert [step.prediction.reason for step in steps[9:]] == ["first"] + ["always"] * 6
    assert steps[-1].estimate == ride[15].estimate


def test_a_prediction_expires_at_its_greatest_age():
    steps = track(RIDE[:60], {"update": {"max_age": 20.0, "least_half_width": 1.0}})
    assert [(step.t, step.prediction.reason) for step in steps if step.predicted] == [
        (9, "first"),
        (29, "age"),
        (49, "age"),
    ]


def test_remaining_counts_down_between_predictions(ride):
    before, after = next(
        (a, b) for a, b in zip(ride[500:], ride[510:], strict=False) if a.prediction is b.prediction
    )
    assert before.remaining.median - after.remaining.median == pytest.approx(10.0)
    assert ride[0].remaining is None and ride[0].status == "starting"


def test_the_ride_ends_when_predicted(ride):
    halfway = ride[len(ride) // 2]
    assert halfway.remaining.low < RIDE[-1].t - halfway.t < halfway.remaining.high
    assert halfway.t + halfway.remaining.median == pytest.approx(RIDE[-1].t, rel=0.04)


def test_each_pmf_sums_to_one_and_agrees_with_its_summary(ride):
    for message in [step.prediction_message() for step in ride if step.predicted]:
        pmf = message["pmf"]
        assert sum(pmf["mass"]) + message["beyond_horizon"] == pytest.approx(1.0, abs=1e-9)
        median_bin = pmf["start"] + pmf["step"] * np.searchsorted(np.cumsum(pmf["mass"]), 0.5)
        assert (
            message["t"] <= pmf["start"]
            and median_bin <= message["time"]["median"] <= median_bin + pmf["step"]
        )


@pytest.mark.parametrize(
    ("sample", "reason"),
    [
        (Sample(19.0, {"current": 1.0, "voltage": 38.0}), "time_repeats"),
        (Sample(3.0, {"current": 1.0, "voltage": 38.0}), "time_goes_back"),
        (Sample(math.nan, {"current": 1.0, "voltage": 38.0}), "not_finite"),
        (Sample(19.5, {"current": math.nan, "voltage": 38.0}), "not_finite"),
        (Sample(19.5, {"current": 1.0, "voltage": math.inf}), "not_finite"),
        (Sample(19.5, {"current": 14_000.0, "voltage": 38.0}), "out_of_range"),
    ],
)
def test_a_refused_sample_changes_nothing(ride, sample, reason):
    tracker = Tracker(load_model("ebike-paper"))
    for good in RIDE[:20]:
        tracker.step(good)
    with pytest.raises(SampleRefused) as refusal:
        tracker.step(sample)
    assert refusal.value.reason == reason
    assert tracker.step(RIDE[20]).messages() == ride[20].messages()


def test_without_voltages_the_soc_still_falls(ride):
    blind = track(
        RIDE[:300] + [Sample(each.t, {"current": each.values["current"]}) for each in RIDE[300:600]]
    )
    assert blind[-1].samples == 600
    assert blind[-1].estimate["soc"].mean == pytest.approx(ride[599].estimate["soc"].mean, abs=0.02)


def test_failure_is_announced_once_and_reset_starts_a_new_life():
    tracker = Tracker(load_model("linear"))
    steps = [tracker.step(Sample(t, {"value": 0.9 + 0.0025 * t})) for t in range(80)]
    (failure,) = [event for step in steps for event in step.events]
    assert failure.name == "failure_reached" and failure.t == pytest.approx(40, abs=4)
    assert (steps[-1].status, steps[-1].remaining.high) == ("failed", 0.0)
    assert tracker.reset().name == "reset"
    fresh = [tracker.step(Sample(t, {"value": 0.0})) for t in range(3)][-1]
    assert fresh.status == "tracking" and fresh.remaining.median == pytest.approx(400, rel=0.1)
