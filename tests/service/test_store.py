"""The journal, checkpoints, limits and export, with no network."""

import io
import json
import shutil
import sqlite3
import time
from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from ordeal import SETTINGS, long_life, replayed
from structlog.testing import capture_logs

from pfstream import InputError, SampleRefused, clock, load_model, simulate
from pfstream.ingest.live import payloads
from pfstream.ingest.live.payloads import RESET, write_samples
from pfstream.service.config import Flags, load_config
from pfstream.service.export import Export
from pfstream.service.follower import Follower
from pfstream.service.inbox import Delivery
from pfstream.service.intake import Intake
from pfstream.service.publisher import Publisher
from pfstream.service.recorder import Recorder
from pfstream.service.session import Received
from pfstream.service.state_dir import DATABASE, claim
from pfstream.service.store import Store

LIFE = long_life(120)
FIXTURE = Path(__file__).parents[1] / "fixtures" / "store-v1"


class Rig:
    """A daemon without its broker. A new one on the same folder is a restart after a crash."""

    def __init__(self, folder: Path, *settings: str, model: str = "linear") -> None:
        cheap = SETTINGS if model == "linear" else ()
        self.config = load_config(None, Flags(model, assignments=(*cheap, *settings), state_dir=folder))
        with claim(folder):
            self.store = Store(folder, durable=False)
        self.follower = Follower(Store(folder, durable=False), self.config)
        self.out, self.reports = [], {}

    def send(self, *items, asset="p", channel="sample", arrived=0.0) -> "Rig":
        texts = (item if isinstance(item, str) else write_samples([item]) for item in items)
        self.store.append([(asset, Delivery(channel, text.encode(), arrived)) for text in texts])
        return self

    def work(self, listening_since=float("inf"), published=True) -> "Rig":
        turns = []
        while True:
            self.follower._chores_due = 0
            done = self.follower.work(turns if published else (), listening_since)
            turns = done.turns
            self.out += [(turn.asset, *message) for turn in turns for message in turn.messages]
            self.reports |= {report.asset: report for report in done.reports}
            if not (turns or done.has_more):
                return self

    def stop(self) -> None:
        self.work().follower.close([], all_published=True)
        self.store.close()

    def last(self) -> dict[str, str]:
        return {channel: text for asset, channel, text in self.out if asset == "p" and channel != "event"}

    def events(self, name: str) -> list[str]:
        events = (json.loads(text) for _, channel, text in self.out if channel == "event")
        return [event["message"] for event in events if event["name"] == name]


def sql(folder: Path, statement: str) -> list[tuple]:
    with closing(sqlite3.connect(folder / DATABASE, isolation_level=None)) as database:
        return database.execute(statement).fetchall()


@pytest.mark.parametrize("published", [True, False])
def test_recovery_repeats_the_current_results_and_only_the_events_that_the_broker_lacks(tmp_path, published):
    Rig(tmp_path).send(*LIFE[:60], "{oops", *LIFE[60:]).work(published=published)
    rig = Rig(tmp_path).work()
    assert rig.last() == replayed(LIFE)
    assert [channel for _, channel, _ in rig.out].count("state") == 1
    assert len(rig.events("sample_refused")) == (not published)
    assert rig.reports["p"].refused == {"malformed": 1}


def test_a_turn_is_stored_only_once_the_broker_has_its_events(tmp_path):
    rig = Rig(tmp_path).send("{oops")
    publisher = Publisher(rig.config.topics)
    publisher.send(rig.follower.work().turns)
    assert publisher.take_published() == []
    publisher.outbox.confirmed += 1
    assert [turn.announced for turn in publisher.take_published()] == [1]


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


@pytest.mark.parametrize(("change", "what"), [("hazard.threshold=0.5", "model"), ("seed=1", "seed")])
def test_a_changed_model_is_announced_and_tracks_the_journal_again(tmp_path, change, what):
    Rig(tmp_path / "old").send(*LIFE).stop()
    rig = Rig(tmp_path / "old", change).work()
    assert f"the {what} has changed" in rig.events("model_changed")[0]
    assert rig.last() == Rig(tmp_path / "new", change).send(*LIFE).work().last() != replayed(LIFE)


def test_a_store_of_the_first_version_opens(tmp_path):
    shutil.copy(FIXTURE / DATABASE, tmp_path)
    report = Rig(tmp_path, model=str(FIXTURE / "model.toml")).work().reports["pump"]
    # The checkpoint itself must open: a rebuild would hide that a long journal's start had been lost.
    assert sql(tmp_path, "SELECT count(*) FROM set_aside") == [(0,)]
    assert (report.state["t"], report.state["samples"], report.refused) == (59, 60, {"malformed": 1})
    assert report.state["estimate"]["value"]["mean"] == pytest.approx(0.0025 * 59, abs=0.01)


@pytest.mark.parametrize(
    ("change", "words"),
    [("user_version = 2", "newer than 1"), ("application_id = 7", "not a pfstream store")],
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
    assert (rig.last(), rig.reports["quiet"].state["samples"]) == (replayed(LIFE), 2)


def test_a_log_sent_again_is_all_duplicates_though_the_tracker_has_forgotten_it(tmp_path, monkeypatch):
    monkeypatch.setattr(clock, "REMEMBERED_SAMPLES", 8)
    Rig(tmp_path, "store.checkpoint_samples=30").send(*LIFE).work()
    rig = Rig(tmp_path).send(write_samples(LIFE)).work()
    assert (rig.reports["p"].refused, rig.last()) == ({"duplicate": len(LIFE)}, replayed(LIFE))
    rig.send(RESET, channel="command").send(*LIFE).work()
    assert rig.last() == replayed([*LIFE, None, *LIFE])


def test_a_redelivered_reset_is_dropped_but_a_second_one_is_not(tmp_path):
    rig = Rig(tmp_path)
    reset = Received("pfstream/p/command", RESET.encode(), False, 5, is_resent=False)
    rig.store.append([], reset.receipt)
    recorder = Recorder(rig.store, Intake(rig.config), print)
    for message in reset._replace(is_resent=True), reset, reset._replace(packet_id=6, is_resent=True):
        recorder.receive(None, message)
    assert (len(recorder._batch.entries), recorder.intake.ignored) == (2, {"redelivered": 1})


def test_a_flood_waits_in_the_journal_and_past_its_limit_is_refused_aloud(tmp_path):
    flood = long_life(1500, hours_apart=0.01)
    rig = Rig(tmp_path, "limits.backlog_mb=0.01").send(*flood, arrived=5.0).send(LIFE[0], asset="quiet")
    first = rig.follower.work()
    assert [turn.asset for turn in first.turns[:2]] == ["p", "quiet"]
    assert first.backlog == 1500 - max(report.accepted for report in first.reports)
    assert (first.overloaded, first.waiting_since) == ({"p"}, 5.0)

    intake = Intake(rig.config)
    intake.overloaded = first.overloaded
    rig.store.append(intake.receive("pfstream/p/sample", b'{"t": 99, "value": 0}', False, 6.0))
    assert rig.work().last() == replayed(flood)
    assert "limits.backlog_mb" in rig.events("sample_refused")[0]
    assert (rig.follower.work().overloaded, rig.follower.work().backlog) == (set(), 0)


def test_silence_makes_an_asset_stale_by_its_own_rate(tmp_path):
    rig, then = Rig(tmp_path), time.time() - 600
    rig.send(*long_life(5, hours_apart=1 / 3600), arrived=then).send(*LIFE[:5], asset="slow", arrived=then)
    assert not rig.work(listening_since=time.time()).events("stale")
    rig.work(listening_since=then)
    assert [report.state["status"] == "stale" for report in rig.reports.values()] == [True, False]
    rig.stop()
    rig = Rig(tmp_path).work()
    assert json.loads(rig.last()["state"])["status"] == "stale"
    assert json.loads(rig.send(LIFE[1], arrived=time.time()).work().last()["state"])["status"] != "stale"


def test_repeated_refusals_are_summarised_and_all_counted(tmp_path):
    rig = Rig(tmp_path).send(json.dumps([7] * 1000), arrived=time.time()).work()
    assert (len(rig.out), rig.reports["p"].refused) == (10, {"malformed": 1000})
    rig.send("7", arrived=time.time() + 61).work()
    assert rig.events("refusals_summarised") == ["990 more, not told one by one: 990 malformed"]


def test_intake_limits_assets_ids_and_bytes_without_flooding_the_log(tmp_path):
    intake = Intake(Rig(tmp_path, "limits.assets=2").config, ["old"])
    with capture_logs() as log:
        names = ["x" * 201, *map(str, range(500)), "old"]
        taken = [name for name in names if intake.receive(f"pfstream/{name}/sample", b"{}", False, 0.0)]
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


def test_waveforms_are_exported_as_a_recording(tmp_path, cli):
    windows = list(islice(simulate(load_model("motor"), 0), 3))
    Rig(tmp_path, model="motor").send(*windows).stop()
    cli("export", "p", "--state-dir", tmp_path, "-o", tmp_path / "p.npz")
    assert np.array_equal(np.load(tmp_path / "p.npz")["signal"], [window.signal for window in windows])
    last = json.loads(cli("replay", tmp_path / "p.npz", "--model", "motor", "--json").stdout.splitlines()[-1])
    assert (last["samples"], last["t"]) == (3, pytest.approx(windows[-1].t))
