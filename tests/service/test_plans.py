"""Plans in the daemon, without its broker. The ride is simulated."""

import json

import pytest
from short_life import MODEL, SETTINGS, short_ride
from store_rig import Rig, sql

from pfstream.ingest.live.payloads import RESET
from pfstream.service.storage.export import Export
from pfstream.tracker import Tracker
from pfstream.tracker.schemas import MESSAGES

RIDE = short_ride()


def plan(**fields) -> str:
    return json.dumps({"command": "plan", **fields})


def bike(folder, *settings) -> Rig:
    return Rig(folder, *SETTINGS, *settings, model="ebike")


def heard(rig: Rig, channel: str) -> list[dict | None]:
    return [json.loads(text or "null") for _, heard_on, text in rig.out if heard_on == channel]


def test_a_plan_is_answered_at_once_and_followed_as_offline_and_changes_no_other_result(tmp_path):
    rig = (
        bike(tmp_path / "a").send(*RIDE[:20]).send(plan(distance_km=6, climb_m=50, id="x"), channel="command")
    )
    (answer,) = heard(rig.work(), "plan")
    tracker = Tracker(MODEL, "p")
    for sample in RIDE[:20]:
        tracker.step(sample)
    extras = {"id": "x", "safe_speed_kmh": pytest.approx(24), "units": "km"}
    assert answer == tracker.plan({"distance_km": 6, "climb_m": 50}) | extras
    assert rig.summaries["p"].plan == answer

    later = [m for sample in RIDE[20:] for m in tracker.step(sample).messages() if m["type"] == "plan"]
    assert heard(rig.send(*RIDE[20:]).work(), "plan")[1:] == later
    assert later[-1]["status"] == "arrived"
    for message in answer, *later:
        MESSAGES["plan"].model_validate_json(json.dumps(message), strict=True, extra="forbid")

    plain = bike(tmp_path / "b").send(*RIDE).work()
    assert heard(rig, "prediction") == heard(plain, "prediction") != []
    assert rig.last()["state"] == plain.last()["state"]
    assert heard(plain, "plan") == []

    rig.send(plan(), channel="command").work()
    assert heard(rig, "plan")[-1]["status"] == "cleared"
    export = Export(tmp_path / "a", "p")
    assert len(export.lives) == 1
    export.close()


@pytest.mark.parametrize("before", [0, 10], ids=["before any sample", "on the way"])
@pytest.mark.parametrize("is_clean", [True, False], ids=["stop", "crash"])
def test_a_plan_outlasts_a_restart(tmp_path, before, is_clean):
    def begin(folder):
        return bike(folder).send(*RIDE[:before]).send(plan(distance_km=15), channel="command").work()

    first = begin(tmp_path / "a")
    assert (heard(first, "plan")[0]["probability"] is None) == (before == 0)
    if is_clean:
        first.stop()
        sql(tmp_path / "a", "DELETE FROM journal")
    second = bike(tmp_path / "a").work()
    assert heard(second, "plan") == heard(first, "plan")

    unbroken = begin(tmp_path / "b").send(*RIDE[before:20]).work()
    assert heard(second.send(*RIDE[before:20]).work(), "plan") == heard(unbroken, "plan")
    assert 0 < heard(second, "plan")[-1]["distance_km"] < 15


def test_new_settings_renew_a_plan_and_a_lost_checkpoint_withdraws_it(tmp_path):
    first = bike(tmp_path).send(*RIDE[:10]).send(plan(distance_km=15), channel="command")
    first.stop()
    _, renewed = heard(second := bike(tmp_path, "hazard.threshold=36").work(), "plan")
    assert renewed["probability"] < heard(first, "plan")[0]["probability"]
    second.stop()
    sql(tmp_path, "DELETE FROM journal")
    sql(tmp_path, "UPDATE checkpoints SET blob = substr(blob, 1, 30)")
    assert heard(bike(tmp_path).work(), "plan") == [None]


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"distance_km": float("nan")}, "finite"),
        ({"distance_km": "18"}, "a valid number"),
        ({"distance_km": True}, "a valid number"),
        ({"distance_km": -1}, "greater than 0"),
        ({"distance": 18}, "did you mean distance_km?"),
        ({"climb_m": 250}, "give distance_km"),
        ({"legs": "far"}, "not a list"),
        ({"legs": [{"distance_km": 1}] * 201}, "join some"),
        ({"x" * 200_000: 1}, "the limit is 100,000"),
        ({"distance_km": 18, "id": 7}, "in quotes"),
    ],
)
def test_a_bad_plan_is_refused_once_and_changes_nothing(tmp_path, fields, words):
    rig = bike(tmp_path).send(*RIDE[:3]).send(plan(distance_km=15), plan(**fields), channel="command").work()
    (refusal,) = rig.events("command_refused")
    assert words in refusal and len(refusal) < 200
    assert len(heard(rig, "plan")) == 1
    assert heard(rig.send(*RIDE[3:6]).work(), "plan")[-1]["distance_km"] == pytest.approx(14.1, abs=0.4)


def test_what_is_not_a_battery_refuses_a_plan_as_soon_as_that_is_known(tmp_path):
    command = plan(duration_s=60, power_w=5, id="x")
    known = Rig(tmp_path / "a").send(command, channel="command").work()
    guessed = Rig(tmp_path / "b", model=None).send(command, channel="command").work()
    assert guessed.events("command_refused") == []
    guessed.send('{"t": 0, "value": 0.1}').work()
    for rig in known, guessed:
        (refusal,) = (event for event in heard(rig, "event") if event["name"] == "command_refused")
        assert refusal["id"] == "x" and "only the kind battery" in refusal["message"]
    assert heard(known, "plan") == [] and heard(guessed, "plan")[-1] is None
    assert heard(guessed, "state")[-1]["samples"] == 1


def test_after_a_reset_the_plan_goes_on_without_the_old_packs_answer(tmp_path):
    rig = bike(tmp_path).send(*RIDE[:10]).send(plan(distance_km=15), RESET, channel="command").work()
    old, unknown = heard(rig, "plan")
    assert old["probability"] > 0
    assert (unknown["probability"], unknown["soc"], unknown["distance_km"]) == (None, None, 15)
    assert heard(rig.send(*RIDE[:10]).work(), "plan")[-1]["probability"] > 0
