"""What `indicator` has learnt, for printing and for its report."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from pfstream.settings import Table
from pfstream.weighted import Array


class Listing(NamedTuple):
    """A small table, whose first row is its titles, and a sentence under it."""

    rows: Sequence[Sequence[str]] = ()
    note: str = ""

    def lines(self) -> Iterator[str]:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        for name, *figures in self.rows:
            yield "  ".join([name.ljust(widths[0]), *map(str.rjust, figures, widths[1:])]).rstrip()
        if self.rows:
            yield from (self.note, "")


class Curve(NamedTuple):
    name: str
    t: Array
    value: Array


class Learnt(NamedTuple):
    model: Table
    """Ready for `save_model` or `build_model`."""
    summary: Sequence[str]
    curves: Sequence[Curve]
    """The indicator over each run."""
    levels: Mapping[str, float]
    """The levels of the indicator that mean something, by name. The last is that of failure."""
    sensors: Listing = Listing()
    importance: Mapping[str, float] = {}
    """From 0 to 1, how much each sensor or feature tells."""
    scores: Listing = Listing()
