"""Decides which asset a message belongs to, whether there is room for a new one, and who is renamed.

This is the one place that sees every asset's messages in order, so only it can tell that an id is free.
"""

import json
import math
from contextlib import suppress

from pfstream.errors import SampleRefused
from pfstream.ingest.live.payloads import split_records
from pfstream.ingest.live.topics import ASSET_RULE, is_asset_id
from pfstream.service.config import DaemonSettings
from pfstream.service.storage.ids import AssetIds
from pfstream.service.storage.records import AssetEntry, JournalEntry

MANAGING = ("forget", "rename", "retrack")
# A longer payload is not parsed here, where it would hold up every asset. Its worker judges it.
MOST_BYTES_PARSED = 20_000
# A device that may write only its own topics could otherwise fill the fleet by renaming itself again and
# again. This many still allow a test bench to give each pack its own id.
MOST_FROM_ONE_ID = 100


class FleetIsFull(Exception):
    """The text says what to do."""


class Admission:
    def __init__(self, settings: DaemonSettings, ids: AssetIds) -> None:
        self.settings, self.ids = settings, ids
        self._strangers: set[str] = set()
        """The keys that have had no usable sample, and none waiting. They have a limit of their own."""
        self._empty: set[str] = set()
        """The strangers that have had only commands to manage them."""
        self._heard: dict[str, float] = {}

    def admit(self, asset: str, entry: JournalEntry) -> list[AssetEntry]:
        """The entries that a message for this id makes, each with its key. Raises `FleetIsFull`."""
        key = self.ids.key_of(asset)
        is_new = key is None
        if key is None or key in self._strangers:
            key = self._make_room(asset, key, _may_be_a_sample(entry))
        self._heard[key] = entry.arrived
        if entry.channel != "command" or (command := _managing_command(entry.payload)) is None:
            self._empty.discard(key)
            return [(key, entry)]
        if is_new:
            self._empty.add(key)
        try:
            return self._manage(asset, key, command, entry.arrived)
        except SampleRefused as refusal:
            return [(key, JournalEntry.refusing(refusal, entry.arrived))]

    def admit_request(self, key: str, entry: JournalEntry, now: float) -> list[AssetEntry]:
        """An entry that a worker asks for. A silent asset is not forgotten if it has spoken since."""
        if entry.channel == "unused":
            return self._free_place(key, now, **json.loads(entry.payload))
        if entry.channel == "forget":
            if now - self._heard.get(key, -math.inf) < json.loads(entry.payload)["silent_s"] / 2:
                return []
            self._forget(key)
        elif entry.channel == "rename":  # it is for whoever now has the id that this asset gave up
            if (holder := self.ids.key_of(json.loads(entry.payload)["to"])) is None or holder == key:
                return []
            key = holder
        return [(key, entry._replace(arrived=now))]

    def _free_place(self, key: str, now: float, after: int, arrived: float) -> list[AssetEntry]:
        """Its worker found no usable sample, up to the entry at position `after`, which `arrived` then."""
        if key not in self.ids or key in self._strangers or self._heard.get(key, arrived) > arrived:
            return []
        if len(self._strangers) < self.settings.limits.assets:
            self._strangers.add(key)
            return []
        self._forget(key)
        return [(key, JournalEntry.of("forget", {"after": after}, now))]

    def _make_room(self, asset: str, key: str | None, is_sample: bool) -> str:
        most, strangers = self.settings.limits.assets, len(self._strangers)
        if is_sample and len(self.ids) - strangers >= most:
            cure = "raise limits.assets, or remove some with `pfstream assets forget`"
            raise FleetIsFull(f"it would be one more than the limit of {most:,} assets; {cure}")
        if not (is_sample or key) and strangers >= most:
            raise FleetIsFull(f"{most:,} other ids have lately sent no usable sample; send a sample first")
        key = key or self.ids.create(asset)
        (self._strangers.discard if is_sample else self._strangers.add)(key)
        return key

    def _manage(self, asset: str, key: str, command: dict[str, object], now: float) -> list[AssetEntry]:
        verb = command.pop("command")
        if not self.settings.mqtt.manage_assets:
            raise _refusal(f"{verb}: it is turned off; set mqtt.manage_assets = true, and send SIGHUP")
        to = command.pop("to", None) if verb == "rename" else None
        if command:
            # Whoever writes {"command": "forget", "asset": "other"} does not mean this topic's asset.
            raise _refusal(f"{verb}: it has no field {min(command)!r:.40}; the topic names the asset")
        if key in self._empty:
            raise _refusal(f"{verb}: there is no such asset; `pfstream assets list` shows them")
        if verb == "forget":
            self._forget(key)
            return [(key, JournalEntry.of("forget", {}, now))]
        if verb == "retrack":
            if key in self._strangers:  # its samples may be of use to a new model
                try:
                    self._make_room(asset, key, is_sample=True)
                except FleetIsFull as full:
                    raise _refusal(f"retrack: {full}") from None
            return [(key, JournalEntry.of("retrack", {}, now))]
        return self._rename(asset, key, to, now)

    def _rename(self, asset: str, key: str, to: object, now: float) -> list[AssetEntry]:
        if not (isinstance(to, str) and is_asset_id(to)):
            raise _refusal(f'rename: "to" is not an id; {ASSET_RULE}')
        if (other := self.ids.key_of(to)) and other not in self._strangers:
            raise _refusal(f"rename: there is already an asset {to}; forget it first, or choose another id")
        if self.ids.count_like(key) > MOST_FROM_ONE_ID:
            raise _refusal(f"rename: {MOST_FROM_ONE_ID} assets began under this one's id; forget some")
        entries = []
        if other:
            self._forget(other)
            entries.append((other, JournalEntry.of("forget", {"displaced": True}, now)))
        self.ids.rename(key, to)
        return [*entries, (key, JournalEntry.of("rename", {"from": asset, "to": to}, now))]

    def _forget(self, key: str) -> None:
        self.ids.forget(key)
        self._strangers.discard(key)
        self._empty.discard(key)
        self._heard.pop(key, None)


def _refusal(message: str) -> SampleRefused:
    return SampleRefused("command", message)


def _records(payload: bytes) -> list[dict[str, object]]:
    with suppress(SampleRefused):
        return [record for record in split_records(payload) if isinstance(record, dict)]
    return []


def _managing_command(payload: bytes) -> dict[str, object] | None:
    records = _records(payload) if len(payload) <= MOST_BYTES_PARSED and payload.lstrip()[:1] == b"{" else []
    return records[0] if records and records[0].get("command") in MANAGING else None


def _may_be_a_sample(entry: JournalEntry) -> bool:
    """Even a bare time may be accepted. Only the asset's worker knows the model, and so whether it is."""
    payload = entry.payload
    return entry.channel == "sample" and (len(payload) > MOST_BYTES_PARSED or any(_records(payload)))
