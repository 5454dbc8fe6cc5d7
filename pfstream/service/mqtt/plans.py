"""Sends a plan to a running daemon, and waits for the answer to it."""

import asyncio
import json
import secrets
from collections.abc import Mapping
from contextlib import suppress

import aiomqtt

from pfstream.errors import InputError
from pfstream.ingest.live.payloads import PlanCommand, write_plan
from pfstream.ingest.live.topics import ASSET_RULE, is_asset_id
from pfstream.service.addresses import parse_broker
from pfstream.service.mqtt.client import Client, NotConnected, publish
from pfstream.service.security import from_environment
from pfstream.service.topics import Topics
from pfstream.tracker.results import Message


def send_plan(
    fields: Mapping[str, object], *, broker_url: str, asset: str, prefix: str, timeout_s: float
) -> Message:
    """Raises `InputError` if the daemon refuses the plan, and `OSError` if no answer comes."""
    broker, topics = from_environment(parse_broker(broker_url)), Topics(prefix)
    if not is_asset_id(asset):
        raise InputError(f"--asset {asset!r:.60}: it cannot be part of a topic; {ASSET_RULE}")
    if not all(map(is_asset_id, prefix.split("/"))):
        raise InputError(f"--prefix {prefix!r:.60}: it cannot start a topic; give the daemon's mqtt.prefix")
    command = PlanCommand(fields, secrets.token_hex(6))

    async def ask() -> Message:
        async with Client(broker) as client:
            for topic in topics.of(asset, "plan"), topics.of(asset, "event"):
                await client.subscribe(topic, qos=1)
            await publish(client, topics.of(asset, "command"), write_plan(command))
            async with asyncio.timeout(timeout_s):
                while True:
                    heard = await anext(client.messages)
                    with suppress(ValueError):  # a withdrawn plan is an empty payload
                        message = json.loads(heard.payload)
                        if isinstance(message, dict) and message.get("id") == command.id:
                            return message

    try:
        answer = asyncio.run(ask())
    except NotConnected as error:
        raise ConnectionError(f"--broker {broker}: {error}") from None
    except aiomqtt.MqttError as error:
        cure = "the broker's log should say why"
        raise ConnectionError(f"--broker {broker}: the connection was lost ({error}); {cure}") from None
    except TimeoutError:
        raise TimeoutError(
            f"no answer on {topics.of(asset, 'plan')} in {timeout_s:g} s; check that a daemon uses this "
            "broker and prefix, and that the access list allows the topic. "
            "A daemon that is stopped or behind may still take the plan later"
        ) from None
    if answer["type"] == "event":
        raise InputError(answer["message"])
    return answer
