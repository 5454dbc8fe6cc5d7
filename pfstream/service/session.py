"""One connection of a lasting MQTT session, on which we say when a message is acknowledged.

aiomqtt acknowledges on receipt, hides the flag of a redelivery, and reads without bound. All that reaches
into it and its paho client is here.
"""

import hashlib
from collections.abc import Callable
from typing import NamedTuple

import aiomqtt
from paho.mqtt.client import MQTTMessage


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


def _received(message: MQTTMessage) -> Received:
    topic = message._topic.decode(errors="replace")
    packet_id = message.mid if message.qos else 0
    return Received(topic, bytes(message.payload), bool(message.retain), packet_id, bool(message.dup))
