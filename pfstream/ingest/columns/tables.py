"""Any table as a header and rows of cells. The caller decides what the columns mean."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain, pairwise
from typing import NamedTuple

from pfstream.errors import InputError
from pfstream.ingest.columns.headers import PIPE_ROWS, Found, HeaderFinder, NoHeader, as_line, is_decoration
from pfstream.ingest.columns.titles import Column, word_set, words
from pfstream.ingest.formats import TableFile
from pfstream.ingest.formats.frames import Frame, LogSource
from pfstream.ingest.formats.sheets import OPENING_ROWS, Cell, Record, Sheet, Skipped, as_text
from pfstream.ingest.formats.text import join_quoted, looks_like_value
from pfstream.sample import Sample

_LOG_TO_SUMMARY = 5  # By judgement, a sheet this many times larger than the others is the log they summarise.
_MOST_OPENING_CELLS = 1_000_000  # This bounds the time and memory that guesses about a wide table take.
_LONGEST_VALUE = 100
_SUMMARIES = word_set(
    "total totals subtotal sum overall average averages avg mean median min minimum max maximum std stdev "
    "stddev sd count summe gesamt ergebnis gesamtergebnis mittelwert moyenne totale totaal 合计 总计"
)
_TOTAL = re.compile(r"(?i)total|sum|ergebnis")


class Cells(NamedTuple):
    line: int
    cells: Sequence[Cell]


Rows = Iterator[Cells | Skipped]


@dataclass(frozen=True, slots=True)
class Row:
    """A row that has been read as a sample."""

    line: int
    sample: Sample
    unit: str | None  # the unit under test, in a log that has a column for it


class Table:
    """Iterates once, in constant memory, over the rows below the header. Each has a cell for every column.

    The source is a path, or a frame or a sheet that is already in memory. `is_key` and `is_complete` tell its
    header (see `HeaderFinder`), and `key_cure` is the advice to give when there is none.
    """

    def __init__(
        self,
        source: LogSource | Sheet,
        is_key: Callable[[Column], bool],
        key_cure: str,
        one_column: bool = False,
        is_complete: Callable[[Sequence[Column]], bool] = lambda columns: False,
    ) -> None:
        self._file: TableFile | None = None
        self._is_frame = isinstance(source, Frame)
        self.place = "row" if self._is_frame else "line"  # what a row's number counts
        source = source.sheet() if isinstance(source, Frame) else source
        if isinstance(source, Sheet):
            self.name, sheets = source.name, [source]
        else:
            self._file = TableFile(source)
            self.name, sheets = self._file.name, self._file.sheets()
        self.is_pipe = self._file is not None and self.fraction_read is None
        finder = HeaderFinder(self.name, is_key, is_complete, key_cure, one_column, self.is_pipe)
        found = self._choose(sheets, finder)
        sheet, self._header = found.sheet, found.header
        self.separator, self.columns = found.header.separator, found.header.columns
        self.preamble, self.passed_over = found.above, found.passed_over
        if len(sheets) > 1:
            self.name += f"#{sheet.name}"
        self._rest = self._split(
            chain(found.below, self._file.finish(sheet) if self._file else sheet.records)
        )
        self._opening: list[Cells | Skipped] = []
        self._unended_line: int | None = None
        self._names: dict[int, set[Cell]] = {}  # by column, the labels that come too often for a summary

    def reshape(self, columns: list[Column], convert: Callable[[Rows], Rows]) -> None:
        """From now on give the rows as `convert` does, under these columns."""
        self._rest, self._opening = convert(chain(self._opening, self._rest)), []
        self.columns = columns

    def require_own_title(self, role: str, column: Column) -> None:
        """A logger may give two channels one title, but in a frame that is the slip of a join."""
        if self._is_frame and (count := sum(each.title == column.title for each in self.columns)) > 1:
            cause = f"{role} could be any of {count} columns called {column.title}"
            raise InputError(f"{self.name}: {cause}; rename all but one")

    def first_rows(self) -> Iterator[Sequence[Cell]]:
        """The opening rows, but few enough that a live pipe is not kept waiting long."""
        return self.opening(PIPE_ROWS if self.is_pipe else OPENING_ROWS)

    @property
    def fraction_read(self) -> float | None:
        """None if the length is unknown, as a pipe's is."""
        return self._file.fraction_read if self._file else None

    def opening(self, rows: int = OPENING_ROWS) -> Iterator[Sequence[Cell]]:
        """Yield the first rows, some perhaps short of cells. Reads no further ahead than the caller does."""
        return self.ahead(min(rows, _MOST_OPENING_CELLS // max(len(self.columns), 1)))

    def ahead(self, rows: int) -> Iterator[Sequence[Cell]]:
        """Like `opening`, however wide the table is."""
        return (row.cells for row in self._opening_rows(rows) if isinstance(row, Cells))

    def opening_cells(self, column: Column) -> Iterator[str]:
        """Each is cut short if it is far longer than a number or a date, so that guesses stay quick."""
        rows = (cells for cells in self.opening() if column.index < len(cells))
        return (as_text(cells[column.index])[:_LONGEST_VALUE] for cells in rows)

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
            elif self.is_summary(row.cells, 0):
                yield summary_row(row, 0)
            elif (count := len(row.cells)) == width or (
                count > width and not any(map(as_text, row.cells[width:]))
            ):
                yield row
            elif not self.separator or (count < width and count == self._usual_width):
                yield Cells(line, [*row.cells, *[""] * width][:width])
            else:
                message = f"the header has {width} cells and this row {count}"
                yield Skipped(line, "malformed", message, holds_data(row.cells))
        if self._file and self._file.broke_off:
            yield Skipped(line + 1, "cut_short", "the data ends early")

    def is_summary(self, cells: Sequence[Cell], index: int) -> bool:
        """Whether the cell labels its row as a total or a mean, and is not the name of a unit."""
        label = cells[index] if index < len(cells) else ""
        if not isinstance(label, str) or label[:1].isdigit() or not _is_summary_word(label):
            return False
        if index not in self._names:
            labels = [row[index] for row in self.first_rows() if index < len(row)]
            often = (each for each, count in Counter(labels).items() if count > 2)
            self._names[index] = {a for a, b in pairwise(labels) if a == b}
            self._names[index] |= {each for each in often if not _TOTAL.search(as_text(each))}
        return label not in self._names[index]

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
                if row[:1].isdigit() or not is_decoration(row):
                    if row[-1] != "\n":
                        self._unended_line = number
                    yield Cells(number, self._header.split(row))
            elif isinstance(row, Skipped):
                yield row
            elif (row and not isinstance(row[0], str)) or not is_decoration(as_line(row)):
                yield Cells(number, self._header.split(row))

    def _choose(self, sheets: list[Sheet], finder: HeaderFinder) -> Found:
        """Find the one sheet that holds the table."""
        tables, refusals = [], []
        for sheet in sorted(sheets, key=lambda sheet: -sheet.size):
            try:
                tables.append(finder.find(sheet))
            except NoHeader as refusal:
                refusals.append(refusal)
        if not tables:
            raise refusals[0]
        largest, *others = [table for table in tables if table.below] or tables[:1]
        for other in others:
            is_alike = other.header.columns == largest.header.columns
            if is_alike or other.sheet.size * _LOG_TO_SUMMARY > largest.sheet.size:
                raise InputError(
                    f"{self.name}: the table could be {largest.sheet.name} or {other.sheet.name}; "
                    f"choose one as in '{self.name}#{largest.sheet.name}'"
                )
        return largest


def summary_row(row: Cells, index: int) -> Skipped:
    return Skipped(row.line, "summary", f"the row {as_text(row.cells[index])[:40]!r} sums up others")


def holds_data(cells: Sequence[Cell]) -> bool:
    """Whether a row that cannot be read is a reading all the same, and not a note or a footer."""
    return any(looks_like_value(as_text(cell)) for cell in cells[:2]) and len(cells) > 1


@lru_cache(maxsize=256)
def _is_summary_word(label: str) -> bool:
    said = words(label)
    return bool(said) and bool({said[0], said[-1], "".join(said)} & _SUMMARIES)


def _decimals(row: Cells) -> int:
    found = re.search(r"[.,](\d*)", as_text(row.cells[-1]))
    return len(found[1]) if found else 0
