"""From turns to the outbox and the log, remembering which of them the broker has yet to confirm."""

import time
from collections import defaultdict, deque

import structlog

from pfstream.service.outbox import Outbox, Publication
from pfstream.service.repeats import Repeats
from pfstream.service.topics import Topics
from pfstream.service.trail import Trail
from pfstream.service.turns import Turn

REFUSALS = ("sample_refused", "command_refused", "refusals_summarised", "fault")
WARNINGS = (*REFUSALS, "model_guessed", "model_changed", "checkpoint_damaged")
REFUSALS_LOGGED = 100
MOST_UNCONFIRMED = 200

log = structlog.get_logger()


class Publisher:
    def __init__(self, topics: Topics) -> None:
        self.outbox = Outbox()
        self.trails = defaultdict[str, Trail](Trail)
        self._topics = topics
        self._unconfirmed: deque[tuple[int, Turn]] = deque()
        self._repeats = Repeats(REFUSALS_LOGGED)

    def send(self, turns: list[Turn]) -> None:
        now = time.time()
        if summary := self._repeats.summary(now):
            log.warning("refusals", summary=summary)
        for turn in turns:
            self.trails[turn.asset].follow(turn.glimpse, turn.events, now)
            for channel, payload in turn.messages:
                self.outbox.put(Publication(self._topics.of(turn.asset, channel), channel, payload))
            if turn.announced or turn.checkpoint:
                kept = Turn(turn.asset, announced=turn.announced, checkpoint=turn.checkpoint)
                self._unconfirmed.append((self.outbox.queued, kept))
            for event in turn.events:
                if event.name not in REFUSALS or self._repeats.admit(event.name, now):
                    write = log.warning if event.name in WARNINGS else log.info
                    write(event.name, asset=turn.asset, t=event.t, message=event.message)
            for fault in turn.faults:
                log.error("internal error", asset=turn.asset, exception=fault)

    @property
    def unconfirmed(self) -> list[Turn]:
        return [turn for _, turn in self._unconfirmed]

    def take_published(self) -> list[Turn]:
        """The turns with something to store whose events and predictions the broker now has."""
        turns = []
        while self._unconfirmed and self._unconfirmed[0][0] <= self.outbox.confirmed:
            turns.append(self._unconfirmed.popleft()[1])
        return turns

    async def wait_for_room(self) -> None:
        await self.outbox.wait_for_room()
        if len(self._unconfirmed) > MOST_UNCONFIRMED:
            await self.outbox.wait_until_empty()
