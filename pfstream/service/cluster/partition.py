"""A worker's tenure of one partition: restore, replay quietly, then follow the journal.

Results are stored together with the progress that they stand for, and checkpoints only after that.
So a successor neither repeats a result nor skips one.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import takewhile

import structlog

from pfstream.service.cluster.chain import Reader, Writer
from pfstream.service.cluster.layout import key_of
from pfstream.service.cluster.records import Progress, Result, read_entries, write_results
from pfstream.service.cluster.role import Role
from pfstream.service.cluster.share import Share
from pfstream.service.home_assistant import Discovery
from pfstream.service.turns import Turn
from pfstream.service.worker import Worker

ROUND_BYTES = 32_000
CHORE_SECONDS = 1.0
CHECKPOINTS_AT_ONCE = 50
HEADER_BYTES = 200

log = structlog.get_logger()


class Partition:
    def __init__(self, role: Role, number: int, numerics: Worker, could_hear: Callable[[], bool]) -> None:
        self.share = Share(role.config)
        self.waiting_since: float | None = time.time()
        self._role, self._js, self._number = role, role.js, number
        self._numerics, self._could_hear = numerics, could_hear
        self._results = Writer(role.js, role.layout.results, number)
        self.reader = Reader(role.js, role.layout.journal, number, 0)
        self._discovery = Discovery(role.config.home_assistant, role.config.topics)
        self._revisions: dict[str, int] = {}
        self._too_large: set[str] = set()
        self._read_to = 0
        self._chores_due = 0.0

    async def follow(self, is_leaving: Callable[[], bool]) -> None:
        """Raises `Fenced` once another worker has written for this partition."""
        await self._results.take_over()
        progress = Progress.read(self._results.note)
        self._read_to = progress.saved if await self._restore() else 0
        self.reader = Reader(self._js, self._role.layout.journal, self._number, self._read_to)
        async with self.reader.listening():
            news: list[Turn] = []
            while self._read_to < progress.announced:
                if (turns := await self._round(progress.announced)) is None:
                    self._read_to = progress.announced
                elif self._read_to > progress.announced:
                    news = turns  # retention has taken all that was to be replayed
                if is_leaving():
                    return
            await self._announce(news + await self._numerics.run(self.share.resume))
            log.info("partition resumed", partition=self._number, assets=len(self.share.fleet.assets))
            while not is_leaving():
                if (turns := await self._round()) is not None:
                    await self._announce(turns)
                    await self._save(list(self.share.due))
                if time.monotonic() >= self._chores_due:
                    await self._do_chores()
                if turns is None:
                    self.waiting_since = None
                    await self.reader.wait()
        # The successor then has nothing to replay.
        await self._save(list(self.share.unsaved))
        await self._announce([])

    async def _restore(self) -> bool:
        """Whether every checkpoint could be used."""
        state, revision, is_whole = self._role.layout.state, 0, True
        while saved := await self._js.after(state.stream, state.subject(self._number, "*"), revision):
            revision = self._revisions[saved.subject] = saved.revision
            is_whole &= await self._numerics.run(partial(self.share.restore, saved.data))
        return is_whole

    async def _round(self, through: float = math.inf) -> list[Turn] | None:
        """Work through some whole records. None if there were none."""
        size, began = 0, self._read_to
        while size < ROUND_BYTES and self._read_to < through and (record := await self.reader.next()):
            entries = list(read_entries(record.data, record.revision))
            if entries and not size:
                self.waiting_since = entries[0].delivery.arrived
            self.share.deliver(entries, self._read_to)
            self._read_to, size = record.revision, size + len(record.data)
        turns = []
        while self.share.fleet.line:
            turns += await self._numerics.run(self.share.work)
        return turns if self._read_to > began else None

    async def _announce(self, turns: list[Turn]) -> None:
        assets = self.share.fleet.assets
        results = [Result(t.asset, assets[t.asset].position, *said) for t in turns for said in t.messages]
        for asset in (assets[turn.asset] for turn in turns):
            for told in self._discovery.introduce([asset.report]):
                results.append(Result(asset.name, asset.position, told.channel, told.payload, told.topic))
        saved, _ = next(iter(self.share.unsaved.values()), (self._read_to, 0))
        note = str(Progress(self._read_to, saved))
        if results or note != self._results.note:
            await self._results.append(write_results(results), note)
        self._role.publisher.send([replace(turn, messages=[], announced=0) for turn in turns])

    async def _do_chores(self) -> None:
        now, unsaved = time.monotonic(), self.share.unsaved
        self._chores_due = now + CHORE_SECONDS
        old = takewhile(lambda name: now - unsaved[name][1] > self._role.settings.checkpoint_s, unsaved)
        await self._save(list(old)[:CHECKPOINTS_AT_ONCE])
        is_heard = self._could_hear() and time.time() - (self.waiting_since or math.inf) < CHORE_SECONDS
        least_silence = self._role.config.stale_after_s if is_heard else math.inf
        await self._announce(await self._numerics.run(partial(self.share.tick, least_silence)))

    async def _save(self, names: list[str]) -> None:
        state = self._role.layout.state
        for name in names:
            data = await self._numerics.run(partial(self.share.save, name))
            if data and len(data) + HEADER_BYTES > self._js.client.max_payload:
                if name not in self._too_large:
                    log.error(
                        "a checkpoint is too large; raise NATS's max_payload", asset=name, size=len(data)
                    )
                self._too_large.add(name)
            elif data:
                key = state.subject(self._number, key_of(name))
                self._revisions[key] = await self._js.write(
                    state.stream, key, data, self._revisions.get(key, 0)
                )
                self._too_large.discard(name)
                self.share.unsaved.pop(name, None)
