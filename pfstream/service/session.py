"""One connection of a lasting MQTT session, on which we say when a message is acknowledged.

aiomqtt acknowledges on receipt, hides the flag of a redelivery, and reads without bound. All that reaches
into it and its paho client is here and in `bulk`.
"""

import asyncio
import hashlib
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import aiomqtt
from paho.mqtt.client import MQTTMessage, error_string

from pfstream.service.bulk import Bulk
from pfstream.service.client import KEEP_ALIVE_SECONDS
from pfstream.service.outbox import Publication


class Received(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    packet_id: int
    """0 at QoS 0, which is neither acknowledged nor sent again."""
    is_resent: bool

    @property
    def receipt(self) -> bytes:
        """The same for a redelivery, but not for a new message that says the same."""
        return hashlib.sha256(f"{self.packet_id} {self.topic}\0".encode() + self.payload).digest()[:8]


class Session:
    """Wraps a client that has yet to connect."""

    def __init__(self, client: aiomqtt.Client, receive: Callable[["Session", Received], None]) -> None:
        self.client = client
        self._paho = client._client
        self._is_paused = False
        self._paho._clean_session = False
        self._paho.manual_ack_set(True)
        self._paho.on_message = lambda _, __, message: receive(self, _received(message))
        self._unconfirmed: set[int] = set()
        self._all_confirmed = asyncio.Event()
        self._paho.on_publish = self._on_publish
        self._paho.disable_logger()
        Bulk(self._paho).install()

    async def publish_all(self, batch: Iterable[Publication]) -> None:
        """At QoS 1, until the broker has them all. aiomqtt would spend a task and a timer on each."""
        self._all_confirmed.clear()
        for item in batch:
            sent = self._paho.publish(item.topic, item.payload, qos=1, retain=item.retain)
            if sent.rc:
                raise aiomqtt.MqttError(error_string(sent.rc))
            self._unconfirmed.add(sent.mid)
        try:
            async with asyncio.timeout(KEEP_ALIVE_SECONDS):
                await self._all_confirmed.wait()
        except TimeoutError:
            raise aiomqtt.MqttError("a message was not acknowledged") from None

    def acknowledge(self, packet_id: int) -> None:
        """Does nothing once this connection is over: on the next, the id may mean another message."""
        if packet_id and self._paho.socket():
            self._paho.ack(packet_id, 1)

    def pause(self) -> None:
        """Stop reading, so that the broker has to keep what comes next."""
        if socket := self._paho.socket():
            self._is_paused = True
            self.client._loop.remove_reader(socket.fileno())

    def resume(self) -> None:
        if self._is_paused and (socket := self._paho.socket()):
            self._is_paused = False
            if self.client._misc_task:
                self.client._misc_task.cancel()  # the call below starts another
            self.client._on_socket_open(self._paho, None, socket)

    def _on_publish(self, paho: Any, userdata: Any, packet_id: int, *reasons: Any) -> None:
        if packet_id not in self._unconfirmed:
            self.client._on_publish(paho, userdata, packet_id, *reasons)
            return
        self._unconfirmed.remove(packet_id)
        if not self._unconfirmed:
            self._all_confirmed.set()


def _received(message: MQTTMessage) -> Received:
    topic = message._topic.decode(errors="replace")
    packet_id = message.mid if message.qos else 0
    return Received(topic, bytes(message.payload), bool(message.retain), packet_id, bool(message.dup))
