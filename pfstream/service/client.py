"""An aiomqtt client, set up the one way that the daemon and the feeds need."""

import asyncio
import math
import secrets
import socket
from collections.abc import Callable

import aiomqtt

from pfstream.service.addresses import Broker

KEEP_ALIVE_SECONDS = 30
IN_FLIGHT = 200


def new_client_id() -> str:
    return f"pfstream-{secrets.token_hex(6)}"


def new_client(
    broker: Broker,
    client_id: str,
    *,
    will: aiomqtt.Will | None = None,
    on_message: Callable[[aiomqtt.Message], None] = lambda message: None,
) -> aiomqtt.Client:
    """A client for one connection: a reused one can report success when it was refused."""

    class Handover(asyncio.Queue[aiomqtt.Message]):
        # aiomqtt abandons its queue when the connection drops, acknowledged messages and all.
        def put_nowait(self, message: aiomqtt.Message) -> None:
            on_message(message)

    client = aiomqtt.Client(
        broker.address.host,
        broker.address.port,
        username=broker.username,
        password=broker.password,
        identifier=client_id,
        will=will,
        keepalive=KEEP_ALIVE_SECONDS,
        queue_type=Handover,
        max_inflight_messages=IN_FLIGHT,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    client.pending_calls_threshold = IN_FLIGHT + 1
    return client


async def publish(client: aiomqtt.Client, topic: str, payload: str, *, retain: bool = False) -> None:
    """Publish with QoS 1, and wait for the broker's acknowledgement."""
    # aiomqtt's own timeout uses `wait_for`, which on Python 3.11 can swallow a cancellation.
    try:
        async with asyncio.timeout(KEEP_ALIVE_SECONDS):
            await client.publish(topic, payload, qos=1, retain=retain, timeout=math.inf)
    except TimeoutError:
        raise aiomqtt.MqttError("a message was not acknowledged") from None
