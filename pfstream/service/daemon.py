"""The daemon's parts put together, started and stopped."""

import asyncio
import math
import signal
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack, suppress
from functools import partial

import structlog

from pfstream.service.addresses import Address, Broker, listen_on, reachable_at
from pfstream.service.api import Api
from pfstream.service.config import DEFAULT_HTTP, DEFAULT_LISTEN, Config
from pfstream.service.first_sample import first_sample
from pfstream.service.intake import Intake
from pfstream.service.link import Link
from pfstream.service.metrics import Snapshot
from pfstream.service.publisher import Publisher
from pfstream.service.recorder import Recorder
from pfstream.service.state_dir import blaming, claim
from pfstream.service.store import Store
from pfstream.service.tracking import Tracking
from pfstream.service.turns import Report
from pfstream.service.web import http_server

# Allowed for each stage of stopping: the backlog, the outbox, the disconnection.
GRACE_SECONDS = 2.0
CHECKPOINTING_SECONDS = 30.0

log = structlog.get_logger()


class Daemon:
    def __init__(self, config: Config, broker: Broker, http: Address) -> None:
        self.topics = config.topics
        self.http = http
        self._metrics = config.metrics
        self._publisher = Publisher(config.topics)
        with blaming(config.state_dir):
            store = Store(config.state_dir)
            self._intake = Intake(config, store.assets())
            self._tracking = Tracking(config, self._publisher, self._intake, store.head())
            self._recorder = Recorder(store, self._intake, self._tracking.notify)
        self.link = Link(broker, store.client_id, self._recorder, self._publisher.outbox)
        command = partial(first_sample, broker, config.topics, config.catalogue)
        self.api = Api(self.snapshot, self._publisher.trails, command)

    @property
    def reports(self) -> list[Report]:
        return list(self._tracking.reports.values())

    def snapshot(self) -> Snapshot:
        return Snapshot(
            self.reports,
            self.link.ready.is_set(),
            self._tracking.backlog,
            dict(self._intake.ignored),
            self._tracking.lag_seconds,
            self._recorder.trouble,
            self._tracking.latencies,
            self._metrics,
            self._tracking.restarts,
        )

    async def caught_up(self) -> None:
        await self._recorder.is_idle.wait()
        await self._tracking.is_idle.wait()

    async def run(self, stop: asyncio.Event, companion: "Companion | None") -> None:
        """Serve until `stop` is set or the companion returns. A task that fails stops the rest."""
        try:
            await self._run(stop, companion)
        finally:
            self._tracking.end()

    async def _run(self, stop: asyncio.Event, companion: "Companion | None") -> None:
        linking = asyncio.create_task(self._connect())
        recording = asyncio.create_task(self._recorder.record())
        tracking = asyncio.create_task(self._tracking.follow(self._listening_since))
        others: list[asyncio.Task[object]] = [asyncio.create_task(stop.wait())]
        if companion:
            others.append(asyncio.create_task(companion(self)))
        tasks = [linking, recording, tracking, *others]
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)

        log.info("stopping")
        await _cancel(*others)
        self._recorder.close()
        await _within_grace(self.caught_up())
        self._tracking.stop()
        await asyncio.wait([tracking], timeout=GRACE_SECONDS)
        is_between_rounds = tracking.done() and not tracking.exception()
        await _cancel(tracking)
        outbox = self._publisher.outbox
        if self.link.ready.is_set():
            await _within_grace(outbox.wait_until_empty())
        await _cancel(linking, recording)
        if is_between_rounds:
            await _within_grace(self._tracking.save(), CHECKPOINTING_SECONDS)
        if self._tracking.backlog or outbox:
            log.warning(
                "stopped with work left in the journal", unread=self._tracking.backlog, unsent=len(outbox)
            )
        for task in done:
            task.result()

    async def _connect(self) -> None:
        # A worker takes whatever is in the journal at its start for the past.
        await self._tracking.has_started.wait()
        await self.link.maintain()

    def _listening_since(self) -> float:
        return math.inf if self._recorder.trouble else self.link.ready_since


Companion = Callable[[Daemon], Coroutine[None, None, None]]


async def serve(config: Config, companion: Companion | None = None, *, dodge_ports: bool = False) -> None:
    """Run until SIGINT or SIGTERM. With `dodge_ports`, a busy default port yields to a free one."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)

    async with AsyncExitStack() as stack:
        stack.enter_context(claim(config.state_dir))
        may_move = dodge_ports and config.http is DEFAULT_HTTP
        http = stack.enter_context(listen_on(config.http, "--http", or_any_port=may_move))
        broker = config.mqtt
        if isinstance(broker, Address):
            from pfstream.service.embedded import embedded_broker  # amqtt is slow to import

            may_move = dodge_ports and broker is DEFAULT_LISTEN
            listener = stack.enter_context(listen_on(broker, "--listen", or_any_port=may_move))
            await stack.enter_async_context(embedded_broker(listener, config.access))
            broker = config.access.own_broker(reachable_at(listener))
            log.info("embedded broker started; it keeps nothing", broker=str(broker))

        daemon = Daemon(config, broker, reachable_at(http))
        await stack.enter_async_context(http_server(http, daemon.snapshot, daemon.api, config.access.token))
        log.info(
            "serving",
            page=f"http://{daemon.http}/",
            metrics=f"http://{daemon.http}/metrics",
            state_dir=str(config.state_dir),
        )
        await daemon.run(stop, companion)


async def _within_grace(work: Coroutine[None, None, None], seconds: float = GRACE_SECONDS) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await work


async def _cancel(*tasks: asyncio.Task[object]) -> None:
    # More than once if need be: a dead broker can stall a farewell, and `wait_for` can swallow the first.
    while running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running, timeout=GRACE_SECONDS)
