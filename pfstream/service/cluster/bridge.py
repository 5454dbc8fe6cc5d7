"""The bridge, which is the cluster's MQTT side. One is active, and any others stand by."""

import asyncio
import json
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain

import structlog

from pfstream.errors import InputError
from pfstream.service.addresses import Broker
from pfstream.service.cluster.chain import NOTE, ChainReader, ChainWriter
from pfstream.service.cluster.formats import Progress, Result, read_entries, read_results, write_entries
from pfstream.service.cluster.ids import StoredIds
from pfstream.service.cluster.jetstream import BRIDGE, LISTENING, Fenced, JetStream, Layout, StoredMessage
from pfstream.service.cluster.role import Role, RoleSnapshot
from pfstream.service.cluster.settings import Cluster
from pfstream.service.config import Config
from pfstream.service.mqtt.admission import Admission
from pfstream.service.mqtt.client import Publication
from pfstream.service.mqtt.connection import BrokerHealth, MqttConnection
from pfstream.service.mqtt.intake import Intake, JournalWriter
from pfstream.service.mqtt.publisher import Outbox
from pfstream.service.storage.ids import AssetIds
from pfstream.service.storage.records import JournalEntry, ReceivedEntry
from pfstream.service.tasks import race
from pfstream.service.topics import Topics

# A bridge that dies leaves its last commit unacknowledged, and perhaps the few before it.
RECORDS_RECALLED = 8
# Bounds the memory while no worker runs. The oldest commits are kept, so the lag stays right.
MOST_UNANSWERED = 10_000
# After a bridge dies, this much of the results may be sent again.
BOOKMARK_SECONDS = 1.0
# The time for the last commit and bookmark, which allows for one request to be repeated.
GRACE_SECONDS = 3.0

log = structlog.get_logger()


class StreamJournal:
    """Commits to the journal stream, and measures how long the entries wait for their results."""

    def __init__(self, js: JetStream, layout: Layout) -> None:
        self._js, self._layout, self._ids = js, layout, StoredIds(js, layout)
        self._writers = [ChainWriter(js, layout.journal, number) for number in range(layout.partitions)]
        # For each partition: the revisions that await results, and since when.
        self._unanswered = [deque[tuple[int, float]]() for _ in self._writers]

    async def take_over(self) -> tuple[AssetIds, bytes]:
        """Shut out the previous bridge. Returns the assets, and the receipts of its last commits."""
        recent = list(chain(*await asyncio.gather(*map(self._take_over, range(len(self._writers))))))
        return await self._ids.take_over(recent), b"".join(entry.receipt for entry in recent)

    async def commit(self, entries: Sequence[ReceivedEntry], receipts: bytes) -> None:
        """A commit is atomic only within a partition, so each entry is stored with its own receipt."""
        groups = defaultdict[int, list[ReceivedEntry]](list)
        for entry in entries:
            groups[self._layout.partition_of(entry.asset)].append(entry)
        await asyncio.gather(*(self._append(number, group) for number, group in groups.items()))
        await self._ids.note(entries)

    def note_answered(self, partition: int, revision: int) -> None:
        unanswered = self._unanswered[partition]
        while unanswered and unanswered[0][0] <= revision:
            unanswered.popleft()

    def lags(self) -> dict[int, float]:
        now = time.time()
        return {
            number: max(now - unanswered[0][1], 0) if unanswered else 0
            for number, unanswered in enumerate(self._unanswered)
        }

    async def _take_over(self, number: int) -> list[ReceivedEntry]:
        writer, recent = self._writers[number], list[ReceivedEntry]()
        await writer.take_over()
        self._unanswered[number].append((writer.revision, time.time()))
        reader = ChainReader(self._js, self._layout.journal, number, await writer.rewind(RECORDS_RECALLED))
        while record := await reader.next():
            recent += read_entries(record.data, record.revision)
        return recent

    async def _append(self, number: int, entries: list[ReceivedEntry]) -> None:
        writer, unanswered = self._writers[number], self._unanswered[number]
        # It is noted first, under the least revision that it can get: its results may beat NATS's reply.
        if len(unanswered) == MOST_UNANSWERED:
            unanswered.pop()
        unanswered.append((writer.revision + 1, entries[0].entry.arrived))
        await writer.append(write_entries(entries))


class Relay:
    """Moves results from their stream to the outbox, and never retains an older one over a newer."""

    def __init__(
        self, js: JetStream, layout: Layout, topics: Topics, on_answered: Callable[[int, int], None]
    ) -> None:
        self.outbox = Outbox()
        self.readers: list[ChainReader] = []
        self.on_request: Callable[[str, JournalEntry], None] = lambda key, entry: None
        self._js, self._layout, self._topics, self._on_answered = js, layout, topics, on_answered
        self._key = layout.state.name, layout.state.subject("relayed")
        self._relayed = [0] * layout.partitions
        self._bookmarked, self._revision = list(self._relayed), 0
        self._positions: dict[str, int] = {}
        self._filling = asyncio.Lock()

    async def run(self) -> None:
        if bookmark := await self._js.last(*self._key):
            self._relayed, self._revision = json.loads(bookmark.data), bookmark.revision
        stream = self._layout.results
        self.readers = [ChainReader(self._js, stream, *where) for where in enumerate(self._relayed)]
        await race(self._keep_bookmark(), *map(self._follow, range(len(self.readers))))

    async def bookmark(self) -> None:
        """Store how far the broker has the results."""
        async with self._filling:
            await self.outbox.wait_until_empty()
            relayed = list(self._relayed)
        if relayed != self._bookmarked:
            try:
                self._revision = await self._js.write(
                    *self._key, json.dumps(relayed).encode(), self._revision
                )
                self._bookmarked = relayed
            except Fenced:
                # The previous bridge wrote once more. That is harmless: the lease and the journal fence it.
                self._revision = last.revision if (last := await self._js.last(*self._key)) else 0

    async def _keep_bookmark(self) -> None:
        while True:
            await asyncio.sleep(BOOKMARK_SECONDS)
            await self.bookmark()

    async def _follow(self, partition: int) -> None:
        reader = self.readers[partition]
        async with reader.listening():
            # The bridge before us may have sent any of these, so only the newest of them may be retained.
            missed = []
            while record := await reader.next():
                missed.append(record)
            if missed:
                await self._send(partition, missed, are_late=True)
            del missed
            while True:
                while record := await reader.next():
                    await self._send(partition, [record])
                await reader.wait()

    async def _send(self, partition: int, records: list[StoredMessage], *, are_late: bool = False) -> None:
        results = [result for record in records for result in read_results(record.data)]
        for result in results:
            if result.channel == "request" and not are_late:  # one that is still due is repeated
                channel, payload = json.loads(result.payload)
                self.on_request(result.asset, JournalEntry(channel, payload.encode(), 0.0))
        results = [result for result in results if result.channel != "request"]
        newest = {self._topic(result): result for result in results}
        async with self._filling:
            await self.outbox.wait_for_room()
            for result in results:
                self._put(result, is_newest=newest[self._topic(result)] is result)
            self._relayed[partition] = records[-1].revision
        self._on_answered(partition, Progress.read(records[-1].headers.get(NOTE, "")).announced)

    def _topic(self, result: Result) -> str:
        assert result.channel != "request"
        return result.topic or self._topics.of(result.id or result.asset, result.channel)

    def _put(self, result: Result, *, is_newest: bool) -> None:
        assert result.channel != "request"
        topic = self._topic(result)
        if result.channel != "event" and result.position < self._positions.get(result.asset, 0):
            return
        self._positions[result.asset] = max(result.position, self._positions.get(result.asset, 0))
        if is_newest:
            self.outbox.put(Publication(topic, result.channel, result.payload))
        elif result.channel != "state":
            self.outbox.put(Publication(topic, "event", result.payload))  # as an event, it is not retained


class Bridge(Role):
    name = "bridge"

    def __init__(self, config: Config, cluster: Cluster) -> None:
        if not isinstance(config.mqtt, Broker):
            raise InputError("bridge: it needs the devices' broker; give --broker mqtt://HOST:PORT")
        super().__init__(config, cluster)
        self._broker, self._intake = config.mqtt, Intake(config)
        self._active: tuple[MqttConnection, StreamJournal, Relay] | None = None

    def snapshot(self) -> RoleSnapshot:
        connection, journal, relay = self._active or (None, None, None)
        lags = journal.lags() if journal else {}
        return RoleSnapshot(
            summaries=[],
            subscribed=bool(connection and connection.ready.is_set()),
            backlog=0,
            ignored=dict(self._intake.ignored),
            lag_seconds=max(lags.values(), default=0.0),
            store_trouble=self.trouble,
            adapters=self._intake.adapters,
            broker=connection.health() if connection else BrokerHealth(),
            reload_failed=self.reload_failed,
            role=self.name,
            is_active=bool(connection),
            lags=lags,
            gaps=sum(reader.gaps for reader in relay.readers) if relay else 0,
        )

    def configure(self, config: Config) -> None:
        self.config, self._intake.admission.settings = config, config.settings

    async def work(self) -> None:
        while not self.stop.is_set():
            await race(self._stand_by(), self.stop.wait())
            try:
                if not self.stop.is_set():
                    await race(self.leases.keep(BRIDGE), self._run_active())
            except* Fenced:
                log.warning("another bridge has taken over; standing by")
            finally:
                self._active = None
            for key in (LISTENING, BRIDGE):
                await self.leases.release(key)

    async def _stand_by(self) -> None:
        # The lease must be free twice running: after an election in NATS, the holder needs a moment.
        was_free = True
        while True:
            is_free = BRIDGE not in await self.leases.taken()
            if is_free and was_free and await self.leases.try_to_hold(BRIDGE):
                return
            was_free = is_free
            await self.leases.pause()

    async def _run_active(self) -> None:
        journal = StreamJournal(self.js, self.layout)
        ids, receipts = await journal.take_over()
        self._intake.admission = Admission(self.config.settings, ids)
        writer = JournalWriter(self._intake, journal.commit, receipts)
        relay = Relay(self.js, self.layout, self.config.topics, journal.note_answered)
        relay.on_request = writer.request
        # Every bridge has this id, so each resumes the session of the last.
        client_id = f"{self.settings.name}-bridge"
        # A bridge that was frozen must not take the session back and send its old results.
        check_lease = partial(self.leases.hold, BRIDGE)
        connection = MqttConnection(self._broker, client_id, writer, relay.outbox, check_lease)
        self._active = connection, journal, relay
        log.info("this bridge is active")

        async def finish() -> None:
            await self.stop.wait()
            writer.close()
            with suppress(TimeoutError):
                async with asyncio.timeout(GRACE_SECONDS):
                    await writer.is_idle.wait()
                    await relay.bookmark()

        await race(connection.run(), writer.run(), relay.run(), self._report_listening(connection), finish())

    async def _report_listening(self, connection: MqttConnection) -> None:
        """Tell the workers that the broker is connected, so that a silent asset is really silent."""
        while True:
            await connection.ready.wait()
            await self.leases.try_to_hold(LISTENING)
            await self.leases.pause()
