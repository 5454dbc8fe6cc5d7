"""The journal's one consumer: it restores assets from checkpoints, and runs their entries through them.

It does no I/O. In the daemon, `store_worker` feeds it from SQLite and writes what it returns.
In a cluster, `cluster.partition` does the same with NATS.
"""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import partial
from itertools import zip_longest

from pfstream.errors import ChangedModel, DamagedCheckpoint
from pfstream.service.assets.managed import AssetSettings, ManagedAsset
from pfstream.service.assets.output import AssetOutput, AssetSummary
from pfstream.service.config import Config
from pfstream.service.storage.history import Rows
from pfstream.service.storage.records import Checkpoint, DigestBlock, JournalEntry
from pfstream.service.workers.turns import Turns
from pfstream.tracker.results import Event

# The clock decides when results are handed over, and never what they are. A slice is long enough to make
# the handing over cheap, and too short for a person to notice.
SLICE_SECONDS = 0.05
# So many assets take each stage of their work together. Its code then stays in the processor's caches.
GROUP_SIZE = 64
# Staleness and retention are matters of many seconds, so one check a second is enough.
HOUSEKEEPING_SECONDS = 1.0
# Bounds the memory that checkpoints take before they are written, and the pause while they are made.
CHECKPOINTS_AT_ONCE = 50


class Restored(Enum):
    """What came of loading an asset's checkpoint."""

    SAME_RESULTS = auto()
    NEW_RESULTS = auto()
    """The asset keeps what it had learnt, but new settings have changed its state or prediction."""
    MODEL_CHANGED = auto()
    DAMAGED = auto()

    @property
    def is_usable(self) -> bool:
        """If not, the asset's entries must be delivered again from the journal's start."""
        return self in (Restored.SAME_RESULTS, Restored.NEW_RESULTS)


@dataclass
class WorkerOutput:
    """The result of a short spell of work on many assets."""

    outputs: list[AssetOutput] = field(default_factory=list)
    summaries: list[AssetSummary] = field(default_factory=list)
    prediction_seconds: list[float] = field(default_factory=list)
    has_more: bool = False
    read_to: int = 0
    backlog: int = 0
    """The number of entries up to `read_to` that have not been processed."""
    restoring: int = 0
    """How many assets have yet to show the answer that they had before a restart."""
    waiting_since: float | None = None
    overloaded: frozenset[str] = frozenset()


Prepare = Callable[[ManagedAsset, WorkerOutput], None]


class JournalConsumer:
    """Serves a fleet of assets in the order that `Turns` gives."""

    def __init__(
        self, config: Config, stored_blocks: Callable[[str, float], Iterable[DigestBlock]] = lambda *_: ()
    ) -> None:
        self.assets: dict[str, ManagedAsset] = {}
        self.blocks: dict[str, list[DigestBlock]] = {}
        """Each asset's digests that are in memory. The owner removes those that it has stored or given up."""
        self.history: dict[str, Rows] = {}
        """Each asset's new rows. The owner must store them no later than the asset's checkpoint."""
        self.config, self._stored_blocks = config, stored_blocks
        self._turns = Turns[ManagedAsset]()
        self._queued: set[str] = set()

    @property
    def waiting(self) -> list[ManagedAsset]:
        return list(self._turns)

    def asset(self, name: str) -> ManagedAsset:
        if name not in self.assets:
            self.assets[name] = ManagedAsset(name, self._asset_settings(), partial(self._find_blocks, name))
        return self.assets[name]

    def configure(self, config: Config) -> None:
        """Each asset whose model is now another asks for that at the next `tick`."""
        self.config = config
        for asset in self.assets.values():
            asset.configure(self._asset_settings())

    def erase(self, name: str) -> None:
        """Drop an asset that is forgotten. Entries that wait behind it begin a new one."""
        self.blocks.pop(name, None)
        self.history.pop(name, None)
        if (old := self.assets.pop(name)).backlog:
            old.hand_over(self.asset(name))
            self.schedule(name)

    def deliver(self, name: str, entry: JournalEntry) -> None:
        self.asset(name).put(entry)
        self.schedule(name)

    def schedule(self, name: str) -> None:
        if name not in self._queued and not self.asset(name).is_forgotten:
            self._queued.add(name)
            self._turns.add_to_filter(self.asset(name), time.monotonic())

    def restore(
        self, name: str, saved: Checkpoint, remedy: str, asset_id: str | None = None
    ) -> tuple[Restored, AssetOutput]:
        """Load an asset's checkpoint. The owner must publish the output, whatever the outcome.

        `asset_id` is what it is called, in case the checkpoint can no longer say.
        """
        self.asset(name).begin_as(asset_id, None)
        output = self.asset(name).new_output()
        try:
            has_changed = self.asset(name).restore(saved, output)
        except ChangedModel as error:
            outcome, event, cause = Restored.MODEL_CHANGED, "model_changed", str(error)
        except DamagedCheckpoint as error:
            outcome, event, cause = Restored.DAMAGED, "checkpoint_damaged", str(error)
        else:
            return Restored.NEW_RESULTS if has_changed else Restored.SAME_RESULTS, output
        self.asset(name).note_past()
        output.add_event(Event(output.id, None, event, f"{cause}; {remedy}"))
        output.withdraw_results()
        output.messages.append(("plan", ""))
        return outcome, output

    def work(self, prepare: Prepare = lambda *_: None) -> WorkerOutput:
        """Serve the waiting assets for one slice of time, calling `prepare` just before each is served."""
        result, deadline = WorkerOutput(), time.monotonic() + SLICE_SECONDS
        while self._turns:
            if asset := self._turns.take_to_predict(time.monotonic()):
                served = self._serve([asset], prepare, result, deadline)
                if _has_work(asset) and not asset.must_predict:  # these samples have had their wait
                    self._serve([asset], prepare, result, deadline)
            else:
                served = self._serve(self._turns.take_to_filter(GROUP_SIZE), prepare, result, deadline)
            for asset in served:
                self._queue_again(asset)
            if time.monotonic() > deadline:
                break
        result.has_more = bool(self._queued)
        return result

    def tick(
        self, result: WorkerOutput, listening_since: float, is_current: Callable[[ManagedAsset], bool]
    ) -> None:
        """Add the summaries of refusals that are due, and the assets that have gone stale.

        Silence says nothing about an asset while nobody is listening, or while its entries may be unread.
        """
        now, least_silence = time.time(), self.config.settings.stale_after_s
        for asset in self.assets.values():
            has_caught_up = is_current(asset)
            output = asset.tick(now, listening_since if has_caught_up else math.inf, least_silence)
            output.requests = asset.requests(now, listening_since, has_caught_up)
            if output.messages or output.requests:
                result.outputs.append(output)
                result.summaries.append(asset.summary)

    def current_results(self, name: str) -> AssetOutput:
        """The latest state, prediction and plan of an asset that has caught up, to be published again."""
        asset = self.asset(name)
        asset.recover(asset.position, asset.position)
        return self._keep_block(asset.process())

    def checkpoint(self, name: str) -> AssetOutput:
        self.asset(name).save(output := AssetOutput(name))
        return self._keep_block(output)

    def _asset_settings(self) -> AssetSettings:
        models, settings = self.config.models, self.config.settings
        return AssetSettings(
            models,
            settings.seed,
            settings.store.checkpoint_samples,
            settings.stale_after_s,
            settings.expire_after_days,
            settings.home_assistant.prefix if settings.home_assistant.discovery else None,
        )

    def _serve(
        self, assets: Iterable[ManagedAsset], prepare: Prepare, result: WorkerOutput, deadline: float
    ) -> list[ManagedAsset]:
        """Returns those that were served: as many as get through the first stage, the long one, in time."""
        group, stages = [], []
        for asset in assets:
            prepare(asset, result)
            began, predicts = time.monotonic(), asset.must_predict
            group.append((asset, output := asset.new_output()))
            stages.append(asset.process_in_stages(output, may_predict=predicts))
            next(stages[-1], None)
            if predicts:
                self._turns.prediction_seconds = time.monotonic() - began
                result.prediction_seconds.append(self._turns.prediction_seconds)
            if time.monotonic() > deadline:
                break
        for _ in zip_longest(*stages):
            pass
        for asset, output in group:
            result.outputs.append(self._keep_block(output))
            result.summaries.append(asset.summary)
        return [asset for asset, _ in group]

    def _queue_again(self, asset: ManagedAsset) -> None:
        if not _has_work(asset):
            self._queued.remove(asset.name)
        elif asset.must_predict:
            self._turns.add_to_predict(asset, time.monotonic(), time.time() - asset.waiting_since)
        else:
            self._turns.add_to_filter(asset, time.monotonic())

    def _find_blocks(self, name: str, t: float) -> list[DigestBlock]:
        return [*self._stored_blocks(name, t), *self.blocks.get(name, ())]

    def _keep_block(self, output: AssetOutput) -> AssetOutput:
        if output.block:
            self.blocks.setdefault(output.asset, []).append(output.block)
        if rows := self.assets[output.asset].history.take_rows():
            self.history.setdefault(output.asset, {}).update(rows)
        return output


def _has_work(asset: ManagedAsset) -> bool:
    return bool(asset.backlog) and not asset.is_forgotten
