"""From the results stream to the outbox, never an older result over a newer."""

import asyncio
import json
from collections.abc import Callable

from pfstream.service.cluster.chain import Reader, Record
from pfstream.service.cluster.jetstream import Fenced, JetStream
from pfstream.service.cluster.layout import Layout
from pfstream.service.cluster.records import Progress, Result, read_results
from pfstream.service.cluster.role import race
from pfstream.service.outbox import Outbox, Publication
from pfstream.service.topics import Topics

BOOKMARK_SECONDS = 1.0


class Relay:
    def __init__(
        self, js: JetStream, layout: Layout, topics: Topics, on_answered: Callable[[int, int], None]
    ) -> None:
        self.outbox = Outbox()
        self.readers: list[Reader] = []
        self._js, self._layout, self._topics, self._on_answered = js, layout, topics, on_answered
        self._key = layout.state.stream, layout.state.subject("relayed")
        self._relayed = [0] * layout.partitions
        self._bookmarked, self._revision = list(self._relayed), 0
        self._positions: dict[str, int] = {}
        self._filling = asyncio.Lock()

    async def run(self) -> None:
        if bookmark := await self._js.last(*self._key):
            self._relayed, self._revision = json.loads(bookmark.data), bookmark.revision
        place = self._layout.results
        self.readers = [Reader(self._js, place, *where) for where in enumerate(self._relayed)]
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
                # A last word of the bridge before us. The lease and the journal decide who stays.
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
                await self._send(partition, missed)
            del missed
            while True:
                while record := await reader.next():
                    await self._send(partition, [record])
                await reader.wait()

    async def _send(self, partition: int, records: list[Record]) -> None:
        results = [result for record in records for result in read_results(record.data)]
        newest = {self._topic(result): result for result in results}
        async with self._filling:
            await self.outbox.wait_for_room()
            for result in results:
                self._put(result, is_newest=newest[self._topic(result)] is result)
            self._relayed[partition] = records[-1].revision
        self._on_answered(partition, Progress.read(records[-1].note).announced)

    def _topic(self, result: Result) -> str:
        return result.topic or self._topics.of(result.asset, result.channel)

    def _put(self, result: Result, *, is_newest: bool) -> None:
        topic = self._topic(result)
        if result.channel != "event" and result.position < self._positions.get(result.asset, 0):
            return
        self._positions[result.asset] = max(result.position, self._positions.get(result.asset, 0))
        if is_newest:
            self.outbox.put(Publication(topic, result.channel, result.payload))
        elif result.channel != "state":
            self.outbox.put(Publication(topic, "event", result.payload))  # as an event, it is not retained
