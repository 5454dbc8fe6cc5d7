"""What a bridge must know of the assets' ids, kept so that its successor knows it too."""

import json
import zlib
from collections.abc import Sequence

from pfstream.service.cluster.jetstream import JetStream, Layout, key_of
from pfstream.service.storage.ids import SUFFIX, AssetIds, first_id, id_changes
from pfstream.service.storage.records import ReceivedEntry


class StoredIds:
    """One value holds the ids that are not their asset's key. Any other asset is known by its checkpoint.

    It is written after the journal and before the acknowledgement, so it lacks at most the last commit.
    """

    def __init__(self, js: JetStream, layout: Layout) -> None:
        self._js, self._state, self._subject = js, layout.state, layout.state.subject("ids")
        self._ids: dict[str, str] = {}
        self._revision = 0

    async def read(self) -> dict[str, str]:
        """By key."""
        if stored := await self._js.last(self._state.name, self._subject):
            self._ids, self._revision = json.loads(zlib.decompress(stored.data)), stored.revision
        return self._ids

    async def take_over(self, recent: Sequence[ReceivedEntry]) -> AssetIds:
        """`recent` are the journal's last entries."""
        await self.read()
        await self.note(recent)
        subjects = self._state.subject("*", "*")
        info = await self._js.retry(lambda: self._js.api.stream_info(self._state.name, subjects))
        unclaimed = {subject.rpartition(".")[2] for subject in info.state.subjects or ()}
        unclaimed |= {key_of(key) for key, entry, _ in recent if entry.channel == "sample"}
        latest = {key: entry.channel for key, entry, _ in recent}
        unclaimed -= {key_of(key) for key, channel in latest.items() if channel == "forget"}

        def claim(key: str) -> bool:
            is_stored = (digest := key_of(key)) in unclaimed
            unclaimed.discard(digest)
            return is_stored

        return AssetIds(self._ids, claim)

    async def note(self, entries: Sequence[ReceivedEntry]) -> None:
        """Follow entries that are in the journal."""
        changes = {key: first_id(key) for key, *_ in entries if SUFFIX in key and key not in self._ids}
        if not (found := changes | id_changes(each[:2] for each in entries)):
            return
        ids = {key: asset for key, asset in (self._ids | found).items() if asset and asset != key}
        if ids != self._ids:
            data = zlib.compress(json.dumps(ids).encode())
            self._revision = await self._js.write(self._state.name, self._subject, data, self._revision)
            self._ids = ids
