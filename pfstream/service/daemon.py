"""The asyncio shell: broker -> fleet -> worker thread -> outbox -> broker, and HTTP beside it."""

import asyncio
import signal
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack, suppress

import structlog

from pfstream.ingest.devices import Translator
from pfstream.service.addresses import Address, Broker, listen_on, reachable_at
from pfstream.service.asset import Turn
from pfstream.service.config import DEFAULT_HTTP, DEFAULT_LISTEN, Config
from pfstream.service.fleet import Fleet
from pfstream.service.inbox import Delivery
from pfstream.service.link import Link
from pfstream.service.metrics import Snapshot
from pfstream.service.outbox import Outbox, Publication
from pfstream.service.web import http_server
from pfstream.service.worker import Worker

# Allowed for each stage of stopping: the backlog, the outbox, the disconnection.
GRACE_SECONDS = 2.0
WARNING_EVENTS = ("sample_refused", "command_refused", "model_guessed", "fault")

log = structlog.get_logger()


class Daemon:
    def __init__(self, config: Config, broker: Broker, http: Address) -> None:
        self.topics = config.topics
        self.http = http
        self.fleet = Fleet(config.catalogue, config.seed, config.limits.backlog_mb * 1e6)
        self._outbox = Outbox()
        translator = Translator(list(config.devices.values()))
        self.link = Link(broker, config.topics, translator, self._outbox, self._deliver)
        self._busy = asyncio.Event()
        self._idle = asyncio.Event()
        self._idle.set()

    def snapshot(self) -> Snapshot:
        connected = self.link.ready.is_set()
        return Snapshot(self.fleet.reports(), connected, self.fleet.backlog, dict(self.link.ignored))

    async def caught_up(self) -> None:
        await self._idle.wait()

    async def run(self, stop: asyncio.Event, companion: "Companion | None") -> None:
        """Serve until `stop` is set or the companion returns. A task that fails stops the rest."""
        linking = asyncio.create_task(self.link.maintain())
        tracking = asyncio.create_task(self._track())
        others: list[asyncio.Task[object]] = [asyncio.create_task(stop.wait())]
        if companion:
            others.append(asyncio.create_task(companion(self)))
        done, _ = await asyncio.wait([linking, tracking, *others], return_when=asyncio.FIRST_COMPLETED)

        log.info("stopping")
        await _cancel(*others)
        await _within_grace(self.caught_up())
        await _cancel(tracking)
        if self.link.ready.is_set():
            await _within_grace(self._outbox.wait_until_empty())
        await _cancel(linking)
        if self.fleet.backlog or self._outbox:
            log.warning("stopped with work left", unread=self.fleet.backlog, unsent=len(self._outbox))
        for task in done:
            task.result()

    def _deliver(self, asset: str, delivery: Delivery) -> None:
        self.fleet.deliver(asset, delivery)
        self._idle.clear()
        self._busy.set()

    async def _track(self) -> None:
        worker = Worker()
        try:
            while True:
                await self._busy.wait()
                while asset := self.fleet.next_in_line:
                    await self._outbox.wait_for_room()
                    self._dispatch(await worker.run(asset.take_turn))
                    self.fleet.end_turn()
                self._busy.clear()
                self._idle.set()
        finally:
            worker.close()

    def _dispatch(self, turn: Turn) -> None:
        for channel, payload in turn.messages:
            self._outbox.put(Publication(self.topics.of(turn.asset, channel), channel, payload))
        for event in turn.events:
            write = log.warning if event.name in WARNING_EVENTS else log.info
            write(event.name, asset=turn.asset, t=event.t, message=event.message)
        for fault in turn.faults:
            log.error("internal error", asset=turn.asset, exc_info=fault)


Companion = Callable[[Daemon], Coroutine[None, None, None]]


async def serve(config: Config, companion: Companion | None = None, *, dodge_ports: bool = False) -> None:
    """Run until SIGINT or SIGTERM. With `dodge_ports`, a busy default port yields to a free one."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)

    async with AsyncExitStack() as stack:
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
        await stack.enter_async_context(http_server(http, daemon.snapshot, config.access.token))
        log.info("serving", metrics=f"http://{daemon.http}/metrics")
        await daemon.run(stop, companion)


async def _within_grace(work: Coroutine[None, None, None]) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(GRACE_SECONDS):
            await work


async def _cancel(*tasks: asyncio.Task[object]) -> None:
    # More than once if need be: a dead broker can stall a farewell, and `wait_for` can swallow the first.
    while running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running, timeout=GRACE_SECONDS)
