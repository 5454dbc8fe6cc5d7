"""The daemon's connection to the broker, made again whenever it breaks."""

import asyncio
import math
import random
import time
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress

import aiomqtt
import structlog

from pfstream.ingest.devices import Ignored, Outcome, Translator
from pfstream.service.addresses import Broker
from pfstream.service.client import IN_FLIGHT, new_client, new_client_id, publish
from pfstream.service.inbox import Delivery
from pfstream.service.outbox import Outbox
from pfstream.service.topics import ASSET_RULE, INBOUND, Topics

SHORTEST_RETRY_SECONDS = 0.1
LONGEST_RETRY_SECONDS = 5.0
FAREWELL_SECONDS = 1.0
DEVICE_TICK_SECONDS = 0.25
MOST_DEVICE_WARNINGS = 1000

log = structlog.get_logger()


class Link:
    def __init__(
        self,
        broker: Broker,
        topics: Topics,
        translator: Translator,
        outbox: Outbox,
        deliver: Callable[[str, Delivery], None],
    ) -> None:
        self.broker = broker
        self.ready = asyncio.Event()
        """Set while connected and subscribed."""
        self.ignored = Counter[str]()
        self._topics = topics
        self._translator = translator
        self._warned: set[tuple[str, str]] = set()
        self._outbox = outbox
        self._deliver = deliver
        # Under one id, a new connection displaces a half-dead one, whose will could otherwise fire later.
        self._client_id = new_client_id()

    async def maintain(self) -> None:
        """Stay connected until cancelled."""
        delay, last_cause = SHORTEST_RETRY_SECONDS, None
        while True:
            began = time.monotonic()
            try:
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
                self._pass_on(self._translator.flush(math.inf), time.time())
                self._translator.start_afresh()
            await asyncio.sleep(delay * random.uniform(0.5, 1))
            delay = min(2 * delay, LONGEST_RETRY_SECONDS)

    async def _connect_and_serve(self) -> None:
        status = self._topics.status
        will = aiomqtt.Will(status, "offline", qos=1, retain=True)
        async with new_client(self.broker, self._client_id, will=will, on_message=self._receive) as client:
            try:
                await self._subscribe(client)
                await publish(client, status, "online", retain=True)
                self._outbox.repeat_retained()
                self.ready.set()
                log.info("connected", broker=str(self.broker), samples=self._topics.of("+", "sample"))
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self._send_results(client))
                    if self._translator.devices:
                        tasks.create_task(self._tend_devices(client))
                    # Messages go straight to `_receive`, so this only ever raises, when the link drops.
                    tasks.create_task(anext(client.messages))
            except asyncio.CancelledError:
                # A clean disconnection discards the will.
                with suppress(aiomqtt.MqttError, TimeoutError):
                    async with asyncio.timeout(FAREWELL_SECONDS):
                        await publish(client, status, "offline", retain=True)
                raise

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        for topic in (
            *(self._topics.of("+", channel) for channel in INBOUND),
            *self._translator.subscriptions,
        ):
            (granted,) = await client.subscribe(topic, qos=1)
            if granted not in (0, 1):
                raise aiomqtt.MqttError(
                    f"the broker refused a subscription to {topic}; check its access list"
                )

    async def _send_results(self, client: aiomqtt.Client) -> None:
        while True:
            batch = await self._outbox.next_batch(IN_FLIGHT)
            sending = [
                asyncio.create_task(publish(client, item.topic, item.payload, retain=item.retain))
                for item in batch
            ]
            await asyncio.gather(*sending)
            self._outbox.confirm()

    async def _tend_devices(self, client: aiomqtt.Client) -> None:
        while True:
            now = time.time()
            self._pass_on(self._translator.flush(now), now)
            for topic, payload in self._translator.keep_alives(now):
                await publish(client, topic, payload)
            await asyncio.sleep(DEVICE_TICK_SECONDS)

    def _receive(self, message: aiomqtt.Message) -> None:
        topic, now = message.topic.value, time.time()
        channel = self._topics.channel(topic)
        if channel is None:
            self._pass_on(self._translator.translate(topic, message.payload, message.retain, now), now)
        elif channel not in INBOUND:
            return  # an adapter's wildcard has caught one of our own results
        elif message.retain:
            # The broker repeats these at each subscription: an old reset would wipe a tracker every time.
            self._ignore("retained", topic, "it is an old, retained message; publish without retain")
        elif (source := self._topics.parse(topic)) is None:
            self._ignore("bad_topic", topic, f"the asset's id will not do; {ASSET_RULE}")
        else:
            asset, channel = source
            self._deliver(asset, Delivery(channel, message.payload, now))

    def _pass_on(self, outcomes: Iterable[Outcome], now: float) -> None:
        for outcome in outcomes:
            if not isinstance(outcome, Ignored):
                self._deliver(outcome.asset, Delivery("sample", outcome.payload, now))
                continue
            # A device repeats itself for ever, so each of its faults is logged once.
            fault = outcome.reason, outcome.topic[:250]
            if fault in self._warned or len(self._warned) >= MOST_DEVICE_WARNINGS:
                self.ignored[outcome.reason] += 1
            else:
                self._warned.add(fault)
                self._ignore(*outcome)

    def _ignore(self, reason: str, topic: str, cause: str) -> None:
        self.ignored[reason] += 1
        log.warning("message ignored", topic=topic[:250], cause=cause)
