"""The assets of one partition, and which of them need a checkpoint. It runs on the numerics' thread."""

import math
import time
from collections.abc import Iterable

from pfstream.errors import DamagedCheckpoint
from pfstream.service.cluster.records import Entry, read_saved, write_saved
from pfstream.service.config import Config
from pfstream.service.fleet import Fleet
from pfstream.service.history import Block
from pfstream.service.saved import ChangedModel, Checkpoint
from pfstream.service.turns import WITHDRAWN, Turn
from pfstream.tracker.results import Event

SLICE_SECONDS = 0.05
BLOCKS_KEPT = 20
# Fewer than the daemon's, since a successor replays them while the assets wait.
CHECKPOINT_SAMPLES = 40


class Share:
    def __init__(self, config: Config) -> None:
        self._blocks: dict[str, list[Block]] = {}
        is_chosen = "checkpoint_samples" in config.store.model_fields_set
        self.fleet = Fleet(
            config.catalogue,
            config.seed,
            math.inf,
            lambda asset, t: self._blocks.get(asset, ()),
            config.store.checkpoint_samples if is_chosen else CHECKPOINT_SAMPLES,
        )
        self.unsaved: dict[str, tuple[int, float]] = {}
        """Oldest first: the revision from which an asset would have to be replayed, and since when."""
        self.due: dict[str, Checkpoint] = {}
        self._notices: dict[str, Turn] = {}

    def restore(self, data: bytes) -> bool:
        """False if the asset must be tracked again from the journal."""
        name = None
        try:
            name, saved, blocks = read_saved(data)
            self.fleet.asset(name).restore(saved)
            self._blocks[name] = blocks
        except (DamagedCheckpoint, ChangedModel) as error:
            if name is not None:
                kind = "model_changed" if isinstance(error, ChangedModel) else "checkpoint_damaged"
                message = f"{error}; the asset is tracked again from the part of the journal that is kept"
                turn = self._notices[name] = Turn(name, [("prediction", WITHDRAWN), ("state", WITHDRAWN)])
                turn.announce(Event(name, None, kind, message))
            return False
        return True

    def deliver(self, entries: Iterable[Entry], after: int) -> None:
        for name, delivery, _ in entries:
            if delivery.position > self.fleet.asset(name).position:
                self.fleet.deliver(name, delivery)
                self.unsaved.setdefault(name, (after, time.monotonic()))

    def work(self) -> list[Turn]:
        """For a moment, after which other partitions have their turn."""
        turns, until = [], time.monotonic() + SLICE_SECONDS
        while (asset := self.fleet.next_in_line) and time.monotonic() < until:
            turns.append(self._noted(asset.take_turn()))
            self.fleet.end_turn()
        return turns

    def resume(self) -> list[Turn]:
        """After a quiet replay. Only assets that were tracked again have anything new to say."""
        turns = list(self._notices.values())
        for name, asset in self.fleet.assets.items():
            asset.recover(asset.position, asset.position)
            turn = self._noted(asset.take_turn())
            if name in self._notices:
                turns.append(turn)
        return turns

    def tick(self, least_silence: float) -> list[Turn]:
        now = time.time()
        return [turn for a in self.fleet.assets.values() if (turn := a.tick(now, least_silence)).messages]

    def save(self, name: str) -> bytes | None:
        """A checkpoint with all that the asset has been given."""
        self.fleet.asset(name).save(turn := Turn(name))
        self._noted(turn)
        checkpoint = self.due.pop(name, None)
        return write_saved(name, checkpoint, self._blocks.get(name, ())) if checkpoint else None

    def _noted(self, turn: Turn) -> Turn:
        if turn.block:
            self._blocks[turn.asset] = [*self._blocks.get(turn.asset, ()), turn.block][-BLOCKS_KEPT:]
        if turn.checkpoint:
            self.due[turn.asset], turn.checkpoint = turn.checkpoint, None
        return turn
