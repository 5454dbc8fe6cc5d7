"""From MQTT messages to the journal.

`Intake` turns a message into journal entries, by its topic, the device adapters and the limits.
`JournalWriter` commits the entries of many messages at once, and only then acknowledges the messages.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from operator import itemgetter

import structlog

from pfstream.errors import SampleRefused
from pfstream.ingest.live.devices import Translator
from pfstream.ingest.live.joining import Ignored, Outcome
from pfstream.ingest.live.payloads import check_size
from pfstream.ingest.live.topics import ASSET_RULE, is_asset_id
from pfstream.service.config import Config
from pfstream.service.logs import RateLimiter
from pfstream.service.mqtt.adapters import AdapterStatus, AdapterWatch
from pfstream.service.mqtt.admission import Admission, FleetIsFull
from pfstream.service.mqtt.client import Received, Session
from pfstream.service.storage.ids import AssetIds
from pfstream.service.storage.records import OVERHEAD_BYTES, AssetEntry, JournalEntry, ReceivedEntry
from pfstream.service.storage.store import RECEIPT_BYTES_KEPT
from pfstream.service.tasks import wait_at_most
from pfstream.service.topics import INBOUND, Inbound

# Bounds the memory of device faults that have been logged, whatever topics arrive.
MOST_DEVICE_WARNINGS = 1000
# In a minute: enough to show several misconfigured devices. The rest are summarised.
IGNORED_LOGGED = 30
OVERLOAD = SampleRefused(
    "overload", "this asset's backlog is full; send more slowly, or raise limits.backlog_mb"
)
# Past either limit the socket is left unread until the next commit, which bounds memory on a full disk.
# 5,000 messages are under a second of what SQLite commits, so a healthy disk is not held back.
MOST_WAITING, MOST_WAITING_BYTES = 5000, 16_000_000
# A small batch waits briefly for more, to save disk syncs. A batch of 20 does not wait, because a stock
# Mosquitto sends no more than that until it gets an acknowledgement.
SMALL_BATCH, BATCHING_SECONDS = 20, 0.02

Commit = Callable[[Sequence[ReceivedEntry], bytes], Awaitable[None]]
"""Writes entries and their messages' receipts to SQLite or NATS, and returns only once they are safe."""

log = structlog.get_logger()


class Intake:
    def __init__(self, config: Config, ids: Mapping[str, str] | None = None) -> None:
        """`ids` has the id of each stored asset, by its key."""
        self.topics = config.topics
        self.translator = Translator(list(config.devices.values()))
        self.ignored = Counter[str]()
        self.overloaded: set[str] = set()
        self.admission = Admission(config.settings, AssetIds(ids or {}))
        self._warned: set[tuple[str, str]] = set()
        self._limiter = RateLimiter(IGNORED_LOGGED)
        self._watches = [
            AdapterWatch(name, device, matches, config.settings.stale_after_s)
            for (name, device), matches in zip(config.devices.items(), self.translator.matches, strict=True)
        ]

    @property
    def adapters(self) -> dict[str, AdapterStatus]:
        return {watch.name: watch.status for watch in self._watches}

    def start_afresh(self) -> None:
        """The connection has ended, so devices' messages may be missed."""
        self.translator.start_afresh()
        for watch in self._watches:
            watch.pause()

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> list[AssetEntry]:
        if (ours := self.topics.split(topic)) is None:
            try:
                check_size(payload)
            except SampleRefused as refusal:
                return self._from_devices([Ignored(refusal.reason, topic, str(refusal))], now)
            return self._from_devices(self.translator.translate(topic, payload, retained, now), now)
        asset, channel = ours
        if channel not in INBOUND:
            return []  # an adapter's wildcard has caught one of our own results
        if retained:
            # The broker repeats these at each subscription: an old reset would wipe a tracker every time.
            self._ignore("retained", topic, "it is an old, retained message; publish without retain", now)
        elif not is_asset_id(asset):
            self._ignore("bad_topic", topic, f"the asset's id will not do; {ASSET_RULE}", now)
        else:
            return self._admit(asset, channel, payload, now)
        return []

    def flush(self, now: float, *, everything: bool = False) -> list[AssetEntry]:
        """Release the device readings and warnings that have waited long enough. Call this often."""
        if summary := self._limiter.summary(now):
            log.warning("messages ignored", summary=summary)
        if not everything:
            for watch in self._watches:
                watch.check(now)
        return self._from_devices(self.translator.flush(float("inf") if everything else now), now)

    def _admit(self, asset: str, channel: Inbound, payload: bytes, now: float) -> list[AssetEntry]:
        entry = JournalEntry(channel, payload, now)
        try:
            check_size(payload)
        except SampleRefused as refusal:
            entry = JournalEntry.refusing(refusal, now)
        if entry.channel == "sample" and (self.admission.ids.key_of(asset) or asset) in self.overloaded:
            entry = JournalEntry.refusing(OVERLOAD, now)
        try:
            return self.admission.admit(asset, entry)
        except FleetIsFull as refusal:
            self._ignore("too_many_assets", self.topics.of(asset, channel), str(refusal), now)
            return []

    def _from_devices(self, outcomes: Iterable[Outcome], now: float) -> list[AssetEntry]:
        entries = []
        for outcome in outcomes:
            if not isinstance(outcome, Ignored):
                entries += self._admit(outcome.asset, "sample", outcome.payload, now)
                continue
            # A device repeats itself for ever, so each of its faults is logged once.
            fault = outcome.reason, outcome.topic[:250]
            if fault in self._warned or len(self._warned) >= MOST_DEVICE_WARNINGS:
                self.ignored[outcome.reason] += 1
            else:
                self._warned.add(fault)
                self._ignore(*outcome, now)
        return entries

    def _ignore(self, reason: str, topic: str, cause: str, now: float) -> None:
        self.ignored[reason] += 1
        if self._limiter.allow(reason, now):
            log.warning("message ignored", topic=topic[:250], cause=cause)


@dataclass
class Batch:
    entries: list[ReceivedEntry] = field(default_factory=list)
    receipts: bytearray = field(default_factory=bytearray)
    acknowledgements: list[tuple[Session, int]] = field(default_factory=list)
    size: int = 0

    @property
    def is_full(self) -> bool:
        return len(self.acknowledgements) >= MOST_WAITING or self.size >= MOST_WAITING_BYTES


class JournalWriter:
    def __init__(self, intake: Intake, commit: Commit, receipts: bytes) -> None:
        """`receipts` are those of the latest messages that were committed before this process took over."""
        self.intake, self._commit, self._receipts = intake, commit, bytearray(receipts)
        self._is_open = True
        self.has_room, self.is_idle = asyncio.Event(), asyncio.Event()
        self.has_room.set()
        self.is_idle.set()
        self._batch = Batch()
        self._has_work, self._is_large_enough = asyncio.Event(), asyncio.Event()

    def receive(self, session: Session, message: Received) -> None:
        if not self._is_open:
            return
        batch, receipt = self._batch, message.receipt if message.packet_id else b""
        # A crash between commit and acknowledgement must not repeat a reset, or a sample with no time.
        if receipt and message.is_resent and receipt in self._receipts:
            self.intake.ignored["redelivered"] += 1
        else:
            batch.receipts += receipt
            self._receipts += receipt
            del self._receipts[:-RECEIPT_BYTES_KEPT]
            self._add(
                self.intake.receive(message.topic, message.payload, message.retained, time.time()), receipt
            )
        batch.acknowledgements.append((session, message.packet_id))
        batch.size += OVERHEAD_BYTES
        self._wake()
        if len(batch.acknowledgements) >= SMALL_BATCH:
            self._is_large_enough.set()
        if batch.is_full:
            self.has_room.clear()
            session.pause()

    def request(self, key: str, entry: JournalEntry) -> None:
        """Journal an entry that a worker asks for."""
        if self._is_open:
            self._add(self.intake.admission.admit_request(key, entry, time.time()))

    def flush(self, *, everything: bool = False) -> None:
        """Journal the device readings that the intake has been holding."""
        self._add(self.intake.flush(time.time(), everything=everything))

    def close(self) -> None:
        """Leave further messages unacknowledged, so that the broker sends them again."""
        self._is_open = False
        self.flush(everything=True)

    async def run(self) -> None:
        """Commit and acknowledge until cancelled."""
        while True:
            await self._has_work.wait()
            await wait_at_most(BATCHING_SECONDS, self._is_large_enough.wait())
            self._has_work.clear()
            self._is_large_enough.clear()
            batch, self._batch = self._batch, Batch()
            self.has_room.set()
            if batch.acknowledgements:
                batch.acknowledgements[-1][0].resume()
            if batch.entries or batch.receipts:
                await self._commit(batch.entries, bytes(batch.receipts))
            for session, theirs in groupby(batch.acknowledgements, key=itemgetter(0)):
                session.acknowledge([packet_id for _, packet_id in theirs])
            if not self._has_work.is_set():
                self.is_idle.set()

    def _add(self, entries: list[AssetEntry], receipt: bytes = b"") -> None:
        for asset, entry in entries:
            self._batch.entries.append(ReceivedEntry(asset, entry, receipt))
            self._batch.size += entry.size
            self._wake()

    def _wake(self) -> None:
        self.is_idle.clear()
        self._has_work.set()
