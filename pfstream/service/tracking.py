"""Keeps the followers at work, hands their results to the publisher, and knows the lag."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import structlog

from pfstream.service.config import Config
from pfstream.service.follower import Round
from pfstream.service.home_assistant import Discovery
from pfstream.service.hosts import Host, ProcessHost, ThreadHost, WorkerDied
from pfstream.service.intake import Intake
from pfstream.service.latency import Latencies
from pfstream.service.publisher import Publisher
from pfstream.service.share import Share, worker_of
from pfstream.service.turns import Report, Turn

IDLE_SECONDS = 0.25
SHORTEST_RESTART_SECONDS, LONGEST_RESTART_SECONDS = 0.1, 30.0

log = structlog.get_logger()


@dataclass
class Lane:
    """A follower, as the daemon sees it."""

    share: Share
    host: Host
    round: Round
    """Its last."""
    published: list[Turn] = field(default_factory=list)
    """What it may now store."""
    announced: dict[str, int] = field(default_factory=dict)
    """How far each asset's messages have reached the outbox, so that a successor does not repeat them."""
    is_up: bool = False
    is_idle: bool = False
    news: asyncio.Event = field(default_factory=asyncio.Event)

    def take_published(self) -> list[Turn]:
        turns, self.published = self.published, []
        return turns


class Tracking:
    def __init__(self, config: Config, publisher: Publisher, intake: Intake, head: int) -> None:
        self.reports: dict[str, Report] = {}
        self.latencies = Latencies()
        self.restarts = 0
        self.has_started, self.is_idle = asyncio.Event(), asyncio.Event()
        self._started = time.time()
        self._publisher, self._intake = publisher, intake
        self._discovery = Discovery(config.home_assistant, config.topics)
        shares = [Share(worker, config.workers) for worker in range(config.workers)]
        self._lanes = [
            Lane(share, ProcessHost(config, share) if shares[1:] else ThreadHost(config), Round(read_to=head))
            for share in shares
        ]
        self._head = head
        self._unread: deque[tuple[int, float]] = deque()
        self._is_stopping = False

    @property
    def backlog(self) -> int:
        return sum(lane.round.backlog for lane in self._lanes) + max(self._head - self._read_to, 0)

    @property
    def lag_seconds(self) -> float:
        waits = [self._unread[0][1] if self._unread else None, *(x.round.waiting_since for x in self._lanes)]
        oldest = min(filter(None, waits), default=None)
        return max(time.time() - oldest, 0.0) if oldest else 0.0

    @property
    def _read_to(self) -> int:
        return min(lane.round.read_to for lane in self._lanes)

    def notify(self, head: int, arrived: float) -> None:
        """The journal has grown."""
        self._head = head
        self._unread.append((head, arrived))
        self.is_idle.clear()
        for lane in self._lanes:
            lane.is_idle = False
            lane.news.set()

    async def follow(self, listening_since: Callable[[], float]) -> None:
        """Until `stop`."""
        async with asyncio.TaskGroup() as tasks:
            for lane in self._lanes:
                tasks.create_task(self._keep_alive(lane, listening_since))

    def stop(self) -> None:
        self._is_stopping = True
        for lane in self._lanes:
            lane.news.set()

    async def save(self) -> None:
        """Only after `follow` has returned."""
        self._route_published()
        outbox = self._publisher.outbox
        all_published = outbox.confirmed == outbox.queued

        async def close(lane: Lane) -> None:
            with suppress(WorkerDied):  # the journal holds it all
                await lane.host.close(lane.take_published(), all_published=all_published)

        await asyncio.gather(*map(close, self._lanes))

    def end(self) -> None:
        for lane in self._lanes:
            lane.host.end()

    async def _keep_alive(self, lane: Lane, listening_since: Callable[[], float]) -> None:
        delay = SHORTEST_RESTART_SECONDS
        while not self._is_stopping:
            began = time.monotonic()
            try:
                await lane.host.start(lane.announced)
                lane.is_up = True
                if all(other.is_up for other in self._lanes):
                    self.has_started.set()
                while not self._is_stopping:
                    await self._work(lane, listening_since())
            except WorkerDied as death:
                self._bury(lane, str(death))
                if time.monotonic() - began > LONGEST_RESTART_SECONDS:
                    delay = SHORTEST_RESTART_SECONDS
                await asyncio.sleep(delay)
                delay = min(2 * delay, LONGEST_RESTART_SECONDS)

    async def _work(self, lane: Lane, listening_since: float) -> None:
        lane.news.clear()
        self._route_published()
        lane.round = done = await lane.host.work(lane.take_published(), listening_since)
        self._publisher.send(done.turns)
        lane.announced |= {turn.asset: turn.announced for turn in done.turns if turn.announced}
        for introduction in self._discovery.introduce(done.reports):
            self._publisher.outbox.put(introduction)
        self._take_reports(done)
        self._intake.overloaded = frozenset().union(*(other.round.overloaded for other in self._lanes))
        read_to = self._read_to
        while self._unread and self._unread[0][0] <= read_to:
            self._unread.popleft()
        await self._publisher.wait_for_room()
        if not (done.has_more or lane.news.is_set()):
            lane.is_idle = True
            if all(other.is_idle for other in self._lanes):
                self.is_idle.set()
            with suppress(TimeoutError):
                async with asyncio.timeout(IDLE_SECONDS):
                    await lane.news.wait()

    def _bury(self, lane: Lane, cause: str) -> None:
        log.error("a worker died; restarting it from the store", worker=lane.share.worker, cause=cause)
        self.restarts += 1
        lane.is_up = lane.is_idle = False
        self.is_idle.clear()
        # Its last checkpoints go with blocks of history that may have died with it.
        for turn in (*lane.published, *self._publisher.unconfirmed):
            if lane.share.has(turn.asset):
                turn.checkpoint = None

    def _route_published(self) -> None:
        for turn in self._publisher.take_published():
            self._lanes[worker_of(turn.asset, len(self._lanes))].published.append(turn)

    def _take_reports(self, done: Round) -> None:
        for report in done.reports:
            before, self.reports[report.asset] = self.reports.get(report.asset), report
            # What arrived before a restart is being replayed, and says nothing of our speed.
            arrived = report.last_arrival or 0.0
            if arrived > self._started and report.accepted > (before.accepted if before else 0):
                self.latencies.result.observe(max(time.time() - arrived, 0.0))
        for seconds in done.prediction_seconds:
            self.latencies.prediction.observe(seconds)
