"""Translates devices' own MQTT messages into ordinary sample payloads. The caller supplies the time.

It finds each message's asset and reads its numbers. `joining` makes samples of them.
"""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pfstream.errors import SampleRefused
from pfstream.ingest.live.joining import Ignored, Joiner, Outcome, Received
from pfstream.ingest.live.topics import (
    ASSET,
    ASSET_RULE,
    Device,
    Reading,
    asset_in,
    is_asset_id,
    subscription,
)

MOST_ASSETS = 10_000  # This bounds memory, and matches the daemon's default limit on assets.
LARGEST_PAYLOAD = 65_536  # A message that holds a few readings is far smaller.
BLANKS = ("", "nan", "-nan", "null", "none", "unavailable", "unknown", "n/a")
_ABSENT = object()


@dataclass
class Matches:
    """How many messages have come on the topics of one adapter's readings and heartbeat."""

    live: int = 0
    retained: int = 0


class Translator:
    """Remembers at most `most_assets`, and forgets first the one that has been silent longest."""

    def __init__(self, devices: Sequence[Device], most_assets: int = MOST_ASSETS) -> None:
        self.devices = devices
        self.matches = [Matches() for _ in devices]
        self._most_assets = most_assets
        self._joiners: dict[tuple[int, str], Joiner] = {}
        self.start_afresh()

    @property
    def subscriptions(self) -> list[str]:
        return list(dict.fromkeys(subscription(topic) for device in self.devices for topic in device.topics))

    def start_afresh(self) -> None:
        """Messages may have been missed, so no reading still holds and every keep-alive is due."""
        for joiner in self._joiners.values():
            joiner.start_afresh()
        for index, device in enumerate(self.devices):
            if alive := device.keep_alive:
                for asset in filter(None, (*alive.assets, device.asset)):
                    self._joiners.setdefault((index, asset), Joiner(asset, device))

    def translate(self, topic: str, payload: bytes, retained: bool, arrived: float) -> list[Outcome]:
        """Translate one message. `arrived` is in Unix seconds."""
        outcomes: list[Outcome] = []
        for index, device in enumerate(self.devices):
            matches = (asset_in(topic, pattern, device.asset) for pattern in device.topics)
            if (asset := next((match for match in matches if match is not None), None)) is None:
                continue
            if not is_asset_id(asset):
                outcomes.append(Ignored("bad_topic", topic, f"the asset's id will not do; {ASSET_RULE}"))
                continue
            joiner = self._joiner(index, asset)
            try:
                outcomes += _receive(joiner, self.matches[index], topic, payload, retained, arrived)
            except SampleRefused as refusal:
                outcomes.append(Ignored(refusal.reason, topic, str(refusal)))
        return outcomes

    def flush(self, now: float) -> list[Outcome]:
        """Return the samples that are overdue. Otherwise each would wait for its asset's next message."""
        return [each for joiner in self._joiners.values() if joiner.is_waiting for each in joiner.flush(now)]

    def keep_alives(self, now: float) -> list[tuple[str, str]]:
        """The topics and payloads that are due to be published."""
        due = []
        for joiner in self._joiners.values():
            if (alive := joiner.device.keep_alive) and not 0 <= now - joiner.kept_alive < alive.every_s:
                joiner.kept_alive = now
                due += [(topic.replace(ASSET, joiner.asset), text) for topic, text in alive.publish.items()]
        return due

    def _joiner(self, index: int, asset: str) -> Joiner:
        joiner = self._joiners.pop((index, asset), None) or Joiner(asset, self.devices[index])
        self._joiners[index, asset] = joiner
        if len(self._joiners) > self._most_assets:
            del self._joiners[next(iter(self._joiners))]
        return joiner


def _receive(
    joiner: Joiner, matches: Matches, topic: str, payload: bytes, retained: bool, arrived: float
) -> Iterator[Outcome]:
    def is_on(pattern: str | None) -> bool:
        return pattern is not None and asset_in(topic, pattern, joiner.device.asset) == joiner.asset

    here = {name: reading for name, reading in joiner.device.readings.items() if is_on(reading.topic)}
    if not here:
        if is_on(joiner.device.heartbeat) and not retained:
            matches.live += 1
            yield from joiner.receive_heartbeat(arrived)
    elif retained:
        matches.retained += 1
        joiner.retain(_read(here, topic, payload, arrived))
        yield Ignored("retained", topic, "it is an old, retained value; samples begin with a live message")
    else:
        matches.live += 1
        fresh = _read(here, topic, payload, arrived)
        for name, received in fresh.items():
            if other := joiner.other_source(name, received):
                cause = f"{other:.200} gives this asset's {name} too; name one topic"
                raise SampleRefused("ambiguous", cause)
        yield from joiner.receive(fresh, arrived)


def _read(here: dict[str, Reading], topic: str, payload: bytes, arrived: float) -> dict[str, Received]:
    found = {}
    for name, reading in here.items():
        try:
            number = read_number(payload, reading.path)
        except SampleRefused:
            if not reading.optional or all(each.optional for each in here.values()):
                raise
            number = math.nan  # The message's other readings are still good.
        if number is not None:
            found[name] = Received(reading.convert(number), arrived, topic)
    if not found:
        paths = " or ".join(path for reading in here.values() for path in reading.path)
        raise SampleRefused("no_reading", f"it has no {paths}; if it is a sensor to follow, set its path")
    return found


def read_number(payload: bytes, paths: Sequence[str]) -> float | None:
    """NaN if the device says that it has no value; None if no path is there. Raises `SampleRefused`."""
    if len(payload) > LARGEST_PAYLOAD:
        raise SampleRefused("malformed", f"the payload is over {LARGEST_PAYLOAD:,} bytes; check the topic")
    text = payload.decode("utf-8-sig", errors="replace").strip("\0 \t\r\n")
    if not paths or text.lower() in BLANKS:
        return _number(text.strip('"'))
    try:
        document = json.loads(text, parse_int=float)
    except (ValueError, RecursionError):
        raise SampleRefused("malformed", "the payload is not JSON; check the topic, or remove path") from None
    found = (value for path in paths if (value := _follow(document, path)) is not _ABSENT)
    return next(map(_number, found), None)


def _follow(node: object, path: str) -> object:
    if not path:
        return node
    if isinstance(node, dict) and path in node:  # a key may have dots of its own
        return node[path]
    key, _, rest = path.partition(".")
    if isinstance(node, dict) and key in node:
        return _follow(node[key], rest)
    if isinstance(node, list) and key.isdecimal() and int(key) < len(node):
        return _follow(node[int(key)], rest)
    return _ABSENT


def _number(value: object) -> float:
    if value is None or (isinstance(value, str) and value.strip().lower() in BLANKS):
        return math.nan
    try:
        if isinstance(value, float | str):
            return float(value)
    except ValueError:
        pass
    raise SampleRefused("malformed", f"{value!r:.40} is not a number; check the topic and the path")
