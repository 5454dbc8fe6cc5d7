"""Which worker an asset belongs to. The store knows nothing of it, so their number may change."""

import hashlib
from functools import lru_cache
from typing import NamedTuple


class Share(NamedTuple):
    """The assets of one worker among `workers`."""

    worker: int = 0
    workers: int = 1

    def has(self, asset: str) -> bool:
        return worker_of(asset, self.workers) == self.worker


EVERYTHING = Share()


def worker_of(asset: str, workers: int) -> int:
    return _digest(asset) % workers


@lru_cache(maxsize=2**16)
def _digest(asset: str) -> int:
    return int.from_bytes(hashlib.sha256(asset.encode()).digest()[:4])
