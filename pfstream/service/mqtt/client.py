"""The MQTT client. This is the only module that uses private members of aiomqtt or paho.

aiomqtt acknowledges a message on receipt, hides the flag of a redelivery, and reads without bound. The
daemon needs otherwise, so `Session` takes over its paho client. `tests/service/test_mqtt_client.py` fails
if a new release of either library moves one of the members used here.
"""

import asyncio
import hashlib
import io
import math
import secrets
import socket
import ssl
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import aiomqtt
from paho.mqtt.client import PUBACK, PUBLISH, MQTTMessage, error_string
from paho.mqtt.client import Client as PahoClient
from paho.mqtt.enums import MQTTErrorCode

from pfstream.service.addresses import Broker
from pfstream.service.topics import Outbound

# Half of MQTT's customary 60 s, so that a dead connection is noticed within a minute.
KEEP_ALIVE_SECONDS = 30
# Enough unconfirmed results to hide the round trip, and few to send again after a reconnection.
IN_FLIGHT = 200
# "Bad user name or password" and "not authorised", in MQTT 3.1.1 and in 5.
LOGIN_REFUSALS = (4, 5, 134, 135)
# One read takes hundreds of ordinary samples.
CHUNK_BYTES = 2**16


class NotConnected(aiomqtt.MqttError):
    """An attempt to connect failed. The text gives the cause and the cure."""


class Client(aiomqtt.Client):
    """Connects to a `Broker`, or says why not. Use it once: a reused one can report a refusal as success."""

    def __init__(self, broker: Broker, client_id: str = "", will: aiomqtt.Will | None = None) -> None:
        super().__init__(
            broker.address.host,
            broker.address.port,
            username=broker.username,
            password=broker.password,
            tls_context=(broker.tls_context or ssl.create_default_context()) if broker.uses_tls else None,
            identifier=client_id or f"pfstream-{secrets.token_hex(6)}",
            will=will,
            keepalive=KEEP_ALIVE_SECONDS,
            max_inflight_messages=IN_FLIGHT,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        self._broker, self.pending_calls_threshold = broker, IN_FLIGHT + 1

    async def __aenter__(self) -> Self:
        try:
            return await super().__aenter__()
        except aiomqtt.MqttError as error:
            raise NotConnected(_explain(error, self._broker)) from None

    def _on_disconnect(self, *arguments: Any, **options: Any) -> None:
        # TLS 1.3 refuses a client's certificate after the handshake; aiomqtt would wait for its timeout.
        if not self._connected.done():
            self._connected.set_exception(_HungUp())
        if not self._connected.cancelled():
            super()._on_disconnect(*arguments, **options)


class _HungUp(aiomqtt.MqttError):
    pass


def _explain(error: aiomqtt.MqttError, broker: Broker) -> str:
    cause = error.__context__
    if isinstance(error, aiomqtt.MqttCodeError) and error.rc in LOGIN_REFUSALS:
        trouble = "refused the user name or password" if broker.username else "wants a login"
        return f"the broker {trouble}; check PFSTREAM_MQTT_USERNAME and PFSTREAM_MQTT_PASSWORD"
    if isinstance(cause, ssl.SSLCertVerificationError):
        return (
            f"the broker's certificate is not trusted ({cause.verify_message.rstrip('.')}); name its CA in "
            "PFSTREAM_MQTT_CA_FILE, and use a host name that the certificate lists"
        )
    if isinstance(error, _HungUp) or isinstance(cause, ssl.SSLError | ConnectionResetError):
        if not broker.uses_tls:
            return "the broker hung up without an answer; if that port wants TLS, write mqtts://"
        return (
            "the broker broke off TLS; check that the port speaks it, and that PFSTREAM_MQTT_CERT_FILE "
            "names a client certificate from a CA that the broker trusts"
        )
    return f"cannot reach the broker ({error}); check the URL, and that the broker is running"


async def publish(client: aiomqtt.Client, topic: str, payload: str, *, retain: bool = False) -> None:
    """Publish with QoS 1, and wait for the broker's acknowledgement."""
    # aiomqtt's own timeout uses `wait_for`, which on Python 3.11 can swallow a cancellation.
    try:
        async with asyncio.timeout(KEEP_ALIVE_SECONDS):
            await client.publish(topic, payload, qos=1, retain=retain, timeout=math.inf)
    except TimeoutError:
        raise aiomqtt.MqttError("a message was not acknowledged") from None


@dataclass(frozen=True, slots=True)
class Publication:
    topic: str
    channel: Outbound
    payload: str

    @property
    def retain(self) -> bool:
        return self.channel != "event"


class Received(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    packet_id: int
    """0 at QoS 0, which is neither acknowledged nor sent again."""
    is_resent: bool

    @property
    def receipt(self) -> bytes:
        """A digest that is the same for a redelivery, but not for a new message with the same content."""
        return hashlib.sha256(f"{self.packet_id} {self.topic}\0".encode() + self.payload).digest()[:8]


class Session:
    """One connection of a persistent session, with manual acknowledgements. Create it before connecting."""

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
        BufferedSocket(self._paho).install()

    async def publish_all(self, batch: Iterable[Publication]) -> None:
        """Publish at QoS 1, and wait for the broker. aiomqtt would spend a task and a timer on each."""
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


class BufferedSocket:
    """Makes a paho client read and write many packets with one system call.

    On its own it makes three calls to read a packet and one to write it, and each releases the GIL.
    """

    def __init__(self, paho: PahoClient) -> None:
        self._paho = paho
        self._receive, self._read, self._write = paho._sock_recv, paho.loop_read, paho.loop_write
        self._chunk, self._unread, self._may_receive = io.BytesIO(), 0, False

    def install(self) -> None:
        vars(self._paho).update(_sock_recv=self._take, loop_read=self._read_chunk, loop_write=self._write_all)

    def _read_chunk(self) -> MQTTErrorCode:
        """Handle a whole chunk, as nothing would wake us for the rest. Stop there, so a flood can pause."""
        self._may_receive = True
        while not (error := self._read()) and self._unread:
            pass
        return error

    def _take(self, size: int) -> bytes:
        if not self._unread:
            if not self._may_receive:
                raise BlockingIOError
            self._may_receive = False
            chunk = self._receive(max(size, CHUNK_BYTES))
            self._chunk, self._unread = io.BytesIO(chunk), len(chunk)
        part = self._chunk.read(size)
        self._unread -= len(part)
        return part

    def _write_all(self) -> MQTTErrorCode:
        """Join the packets whose sending triggers no callback. The first may be partly sent, so it stays."""
        queue = self._paho._out_packet
        joined: list[bytes | bytearray] = []
        while len(queue) > 1 and len(queue[-1]["packet"]) < CHUNK_BYTES:
            command = queue[-1]["command"] & 0xF0
            if not (command == PUBACK or (command == PUBLISH and queue[-1]["qos"])):
                break
            joined.append((last := queue.pop())["packet"])
        if joined:
            last["packet"] = b"".join(reversed(joined))
            last["to_process"] = len(last["packet"])
            queue.append(last)
        return self._write()
