"""Publishes the outbox, and keeps a message that the broker will not take from blocking the rest.

A broker may state a limit beforehand, refuse a message, or just hang up on it. After a hang-up, the
messages that were on their way are sent one at a time, which shows whether one of them was the cause.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import structlog

from pfstream.service.logs import RateLimiter
from pfstream.service.mqtt.client import Publication, Session, name_of
from pfstream.service.mqtt.limits import IN_FLIGHT
from pfstream.service.mqtt.publisher import Outbox

DropReason = Literal["too_large", "refused", "hung_up"]
DROP_REASONS: tuple[DropReason, ...] = get_args(DropReason)

# One hang-up may be the network's. So many, each while the same message was out alone, are not.
HANG_UPS_TO_DROP = 3
# Trying such a topic again costs every asset a reconnection, so it is done seldom.
BLOCKED_SECONDS = 3600.0
# MQTT 5's reason codes that blame a message: not authorised, bad topic, too large, bad payload.
NOT_AUTHORISED, TOO_LARGE = 0x87, 0x95
BLAMING = (NOT_AUTHORISED, 0x90, TOO_LARGE, 0x99)
# In a minute. The rest are summarised.
DROPS_LOGGED = 10
CURE = "check the broker's access list and its limits on size"

log = structlog.get_logger()


class Block(NamedTuple):
    """Messages on a topic that are not offered to the broker, because it hangs up on them."""

    from_length: int
    until: float


class Sender:
    def __init__(self, outbox: Outbox) -> None:
        self.dropped: dict[str, int] = dict.fromkeys(DROP_REASONS, 0)
        self.settled_alone = 0
        """Counts the results that were tried alone after a hang-up, and then taken or dropped."""
        self._outbox = outbox
        self._suspects = 0
        """So many at the head of the outbox were on their way at a hang-up."""
        self._alone: Publication | None = None
        self._hang_ups = Counter[str]()
        self._blocks: dict[str, Block] = {}
        self._turn = asyncio.Lock()
        self._limiter = RateLimiter(DROPS_LOGGED)

    async def run(self, session: Session) -> None:
        while True:
            batch = await self._outbox.next_batch(IN_FLIGHT)
            if self._suspects:
                await self.send_alone(session, batch[0])
                self._outbox.confirm(1)
                self._suspects -= 1
                self.settled_alone += 1
            else:
                async with self._turn:
                    self._suspects = len(batch)
                    await self._send(session, batch)
                    self._suspects = 0
                self._outbox.confirm()

    async def send_alone(self, session: Session, item: Publication) -> None:
        async with self._turn:
            # After a failure, it stays for `note_loss`.
            self._alone = item
            await self._send(session, [item])
            self._alone = None
            self._hang_ups.pop(item.topic, None)

    def note_loss(self, session: Session) -> str | None:
        """The connection has ended. Returns the cause, if it has proved to be a message."""
        item, self._alone = self._alone, None
        if item is None or session.is_congested:
            return None
        reason = session.refused[0][1] if session.refused else session.parting_reason
        if reason and reason not in BLAMING:
            return None
        self._hang_ups[item.topic] += 1
        if not reason and self._hang_ups[item.topic] < HANG_UPS_TO_DROP:
            return None
        # Unless the topic is denied, the size may be the cause, so shorter messages still get their chance.
        length = 0 if reason == NOT_AUTHORISED else len(item.payload)
        self._blocks[item.topic] = Block(length, time.monotonic() + BLOCKED_SECONDS)
        return f"the broker hangs up on a message to {item.topic}; {CURE}"

    async def _send(self, session: Session, batch: Sequence[Publication]) -> None:
        """Drops are counted only once the batch is through, because until then it may be offered again."""
        verdicts = [(item, self._objection(session, item)) for item in batch]
        if offered := [item for item, objection in verdicts if not objection]:
            await session.publish_all(offered)
            for item, reason in session.refused:
                cause = f"the broker refused it ({name_of(reason)}); {CURE}"
                self._drop(item, "too_large" if reason == TOO_LARGE else "refused", cause)
        for item, objection in verdicts:
            if objection:
                self._drop(item, *objection)
        if summary := self._limiter.summary(time.time()):
            log.warning("results dropped", summary=summary)

    def _objection(self, session: Session, item: Publication) -> tuple[DropReason, str] | None:
        if not session.fits(item):
            limit = session.client.limits.packet_bytes
            return (
                "too_large",
                f"the broker takes packets of up to {limit:,} bytes; raise its max_packet_size",
            )
        block = self._blocks.get(item.topic)
        if block and len(item.payload) >= block.from_length and time.monotonic() < block.until:
            return (
                "hung_up",
                f"the broker hangs up on it; {CURE}, and then restart the daemon or wait an hour",
            )
        return None

    def _drop(self, item: Publication, reason: DropReason, cause: str) -> None:
        self.dropped[reason] += 1
        if self._limiter.allow(reason, time.time()):
            log.warning("result dropped", topic=item.topic, bytes=len(item.payload), cause=cause)
