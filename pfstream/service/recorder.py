"""Writes what arrives to the journal, many messages to a commit, and only then acknowledges them."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import structlog

from pfstream.service.inbox import OVERHEAD_BYTES
from pfstream.service.intake import Intake
from pfstream.service.session import Received, Session
from pfstream.service.store import RECEIPT_BYTES_KEPT, Addressed, CannotWrite, Store
from pfstream.service.worker import Worker

# Past either, the socket is left unread until the next commit.
MOST_WAITING, MOST_WAITING_BYTES = 5000, 16_000_000
# A small batch waits for company. Not so one that may be all that a stock Mosquitto lets out at once.
SMALL_BATCH, GATHER_SECONDS = 20, 0.02
RETRY_SECONDS = 0.5

log = structlog.get_logger()


@dataclass
class Batch:
    entries: list[Addressed] = field(default_factory=list)
    receipts: bytearray = field(default_factory=bytearray)
    acknowledgements: list[tuple[Session, int]] = field(default_factory=list)
    size: int = 0

    @property
    def is_full(self) -> bool:
        return len(self.acknowledgements) >= MOST_WAITING or self.size >= MOST_WAITING_BYTES


class Recorder:
    def __init__(self, store: Store, intake: Intake, on_commit: Callable[[int, float], None]) -> None:
        """`on_commit` gets the journal's last position, and when the first of the new entries arrived."""
        self.intake = intake
        self.trouble: str | None = None
        self._is_open = True
        self.has_room, self.is_idle = asyncio.Event(), asyncio.Event()
        self.has_room.set()
        self.is_idle.set()
        self._store, self._on_commit = store, on_commit
        self._receipts = bytearray(store.receipts())
        self._batch = Batch()
        self._filled, self._gathered = asyncio.Event(), asyncio.Event()

    def receive(self, session: Session, message: Received) -> None:
        if not self._is_open:
            return
        batch, is_new = self._batch, True
        if message.packet_id:
            # A crash between commit and acknowledgement must not repeat a reset, or a sample with no time.
            receipt = message.receipt
            if is_new := not (message.is_resent and receipt in self._receipts):
                batch.receipts += receipt
                self._receipts += receipt
                del self._receipts[:-RECEIPT_BYTES_KEPT]
        if is_new:
            self.add(self.intake.receive(message.topic, message.payload, message.retained, time.time()))
        else:
            self.intake.ignored["redelivered"] += 1
        batch.acknowledgements.append((session, message.packet_id))
        batch.size += OVERHEAD_BYTES
        self._wake()
        if len(batch.acknowledgements) >= SMALL_BATCH:
            self._gathered.set()
        if batch.is_full:
            self.has_room.clear()
            session.pause()

    def add(self, entries: list[Addressed]) -> None:
        if entries:
            self._batch.entries += entries
            self._batch.size += sum(delivery.size for _, delivery in entries)
            self._wake()

    def close(self) -> None:
        """Leave further messages unacknowledged, for the broker to send again."""
        self._is_open = False
        self.add(self.intake.flush(time.time(), everything=True))

    async def record(self) -> None:
        """Until cancelled."""
        writer = Worker("journal")
        try:
            while True:
                await self._filled.wait()
                with suppress(TimeoutError):
                    async with asyncio.timeout(GATHER_SECONDS):
                        await self._gathered.wait()
                self._filled.clear()
                self._gathered.clear()
                batch, self._batch = self._batch, Batch()
                self.has_room.set()
                if batch.acknowledgements:
                    batch.acknowledgements[-1][0].resume()
                if batch.entries or batch.receipts:
                    await self._commit(batch, writer)
                for session, packet_id in batch.acknowledgements:
                    session.acknowledge(packet_id)
                if not self._filled.is_set():
                    self.is_idle.set()
        finally:
            writer.close(self._store.close)

    async def _commit(self, batch: Batch, writer: Worker) -> None:
        while True:
            try:
                head = await writer.run(partial(self._store.append, batch.entries, bytes(batch.receipts)))
                break
            except CannotWrite as error:
                if not self.trouble:
                    cure = "nothing is acknowledged until it can be; if the disk is full, make room"
                    self.trouble = f"the journal cannot be written ({error}); {cure}"
                    log.error(self.trouble, folder=str(self._store.folder))
                await asyncio.sleep(RETRY_SECONDS)
        if self.trouble:
            self.trouble = None
            log.info("the journal can be written again")
        if batch.entries:
            self._on_commit(head, batch.entries[0][1].arrived)

    def _wake(self) -> None:
        self.is_idle.clear()
        self._filled.set()
