"""The sheet of rows that every format gives, and the limits on its size.

A text file gives lines, which are split once the header shows the separator. Every other source gives typed
cells, so that its numbers and dates are never written out and parsed again.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date, timedelta
from itertools import chain
from typing import Any, NamedTuple

from pfstream.errors import InputError

# Every guess about a table rests on this many rows, so that a reading never depends on the file's length.
OPENING_ROWS = 1000
# These limits bound memory and time. They are judgements, far above any real log, and are also stated in
# docs/reference/file-formats.md.
LONGEST_LINE = 1_000_000
MOST_COLUMNS = 10_000
MOST_STREAMED = 4_000_000_000  # unpacked bytes that pass through memory
MOST_HELD = 256_000_000  # unpacked bytes that are in memory at once
DEEPEST_NESTING = 8
# Deflate reaches 1,032 to 1 on one byte repeated. A log, whose time changes on each row, stays far below.
_MOST_RATIO, _ANY_RATIO_UP_TO = 300, 2_000_000

_WRAPPERS = frozenset(
    {"data", "fields", "meas", "measurement", "measurements", "payload", "readings", "sample", "sensor"}
    | {"sensors", "state", "tags", "telemetry", "values"}
)

Cell = str | int | float | date | timedelta  # an empty cell is ""; a datetime is a date too
Key = tuple[str, ...]  # the path to a nested value


@dataclass(frozen=True, slots=True)
class Skipped:
    """A row that cannot be used. `reason` is a fixed word; `message` is for a person."""

    line: int
    reason: str
    message: str
    is_data: bool = field(default=False, compare=False)  # it stood for a stretch of the log's time


Record = tuple[int, str | list[Cell] | Skipped]  # a row's number, and its line, its cells or its fault


class Sheet(NamedTuple):
    records: Iterator[Record]
    name: str = ""
    size: int = 0  # in any measure that compares the sheets of one file


def column_records(columns: Mapping[Key, Iterable[Cell]]) -> Iterator[Record]:
    """Turn columns of one length into a header, which is row 0, and rows that count from 1."""
    rows = map(list, zip(*columns.values(), strict=True))
    return enumerate(chain([header(list(columns))], rows))


def header(keys: Sequence[Key]) -> list[Cell]:
    """Name nested columns. `motor.current` keeps its prefix, but `data.voltage` loses a meaningless one."""
    while keys and all(len(key) > 1 and key[0] == keys[0][0] for key in keys):
        keys = [key[1:] for key in keys]
    short = [(*(part for part in key[:-1] if part.lower() not in _WRAPPERS), key[-1]) for key in keys]
    return [as_cell(".".join(key)) for key in (short if len(set(short)) == len(short) else keys)]


def as_cell(value: Any) -> Cell:
    """Convert a Python or NumPy scalar. Text is put on one line."""
    if type(value) in (float, int) or isinstance(value, date | timedelta):
        cell: Cell = value
        return cell
    if value is None or getattr(value, "size", 1) == 0:
        return ""
    if hasattr(value, "dtype") and value.dtype.kind in "iuf":
        # Widening the 32-bit 0.1 would give 0.10000000149, so take the shortest decimal that it stands for.
        return as_cell(float(str(value)) if value.dtype.kind == "f" and value.itemsize != 8 else value.item())
    text = str(value)
    return text if text.isprintable() else " ".join(text.replace("\0", "").split())


def as_text(cell: Cell) -> str:
    """Spell a cell as a text file would, for titles, labels, messages and guesses about a column."""
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, timedelta):
        minutes, rest = divmod(abs(cell), timedelta(minutes=1))
        return f"{'-' if cell.days < 0 else ''}{minutes // 60}:{minutes % 60:02}:{rest.total_seconds():09.6f}"
    return cell.isoformat() if isinstance(cell, date) else str(cell).removesuffix(".0")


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


@contextmanager
def reading_binary(name: str, kind: str, cure: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The libraries raise a dozen kinds of error for a damaged file.
        cause = " ".join(str(error).split())[:80]
        raise InputError(f"{name}: the {kind} is damaged ({cause}); {cure}") from None
