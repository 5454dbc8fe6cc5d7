"""Any table as a header and rows of cells. The caller decides what the columns mean."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from pfstream.errors import InputError
from pfstream.ingest.columns.titles import UNIT_WORDS, Column, squash
from pfstream.ingest.formats import TableFile
from pfstream.ingest.formats.sheets import OPENING_ROWS, Cell, Record, Sheet, Skipped, as_text, check_columns
from pfstream.ingest.formats.text import join_quoted, looks_like_value, split_line
from pfstream.sample import Sample

_LONGEST_PREAMBLE = 1000  # Cyclers write dozens of lines above the header, so this leaves a wide margin.
_LOG_TO_SUMMARY = 5  # By judgement, a sheet this many times larger than the others is the log they summarise.
_SEPARATORS = "\t;,| "
_ALPHANUMERIC = re.compile(r"[^\W_]")
_BRACKETED = re.compile(r"\s*[(\[].*[)\]]\s*")


class Cells(NamedTuple):
    line: int
    cells: Sequence[Cell]


@dataclass(frozen=True, slots=True)
class Row:
    """A row that has been read as a sample."""

    line: int
    sample: Sample
    unit: str | None  # the unit under test, in a log that has a column for it


class _Header(NamedTuple):
    separator: str  # empty if the source gives cells, and not lines
    columns: list[Column]


class _Found(NamedTuple):
    sheet: Sheet
    header: _Header
    below: list[Record]  # the rows under the header that were read to confirm it


class _NoHeader(InputError):
    """This sheet holds no table, though another may."""


class Table:
    """Iterates once, in constant memory, over the rows below the header. Each has a cell for every column.

    The source is a path, or a sheet that is already in memory. The header is the last row above the data
    with a column that `is_key` accepts, such as time, which tells it from titles and export details.
    `key_cure` is the advice to give when there is none.
    """

    def __init__(
        self,
        source: str | Path | Sheet,
        is_key: Callable[[Column], bool],
        key_cure: str,
        one_column: bool = False,
    ) -> None:
        self._is_key, self._allows_one_column = is_key, one_column
        self._file: TableFile | None = None
        if isinstance(source, Sheet):
            self.name, sheets = source.name, [source]
        else:
            self._file = TableFile(source)
            self.name, sheets = self._file.name, self._file.sheets()
        sheet, (self.separator, self.columns), below = self._choose(sheets, key_cure)
        if len(sheets) > 1:
            self.name += f"#{sheet.name}"
        self._rest = self._split(chain(below, self._file.finish(sheet) if self._file else sheet.records))
        self._opening: list[Cells | Skipped] = []
        self._unended_line = 0

    @property
    def fraction_read(self) -> float | None:
        """None if the length is unknown, as a pipe's is."""
        return self._file.fraction_read if self._file else None

    def opening(self, rows: int = OPENING_ROWS) -> Iterator[Sequence[Cell]]:
        """Yield the first rows, some perhaps short of cells. Reads no further ahead than the caller does."""
        return (row.cells for row in self._opening_rows(rows) if isinstance(row, Cells))

    def opening_cells(self, column: Column) -> Iterator[str]:
        return (as_text(cells[column.index]) for cells in self.opening() if column.index < len(cells))

    def opening_values(self, column: Column) -> Iterator[str]:
        """Yield those of a column's opening cells that start as a number or a date does."""
        return filter(looks_like_value, self.opening_cells(column))

    def first_value(self, column: Column) -> str:
        return next(self.opening_values(column), "")

    def __iter__(self) -> Iterator[Cells | Skipped]:
        width, line = len(self.columns), 0
        for row in chain(self._opening_rows(max(OPENING_ROWS, len(self._opening))), self._rest):
            line = row.line
            if isinstance(row, Skipped):
                yield row
            elif line == self._unended_line and self._is_cut(row):
                yield Skipped(line, "cut_short", "the last line is cut short")
            elif (count := len(row.cells)) == width or (
                count > width and not any(map(as_text, row.cells[width:]))
            ):
                yield row
            elif not self.separator or (count < width and count == self._usual_width):
                yield Cells(line, [*row.cells, *[""] * width][:width])
            else:
                yield Skipped(line, "malformed", f"the header has {width} cells and this row {count}")
        if self._file and self._file.broke_off:
            yield Skipped(line + 1, "cut_short", "the data ends early")

    def _opening_rows(self, rows: int) -> Iterator[Cells | Skipped]:
        for index in range(rows):
            if index == len(self._opening):
                if (row := next(self._rest, None)) is None:
                    return
                self._opening.append(row)
            yield self._opening[index]

    @cached_property
    def _usual_width(self) -> int:
        """Some programs leave out the empty cells at the end of every row."""
        return Counter(map(len, self.opening())).most_common(1)[0][0]

    def _is_cut(self, last: Cells) -> bool:
        """Whether an unended line lacks cells, or lacks decimals that eight or more earlier rows all had."""
        if len(last.cells) < min(len(self.columns), self._usual_width):
            return True
        opening = self._opening[:OPENING_ROWS]
        before = [_decimals(row) for row in opening if isinstance(row, Cells) and row.line < last.line]
        decimals = _decimals(last)
        return len(before) >= 8 and decimals < min(before) and (decimals == 0 or len(set(before)) == 1)

    def _split(self, records: Iterator[Record]) -> Iterator[Cells | Skipped]:
        for number, row in join_quoted(records, self.separator):
            if isinstance(row, str):
                if row[:1].isdigit() or not _is_decoration(row):
                    if row[-1] != "\n":
                        self._unended_line = number
                    yield Cells(number, split_line(row, self.separator))
            elif isinstance(row, Skipped):
                yield row
            elif (row and not isinstance(row[0], str)) or not _is_decoration(_line(row)):
                yield Cells(number, row)

    def _choose(self, sheets: list[Sheet], key_cure: str) -> _Found:
        """Find the one sheet that holds the table."""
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
        below: list[Record] = []
        likeliest = ""
        for number, row in islice(sheet.records, _LONGEST_PREAMBLE):
            if isinstance(row, Skipped):
                below.append((number, row))
                continue
            if not _ALPHANUMERIC.search(text := _line(row)):
                continue
            check_columns(f"{self.name}, line {number}", max(len(text.split()), *map(text.count, "\t;,|")))
            cells = _texts(row, header.separator) if header else []
            found = self._as_header(row)
            # A title can look like a header of spaced words, and the real header then like its units.
            is_rival = header and found and found.separator != header.separator == " "
            if header and not below and not is_rival and self._is_units_row(cells):
                with_units = zip(header.columns, chain(cells, [""] * len(header.columns)), strict=False)
                header.columns[:] = [replace(column, unit_below=cell) for column, cell in with_units]
            elif found:
                header, below = found, []
            elif header:
                below.append((number, row))
                if self._is_data(header, cells):
                    break
            elif not likeliest or (not looks_like_value(text) and number < 20):
                likeliest = text.strip()
        if header:
            check_columns(self.name, len(header.columns))
            return _Found(sheet, header, below)
        if not likeliest:
            raise _NoHeader(f"{self.name}: it is empty; give a table with a header and rows")
        if looks_like_value(likeliest):
            raise _NoHeader(f"{self.name}: there is no header; add a first line that names the columns")
        if not any(separator in likeliest for separator in _SEPARATORS):
            raise _NoHeader(f"{self.name}: only one column ({likeliest[:60]!r}); give two or more")
        raise _NoHeader(f"{self.name}: no usable header (found {likeliest[:60]!r}); {key_cure}")

    def _as_header(self, row: str | list[Cell]) -> _Header | None:
        text = _line(row).removeprefix("#")
        if self._allows_one_column:
            title, *others = _texts(text.rstrip(",;\t\n"), ";")
            if not others and not set(title) & set("\t,|") and self._is_key(Column(0, title)):
                return _Header(";" if isinstance(row, str) else "", [Column(0, title)])
        for separator in _SEPARATORS if isinstance(row, str) else [""]:
            titles = _texts(text if separator else [as_text(row[0]).removeprefix("#"), *row[1:]], separator)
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
        if len(header.columns) == 1:
            return looks_like_value(cells[0])
        keys = [cell for column, cell in zip(header.columns, cells, strict=False) if self._is_key(column)]
        # Prose splits on spaces too, so such a row must have exactly the header's width.
        fits = len(cells) == len(header.columns) if header.separator == " " else len(cells) > 1
        return fits and bool(keys) and looks_like_value(keys[0])


def _line(row: str | list[Cell]) -> str:
    return row if isinstance(row, str) else ",".join(map(as_text, row))


def _texts(row: str | list[Cell], separator: str) -> list[str]:
    return list(map(as_text, split_line(row, separator) if isinstance(row, str) else row))


def _is_decoration(text: str) -> bool:
    """Whether the line is an empty row, a rule or a comment."""
    return text.startswith("# ") or not _ALPHANUMERIC.search(text)


def _decimals(row: Cells) -> int:
    found = re.search(r"[.,](\d*)", as_text(row.cells[-1]))
    return len(found[1]) if found else 0
