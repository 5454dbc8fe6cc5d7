"""Results on their way to the broker, the log and the page."""

import asyncio
import time
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Iterable

import structlog

from pfstream.reports.history import LiveHistory
from pfstream.service.assets.output import AssetOutput
from pfstream.service.config import Config
from pfstream.service.logs import RateLimiter
from pfstream.service.mqtt.client import Publication
from pfstream.service.mqtt.home_assistant import Discovery
from pfstream.service.workers.consumer import WorkerOutput

# Work pauses at this many unsent messages (five batches), so a slow broker cannot fill the memory.
CROWDED = 1000
# It also pauses at this many unconfirmed outputs, because each may hold a checkpoint.
MOST_UNCONFIRMED = 200
# In a minute, for all assets together: ten assets' worth. The rest are summarised.
REFUSALS_LOGGED = 100
REFUSALS = ("sample_refused", "command_refused", "refusals_summarised", "fault")
WARNINGS = (*REFUSALS, "model_guessed", "model_changed", "checkpoint_damaged")

log = structlog.get_logger()


class Outbox:
    """Messages that wait for the broker. Only a state may be dropped, and only for a newer one."""

    def __init__(self) -> None:
        self.queued = self.confirmed = 0
        """Counts of events and predictions, which the broker confirms in order."""
        # A state is keyed by its topic, so that it displaces the one before; the rest by a serial number.
        self._waiting: OrderedDict[str | int, Publication] = OrderedDict()
        self._unconfirmed: list[Publication] = []
        self._retained: dict[str, Publication] = {}
        self._filled = asyncio.Event()
        self._drained = asyncio.Event()

    def __len__(self) -> int:
        return len(self._waiting) + len(self._unconfirmed)

    def put(self, publication: Publication) -> None:
        self.queued += publication.channel != "state"
        key = publication.topic if publication.channel == "state" else self.queued
        self._waiting[key] = publication
        self._waiting.move_to_end(key)
        if publication.retain:
            self._retained[publication.topic] = publication
        self._filled.set()

    async def next_batch(self, limit: int) -> list[Publication]:
        """The oldest publications. They are offered again, on a new connection, until `confirm`."""
        while not self:
            self._filled.clear()
            await self._filled.wait()
        while self._waiting and len(self._unconfirmed) < limit:
            self._unconfirmed.append(self._waiting.popitem(last=False)[1])
        return self._unconfirmed

    def confirm(self, count: int | None = None) -> None:
        """The broker has taken or refused so many of the batch; by default, all."""
        settled = self._unconfirmed[:count]
        self.confirmed += sum(publication.channel != "state" for publication in settled)
        self._unconfirmed = self._unconfirmed[len(settled) :]
        if not self:
            self._drained.set()

    def repeat_retained(self) -> None:
        """Queue the current results again, for a broker that may have restarted and forgotten them."""
        on_the_way = {publication.topic for publication in (*self._unconfirmed, *self._waiting.values())}
        for topic, publication in list(self._retained.items()):
            if topic not in on_the_way:
                self.put(publication)

    async def wait_until_empty(self) -> None:
        while self:
            self._drained.clear()
            await self._drained.wait()

    async def wait_for_room(self) -> None:
        if len(self) >= CROWDED:
            await self.wait_until_empty()


class ActivityLog:
    """Writes the assets' events to the log, and keeps each asset's history for the page."""

    def __init__(self) -> None:
        self.histories = defaultdict[str, LiveHistory](LiveHistory)
        """By each asset's key."""
        self.ignored = Counter[str]()
        self._limiter = RateLimiter(REFUSALS_LOGGED)

    def record(self, outputs: Iterable[AssetOutput]) -> None:
        now = time.time()
        if summary := self._limiter.summary(now):
            log.warning("refusals", summary=summary)
        for output in outputs:
            self.histories[output.asset].add(output.plot_point, output.events, now)
            for event in output.events:
                if event.name not in REFUSALS or self._limiter.allow(event.name, now):
                    write = log.warning if event.name in WARNINGS else log.info
                    write(event.name, asset=output.id, t=event.t, message=event.message)
            for text in output.tracebacks:
                log.error("internal error", asset=output.id, exception=text)
            if output.refused_before_start:
                self.ignored["refused_before_start"] += output.refused_before_start
            if output.forgotten:
                del self.histories[output.asset]


class Publisher:
    """Puts the workers' results in the outbox, and remembers which of them the broker has yet to confirm."""

    def __init__(self, config: Config) -> None:
        self.outbox, self.activity = Outbox(), ActivityLog()
        self._topics = config.topics
        self._discovery = Discovery(config.settings.home_assistant, config.topics)
        self._unconfirmed: deque[tuple[int, AssetOutput]] = deque()

    def send(self, result: WorkerOutput) -> None:
        self.activity.record(result.outputs)
        for output in result.outputs:
            for removal in self._discovery.remove(output):
                self.outbox.put(removal)
            for asset, channel, payload in output.addressed():
                self.outbox.put(Publication(self._topics.of(asset, channel), channel, payload))
            if output.announced or output.checkpoint or output.forgotten:
                kept = AssetOutput(output.asset, announced=output.announced, checkpoint=output.checkpoint)
                kept.forgotten = output.forgotten
                self._unconfirmed.append((self.outbox.queued, kept))
        latest = {summary.stored_as: summary for summary in result.summaries}.values()
        for introduction in self._discovery.introduce(summary for summary in latest if summary.accepted):
            self.outbox.put(introduction)

    def unconfirmed(self) -> list[AssetOutput]:
        return [output for _, output in self._unconfirmed]

    def take_published(self) -> list[AssetOutput]:
        """The outputs that may now be stored, because the broker has their events and predictions."""
        outputs = []
        while self._unconfirmed and self._unconfirmed[0][0] <= self.outbox.confirmed:
            outputs.append(self._unconfirmed.popleft()[1])
        return outputs

    def is_all_published(self) -> bool:
        return self.outbox.confirmed == self.outbox.queued

    async def wait_for_room(self) -> None:
        await self.outbox.wait_for_room()
        if len(self._unconfirmed) > MOST_UNCONFIRMED:
            await self.outbox.wait_until_empty()
