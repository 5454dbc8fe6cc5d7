"""Keeps the workers busy, restarts those that die, hands on their results, and measures the lag."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Protocol

import structlog
from prometheus_client import Histogram, Metric

from pfstream.service.assets.output import AssetOutput, AssetSummary
from pfstream.service.config import Config
from pfstream.service.storage.records import JournalEntry
from pfstream.service.tasks import wait_at_most
from pfstream.service.workers.consumer import WorkerOutput
from pfstream.service.workers.executors import Executor, ProcessExecutor, ThreadExecutor, WorkerDied
from pfstream.service.workers.store_worker import Shard, worker_of

# An idle worker still wakes this often, to store what has been published and to do its housekeeping.
IDLE_SECONDS = 0.25
# The wait doubles between these, so that one crash costs little and a crash loop does not take a core.
SHORTEST_RESTART_SECONDS, LONGEST_RESTART_SECONDS = 0.1, 30.0
# In seconds, from one filter step to a long backlog.
BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)

log = structlog.get_logger()


class Latencies:
    """How long the daemon takes, as histograms. Any thread may observe or collect."""

    def __init__(self) -> None:
        self.result = _histogram("result_latency", "From the arrival of a turn's last sample to its result.")
        self.prediction = _histogram("prediction_duration", "Length of the turns that made a prediction.")

    def collect(self) -> Iterator[Metric]:
        for family in (*self.result.collect(), *self.prediction.collect()):
            family.samples = [sample for sample in family.samples if not sample.name.endswith("_created")]
            yield family


def _histogram(name: str, meaning: str) -> Histogram:
    return Histogram(f"pfstream_{name}_seconds", meaning, buckets=BUCKETS, registry=None)


class ResultSink(Protocol):
    """Where results go. `mqtt.publisher.Publisher` is the daemon's, and describes these members."""

    def send(self, result: WorkerOutput) -> None: ...
    def unconfirmed(self) -> list[AssetOutput]: ...
    def take_published(self) -> list[AssetOutput]: ...
    def is_all_published(self) -> bool: ...
    async def wait_for_room(self) -> None: ...


@dataclass
class WorkerHandle:
    """A worker, as the daemon sees it."""

    shard: Shard
    executor: Executor
    latest: WorkerOutput
    published: list[AssetOutput] = field(default_factory=list)
    """The outputs that the broker has confirmed, and that the worker may now store."""
    announced: dict[str, int] = field(default_factory=dict)
    """How far each asset's messages have reached the outbox, so that a successor does not repeat them."""
    new_config: Config | None = None
    """A reload that it has yet to hear of."""
    is_up: bool = False
    is_idle: bool = False
    wake: asyncio.Event = field(default_factory=asyncio.Event)

    def take_published(self) -> list[AssetOutput]:
        outputs, self.published = self.published, []
        return outputs


class WorkerPool:
    def __init__(self, config: Config, sink: ResultSink, head: int, overloaded: set[str]) -> None:
        """The pool keeps the set `overloaded` up to date with the assets whose backlog is too large."""
        self.summaries: dict[str, AssetSummary] = {}
        """By key, for each asset that has had a sample accepted."""
        self.on_request: Callable[[str, JournalEntry], None] = lambda key, entry: None
        self.latencies = Latencies()
        self.restarts = 0
        self.has_started, self.is_idle = asyncio.Event(), asyncio.Event()
        self._started = time.time()
        self._sink, self._head, self._overloaded = sink, head, overloaded
        self._workers: list[WorkerHandle] = []
        count = config.settings.workers
        for shard in (Shard(number, count) for number in range(count)):
            executor = ProcessExecutor(config, shard) if count > 1 else ThreadExecutor(config)
            self._workers.append(
                WorkerHandle(shard, executor, WorkerOutput(read_to=head, restoring=min(head, 1)))
            )
        self._unread_commits: deque[tuple[int, float]] = deque()
        self._is_stopping = False

    @property
    def backlog(self) -> int:
        return sum(worker.latest.backlog for worker in self._workers) + max(self._head - self._read_to, 0)

    @property
    def restoring(self) -> int:
        return sum(worker.latest.restoring for worker in self._workers)

    @property
    def lag_seconds(self) -> float:
        waits = [worker.latest.waiting_since for worker in self._workers]
        waits += [self._unread_commits[0][1]] if self._unread_commits else []
        oldest = min(filter(None, waits), default=None)
        return max(time.time() - oldest, 0.0) if oldest else 0.0

    @property
    def _read_to(self) -> int:
        return min(worker.latest.read_to for worker in self._workers)

    def notify(self, head: int, arrived: float) -> None:
        """Wake the workers: the journal has grown to `head`, with entries that began to arrive then."""
        self._head = head
        self._unread_commits.append((head, arrived))
        self.is_idle.clear()
        for worker in self._workers:
            worker.is_idle = False
            worker.wake.set()

    async def run(self, listening_since: Callable[[], float]) -> None:
        """Run until `stop` is called."""
        async with asyncio.TaskGroup() as tasks:
            for worker in self._workers:
                tasks.create_task(self._keep_alive(worker, listening_since))

    def configure(self, config: Config) -> None:
        for worker in self._workers:
            worker.new_config = config
            worker.wake.set()

    def stop(self) -> None:
        self._is_stopping = True
        for worker in self._workers:
            worker.wake.set()

    async def save(self) -> None:
        """Have the workers write their last checkpoints. Call this only after `run` has returned."""
        self._route_published()
        all_published = self._sink.is_all_published()

        async def close(worker: WorkerHandle) -> None:
            with suppress(WorkerDied):  # the journal holds it all
                await worker.executor.close(worker.take_published(), all_published)

        await asyncio.gather(*map(close, self._workers))

    def kill(self) -> None:
        for worker in self._workers:
            worker.executor.kill()

    async def _keep_alive(self, worker: WorkerHandle, listening_since: Callable[[], float]) -> None:
        delay = SHORTEST_RESTART_SECONDS
        while not self._is_stopping:
            began = time.monotonic()
            try:
                await worker.executor.start(worker.announced)
                worker.is_up = True
                if all(other.is_up for other in self._workers):
                    self.has_started.set()
                while not self._is_stopping:
                    await self._work(worker, listening_since())
            except WorkerDied as death:
                self._handle_death(worker, str(death))
                if time.monotonic() - began > LONGEST_RESTART_SECONDS:
                    delay = SHORTEST_RESTART_SECONDS
                await asyncio.sleep(delay)
                delay = min(2 * delay, LONGEST_RESTART_SECONDS)

    async def _work(self, worker: WorkerHandle, listening_since: float) -> None:
        worker.wake.clear()
        if config := worker.new_config:
            worker.new_config = None
            await worker.executor.configure(config)
        self._route_published()
        worker.latest = result = await worker.executor.work(worker.take_published(), listening_since)
        self._sink.send(result)
        worker.announced |= {output.asset: output.announced for output in result.outputs if output.announced}
        for output in result.outputs:
            for entry in output.requests:
                self.on_request(output.asset, entry)
            if output.forgotten:
                worker.announced.pop(output.asset, None)
        self._record_summaries(result)
        self._overloaded.clear()
        self._overloaded.update(*(other.latest.overloaded for other in self._workers))
        read_to = self._read_to
        while self._unread_commits and self._unread_commits[0][0] <= read_to:
            self._unread_commits.popleft()
        await self._sink.wait_for_room()
        if not (result.has_more or worker.wake.is_set()):
            worker.is_idle = True
            if all(other.is_idle for other in self._workers):
                self.is_idle.set()
            await wait_at_most(IDLE_SECONDS, worker.wake.wait())

    def _handle_death(self, worker: WorkerHandle, cause: str) -> None:
        log.error("a worker died; restarting it from the store", worker=worker.shard.worker, cause=cause)
        self.restarts += 1
        worker.is_up = worker.is_idle = False
        self.is_idle.clear()
        # Its last checkpoints must not be stored, because the digests that go with them may be lost.
        for output in (*worker.published, *self._sink.unconfirmed()):
            if worker.shard.has(output.asset):
                output.checkpoint, output.forgotten = None, 0

    def _route_published(self) -> None:
        for output in self._sink.take_published():
            self._workers[worker_of(output.asset, len(self._workers))].published.append(output)

    def _record_summaries(self, result: WorkerOutput) -> None:
        for summary in result.summaries:
            before, self.summaries[summary.stored_as] = self.summaries.get(summary.stored_as), summary
            if not summary.accepted:
                del self.summaries[summary.stored_as]
            # What arrived before a restart is being replayed, and says nothing about our speed.
            arrived = summary.last_arrival or 0.0
            if arrived > self._started and summary.accepted > (before.accepted if before else 0):
                self.latencies.result.observe(max(time.time() - arrived, 0.0))
        for seconds in result.prediction_seconds:
            self.latencies.prediction.observe(seconds)
