"""Crashes, outages and a full disk, against Mosquitto as `deploy/` configures it."""

import json
import random
import resource
import sqlite3
import time
from contextlib import closing

import pytest
from ordeal import CHEAP, Ordeal, long_life, replayed
from servers import LOGIN, PATIENCE_SECONDS, wait_until

from pfstream.ingest.live.payloads import write_samples

SAMPLE, STATE, EVENT = (f"pfstream/p/{end}" for end in ("sample", "state", "event"))


@pytest.fixture
def ordeal(shipped_mosquitto, tmp_path):
    with closing(Ordeal(shipped_mosquitto, tmp_path, random.Random(1))) as ordeal:
        yield ordeal


def test_five_kills_and_a_broker_restart_end_as_an_offline_replay_does(ordeal):
    for number in range(5):
        ordeal.kill_in_mid_stream()
        if number == 2:
            ordeal.restart_broker_in_mid_stream()
    live, offline = ordeal.finish()
    assert live == offline
    assert json.loads(live["state"])["samples"] > 500


def test_a_full_disk_is_said_and_nothing_is_acknowledged_until_there_is_room(
    shipped_mosquitto, launch, listen, cli, quick_cli, tmp_path
):
    life, folder = long_life(90), tmp_path / "state"
    arguments = "run", *CHEAP, "--broker", shipped_mosquitto.url, "--state-dir", folder
    daemon, listener = launch(*arguments).wait_ready(), listen(shipped_mosquitto.port, login=LOGIN)

    def send(samples):
        for sample in samples:
            listener.send(SAMPLE, write_samples([sample]))

    def limit_files(size):
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    def fill_disk_and_send(samples):
        limit_files(len(daemon.log) + 4000)
        send(samples)
        wait_until(lambda: daemon.get("/readyz")[0] == 503, "/readyz to turn red")

    send(life[:30])
    listener.wait_for(STATE, samples=30)
    fill_disk_and_send(life[30:60])
    assert "the journal cannot be written" in daemon.log
    assert daemon.metric("pfstream_store_writable") == 0
    assert daemon.metric("pfstream_samples_accepted_total", asset="p") == 30
    limit_files(resource.RLIM_INFINITY)
    listener.wait_for(STATE, samples=60)
    daemon.wait_ready()

    # Had these been acknowledged, they would die with the process.
    fill_disk_and_send(life[60:])
    daemon.kill()
    daemon = launch(*arguments)
    assert listener.wait_for(STATE, samples=90) == json.loads(replayed(life)["state"])

    second = cli(*arguments, "--http", "127.0.0.1:0", check=False)
    assert (second.returncode, len(second.stderr.splitlines())) == (2, 1)
    assert "another daemon" in second.stderr

    log = tmp_path / "p.csv"
    quick_cli("export", "p", "--state-dir", folder, "-o", log)
    offline = quick_cli("replay", log, *CHEAP, "--asset", "p", "--json").stdout.splitlines()[-1]
    assert offline == replayed(life)["state"]


def test_a_burst_is_taken_whole_and_a_clean_stop_leaves_nothing_to_replay(
    shipped_mosquitto, launch, listen, tmp_path
):
    arguments = "run", *CHEAP, "--broker", shipped_mosquitto.url, "--state-dir", tmp_path / "state"
    daemon = launch(*arguments, "--set", "stale_after_s=0.2").wait_ready()
    listener = listen(shipped_mosquitto.port, "pfstream/p/state", LOGIN)
    # More bytes than the daemon holds unwritten, so that it has to stop reading and go on again.
    for t in range(30):
        listener.client.publish(SAMPLE, json.dumps({"t": t / 1e6, "value": 0, "note": "x" * 10**6}), qos=1)
    listener.wait_for(STATE, samples=30, status="stale")
    assert daemon.metric("pfstream_estimate", asset="p", name="value") is None
    assert daemon.metric("pfstream_last_sample_timestamp_seconds", asset="p") < time.time()

    daemon.process.terminate()
    assert daemon.process.wait(PATIENCE_SECONDS) == 0
    with closing(sqlite3.connect(tmp_path / "state" / "store.sqlite")) as store:
        assert store.execute("SELECT position FROM checkpoints").fetchall() == [(30,)]
