"""How large a table may be. docs/file-formats.md states the same figures."""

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
