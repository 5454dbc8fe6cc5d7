"""Assets spread over worker processes give what a tracker gives on its own, whoever is killed."""

import os
import signal
import sqlite3
import subprocess
from contextlib import closing

import pytest
from ordeal import CHEAP, MODEL, long_life
from servers import wait_until

from pfstream import Tracker
from pfstream.ingest.payloads import write_samples
from pfstream.results import encode
from pfstream.service.share import worker_of

ASSETS = ("a", "b", "c", "d", "e")
LIFE = long_life(240)


def replayed(asset, samples):
    tracker = Tracker(MODEL, asset=asset)
    messages = [message for sample in samples for message in tracker.step(sample).messages()]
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
        expected, states = replayed(asset, samples), listener.texts(f"pfstream/{asset}/state")
        assert states[-1] == expected["state"][-1]
        assert set(states) <= set(expected["state"])
        # After a restart the standing prediction is given out again.
        assert list(dict.fromkeys(listener.texts(f"pfstream/{asset}/prediction"))) == expected["prediction"]


@pytest.fixture
def start(mosquitto, launch, tmp_path):
    where = "--broker", mosquitto.url, "--state-dir", tmp_path / "state"
    often = "--set", "store.checkpoint_samples=50"
    return lambda workers: launch("run", *CHEAP, *where, *often, "--workers", workers).wait_ready()


def test_two_workers_give_a_replays_results_though_one_is_killed(mosquitto, listen, start):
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
    assert daemon.log.count("a worker died") == 1
    for asset in ASSETS:
        assert daemon.metric("pfstream_samples_accepted_total", asset=asset) == len(LIFE)
        risk = daemon.metric("pfstream_failure_risk_ratio", asset=asset, unit="seconds", within="86400")
        tracker = Tracker(MODEL, asset=asset)
        assert risk == [tracker.step(sample) for sample in LIFE][-1].risk(24)
        assert '"pmf"' in daemon.get(f"/api/assets/{asset}")[1]


def test_workers_end_with_the_daemon_and_their_number_may_change(mosquitto, listen, start, tmp_path):
    listener, daemon = listen(mosquitto.port), start(2)
    send(listener, LIFE[:100])
    assert_as_replayed(listener, LIFE[:100])
    workers = workers_of(daemon)
    assert len(workers) == 2
    daemon.kill()
    wait_until(lambda: not processes().keys() & workers, "the workers' end")

    daemon = start(3)
    send(listener, LIFE[100:])
    assert_as_replayed(listener, LIFE)

    # As systemd does, which signals every process of a service.
    for pid in (*workers_of(daemon), daemon.process.pid):
        os.kill(pid, signal.SIGTERM)
    assert (daemon.process.wait(60), "died" in daemon.log) == (0, False)
    with closing(sqlite3.connect(tmp_path / "state" / "store.sqlite")) as store:
        saved = dict(store.execute("SELECT asset, position FROM checkpoints"))
        assert saved == dict(store.execute("SELECT asset, max(position) FROM journal GROUP BY asset"))


def test_no_workers_is_refused_in_a_line(cli):
    result = cli("run", "--workers", 0, check=False)
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert "--workers" in result.stderr
