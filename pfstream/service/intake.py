"""From an MQTT message to journal entries: topics, device adapters and limits. No broker, and no store."""

from collections import Counter
from collections.abc import Collection, Iterable

import structlog

from pfstream.errors import SampleRefused
from pfstream.ingest.live.devices import Ignored, Outcome, Translator
from pfstream.ingest.live.payloads import check_size
from pfstream.service.config import Config
from pfstream.service.inbox import Delivery
from pfstream.service.repeats import Repeats
from pfstream.service.topics import ASSET_RULE, INBOUND, Inbound

MOST_DEVICE_WARNINGS = 1000
IGNORED_TOLD = 30
OVERLOAD = SampleRefused(
    "overload", "this asset's backlog is full; send more slowly, or raise limits.backlog_mb"
)

log = structlog.get_logger()


class Intake:
    def __init__(self, config: Config, assets: Iterable[str] = ()) -> None:
        self.topics = config.topics
        self.translator = Translator(list(config.devices.values()))
        self.ignored = Counter[str]()
        self.overloaded: Collection[str] = ()
        self._assets, self._most_assets = set(assets), config.limits.assets
        self._warned: set[tuple[str, str]] = set()
        self._repeats = Repeats(IGNORED_TOLD)

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> list[tuple[str, Delivery]]:
        channel = self.topics.channel(topic)
        if channel is None:
            try:
                check_size(payload)
            except SampleRefused as refusal:
                return self._pass_on([Ignored(refusal.reason, topic, str(refusal))], now)
            return self._pass_on(self.translator.translate(topic, payload, retained, now), now)
        if channel not in INBOUND:
            return []  # an adapter's wildcard has caught one of our own results
        if retained:
            # The broker repeats these at each subscription: an old reset would wipe a tracker every time.
            self._ignore("retained", topic, "it is an old, retained message; publish without retain", now)
        elif (source := self.topics.parse(topic)) is None:
            self._ignore("bad_topic", topic, f"the asset's id will not do; {ASSET_RULE}", now)
        else:
            return self._admit(*source, payload, now)
        return []

    def flush(self, now: float, *, everything: bool = False) -> list[tuple[str, Delivery]]:
        """Call this often: a device's readings wait a moment for each other, and so do summaries."""
        if summary := self._repeats.summary(now):
            log.warning("messages ignored", summary=summary)
        return self._pass_on(self.translator.flush(float("inf") if everything else now), now)

    def _admit(self, asset: str, channel: Inbound, payload: bytes, now: float) -> list[tuple[str, Delivery]]:
        if asset not in self._assets and len(self._assets) >= self._most_assets:
            cause = (
                f"it would be one more than the limit of {self._most_assets:,} assets; raise limits.assets"
            )
            self._ignore("too_many_assets", self.topics.of(asset, channel), cause, now)
            return []
        self._assets.add(asset)
        try:
            check_size(payload)
        except SampleRefused as refusal:
            return [(asset, Delivery.refusing(refusal, now))]
        if channel == "sample" and asset in self.overloaded:
            return [(asset, Delivery.refusing(OVERLOAD, now))]
        return [(asset, Delivery(channel, payload, now))]

    def _pass_on(self, outcomes: Iterable[Outcome], now: float) -> list[tuple[str, Delivery]]:
        entries = []
        for outcome in outcomes:
            if not isinstance(outcome, Ignored):
                entries += self._admit(outcome.asset, "sample", outcome.payload, now)
                continue
            # A device repeats itself for ever, so each of its faults is logged once.
            fault = outcome.reason, outcome.topic[:250]
            if fault in self._warned or len(self._warned) >= MOST_DEVICE_WARNINGS:
                self.ignored[outcome.reason] += 1
            else:
                self._warned.add(fault)
                self._ignore(*outcome, now)
        return entries

    def _ignore(self, reason: str, topic: str, cause: str, now: float) -> None:
        self.ignored[reason] += 1
        if self._repeats.admit(reason, now):
            log.warning("message ignored", topic=topic[:250], cause=cause)
