"""The cluster's worker: it holds leases on its share of the partitions, and runs a `Partition` for each."""

import asyncio
import math
import random
import secrets
import time
from dataclasses import replace

import structlog

from pfstream.service.cluster.history import HistoryBucket
from pfstream.service.cluster.jetstream import LISTENING, Fenced
from pfstream.service.cluster.partition import Partition
from pfstream.service.cluster.role import Role, RoleSnapshot
from pfstream.service.cluster.settings import Cluster
from pfstream.service.config import Config
from pfstream.service.storage.history import Row
from pfstream.service.tasks import BackgroundThread, race

# Fewer than the daemon's, because a successor replays these samples while the assets wait.
CHECKPOINT_SAMPLES = 40

log = structlog.get_logger()


def fair_share(partitions: int, workers: list[str], worker: str) -> int:
    """How many partitions a worker should hold. Each works this out alone, and the shares add up."""
    each, remainder = divmod(partitions, len(workers))
    return each + (sorted(workers).index(worker) < remainder)


class ClusterWorker(Role):
    name = "worker"

    def __init__(self, config: Config, cluster: Cluster) -> None:
        super().__init__(_with_defaults(config), cluster)
        self.numerics = BackgroundThread("numerics")
        self.history = HistoryBucket(self.js, self.layout)
        self.listening_since = math.inf
        """Since when a bridge has been connected to the broker."""
        self._key = f"worker.{secrets.token_hex(6)}"
        self._tasks: dict[int, asyncio.Task[None]] = {}
        self._partitions: dict[int, Partition] = {}
        self._leaving: set[int] = set()
        self._past_gaps = 0

    def snapshot(self) -> RoleSnapshot:
        now, held = time.time(), self._partitions.copy()
        lags = {number: max(now - (each.waiting_since or now), 0.0) for number, each in held.items()}
        assets = [asset for each in held.values() for asset in each.consumer.assets.copy().values()]
        return RoleSnapshot(
            summaries=[asset.summary for asset in assets if asset.summary.accepted],
            subscribed=self.listening_since < math.inf,
            backlog=sum(asset.backlog for asset in assets),
            ignored=dict(self.activity.ignored),
            lag_seconds=max(lags.values(), default=0.0),
            store_trouble=self.trouble,
            settings=self.config.settings.metrics,
            restoring=sum(not each.has_resumed for each in held.values()),
            reload_failed=self.reload_failed,
            role=self.name,
            is_active=bool(held),
            lags=lags,
            gaps=self._past_gaps + sum(each.reader.gaps for each in held.values()),
        )

    async def stored_history(self, asset: str) -> list[Row]:
        partition = next((each for each in self._partitions.values() if asset in each.consumer.assets), None)
        return await partition.stored_history(asset) if partition else []

    def configure(self, config: Config) -> None:
        self.config = _with_defaults(config)

    async def work(self) -> None:
        try:
            await race(self._balance(), self.stop.wait())
            self._leaving.update(self._tasks)
            await asyncio.gather(self.leases.release(self._key), *self._tasks.values())
        finally:
            for task in self._tasks.values():
                task.cancel()

    async def _balance(self) -> None:
        was_free: set[int] = set()
        while True:
            await self.leases.try_to_hold(self._key)
            taken = await self.leases.taken()
            self.listening_since = min(self.listening_since, time.time()) if LISTENING in taken else math.inf
            for number in [number for number, task in self._tasks.items() if task.done()]:
                self._leaving.discard(number)
                self._tasks.pop(number).result()
            workers = [key for key in taken | {self._key} if key.startswith("worker.")]
            share = fair_share(self.layout.partitions, workers, self._key)
            kept = [number for number in self._tasks if number not in self._leaving]
            self._leaving.update(kept[share:])
            free = {n for n in range(self.layout.partitions) if _key(n) not in taken} - self._tasks.keys()
            # A lease must be free twice running: after an election in NATS, holders need a moment to renew.
            for number in sorted(free & was_free, key=lambda _: random.random()):
                if len(kept) < share and await self.leases.try_to_hold(_key(number)):
                    kept.append(number)
                    self._tasks[number] = asyncio.create_task(self._hold(number))
            was_free = free
            await self.leases.pause()

    async def _hold(self, number: int) -> None:
        partition = self._partitions[number] = Partition(self, number)
        try:
            await race(self.leases.keep(_key(number)), partition.run(lambda: number in self._leaving))
            log.info("partition handed over", partition=number)
        except Fenced:
            log.warning("partition lost to another worker", partition=number)
        finally:
            self._past_gaps += self._partitions.pop(number).reader.gaps
            for name in partition.consumer.assets.copy():
                self.activity.histories.pop(name, None)
        await self.leases.release(_key(number))


def _with_defaults(config: Config) -> Config:
    if "checkpoint_samples" in config.settings.store.model_fields_set:
        return config
    store = config.settings.store.model_copy(update={"checkpoint_samples": CHECKPOINT_SAMPLES})
    return replace(config, settings=config.settings.model_copy(update={"store": store}))


def _key(partition: int) -> str:
    return f"partition.{partition}"
