"""Leases: keys of a bucket whose entries expire. The server keeps the time, so clocks need not agree."""

import asyncio
import socket

from pfstream.service.cluster.jetstream import Fenced, JetStream
from pfstream.service.cluster.layout import Layout

RENEWALS_PER_LEASE = 5
BRIDGE, LISTENING = "bridge", "listening"


class Leases:
    def __init__(self, js: JetStream, layout: Layout) -> None:
        self._js, self._layout, self._place = js, layout, layout.leases
        self._revisions: dict[str, int] = {}
        self._locks: dict[str, asyncio.Lock] = {}

    async def pause(self) -> None:
        await asyncio.sleep(self._layout.lease_s / RENEWALS_PER_LEASE)

    async def taken(self) -> set[str]:
        stream, subjects = self._place.stream, self._place.subject(">")
        info = await self._js.insist(lambda: self._js.api.stream_info(stream, subjects))
        return {subject.removeprefix(self._place.subject("")) for subject in info.state.subjects or ()}

    async def hold(self, key: str) -> None:
        """Take or renew a lease. Raises `Fenced` if it is another's."""
        async with self._locks.setdefault(key, asyncio.Lock()):
            holder, follows = socket.gethostname().encode(), self._revisions.get(key, 0)
            subject = self._place.subject(key)
            self._revisions[key] = await self._js.write(self._place.stream, subject, holder, follows)

    async def try_to_hold(self, key: str) -> bool:
        try:
            await self.hold(key)
        except Fenced:
            return False
        return True

    async def keep(self, key: str) -> None:
        """Until cancelled or `Fenced`."""
        while True:
            await self.pause()
            await self.hold(key)

    async def release(self, key: str) -> None:
        """Removes only our own revision, never a successor's."""
        if revision := self._revisions.pop(key, 0):
            stream, subject = self._place.stream, self._place.subject(key)
            await self._js.insist(lambda: self._js.api.purge_stream(stream, revision + 1, subject))
