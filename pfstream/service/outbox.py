"""Results on their way to the broker. Only a state may be dropped, and only for a newer one."""

import asyncio
from collections import OrderedDict
from dataclasses import dataclass

from pfstream.service.topics import Outbound

CROWDED = 1000


@dataclass(frozen=True, slots=True)
class Publication:
    topic: str
    channel: Outbound
    payload: str

    @property
    def retain(self) -> bool:
        return self.channel != "event"


class Outbox:
    def __init__(self) -> None:
        self.queued = self.confirmed = 0
        """Counts of events and predictions, which the broker confirms in order."""
        # A state is keyed by its topic, so that it displaces the one before; the rest by a serial number.
        self._waiting: OrderedDict[str | int, Publication] = OrderedDict()
        self._unconfirmed: list[Publication] = []
        self._retained: dict[str, Publication] = {}
        self._filled = asyncio.Event()
        self._drained = asyncio.Event()

    def __len__(self) -> int:
        return len(self._waiting) + len(self._unconfirmed)

    def put(self, publication: Publication) -> None:
        self.queued += publication.channel != "state"
        key = publication.topic if publication.channel == "state" else self.queued
        self._waiting[key] = publication
        self._waiting.move_to_end(key)
        if publication.retain:
            self._retained[publication.topic] = publication
        self._filled.set()

    async def next_batch(self, limit: int) -> list[Publication]:
        """The oldest publications. They are offered again, on a new connection, until `confirm`."""
        while not self:
            self._filled.clear()
            await self._filled.wait()
        while self._waiting and len(self._unconfirmed) < limit:
            self._unconfirmed.append(self._waiting.popitem(last=False)[1])
        return self._unconfirmed

    def confirm(self) -> None:
        self.confirmed += sum(publication.channel != "state" for publication in self._unconfirmed)
        self._unconfirmed = []
        if not self:
            self._drained.set()

    def repeat_retained(self) -> None:
        """Queue the current results again, for a broker that may have restarted and forgotten them."""
        on_the_way = {publication.topic for publication in (*self._unconfirmed, *self._waiting.values())}
        for topic, publication in list(self._retained.items()):
            if topic not in on_the_way:
                self.put(publication)

    async def wait_until_empty(self) -> None:
        while self:
            self._drained.clear()
            await self._drained.wait()

    async def wait_for_room(self) -> None:
        if len(self) >= CROWDED:
            await self.wait_until_empty()
