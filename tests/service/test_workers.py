"""Assets spread over worker processes give what a tracker gives on its own, whoever is killed."""

import os
import signal
import sqlite3
import subprocess
from contextlib import closing
from functools import cache

import pytest
from ordeal import CHEAP, MODEL, SETTINGS, long_life
from servers import wait_until

from pfstream import InputError, Tracker
from pfstream.ingest.live.payloads import write_samples
from pfstream.service.config import Flags, load_config
from pfstream.service.storage.records import JournalEntry
from pfstream.service.storage.store import Store, claim
from pfstream.service.workers.store_worker import StoreWorker, worker_of
from pfstream.tracker.results import encode

ASSETS = ("a", "b", "c", "d", "e")
LIFE = long_life(240)


@cache
def steps_of(asset):
    return list(map(Tracker(MODEL, asset=asset).step, LIFE))


def replayed(asset, count):
    """What a tracker on its own says of the first `count` samples."""
    messages = [message for step in steps_of(asset)[:count] for message in step.messages()]
    return {kind: [encode(m) for m in messages if m["type"] == kind] for kind in ("state", "prediction")}


def processes():
    """The parent of each process that has not ended."""
    table = subprocess.run(["ps", "-A", "-o", "pid=,ppid=,stat="], capture_output=True, text=True, check=True)
    rows = map(str.split, table.stdout.splitlines())
    return {int(pid): int(parent) for pid, parent, state in rows if not state.startswith("Z")}


def workers_of(daemon):
    return sorted(pid for pid, parent in processes().items() if parent == daemon.process.pid)


def send(listener, samples):
    for first in range(0, len(samples), 4):
        for asset in ASSETS:
            listener.send(f"pfstream/{asset}/sample", write_samples(samples[first : first + 4]))


def assert_as_replayed(listener, samples):
    for asset in ASSETS:
        listener.wait_for(f"pfstream/{asset}/state", samples=len(samples))
        expected, states = replayed(asset, len(samples)), listener.texts(f"pfstream/{asset}/state")
        assert states[-1] == expected["state"][-1]
        assert set(states) <= set(expected["state"])
        # After a restart the standing prediction is given out again.
        assert list(dict.fromkeys(listener.texts(f"pfstream/{asset}/prediction"))) == expected["prediction"]


@pytest.fixture
def start(mosquitto, launch, tmp_path):
    where = "--broker", mosquitto.url, "--state-dir", tmp_path / "state"
    often = "--set", "store.checkpoint_samples=50"
    return lambda workers: launch("run", *CHEAP, *where, *often, "--workers", workers).wait_ready()


def test_two_workers_give_a_replays_results_though_one_is_killed(mosquitto, listen, start, tmp_path):
    assert {worker_of(asset, 2) for asset in ASSETS} == {0, 1}
    listener, daemon = listen(mosquitto.port), start(2)
    send(listener, LIFE[:80])
    assert_as_replayed(listener, LIFE[:80])
    victim, survivor = workers_of(daemon)

    send(listener, LIFE[80:160])
    os.kill(victim, signal.SIGKILL)
    send(listener, LIFE[160:])

    assert_as_replayed(listener, LIFE)
    workers = workers_of(daemon)
    assert len(workers) == 2
    assert survivor in workers
    assert daemon.metric("pfstream_worker_restarts_total") == 1
    for asset in ASSETS:
        assert daemon.metric("pfstream_samples_accepted_total", asset=asset) == len(LIFE)
        risk = daemon.metric("pfstream_failure_risk_ratio", asset=asset, unit="seconds", within="86400")
        assert risk == steps_of(asset)[-1].risk(24)
        assert '"pmf"' in daemon.get(f"/api/assets/{asset}")[1]

    # As systemd does, which signals every process of a service.
    for pid in (*workers, daemon.process.pid):
        os.kill(pid, signal.SIGTERM)
    assert (daemon.process.wait(60), daemon.log.count("a worker died")) == (0, 1)
    with closing(sqlite3.connect(tmp_path / "state" / "store.sqlite")) as store:
        saved = dict(store.execute("SELECT asset, position FROM checkpoints"))
        assert saved == dict(store.execute("SELECT asset, max(position) FROM journal GROUP BY asset"))


def test_workers_end_with_the_daemon_and_their_number_may_change(mosquitto, listen, start):
    listener, daemon = listen(mosquitto.port), start(2)
    send(listener, LIFE[:100])
    assert_as_replayed(listener, LIFE[:100])
    workers = workers_of(daemon)
    assert len(workers) == 2
    daemon.kill()
    wait_until(lambda: not processes().keys() & workers, "the workers' end")

    daemon = start(1)
    send(listener, LIFE[100:])
    assert_as_replayed(listener, LIFE)


def test_a_filter_step_goes_before_another_assets_prediction(tmp_path, monkeypatch):
    monkeypatch.setattr("pfstream.service.workers.consumer.SLICE_SECONDS", 60)
    config = load_config(None, Flags(model="linear", assignments=SETTINGS))
    warm_up = MODEL.settings.update.warmup_samples
    entries = [("early", LIFE[:warm_up]), ("late", LIFE[:1])]
    with claim(tmp_path), closing(Store(tmp_path)) as store, closing(Store(tmp_path)) as followed:
        worker, messages = StoreWorker(followed, config), []
        store.append(
            [(name, JournalEntry("sample", write_samples(some).encode(), 0.0)) for name, some in entries]
        )
        has_more = True
        while has_more:
            done = worker.work()
            messages += [(output.asset, *message) for output in done.outputs for message in output.messages]
            has_more = done.has_more
    (prediction,) = replayed("early", warm_up)["prediction"]
    (state,) = replayed("late", 1)["state"]
    assert messages.index(("late", "state", state)) < messages.index(("early", "prediction", prediction))


@pytest.mark.parametrize("workers", [0, 65])
def test_a_senseless_number_of_workers_is_refused(workers):
    with pytest.raises(InputError, match="--workers"):
        load_config(None, Flags(workers=workers))
