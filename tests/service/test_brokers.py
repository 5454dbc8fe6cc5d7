"""Brokers that have limits, refuse things or hang up, and daemons that meet each other on one."""

import asyncio
import json
import random
import shutil
import signal
import socket
import threading
import tracemalloc
from contextlib import suppress
from itertools import islice, pairwise

import paho.mqtt.client as paho
import pytest
from aiomqtt import MqttError
from servers import HOST, Mosquitto, free_port, wait_until

from pfstream.errors import InputError
from pfstream.ingest.live.payloads import MOST_BYTES, split_records, write_samples
from pfstream.model import load_model
from pfstream.service.addresses import Address, Broker
from pfstream.service.mqtt import client
from pfstream.service.mqtt.feed import publish_samples
from pfstream.service.mqtt.limits import BrokerLimits
from pfstream.service.mqtt.packets import MOST_PACKET_BYTES, PacketReader
from pfstream.service.mqtt.publisher import Outbox
from pfstream.service.mqtt.sender import HANG_UPS_TO_DROP, Sender
from pfstream.simulation import simulate

LIFE = list(islice(simulate(load_model("linear"), 0), 30))
STATUS = "pfstream/status"
# Everything but the predictions of `barred`. With no bound on its queues, Mosquitto hangs up on those.
ACCESS_LIST = "topic readwrite pfstream/#\ntopic deny pfstream/barred/prediction\n"


@pytest.fixture
def broker_with(tmp_path):
    broker = Mosquitto(tmp_path)

    def start(*settings, access_list=None):
        if access_list:
            (tmp_path / "acl").write_text(access_list)
            settings += (f"acl_file {tmp_path / 'acl'}", "user root")  # or root's Mosquitto could not read it
        broker.config.write_text(broker.config.read_text() + "\n".join([*settings, ""]))
        broker.start()
        return broker

    yield start
    broker.stop()


@pytest.fixture
def without_mqtt_5():
    """Put a relay before a broker that refuses MQTT 5, as an older broker does. Returns its URL."""

    def copy(source, sink):
        with suppress(OSError):
            while chunk := source.recv(2**16):
                sink.sendall(chunk)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    def relay(near, port):
        with near:
            if b"MQTT\x05" in (first := near.recv(2**16)):
                return near.sendall(b"\x20\x02\x00\x01")
            with socket.create_connection((HOST, port)) as far:
                far.sendall(first)
                threading.Thread(target=copy, args=(far, near), daemon=True).start()
                copy(near, far)

    def accept(port):
        with suppress(OSError):
            while True:
                threading.Thread(target=relay, args=(listener.accept()[0], port), daemon=True).start()

    def start(broker):
        threading.Thread(target=accept, args=(broker.port,), daemon=True).start()
        return f"mqtt://{HOST}:{listener.getsockname()[1]}"

    with socket.create_server((HOST, 0)) as listener:
        yield start
        with suppress(OSError):
            listener.shutdown(socket.SHUT_RDWR)


@pytest.fixture
def run(launch):
    return lambda url, *more: launch("run", "--model", "linear", "--broker", url, *more).wait_ready()


def feed(device, asset, samples=LIFE):
    """In small messages, at QoS 0, which every broker takes."""
    for sample in samples:
        device.client.publish(f"pfstream/{asset}/sample", write_samples([sample]))


def dropped(daemon, reason):
    return daemon.metric("pfstream_results_dropped_total", reason=reason)


def logged(daemon, event):
    return [line for line in map(json.loads, daemon.log.splitlines()) if line["event"] == event]


@pytest.mark.parametrize("setting", ["max_packet_size 1000", "message_size_limit 1000"])
def test_a_result_over_the_brokers_limit_is_dropped_and_counted_without_a_hang_up(
    broker_with, run, listen, setting
):
    broker = broker_with(setting)
    device, daemon = listen(broker.port), run(broker.url)
    feed(device, "pump")
    device.wait_for("pfstream/pump/state", samples=len(LIFE))
    made = json.loads(daemon.get("/api/assets/pump")[1])["predictions"]
    sent = len(device.texts("pfstream/pump/prediction"))
    assert sent < made
    wait_until(lambda: dropped(daemon, "too_large") == made - sent, "the count")
    assert logged(daemon, "result dropped")[0]["topic"] == "pfstream/pump/prediction"
    assert device.texts(STATUS) == ["online"]


def test_what_just_fits_a_stated_limit_is_what_mosquitto_takes(broker_with):
    broker = Broker(Address(HOST, broker_with("max_packet_size 300").port))

    async def scenario():
        will = client.Publication("will", "event", "")
        session = client.Session(broker, "exact", will, client.Terms(), lambda *_: None)
        async with session.client:
            items = [client.Publication("é", "state", "x" * length) for length in range(280, 300)]
            fitting = [item for item in items if session.fits(item)]
            await session.publish_all(fitting)
            return session.client.limits, len(fitting[-1].payload), session.refused

    # 3 bytes of header, 4 of topic, 2 of id and 1 of properties.
    assert asyncio.run(scenario()) == (BrokerLimits(packet_bytes=300, in_flight=20), 290, [])


@pytest.mark.parametrize(
    ("settings", "is_old", "reason"),
    [
        ((), False, "refused"),
        (("max_queued_messages 0",), False, "hung_up"),
        (("max_queued_messages 0",), True, "hung_up"),
    ],
)
def test_a_denied_topic_costs_only_its_own_messages(
    broker_with, without_mqtt_5, run, listen, settings, is_old, reason
):
    broker = broker_with(*settings, access_list=ACCESS_LIST)
    device, daemon = listen(broker.port), run(without_mqtt_5(broker) if is_old else broker.url)
    for asset in "barred", "pump":
        device.send(f"pfstream/{asset}/sample", write_samples(LIFE))
    for asset in "barred", "pump":
        device.wait_for(f"pfstream/{asset}/state", samples=len(LIFE))
    made = json.loads(daemon.get("/api/assets/pump")[1])["predictions"]
    assert {each["number"] for each in device.messages("pfstream/pump/prediction")} == {*range(1, made + 1)}
    wait_until(lambda: dropped(daemon, reason), "the count")
    assert {line["topic"] for line in logged(daemon, "result dropped")} == {"pfstream/barred/prediction"}
    assert device.texts(STATUS)[-1] == "online"


def test_a_limit_that_an_old_broker_cannot_state_is_found_out(broker_with, without_mqtt_5, run, listen):
    broker = broker_with("max_packet_size 1000")
    device, daemon = listen(broker.port), run(without_mqtt_5(broker))
    feed(device, "pump", LIFE[:3])
    wait_until(lambda: dropped(daemon, "hung_up"), "the count")
    assert "hangs up on a message to pfstream/pump/prediction" in daemon.log
    device.wait_for("pfstream/pump/state")


def test_without_retention_or_qos_1_the_daemon_works_and_says_what_is_lost(broker_with, run, listen):
    broker = broker_with("retain_available false", "max_qos 0")
    device, daemon = listen(broker.port), run(broker.url)
    feed(device, "pump")
    device.wait_for("pfstream/pump/state", samples=len(LIFE))
    assert device.messages("pfstream/pump/prediction")
    first, second = (line["cause"] for line in logged(daemon, "the broker is limited"))
    assert "max_qos" in first and "retain_available" in second
    assert "mqtts" not in daemon.log
    daemon.kill()
    wait_until(lambda: device.texts(STATUS) == ["online", "offline"], "the will")


def test_the_terminal_manages_assets_without_retention_or_qos_1(broker_with, run, listen, quick_cli):
    broker = broker_with("retain_available false", "max_qos 0")
    device, _ = listen(broker.port), run(broker.url)
    feed(device, "pump")
    device.wait_for("pfstream/pump/state", samples=len(LIFE))
    for command in ["list"], ["show", "pump"]:
        said = quick_cli("assets", *command, "--broker", broker.url, check=False).stderr
        assert "retains nothing" in said and "from a reset" in said
    assert "is removed" in quick_cli("assets", "forget", "pump", "-y", "--broker", broker.url).stdout


def test_a_broker_that_is_only_slow_to_answer_costs_no_message(mosquitto, monkeypatch):
    async def scenario():
        sender, item = Sender(Outbox()), client.Publication("topic", "event", "result")
        for is_frozen in *[True] * HANG_UPS_TO_DROP, False:
            broker = Broker(Address(HOST, mosquitto.port))
            session = client.Session(broker, "patient", item, client.Terms(), lambda *_: None)
            async with session.client:
                if not is_frozen:
                    await sender.send_alone(session, item)
                    return sender.dropped
                mosquitto.process.send_signal(signal.SIGSTOP)
                with monkeypatch.context() as patch, pytest.raises(MqttError, match="not acknowledged"):
                    patch.setattr(client, "KEEP_ALIVE_SECONDS", 0.05)
                    await sender.send_alone(session, item)
                sender.note_loss(session)
                mosquitto.process.send_signal(signal.SIGCONT)

    assert not any(asyncio.run(scenario()).values())


def test_a_replay_that_the_broker_hangs_up_on_names_the_likely_limits(broker_with):
    with pytest.raises(InputError, match="hung up, as it may if it allows no QoS 1"):
        publish_samples(LIFE, broker_url=broker_with("max_qos 0").url, asset="pump", speed=0)


def test_a_long_payload_of_short_numbers_is_parsed_in_a_few_times_its_size():
    payload = b'{"signal":[' + b"1,2.5," * 700_000 + b"-0.0]}"
    tracemalloc.start()
    (record,) = split_records(payload)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert repr(record["signal"][-3:]) == "[1.0, 2.5, -0.0]"
    assert peak < 5 * len(payload)  # with a float for each number, it is 12 times


def test_a_status_with_properties_that_paho_rejects_has_no_signature():
    with_mark = b"\x09\x26\0\x01k\0\x03" + "\ufeff".encode()
    assert client.signature_of(client.Received(STATUS, b"online", True, 0, False, with_mark)) == ""


def test_an_oversized_message_is_refused_and_a_larger_one_is_never_sent(mosquitto, run, listen):
    device, daemon = listen(mosquitto.port, "pfstream/+/event"), run(mosquitto.url)
    for size in MOST_PACKET_BYTES + 1000, MOST_PACKET_BYTES - 1000:
        device.send("pfstream/pump/sample", bytes(size))
    device.send("pfstream/pump/sample", write_samples(LIFE))
    wait_until(lambda: daemon.metric("pfstream_samples_accepted_total", asset="pump"), "the next sample")
    assert f"{MOST_PACKET_BYTES - 1000:,} bytes" in daemon.log
    assert f"{MOST_PACKET_BYTES + 1000:,} bytes" not in daemon.log


def test_mosquitto_still_delivers_after_withholding_many_packets(mosquitto, listen, monkeypatch):
    monkeypatch.setattr(client, "MOST_PACKET_BYTES", 1000)
    broker, device = Broker(Address(HOST, mosquitto.port)), listen(mosquitto.port, "none")

    async def scenario():
        heard, will = asyncio.Queue(), client.Publication("will", "event", "")
        session = client.Session(broker, "small", will, client.Terms(), lambda _, m: heard.put_nowait(m))
        async with session.client:
            await session.client.subscribe("topic", qos=1)
            for payload in [bytes(2000)] * 50 + [b"small"]:
                device.client.publish("topic", payload, qos=1)
            return (await asyncio.wait_for(heard.get(), 20)).payload

    assert asyncio.run(scenario()) == b"small"


def test_a_packet_that_is_too_large_passes_through_little_memory():
    reader, chunk = PacketReader(), bytes(2**16)
    tracemalloc.start()
    packets = list(reader.feed(b"\x32\x85\x80\x80\x60" + b"\0\x01t\0\x07"))  # 3 * 2**26 + 5 bytes
    for _ in range(3 * 2**10):
        packets += reader.feed(chunk)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    (message,) = (packet.as_message(has_properties=False) for packet in packets)
    assert (message.topic, message.packet_id, len(message.payload)) == ("t", 7, 3 * 2**26)
    assert peak < 1e6 < MOST_BYTES


def test_packets_are_the_same_wherever_the_stream_is_cut():
    stream = b"\x3b\xcf\x01\0\x01t\x01\x02\x02\x01\x01" + 199 * b"x" + b"\xd0\0" + b"\x30\x04\0\x01u\0"
    generator = random.Random(0)
    for _ in range(200):
        cuts, reader = [0, *sorted(generator.sample(range(1, len(stream)), 40)), len(stream)], PacketReader()
        first, ping, last = (p for a, b in pairwise(cuts) for p in reader.feed(stream[a:b]))
        assert first.as_message(has_properties=True) == ("t", 199 * b"x", True, 258, True, b"\x02\x01\x01")
        assert ping.header == b"\xd0\0"
        assert last.as_message(has_properties=True) == ("u", b"", False, 0, False, b"\0")


@pytest.mark.parametrize("is_old", [False, True])
def test_two_daemons_on_one_prefix_name_each_other_and_status_outlives_the_first(
    mosquitto, without_mqtt_5, run, listen, is_old
):
    url, watcher = without_mqtt_5(mosquitto) if is_old else mosquitto.url, listen(mosquitto.port)
    first, second = run(url), run(url)
    for daemon, other in (first, second), (second, first):
        wait_until(lambda: daemon.metric("pfstream_other_daemons") == 1, "the other")  # noqa: B023
        (line,) = logged(daemon, "another daemon uses this prefix")
        assert is_old or f"process {other.process.pid} " in line["other"]
    first.kill()
    wait_until(lambda: watcher.texts(STATUS)[-2:] == ["offline", "online"], "the correction")
    assert mosquitto.retained(STATUS) == "online"
    assert second.metric("pfstream_other_daemons") == 0


def test_a_copied_state_folder_is_named_and_a_restart_is_not(mosquitto, run, tmp_path):
    run(mosquitto.url, "--state-dir", tmp_path / "first").kill()
    shutil.copytree(tmp_path / "first", tmp_path / "copy")
    first = run(mosquitto.url, "--state-dir", tmp_path / "first")
    assert "another daemon" not in first.log
    copy = run(mosquitto.url, "--state-dir", tmp_path / "copy")
    (line,) = wait_until(lambda: logged(first, "another daemon uses this session"), "the cause")
    assert f"process {copy.process.pid} " in line["other"] and "copied state folder" in line["cause"]
    assert first.metric("pfstream_other_daemons") == 1
    copy.process.send_signal(signal.SIGTERM)
    copy.process.wait()
    first.wait_ready()
    assert mosquitto.retained(STATUS) == "online"


def test_the_embedded_broker_refuses_mqtt_5_and_huge_packets_in_one_line_each(launch, listen):
    port = free_port()
    daemon = launch("run", "--model", "linear", "--listen", f"{HOST}:{port}").wait_ready()
    assert "refused" not in daemon.log
    answers = []
    for version in paho.MQTTv5, paho.MQTTv5, paho.MQTTv31:
        newer = paho.Client(paho.CallbackAPIVersion.VERSION2, "ha", protocol=version)
        newer.on_connect = lambda _, __, ___, reason, ____: answers.append(str(reason))
        newer.will_set("homeassistant/status", "offline")
        newer.connect(HOST, port)
        wait_until(newer.loop, "the hang-up")
    assert answers == 3 * ["Unsupported protocol version"]

    sender = listen(port, "none")
    sender.client.publish("pfstream/pump/sample", bytes(MOST_PACKET_BYTES + 1), qos=1)
    wait_until(lambda: not sender.client.is_connected(), "the hang-up")
    device = listen(port)
    feed(device, "pump", LIFE[:1])
    device.wait_for("pfstream/pump/state", samples=1)
    five, three, large = (line["cause"] for line in logged(daemon, "the embedded broker refused a client"))
    assert "MQTT 5; set it to MQTT 3.1.1" in five and "MQTT 3.1;" in three and "in parts" in large
