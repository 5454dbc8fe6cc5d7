"""A daemon's or a cluster's assets, as an operator's terminal sees and commands them through the broker."""

import asyncio
import json
from collections.abc import Awaitable, Callable, Collection, Mapping
from contextlib import suppress
from functools import partial
from typing import TypeVar

import aiomqtt

from pfstream.errors import InputError
from pfstream.ingest.live.topics import is_asset_id
from pfstream.service.addresses import parse_broker
from pfstream.service.mqtt.client import Client, NotConnected, publish
from pfstream.service.security import from_environment
from pfstream.service.topics import NOTHING_TO_RESET, Topics
from pfstream.tracker.results import Message

T = TypeVar("T")

# A broker does not say when it has sent all that is retained, so this much quiet is taken for the end.
QUIET_SECONDS = 0.4
# The event that ends each command.
ANSWERS = {"reset": "reset", "forget": "forgotten", "rename": "renamed", "retrack": "retrack_finished"}


class Fleet:
    def __init__(self, broker_url: str, prefix: str, timeout_s: float) -> None:
        if not all(map(is_asset_id, prefix.split("/"))):
            raise InputError(
                f"--prefix {prefix!r:.60}: it cannot start a topic; give the daemon's mqtt.prefix"
            )
        self._broker, self._topics = from_environment(parse_broker(broker_url)), Topics(prefix)
        self._timeout_s = timeout_s

    def retained(self, channel: str, asset: str = "+") -> dict[str, Message]:
        """Each asset's latest message on a channel."""

        async def collect(client: aiomqtt.Client) -> dict[str, Message]:
            found: dict[str, Message] = {}
            await client.subscribe(f"{self._topics.prefix}/{asset}/{channel}")
            with suppress(TimeoutError):
                async with asyncio.timeout(QUIET_SECONDS) as quiet:
                    async for heard in client.messages:
                        if message := _message(heard):
                            found[message["asset"]] = message
                        if heard.retain:
                            quiet.reschedule(asyncio.get_running_loop().time() + QUIET_SECONDS)
            return found

        return self._connected(collect)

    def command(
        self, assets: Collection[str], command: Mapping[str, str], report: Callable[[Message], None]
    ) -> list[Message]:
        """Send each asset the command, `report` what comes of it, and return the refusals."""
        waiting, verb, refusals = set(assets), command["command"], []

        async def send(client: aiomqtt.Client) -> None:
            # A broker that grants only QoS 0 would hang up on more. The answer confirms the command anyway.
            (granted,) = await client.subscribe(self._topics.of("+", "event"), qos=1)
            deliver = client.publish if granted == 0 else partial(publish, client)
            for asset in assets:
                await deliver(self._topics.of(asset, "command"), json.dumps(command))
            async with asyncio.timeout(self._timeout_s) as patience:
                while waiting:
                    event = _message(await anext(client.messages)) or {}
                    name, asset = str(event.get("name")), str(event.get("asset", ""))
                    if name == "renamed" and asset == command.get("to"):
                        (asset,) = assets
                    if asset not in waiting or "id" in event:  # a plan's refusal is not ours
                        continue
                    if name == "command_refused" or event.get("message") == NOTHING_TO_RESET:
                        refusals.append(event)
                    elif name == ANSWERS[verb] or name.startswith(f"{verb}_"):
                        report(event)
                    else:
                        continue
                    if name in ("command_refused", ANSWERS[verb]):
                        waiting.remove(asset)
                    # A tenth of a long journal may take hours.
                    now = asyncio.get_running_loop().time()
                    patience.reschedule(None if verb == "retrack" else now + self._timeout_s)

        try:
            self._connected(send)
        except TimeoutError:
            raise TimeoutError(
                f"no answer for {', '.join(sorted(waiting)[:5])} in {self._timeout_s:g} s; check that "
                "a daemon uses this broker and prefix, and that the access list allows the topic. "
                "A daemon that is stopped or behind may still obey later"
            ) from None
        return refusals

    def _connected(self, work: Callable[[aiomqtt.Client], Awaitable[T]]) -> T:
        async def run() -> T:
            async with Client(self._broker) as client:
                return await work(client)

        try:
            return asyncio.run(run())
        except NotConnected as error:
            raise ConnectionError(f"--broker {self._broker}: {error}") from None
        except aiomqtt.MqttError as error:
            cure = "the broker's log should say why"
            raise ConnectionError(
                f"--broker {self._broker}: the connection was lost ({error}); {cure}"
            ) from None


def _message(heard: aiomqtt.Message) -> Message | None:
    """None for a withdrawal, and for what is not one of the topic's own asset's messages."""
    with suppress(ValueError):
        message = json.loads(heard.payload)
        if isinstance(message, dict) and message.get("asset") == heard.topic.value.split("/")[-2]:
            return message
    return None
