"""The daemon's parts put together, started and stopped."""

import asyncio
import math
import time
from collections.abc import Callable, Coroutine, Sequence
from contextlib import AsyncExitStack
from functools import partial

import structlog

from pfstream.service.addresses import Address, Broker, listen_on, reachable_at
from pfstream.service.assets.output import AssetSummary
from pfstream.service.config import DEFAULT_HTTP, DEFAULT_LISTEN, Config
from pfstream.service.http.metrics import Snapshot
from pfstream.service.http.server import HttpServer, first_sample
from pfstream.service.mqtt.connection import MqttConnection
from pfstream.service.mqtt.intake import Intake, JournalWriter
from pfstream.service.mqtt.publisher import Publisher
from pfstream.service.reload import Reloader
from pfstream.service.storage.records import ReceivedEntry
from pfstream.service.storage.store import CannotWrite, Store, claim, explaining_errors, stored_history
from pfstream.service.tasks import (
    BackgroundThread,
    cancel,
    collect_garbage_seldom,
    set_on_signal,
    wait_at_most,
)
from pfstream.service.workers.pool import WorkerPool

# The time for each stage of stopping. It can be short, because whatever is left stays in the journal.
GRACE_SECONDS = 2.0
# The last checkpoints get longer, but well under the 90 s after which systemd kills a service.
CHECKPOINTING_SECONDS = 30.0
# On a full disk, try often enough that work resumes soon after there is room.
RETRY_SECONDS = 0.5
# The workers need the store's write lock too, and SQLite has no queue for it. So on a slow disk, where
# commits would follow each other at once, the journal rests between them for this share of a commit's time.
REST_SHARE = 0.5

log = structlog.get_logger()


class StoreJournal:
    """Commits to the SQLite store on a thread of its own, and keeps trying while the disk is full."""

    def __init__(self, store: Store, on_commit: Callable[[int, float], None]) -> None:
        """`on_commit` gets the journal's last position, and when the first of the new entries arrived."""
        self.trouble: str | None = None
        self._store, self._on_commit, self._thread = store, on_commit, BackgroundThread("journal")
        self._rests_until = 0.0

    async def commit(self, entries: Sequence[ReceivedEntry], receipts: bytes) -> None:
        append = partial(self._store.append, [(asset, entry) for asset, entry, _ in entries], receipts)
        await asyncio.sleep(self._rests_until - time.monotonic())
        while True:
            try:
                began = time.monotonic()
                head = await self._thread.run(append)
                break
            except CannotWrite as error:
                if not self.trouble:
                    cure = "nothing is acknowledged until it can be; if the disk is full, make room"
                    self.trouble = f"the journal cannot be written ({error}); {cure}"
                    log.error(self.trouble, folder=str(self._store.folder))
                await asyncio.sleep(RETRY_SECONDS)
        ended = time.monotonic()
        self._rests_until = ended + min(REST_SHARE * (ended - began), RETRY_SECONDS)
        if self.trouble:
            self.trouble = None
            log.info("the journal can be written again")
        if entries:
            self._on_commit(head, entries[0].entry.arrived)

    def close(self) -> None:
        self._thread.close(self._store.close)


class Daemon:
    def __init__(self, config: Config, broker: Broker, http: Address, reloader: Reloader) -> None:
        self.topics, self.http = config.topics, http
        self._publisher = Publisher(config)
        with explaining_errors(config.state_dir):
            store = Store(config.state_dir)
            self._intake = Intake(config, store.ids())
            self._pool = WorkerPool(config, self._publisher, store.head(), self._intake.overloaded)
            self._journal = StoreJournal(store, self._pool.notify)
            self._writer = JournalWriter(self._intake, self._journal.commit, store.receipts())
        self._pool.on_request, self._reloader = self._writer.request, reloader
        self.connection = MqttConnection(broker, store.client_id, self._writer, self._publisher.outbox)
        self._config = config
        history = partial(stored_history, config.state_dir)
        self.server = HttpServer(
            config.access,
            self.snapshot,
            self._publisher.activity.histories,
            self._first_sample,
            lambda asset: asyncio.to_thread(history, asset),
        )

    @property
    def summaries(self) -> list[AssetSummary]:
        return list(self._pool.summaries.values())

    def snapshot(self) -> Snapshot:
        return Snapshot(
            self.summaries,
            self.connection.ready.is_set(),
            self._pool.backlog,
            dict(self._intake.ignored + self._publisher.activity.ignored),
            self._pool.lag_seconds,
            self._journal.trouble,
            self._pool.latencies,
            self._config.settings.metrics,
            self._pool.restarts,
            self._intake.adapters,
            broker=self.connection.health(),
            restoring=self._pool.restoring,
            reload_failed=self._reloader.has_failed,
        )

    async def run(self, stop: asyncio.Event, companion: "Companion | None") -> None:
        """Serve until `stop` is set or the companion returns. A task that fails stops the rest."""
        try:
            await self._run(stop, companion)
        finally:
            self._pool.kill()

    async def _run(self, stop: asyncio.Event, companion: "Companion | None") -> None:
        connecting = asyncio.create_task(self._connect())
        writing = asyncio.create_task(self._writer.run())
        working = asyncio.create_task(self._pool.run(self._listening_since))
        others: list[asyncio.Task[object]] = [asyncio.create_task(stop.wait())]
        others.append(asyncio.create_task(self._reloader.run(self._configure)))
        if companion:
            others.append(asyncio.create_task(companion(self)))
        tasks = [connecting, writing, working, *others]
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)

        log.info("stopping")
        await cancel(*others)
        self._writer.close()
        await wait_at_most(GRACE_SECONDS, self._caught_up())
        self._pool.stop()
        await asyncio.wait([working], timeout=GRACE_SECONDS)
        workers_have_stopped = working.done() and not working.exception()
        await cancel(working)
        outbox = self._publisher.outbox
        if self.connection.ready.is_set():
            await wait_at_most(GRACE_SECONDS, outbox.wait_until_empty())
        await cancel(connecting, writing)
        self._journal.close()
        if workers_have_stopped:
            await wait_at_most(CHECKPOINTING_SECONDS, self._pool.save())
        if self._pool.backlog or outbox:
            log.warning(
                "stopped with work left in the journal", unread=self._pool.backlog, unsent=len(outbox)
            )
        for task in done:
            task.result()

    def _configure(self, config: Config) -> None:
        self._config, self._intake.admission.settings = config, config.settings
        self._pool.configure(config)

    def _first_sample(self) -> str:
        return first_sample(self.connection.broker, self.topics, self._config.models)

    async def _caught_up(self) -> None:
        await self._writer.is_idle.wait()
        await self._pool.is_idle.wait()

    async def _connect(self) -> None:
        # A worker treats all that is in the journal at its start as a recovery, so new entries must wait.
        await self._pool.has_started.wait()
        await self.connection.run()

    def _listening_since(self) -> float:
        return math.inf if self._journal.trouble else self.connection.ready_since


Companion = Callable[[Daemon], Coroutine[None, None, None]]


async def serve(
    config: Config,
    companion: Companion | None = None,
    *,
    any_free_port: bool = False,
    load: Callable[[], Config] | None = None,
) -> None:
    """Run until SIGINT or SIGTERM. With `any_free_port`, a free port stands in for a busy default one.

    On SIGHUP, `load` gives the configuration again.
    """
    set_on_signal(stop := asyncio.Event())
    reloader = Reloader(config, load)
    async with AsyncExitStack() as stack:
        stack.enter_context(claim(config.state_dir))
        may_move = any_free_port and config.http is DEFAULT_HTTP
        http = stack.enter_context(listen_on(config.http, "--http", or_any_port=may_move))
        broker = config.mqtt
        if isinstance(broker, Address):
            from pfstream.service.mqtt.embedded import embedded_broker  # amqtt is slow to import

            may_move = any_free_port and broker is DEFAULT_LISTEN
            listener = stack.enter_context(listen_on(broker, "--listen", or_any_port=may_move))
            await stack.enter_async_context(embedded_broker(listener, config.access))
            login = config.access.username, config.access.password
            broker = Broker(reachable_at(listener), *login, is_embedded=True)
            log.info("embedded broker started; it keeps nothing", broker=str(broker))

        collect_garbage_seldom()
        daemon = Daemon(config, broker, reachable_at(http), reloader)
        await stack.enter_async_context(daemon.server.serving(http))
        log.info(
            "serving",
            page=f"http://{daemon.http}/",
            metrics=f"http://{daemon.http}/metrics",
            state_dir=str(config.state_dir),
        )
        await daemon.run(stop, companion)
