"""One partition of the journal, as the worker that holds its lease consumes it.

Results are stored together with the progress that they stand for, and checkpoints only after that.
So a successor neither repeats a result nor skips one.
"""

import json
import math
import time
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import takewhile
from typing import TYPE_CHECKING

import structlog

from pfstream.errors import DamagedCheckpoint
from pfstream.service.assets.output import AssetOutput
from pfstream.service.assets.retrack import Retrack
from pfstream.service.cluster import formats
from pfstream.service.cluster.chain import ChainReader, ChainWriter
from pfstream.service.cluster.formats import Progress, Result
from pfstream.service.cluster.history import ROWS_IN_CHECKPOINT
from pfstream.service.cluster.ids import StoredIds
from pfstream.service.cluster.jetstream import key_of
from pfstream.service.mqtt.home_assistant import Discovery
from pfstream.service.storage.history import Row, writer_in
from pfstream.service.storage.records import Checkpoint
from pfstream.service.workers.consumer import (
    CHECKPOINTS_AT_ONCE,
    HOUSEKEEPING_SECONDS,
    JournalConsumer,
    Restored,
    WorkerOutput,
)

if TYPE_CHECKING:
    from pfstream.service.cluster.worker import ClusterWorker

# Results go out after this much of the journal, which is a few hundred ordinary samples.
BATCH_BYTES = 32_000
# Room for NATS's headers, which count towards its `max_payload`.
HEADER_BYTES = 200
# Digests travel inside every checkpoint, so only those of the last few hundred samples are kept.
BLOCKS_KEPT = 20
REMEDY = "the asset is tracked again from the part of the journal that is kept"

log = structlog.get_logger()


class Partition:
    """Process one partition: load checkpoints, replay without publishing, then consume new entries."""

    def __init__(self, worker: "ClusterWorker", number: int) -> None:
        self.consumer = JournalConsumer(worker.config)
        self.reader = ChainReader(worker.js, worker.layout.journal, number, 0)
        self.waiting_since: float | None = time.time()
        self._worker, self._js, self._number, self._run = worker, worker.js, number, worker.numerics.run
        self._results = ChainWriter(worker.js, worker.layout.results, number)
        self._discovery = Discovery(worker.config.settings.home_assistant, worker.config.topics)
        # Oldest first: the revision from which an asset would have to be replayed, and since when.
        self._unsaved: dict[str, tuple[int, float]] = {}
        self._due: dict[str, Checkpoint] = {}
        self._checkpoint_revisions: dict[str, int] = {}
        self._too_large: set[str] = set()
        self._forgotten: set[str] = set()
        """These are erased from NATS before anything more is saved."""
        self.has_resumed = False
        self._read_to = 0
        self._housekeeping_due = 0.0

    async def run(self, is_leaving: Callable[[], bool]) -> None:
        """Raises `Fenced` once another worker has written for this partition."""
        await self._results.take_over()
        progress = Progress.read(self._results.note)
        notices, all_usable = await self._load_checkpoints()
        self._read_to = progress.saved if all_usable else 0
        self.reader = ChainReader(self._js, self._worker.layout.journal, self._number, self._read_to)
        async with self.reader.listening():
            unpublished: list[AssetOutput] = []
            while self._read_to < progress.announced:
                if (outputs := await self._consume(progress.announced)) is None:
                    self._read_to = progress.announced
                elif self._read_to > progress.announced:
                    unpublished = outputs  # retention has removed all that was to be replayed
                if is_leaving():
                    return
            await self._publish([*unpublished, *await self._run(partial(self._changed_results, notices))])
            await self._save(list(self._due))
            self.has_resumed = True
            log.info("partition resumed", partition=self._number, assets=len(self.consumer.assets))
            while not is_leaving():
                if (outputs := await self._consume()) is not None:
                    await self._publish(outputs)
                    await self._save(list(self._due))
                if time.monotonic() >= self._housekeeping_due:
                    await self._do_housekeeping()
                if outputs is None:
                    self.waiting_since = None
                    await self.reader.wait()
        # With everything saved, the successor has nothing to replay.
        await self._save(list(self._unsaved))
        await self._publish([])

    async def _load_checkpoints(self) -> tuple[dict[str, AssetOutput], bool]:
        """Returns the notices of assets whose results change, and whether every checkpoint was usable."""
        state, revision, notices, all_usable = self._worker.layout.state, 0, {}, True
        # Without its checkpoint, only the bridge's list says what a renamed asset is called.
        ids = await StoredIds(self._js, self._worker.layout).read()
        renamed = {state.subject(self._number, key_of(key)): key for key in ids}
        while stored := await self._js.after(state.name, state.subject(self._number, "*"), revision):
            revision = self._checkpoint_revisions[stored.subject] = stored.revision
            try:
                name, saved, blocks, rows = formats.read_checkpoint(stored.data)
            except DamagedCheckpoint:
                if not (name := renamed.get(stored.subject, "")):
                    all_usable = False
                    continue
                saved, blocks, rows = Checkpoint(0, b""), [], {}
            self.consumer.history[name] = rows
            restore = partial(self.consumer.restore, name, saved, REMEDY, ids.get(name))
            outcome, notice = await self._run(restore)
            if notice.messages or outcome is not Restored.SAME_RESULTS:
                notices[name] = notice
            if outcome.is_usable:
                self.consumer.blocks[name] = blocks
            else:
                all_usable = False
                await self._resume_history(name)
        return notices, all_usable

    async def stored_history(self, name: str) -> list[Row]:
        newest = self.consumer.history.get(name, {}).copy()
        return list((await self._worker.history.read(name) | newest).values())

    async def _resume_history(self, name: str) -> None:
        saved = writer_in(await self.stored_history(name))
        self.consumer.asset(name).history.resume(saved)

    def _changed_results(self, notices: Mapping[str, AssetOutput]) -> list[AssetOutput]:
        """After the replay, only the assets with a notice have results that the broker lacks."""
        current = self._hold_checkpoints(map(self.consumer.current_results, self.consumer.assets))
        return [*notices.values(), *(output for output in current if output.asset in notices)]

    async def _consume(self, through: float = math.inf) -> list[AssetOutput] | None:
        """Process some whole records of the journal. Returns None if there were none."""
        size, began, consumer = 0, self._read_to, self.consumer
        while size < BATCH_BYTES and self._read_to < through and (record := await self.reader.next()):
            entries = list(formats.read_entries(record.data, record.revision))
            if entries and not size:
                self.waiting_since = entries[0].entry.arrived
            for name, entry, _ in entries:
                if name not in consumer.assets and name not in self._forgotten:
                    await self._resume_history(name)  # its checkpoint may have been too damaged to name it
                if entry.position > consumer.asset(name).position:
                    consumer.deliver(name, entry)
                    self._unsaved.setdefault(name, (self._read_to, time.monotonic()))
            self._read_to, size = record.revision, size + len(record.data)
        outputs = []
        while consumer.waiting:
            for asset in consumer.waiting:
                if asset.retrack and asset.retrack.is_hungry:
                    await self._feed(asset.retrack)
            latest = self._hold_checkpoints((await self._run(consumer.work)).outputs)
            for name in (output.asset for output in latest if output.forgotten):
                consumer.erase(name)
                self._due.pop(name, None)
                self._forgotten.add(name)
            outputs += latest
            if self.has_resumed and any(asset.retrack for asset in consumer.waiting):
                outputs = await self._publish_progress(outputs)
        return outputs if self._read_to > began else None

    async def _feed(self, retrack: Retrack) -> None:
        """An asset's entries in one record are fed together, so the next begin in a later record."""
        after = retrack.fed_to >> formats.INDEX_BITS
        reader = ChainReader(self._js, self._worker.layout.journal, self._number, after)
        while retrack.is_hungry:
            if (record := await reader.next()) is None:
                retrack.feed(None)
                return
            for name, entry, _ in formats.read_entries(record.data, record.revision):
                if name == retrack.asset.name and not retrack.feed(entry):
                    return

    async def _publish_progress(self, outputs: list[AssetOutput]) -> list[AssetOutput]:
        """Returns the other outputs, which wait to be stored together with how far the partition has got."""
        if news := list(filter(_is_only_progress, outputs)):
            await self._results.append(formats.write_results(self._results_of(news)), self._results.note)
            self._worker.activity.record(news)
        others = (each for each in outputs if not _is_only_progress(each))
        return [each for each in others if each.messages or each.forgotten or each.requests]

    def _hold_checkpoints(self, outputs: Iterable[AssetOutput]) -> list[AssetOutput]:
        """Take the checkpoints out of these outputs, to be saved once the results are stored."""
        outputs = list(outputs)
        for output in outputs:
            if output.checkpoint:
                self._due[output.asset], output.checkpoint = output.checkpoint, None
                del self.consumer.blocks.get(output.asset, [])[:-BLOCKS_KEPT]
        return outputs

    def _results_of(self, outputs: list[AssetOutput]) -> list[Result]:
        results, assets = list[Result](), self.consumer.assets
        for output in outputs:
            asset = assets.get(output.asset)  # one that is forgotten has gone
            position = asset.position if asset else (self._read_to + 1) << formats.INDEX_BITS
            result = partial(Result, output.asset, position)
            results += (result(channel, text, id=name) for name, channel, text in output.addressed())
            results += (
                result("request", json.dumps([e.channel, e.payload.decode()])) for e in output.requests
            )
            shown = [asset.summary] if asset and asset.summary.accepted else []
            for item in *self._discovery.remove(output), *self._discovery.introduce(shown):
                results.append(result(item.channel, item.payload, item.topic))
        return results

    async def _publish(self, outputs: list[AssetOutput]) -> None:
        results = self._results_of(outputs)
        saved, _ = next(iter(self._unsaved.values()), (self._read_to, 0))
        note = str(Progress(self._read_to, saved))
        if results or note != self._results.note:
            await self._results.append(formats.write_results(results), note)
        self._worker.activity.record(outputs)

    async def _do_housekeeping(self) -> None:
        now, unsaved, worker = time.monotonic(), self._unsaved, self._worker
        self._housekeeping_due = now + HOUSEKEEPING_SECONDS
        if self.consumer.config is not worker.config:
            self.consumer.configure(worker.config)
        overdue = takewhile(lambda name: now - unsaved[name][1] > worker.settings.checkpoint_s, unsaved)
        await self._save(list(overdue)[:CHECKPOINTS_AT_ONCE])
        is_current = time.time() - (self.waiting_since or math.inf) < HOUSEKEEPING_SECONDS
        result = WorkerOutput()
        await self._run(partial(self.consumer.tick, result, worker.listening_since, lambda asset: is_current))
        await self._publish(result.outputs)

    async def _save(self, names: list[str]) -> None:
        state, revisions = self._worker.layout.state, self._checkpoint_revisions
        await self._erase()
        for name in filter(self.consumer.assets.__contains__, names):
            await self._store_history(name)
            if (data := await self._run(partial(self._checkpoint_bytes, name))) is None:
                continue
            if len(data) + HEADER_BYTES <= self._js.client.max_payload:
                key = state.subject(self._number, key_of(name))
                revisions[key] = await self._js.write(state.name, key, data, revisions.get(key, 0))
                self._too_large.discard(name)
                self._unsaved.pop(name, None)
            elif name not in self._too_large:
                log.error("a checkpoint is too large; raise NATS's max_payload", asset=name, size=len(data))
                self._too_large.add(name)

    async def _erase(self) -> None:
        """The journal's entries cannot be removed one by one. They stay until retention takes them."""
        state = self._worker.layout.state
        for name in list(self._forgotten):
            for subject in self._worker.history.subject(name), state.subject(self._number, key_of(name)):
                if stored := await self._js.last(state.name, subject):
                    await self._results.append(b"", self._results.note)  # raises if we have been replaced
                    await self._js.purge(state.name, subject, stored.revision)
                self._checkpoint_revisions.pop(subject, None)
            self._forgotten.remove(name)
            if name not in self.consumer.assets:
                self._unsaved.pop(name, None)

    async def _store_history(self, name: str) -> None:
        if len(rows := self.consumer.history.get(name, {})) > ROWS_IN_CHECKPOINT:
            fence = partial(self._results.append, b"", self._results.note)
            await self._worker.history.add(name, rows, self._js.client.max_payload - HEADER_BYTES, fence)
            del self.consumer.history[name]

    def _checkpoint_bytes(self, name: str) -> bytes | None:
        """A checkpoint that covers every entry that the asset has been given."""
        self._hold_checkpoints([self.consumer.checkpoint(name)])
        saved = self._due.pop(name, None)
        blocks, rows = self.consumer.blocks.get(name, ()), self.consumer.history.get(name, {})
        return formats.write_checkpoint(name, saved, blocks, rows) if saved else None


def _is_only_progress(output: AssetOutput) -> bool:
    progress = [event for event in output.events if event.name in ("retrack_started", "retrack_progress")]
    return 0 < len(progress) == len(output.messages)
