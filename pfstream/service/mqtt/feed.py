"""Samples, published to a broker as a device would send them."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Iterable

import aiomqtt

from pfstream.errors import InputError
from pfstream.ingest.live.payloads import write_samples
from pfstream.ingest.live.topics import ASSET_RULE, is_asset_id
from pfstream.sample import Sample
from pfstream.service.addresses import parse_broker
from pfstream.service.mqtt.client import Client, NotConnected, publish
from pfstream.service.security import from_environment
from pfstream.service.topics import Topics

# A stock Mosquitto drops whatever passes 1,000 queued messages, so a fast feed sends few, large ones.
LARGEST_BATCH = 500
# Waveform points, which make a message of some hundreds of kilobytes.
LARGEST_BATCH_POINTS = 20_000
# At most 50 messages a second, however fast the replay.
SHORTEST_PAUSE_SECONDS = 0.02


def publish_samples(
    samples: Iterable[Sample],
    *,
    broker_url: str,
    asset: str,
    speed: float,
    seconds_per_unit: float = 1.0,
    prefix: str = "pfstream",
) -> int:
    """Publish at `speed` times real time, 0 being as fast as it goes. Returns the number of samples."""
    broker = from_environment(parse_broker(broker_url))
    if not is_asset_id(asset):
        raise InputError(f"--asset {asset!r:.60}: it cannot be part of a topic; {ASSET_RULE}")
    if not 0 <= speed < math.inf:
        raise InputError(f"--speed {speed:g}: not a speed; give a positive number, or 0 for no pauses")
    sent = 0

    async def send() -> None:
        nonlocal sent
        async with Client(broker) as client:
            async for batch in paced(samples, seconds_per_unit / speed if speed else 0.0):
                await publish(client, Topics(prefix).of(asset, "sample"), write_samples(batch))
                sent += len(batch)

    try:
        asyncio.run(send())
    except NotConnected as error:
        raise InputError(f"--broker {broker}: {error}") from None
    except aiomqtt.MqttError as error:
        raise InputError(
            f"--broker {broker}: the connection was lost after {sent} samples ({error}); "
            "check that the broker is running"
        ) from None
    return sent


async def paced(
    samples: Iterable[Sample], seconds_per_unit: float, largest: int = LARGEST_BATCH
) -> AsyncIterator[list[Sample]]:
    """Release each sample when the wall clock reaches its time, together with any others then due."""
    origin: float | None = None
    batch: list[Sample] = []
    points = 0
    for sample in samples:
        due = -math.inf
        if math.isfinite(offset := sample.t * seconds_per_unit):
            if origin is None:
                origin = time.monotonic() - offset
            due = origin + offset
        is_early = due > time.monotonic()
        if batch and (is_early or len(batch) == largest or points >= LARGEST_BATCH_POINTS):
            yield batch
            batch, points = [], 0
        if is_early:
            await asyncio.sleep(max(due - time.monotonic(), SHORTEST_PAUSE_SECONDS))
        batch.append(sample)
        points += 0 if sample.signal is None else sample.signal.size
    if batch:
        yield batch
