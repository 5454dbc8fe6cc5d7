"""An asset's history in NATS: one compressed message, beside its checkpoint.

Rewriting that for every checkpoint would be wasteful. So the newest rows travel inside the checkpoint, and
move to the message once there are many.
"""

import asyncio
import json
import zlib
from collections.abc import Awaitable, Callable

import structlog

from pfstream.service.cluster.jetstream import JetStream, Layout, key_of
from pfstream.service.storage.history import Row, Rows, keyed

ROWS_IN_CHECKPOINT = 50

log = structlog.get_logger()


class HistoryBucket:
    def __init__(self, js: JetStream, layout: Layout) -> None:
        self._js, self._state = js, layout.state

    def subject(self, asset: str) -> str:
        return self._state.subject("history", key_of(asset))

    async def read(self, asset: str) -> Rows:
        return (await self._read(asset))[1]

    async def add(
        self, asset: str, rows: Rows, most_bytes: int, fence: Callable[[], Awaitable[None]]
    ) -> None:
        """`fence` must raise if another worker has taken over, since our rows would then be out of date."""
        revision, stored = await self._read(asset)
        data = await asyncio.to_thread(_pack, stored | rows, most_bytes)
        await fence()
        await self._js.write(self._state.name, self.subject(asset), data, revision)

    async def _read(self, asset: str) -> tuple[int, Rows]:
        if (stored := await self._js.last(self._state.name, self.subject(asset))) is None:
            return 0, {}
        try:
            return stored.revision, await asyncio.to_thread(_unpack, stored.data)
        except (zlib.error, ValueError):
            log.error("the stored history is corrupt, so it starts again", asset=asset)
            return stored.revision, {}


def _pack(rows: Rows, most_bytes: int) -> bytes:
    """If NATS's `max_payload` is too small for them all, the oldest of each series are left out."""
    kept = sorted(rows.values(), key=lambda row: row.number)
    while len(data := zlib.compress(json.dumps(kept).encode())) > most_bytes and len(kept) > 1:
        halves = {name: [row for row in kept if row.series == name] for name in {row.series for row in kept}}
        fewer = [row for name in sorted(halves) for row in halves[name][len(halves[name]) // 2 :]]
        kept = fewer if len(fewer) < len(kept) else kept[1:]
    return data


def _unpack(data: bytes) -> Rows:
    return keyed(map(Row._make, json.loads(zlib.decompress(data))))
