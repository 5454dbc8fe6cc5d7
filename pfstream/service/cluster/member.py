"""The worker: it holds its share of the partitions, and follows each."""

import asyncio
import math
import random
import secrets
import time

import structlog

from pfstream.service.cluster.jetstream import Fenced
from pfstream.service.cluster.leases import LISTENING
from pfstream.service.cluster.partition import Partition
from pfstream.service.cluster.role import Role, RoleSnapshot, race
from pfstream.service.cluster.settings import Cluster
from pfstream.service.config import Config
from pfstream.service.worker import Worker

log = structlog.get_logger()


def fair_share(partitions: int, members: list[str], member: str) -> int:
    """Each member works this out alone, and the shares add up."""
    each, over = divmod(partitions, len(members))
    return each + (sorted(members).index(member) < over)


class Member(Role):
    name = "worker"

    def __init__(self, config: Config, cluster: Cluster) -> None:
        super().__init__(config, cluster)
        self._key = f"worker.{secrets.token_hex(6)}"
        self._numerics = Worker("numerics")
        self._tenures: dict[int, asyncio.Task[None]] = {}
        self._partitions: dict[int, Partition] = {}
        self._leaving: set[int] = set()
        self._listening_since = math.inf
        self._past_gaps = 0

    def snapshot(self) -> RoleSnapshot:
        now, held = time.time(), self._partitions.copy()
        lags = {number: max(now - (each.waiting_since or now), 0.0) for number, each in held.items()}
        assets = [asset for each in held.values() for asset in each.share.fleet.assets.copy().values()]
        return RoleSnapshot(
            reports=[asset.report for asset in assets],
            subscribed=self._listening_since < math.inf,
            backlog=sum(asset.backlog for asset in assets),
            ignored={},
            lag_seconds=max(lags.values(), default=0.0),
            store_trouble=self.trouble,
            settings=self.config.metrics,
            role=self.name,
            is_active=bool(held),
            lags=lags,
            gaps=self._past_gaps + sum(each.reader.gaps for each in held.values()),
        )

    async def work(self) -> None:
        try:
            await race(self._balance(), self.stop.wait())
            self._leaving.update(self._tenures)
            await asyncio.gather(self.leases.release(self._key), *self._tenures.values())
        finally:
            for task in self._tenures.values():
                task.cancel()

    async def _balance(self) -> None:
        was_free: set[int] = set()
        while True:
            await self.leases.try_to_hold(self._key)
            taken = await self.leases.taken()
            self._listening_since = (
                min(self._listening_since, time.time()) if LISTENING in taken else math.inf
            )
            for number in [number for number, task in self._tenures.items() if task.done()]:
                self._leaving.discard(number)
                self._tenures.pop(number).result()
            members = [key for key in taken | {self._key} if key.startswith("worker.")]
            share = fair_share(self.layout.partitions, members, self._key)
            kept = [number for number in self._tenures if number not in self._leaving]
            self._leaving.update(kept[share:])
            free = {n for n in range(self.layout.partitions) if _key(n) not in taken} - self._tenures.keys()
            # Two looks, because after an election in NATS the holders need a moment to renew.
            for number in sorted(free & was_free, key=lambda _: random.random()):
                if len(kept) < share and await self.leases.try_to_hold(_key(number)):
                    kept.append(number)
                    self._tenures[number] = asyncio.create_task(self._hold(number))
            was_free = free
            await self.leases.pause()

    async def _hold(self, number: int) -> None:
        partition = Partition(self, number, self._numerics, self._could_hear)
        self._partitions[number] = partition
        try:
            await race(self.leases.keep(_key(number)), partition.follow(lambda: number in self._leaving))
            log.info("partition handed over", partition=number)
        except Fenced:
            log.warning("partition lost to another worker", partition=number)
        finally:
            self._past_gaps += self._partitions.pop(number).reader.gaps
            for name in partition.share.fleet.assets.copy():
                self.publisher.trails.pop(name, None)
        await self.leases.release(_key(number))

    def _could_hear(self) -> bool:
        return time.time() - self._listening_since > self.config.stale_after_s


def _key(partition: int) -> str:
    return f"partition.{partition}"
