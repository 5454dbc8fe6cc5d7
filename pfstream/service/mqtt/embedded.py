"""A broker inside the daemon, for trying out and bench use: it keeps nothing and has no TLS."""

import asyncio
import socket
import struct
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker
from amqtt.errors import AMQTTError, CodecError, MQTTError, NoDataError
from amqtt.mqtt.connack import NOT_AUTHORIZED, UNACCEPTABLE_PROTOCOL_VERSION, ConnackPacket
from amqtt.mqtt.connect import ConnectPacket
from amqtt.session import Session

from pfstream.service.security import Access
from pfstream.service.tasks import wait_at_most

# A client that does not hang up must not keep the daemon from stopping.
SHUTDOWN_SECONDS = 2.0
# Ample for a slow link, yet a silent socket is not kept for ever.
CONNECT_PACKET_SECONDS = 10.0
MQTT_3_1_1 = 4


class _Broker(Broker):  # type: ignore[misc]  # amqtt ships no types
    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        # amqtt 0.12 sends each new client the retained messages of every other client's subscriptions.
        if any(subscriber is session for subscriber, _ in self._subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)


class _Reader(StreamReaderAdapter):  # type: ignore[misc]
    """Lets the first packet be read twice: once for its login, and once by amqtt."""

    def __init__(self, reader: asyncio.StreamReader) -> None:
        super().__init__(reader)
        self._peeked = deque[bytes]()
        self._is_peeking = False

    async def peek(self) -> ConnectPacket:
        self._is_peeking = True
        packet = await ConnectPacket.from_stream(self)
        self._is_peeking = False
        return packet

    async def read(self, n: int = -1) -> bytes:
        if self._peeked and not self._is_peeking:
            return self._peeked.popleft()
        chunk: bytes = await super().read(n)
        if self._is_peeking:
            self._peeked.append(chunk)
        return chunk


async def _check_login(reader: _Reader, writer: StreamWriterAdapter, access: Access) -> bool:
    # amqtt's own check comes after it has let the newcomer displace a session with the same id.
    try:
        async with asyncio.timeout(CONNECT_PACKET_SECONDS):
            packet = await reader.peek()
    except (AMQTTError, CodecError, MQTTError, NoDataError, EOFError, TimeoutError, ValueError, struct.error):
        return False
    is_understood = packet.proto_level == MQTT_3_1_1
    if is_understood and access.accepts(packet.username, packet.password):
        return True
    refusal = NOT_AUTHORIZED if is_understood else UNACCEPTABLE_PROTOCOL_VERSION
    await ConnackPacket.build(0, refusal).to_stream(writer)
    return False


@asynccontextmanager
async def embedded_broker(listener: socket.socket, access: Access | None = None) -> AsyncIterator[None]:
    # An "external" listener leaves the socket to us, so amqtt never binds an address of its own.
    broker = _Broker(
        {
            "listeners": {"default": {"type": "external"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )

    async def serve_client(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            # Python 3.11 logs a traceback for a connection handler that ends by cancellation.
            with suppress(asyncio.CancelledError, ConnectionError):
                adapters = _Reader(reader), StreamWriterAdapter(writer)
                if access is None or access.password is None or await _check_login(*adapters, access):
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
