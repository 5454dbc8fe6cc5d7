"""Gives each row of an endless series one of a fixed number of slots, so that old rows thin out.

Rows are numbered from 1. Odd numbers join the first ring, odd multiples of 2 the second, odd multiples of 4
the third, and so on. Once every slot is taken, a row overwrites the oldest of the fullest ring. So the rings
stay equally full, each reaches twice as far back as the one before, and together they span the whole series.
"""

from array import array
from collections.abc import Iterable


class Thinning:
    def __init__(self, size: int, newest: int = 0, rings: Iterable[Iterable[int]] = ()) -> None:
        self._size, self._newest = size, newest
        self._rings = [array("H", ring) for ring in rings]
        """The slots of each ring, oldest first."""

    def slot_of(self, number: int) -> int | None:
        """A recent row may be written again. One that has been thinned out has no slot."""
        while self._newest < number:
            self._add()
        level = _level_of(number)
        ring, newer = self._rings[level], (self._newest - number) >> (level + 1)
        return ring[-1 - newer] if newer < len(ring) else None

    def to_values(self) -> tuple[int, int, list[list[int]]]:
        """The arguments that make a copy."""
        return self._size, self._newest, [ring.tolist() for ring in self._rings]

    def _add(self) -> None:
        self._newest += 1
        if (level := _level_of(self._newest)) == len(self._rings):
            self._rings.append(array("H"))
        ring = self._rings[level]
        if self._newest <= self._size:
            ring.append(self._newest - 1)
        else:
            fullest = max(self._rings, key=len)
            ring.append((fullest if len(fullest) > len(ring) + 1 else ring).pop(0))


def _level_of(number: int) -> int:
    return (number & -number).bit_length() - 1
