"""Runs the follower on a thread of its own, hands its results to the publisher, and knows the lag."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from pfstream.service.follower import Follower, Round
from pfstream.service.home_assistant import Discovery
from pfstream.service.intake import Intake
from pfstream.service.latency import Latencies
from pfstream.service.publisher import Publisher
from pfstream.service.turns import Report
from pfstream.service.worker import Worker

IDLE_SECONDS = 0.25


class Tracking:
    def __init__(
        self, follower: Follower, publisher: Publisher, intake: Intake, head: int, discovery: Discovery
    ) -> None:
        self.reports: dict[str, Report] = {}
        self.latencies = Latencies()
        self._started = time.time()
        self.is_idle = asyncio.Event()
        self._follower, self._publisher, self._intake = follower, publisher, intake
        self._discovery = discovery
        self._worker = Worker("numerics")
        self._round = Round(read_to=head)
        self._head = head
        self._unread: deque[tuple[int, float]] = deque()
        self._news = asyncio.Event()
        self._is_stopping = False

    @property
    def backlog(self) -> int:
        return self._round.backlog + max(self._head - self._round.read_to, 0)

    @property
    def lag_seconds(self) -> float:
        oldest = self._round.waiting_since or (self._unread[0][1] if self._unread else None)
        return max(time.time() - oldest, 0.0) if oldest else 0.0

    def notify(self, head: int, arrived: float) -> None:
        """The journal has grown."""
        self._head = head
        self._unread.append((head, arrived))
        self.is_idle.clear()
        self._news.set()

    async def follow(self, listening_since: Callable[[], float]) -> None:
        """Until `stop`."""
        while not self._is_stopping:
            self._news.clear()
            work = partial(self._follower.work, self._publisher.take_published(), listening_since())
            self._round = done = await self._worker.run(work)
            self._publisher.send(done.turns)
            for introduction in self._discovery.introduce(done.reports):
                self._publisher.outbox.put(introduction)
            self._take_reports(done)
            self._intake.overloaded = done.overloaded
            while self._unread and self._unread[0][0] <= done.read_to:
                self._unread.popleft()
            await self._publisher.wait_for_room()
            if not (done.has_more or self._news.is_set()):
                self.is_idle.set()
                with suppress(TimeoutError):
                    async with asyncio.timeout(IDLE_SECONDS):
                        await self._news.wait()

    def _take_reports(self, done: Round) -> None:
        for report in done.reports:
            before, self.reports[report.asset] = self.reports.get(report.asset), report
            # What arrived before a restart is being replayed, and says nothing of our speed.
            arrived = report.last_arrival or 0.0
            if arrived > self._started and report.accepted > (before.accepted if before else 0):
                self.latencies.result.observe(max(time.time() - arrived, 0.0))
        for seconds in done.prediction_seconds:
            self.latencies.prediction.observe(seconds)

    def stop(self) -> None:
        self._is_stopping = True
        self._news.set()

    async def save(self) -> None:
        """Only after `follow` has returned."""
        outbox, published = self._publisher.outbox, self._publisher.take_published()
        all_published = outbox.confirmed == outbox.queued
        await self._worker.run(partial(self._follower.close, published, all_published=all_published))
        self._worker.close()
