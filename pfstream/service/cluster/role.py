"""What the bridge and the worker share: starting, stopping, health and metrics."""

import asyncio
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import structlog
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from pfstream.service.addresses import listen_on, reachable_at
from pfstream.service.cluster.jetstream import JetStream, Layout, Leases
from pfstream.service.cluster.settings import Cluster
from pfstream.service.config import DEFAULT_HTTP, Config
from pfstream.service.http.metrics import Snapshot
from pfstream.service.http.server import HttpServer
from pfstream.service.mqtt.publisher import ActivityLog
from pfstream.service.reload import Reloader
from pfstream.service.storage.history import Row
from pfstream.service.tasks import CANCELLING_SECONDS, race, set_on_signal, wait_at_most

# The time for handing over. After it the role just exits, and its successor replays the journal.
STOPPING_SECONDS = 20.0

log = structlog.get_logger()


@dataclass(frozen=True)
class RoleSnapshot(Snapshot):
    role: str = ""
    is_active: bool = False
    lags: Mapping[int, float] = field(default_factory=dict)
    gaps: int = 0

    @property
    def trouble(self) -> str | None:
        if self.role == "bridge" and self.is_active:
            return super().trouble
        return self.store_trouble or self.restoring_trouble

    def collect(self) -> Iterator[Metric]:
        for family in super().collect():
            # Only the active bridge is meant to be connected.
            if family.name != "pfstream_broker_connected" or (self.role == "bridge" and self.is_active):
                yield family
        active = GaugeMetricFamily("pfstream_cluster_active", "0 while standing by.", labels=["role"])
        active.add_metric([self.role], int(self.is_active))
        lag = GaugeMetricFamily(
            "pfstream_partition_lag_seconds", "Longest wait for a result.", labels=["role", "partition"]
        )
        for partition, seconds in sorted(self.lags.items()):
            lag.add_metric([self.role, str(partition)], seconds)
        yield from (active, lag)
        yield CounterMetricFamily("pfstream_stream_gaps", "Times that retention outran a reader.", self.gaps)


class Role:
    name: str

    def __init__(self, config: Config, cluster: Cluster) -> None:
        self.config, self.settings = config, cluster.settings
        self.js, self.layout = JetStream(cluster), Layout(cluster.settings)
        self.leases = Leases(self.js, self.layout)
        self.activity = ActivityLog()
        self.stop = asyncio.Event()
        self._has_joined = False
        self._reloader: Reloader | None = None

    @property
    def trouble(self) -> str | None:
        return self.js.trouble or (None if self._has_joined else "waiting for JetStream")

    @property
    def reload_failed(self) -> bool:
        return bool(self._reloader and self._reloader.has_failed)

    def snapshot(self) -> RoleSnapshot:
        raise NotImplementedError

    async def stored_history(self, asset: str) -> list[Row]:
        """Only a worker has assets."""
        return []

    async def work(self) -> None:
        """Work until `stop` is set and the work has been handed over."""
        raise NotImplementedError

    def configure(self, config: Config) -> None:
        self.config = config

    async def serve(self, load: Callable[[], Config] | None = None) -> None:
        """Serve until SIGINT or SIGTERM. On SIGHUP, `load` gives the configuration again."""
        set_on_signal(self.stop)
        self._reloader = reloader = Reloader(self.config, load)
        # Several roles may share a machine.
        with listen_on(self.config.http, "--http", or_any_port=self.config.http is DEFAULT_HTTP) as http:
            server = HttpServer(
                self.config.access, self.snapshot, self.activity.histories, lambda: "", self.stored_history
            )
            async with server.serving(http):
                log.info("serving", role=self.name, metrics=f"http://{reachable_at(http)}/metrics")
                await race(self._join_and_work(), self._stopping_deadline(), reloader.run(self.configure))
        if self.js.client.is_connected:
            with suppress(OSError):
                await wait_at_most(CANCELLING_SECONDS, self.js.client.close())

    async def _join_and_work(self) -> None:
        await self.js.connect(f"pfstream {self.name}")
        await self.layout.create(self.js, int(self.config.settings.store.journal_mb * 1e6))
        self._has_joined = True
        log.info("joined", cluster=self.settings.name, partitions=self.layout.partitions)
        await self.work()

    async def _stopping_deadline(self) -> None:
        await self.stop.wait()
        log.info("stopping")
        if self._has_joined and self.js.client.is_connected:
            await asyncio.sleep(STOPPING_SECONDS)
