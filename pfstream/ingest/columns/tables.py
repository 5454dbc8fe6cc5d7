"""A file as its sheets. The format is told from the content, so a pipe or a wrong extension is no matter.

Any table as a header and rows of cells. What the columns mean is the caller's business.

A log's row, once it has been read.
"""

import csv
import re
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from pfstream.errors import InputError
from pfstream.ingest.columns.titles import UNIT_WORDS, Column, squash
from pfstream.ingest.formats import TableFile
from pfstream.ingest.formats.sheets import (
    OPENING_ROWS,
    UNREADABLE,
    Line,
    Sheet,
    check_columns,
)
from pfstream.sample import Sample

_LONGEST_PREAMBLE = 1000
_PREAMBLE_WIDTH = 500
_LINES_IN_A_CELL = 8
_LOG_TO_SUMMARY = 5  # a sheet this many times the size of the others is the log, and they sum it up
_SEPARATORS = "\t;,| "

_VALUE = re.compile(r"\s*(?:[-+−(]?[.,]?\d|[A-Za-z]{3,9}\.? \d\d?,? \d{4})")
_ALPHANUMERIC = re.compile(r"[^\W_]")
_BRACKETED = re.compile(r"\s*[(\[].*[)\]]\s*")
_OPEN_QUOTE = re.compile(r'(?:^|[\t;,| ])"(?:[^"]|"")*$')
_SPACED_CELL = re.compile(r'"([^"]*)"|([(\[]\S*|\S+(?: [(\[][^)\]\d]*[)\]])?)')


class Cells(NamedTuple):
    line: int
    cells: list[str]  # at least one for each column


@dataclass(frozen=True, slots=True)
class Skipped:
    """A row that cannot be used. `reason` is a fixed word; `message` is for a person."""

    line: int
    reason: str
    message: str


class _Header(NamedTuple):
    separator: str
    columns: list[Column]


class _Found(NamedTuple):
    sheet: Sheet
    header: _Header
    preamble: list[str]
    below: list[Line]  # the lines under the header that were read to be sure of it


class _NoHeader(InputError):
    """This sheet holds no table, though another may."""


class Table:
    """Iterates once, in constant memory, over the rows below the header.

    The header is the last line before the data with a column that `is_key` knows, such as time.
    That tells it from titles and export details. `key_cure` says what to do when there is none.
    """

    def __init__(self, path: str | Path, is_key: Callable[[Column], bool], key_cure: str) -> None:
        self.file = TableFile(path)
        self.name = self.file.name
        self._is_key = is_key
        sheets = self.file.sheets()
        found = self._choose(sheets, key_cure)
        if len(sheets) > 1:
            self.name += f"#{found.sheet.name}"
        self.separator, self.columns = found.header
        self.preamble = found.preamble  # the lines above the header that are not empty, each cut to a bound
        self._rest = self._split(chain(found.below, self.file.finish(found.sheet)))
        self._opening: list[Cells] = []
        self._unended_line = 0

    def opening(self) -> Iterator[Cells]:
        """The first rows, as often as wanted. Reads no further ahead than the caller does."""
        for index in range(OPENING_ROWS):
            if index == len(self._opening):
                if (row := next(self._rest, None)) is None:
                    return
                self._opening.append(row)
            yield self._opening[index]

    def opening_cells(self, column: Column) -> Iterator[str]:
        return (cells[column.index].strip() for _, cells in self.opening() if column.index < len(cells))

    def __iter__(self) -> Iterator[Cells | Skipped]:
        width, line = len(self.columns), 0
        for row in chain(self.opening(), self._rest):
            line, cells = row
            if line == self._unended_line and self._is_cut(row):
                yield Skipped(line, "cut_short", "the last line is cut short")
            elif len(cells) == width or (len(cells) > width and not "".join(cells[width:]).strip()):
                yield row
            elif not cells:
                yield Skipped(line, "malformed", "the line is not a JSON object")
            elif self.file.has_cells or (len(cells) < width and len(cells) == self._usual_width):
                yield Cells(line, (cells + [""] * width)[:width])
            else:
                yield Skipped(line, "malformed", f"the header has {width} cells and this row {len(cells)}")
        if self.file.broke_off:
            yield Skipped(line + 1, "cut_short", "the data ends early")

    @cached_property
    def _usual_width(self) -> int:
        """Some writers leave out the empty cells at the end of every row."""
        return Counter(len(cells) for _, cells in self.opening()).most_common(1)[0][0]

    def _is_cut(self, last: Cells) -> bool:
        """Whether a line with no end lacks cells, or decimals that the rows before it all had."""
        if not last.cells or len(last.cells) < min(len(self.columns), self._usual_width):
            return True
        before = [_decimals(cells[-1]) for line, cells in self._opening if line < last.line]
        decimals = _decimals(last.cells[-1])
        return len(before) >= 8 and decimals < min(before) and (decimals == 0 or len(set(before)) == 1)

    def _split(self, lines: Iterator[Line]) -> Iterator[Cells]:
        for number, text in _join_quoted(lines, self.separator):
            if text.startswith(UNREADABLE):
                self._unended_line = 0 if text[-1] == "\n" else number
                yield Cells(number, [])
            elif text[:1].isdigit() or not _is_decoration(text):
                if text[-1] != "\n":
                    self._unended_line = number
                yield Cells(number, _cells(text, self.separator))

    def _choose(self, sheets: list[Sheet], key_cure: str) -> _Found:
        """The one sheet that holds the table."""
        tables, refusals = [], []
        for sheet in sorted(sheets, key=lambda sheet: -sheet.size):
            try:
                tables.append(self._find_header(sheet, key_cure))
            except _NoHeader as refusal:
                refusals.append(refusal)
        if not tables:
            raise refusals[0]
        largest, *others = [table for table in tables if table.below] or tables[:1]
        for other in others:
            if other.header == largest.header or other.sheet.size * _LOG_TO_SUMMARY > largest.sheet.size:
                raise InputError(
                    f"{self.name}: the table could be {largest.sheet.name} or {other.sheet.name}; "
                    f"choose one as in '{self.name}#{largest.sheet.name}'"
                )
        return largest

    def _find_header(self, sheet: Sheet, key_cure: str) -> _Found:
        header: _Header | None = None
        below: list[Line] = []
        likeliest = ""
        seen: list[str] = []
        preamble: list[str] = []
        for number, text in islice(sheet.lines, _LONGEST_PREAMBLE):
            if header and text.startswith(UNREADABLE):
                below.append((number, text))
            if not _ALPHANUMERIC.search(text):
                continue
            check_columns(f"{self.name}, line {number}", max(len(text.split()), *map(text.count, "\t;,|")))
            cells = _cells(text, header.separator) if header else []
            found = self._as_header(text)
            # A title can pass for a header of spaced words, and the real header for its units.
            is_rival = header and found and found.separator != header.separator == " "
            if header and not below and not is_rival and self._is_units_row(cells):
                with_units = zip(header.columns, chain(cells, [""] * len(header.columns)), strict=False)
                header.columns[:] = [replace(column, unit_below=cell.strip()) for column, cell in with_units]
            elif found:
                header, below, preamble = found, [], seen.copy()
            elif header:
                below.append((number, text))
                if self._is_data(header, cells):
                    break
            elif not likeliest or (not looks_like_value(text) and number < 20):
                likeliest = text.strip()
            seen.append(text.strip()[:_PREAMBLE_WIDTH])
        if header:
            check_columns(self.name, len(header.columns))
            return _Found(sheet, header, preamble, below)
        if not likeliest:
            raise _NoHeader(f"{self.name}: it is empty; give a table with a header and rows")
        if looks_like_value(likeliest):
            raise _NoHeader(f"{self.name}: there is no header; add a first line that names the columns")
        if not any(separator in likeliest for separator in _SEPARATORS):
            raise _NoHeader(f"{self.name}: only one column ({likeliest[:60]!r}); give two or more")
        raise _NoHeader(f"{self.name}: no usable header (found {likeliest[:60]!r}); {key_cure}")

    def _as_header(self, text: str) -> _Header | None:
        for separator in "," if self.file.has_cells else _SEPARATORS:
            titles = [cell.strip() for cell in _cells(text.removeprefix("#"), separator)]
            while titles and not titles[-1]:
                titles.pop()
            named = [title for title in titles if title]
            if len(named) < 2 or any(title[-1] in ",;" for title in named):
                continue
            if 2 * sum(map(looks_like_value, named)) >= len(named):
                continue
            if separator == " " and len(set(named)) < len(named):
                continue
            columns = [Column(index, title) for index, title in enumerate(titles)]
            if any(map(self._is_key, columns)):
                return _Header(separator, columns)
        return None

    def _is_units_row(self, cells: list[str]) -> bool:
        if len(cells) < 2 or any(looks_like_value(cell) and squash(cell) not in UNIT_WORDS for cell in cells):
            return False
        is_unit = [squash(cell) in UNIT_WORDS or bool(_BRACKETED.fullmatch(cell)) for cell in cells]
        others = (Column(index, cell) for index, cell in enumerate(cells) if not is_unit[index])
        return any(is_unit) and not any(map(self._is_key, others))

    def _is_data(self, header: _Header, cells: list[str]) -> bool:
        keys = [cell for column, cell in zip(header.columns, cells, strict=False) if self._is_key(column)]
        # Prose splits on spaces too, so there the row has to prove more.
        fits = len(cells) == len(header.columns) if header.separator == " " else len(cells) > 1
        return fits and bool(keys) and looks_like_value(keys[0])


def looks_like_value(cell: str) -> bool:
    """Whether a cell starts as a number or a date does."""
    return _VALUE.match(cell) is not None


def _is_decoration(text: str) -> bool:
    """An empty row, a rule or a comment."""
    return text.startswith("# ") or not _ALPHANUMERIC.search(text)


def _decimals(cell: str) -> int:
    found = re.search(r"[.,](\d*)", cell)
    return len(found[1]) if found else 0


def _cells(text: str, separator: str) -> list[str]:
    text = text.rstrip("\n")
    if separator == " ":
        return [quoted or bare for quoted, bare in _SPACED_CELL.findall(text)]
    if '"' in text:
        try:
            return next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            pass  # a plain split then shows the row for the malformed one that it is
    return text.split(separator)


def _join_quoted(lines: Iterator[Line], separator: str) -> Iterator[Line]:
    """Join the lines of a quoted cell. A stray quote must not swallow the rows after it."""
    held: deque[Line] = deque()
    while line := held.popleft() if held else next(lines, None):
        number, text = line
        if '"' in text and text.count('"') % 2 and _OPEN_QUOTE.search(text):
            held.extend(islice(lines, _LINES_IN_A_CELL - len(held)))
            for count, (_, later) in enumerate(held, 1):
                if later.count('"') % 2:
                    text += "".join(held.popleft()[1] for _ in range(count))
                    break
                if later.count(separator) >= max(1, text.count(separator)) and looks_like_value(later):
                    break
        yield number, text


@dataclass(frozen=True, slots=True)
class Row:
    line: int
    sample: Sample
    unit: str | None  # the unit under test, in a log that has a column for it
