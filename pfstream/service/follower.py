"""Brings assets up to date with the journal. It shares nothing with the writer but the store.

It reads each new entry once. An asset that is behind has no room for more in memory, and reads its own
entries from the journal as its turns come. So a flood costs disk, and delays only the asset that sent it.
"""

import math
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from pfstream.errors import DamagedCheckpoint
from pfstream.service.asset import Asset
from pfstream.service.config import Config
from pfstream.service.fleet import Fleet
from pfstream.service.history import Block
from pfstream.service.inbox import Delivery
from pfstream.service.saved import ChangedModel, Checkpoint
from pfstream.service.share import EVERYTHING, Share
from pfstream.service.store import CannotWrite, Known, Store
from pfstream.service.turns import WITHDRAWN, Report, Turn
from pfstream.tracker.results import Event

INBOX_BYTES = 32_000
READ_BYTES = 1_000_000
# The clock decides when results are handed over, and never what they are.
ROUND_SECONDS = 0.05
CHORE_SECONDS = 1.0
CHECKPOINTS_AT_ONCE = 50


@dataclass
class Round:
    """What came of a moment's work on many assets."""

    turns: list[Turn] = field(default_factory=list)
    reports: list[Report] = field(default_factory=list)
    read_to: int = 0
    backlog: int = 0
    """Entries up to `read_to` that have not been worked through."""
    waiting_since: float | None = None
    overloaded: frozenset[str] = frozenset()
    has_more: bool = False
    prediction_seconds: list[float] = field(default_factory=list)


class Follower:
    def __init__(
        self,
        store: Store,
        config: Config,
        share: Share = EVERYTHING,
        announced: Mapping[str, int] | None = None,
    ) -> None:
        """`announced` is how far a worker that died got with each asset, which the store may not know yet."""
        self._store, self._config, self._share = store, config, share
        self._fleet = Fleet(
            config.catalogue, config.seed, INBOX_BYTES, self._recall, config.store.checkpoint_samples
        )
        self._read_to = self._started_at = store.head()
        self._unrestored = {
            name: known._replace(announced=max(known.announced, (announced or {}).get(name, 0)))
            for name, known in store.assets().items()
            if share.has(name)
        }
        # For each asset that is behind: the last position in its inbox, and what waits in the journal.
        self._fed_to: dict[str, int] = dict.fromkeys(self._unrestored, 0)
        self._left, self._left_bytes = Counter[str](), Counter[str]()
        # Waiting to be written.
        self._checkpoints: dict[str, Checkpoint] = {}
        self._announced: dict[str, int] = {}
        self._blocks: list[tuple[str, Block]] = []
        self._set_aside: dict[str, str] = {}
        self._chores_due = self._writing_due = 0.0
        for name in self._unrestored:
            self._fleet.call(name)

    def work(self, published: Sequence[Turn] = (), listening_since: float = math.inf) -> Round:
        """`published` are earlier turns whose messages the broker now has."""
        result, began = Round(), time.monotonic()
        self._write(published)
        is_current = self._read_on()
        self._serve_all(began + ROUND_SECONDS, result)
        if began >= self._chores_due:
            self._chores_due = began + CHORE_SECONDS
            self._tick(listening_since if is_current else math.inf, result)
            self._prune(result)
        waiting = [*self._fleet.line, *self._fleet.held]
        result.read_to, result.has_more = self._read_to, bool(waiting) or not is_current
        result.backlog = sum(asset.backlog for asset in waiting) + self._left.total()
        result.waiting_since = min(filter(None, (asset.waiting_since for asset in waiting)), default=None)
        most = self._config.limits.backlog_mb * 1e6
        result.overloaded = frozenset(name for name, size in self._left_bytes.items() if size > most)
        return result

    def close(self, published: Sequence[Turn], *, all_published: bool) -> None:
        """Write what is due and, unless that would bury unsent messages, a checkpoint of every asset."""
        self._writing_due = 0.0
        self._write(published)
        assets = list(self._fleet.assets.values()) if all_published else []
        for first in range(0, len(assets), CHECKPOINTS_AT_ONCE):
            self._write([self._save(asset) for asset in assets[first : first + CHECKPOINTS_AT_ONCE]])
        self._store.close()

    def _read_on(self) -> bool:
        """Whether the end of the journal was reached."""
        allowance = READ_BYTES
        for name, entry in self._store.entries(after=self._read_to):
            if self._share.has(name):
                self._take(name, entry)
            self._read_to = entry.position
            if (allowance := allowance - entry.size) < 0:
                return False
        return True

    def _take(self, name: str, entry: Delivery) -> None:
        if name not in self._fed_to and entry.size <= self._fleet.asset(name).inbox.room:
            self._fleet.deliver(name, entry)
        else:
            self._fed_to.setdefault(name, entry.position - 1)
            self._left[name] += 1
            self._left_bytes[name] += entry.size
            self._fleet.call(name)

    def _serve_all(self, until: float, result: Round) -> None:
        """Filter steps go first, since a prediction costs as much as dozens. But each round has its one."""
        while asset := self._fleet.next_in_line:
            self._serve(asset, result)
            if time.monotonic() > until:
                break
        while self._fleet.held:
            self._serve(self._fleet.release(), result)
            if time.monotonic() > until:
                break

    def _serve(self, asset: Asset, result: Round) -> None:
        if known := self._unrestored.pop(asset.name, None):
            result.turns.append(self._restore(asset, known))
        if asset.name in self._fed_to and not asset.backlog:
            self._refill(asset)
        began, predicts = time.monotonic(), asset.must_predict
        result.turns.append(self._noted(asset.take_turn(may_predict=predicts)))
        if predicts:
            result.prediction_seconds.append(time.monotonic() - began)
        result.reports.append(asset.report)
        self._fleet.end_turn()
        if asset.name in self._fed_to:
            self._fleet.call(asset.name)

    def _refill(self, asset: Asset) -> None:
        name = asset.name
        for entry in self._store.entries_of(name, after=self._fed_to[name]):
            if entry.position > self._read_to:
                break
            asset.inbox.put(entry)
            self._fed_to[name] = entry.position
            self._left[name] -= 1
            self._left_bytes[name] -= entry.size if entry.position > self._started_at else 0
            if asset.inbox.room <= 0:
                return
        del self._fed_to[name], self._left[name], self._left_bytes[name]

    def _restore(self, asset: Asset, known: Known) -> Turn:
        name, turn = asset.name, Turn(asset.name)
        saved = self._store.checkpoint(name)
        try:
            if saved:
                asset.restore(saved)
        except (DamagedCheckpoint, ChangedModel) as error:
            is_damaged = isinstance(error, DamagedCheckpoint)
            self._set_aside[name] = "damaged" if is_damaged else "changed"
            source = "the part of the journal that is still kept" if known.pruned else "the whole journal"
            message = f"{error}; the checkpoint is set aside, and the asset is tracked again from {source}"
            turn.announce(Event(name, None, "checkpoint_damaged" if is_damaged else "model_changed", message))
            turn.messages += [("prediction", WITHDRAWN), ("state", WITHDRAWN)]
        count, head = self._store.extent(name, asset.position, self._started_at)
        asset.recover(max(known.announced, saved.position if saved else 0), head)
        self._fed_to[name] = asset.position
        self._left[name] += count
        return turn

    def _tick(self, listening_since: float, result: Round) -> None:
        now, least = time.time(), self._config.stale_after_s
        # A silence says nothing of an asset while we cannot hear it, or have not read all that it said.
        could_hear = now - listening_since > least
        for name, asset in self._fleet.assets.items():
            is_heard = could_hear and not asset.backlog and name not in self._fed_to
            if (turn := asset.tick(now, least if is_heard else math.inf)).messages:
                result.turns.append(turn)
                result.reports.append(asset.report)

    def _prune(self, result: Round) -> None:
        if self._unrestored or self._set_aside:
            return  # a checkpoint that seems to cover old entries may be of no use
        with suppress(CannotWrite):
            some_went, wanting = self._store.prune(self._config.store.journal_mb * 1e6, self._share.has)
            assets = (self._fleet.assets[name] for name in wanting if name in self._fleet.assets)
            for asset in list(assets)[:CHECKPOINTS_AT_ONCE]:
                result.turns.append(self._save(asset))
            if some_went:
                self._chores_due -= CHORE_SECONDS / 2

    def _save(self, asset: Asset) -> Turn:
        asset.save(turn := Turn(asset.name))
        return self._noted(turn)

    def _noted(self, turn: Turn) -> Turn:
        if turn.block:
            self._blocks.append((turn.asset, turn.block))
        return turn

    def _recall(self, name: str, t: float) -> list[Block]:
        return [*self._store.blocks(name, t), *(block for owner, block in self._blocks if owner == name)]

    def _write(self, published: Sequence[Turn]) -> None:
        for turn in published:
            if turn.checkpoint:
                self._checkpoints[turn.asset] = turn.checkpoint
            if turn.announced:
                self._announced[turn.asset] = turn.announced
        waiting = self._checkpoints, self._announced, self._blocks, self._set_aside
        if any(waiting) and time.monotonic() >= self._writing_due:
            try:
                self._store.save(*waiting)
            except CannotWrite:
                # Nothing is lost: the journal holds it all, and its writer says that the disk is full.
                self._writing_due = time.monotonic() + CHORE_SECONDS
            else:
                self._checkpoints, self._announced, self._blocks, self._set_aside = {}, {}, [], {}
