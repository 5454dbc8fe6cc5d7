"""History that lasts, and the record: in the store, with no network. All data is simulated."""

import csv
import json
import shutil
from pathlib import Path

import pytest
from ordeal import long_life
from short_life import SETTINGS, short_life
from store_rig import Rig, sql

from pfstream import InputError
from pfstream.ingest.live.payloads import RESET, write_samples
from pfstream.service.storage.export import history_of
from pfstream.service.storage.history import THINNED, Row, Selection, read_history
from pfstream.service.storage.thinning import Thinning

SOON = "hazard.threshold=0.04"
LIFE = long_life(120)


def history(rig, asset="p", **selection):
    return read_history(rig.store.history(asset), Selection(**selection))


def test_thinning_fills_its_slots_keeps_the_newest_whole_and_leaves_gaps_in_proportion_to_age():
    thinning, slots = Thinning(THINNED["states"]), {}
    promised = {600: (600, 0.0), 1500: (275, 0.008), 10_000: (149, 0.014), 100_000: (101, 0.02)}
    for number in range(1, 100_001):
        slots[thinning.slot_of(number)] = number
        if number in promised:
            kept, (whole, gap) = sorted(slots.values()), promised[number]
            assert sorted(slots) == list(range(600))
            assert kept[-whole:] == list(range(number - whole + 1, number + 1))
            for older, newer in zip([0, *kept], kept, strict=False):
                assert newer - older <= max(1, (number - older) * gap)
            thinning = Thinning(*json.loads(json.dumps(thinning.to_values())))
    found = {thinning.slot_of(number): number for number in range(1, 100_001)}
    assert found.pop(None) and found == slots


def test_a_crash_while_states_are_thinned_changes_no_row(tmp_path, monkeypatch):
    monkeypatch.setitem(THINNED, "states", 30)
    calm = Rig(tmp_path / "calm", SOON).send(*LIFE).work()
    for first in range(0, len(LIFE), 17):
        rough = Rig(tmp_path / "rough", SOON, "store.checkpoint_samples=25")
        rough.send(*LIFE[first : first + 17]).work()
    assert history(rough) == history(calm) and len(history(calm)["states"]) == 30


def test_crashes_and_checkpoints_change_nothing_in_a_batterys_history_or_record(tmp_path):
    life = short_life(4)
    items = [*life[:20], *["{oops"] * 30, *life[20:70], None, *life[70:]]

    def play(rig, some):
        for item in some:
            rig.send(RESET, channel="command") if item is None else rig.send(item)
        return rig

    calm = play(Rig(tmp_path / "calm", *SETTINGS, model="ebike"), items).work()
    for turn, first in enumerate(range(0, len(items), 17)):
        rig = Rig(tmp_path / "rough", *SETTINGS, "store.checkpoint_samples=20", model="ebike")
        play(rig, items[first : first + 17])
        # It dies before any work, in the middle of it, before the broker has its results, or after.
        rig.work(published=turn % 4 == 3) if turn % 4 > 1 else [rig.worker.work() for _ in range(turn % 4)]
    rough = Rig(tmp_path / "rough", *SETTINGS, model="ebike").work()
    assert history(rough) == history(calm)
    assert rough.summaries["p"].record == calm.summaries["p"].record

    whole = history(calm)
    names = [event["name"] for event in whole["events"]]
    assert (names.count("sample_refused"), names.count("reset"), names.count("discharge_ended")) == (1, 1, 4)
    assert {run["life"] for run in whole["runs"]} == {1, 2}
    assert calm.summaries["p"].record.models["ebike"].runs == sum(run["counts"] for run in whole["runs"]) >= 3


def test_history_outlives_retention_and_takes_no_room_from_the_journal(tmp_path):
    rig = Rig(tmp_path, SOON, "store.journal_mb=1")
    for sample in LIFE:
        rig.send(write_samples([sample]) + " " * 50_000).work()
    assert [state["t"] for state in history(rig)["states"]] == [sample.t for sample in LIFE]
    ((kept,),) = sql(tmp_path, "SELECT count(*) FROM journal")
    assert 10 < kept < 25

    bulk = {("states", k): Row("states", k, k, "x" * 1000) for k in range(2000)}
    rig.store.save({}, {}, {}, {}, {"other": bulk})
    assert rig.store.prune(1.02e6) == (False, [])
    state, last = json.loads(rig.last()["state"]), history(rig, first=LIFE[-1].t)["states"]
    assert [each["estimate"]["value"] for each in last] == [
        pytest.approx(state["estimate"]["value"], rel=1e-4)
    ]


@pytest.mark.parametrize("loss", ["damage", "seed"])
def test_tracking_the_journal_again_keeps_what_was_said_and_the_record(tmp_path, loss):
    rig = Rig(tmp_path, SOON).send(*LIFE).work()
    said, record = history(rig), rig.summaries["p"].record
    assert record.models["linear"].runs == 1
    rig.stop()
    if loss == "damage":
        sql(tmp_path, "UPDATE checkpoints SET blob = substr(blob, 1, 30)")
    rig = Rig(tmp_path, SOON, f"seed={int(loss == 'seed')}").work()
    if loss == "seed":
        *_, changed, started, finished = history(rig.send("{}", channel="retrack").work())["events"]
        assert (changed["name"], finished["name"]) == ("model_changed", "retrack_finished")
        said["events"] += [changed, started, finished]
    assert (history(rig), rig.summaries["p"].record) == (said, record)
    rig.send(RESET, channel="command").send(*LIFE).work()
    # The oldest states have begun to thin.
    assert history(rig, life=1)["states"][-70:] == said["states"][-70:]
    assert [run["life"] for run in history(rig)["runs"]] == [1, 2]
    assert rig.summaries["p"].record.models["linear"].runs == 2


@pytest.mark.parametrize("cause", ["damage", "retrack"])
def test_a_life_keeps_its_length_when_only_its_last_part_can_be_tracked_again(tmp_path, cause):
    Rig(tmp_path).send(*LIFE[:100]).stop()
    sql(tmp_path, "DELETE FROM journal WHERE position <= 60")
    if cause == "damage":
        sql(tmp_path, "UPDATE checkpoints SET blob = substr(blob, 1, 30)")
    rig = Rig(tmp_path).work()
    if cause == "retrack":
        assert rig.send("{}", channel="retrack").work().events("retrack_finished")
    (run,) = history(rig.send(*LIFE[100:]).send(RESET, channel="command").work())["runs"]
    assert run["used"] == pytest.approx(LIFE[-1].t)


def test_fast_samples_are_kept_every_ten_seconds(tmp_path):
    rig = Rig(tmp_path).send(write_samples(long_life(200, hours_apart=1 / 3600))).work()
    assert 19 <= len(history(rig)["states"]) <= 22


def test_export_writes_the_history_as_json_or_as_a_table(tmp_path, quick_cli):
    rig = Rig(tmp_path, SOON).send(*LIFE[:30]).send(RESET, channel="command").send(*LIFE[:20]).work()
    export = "export", "p", "--history", "--state-dir", tmp_path
    assert json.loads(quick_cli(*export).stdout) == {"asset": "p"} | history(rig)
    quick_cli(*export, "--life", 2, "-o", tmp_path / "states.csv")
    rows = list(csv.DictReader((tmp_path / "states.csv").read_text().splitlines()))
    assert [float(row["t"]) for row in rows] == [sample.t for sample in LIFE[:20]]
    last = history(rig)["states"][-1]
    assert float(rows[-1]["value_mean"]) == last["estimate"]["value"]["mean"]
    assert (float(rows[-1]["remaining_low"]), rows[0]["remaining_low"]) == (last["remaining"]["low"], "")
    with pytest.raises(InputError, match="lives 1 to 2"):
        history_of(tmp_path, "p", 3)


def test_a_store_that_no_daemon_has_upgraded_has_no_history_yet(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "fixtures" / "store-v1" / "store.sqlite", tmp_path)
    with pytest.raises(InputError, match="no history yet"):
        history_of(tmp_path, "pump", None)
