"""The daemon's connection to the broker, made again whenever it breaks."""

import asyncio
import math
import random
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

import aiomqtt
import structlog

from pfstream.service.addresses import Broker
from pfstream.service.mqtt.client import IN_FLIGHT, Client, Session, publish
from pfstream.service.mqtt.intake import JournalWriter
from pfstream.service.mqtt.publisher import Outbox
from pfstream.service.tasks import wait_at_most
from pfstream.service.topics import INBOUND

# The wait doubles between these, so a blip costs little and a restarted broker is found within seconds.
SHORTEST_RETRY_SECONDS, LONGEST_RETRY_SECONDS = 0.1, 5.0
# The time allowed for publishing `offline`. It is less than a cancelled task is given to end.
FAREWELL_SECONDS = 1.0
# Device adapters hold readings briefly and send keep-alives. Several checks a second keep both on time.
DEVICE_TICK_SECONDS = 0.25

log = structlog.get_logger()


class MqttConnection:
    def __init__(
        self,
        broker: Broker,
        client_id: str,
        writer: JournalWriter,
        outbox: Outbox,
        before_connecting: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        self.broker = broker
        self.ready = asyncio.Event()
        """Set while connected and subscribed."""
        self.ready_since = math.inf
        self._writer, self._outbox, self._before_connecting = writer, outbox, before_connecting
        self._topics, self._translator = writer.intake.topics, writer.intake.translator
        # Under one id, a new connection resumes the session, and displaces a half-dead one with its will.
        self._client_id = client_id

    async def run(self) -> None:
        """Stay connected until cancelled."""
        delay, last_cause = SHORTEST_RETRY_SECONDS, None
        while True:
            await self._writer.has_room.wait()
            began = time.monotonic()
            try:
                if self._before_connecting:
                    await self._before_connecting()
                await self._connect_and_serve()
            except* aiomqtt.MqttError as errors:
                cause = str(errors.exceptions[0])
                if self.ready.is_set():
                    log.warning("broker lost; reconnecting", broker=str(self.broker), cause=cause)
                    # A broker that accepts us and then hangs up at once still earns a longer wait.
                    if time.monotonic() - began > delay:
                        delay = SHORTEST_RETRY_SECONDS
                elif cause != last_cause:
                    log.warning("waiting for the broker", broker=str(self.broker), cause=cause)
                last_cause = cause
            finally:
                self.ready.clear()
                self.ready_since = math.inf
                self._writer.flush(everything=True)
                self._writer.intake.start_afresh()
            await asyncio.sleep(delay * random.uniform(0.5, 1))
            delay = min(2 * delay, LONGEST_RETRY_SECONDS)

    async def _connect_and_serve(self) -> None:
        status = self._topics.status
        will = aiomqtt.Will(status, "offline", qos=1, retain=True)
        session = Session(Client(self.broker, self._client_id, will), self._writer.receive)
        async with session.client as client:
            try:
                await self._subscribe(client)
                await publish(client, status, "online", retain=True)
                self._outbox.repeat_retained()
                self.ready.set()
                self.ready_since = time.time()
                log.info("connected", broker=str(self.broker), samples=self._topics.of("+", "sample"))
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self._send_results(session))
                    tasks.create_task(self._poll_devices(client))
                    # Messages go straight to the writer, so this only raises, when the connection drops.
                    tasks.create_task(anext(client.messages))
            except asyncio.CancelledError:
                # A clean disconnection discards the will.
                with suppress(aiomqtt.MqttError):
                    await wait_at_most(FAREWELL_SECONDS, publish(client, status, "offline", retain=True))
                raise

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        # A device's readings are dated on arrival, so a queue of old ones would be worse than a gap.
        wanted = dict.fromkeys(self._translator.subscriptions, 0)
        wanted |= {self._topics.of("+", channel): 1 for channel in INBOUND}
        for topic, qos in wanted.items():
            (granted,) = await client.subscribe(topic, qos=qos)
            if granted not in (0, 1):
                raise aiomqtt.MqttError(
                    f"the broker refused a subscription to {topic}; check its access list"
                )

    async def _send_results(self, session: Session) -> None:
        while True:
            await session.publish_all(await self._outbox.next_batch(IN_FLIGHT))
            self._outbox.confirm()

    async def _poll_devices(self, client: aiomqtt.Client) -> None:
        while True:
            self._writer.flush()
            for topic, payload in self._translator.keep_alives(time.time()):
                await publish(client, topic, payload)
            await asyncio.sleep(DEVICE_TICK_SECONDS)
