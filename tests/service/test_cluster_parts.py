"""The cluster's parts, each against a real NATS server."""

import asyncio
import json
import random
import re
import subprocess
import sys
from itertools import count
from pathlib import Path
from unittest.mock import AsyncMock, Mock

import pytest

pytest.importorskip("nats")

from nats_servers import NatsServers
from servers import Mosquitto, wait_until

from pfstream.errors import InputError
from pfstream.service.cluster import jetstream
from pfstream.service.cluster.bridge import Relay, StreamJournal
from pfstream.service.cluster.chain import ChainReader, ChainWriter
from pfstream.service.cluster.formats import Result, read_entries, write_results
from pfstream.service.cluster.history import HistoryBucket
from pfstream.service.cluster.jetstream import Fenced, JetStream, Layout, Leases
from pfstream.service.cluster.partition import HEADER_BYTES
from pfstream.service.cluster.role import RoleSnapshot
from pfstream.service.cluster.settings import load_cluster
from pfstream.service.cluster.worker import fair_share
from pfstream.service.config import Flags, load_config
from pfstream.service.mqtt.client import Received
from pfstream.service.mqtt.intake import Intake, JournalWriter
from pfstream.service.storage.history import Row, keyed
from pfstream.service.tasks import race
from pfstream.service.topics import Topics

DEPLOY = Path(__file__).resolve().parents[2] / "deploy"
names = count()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    servers = NatsServers(tmp_path_factory.mktemp("nats"), 1)
    servers.start()
    yield servers
    servers.kill()


@pytest.fixture
def within(server):
    """Run a coroutine function in a cluster of its own, with one partition."""
    name = f"cluster.name=test{next(names)}"

    def run(test, *settings, journal_bytes=40_000_000):
        async def main():
            cluster, _ = load_cluster(server.urls[0], [name, "cluster.partitions=1", *settings])
            js, layout = JetStream(cluster), Layout(cluster.settings)
            async with asyncio.timeout(60):
                await js.connect("test")
                async with js.client:
                    await layout.create(js, journal_bytes)
                    return await test(js, layout)

        return asyncio.run(main())

    return run


async def contents(reader):
    records = []
    while record := await reader.next():
        records += [record.data] if record.data else []
    return records


def test_a_write_whose_answer_is_lost_is_stored_once(within):
    async def test(js, layout):
        publish, attempts = js.api.publish, count()

        async def lossy(*arguments, **options):
            answer = await publish(*arguments, **options)
            if next(attempts) == 0:
                raise TimeoutError
            return answer

        js.api.publish = lossy
        writer = ChainWriter(js, layout.journal, 0)
        await writer.append(b"one")
        await writer.append(b"two")
        return await contents(ChainReader(js, layout.journal, 0, 0))

    assert within(test) == [b"one", b"two"]


def test_a_replaced_writer_is_refused_and_its_half_record_is_never_read(within):
    large = random.Random(0).randbytes(3_000_000)

    async def test(js, layout):
        old, new = ChainWriter(js, layout.journal, 0), ChainWriter(js, layout.journal, 0)
        await old.append(large, "whole")
        write = js.write

        async def interrupted(*arguments):
            js.write = write
            revision = await write(*arguments)
            await new.take_over()
            return revision

        js.write = interrupted
        with pytest.raises(Fenced):
            await old.append(large[::-1], "half")
        assert new.note == "whole"
        await new.append(b"next")
        return await contents(ChainReader(js, layout.journal, 0, 0))

    assert within(test) == [large, b"next"]


def test_retention_bounds_the_journal_and_a_reader_knows_what_it_missed(within):
    async def test(js, layout):
        writer = ChainWriter(js, layout.journal, 0)
        for seed in range(20):
            await writer.append(random.Random(seed).randbytes(10_000))
        reader = ChainReader(js, layout.journal, 0, 1)
        return len(await contents(reader)), reader.gaps

    assert within(test, journal_bytes=55_000) == (5, 1)


def test_a_history_beyond_max_payload_loses_its_oldest_rows(within):
    noise = random.Random(0)
    states = [Row("states", number, number, noise.randbytes(2500).hex()) for number in range(600)]
    writer = Row("writer", 0, 1, "{}")

    async def test(js, layout):
        bucket = HistoryBucket(js, layout)
        for rows in [writer, *states[:300]], states[300:]:
            await bucket.add("bike", keyed(rows), js.client.max_payload - HEADER_BYTES, AsyncMock())
            assert len(await bucket.read("bike")) == 301
        return await bucket.read("bike")

    assert within(test) == keyed([writer, *states[300:]])


def test_a_lease_is_one_holders_until_it_lapses(within):
    async def test(js, layout):
        first, second = Leases(js, layout), Leases(js, layout)
        await first.hold("key")
        while not await second.try_to_hold("key"):
            await second.pause()
        assert not await first.try_to_hold("key")
        await first.release("key")
        assert await first.taken() == {"key"}
        await second.release("key")
        assert await first.taken() == set()

    within(test, "cluster.lease_s=2")


def test_a_reset_that_the_broker_sends_again_to_the_next_bridge_is_journalled_once(within):
    reset = Received("pfstream/bike/command", b'{"command": "reset"}', False, 5, False)

    async def test(js, layout):
        for messages in ([reset], [reset._replace(is_resent=True), reset._replace(packet_id=6)]):
            journal, session = StreamJournal(js, layout), Mock()
            intake = Intake(load_config(None, Flags()))
            writer = JournalWriter(intake, journal.commit, (await journal.take_over())[1])
            for message in messages:
                writer.receive(session, message)
            await race(writer.run(), writer.is_idle.wait())
            session.acknowledge.assert_called_once_with([message.packet_id for message in messages])
        return [
            e.receipt
            for data in await contents(ChainReader(js, layout.journal, 0, 0))
            for e in read_entries(data, 1)
        ]

    assert within(test) == [reset.receipt, reset._replace(packet_id=6).receipt]


def test_the_relay_never_retains_an_older_result_over_a_newer(within):
    async def test(js, layout):
        writer, answered, sent = ChainWriter(js, layout.results, 0), asyncio.Queue(), []
        relay = Relay(js, layout, Topics("p"), lambda _, revision: answered.put_nowait(revision))

        async def write(position):
            await writer.append(write_results([Result("a", position, "prediction", str(position))]), "1 0")

        async def drive():
            await answered.get()
            for position in (1, 3):
                await write(position)
                await answered.get()

        async def broker():
            while True:
                sent.extend((each.payload, each.retain) for each in await relay.outbox.next_batch(10))
                relay.outbox.confirm()
                if sent[-1][0] == "3":
                    await asyncio.sleep(0)
                    return

        await write(1)
        await write(2)
        await race(relay.run(), _both(drive(), broker()))
        return sent

    assert within(test) == [("1", False), ("2", True), ("3", True)]


async def _both(*jobs):
    await asyncio.gather(*jobs)


def test_settings_that_the_cluster_cannot_meet_are_refused(within):
    async def nothing(js, layout):
        pass

    with pytest.raises(InputError, match="server is alone"):
        within(nothing, "cluster.replicas=3")
    within(nothing)
    with pytest.raises(InputError, match="created with 1"):
        within(nothing, "cluster.partitions=2")


@pytest.mark.parametrize(
    "url", ["mqtt://a:secret@host", "nats://a:secret@host:port", "", "nats://a:secret/@h"]
)
def test_a_bad_url_is_refused_without_being_quoted(url):
    with pytest.raises(InputError, match="--nats") as refusal:
        load_cluster(url, [])
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize("workers", [1, 3, 16, 20])
def test_shares_are_even_and_add_up(workers):
    members = [f"w{number}" for number in range(workers)]
    shares = [fair_share(16, members, member) for member in members]
    assert sum(shares) == 16 and max(shares) - min(shares) <= 1


def test_without_the_extra_the_daemon_imports_and_the_roles_say_what_to_install():
    script = (
        "import sys; sys.modules['nats'] = None; import pfstream.service.daemon, pfstream.cli as c; c.main()"
    )
    command = [sys.executable, "-c", script, "worker", "--nats", "nats://127.0.0.1"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 2 and "pfstream[cluster]" in result.stderr


def test_the_example_is_a_configuration_that_nats_accepts(server):
    env = {"NATS_NAME": "nats1", "NATS_PASSWORD": "one", "NATS_ROUTE_PASSWORD": "two"}
    env |= {f"NATS_ROUTE_{n}": f'"nats://route:two@nats{n}:6222"' for n in (1, 2, 3)}
    subprocess.run([server.program, "-t", "-c", DEPLOY / "cluster" / "nats.conf"], env=env, check=True)


def test_the_dashboard_is_its_generators_and_asks_only_for_metrics_that_exist():
    pytest.importorskip("grafana_foundation_sdk")
    text = (DEPLOY / "grafana" / "dashboards" / "cluster.json").read_text()
    generator = [sys.executable, DEPLOY / "grafana" / "cluster_dashboard.py"]
    assert subprocess.run(generator, capture_output=True, text=True, check=True).stdout == text
    served = RoleSnapshot([], True, 0, {}, role="bridge", is_active=True, lags={0: 0}).render().decode()
    queries = [target["expr"] for panel in json.loads(text)["panels"] for target in panel["targets"]]
    asked = set(re.findall(r"pfstream_\w+", " ".join(queries)))
    assert asked and asked <= set(re.findall(r"pfstream_\w+", served))


def test_a_server_that_is_too_old_is_refused_by_its_version(within, monkeypatch):
    monkeypatch.setattr(jetstream, "OLDEST_SERVER", (99, 0))
    with pytest.raises(InputError, match=r"this server is version 2\.\d+; .* needs nats-server 2\.10"):
        within(None)


def test_a_journal_that_an_old_server_left_without_metadata_is_adopted(within):
    async def test(js, layout):
        config = (await js.api.stream_info(layout.journal.name)).config
        await js.api.update_stream(config.evolve(metadata={}))
        assert "partitions" not in (await js.api.stream_info(layout.journal.name)).config.metadata
        await layout.create(js, 1_000_000)
        return (await js.api.stream_info(layout.journal.name)).config.metadata["partitions"]

    assert within(test) == "1"


def test_a_cluster_of_the_first_release_is_marked_with_the_format_that_it_now_holds(within):
    async def test(js, layout):
        config = (await js.api.stream_info(layout.journal.name)).config
        await js.api.update_stream(config.evolve(metadata={"partitions": "1"}))
        await layout.create(js, 1_000_000)
        return (await js.api.stream_info(layout.journal.name)).config.metadata

    metadata = within(test)
    assert (metadata["format"], metadata["partitions"]) == ("2", "1")


def test_a_cluster_of_a_later_format_is_refused(within):
    async def test(js, layout):
        config = (await js.api.stream_info(layout.journal.name)).config
        assert config.metadata["format"] == "2"
        await js.api.update_stream(config.evolve(metadata=config.metadata | {"format": "3"}))
        with pytest.raises(InputError, match="format 3, which is newer than 2; upgrade pfstream"):
            await layout.create(js, 1_000_000)

    within(test)


def test_without_jetstream_a_role_names_the_flag_and_joins_once_it_is_given(tmp_path, launch):
    servers = NatsServers(tmp_path, 1)
    config = tmp_path / "n0.conf"
    whole = config.read_text()
    config.write_text(whole.partition("jetstream {")[0])
    try:
        servers.start()
        worker = launch(
            "worker", "--nats", servers.urls[0], "--model", "linear", "--set=cluster.partitions=1"
        )
        wait_until(lambda: "--jetstream" in worker.get("/readyz")[1], "the cause")
        assert "--jetstream" in worker.log
        servers.kill()
        config.write_text(whole)
        servers.start()
        worker.wait_ready()
    finally:
        servers.kill()


def test_the_bridge_works_with_a_limited_broker_and_counts_what_it_drops(server, tmp_path, launch, listen):
    broker = Mosquitto(tmp_path)
    limits = "max_packet_size 1000\nretain_available false\nmax_qos 0\n"
    broker.config.write_text(broker.config.read_text() + limits)
    cluster = "--nats", server.urls[0], "--set=cluster.name=limited", "--set=cluster.partitions=1"
    cluster += ("--set=store.journal_mb=10",)
    try:
        broker.start()
        device, bridge = listen(broker.port), launch("bridge", "--broker", broker.url, *cluster)
        launch("worker", "--model", "linear", *cluster)
        wait_until(lambda: device.texts("pfstream/status"), "the bridge")
        device.client.publish(
            "pfstream/pump/sample", json.dumps([{"t": t, "value": t / 100} for t in range(20)])
        )
        device.wait_for("pfstream/pump/state", samples=20)
        wait_until(lambda: bridge.metric("pfstream_results_dropped_total", reason="too_large"), "the count")
        assert bridge.log.count("the broker is limited") == 3
    finally:
        broker.stop()
