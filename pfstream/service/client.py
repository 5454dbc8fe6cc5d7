"""An aiomqtt client, set up the one way that the daemon and the feeds need."""

import asyncio
import math
import secrets
import socket
import ssl
from collections.abc import Callable
from typing import Any, Self

import aiomqtt

from pfstream.service.addresses import Broker

KEEP_ALIVE_SECONDS = 30
IN_FLIGHT = 200
# "Bad user name or password" and "not authorised", in MQTT 3.1.1 and in 5.
LOGIN_REFUSALS = (4, 5, 134, 135)


class NotConnected(aiomqtt.MqttError):
    """An attempt to connect failed. The text gives the cause and the cure."""


class Client(aiomqtt.Client):
    """Takes its address, login and certificates from a `Broker`, and says why it could not connect."""

    def __init__(self, broker: Broker, **options: Any) -> None:
        self._broker = broker
        super().__init__(
            broker.address.host,
            broker.address.port,
            username=broker.username,
            password=broker.password,
            tls_context=(broker.tls_context or ssl.create_default_context()) if broker.uses_tls else None,
            **options,
        )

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

    client = Client(
        broker,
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
