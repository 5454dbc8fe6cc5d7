"""What every format becomes: lines of comma-separated cells, so that one search finds any header."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from pfstream.ingest.text import Line

UNREADABLE = "\0"  # stands for a record that could not be parsed; no other line holds a NUL
_WRAPPERS = frozenset(
    {"data", "fields", "meas", "measurement", "measurements", "payload", "readings", "sample", "sensor"}
    | {"sensors", "state", "tags", "telemetry", "values"}
)

Key = tuple[str, ...]  # the way to a nested value


class Sheet(NamedTuple):
    lines: Iterator[Line]
    name: str = ""
    size: int = 0  # in any measure that compares the sheets of one file


def as_line(cells: Iterable[str]) -> str:
    return ",".join(map(_quoted, cells)) + "\n"


def as_lines(keys: Sequence[Key], rows: Iterable[Iterable[str]]) -> Iterator[Line]:
    """A header that is line 0, so that a line's number is its record's."""
    yield 0, as_line(titles(keys))
    yield from enumerate(map(as_line, rows), 1)


def titles(keys: Sequence[Key]) -> list[str]:
    """`motor.current` keeps its first part, which tells. `meas.Time` and `data.voltage` lose theirs."""
    while keys and all(len(key) > 1 and key[0] == keys[0][0] for key in keys):
        keys = [key[1:] for key in keys]
    short = [(*(part for part in key[:-1] if part.lower() not in _WRAPPERS), key[-1]) for key in keys]
    return [".".join(key) for key in (short if len(set(short)) == len(short) else keys)]


def duration(seconds: float) -> str:
    minutes, microseconds = divmod(round(abs(seconds) * 1e6), 60_000_000)
    return f"{'-' if seconds < 0 else ''}{minutes // 60}:{minutes % 60:02}:{microseconds / 1e6:09.6f}"


def _quoted(cell: str) -> str:
    if "," in cell or '"' in cell or not cell.isprintable():
        return '"' + " ".join(cell.replace("\0", "").split()).replace('"', '""') + '"'
    return cell
