"""Translates devices' own MQTT messages into ordinary sample payloads. The caller supplies the time.

A device may send current and voltage on separate topics, a moment apart or at different rates. A voltage
means little beside the wrong current, so readings that arrive together are joined into one sample. It is
sent as soon as it is complete, or else, after `join_s`, with the last inputs that were received.
"""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import NamedTuple

from pfstream.errors import SampleRefused
from pfstream.ingest.columns.motion_titles import MOTION, SPEED
from pfstream.ingest.live.payloads import MEASUREMENTS
from pfstream.ingest.live.topics import ASSET, ASSET_RULE, Device, asset_in, is_asset_id, subscription

MOST_ASSETS = 10_000  # This bounds memory, and matches the daemon's default limit on assets.
LARGEST_PAYLOAD = 65_536  # A message that holds a few readings is far smaller.
BLANKS = ("", "nan", "-nan", "null", "none", "unavailable", "unknown", "n/a")
_ABSENT = object()
# Samples that arrive in one instant are dated this far apart, since each needs a later time.
INSTANT_S = 1e-5
SPEED_HOLD_S = 10.0  # By judgement: a vehicle can stop, or reach its usual speed, in about this time.


class Translated(NamedTuple):
    asset: str
    payload: bytes


class Ignored(NamedTuple):
    reason: str
    topic: str
    cause: str


Outcome = Translated | Ignored


class Received(NamedTuple):
    value: float
    """NaN if the device has none."""
    at: float
    topic: str


@dataclass
class Joiner:
    """One asset's latest readings, and the sample that is being put together from them."""

    asset: str
    device: Device
    latest: dict[str, Received] = field(default_factory=dict)
    joined: list[str] = field(default_factory=list)
    began: float = -math.inf
    dated: float = -math.inf
    kept_alive: float = -math.inf

    def receive(self, fresh: dict[str, Received], now: float) -> Iterator[Outcome]:
        needed = [name for name, reading in self.device.readings.items() if not reading.optional]
        yield from self.flush(math.inf if fresh.keys() & self.joined else now)
        if joining := [name for name in needed if name in fresh]:
            if not self.joined:
                yield from self._end_silence(now)
                self.began = now
            self.joined += joining
        self.latest |= fresh
        if len(self.joined) == len(needed) and not self._awaits_motion():
            yield from self.flush(math.inf)

    def flush(self, now: float) -> Iterator[Outcome]:
        if not self.joined or 0 <= now - self.began <= self.device.join_s:
            return
        values, topic = self._values(self.began), self.latest[self.joined[0]].topic
        self.joined = []
        if lacking := self._lacking(values):
            cause = (
                f"there is no recent {lacking}; if that lasts, check {self.device.readings[lacking].topic}"
            )
            yield Ignored("incomplete", topic, cause)
        elif any(not self.device.readings[name].optional for name in values):
            yield self._sample(self.began, values)

    def other_source(self, name: str, received: Received) -> str | None:
        """Return another topic that already gives this reading, which a `+` in a pattern makes possible."""
        last = self.latest.get(name)
        conflicts = last and last.topic != received.topic and received.at - last.at <= self.device.hold_s
        return last.topic if last and conflicts else None

    def _awaits_motion(self) -> bool:
        """Whether a speed or a distance came with earlier readings, and has yet to come with these."""
        ages = (self.began - self.latest[name].at for name in MOTION if name in self.latest)
        return any(self.device.join_s < age <= self.device.hold_s for age in ages)

    def _end_silence(self, now: float) -> Iterator[Translated]:
        """Repeat the old inputs just before a change, or a tracker would apply the new ones to the gap."""
        device = self.device
        if device.on_change and device.period_s and 2 * device.period_s <= now - self.began <= device.hold_s:
            values = self._values(now)
            if values and not self._lacking(values):
                yield self._sample(now - device.period_s, values)

    def _values(self, t: float) -> dict[str, float]:
        return {
            name: received.value
            for name, received in self.latest.items()
            if math.isfinite(received.value)
            and (name in self.joined or self._still_holds(name, t - received.at))
        }

    def _still_holds(self, name: str, age: float) -> bool:
        # A device that sends only changes says nothing while parked, so its speed of 0 stays true.
        if name == SPEED and age > SPEED_HOLD_S and (self.latest[name].value or not self.device.on_change):
            return False
        # An old measurement would be mistaken for the response to a new load.
        return self.device.on_change or (name not in MEASUREMENTS and age <= self.device.hold_s)

    def _lacking(self, values: dict[str, float]) -> str | None:
        inputs = (name for name, reading in self.device.readings.items() if not reading.optional)
        return next((name for name in inputs if name not in values and name not in MEASUREMENTS), None)

    def _sample(self, t: float, values: dict[str, float]) -> Translated:
        self.dated = self.dated + INSTANT_S if -INSTANT_S < self.dated - t < 1 else t
        # As a date, it suits a model of any time unit.
        record = {"t": datetime.fromtimestamp(self.dated, UTC).isoformat(), **values}
        return Translated(self.asset, json.dumps(record, separators=(",", ":")).encode())


class Translator:
    """Remembers at most `most_assets`, and forgets first the one that has been silent longest."""

    def __init__(self, devices: Sequence[Device], most_assets: int = MOST_ASSETS) -> None:
        self.devices = devices
        self._most_assets = most_assets
        self._joiners: dict[tuple[int, str], Joiner] = {}
        self.start_afresh()

    @property
    def subscriptions(self) -> list[str]:
        return list(dict.fromkeys(subscription(topic) for device in self.devices for topic in device.topics))

    def start_afresh(self) -> None:
        """Messages may have been missed, so no reading still holds and every keep-alive is due."""
        known = [*self._joiners]
        for index, device in enumerate(self.devices):
            if alive := device.keep_alive:
                known += [(index, asset) for asset in (*alive.assets, device.asset) if asset]
        self._joiners = {(index, asset): Joiner(asset, self.devices[index]) for index, asset in known}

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
                if fresh := _read(joiner, topic, payload, retained, arrived):
                    outcomes += joiner.receive(fresh, arrived)
            except SampleRefused as refusal:
                outcomes.append(Ignored(refusal.reason, topic, str(refusal)))
        return outcomes

    def flush(self, now: float) -> list[Outcome]:
        """Return the samples that are overdue. Otherwise each would wait for its asset's next message."""
        return [each for joiner in self._joiners.values() if joiner.joined for each in joiner.flush(now)]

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


def _read(joiner: Joiner, topic: str, payload: bytes, retained: bool, arrived: float) -> dict[str, Received]:
    here = {
        name: reading
        for name, reading in joiner.device.readings.items()
        if asset_in(topic, reading.topic, joiner.device.asset) == joiner.asset
    }
    if here and retained:
        raise SampleRefused("retained", "it is an old, retained value; the device's next one will count")
    fresh = {}
    for name, reading in here.items():
        try:
            number = read_number(payload, reading.path)
        except SampleRefused:
            if not reading.optional or all(each.optional for each in here.values()):
                raise
            number = math.nan  # The message's other readings are still good.
        if number is not None:
            fresh[name] = Received(reading.convert(number), arrived, topic)
            if other_source := joiner.other_source(name, fresh[name]):
                raise SampleRefused(
                    "ambiguous", f"{other_source:.200} gives this asset's {name} too; name one topic"
                )
    if here and not fresh:
        paths = " or ".join(path for reading in here.values() for path in reading.path)
        raise SampleRefused("no_reading", f"it has no {paths}; if it is a sensor to follow, set its path")
    return fresh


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
