"""A broker inside the daemon, for trying out and bench use: it keeps nothing and has no TLS."""

import asyncio
import io
import socket
import struct
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import lru_cache, partial

import structlog
from amqtt.adapters import BufferReader, StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker
from amqtt.errors import AMQTTError, CodecError, MQTTError, NoDataError
from amqtt.mqtt.connect import ConnectPacket
from amqtt.session import Session

from pfstream.service.mqtt.packets import CONNECT, MOST_PACKET_BYTES, read_length
from pfstream.service.security import Access
from pfstream.service.tasks import wait_at_most

# A client that does not hang up must not keep the daemon from stopping.
SHUTDOWN_SECONDS = 2.0
# Ample for a slow link, yet a silent socket is not kept for ever.
CONNECT_PACKET_SECONDS = 10.0
# It has five fields of up to 64 kB each.
LONGEST_CONNECT_BYTES = 400_000
MQTT_3_1_1, MQTT_5 = 4, 5
# CONNACK packets. MQTT 5 has its own code for a wrong version, and ends with the length of its properties.
REFUSE_VERSION, REFUSE_LOGIN, REFUSE_MQTT_5 = b"\x20\x02\0\x01", b"\x20\x02\0\x05", b"\x20\x03\0\x84\0"
WRONG_VERSION = "it asks for MQTT {}; set it to MQTT 3.1.1, or run Mosquitto and give the daemon --broker"
TOO_LARGE = f"it sent a packet of over {MOST_PACKET_BYTES:,} bytes; send the samples in parts"
WARNINGS_REMEMBERED = 1000

log = structlog.get_logger()


class _Broker(Broker):  # type: ignore[misc]  # amqtt ships no types
    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        # amqtt 0.12 sends each new client the retained messages of every other client's subscriptions.
        if any(subscriber is session for subscriber, _ in self._subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)


class _Reader(StreamReaderAdapter):  # type: ignore[misc]
    """Gives amqtt the first packet, which we have read already, and then none that is too large."""

    def __init__(self, reader: asyncio.StreamReader, first: bytes, on_too_large: Callable[[], None]) -> None:
        super().__init__(reader)
        self._first, self._on_too_large = io.BytesIO(first), on_too_large

    async def read(self, n: int = -1) -> bytes:
        # amqtt asks for a payload all at once.
        if n > MOST_PACKET_BYTES:
            self._on_too_large()
            raise ConnectionResetError
        chunk: bytes = self._first.read(n) or await super().read(n)
        return chunk


async def _read_connect(reader: asyncio.StreamReader) -> tuple[bytes, int]:
    """The first packet, and its protocol level. amqtt would parse any level as its own, and fail."""
    header = await reader.readexactly(2)
    while (found := read_length(header, 1)) is None:
        header += await reader.readexactly(1)
    if header[0] != CONNECT or found[0] > LONGEST_CONNECT_BYTES:
        raise ValueError("this is not MQTT")
    body = await reader.readexactly(found[0])
    after_name = 2 + int.from_bytes(body[:2])
    return header + body, int.from_bytes(body[after_name : after_name + 1])


async def _admit(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, access: Access, warn: Callable[[str], None]
) -> bytes | None:
    """The client's first packet, or None if the client is refused."""
    try:
        async with asyncio.timeout(CONNECT_PACKET_SECONDS):
            first, level = await _read_connect(reader)
        if level != MQTT_3_1_1:
            warn(WRONG_VERSION.format(5 if level == MQTT_5 else 3.1))
            writer.write(REFUSE_MQTT_5 if level == MQTT_5 else REFUSE_VERSION)
            return None
        login = await ConnectPacket.from_stream(BufferReader(first))
    except (AMQTTError, CodecError, MQTTError, NoDataError, EOFError, TimeoutError, ValueError, struct.error):
        return None
    # amqtt's own check comes after it has let the newcomer displace a session with the same id.
    if not access.accepts(login.username, login.password):
        writer.write(REFUSE_LOGIN)
        return None
    return first


@asynccontextmanager
async def embedded_broker(listener: socket.socket, access: Access | None = None) -> AsyncIterator[None]:
    # An "external" listener leaves the socket to us, so amqtt never binds an address of its own.
    broker = _Broker(
        {
            "listeners": {"default": {"type": "external"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )

    @lru_cache(WARNINGS_REMEMBERED)  # A refused client tries again for ever, so each is logged once.
    def warn_once(host: str, cause: str) -> None:
        log.warning("the embedded broker refused a client", client=host, cause=cause)

    async def serve_client(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        warn = partial(warn_once, (writer.get_extra_info("peername") or ["unknown"])[0])

        def hang_up() -> None:
            warn(TOO_LARGE)
            writer.transport.abort()

        try:
            # Python 3.11 logs a traceback for a connection handler that ends by cancellation.
            with suppress(asyncio.CancelledError, ConnectionError):
                if first := await _admit(reader, writer, access or Access(), warn):
                    adapters = _Reader(reader, first, hang_up), StreamWriterAdapter(writer)
                    await broker.external_connected(*adapters, "default")
        finally:
            writer.close()

    await broker.start()
    server = await asyncio.start_server(serve_client, sock=listener)
    try:
        yield
    finally:
        server.close()
        await wait_at_most(SHUTDOWN_SECONDS, broker.shutdown())
