"""Simulated assets that talk to the daemon over MQTT, as real ones would."""

import asyncio
import itertools
from dataclasses import dataclass

import aiomqtt

from pfstream.ingest.live.payloads import RESET, write_samples
from pfstream.model import load_model
from pfstream.sample import SECONDS_PER_UNIT, Sample
from pfstream.service.board import show_board
from pfstream.service.client import new_client, new_client_id, publish
from pfstream.service.daemon import Daemon
from pfstream.service.feed import paced
from pfstream.simulation import simulate

# A life's first message is full, so that there is a prediction to see however slow the speed.
SAMPLES_AT_ONCE, WINDOWS_AT_ONCE = 60, 4
# On the demo's clock: how long a finished life stays on show.
REST_SECONDS = 60.0
POLL_SECONDS = 0.02


@dataclass(frozen=True)
class Actor:
    asset: str
    model: str
    time_lapse: float
    """How much faster than the demo's clock it ages."""


# The machine and the motor live for weeks, so an hour of their lives takes five seconds of the ride.
CAST = (
    Actor("simulated-ebike", "ebike", 1),
    Actor("simulated-machine", "linear", 720),
    Actor("simulated-motor", "motor", 720),
)


async def perform(daemon: Daemon, *, speed: float, duration: float | None, seed: int) -> None:
    """Feed the daemon and show its results, for `duration` seconds or until cancelled."""
    await daemon.link.ready.wait()
    async with new_client(daemon.link.broker, new_client_id()) as client, asyncio.TaskGroup() as group:
        tasks = [group.create_task(_live(actor, daemon, client, speed, seed)) for actor in CAST]
        tasks.append(group.create_task(show_board(daemon, speed)))
        await asyncio.wait(tasks, timeout=duration)
        for task in tasks:
            task.cancel()


async def _live(actor: Actor, daemon: Daemon, client: aiomqtt.Client, speed: float, seed: int) -> None:
    model = load_model(actor.model)
    pace = SECONDS_PER_UNIT[model.time_unit] / (actor.time_lapse * speed)
    topic = daemon.topics.of(actor.asset, "sample")
    at_once = WINDOWS_AT_ONCE if model.settings.indicator else SAMPLES_AT_ONCE
    sent = 0

    async def send(batch: list[Sample]) -> None:
        nonlocal sent
        # At a speed that the daemon cannot keep up, this leaves little waiting at Ctrl-C.
        while _taken(daemon, actor.asset) < sent - at_once:
            await asyncio.sleep(POLL_SECONDS)
        sent += len(batch)
        await publish(client, topic, write_samples(batch))

    for life in itertools.count(seed):
        # A few samples at a time: a motor's whole life takes long to make, and Ctrl-C would wait for it.
        samples = simulate(model, life)
        await send(list(itertools.islice(samples, at_once)))
        async for batch in paced(samples, pace, at_once):
            await send(batch)
        await asyncio.sleep(REST_SECONDS / speed)
        await publish(client, daemon.topics.of(actor.asset, "command"), RESET)


def _taken(daemon: Daemon, asset: str) -> int:
    return sum(r.accepted + sum(r.refused.values()) for r in daemon.reports if r.asset == asset)
