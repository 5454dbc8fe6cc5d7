"""Mosquitto, NATS, bridges and workers as processes of their own. The assets are simulated."""

import json
import os
import signal
import subprocess

import pytest

pytest.importorskip("nats")

from nats_servers import FAULTS, Devices, Rig, suffer
from servers import HOST, require_program, wait_until
from short_life import SETTINGS, short_life

CHEAP = ("filter.particles=100", "prediction.paths=50", "prediction.steps=10")
SHORT = ("cluster.lease_s=1.5", "cluster.partitions=4", "store.checkpoint_samples=16", *CHEAP)
# Among them, ids that would mean something in a subject or a key.
ASSETS = ["a.b", "a.*", ">", "two words", "vélo", "$KV", "m1", "m2"]


def test_each_fault_leaves_every_asset_as_an_offline_replay_does(tmp_path):
    with Rig(tmp_path, settings=SHORT) as rig:
        rig.worker(), rig.bridge(), rig.worker(), rig.bridge()
        rig.nats.start()
        rig.wait_online()
        rig.wait_balanced()
        assert rig.nats.stream("pfstream_journal").config.num_replicas == 3
        devices = Devices(rig, ASSETS)
        for fault in FAULTS:
            suffer(fault, rig, devices, each=10)
            assert devices.differing() == [], fault.__name__
        assert all(counts == sorted(counts) for counts in devices.counts.values())
        assert not [text for _, text in rig.listener.heard if "sample_refused" in text]


def test_on_one_server_roles_hand_over_a_battery_and_its_learning_when_stopped_or_frozen(tmp_path):
    with Rig(tmp_path, servers=1, settings=(*SHORT, *SETTINGS)) as rig:
        rig.nats.start()
        frozen, worker = rig.bridge(), rig.worker("--set", "home_assistant.discovery=true")
        rig.wait_online()
        standby, devices = rig.bridge(), Devices(rig, ["bike"], short_life(5))
        devices.send(90)
        assert devices.differing() == []
        assert worker.metric("pfstream_samples_accepted_total", asset="bike") == 90
        wait_until(lambda: any(t.startswith("homeassistant/") for t, _ in rig.listener.heard), "discovery")
        assert standby.wait_ready().metric("pfstream_cluster_active", role="bridge") == 0

        # The frozen bridge wakes with samples in its socket that the standby has journalled since.
        frozen.process.send_signal(signal.SIGSTOP)
        devices.send(5)
        devices.wait_caught_up()
        frozen.process.send_signal(signal.SIGCONT)
        wait_until(lambda: "another bridge has taken over" in frozen.log, "the thawed bridge to stand by")

        job = {"command": "plan", "duration_s": 1e6, "current": 14, "id": "job"}
        rig.listener.send("pfstream/bike/command", job)
        assert rig.listener.wait_for("pfstream/bike/plan", id="job")["probability"] < 0.01

        worker.process.terminate()
        assert worker.process.wait(60) == 0
        devices.send(5)
        wait_until(lambda: standby.metric("pfstream_lag_seconds"), "a lag while there is no worker")
        successor = rig.worker()
        devices.send(40)
        assert devices.differing() == []
        plans = rig.listener.messages("pfstream/bike/plan")
        assert plans[-1]["t"] > json.loads(devices.sent["bike"][100])["t"] and plans[-1]["duration_s"] < 1e6
        # The first worker saw three discharges. Its successor has learnt from a fourth, and draws them all.
        rows = json.loads(successor.get("/api/assets/bike")[1])["health_history"]
        assert rows[0][0] == 0 and rows[-1][0] > 3.5
        wait_until(lambda: standby.metric("pfstream_lag_seconds") == 0, "the lag to end")
        assert not [text for _, text in rig.listener.heard if "sample_refused" in text]

        successor.kill()
        rig.worker("--seed", 8)
        rig.listener.wait_for("pfstream/bike/event", name="model_changed")
        rig.listener.send("pfstream/bike/command", {"command": "retrack"})
        old = rig.listener.wait_for("pfstream/bike/state", samples=140)
        assert (
            "140 samples" in rig.listener.wait_for("pfstream/bike/event", name="retrack_finished")["message"]
        )
        wait_until(lambda: rig.listener.messages("pfstream/bike/state")[-1] != old, "the other seed's state")
        assert rig.listener.messages("pfstream/bike/state")[-1]["samples"] == 140


def test_a_bridge_reports_a_silent_adapter_and_holds_a_retained_current(tmp_path):
    car = "ovms/me/leaf/metric/v/b"
    with Rig(tmp_path, servers=1, settings=(*SHORT, "stale_after_s=0.5")) as rig:
        rig.nats.start()
        rig.listener.send(f"{car}/current", 7, retain=True)
        bridge, _ = rig.bridge("--adapter", "ovms", "--adapter", "tasmota"), rig.worker()
        rig.wait_online()
        wait_until(lambda: bridge.metric("pfstream_adapter_silent", adapter="tasmota"), "the warning")
        assert "tele/+/SENSOR" in bridge.log
        assert bridge.metric("pfstream_adapter_silent", adapter="ovms") == 0
        rig.listener.send(f"{car}/voltage", 39, retain=True)
        assert rig.listener.wait_for("pfstream/leaf/state", samples=1)["estimate"]["soc"]
        assert bridge.metric("pfstream_adapter_messages_total", adapter="ovms") == 1


def test_an_asset_whose_checkpoint_exceeds_max_payload_is_logged_and_recovered_from_the_journal(tmp_path):
    with Rig(tmp_path, servers=1, settings=SHORT, nats_settings="max_payload: 4096") as rig:
        rig.nats.start()
        rig.bridge(), rig.worker()
        rig.wait_online()
        devices = Devices(rig, ["bike"])
        devices.send(40)
        devices.wait_caught_up()
        (first := rig.workers.pop()).process.terminate()
        assert first.process.wait(60) == 0 and first.log.count("raise NATS's max_payload") == 1
        rig.worker()
        devices.send(10)
        assert devices.differing() == []


def test_a_login_and_tls_reach_nats_and_a_wrong_password_is_told(tmp_path):
    make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem"
    names = f"-subj /CN=nats -addext subjectAltName=IP:{HOST}"
    command = [require_program("openssl", "openssl"), *make.split(), *names.split()]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    guards = 'tls {cert_file: cert.pem, key_file: key.pem}\nauthorization {user: pf, password: "right-one"}'
    env = os.environ | {"PFSTREAM_NATS_USERNAME": "pf", "PFSTREAM_NATS_CA_FILE": "cert.pem"}
    with Rig(tmp_path, servers=1, settings=SHORT, nats_settings=guards) as rig:
        rig.nats.start()
        rig.nats.urls = [url.replace("nats:", "tls:") for url in rig.nats.urls]
        right = rig.worker(env=env | {"PFSTREAM_NATS_PASSWORD": "right-one"})
        wrong = rig.worker(env=env | {"PFSTREAM_NATS_PASSWORD": "wrong-one"})
        right.wait_ready()
        wait_until(lambda: "Authorization Violation" in wrong.log, "the refusal")
        assert wrong.get("/readyz")[0] == 503
        assert "right-one" not in right.log and "wrong-one" not in wrong.log
