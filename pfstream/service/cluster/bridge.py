"""The bridge: the daemon's MQTT side. One is active, and any others stand by."""

import asyncio
from contextlib import suppress

import structlog

from pfstream.errors import InputError
from pfstream.service.addresses import Broker
from pfstream.service.cluster.jetstream import Fenced
from pfstream.service.cluster.journal import Journal, StreamRecorder
from pfstream.service.cluster.leases import BRIDGE, LISTENING, Leases
from pfstream.service.cluster.relay import Relay
from pfstream.service.cluster.role import Role, RoleSnapshot, race
from pfstream.service.cluster.settings import Cluster
from pfstream.service.config import Config
from pfstream.service.intake import Intake
from pfstream.service.link import Link

GRACE_SECONDS = 3.0

log = structlog.get_logger()


class LeasedLink(Link):
    leases: Leases

    async def _connect_and_serve(self) -> None:
        # A bridge that was frozen must not take the session back, and send its old results.
        await self.leases.hold(BRIDGE)
        await super()._connect_and_serve()


class Bridge(Role):
    name = "bridge"

    def __init__(self, config: Config, cluster: Cluster) -> None:
        if not isinstance(config.mqtt, Broker):
            raise InputError("bridge: it needs the devices' broker; give --broker mqtt://HOST:PORT")
        super().__init__(config, cluster)
        self._broker, self._intake = config.mqtt, Intake(config)
        self._active: tuple[Link, Journal, Relay] | None = None

    def snapshot(self) -> RoleSnapshot:
        link, journal, relay = self._active or (None, None, None)
        lags = journal.lags() if journal else {}
        return RoleSnapshot(
            reports=[],
            subscribed=bool(link and link.ready.is_set()),
            backlog=0,
            ignored=dict(self._intake.ignored),
            lag_seconds=max(lags.values(), default=0.0),
            store_trouble=self.trouble,
            role=self.name,
            is_active=bool(link),
            lags=lags,
            gaps=sum(reader.gaps for reader in relay.readers) if relay else 0,
        )

    async def work(self) -> None:
        while not self.stop.is_set():
            await race(self._stand_by(), self.stop.wait())
            try:
                if not self.stop.is_set():
                    await race(self.leases.keep(BRIDGE), self._carry())
            except* Fenced:
                log.warning("another bridge has taken over; standing by")
            finally:
                self._active = None
            for key in (LISTENING, BRIDGE):
                await self.leases.release(key)

    async def _stand_by(self) -> None:
        # Two looks, because after an election in NATS the holder needs a moment to renew.
        was_free = True
        while True:
            is_free = BRIDGE not in await self.leases.taken()
            if is_free and was_free and await self.leases.try_to_hold(BRIDGE):
                return
            was_free = is_free
            await self.leases.pause()

    async def _carry(self) -> None:
        journal = Journal(self.js, self.layout)
        await journal.take_over()
        recorder = StreamRecorder(journal, self._intake)
        relay = Relay(self.js, self.layout, self.config.topics, journal.note_answered)
        # Every bridge has this id, so each resumes the session of the last.
        link = LeasedLink(self._broker, f"{self.settings.name}-bridge", recorder, relay.outbox)
        link.leases = self.leases
        self._active = link, journal, relay
        log.info("this bridge is active")

        async def finish() -> None:
            await self.stop.wait()
            recorder.close()
            with suppress(TimeoutError):
                async with asyncio.timeout(GRACE_SECONDS):
                    await recorder.is_idle.wait()
                    await relay.bookmark()

        await race(link.maintain(), recorder.record(), relay.run(), self._vouch(link), finish())

    async def _vouch(self, link: Link) -> None:
        """Tell the workers that a silence is the asset's own."""
        while True:
            await link.ready.wait()
            await self.leases.try_to_hold(LISTENING)
            await self.leases.pause()
