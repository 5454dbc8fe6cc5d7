"""Feeds a journal consumer from the SQLite store, and writes its checkpoints there.

Each new entry is read once. An asset that is behind has no room for more in memory, and reads its own
entries from the journal when it is served. So a flood costs disk, and delays only the asset that sent it.
"""

import hashlib
import math
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from pfstream.service.assets.managed import ManagedAsset
from pfstream.service.assets.output import AssetOutput
from pfstream.service.config import Config
from pfstream.service.storage.history import writer_in
from pfstream.service.storage.lives import starts_by_reset
from pfstream.service.storage.records import Checkpoint, JournalEntry
from pfstream.service.storage.store import CannotWrite, Store, StoredAsset
from pfstream.service.workers.consumer import (
    CHECKPOINTS_AT_ONCE,
    HOUSEKEEPING_SECONDS,
    JournalConsumer,
    Restored,
    WorkerOutput,
)

# The memory for an asset's waiting entries: about a hundred samples, and 320 MB if 10,000 assets are behind.
INBOX_BYTES = 32_000
# Bounds the reading between two slices of work, so that results still go out during a flood.
READ_BYTES = 1_000_000


class Shard(NamedTuple):
    """The assets of one worker among `workers`. The store knows nothing of it, so the number may change."""

    worker: int = 0
    workers: int = 1

    def has(self, asset: str) -> bool:
        return worker_of(asset, self.workers) == self.worker


@lru_cache(maxsize=2**16)
def worker_of(asset: str, workers: int) -> int:
    return int.from_bytes(hashlib.sha256(asset.encode()).digest()[:4]) % workers


class StoreWorker:
    def __init__(
        self,
        store: Store,
        config: Config,
        shard: Shard | None = None,
        announced: Mapping[str, int] | None = None,
    ) -> None:
        """`announced` is how far a worker that died got with each asset, which the store may not know yet."""
        self._store, self._settings, self._shard = store, config.settings, shard or Shard()
        self._consumer = JournalConsumer(config, store.blocks)
        self._read_to = self._started_at = store.head()
        self._unrestored = {
            name: stored._replace(announced=max(stored.announced, (announced or {}).get(name, 0)))
            for name, stored in store.assets().items()
            if self._shard.has(name)
        }
        self._ids_at_start = store.ids()
        # For each asset that is behind: the last position in its inbox, and what waits in the journal.
        self._fed_to: dict[str, int] = dict.fromkeys(self._unrestored, 0)
        self._unread, self._unread_bytes = Counter[str](), Counter[str]()
        # These wait to be written, as do the consumer's blocks.
        self._checkpoints: dict[str, Checkpoint] = {}
        self._announced: dict[str, int] = {}
        self._set_aside: dict[str, str] = {}
        self._forgotten: dict[str, int] = {}
        self._housekeeping_due = self._writing_due = 0.0
        for name in self._unrestored:
            self._consumer.schedule(name)

    def work(self, published: Sequence[AssetOutput] = (), listening_since: float = math.inf) -> WorkerOutput:
        """`published` are earlier outputs whose messages the broker now has."""
        began = time.monotonic()
        is_at_end = self._read_new_entries()
        result = self._consumer.work(self._prepare)
        for name in self._fed_to:
            self._consumer.schedule(name)
        if began >= self._housekeeping_due:
            self._housekeeping_due = began + HOUSEKEEPING_SECONDS
            since = listening_since if is_at_end else math.inf
            self._consumer.tick(result, since, lambda each: not (each.backlog or each.name in self._fed_to))
            self._prune(result)
        # One write a round, since it may wait for the journal's lock. It comes last, so that whoever hears of
        # a result finds it in the history.
        self._write(published)
        waiting = self._consumer.waiting
        result.read_to, result.has_more = self._read_to, bool(waiting) or not is_at_end
        result.backlog = sum(asset.backlog for asset in waiting) + self._unread.total()
        result.restoring = sum(each.is_recovering or each.name in self._unrestored for each in waiting)
        result.waiting_since = min(filter(None, (asset.waiting_since for asset in waiting)), default=None)
        limit = self._settings.limits.backlog_mb * 1e6
        result.overloaded = frozenset(name for name, size in self._unread_bytes.items() if size > limit)
        return result

    def configure(self, config: Config) -> None:
        self._settings, self._housekeeping_due = config.settings, 0.0
        self._consumer.configure(config)

    def close(self, published: Sequence[AssetOutput], all_published: bool) -> None:
        """Write what is due, and checkpoint every asset unless that would lose unsent messages."""
        self._writing_due = 0.0
        self._write(published)
        names = list(self._consumer.assets) if all_published else []
        for first in range(0, len(names), CHECKPOINTS_AT_ONCE):
            self._write([*map(self._consumer.checkpoint, names[first : first + CHECKPOINTS_AT_ONCE])])
        self._store.close()

    def _read_new_entries(self) -> bool:
        """Returns whether the end of the journal was reached."""
        allowance = READ_BYTES
        for name, entry in self._store.entries(after=self._read_to):
            if self._shard.has(name):
                self._deliver(name, entry)
            self._read_to = entry.position
            if (allowance := allowance - entry.size) < 0:
                return False
        return True

    def _deliver(self, name: str, entry: JournalEntry) -> None:
        if name not in self._fed_to and self._consumer.asset(name).inbox_bytes + entry.size <= INBOX_BYTES:
            self._consumer.deliver(name, entry)
        else:
            self._fed_to.setdefault(name, entry.position - 1)
            self._unread[name] += 1
            self._unread_bytes[name] += entry.size
            self._consumer.schedule(name)

    def _prepare(self, asset: ManagedAsset, result: WorkerOutput) -> None:
        if stored := self._unrestored.pop(asset.name, None):
            self._restore(asset, stored, result)
        if asset.name in self._fed_to and not asset.backlog:
            self._refill(asset)
        if (retrack := asset.retrack) and retrack.is_hungry:
            for entry in chain(self._store.entries_of(asset.name, after=retrack.fed_to), [None]):
                if not retrack.feed(entry) or retrack.asset.inbox_bytes >= INBOX_BYTES:
                    break

    def _restore(self, asset: ManagedAsset, stored: StoredAsset, result: WorkerOutput) -> None:
        name, saved = asset.name, self._store.checkpoint(asset.name)
        source = "the part of the journal that is still kept" if stored.pruned else "the whole journal"
        remedy = f"the checkpoint is set aside, and the asset is tracked again from {source}"
        announced = stored.announced
        if saved:
            outcome, output = self._consumer.restore(name, saved, remedy, self._ids_at_start.get(name))
            if output.messages:
                result.outputs.append(output)
            if not outcome.is_usable:
                self._set_aside[name] = "changed" if outcome is Restored.MODEL_CHANGED else "damaged"
            # With new settings, the entries since the checkpoint may raise events that they did not before.
            is_new = outcome is Restored.NEW_RESULTS
            announced = saved.position if is_new else max(announced, saved.position)
        if not asset.position:
            asset.begin_as(self._ids_at_start.get(name), self._store.first_change_of_model(name))
            asset.history.score.has_missed_start = bool(stored.pruned)  # unless the history knows better
            asset.history.resume(writer_in(self._store.history(name, "writer")))
        elif asset.history.is_new:
            asset.history.count_earlier_lives(starts_by_reset(self._store, name, through=asset.position))
        if not asset.is_asset and (stored.pruned or self._store.has_set_aside(name)):
            asset.note_past()
        count, end = self._store.extent(name, asset.position, self._started_at)
        asset.recover(announced, end)
        self._fed_to[name] = asset.position
        self._unread[name] += count

    def _refill(self, asset: ManagedAsset) -> None:
        name = asset.name
        for entry in self._store.entries_of(name, after=self._fed_to[name]):
            if entry.position > self._read_to:
                break
            asset.put(entry)
            self._fed_to[name] = entry.position
            self._unread[name] -= 1
            self._unread_bytes[name] -= entry.size if entry.position > self._started_at else 0
            if asset.inbox_bytes >= INBOX_BYTES:
                return
        del self._fed_to[name], self._unread[name], self._unread_bytes[name]

    def _prune(self, result: WorkerOutput) -> None:
        if self._unrestored or self._set_aside:
            return  # a checkpoint that seems to cover old entries may turn out to be unusable
        if any(asset.retrack for asset in self._consumer.waiting):
            return
        with suppress(CannotWrite):
            has_pruned, uncovered = self._store.prune(self._settings.store.journal_mb * 1e6, self._shard.has)
            names = [name for name in uncovered if name in self._consumer.assets]
            result.outputs += map(self._consumer.checkpoint, names[:CHECKPOINTS_AT_ONCE])
            if has_pruned:
                self._housekeeping_due -= HOUSEKEEPING_SECONDS / 2

    def _write(self, published: Sequence[AssetOutput]) -> None:
        for output in published:
            if output.checkpoint:
                self._checkpoints[output.asset] = output.checkpoint
            if output.announced:
                self._announced[output.asset] = output.announced
            if output.forgotten:
                self._forgotten[output.asset] = output.forgotten
        unwritten = (
            self._checkpoints,
            self._announced,
            self._consumer.blocks,
            self._set_aside,
            self._consumer.history,
        )
        if (any(unwritten) or self._forgotten) and time.monotonic() >= self._writing_due:
            try:
                self._store.save(*unwritten)
                for written in unwritten:
                    written.clear()
                self._erase()
            except CannotWrite:
                # Nothing is lost: the journal holds it all, and its writer reports that the disk is full.
                self._writing_due = time.monotonic() + HOUSEKEEPING_SECONDS

    def _erase(self) -> None:
        if self._forgotten:
            self._store.erase(self._forgotten)
        while self._forgotten:
            self._consumer.erase(self._forgotten.popitem()[0])
