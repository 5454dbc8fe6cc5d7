"""The journal, checkpoints, limits and export, with no network."""

import asyncio
import io
import json
import shutil
import time
from contextlib import closing
from dataclasses import replace
from itertools import islice
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from ordeal import long_life, replayed
from store_rig import Rig, sql
from structlog.testing import capture_logs

from pfstream import InputError, SampleRefused, clock, load_model, simulate
from pfstream.ingest.live import payloads
from pfstream.ingest.live.payloads import RESET, write_samples
from pfstream.service.daemon import StoreJournal
from pfstream.service.mqtt.client import Received
from pfstream.service.mqtt.intake import Intake, JournalWriter
from pfstream.service.mqtt.publisher import Publisher
from pfstream.service.storage.export import Export
from pfstream.service.storage.store import DATABASE, claim

LIFE = long_life(120)
FIXTURE = Path(__file__).parents[1] / "fixtures" / "store-v1"


@pytest.mark.parametrize("published", [True, False])
def test_recovery_repeats_the_current_results_and_only_the_events_that_the_broker_lacks(tmp_path, published):
    Rig(tmp_path).send(*LIFE[:60], "{oops", *LIFE[60:]).work(published=published)
    rig = Rig(tmp_path).work()
    assert rig.last() == replayed(LIFE)
    assert [channel for _, channel, _ in rig.out].count("state") == 1
    assert len(rig.events("sample_refused")) == (not published)
    assert rig.summaries["p"].refused == {"malformed": 1}


def test_an_output_is_stored_only_once_the_broker_has_its_events(tmp_path):
    rig = Rig(tmp_path).send("{oops")
    publisher = Publisher(rig.config)
    publisher.send(rig.worker.work())
    assert publisher.take_published() == []
    publisher.outbox.confirmed += 1
    assert [output.announced for output in publisher.take_published()] == [1]


def test_a_sample_with_no_time_keeps_the_time_of_its_arrival(tmp_path):
    Rig(tmp_path).send('{"value": 0}', arrived=7200.0)
    assert json.loads(Rig(tmp_path).work().last()["state"])["t"] == 2


@pytest.mark.parametrize("kept", ["0", "30", "length(blob) - 1"])
def test_a_truncated_checkpoint_is_set_aside_and_rebuilt(tmp_path, kept):
    Rig(tmp_path).send(*LIFE).stop()
    sql(tmp_path, f"UPDATE checkpoints SET blob = substr(blob, 1, {kept})")
    damaged = sql(tmp_path, "SELECT blob FROM checkpoints")
    rig = Rig(tmp_path).work()
    (message,) = rig.events("checkpoint_damaged")
    assert "truncated" in message and "the whole journal" in message
    assert rig.last() == replayed(LIFE)
    assert sql(tmp_path, "SELECT blob FROM set_aside") == damaged
    assert Rig(tmp_path).work().events("checkpoint_damaged") == []


@pytest.mark.parametrize("change", ["parameters.rate=0.003", "seed=1"])
def test_a_changed_model_is_announced_and_tracks_the_journal_again_when_asked(tmp_path, change):
    Rig(tmp_path / "old").send(*LIFE).stop()
    rig = Rig(tmp_path / "old", change).work()
    assert "has taken over" in rig.events("model_changed")[0]
    rig.send("{}", channel="retrack").work()
    assert len(rig.events("retrack_finished")) == 1 and all(text for *_, text in rig.out)
    assert rig.last() == Rig(tmp_path / "new", change).send(*LIFE).work().last() != replayed(LIFE)


def test_a_store_of_the_first_version_opens(tmp_path):
    shutil.copy(FIXTURE / DATABASE, tmp_path)
    summary = Rig(tmp_path, model=str(FIXTURE / "model.toml")).work().summaries["pump"]
    # The checkpoint itself must open: a rebuild would hide that a long journal's start had been lost.
    assert sql(tmp_path, "SELECT count(*) FROM set_aside") == [(0,)]
    assert (summary.state["t"], summary.state["samples"], summary.refused) == (59, 60, {"malformed": 1})
    assert summary.state["estimate"]["value"]["mean"] == pytest.approx(0.0025 * 59, abs=0.01)


@pytest.mark.parametrize(
    ("change", "words"),
    [("user_version = 3", "newer than 2"), ("application_id = 7", "not a pfstream store")],
)
def test_a_newer_or_foreign_store_is_refused_untouched(tmp_path, change, words):
    shutil.copy(FIXTURE / DATABASE, tmp_path)
    sql(tmp_path, f"PRAGMA {change}")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(InputError, match=words), claim(tmp_path):
        pass
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_retention_bounds_the_disk_and_changes_no_result(tmp_path):
    rig = Rig(tmp_path, "store.journal_mb=1").send(LIFE[0], LIFE[1], asset="quiet")
    for sample in LIFE:
        rig.send(write_samples([sample]) + " " * 100_000).work()
    assert sql(tmp_path, "PRAGMA page_count")[0][0] * 4096 < 3e6
    assert sql(tmp_path, "SELECT DISTINCT asset FROM journal") == [("p",)]
    rig = Rig(tmp_path).work()
    assert (rig.last(), rig.summaries["quiet"].state["samples"]) == (replayed(LIFE), 2)


def test_one_more_alert_costs_an_asset_nothing_though_its_rows_have_been_pruned(tmp_path):
    Rig(tmp_path).send(*LIFE[:100]).stop()
    assert Rig(tmp_path).store.prune(0) == (True, [])
    assert sql(tmp_path, "SELECT count(*) FROM journal") == [(0,)]

    rig = Rig(tmp_path, "alerts.soon.within=1000", "alerts.soon.probability=0.5").work()
    state = json.loads(rig.last()["state"])
    assert state["alerts"]["soon"]["on"]
    assert state | {"alerts": {}} == json.loads(replayed(LIFE[:100])["state"])
    rig.send(*LIFE[100:]).work()
    assert (len(rig.events("alert_raised")), rig.events("model_changed")) == (1, [])
    assert json.loads(rig.last()["state"]) | {"alerts": {}} == json.loads(replayed(LIFE)["state"])

    assert Rig(tmp_path).work().last() == replayed(LIFE)


def test_a_new_threshold_keeps_the_estimate_and_gives_a_new_prediction(tmp_path):
    Rig(tmp_path).send(*LIFE).stop()
    before = {kind: json.loads(text) for kind, text in replayed(LIFE).items()}
    for _ in range(2):  # the second start finds the first one's checkpoint, and predicts no more
        rig = Rig(tmp_path, "hazard.threshold=0.5").work()
        state, prediction = (json.loads(rig.last()[kind]) for kind in ("state", "prediction"))
        assert (state["estimate"], rig.events("model_changed")) == (before["state"]["estimate"], [])
        assert state["remaining"]["median"] < 0.6 * before["state"]["remaining"]["median"]
        assert (prediction["number"], prediction["reason"]) == (
            before["prediction"]["number"] + 1,
            "settings",
        )
        assert rig.summaries["p"].predictions["settings"] == 1


@pytest.mark.parametrize("how", ["stopped", "killed", "stopped during a time jump"])
def test_a_new_threshold_that_is_behind_raises_its_events_once(tmp_path, how):
    alert = "alerts.soon.within=10"
    last = replace(LIFE[-1], t=LIFE[-1].t + 6 * ("jump" in how))
    rig = Rig(tmp_path, alert).send(*LIFE[:-1], last).work()
    assert rig.events("alert_raised") == []
    if how != "killed":
        rig.stop()
    for expected in 1, 0:
        rig = Rig(tmp_path, alert, "hazard.threshold=0.04").work()
        assert json.loads(rig.last()["state"])["status"] == "failed"
        assert [len(rig.events(name)) for name in ("failure_reached", "alert_raised")] == [expected] * 2
        rig.stop()


@pytest.mark.parametrize("fails", ["estimates", "leap"])
def test_one_assets_error_while_it_is_restored_stops_no_other(tmp_path, monkeypatch, fails):
    Rig(tmp_path).send(*LIFE).send(LIFE[0], asset="other").stop()
    kind = type(load_model("linear").dynamics)
    with monkeypatch.context() as patch:
        patch.setattr(kind, fails, lambda *_: 1 / 0)
        rig = Rig(tmp_path, "hazard.threshold=0.9").send(LIFE[1], asset="other").work()
        assert "ZeroDivisionError" in rig.events("fault")[0]
        assert rig.summaries["other"].accepted == 2
    rig.send(long_life(121)[-1]).work()
    assert (rig.summaries["p"].state["samples"], rig.summaries["p"].state["status"]) == (121, "tracking")


def test_a_log_sent_again_is_all_duplicates_though_the_tracker_has_forgotten_it(tmp_path, monkeypatch):
    monkeypatch.setattr(clock, "REMEMBERED_SAMPLES", 8)
    Rig(tmp_path, "store.checkpoint_samples=30").send(*LIFE).work()
    rig = Rig(tmp_path).send(write_samples(LIFE)).work()
    assert (rig.summaries["p"].refused, rig.last()) == ({"duplicate": len(LIFE)}, replayed(LIFE))
    rig.send(RESET, channel="command").send(*LIFE).work()
    assert rig.last() == replayed([*LIFE, None, *LIFE])


def test_a_redelivered_reset_is_dropped_but_a_second_one_is_not(tmp_path):
    rig = Rig(tmp_path)
    reset = Received("pfstream/p/command", RESET.encode(), False, 5, is_resent=False)
    rig.store.append([], reset.receipt)
    writer = JournalWriter(Intake(rig.config), StoreJournal(rig.store, print).commit, rig.store.receipts())
    for message in reset._replace(is_resent=True), reset, reset._replace(packet_id=6, is_resent=True):
        writer.receive(None, message)
    assert (len(writer._batch.entries), writer.intake.ignored) == (2, {"redelivered": 1})


def test_a_flood_waits_in_the_journal_and_past_its_limit_is_refused_aloud(tmp_path):
    flood = long_life(1500, hours_apart=0.01)
    rig = Rig(tmp_path, "limits.backlog_mb=0.01").send(*flood, arrived=5.0).send(LIFE[0], asset="quiet")
    first = rig.worker.work()
    rig.out += [message for output in first.outputs for message in output.addressed()]
    assert [output.asset for output in first.outputs[:2]] == ["p", "quiet"]
    assert first.backlog == 1500 - max(summary.accepted for summary in first.summaries)
    assert (first.overloaded, first.waiting_since) == ({"p"}, 5.0)

    intake = Intake(rig.config)
    intake.overloaded |= first.overloaded
    rig.store.append(intake.receive("pfstream/p/sample", b'{"t": 99, "value": 0}', False, 6.0))
    assert rig.work().last() == replayed(flood)
    assert "limits.backlog_mb" in rig.events("sample_refused")[0]
    assert (rig.worker.work().overloaded, rig.worker.work().backlog) == (set(), 0)


def test_silence_makes_an_asset_stale_by_its_own_rate(tmp_path):
    rig, then = Rig(tmp_path), time.time() - 600
    rig.send(*long_life(5, hours_apart=1 / 3600), arrived=then).send(*LIFE[:5], asset="slow", arrived=then)
    assert not rig.work(listening_since=time.time()).events("stale")
    rig.work(listening_since=then)
    assert [summary.state["status"] == "stale" for summary in rig.summaries.values()] == [True, False]
    rig.stop()
    rig = Rig(tmp_path).work()
    assert json.loads(rig.last()["state"])["status"] == "stale"
    assert json.loads(rig.send(LIFE[1], arrived=time.time()).work().last()["state"])["status"] != "stale"


def test_repeated_refusals_are_summarised_and_all_counted(tmp_path):
    rig = Rig(tmp_path).send(json.dumps([7] * 1000), arrived=time.time()).work()
    assert (len(rig.out), rig.summaries["p"].refused) == (10, {"malformed": 1000})
    rig.send("7", arrived=time.time() + 61).work()
    assert rig.events("refusals_summarised") == ["990 more, not told one by one: 990 malformed"]


def test_intake_limits_assets_ids_and_bytes_without_flooding_the_log(tmp_path):
    intake = Intake(Rig(tmp_path, "limits.assets=2").config, {"old": "old"})
    with capture_logs() as log:
        names = ["x" * 201, *map(str, range(500)), "old"]
        taken = [name for name in names if intake.receive(f"pfstream/{name}/sample", b'{"v": 1}', False, 0.0)]
        intake.flush(60.0)
    assert (taken, intake.ignored) == (["0", "old"], {"bad_topic": 1, "too_many_assets": 499})
    assert len(log) == 31 and "limits.assets" in log[1]["cause"] and "470 more" in log[-1]["summary"]
    ((_, entry),) = intake.receive("pfstream/old/sample", bytes(payloads.MOST_BYTES + 1), False, 0.0)
    assert "limit is 32,000,000" in str(entry.refusal)


def test_a_payload_past_a_limit_is_refused_by_name():
    for payload, words in (
        (b"[" * 33 + b"]" * 33, "nested 33 deep"),
        (b"[" + b"0," * 100_000 + b"0]", "100,001 samples"),
    ):
        with pytest.raises(SampleRefused, match=words):
            payloads.split_records(payload)
    assert len(payloads.split_records(json.dumps([{"note": '"[[' * 50}] * 50).encode())) == 50
    with pytest.raises(SampleRefused, match="2,000,001 points"):
        payloads.read_sample({"signal": [0.0] * 2_000_001}, payloads.Fields("value", (), "s", ["rms"]), 0.0)


def test_an_export_is_one_life_without_junk_or_duplicates(tmp_path):
    rig = Rig(tmp_path, model="ebike-paper").send('{"t": 5, "current": 1, "voltage": 40}')
    first, second = '{"t": 0, "current": 2, "voltage": 41, "note": "=1"}', '{"t": 1, "voltage": 40.5}'
    rig.send(RESET, channel="command").send(first, "{oops", first, second, '{"t": 2, "current": 3}').work()

    def table(asset="p", life=None):
        with closing(Export(tmp_path, asset, life)) as export:
            export.write_table(text := io.StringIO(), export.columns())
        return text.getvalue().split()

    assert table() == ["time_s,current_a,voltage_v", "0.0,2.0,41.0", "1.0,2.0,40.5", "2.0,3.0,"]
    assert table(life=1)[1:] == ["5.0,1.0,40.0"]
    with pytest.raises(InputError, match="no such asset"):
        table("p' OR 1 --")
    with pytest.raises(InputError, match="lives 1 to 2"):
        table(life=3)


def test_waveforms_are_exported_as_a_recording(tmp_path, quick_cli):
    windows = list(islice(simulate(load_model("motor"), 0), 3))
    Rig(tmp_path, model="motor").send(*windows).stop()
    quick_cli("export", "p", "--state-dir", tmp_path, "-o", tmp_path / "p.npz")
    assert np.array_equal(np.load(tmp_path / "p.npz")["signal"], [window.signal for window in windows])
    last = json.loads(
        quick_cli("replay", tmp_path / "p.npz", "--model", "motor", "--json").stdout.splitlines()[-1]
    )
    assert (last["samples"], last["t"]) == (3, pytest.approx(windows[-1].t))


def test_on_a_slow_disk_the_journal_leaves_the_write_lock_free_between_commits():
    commit_seconds, edges = 0.04, []

    def slow_append(*_):
        edges.append(time.monotonic())
        time.sleep(commit_seconds)
        edges.append(time.monotonic())

    async def commit_twice():
        with closing(StoreJournal(Mock(append=slow_append), Mock())) as journal:
            await journal.commit([], b"receipt1")
            await journal.commit([], b"receipt2")

    asyncio.run(commit_twice())
    assert edges[2] - edges[1] > commit_seconds / 3
