"""The daemon's recorder, committing to the journal stream."""

import asyncio
import time
from collections import defaultdict, deque
from typing import cast

from pfstream.service.cluster.chain import Reader, Writer
from pfstream.service.cluster.jetstream import JetStream
from pfstream.service.cluster.layout import Layout
from pfstream.service.cluster.records import Entry, read_entries, write_entries
from pfstream.service.intake import Intake
from pfstream.service.recorder import Batch, Recorder
from pfstream.service.session import Received, Session
from pfstream.service.store import Addressed, Store
from pfstream.service.worker import Worker

# A bridge that dies leaves its last commit unacknowledged, and perhaps the few before it.
RECORDS_RECALLED = 8
MOST_MARKS = 10_000


class Journal:
    def __init__(self, js: JetStream, layout: Layout) -> None:
        self._js, self._layout = js, layout
        self._writers = [Writer(js, layout.journal, number) for number in range(layout.partitions)]
        self._receipts: list[bytes] = []
        # For each partition: the revisions that await results, and since when.
        self._marks = [deque[tuple[int, float]]() for _ in self._writers]

    async def take_over(self) -> None:
        await asyncio.gather(*map(self._take_over, range(len(self._writers))))

    def receipts(self) -> bytes:
        return b"".join(self._receipts)

    def close(self) -> None:
        self._receipts.clear()

    async def append(self, entries: list[Entry]) -> None:
        shares = defaultdict[int, list[Entry]](list)
        for entry in entries:
            shares[self._layout.partition_of(entry.asset)].append(entry)
        await asyncio.gather(*(self._append(number, share) for number, share in shares.items()))

    def note_answered(self, partition: int, revision: int) -> None:
        marks = self._marks[partition]
        while marks and marks[0][0] <= revision:
            marks.popleft()

    def lags(self) -> dict[int, float]:
        now = time.time()
        return {number: max(now - marks[0][1], 0) if marks else 0 for number, marks in enumerate(self._marks)}

    async def _take_over(self, number: int) -> None:
        writer = self._writers[number]
        await writer.take_over()
        self._marks[number].append((writer.revision, time.time()))
        reader = Reader(self._js, self._layout.journal, number, await writer.rewind(RECORDS_RECALLED))
        while record := await reader.next():
            self._receipts += [entry.receipt for entry in read_entries(record.data, record.revision)]

    async def _append(self, number: int, entries: list[Entry]) -> None:
        writer, marks = self._writers[number], self._marks[number]
        # Marked first, by the least revision that it can get, since the results may outrun the answer.
        if len(marks) == MOST_MARKS:
            marks.pop()
        marks.append((writer.revision + 1, entries[0].delivery.arrived))
        await writer.append(write_entries(entries))


class StreamRecorder(Recorder):
    """A commit is atomic only within a partition, so each entry carries its own receipt."""

    def __init__(self, journal: Journal, intake: Intake) -> None:
        super().__init__(cast(Store, journal), intake, lambda *_: None)
        self._journal = journal
        self._receipt = b""
        self._entry_receipts: deque[bytes] = deque()

    def receive(self, session: Session, message: Received) -> None:
        self._receipt = message.receipt if message.packet_id else b""
        super().receive(session, message)
        self._receipt = b""

    def add(self, entries: list[Addressed]) -> None:
        self._entry_receipts += [self._receipt] * len(entries)
        super().add(entries)

    async def _commit(self, batch: Batch, writer: Worker) -> None:
        await self._journal.append([Entry(*each, self._entry_receipts.popleft()) for each in batch.entries])
