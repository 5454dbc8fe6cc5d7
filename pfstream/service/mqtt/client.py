"""The MQTT client. This is the only module that uses private members of aiomqtt or paho.

aiomqtt acknowledges a message on receipt, hides the flag of a redelivery, and reads without bound. The
daemon needs otherwise, so `Session` takes over its paho client. Paho still connects, subscribes and pings,
but it never sees a message or an acknowledgement, on which it would spend several times as long.
`tests/service/test_mqtt_client.py` fails
if a new release of either library moves one of the members used here.
"""

import asyncio
import math
import secrets
import socket
import ssl
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import aiomqtt
from paho.mqtt.client import Client as PahoClient
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from pfstream.service.addresses import Broker
from pfstream.service.mqtt.limits import FOR_EVER, IN_FLIGHT, BrokerLimits
from pfstream.service.mqtt.packets import (
    DISCONNECT,
    MOST_PACKET_BYTES,
    PINGRESP,
    PUBACK,
    PUBLISH,
    Packet,
    PacketReader,
    puback_packet,
    publish_packet,
)
from pfstream.service.mqtt.packets import Received as Received
from pfstream.service.security import explain_certificate
from pfstream.service.tasks import race
from pfstream.service.topics import Outbound

# Half of MQTT's customary 60 s, so that a dead connection is noticed within a minute.
KEEP_ALIVE_SECONDS = 30
# Mosquitto 2.0 loses one of these slots for each packet that it withholds as too large, and delivers nothing
# once they are gone. Its default is 20. Many more would keep its answers waiting behind a backlog.
UNACKNOWLEDGED = 1000
# MQTT 5's reason codes. From the first on they are failures.
FAILURE, UNSUPPORTED_VERSION, TAKEN_OVER, NO_RETAIN, NO_QOS = 0x80, 0x84, 0x8E, 0x9A, 0x9B
# "Bad user name or password" and "not authorised", in MQTT 3.1.1 and in 5.
LOGIN_REFUSALS = (4, 5, 134, 135)
# One read takes hundreds of ordinary samples.
CHUNK_BYTES = 2**16
# The user property in which a message names its sender.
SIGNATURE = "pfstream-daemon"


class NotConnected(aiomqtt.MqttError):
    """An attempt to connect failed. The text gives the cause and the cure."""

    def __init__(self, text: str, reason: int | None = None) -> None:
        super().__init__(text)
        self.reason = reason
        """The broker's reason code. A hang-up counts as `UNSUPPORTED_VERSION`, which it may mean."""


class Client(aiomqtt.Client):
    """Connects to a `Broker`, or says why not. Use it once: a reused one can report a refusal as success."""

    def __init__(self, broker: Broker, client_id: str = "", **options: Any) -> None:
        super().__init__(
            broker.address.host,
            broker.address.port,
            username=broker.username,
            password=broker.password,
            tls_context=(broker.tls_context or ssl.create_default_context()) if broker.uses_tls else None,
            identifier=client_id or f"pfstream-{secrets.token_hex(6)}",
            keepalive=KEEP_ALIVE_SECONDS,
            max_inflight_messages=IN_FLIGHT,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            **options,
        )
        self._broker, self.pending_calls_threshold = broker, IN_FLIGHT + 1
        self.limits = BrokerLimits()

    async def __aenter__(self) -> Self:
        try:
            return await super().__aenter__()
        except aiomqtt.MqttError as error:
            code = getattr(error, "rc", UNSUPPORTED_VERSION if isinstance(error, _HungUp) else None)
            raise NotConnected(_explain(error, self._broker), getattr(code, "value", code)) from None

    def _on_connect(self, paho: Any, userdata: Any, flags: Any, reason: Any, properties: Any = None) -> None:
        self.limits = BrokerLimits.stated_in(properties)
        super()._on_connect(paho, userdata, flags, reason, properties)

    def _on_disconnect(self, *arguments: Any, **options: Any) -> None:
        # TLS 1.3 refuses a client's certificate after the handshake; aiomqtt would wait for its timeout.
        if not self._connected.done():
            self._connected.set_exception(_HungUp())
        if not self._connected.cancelled():
            super()._on_disconnect(*arguments, **options)
        if self._disconnected.done() and not self._disconnected.cancelled():
            self._disconnected.exception()  # or asyncio logs it as never retrieved


class _HungUp(aiomqtt.MqttError):
    pass


def _explain(error: aiomqtt.MqttError, broker: Broker) -> str:
    cause = error.__context__
    if isinstance(error, aiomqtt.MqttCodeError):
        if error.rc not in LOGIN_REFUSALS:
            return f"the broker refused the connection ({error.rc}); its log should say why"
        trouble = "refused the user name or password" if broker.username else "wants a login"
        return f"the broker {trouble}; check PFSTREAM_MQTT_USERNAME and PFSTREAM_MQTT_PASSWORD"
    if isinstance(cause, ssl.SSLCertVerificationError):
        return f"the broker's {explain_certificate(cause)}"
    if isinstance(error, _HungUp) or isinstance(cause, ssl.SSLError | ConnectionResetError):
        if not broker.uses_tls:
            return "the broker hung up without an answer; if that port wants TLS, write mqtts://"
        return (
            "the broker broke off TLS; check that the port speaks it, and that PFSTREAM_MQTT_CERT_FILE "
            "names a client certificate from a CA that the broker trusts"
        )
    return f"cannot reach the broker ({error}); check the URL, and that the broker is running"


def name_of(reason: int) -> str:
    for kind in (PacketTypes.DISCONNECT, PacketTypes.PUBACK):
        with suppress(KeyError, ValueError):
            return str(ReasonCode(kind, identifier=reason)).lower()
    return f"reason {reason}"


async def publish(client: aiomqtt.Client, topic: str, payload: str, *, retain: bool = False) -> None:
    """Publish with QoS 1, and wait for the broker's acknowledgement."""

    async def hang_up() -> None:
        await asyncio.wait([client._disconnected])
        raise aiomqtt.MqttError(
            "the broker hung up, as it may if it allows no QoS 1, no packet so large, or not this topic"
        )

    # aiomqtt's own timeout uses `wait_for`, which on Python 3.11 can swallow a cancellation.
    try:
        async with asyncio.timeout(KEEP_ALIVE_SECONDS):
            await race(client.publish(topic, payload, qos=1, retain=retain, timeout=math.inf), hang_up())
    except TimeoutError:
        raise aiomqtt.MqttError("a message was not acknowledged") from None


class Publication(NamedTuple):
    topic: str
    channel: Outbound
    payload: str
    signature: str = ""
    """Names the sender, where the broker speaks MQTT 5."""

    @property
    def retain(self) -> bool:
        return self.channel != "event"


def signature_of(message: Received) -> str:
    properties = Properties(PacketTypes.PUBLISH)
    with suppress(Exception):  # paho rejects some text that brokers pass on, with no public error type
        properties.unpack(message.properties or b"\0")
    return str(dict(getattr(properties, "UserProperty", ())).get(SIGNATURE, ""))


def _signed(item: Publication, kind: int = PacketTypes.PUBLISH) -> Properties | None:
    if not item.signature:
        return None
    properties = Properties(kind)
    properties.UserProperty = (SIGNATURE, item.signature)
    return properties


@dataclass(frozen=True)
class Terms:
    """What a connection asks for. The will must suit the broker before the broker has stated its limits."""

    mqtt_5: bool = True
    will_qos: int = 1
    will_retained: bool = True

    def after(self, refusal: NotConnected) -> "Terms":
        """Lesser terms that answer the refusal; the same if there are none."""
        if not self.mqtt_5:
            return self
        return Terms(
            refusal.reason != UNSUPPORTED_VERSION,
            0 if refusal.reason == NO_QOS else self.will_qos,
            self.will_retained and refusal.reason != NO_RETAIN,
        )


class Session:
    """One connection of a persistent session, with manual acknowledgements. Enter its `client` to connect."""

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        will: Publication,
        terms: Terms,
        receive: Callable[["Session", Received], None],
    ) -> None:
        self.mqtt_5 = terms.mqtt_5
        self.client = Client(broker, client_id, **_session_options(will, terms))
        self._is_paused = self._is_behind = False
        self.refused: list[tuple[Publication, int]] = []
        """What the broker refused of the last batch, with its reason codes."""
        self.parting_reason = 0
        """The reason code with which the broker hung up, if it gave one."""
        self._paho, self._receive = self.client._client, receive
        self._unconfirmed: dict[int, Publication] = {}
        self._pings = 0
        self._answered = asyncio.Event()
        self._paho.disable_logger()
        BufferedSocket(self._paho, self._handle).install()

    @property
    def is_congested(self) -> bool:
        """Whether an answer may be missing only because we have not read as far as it."""
        return self._is_paused or self._is_behind

    def fits(self, item: Publication) -> bool:
        return self.client.limits.fits(item.topic, item.payload, len(self._properties(item)))

    async def publish_all(self, batch: Sequence[Publication]) -> None:
        """Publish, and wait until the broker has answered for all of it and is still there."""
        in_flight, sent, self.refused = self.client.limits.in_flight, 0, []
        try:
            async with asyncio.timeout(KEEP_ALIVE_SECONDS):
                while sent < len(batch):
                    await self._until(lambda: len(self._unconfirmed) < in_flight)
                    if not self._paho.socket():
                        raise aiomqtt.MqttError("the broker hung up")
                    some = batch[sent : sent + in_flight - len(self._unconfirmed)]
                    self._write(map(self._packet_of, some))
                    sent += len(some)
                # QoS 0 has no acknowledgement, and a broker may acknowledge a message and then hang up on it.
                self._pings += 1
                self._paho._send_pingreq()
                await self._until(lambda: not (self._unconfirmed or self._pings))
        except TimeoutError:
            self._is_behind = bool(self._pings)
            raise aiomqtt.MqttError("a message was not acknowledged") from None

    async def watch(self) -> None:
        """Raises when the connection ends."""
        with suppress(aiomqtt.MqttError):
            await anext(self.client.messages)  # none comes this way
        raise aiomqtt.MqttError("the broker hung up")

    def acknowledge(self, packet_ids: Iterable[int]) -> None:
        """Does nothing once this connection is over: on the next, an id may mean another message."""
        if self._paho.socket():
            self._write(map(puback_packet, filter(None, packet_ids)))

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

    def _packet_of(self, item: Publication) -> bytes:
        limits, packet_id = self.client.limits, 0
        if limits.qos:
            self._unconfirmed[packet_id := self._paho._mid_generate()] = item
        retain = item.retain and limits.retain
        return publish_packet(item.topic, item.payload, packet_id, retain, self._properties(item))

    def _properties(self, item: Publication) -> bytes:
        if not self.mqtt_5:
            return b""
        return bytes(signed.pack()) if (signed := _signed(item)) else b"\0"

    def _write(self, packets: Iterable[bytes]) -> None:
        """With one system call. Paho takes them for one acknowledgement, whose sending it does not report."""
        if joined := b"".join(packets):
            self._paho._packet_queue(PUBACK, joined, 0, 0)

    async def _until(self, is_done: Callable[[], bool]) -> None:
        while not is_done():
            self._answered.clear()
            await self._answered.wait()

    def _handle(self, packet: Packet) -> bytes:
        """Returns what paho is to see of it. It would copy a payload many times, and rejects some reasons."""
        kind = packet.kind
        if kind == PUBLISH:
            self._receive(self, packet.as_message(has_properties=self.mqtt_5))
            return b""
        self._answered.set()
        if kind == PUBACK:
            item = self._unconfirmed.pop(int.from_bytes(packet.body[:2]), None)
            if item and (reason := int.from_bytes(packet.body[2:3])) >= FAILURE:
                self.refused.append((item, reason))
            return b""
        if kind == DISCONNECT:
            self.parting_reason = int.from_bytes(packet.body[:1])
            return bytes([DISCONNECT, 0])
        if kind == PINGRESP:
            self._pings = max(self._pings - 1, 0)
        return packet.header + packet.body


def _session_options(will: Publication, terms: Terms) -> dict[str, Any]:
    signed = _signed(will, PacketTypes.WILLMESSAGE) if terms.mqtt_5 else None
    options = {"will": aiomqtt.Will(will.topic, will.payload, terms.will_qos, terms.will_retained, signed)}
    if not terms.mqtt_5:
        return options | {"clean_session": False}
    wishes = Properties(PacketTypes.CONNECT)
    wishes.SessionExpiryInterval = FOR_EVER
    wishes.MaximumPacketSize = MOST_PACKET_BYTES
    wishes.ReceiveMaximum = UNACKNOWLEDGED
    return options | {"protocol": aiomqtt.ProtocolVersion.V5, "clean_start": False, "properties": wishes}


class BufferedSocket:
    """Makes a paho client read many packets with one system call, and shows `handle` each first.

    On its own it makes three calls to read a packet, and each releases the GIL.
    """

    def __init__(self, paho: PahoClient, handle: Callable[[Packet], bytes]) -> None:
        self._paho, self._handle = paho, handle
        self._receive, self._read = paho._sock_recv, paho.loop_read
        self._packets, self._unread, self._has_ended = PacketReader(), bytearray(), False

    def install(self) -> None:
        vars(self._paho).update(_sock_recv=self._take, loop_read=self._read_chunk)

    def _read_chunk(self) -> MQTTErrorCode:
        """Handle a whole chunk, as nothing would wake us for the rest. Stop there, so a flood can pause."""
        try:
            chunk = self._receive(CHUNK_BYTES)
            packets = list(self._packets.feed(chunk))
        except BlockingIOError:
            return MQTTErrorCode.MQTT_ERR_SUCCESS
        except (OSError, ValueError):
            chunk, packets = b"", []
        self._has_ended = not chunk
        if chunk:
            # Any bytes show that the broker is alive, as when a long message holds up its answer to a ping.
            self._unread += b"".join(map(self._handle, packets)) or bytes([PINGRESP, 0])
        while not (error := self._read()) and self._unread:
            pass
        return error

    def _take(self, size: int) -> bytes:
        if not (self._unread or self._has_ended):
            raise BlockingIOError
        part = bytes(self._unread[:size])
        del self._unread[:size]
        return part
