"""The daemon's connection to the broker, made again whenever it breaks."""

import asyncio
import math
import random
import time
from collections import deque
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field

import aiomqtt
import structlog

from pfstream.service.addresses import Broker
from pfstream.service.mqtt.client import (
    FAILURE,
    TAKEN_OVER,
    NotConnected,
    Publication,
    Received,
    Session,
    Terms,
    name_of,
)
from pfstream.service.mqtt.intake import JournalWriter
from pfstream.service.mqtt.limits import BrokerLimits
from pfstream.service.mqtt.presence import SHARED_SESSION, Presence
from pfstream.service.mqtt.publisher import Outbox
from pfstream.service.mqtt.sender import DROP_REASONS, Sender
from pfstream.service.tasks import race, wait_at_most
from pfstream.service.topics import INBOUND

# The wait doubles between these, so a blip costs little and a restarted broker is found within seconds.
SHORTEST_RETRY_SECONDS, LONGEST_RETRY_SECONDS = 0.1, 5.0
# The time allowed for publishing `offline`. It is less than a cancelled task is given to end.
FAREWELL_SECONDS = 1.0
# Device adapters hold readings briefly and send keep-alives. Several checks a second keep both on time.
DEVICE_TICK_SECONDS = 0.25
# So many unexplained hang-ups in so many seconds suggest an eviction, which older brokers do not name.
REPEATED_HANG_UPS, REPEATED_SECONDS = 4, 30.0

log = structlog.get_logger()


@dataclass(frozen=True)
class BrokerHealth:
    dropped: Mapping[str, int] = field(default_factory=lambda: dict.fromkeys(DROP_REASONS, 0))
    other_daemons: int = 0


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
        self._sender, self._presence = Sender(outbox), Presence(self._topics.status, client_id)
        self._limits = BrokerLimits()
        self._hang_ups = deque[float](maxlen=REPEATED_HANG_UPS)
        self._may_watch_status = True

    def health(self) -> BrokerHealth:
        return BrokerHealth(dict(self._sender.dropped), self._presence.other_daemons)

    async def run(self) -> None:
        """Stay connected until cancelled."""
        delay, last_cause = SHORTEST_RETRY_SECONDS, None
        while True:
            await self._writer.has_room.wait()
            began, settled = time.monotonic(), self._sender.settled_alone
            try:
                if self._before_connecting:
                    await self._before_connecting()
                await self._connect_and_serve()
            except* aiomqtt.MqttError as errors:
                cause = str(errors.exceptions[0])
                if self.ready.is_set():
                    log.warning("broker lost; reconnecting", broker=str(self.broker), cause=cause)
                    # A broker that accepts us and then hangs up at once still earns a longer wait,
                    # unless we are getting past the messages that make it do so.
                    if time.monotonic() - began > delay or self._sender.settled_alone > settled:
                        delay = SHORTEST_RETRY_SECONDS
                elif cause != last_cause:
                    log.warning("waiting for the broker", broker=str(self.broker), cause=cause)
                last_cause = cause
            finally:
                self.ready.clear()
                self.ready_since = math.inf
                self._writer.flush(everything=True)
                self._writer.intake.start_afresh()
            if self._presence.is_session_shared:
                delay = LONGEST_RETRY_SECONDS
            await asyncio.sleep(delay * random.uniform(0.5, 1))
            delay = min(2 * delay, LONGEST_RETRY_SECONDS)

    async def _connect_and_serve(self) -> None:
        async with AsyncExitStack() as stack:
            session = await self._connect(stack)
            try:
                await race(self._serve(session), session.watch())
            except aiomqtt.MqttError as error:
                raise aiomqtt.MqttError(self._explain_loss(session, error)) from None
            except asyncio.CancelledError:
                # A clean disconnection discards the will.
                with suppress(aiomqtt.MqttError):
                    await wait_at_most(FAREWELL_SECONDS, session.publish_all([self._presence.offline]))
                raise

    async def _connect(self, stack: AsyncExitStack) -> Session:
        """Ask for everything each time, since the broker may have been mended, and then for less."""
        terms = Terms(mqtt_5=not self.broker.is_embedded)
        self._presence.start_afresh()
        while True:
            session = Session(self.broker, self._client_id, self._presence.offline, terms, self._receive)
            try:
                await stack.enter_async_context(session.client)
                return session
            except NotConnected as refusal:
                if (lesser := terms.after(refusal)) == terms:
                    raise
                terms = lesser

    async def _serve(self, session: Session) -> None:
        if (limits := session.client.limits) != self._limits:
            self._limits = limits
            for loss in limits.losses():
                log.warning("the broker is limited", broker=str(self.broker), cause=loss)
        await self._subscribe(session.client)
        await self._say_online(session)
        self._outbox.repeat_retained()
        self.ready.set()
        self.ready_since = time.time()
        log.info("connected", broker=str(self.broker), samples=self._topics.of("+", "sample"))
        await race(self._sender.run(session), self._poll_devices(session), self._keep_status(session))

    def _receive(self, session: Session, message: Received) -> None:
        if message.topic == self._topics.status and not message.packet_id:
            self._presence.hear(message)
        else:
            self._writer.receive(session, message)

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
        # We can do without this one, so if the broker hangs up on it, the next connection leaves it out.
        self._may_watch_status = not self._may_watch_status
        if not self._may_watch_status:
            await client.subscribe(self._topics.status)
            self._may_watch_status = True

    async def _say_online(self, session: Session) -> None:
        await self._sender.send_alone(session, self._presence.announce(is_signed=session.mqtt_5))

    async def _keep_status(self, session: Session) -> None:
        while True:
            await self._presence.must_announce.wait()
            await self._say_online(session)

    async def _poll_devices(self, session: Session) -> None:
        while True:
            self._writer.flush()
            for topic, payload in self._translator.keep_alives(time.time()):
                await self._sender.send_alone(session, Publication(topic, "event", payload))
            await asyncio.sleep(DEVICE_TICK_SECONDS)

    def _explain_loss(self, session: Session, error: aiomqtt.MqttError) -> str:
        if refusal := self._sender.note_loss(session):
            return refusal
        if session.parting_reason == TAKEN_OVER or self._presence.is_session_shared:
            return f"another client has connected as {self._client_id}; {SHARED_SESSION}"
        if session.parting_reason >= FAILURE:
            return f"the broker hung up ({name_of(session.parting_reason)})"
        self._hang_ups.append(now := time.monotonic())
        if len(self._hang_ups) == REPEATED_HANG_UPS and now - self._hang_ups[0] < REPEATED_SECONDS:
            return f"{error}, as it does if another client connects as {self._client_id}; {SHARED_SESSION}"
        return str(error)
