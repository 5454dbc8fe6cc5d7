"""An asset's stored record: what the service knows of it, followed by its tracker's checkpoint.

    CRC-32 of the line, as 8 hex digits | a line of JSON | the tracker's checkpoint, if there is a tracker

In version 2 the line is an object with the keys that `write_record` lists. In version 1 it was a list.
"""

import base64
import json
import math
import zlib
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from pfstream import checkpoint
from pfstream.errors import ChangedModel, DamagedCheckpoint, InputError, SampleRefused
from pfstream.ingest.live.payloads import PlanCommand
from pfstream.reports.health import HealthHistory
from pfstream.service.assets.arrivals import Arrivals
from pfstream.service.assets.history import HistoryWriter
from pfstream.service.assets.lives import fields_read_by
from pfstream.service.assets.models import ModelSelector
from pfstream.service.storage.ids import first_id
from pfstream.service.storage.records import Checkpoint
from pfstream.tracker import Tracker
from pfstream.tracker.results import Message

RECORD_VERSION = 2


@dataclass
class AssetState:
    """What the service keeps of an asset, besides its tracker."""

    accepted: int = 0
    refused: Counter[str] = field(default_factory=Counter)
    predictions: Counter[str] = field(default_factory=Counter)
    arrivals: Arrivals = field(default_factory=Arrivals)
    message: Message | None = None
    """The latest state message of this life."""
    life_began: int = 0
    """The journal position of the last reset."""
    latest_t: float = -math.inf
    """The latest time of an accepted sample in this life."""
    health: HealthHistory = field(default_factory=HealthHistory)
    """It spans years, so it is stored, unlike the rest of what the page draws."""
    plan: Message | None = None
    """The latest plan message."""
    waiting_plan: PlanCommand | None = None
    """A plan that came before the first sample, and so before there was a tracker."""
    history: HistoryWriter = field(default_factory=HistoryWriter)
    id: str | None = None
    """Once it has been renamed."""
    next_model: list[Any] | None = None
    """The source of a model that starts with the next sample, and its seed."""
    keeps_model: bool = False
    """It was renamed from an id that had an entry, so the fallback model is not meant for it."""
    has_past: bool = False
    """It may have had samples that `accepted` does not count, because a checkpoint was lost."""
    discovery_prefix: str | None = None
    """The last under which Home Assistant's discovery was on for this id."""

    @property
    def is_asset(self) -> bool:
        """Whether a sample may ever have been accepted under this key."""
        return bool(self.accepted) or self.has_past or self.history.has_states


class Record(NamedTuple):
    version: int
    state: AssetState
    tracker: Tracker | None = None
    must_predict: bool = False
    """Whether the tracker's prediction was made with other settings."""


def write_record(position: int, state: AssetState, tracker: Tracker | None, seed: int) -> Checkpoint:
    header = {
        "version": RECORD_VERSION,
        "position": position,
        "seed": tracker.seed if tracker else seed,
        "id": state.id,
        # A replay goes on with the model of that time, until the journal changes it.
        "model": _packed(tracker.model.source) if tracker else None,
        "next_model": state.next_model,
        "keeps_model": state.keeps_model,
        "has_past": state.has_past,
        "discovery_prefix": state.discovery_prefix,
        # With no model configured, the measurement's name chose the model, and must choose it again.
        "measurement": tracker.model.dynamics.measurement if tracker else None,
        "accepted": state.accepted,
        "refused": state.refused,
        "predictions": state.predictions,
        "last_arrival": state.arrivals.last,
        "arrival_gaps": state.arrivals.gaps,
        "arrival_pauses": state.arrivals.pauses,
        "opening": state.arrivals.opening,
        "state": state.message,
        "life_began": state.life_began,
        "latest_t": state.latest_t,
        "health": {"rows": state.health.rows, "spacing": state.health.spacing},
        "history": state.history.save(),
        "plan": state.plan,
        "waiting_plan": state.waiting_plan,
    }
    line = json.dumps(header).encode()
    blob = b"%08x%b\n%b" % (zlib.crc32(line), line, checkpoint.dump(tracker) if tracker else b"")
    reads = json.dumps(fields_read_by(tracker.model)) if tracker else None
    return Checkpoint(position, blob, reads)


def read_record(saved: Checkpoint, asset: str, models: ModelSelector, seed: int) -> Record:
    """Raises `DamagedCheckpoint` or `ChangedModel`."""
    line, _, tracker_bytes = saved.blob[8:].partition(b"\n")
    if saved.blob[:8] != b"%08x" % zlib.crc32(line) or not line:
        raise DamagedCheckpoint("the checkpoint is truncated or corrupt: its checksum is wrong")
    header = json.loads(line)
    if isinstance(header, list):
        header = _header_from_version_1(*header)
    if (version := header["version"]) > RECORD_VERSION:
        raise DamagedCheckpoint(f"the checkpoint has version {version}, which is newer than this release")
    if header["position"] != saved.position:
        raise DamagedCheckpoint("the checkpoint is filed under the wrong journal position")
    state = AssetState(
        accepted=header["accepted"],
        refused=Counter(header["refused"]),
        predictions=Counter(header["predictions"]),
        arrivals=Arrivals(
            header["last_arrival"],
            header["arrival_gaps"],
            header.get("arrival_pauses", []),
            header.get("opening", []),
        ),
        message=header["state"],
        life_began=header["life_began"],
        latest_t=header["latest_t"],
        health=HealthHistory(**header.get("health", {})),
        history=HistoryWriter(header.get("history")),
        plan=header.get("plan"),
        id=header.get("id"),
        next_model=header.get("next_model"),
        keeps_model=header.get("keeps_model", False),
        has_past=header.get("has_past", False),
        discovery_prefix=header.get("discovery_prefix"),
        waiting_plan=PlanCommand(*waiting) if (waiting := header.get("waiting_plan")) else None,
    )
    if version == 1 and state.message:
        state.history.join_life(saved.position)
    if header["measurement"] is None:
        return Record(version, state)
    model, packed = None, header.get("model")
    if packed:
        with suppress(InputError):
            model = models.from_source(zlib.decompress(base64.b64decode(packed)).decode())
    elif header["seed"] != seed:
        raise ChangedModel("the seed has changed")
    try:
        model = model or models.choose(state.id or first_id(asset), [header["measurement"]], first_id(asset))
    except SampleRefused:
        raise ChangedModel("the asset no longer has a model") from None
    # The code of a user's kind is not stored, so a new one takes over here.
    return Record(version, state, *checkpoint.read(tracker_bytes, model, header["seed"], may_take_over=True))


@lru_cache(maxsize=256)
def _packed(source: str) -> str:
    return base64.b64encode(zlib.compress(source.encode())).decode()


def _header_from_version_1(position: int, identity: list[Any] | None, state: Message) -> Message:
    # The fingerprint is dropped, because the tracker's own checkpoint has it too.
    measurement, _fingerprint, seed = identity or (None, None, None)
    return state | {"version": 1, "position": position, "seed": seed, "measurement": measurement}
