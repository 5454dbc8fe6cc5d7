"""An asset's checkpoint: what the daemon knows of it, and then its tracker's own checkpoint.

CRC-32 of the line, as 8 hex digits | a line of JSON | the tracker, if there is one
"""

import json
import math
import zlib
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from pfstream import checkpoint
from pfstream.errors import ChangedModel as ChangedModel
from pfstream.errors import DamagedCheckpoint, SampleRefused
from pfstream.model import Model
from pfstream.service.catalogue import Catalogue
from pfstream.tracker import Tracker
from pfstream.tracker.results import Message


class Checkpoint(NamedTuple):
    position: int
    """Of the last journal entry that it includes."""
    blob: bytes
    reads: str | None = None
    """What the model takes from a sample, as JSON, so that an export needs no model."""


@dataclass
class Facts:
    """What lasts of an asset, besides its tracker."""

    accepted: int = 0
    refused: Counter[str] = field(default_factory=Counter)
    predictions: Counter[str] = field(default_factory=Counter)
    last_arrival: float | None = None
    arrival_gaps: list[float] = field(default_factory=list)
    state: Message | None = None
    life_began: int = 0
    latest_t: float = -math.inf


def pack(position: int, facts: Facts, tracker: Tracker | None, seed: int) -> Checkpoint:
    identity = tracker and [tracker.model.dynamics.measurement, checkpoint.fingerprint(tracker.model), seed]
    line = json.dumps([position, identity, vars(facts)]).encode()
    blob = b"%08x%b\n%b" % (zlib.crc32(line), line, checkpoint.dump(tracker) if tracker else b"")
    return Checkpoint(position, blob, _reads(tracker.model) if tracker else None)


def unpack(saved: Checkpoint, asset: str, catalogue: Catalogue, seed: int) -> tuple[Facts, Tracker | None]:
    """Raises `DamagedCheckpoint` or `ChangedModel`."""
    line, _, rest = saved.blob[8:].partition(b"\n")
    if saved.blob[:8] != b"%08x" % zlib.crc32(line) or not line:
        raise DamagedCheckpoint("the checkpoint is truncated or corrupt: its checksum is wrong")
    position, identity, known = json.loads(line)
    if position != saved.position:
        raise DamagedCheckpoint("the checkpoint is filed under the wrong journal position")
    facts = Facts(**known | {name: Counter(known[name]) for name in ("refused", "predictions")})
    if identity is None:
        return facts, None
    measurement, _, old_seed = identity
    try:
        model = catalogue.choose(asset, [measurement])
    except SampleRefused:
        raise ChangedModel("the asset no longer has a model") from None
    if old_seed != seed:
        raise ChangedModel("the seed has changed")
    return facts, checkpoint.load(rest, model, seed)


def _reads(model: Model) -> str:
    fields, indicator = model.fields, model.settings.indicator
    return json.dumps(
        {
            "measurement": fields.measurement,
            "inputs": list(fields.inputs),
            "time_unit": fields.time_unit,
            "features": list(fields.features),
            "window": indicator and indicator.window,
            "sample_rate_hz": indicator and indicator.sample_rate_hz,
        }
    )
