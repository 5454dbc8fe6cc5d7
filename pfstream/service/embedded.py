"""A broker inside the daemon, for trying out and bench use: it keeps nothing and checks no passwords."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker
from amqtt.session import Session

SHUTDOWN_SECONDS = 2.0


class _Broker(Broker):  # type: ignore[misc]  # amqtt ships no types
    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        # amqtt 0.12 sends each new client the retained messages of every other client's subscriptions.
        if any(subscriber is session for subscriber, _ in self._subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)


@asynccontextmanager
async def embedded_broker(listener: socket.socket) -> AsyncIterator[None]:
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
                adapters = StreamReaderAdapter(reader), StreamWriterAdapter(writer)
                await broker.external_connected(*adapters, "default")
        finally:
            writer.close()

    await broker.start()
    server = await asyncio.start_server(serve_client, sock=listener)
    try:
        yield
    finally:
        server.close()
        with suppress(TimeoutError):
            async with asyncio.timeout(SHUTDOWN_SECONDS):
                await broker.shutdown()
