"""How large a table may be. docs/file-formats.md states the same figures.

What every format becomes: lines of comma-separated cells, so that one search finds any header.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from pfstream.errors import InputError

# Whatever needs evidence gets it from this many rows, so that a reading never depends on the file's length.
OPENING_ROWS = 1000
LONGEST_LINE = 1_000_000
MOST_COLUMNS = 10_000
MOST_STREAMED = 4_000_000_000  # unpacked bytes that pass through memory
MOST_HELD = 256_000_000  # unpacked bytes that are in memory at once
# Deflate reaches 1,032 to 1 on one byte repeated. A log, whose time changes on each row, stays far below.
_MOST_RATIO, _ANY_RATIO_UP_TO = 300, 2_000_000


def check_columns(place: str, count: int) -> None:
    if count > MOST_COLUMNS:
        raise InputError(f"{place}: over {MOST_COLUMNS:,} columns; give a table with a row for each sample")


def check_size(name: str, size: int, most: int) -> None:
    if size > most:
        raise InputError(
            f"{name}: it unpacks to over {most // 10**6:,} MB; give it as plain CSV, which has no limit"
        )


def check_unpacked(name: str, size: int, packed: int, most: int = MOST_STREAMED) -> None:
    check_size(name, size, most)
    if size > max(_ANY_RATIO_UP_TO, _MOST_RATIO * packed):
        raise InputError(
            f"{name}: it unpacks to over {_MOST_RATIO} times its size; "
            "if it really is a table, give it as plain CSV"
        )


UNREADABLE = "\0"  # stands for a record that could not be parsed; no other line holds a NUL
_WRAPPERS = frozenset(
    {"data", "fields", "meas", "measurement", "measurements", "payload", "readings", "sample", "sensor"}
    | {"sensors", "state", "tags", "telemetry", "values"}
)

Line = tuple[int, str]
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
