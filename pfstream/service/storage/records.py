"""The records that the store and the cluster keep: journal entries, checkpoints and digests of samples."""

import hashlib
import json
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Literal, NamedTuple

from pfstream.errors import SampleRefused
from pfstream.sample import Sample

# The estimated memory of a waiting message beyond its payload. It bounds a flood of tiny messages too.
OVERHEAD_BYTES = 150


Channel = Literal["sample", "command", "refusal", "forget", "rename", "model", "retrack", "unused"]
# The daemon writes these itself, once it has judged a command or a worker's request.
CHANGES = ("forget", "rename", "model", "retrack")
# "unused" is never journalled. With it a worker tells the admission that an id has had no usable sample.


class JournalEntry(NamedTuple):
    channel: Channel
    payload: bytes
    arrived: float
    """In Unix seconds."""
    position: int = 0
    """Its place in the journal, once it is there. An asset's positions rise, with gaps."""

    @classmethod
    def refusing(cls, refusal: SampleRefused, arrived: float) -> "JournalEntry":
        """Stands in the journal for a refused message, so that a replay counts the refusal too."""
        return cls("refusal", json.dumps([refusal.reason, str(refusal)]).encode(), arrived)

    @classmethod
    def of(cls, change: Channel, fields: Mapping[str, object], arrived: float) -> "JournalEntry":
        return cls(change, json.dumps(fields).encode(), arrived)

    @property
    def refusal(self) -> SampleRefused:
        return SampleRefused(*json.loads(self.payload))

    @property
    def size(self) -> int:
        return len(self.payload) + OVERHEAD_BYTES


AssetEntry = tuple[str, JournalEntry]


class ReceivedEntry(NamedTuple):
    asset: str
    entry: JournalEntry
    receipt: bytes
    """The digest of the MQTT packet that brought it, by which a redelivery is recognised."""


class Checkpoint(NamedTuple):
    position: int
    """The position of the last journal entry that it includes."""
    blob: bytes
    reads: str | None = None
    """The fields that the model reads from a sample, as JSON, so that an export needs no model."""


class DigestBlock(NamedTuple):
    """The digests of an asset's samples between two checkpoints, and the times that they span."""

    position: int
    earliest: float
    latest: float
    digests: bytes


BlockLookup = Callable[[float], Iterable[DigestBlock]]
"""Finds an asset's blocks that may hold a sample with this time."""


def digest_of(sample: Sample) -> bytes:
    digest = hashlib.sha256(repr((sample.t, sorted(sample.values.items()))).encode())
    if sample.signal is not None:
        digest.update(sample.signal.tobytes())
    return digest.digest()[:8]


class DuplicateDetector:
    """Detects duplicates older than the samples that a tracker remembers.

    It covers one life of an asset, which began at the journal position `began`.
    """

    def __init__(self, find_blocks: BlockLookup, began: int = 0, latest: float = -math.inf) -> None:
        self.began, self.latest = began, latest
        self._find_blocks = find_blocks
        self._digests = bytearray()
        self._span = math.inf, -math.inf

    def is_duplicate(self, t: float, digest: bytes, position: int) -> bool:
        if not t <= self.latest:
            return False
        # Blocks after `position` are ignored: they hold the very samples that a recovery is replaying.
        return digest in self._digests or any(
            self.began < block.position <= position and digest in block.digests
            for block in self._find_blocks(t)
        )

    def add(self, t: float, digest: bytes, *, accepted: bool) -> None:
        self._digests += digest
        self._span = min(self._span[0], t), max(self._span[1], t)
        if accepted:
            self.latest = max(self.latest, t)

    def close_block(self, position: int) -> DigestBlock | None:
        block = DigestBlock(position, *self._span, bytes(self._digests))
        self._digests, self._span = bytearray(), (math.inf, -math.inf)
        return block if block.digests else None
