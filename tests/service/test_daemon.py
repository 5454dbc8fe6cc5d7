"""The daemon as a process, against real brokers."""

import json
import signal
import socket
import sys
from itertools import islice

import pytest
from servers import HOST, PATIENCE_SECONDS, PFSTREAM, free_port, wait_until

from pfstream.errors import InputError
from pfstream.model import load_model
from pfstream.service.addresses import Address, listen_on, reachable_at
from pfstream.service.mqtt.feed import publish_samples
from pfstream.simulation import simulate

STATUS, SAMPLE, STATE, EVENT = (f"pfstream/{end}" for end in ("status", "p/sample", "p/state", "p/event"))
# For tests that run whole lives, and check how results travel rather than how good they are.
SETTINGS = (
    "filter.particles=100",
    "prediction.paths=50",
    "prediction.steps=10",
    "update.least_age_samples=100",
)
CHEAP = [word for setting in SETTINGS for word in ("--set", setting)]


def test_a_measured_log_through_mosquitto_ends_as_its_offline_replay_does(
    data, quick_cli, mosquitto, launch, listen, tmp_path
):
    logs, model = data / "discharge" / "panasonic", tmp_path / "cell.toml"
    fitted = logs / "25c_cycle1.csv", logs / "25c_hwfta.csv"
    quick_cli("fit", "battery-pola", *fitted, "--threshold", 2.5, "-o", model)
    tracking = "--model", model, "--seed", 3, *CHEAP
    patient = "--set", "stale_after_s=3600"  # the offline replay may take longer than the default
    launch("run", *tracking, "--broker", mosquitto.url, *patient).wait_ready()
    listener = listen(mosquitto.port, "pfstream/cell/state")
    quick_cli("replay", logs / "25c_us06.csv", "--broker", mosquitto.url, "--asset", "cell", "--speed", 0)
    offline = quick_cli("replay", logs / "25c_us06.csv", *tracking, "--asset", "cell", "--json")
    last = {json.loads(line)["type"]: line for line in offline.stdout.splitlines()}

    listener.wait_for("pfstream/cell/state", t=json.loads(last["state"])["t"])
    assert mosquitto.retained("pfstream/cell/state") == last["state"]
    retained = mosquitto.retained("pfstream/cell/prediction")
    assert retained == last["prediction"]
    prediction = json.loads(retained)
    assert sum(prediction["pmf"]["mass"]) + prediction["beyond_horizon"] == pytest.approx(1)


def test_it_waits_for_a_broker_and_carries_on_after_the_broker_restarts(mosquitto, launch, listen):
    mosquitto.stop()
    daemon = launch("run", "--model", "linear", "--broker", mosquitto.url)
    wait_until(lambda: "waiting for the broker" in daemon.log, "the log line")
    assert (daemon.get("/healthz")[0], daemon.get("/readyz")[0]) == (200, 503)

    mosquitto.start()
    daemon.wait_ready()
    listener = listen(mosquitto.port)
    listener.send(SAMPLE, {"t": 1, "value": 0.1})
    listener.wait_for(STATE, samples=1)

    mosquitto.stop()
    wait_until(lambda: daemon.get("/readyz")[0] == 503, "the loss to show")
    mosquitto.start()
    daemon.wait_ready()
    listener = listen(mosquitto.port)
    listener.wait_for(STATE, samples=1)  # The new broker had nothing retained.
    listener.send(SAMPLE, {"t": 2, "value": 0.1})
    listener.wait_for(STATE, samples=2)
    assert mosquitto.retained(STATUS) == "online"
    assert "Traceback" not in daemon.log


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 0), (signal.SIGTERM, 0), (signal.SIGKILL, -9)])
def test_however_it_ends_the_status_turns_offline(mosquitto, launch, listen, number, code):
    listener = listen(mosquitto.port)
    daemon = launch("run", "--broker", mosquitto.url, program=PFSTREAM).wait_ready()
    daemon.process.send_signal(number)
    assert daemon.process.wait(PATIENCE_SECONDS) == code
    wait_until(lambda: listener.texts(STATUS) == ["online", "offline"], "the status")
    assert mosquitto.retained(STATUS) == "offline"
    assert {json.loads(line)["level"] for line in daemon.log.splitlines()} == {"info"}


def test_old_retained_messages_and_bad_ones_are_counted_and_not_tracked(mosquitto, launch, listen):
    listener = listen(mosquitto.port)
    listener.send(SAMPLE, {"t": 900, "value": 0.1}, retain=True)
    daemon = launch("run", "--model", "linear", "--broker", mosquitto.url).wait_ready()
    listener.send("pfstream//sample", {"t": 1, "value": 0.1})
    listener.send(SAMPLE, b"\xff\xfe\xfd")
    listener.send(SAMPLE, {"t": 1, "value": 0.1})
    assert listener.wait_for(STATE, t=1)["samples"] == 1
    listener.wait_for(EVENT, name="sample_refused")
    assert daemon.metric("pfstream_messages_ignored_total", reason="retained") == 1
    assert daemon.metric("pfstream_messages_ignored_total", reason="bad_topic") == 1
    assert daemon.metric("pfstream_samples_refused_total", asset="p", reason="malformed") == 1


ENDLESS_STEP = """
import pathlib
from pfstream.cli import main
from pfstream.tracker import Tracker

def step(self, sample):
    pathlib.Path("stepping").touch()
    while True:
        pass

Tracker.filter = step
main()
"""


def test_http_intake_and_signals_all_work_during_an_endless_prediction(mosquitto, launch, listen, tmp_path):
    daemon = launch("run", "--broker", mosquitto.url, program=(sys.executable, "-c", ENDLESS_STEP))
    daemon.wait_ready()
    listener = listen(mosquitto.port)
    listener.send(SAMPLE, {"t": 0, "value": 0.1})
    wait_until((tmp_path / "stepping").exists, "the step to begin")
    for t in 1, 2, 3:
        listener.send(SAMPLE, {"t": t, "value": 0.1})
    wait_until(lambda: daemon.metric("pfstream_backlog_messages") == 4, "the samples to be taken in")
    assert daemon.metric("pfstream_lag_seconds") > 0
    assert daemon.get("/healthz") == (200, "ok\n")

    daemon.process.terminate()
    assert daemon.process.wait(PATIENCE_SECONDS) == 0
    assert json.loads(daemon.log.splitlines()[-1])["unread"] == 4


def test_with_no_broker_it_embeds_one(launch, listen):
    port = free_port()
    daemon = launch("run", "--listen", f"{HOST}:{port}", "--set", "mqtt.prefix=plant/a").wait_ready()
    everything = listen(port)
    ride = list(islice(simulate(load_model("ebike-paper"), 0), 600))
    url = f"mqtt://{HOST}:{port}"
    assert publish_samples(ride, broker_url=url, asset="bike", speed=0, prefix="plant/a") == 600
    state = everything.wait_for("plant/a/bike/state", samples=600)
    left = daemon.metric("pfstream_remaining_seconds", asset="bike", bound="median")
    assert left == state["remaining"]["median"]

    latecomer = listen(port, "plant/a/bike/prediction")
    latecomer.wait_for("plant/a/bike/prediction", event="end_of_discharge")
    assert {topic for topic, _ in latecomer.heard} == {"plant/a/bike/prediction"}

    daemon.process.terminate()
    assert daemon.process.wait(PATIENCE_SECONDS) == 0
    wait_until(lambda: everything.texts("plant/a/status")[-1] == "offline", "the status")
    assert "Traceback" not in daemon.log


@pytest.mark.parametrize(("busy", "free"), [("--http", "--listen"), ("--listen", "--http")])
def test_a_port_in_use_is_one_clear_line(cli, busy, free):
    with socket.create_server((HOST, 0)) as squatter:
        result = cli("run", busy, reachable_at(squatter), free, f"{HOST}:0", check=False)
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1)
    assert f"choose another with {busy}" in result.stderr


def test_a_listener_may_move_from_a_busy_port_when_allowed():
    with socket.create_server((HOST, 0)) as squatter:
        busy = Address(*squatter.getsockname())
        with listen_on(busy, "--listen", or_any_port=True) as listener:
            assert reachable_at(listener).port != busy.port


def test_a_feed_says_when_the_broker_is_down(mosquitto):
    mosquitto.stop()
    with pytest.raises(InputError, match="cannot reach the broker"):
        publish_samples([], broker_url=mosquitto.url, asset="p", speed=0)


def test_the_demo_predicts_for_each_asset_and_goes_on_after_a_failure(launch, listen):
    port = free_port()
    less = "--set=update.threshold=0", "--set=assets.simulated-ebike.set.averaging.rate_hz=0.1"
    daemon = launch("demo", "--listen", f"{HOST}:{port}", "--speed", 5000, *CHEAP, *less).wait_ready()
    predictions, events = listen(port, "pfstream/+/prediction"), listen(port, "pfstream/+/event")
    median = {"asset": "simulated-ebike", "bound": "median"}
    for asset in "simulated-ebike", "simulated-machine", "simulated-motor":
        predictions.wait_for(f"pfstream/{asset}/prediction", type="prediction")
        if asset == "simulated-ebike":
            wait_until(lambda: daemon.metric("pfstream_time_to_full_seconds", **median), "a charge")
        else:
            events.wait_for(f"pfstream/{asset}/event", name="reset")
        wait_until(lambda asset=asset: f"{asset}: " in daemon.output, "a line of results")
    assert "samples_refused_total{" not in daemon.get("/metrics")[1]
    wait_until(lambda: " km (" in daemon.output, "the e-bike's range")
    daemon.process.send_signal(signal.SIGINT)
    assert (daemon.process.wait(PATIENCE_SECONDS), daemon.log) == (0, "")


def test_on_a_terminal_the_demo_draws_a_table_until_its_time_is_up(cli, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    drawn = cli("demo", "--duration", 0.5, "--listen", ":0", "--http", ":0").stdout
    assert drawn.count("Page     http://") == drawn.count("Time left") > 0
