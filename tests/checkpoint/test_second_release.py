"""Checkpoints, models and adapters that the second release wrote open whole. All the data is simulated."""

import pytest
from released import (
    FIXTURES,
    adapter_as_read,
    assert_agrees,
    assert_holds,
    assert_keeps_all,
    feed,
    model_as_read,
    of_type,
    plain,
    plan_of,
    read_case,
    read_json,
)

from pfstream import load_model
from pfstream.checkpoint import read
from pfstream.model import shipped_models

MODELS, ADAPTERS, CHECKPOINTS = (FIXTURES / f"{name}-v2" for name in ("models", "adapters", "checkpoints"))
CASES = sorted(path.stem for path in CHECKPOINTS.glob("*.zip"))


def opened(name, overrides=None, **options):
    case, data = read_case(CHECKPOINTS / f"{name}.zip")
    model = load_model(load_model(MODELS / f"{case['model']}.toml", case["overrides"]), overrides)
    return case, data, read(data, model, **options)[0]


def last_state(tracker, case):
    return of_type("state", [message for sample in case["samples"] for message in feed(tracker, *sample)])[-1]


@pytest.mark.parametrize("name", CASES)
def test_a_checkpoint_opens_whole_and_goes_on(name):
    case, data, tracker = opened(name)
    assert_keeps_all(tracker, data)

    messages, recorded = plain(tracker.last.messages()) if tracker.last else [], case["last"] or []
    for mine, theirs in zip(of_type("state", messages), of_type("state", recorded), strict=True):
        assert_agrees(mine, theirs, within=0.1)
    assert_holds(of_type("event", messages), of_type("event", recorded))

    assert_agrees(last_state(tracker, case), case["state"], within=1.0)
    if plan := case["plan"]:
        now = plan_of(tracker)
        assert_holds(now, {key: plan[key] for key in ("status", "distance_km", "duration_s")})
        assert now["probability"] == pytest.approx(plan["probability"], abs=0.2)


def test_what_a_pack_had_learnt_is_in_use_and_outlasts_new_settings():
    """The simulated pack began with 80% of the 14 Ah on its label, and has faded since."""
    for overrides in None, {"filter.particles": 150}:
        case, _, tracker = opened("learnt", overrides, may_take_over=True)
        assert tracker.last.model.dynamics.ocv != tracker.model.dynamics.ocv
        state = last_state(tracker, case)
        assert_agrees(state, case["state"], within=1.0)
        capacity = state["estimate"]["capacity_ah"]
        assert capacity["high"] < 13 and capacity["sd"] < 1


def test_the_cases_are_there():
    groups = [name.partition("-")[0] for name in CASES]
    assert [groups.count(group) for group in ("kind", "filter", "forecaster", "learnt")] == [12, 3, 7, 2]


@pytest.mark.parametrize(("folder", "as_read"), [(MODELS, model_as_read), (ADAPTERS, adapter_as_read)])
def test_a_file_means_what_it_meant(folder, as_read):
    recorded = read_json(folder / "as-read.json.gz")
    assert len(recorded) >= 19
    for name, table in recorded.items():
        assert_holds(as_read(folder / f"{name}.toml"), table, name)


def test_the_shipped_models_keep_their_parameters():
    """New parameters count as a refit, which costs each pack on that model the curves that it had learnt."""
    recorded = read_json(MODELS / "as-read.json.gz")
    for name in recorded.keys() & shipped_models():
        assert_holds(plain(load_model(name).dynamics.model_dump()), recorded[name]["parameters"], name)
