"""JSON Lines, an array of objects, or one object that holds the rows or the columns."""

import json
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any, TextIO

from pfstream.errors import InputError
from pfstream.ingest.formats.sheets import (
    DEEPEST_NESTING,
    LONGEST_LINE,
    OPENING_ROWS,
    Cell,
    Key,
    Record,
    Skipped,
    as_cell,
    check_columns,
    header,
)
from pfstream.ingest.formats.text import tidy

LONGEST_DOCUMENT = 16_000_000  # One object is parsed whole, which takes many times its size in memory.
_BETWEEN_RECORDS = re.compile(r"[\s,\[\]`]*")
# A long id keeps every digit, while an absurdly long integer becomes a float and so cannot overflow later.
_DECODER = json.JSONDecoder(
    parse_int=lambda text: int(text) if len(text) < 100 else float(text), strict=False
)

_Parsed = tuple[int, dict[str, Any] | str]  # a row's number, and its object or else the text that is not one


def json_records(text: TextIO, name: str) -> Iterator[Record]:
    """The columns are the keys of the opening records."""
    records = _records(text, name)
    opening: list[_Parsed] = []
    keys: dict[Key, Cell] = {}
    ending: EOFError | None = None
    try:
        for number, record in islice(records, OPENING_ROWS):
            opening.append((number, record))
            keys |= {} if isinstance(record, str) else _flat(record)
            check_columns(name, len(keys))
    except EOFError as error:
        ending = error  # The records before it are good.
    if not keys:
        raise InputError(f"{name}: no line is a JSON object with values; write one object on each line")
    yield 0, header(list(keys))
    for number, record in chain(opening, records):
        if isinstance(record, dict):
            cells = _flat(record)
            yield number, [cells.get(key, "") for key in keys]
        elif record.endswith("\n"):
            yield number, Skipped(number, "malformed", "the line is not a JSON object")
        else:
            yield number, Skipped(number, "cut_short", "the last line is cut short")
    if ending:
        raise ending


def _records(text: TextIO, name: str) -> Iterator[_Parsed]:
    number, first = 1, ""
    while (first := text.read(1)) and first not in "[{":
        if first in "#/`":
            first = text.readline(LONGEST_LINE)[-1:]
        number += first == "\n"
    if first == "[":
        yield from enumerate(_array(text, name), 1)
        return
    line = first + text.readline(LONGEST_DOCUMENT)
    parsed = _object(line)
    if isinstance(parsed, str) and line.rstrip().endswith(("{", "[", "],")):  # indented over many lines
        line += text.read(max(0, LONGEST_DOCUMENT + 1 - len(line)))
        parsed = _object(line)
    if len(line) > LONGEST_DOCUMENT:
        raise InputError(f"{name}: one object of over {LONGEST_DOCUMENT:,} characters; write JSON Lines")
    rest = _later_records(text, name, number + 1)
    second = list(islice(rest, 1))
    if not second and not isinstance(parsed, str) and (rows := _rows_within(parsed)):
        yield from enumerate(rows, 1)
    else:
        yield from chain([(number, parsed)], second, rest)


def _later_records(text: TextIO, name: str, first: int) -> Iterator[_Parsed]:
    for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE + 1), ""), first):
        if len(line) > LONGEST_LINE and line[-1] not in "\n\0":
            raise InputError(
                f"{name}, line {number}: over {LONGEST_LINE:,} characters; write a sample a line"
            )
        if tidy(line).strip() and not line.startswith(("#", "//", "```")):
            yield number, _object(line)


def _array(text: TextIO, name: str) -> Iterator[dict[str, Any] | str]:
    """Holds one record at a time, even when the whole array is one line."""
    held, start, count = "", 0, 0
    while True:
        gap = _BETWEEN_RECORDS.match(held, start)
        start = gap.end() if gap else start
        try:
            record, start = _DECODER.raw_decode(held, start)
        except (ValueError, RecursionError):
            held, start, more = held[start:], 0, text.read(1 << 16)
            # If a whole object follows, the file is faulty and not merely cut short.
            if len(held) > LONGEST_LINE or (not more and re.search(r"\}\s*(?:,\s*\{|\]\s*$)", held)):
                raise InputError(
                    f"{name}: record {count + 1} is not valid JSON, or is over {LONGEST_LINE:,} characters; "
                    "mend or remove it"
                ) from None
            if not more:
                yield from [held.strip()] if held.strip() else []
                return
            held += tidy(more)
        else:
            count += 1
            yield record if isinstance(record, dict) else "\n"


def _object(line: str) -> dict[str, Any] | str:
    try:
        record = _DECODER.decode(tidy(line).strip().removesuffix(","))
    except (ValueError, RecursionError):
        return line
    return record if isinstance(record, dict) else line


def _rows_within(document: dict[str, Any]) -> list[dict[str, Any]]:
    """Find the rows in `{"rows": [{...}, ...]}` or `{"time": [...], "voltage": [...]}`."""
    lists = {key: value for key, value in document.items() if isinstance(value, list) and value}
    length = max(map(len, lists.values()), default=0)
    longest = {key: value for key, value in lists.items() if len(value) == length}
    if len(longest) == 1 and not isinstance(next(iter(longest.values()))[0], dict):
        return []  # one sample that has a list in it
    return [dict(zip(longest, row, strict=True)) for row in zip(*longest.values(), strict=True)]


def _flat(record: dict[str, Any], way: Key = ()) -> dict[Key, Cell]:
    """Flatten nested objects. Lists are left out, because they are not one reading."""
    cells: dict[Key, Cell] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            cells |= _flat(value, (*way, key)) if len(way) < DEEPEST_NESTING else {}
        elif not isinstance(value, list):
            cells[(*way, key)] = as_cell(value)
    return cells
