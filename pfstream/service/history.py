"""Knows a sample that was journalled longer ago than a tracker remembers.

Each sample leaves a digest. They go to the store in blocks, one with each checkpoint, and are looked up only
for a sample whose time is not the latest of its life.
"""

import hashlib
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from pfstream.sample import Sample


class Block(NamedTuple):
    position: int
    """Of the last journal entry that it covers."""
    earliest: float
    latest: float
    digests: bytes


Recall = Callable[[float], Iterable[Block]]
"""An asset's blocks that span a time."""


def digest_of(sample: Sample) -> bytes:
    digest = hashlib.sha256(repr((sample.t, sorted(sample.values.items()))).encode())
    if sample.signal is not None:
        digest.update(sample.signal.tobytes())
    return digest.digest()[:8]


class History:
    """Of one life, which began at the journal position `began`."""

    def __init__(self, recall: Recall, began: int = 0, latest: float = -math.inf) -> None:
        self.began, self.latest = began, latest
        self._recall = recall
        self._digests = bytearray()
        self._span = math.inf, -math.inf

    def knows(self, t: float, digest: bytes, position: int) -> bool:
        """Only blocks up to `position` count, because a recovery meets samples for the first time again."""
        if not t <= self.latest:
            return False
        return digest in self._digests or any(
            self.began < block.position <= position and digest in block.digests for block in self._recall(t)
        )

    def add(self, t: float, digest: bytes, *, accepted: bool) -> None:
        self._digests += digest
        self._span = min(self._span[0], t), max(self._span[1], t)
        if accepted:
            self.latest = max(self.latest, t)

    def close_block(self, position: int) -> Block | None:
        block = Block(position, *self._span, bytes(self._digests))
        self._digests, self._span = bytearray(), (math.inf, -math.inf)
        return block if block.digests else None
