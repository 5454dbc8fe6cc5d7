"""Numbers that are kept for long and seldom read, in less memory. They come back to the last bit.

A fleet holds a load's history and its backtests for each asset, and they are much of what it holds.
"""

import math
import zlib
from array import array
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from pfstream.weighted import Array, compact

# The columns that are packed together. Fewer would compress less well, and more would wait unpacked.
CHUNK = 256
# Enough for all of one asset's, so that a replay unpacks each only once.
UNPACKED_KEPT = 96


class Packed:
    """An array that is never changed. It is in single precision if that is exact."""

    __slots__ = ("_held", "_shape")

    def __init__(self, values: Array) -> None:
        self._held: Array | bytes = compact(np.array(values, np.float64))
        self._shape = values.shape

    def pack(self) -> None:
        """Compress it too, which halves its size if its numbers were `shortened`."""
        if isinstance(held := self._held, np.ndarray):
            # The first byte of every number, then the second, and so on, each with a code of its own.
            planes = held.ravel().view(np.uint8).reshape(-1, held.itemsize).T
            coder = zlib.compressobj(1, wbits=-9, memLevel=4, strategy=zlib.Z_RLE)
            coded = (coder.compress(plane.tobytes()) + coder.flush(zlib.Z_BLOCK) for plane in planes)
            self._held = b"".join(coded) + coder.flush()

    def read(self) -> Array:
        """In single or double precision. Do not change it."""
        return _unpacked(self._held, self._shape) if isinstance(self._held, bytes) else self._held


@lru_cache(maxsize=UNPACKED_KEPT)
def _unpacked(packed: bytes, shape: tuple[int, ...]) -> Array:
    planes = np.frombuffer(zlib.decompress(packed, wbits=-9), np.uint8).reshape(-1, math.prod(shape))
    return planes.T.copy().view(f"f{len(planes)}").reshape(shape)


class Columns:
    """A table that grows by columns. Only the chunk that was last written to is not packed."""

    def __init__(self, table: Array) -> None:
        self._height, self._length = len(table), len(table.T)
        self._chunks = [Packed(table[:, first : first + CHUNK]) for first in range(0, self._length, CHUNK)]
        self._open, self._numbers = -1, array("d")

    def __len__(self) -> int:
        return self._length

    def put(self, place: int, column: Sequence[float]) -> None:
        """Overwrite a column, or add one at the end."""
        chunk, within = divmod(place, CHUNK)
        if chunk != self._open:
            self._turn_to(chunk)
        self._numbers[within * self._height : (within + 1) * self._height] = array("d", column)
        self._length += place == self._length

    def read(self, first: int = 0, end: int | None = None) -> Array:
        """A copy of some columns."""
        first, end, _ = slice(first, end).indices(self._length)
        if first >= end:
            return np.empty((self._height, 0))
        chunks = [self._chunk(number) for number in range(first // CHUNK, (end - 1) // CHUNK + 1)]
        chunks[-1] = chunks[-1][:, : (end - 1) % CHUNK + 1]
        chunks[0] = chunks[0][:, first % CHUNK :]
        return np.concatenate(chunks, axis=1, out=np.empty((self._height, end - first)))

    def _chunk(self, number: int) -> Array:
        if number == self._open:
            return np.asarray(self._numbers).reshape(-1, self._height).T
        return self._chunks[number].read()

    def _turn_to(self, number: int) -> None:
        if self._open >= 0:
            self._chunks[self._open : self._open + 1] = [Packed(self._chunk(self._open))]
        begun = self._chunks[number].read() if number < len(self._chunks) else np.empty(0)
        self._open, self._numbers = number, array("d", begun.T.astype(np.float64).tobytes())
        for chunk in self._chunks:
            chunk.pack()
