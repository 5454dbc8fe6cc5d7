"""Checkpoints that a release wrote open, and go on with the outputs that it gave."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from released import assert_holds, feed, of_type

from pfstream import load_model
from pfstream.checkpoint import ChangedModel, dump, load, v1_models
from pfstream.model import SHIPPED
from pfstream.settings import merge

FIXTURES = Path(__file__).parents[1] / "fixtures" / "checkpoints-v1"
CASES = sorted(path.stem for path in FIXTURES.glob("*.zip"))


def opened(name, overrides=None, as_released=True):
    """With the release's own model file and draws, or else with today's."""
    with zipfile.ZipFile(FIXTURES / f"{name}.zip") as file:
        case, data = json.loads(file.read("case.json")), file.read("checkpoint")
    source, draws = case["model"], "independent" if as_released else "even"
    if source.endswith(".toml"):
        source = FIXTURES / source
    elif as_released:
        source = FIXTURES.with_name("models-v1") / f"{source}.toml"
    overrides = merge(merge(case["overrides"], {"prediction": {"draws": draws}}), overrides or {})
    return case, load(data, load_model(source, overrides), case["seed"])


def assert_carries_on(opened_with, outputs, case):
    """A battery's numerics have changed since. So it must open as it was left, and end in agreement."""
    for mine, theirs in zip(of_type("state", opened_with), of_type("state", case["last"] or []), strict=True):
        # The SOC and the capacity now allow for the unseen part of the curve, which moves them a little.
        for name, within in {"soc": 0.1, "capacity_ah": 0.1, "resistance": 0.001}.items():
            if estimate := theirs["estimate"].get(name):
                assert mine["estimate"][name]["mean"] == pytest.approx(estimate["mean"], rel=within)
        assert_holds(mine, theirs | {"estimate": {}})
    actual, recorded = ([each for messages in run for each in messages] for run in (outputs, case["outputs"]))
    for key in ("refused", "samples", "status"):
        assert [each[key] for each in actual if key in each] == [
            each[key] for each in recorded if key in each
        ]
    assert [each["name"] for each in of_type("event", actual) if each["name"] != "discharge_ended"] == [
        each["name"] for each in of_type("event", recorded)
    ]
    mine, theirs = of_type("state", actual)[-1], of_type("state", recorded)[-1]
    for name, estimate in theirs["estimate"].items():
        assert mine["estimate"][name]["low"] <= estimate["high"], name
        assert mine["estimate"][name]["high"] >= estimate["low"], name
    if theirs["remaining"]:
        assert theirs["remaining"]["low"] <= mine["remaining"]["median"] <= theirs["remaining"]["high"]


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_it_goes_on_with_the_recorded_outputs(name, saved_again):
    case, tracker = opened(name)
    opened_with, outputs = tracker.last and tracker.last.messages(), []
    for sample in case["samples"]:
        if saved_again:
            tracker = load(dump(tracker), tracker.model)
        outputs.append(feed(tracker, *sample))
    if tracker.model.kind == "battery":
        assert_carries_on(opened_with or [], outputs, case)
    else:
        assert_holds([opened_with, outputs], [case["last"], case["outputs"]])


@pytest.mark.parametrize("name", CASES)
def test_it_opens_as_it_was_left_with_todays_shipped_model(name):
    case, tracker = opened(name, as_released=False)
    opened_with, outputs = (
        tracker.last and tracker.last.messages(),
        [feed(tracker, *s) for s in case["samples"]],
    )
    if tracker.model.kind == "battery":
        assert_carries_on(opened_with or [], outputs, case)
    else:
        assert_holds(opened_with, case["last"])


def test_the_default_draws_agree_with_the_releases_within_its_luck():
    """The release had 20 paths, whose median has a standard error of 7% of the 95% interval."""
    errors = []
    for name in CASES:
        case, tracker = opened(name, as_released=False)
        if tracker.model.kind == "battery" or not name.startswith("model-"):
            continue
        mine = of_type("state", [each for sample in case["samples"] for each in feed(tracker, *sample)])
        theirs = of_type("state", [each for messages in case["outputs"] for each in messages])
        assert_holds([each["estimate"] for each in mine], [each["estimate"] for each in theirs])
        if (left := theirs[-1]["remaining"]) and left["high"]:
            now = tracker.predict_again("settings").remaining
            errors.append((now.median - left["median"]) / (left["high"] - left["low"]))
    assert len(errors) >= 8
    assert np.abs(errors).max() < 0.3
    assert abs(np.mean(errors)) < 0.07


def test_an_added_alert_costs_nothing_but_another_model_is_refused():
    case, tracker = opened("alerts-and-costs", {"alerts": {"added": {"within": 50.0}}})
    assert_holds(tracker.last.messages(), case["last"])
    with pytest.raises(ChangedModel):
        opened("model-ebike", {"parameters": {"capacity_ah": 15.0}})


def test_a_shipped_model_that_has_been_tuned_since_is_still_the_same_model(tmp_path, monkeypatch):
    text = (SHIPPED / "exponential.toml").read_text().partition("[prediction]")[0]
    tuned = "[prediction]\nhorizon = 1500.0\npaths = 128\n[update]\nleast_half_width = 0.5\n"
    (tmp_path / "exponential.toml").write_text(text + tuned)
    monkeypatch.setattr("pfstream.model.SHIPPED", tmp_path)
    case, tracker = opened("model-exponential", as_released=False)
    assert_holds(tracker.last.messages(), case["last"])


@pytest.mark.parametrize("count", [30, 250])
def test_a_belief_goes_on_with_another_count_of_particles(count, monkeypatch):
    released = v1_models._RELEASED["ebike"] | {"filter": {"particles": 40}}  # the fixture's
    monkeypatch.setitem(v1_models._RELEASED, "ebike", released)
    case, stored = opened("model-ebike")
    _, tracker = opened("model-ebike", {"filter": {"particles": count}}, as_released=False)
    assert len(tracker.last.belief.weights) == count
    for name, estimate in stored.last.estimate.items():
        assert tracker.last.estimate[name].mean == pytest.approx(estimate.mean, abs=0.4 * estimate.sd)
        assert tracker.last.estimate[name].sd == pytest.approx(estimate.sd, rel=0.3)
    assert tracker.last.remaining == stored.last.remaining
    assert_carries_on([], [feed(tracker, *sample) for sample in case["samples"]], case | {"last": None})


def test_there_is_a_case_for_each_model_filter_and_forecaster_of_the_release():
    kinds = [name.partition("-")[0] for name in CASES]
    assert [kinds.count(kind) for kind in ("model", "filter", "forecaster")] == [15, 4, 8]
