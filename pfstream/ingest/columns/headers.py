"""Finds a table's header among the titles, export details and step lists that loggers write around it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, takewhile

from pfstream.errors import InputError
from pfstream.ingest.columns.titles import UNIT_WORDS, Column, squash
from pfstream.ingest.formats.sheets import Cell, Record, Sheet, Skipped, as_text, check_columns
from pfstream.ingest.formats.text import looks_like_value, split_line

_LONGEST_PREAMBLE = 1000  # Cyclers write dozens of lines above the header, so this leaves a wide margin.
PIPE_ROWS = 50  # A pipe may be live, so a doubt about its shape holds back only this many rows.
_ESTABLISHED_ROWS = 5  # A table of this many rows is not ended by a stray line of text.
_SEPARATORS = "\t;,| "
_ALPHANUMERIC = re.compile(r"[^\W_]")
_BRACKETED = re.compile(r"\s*[(\[].*[)\]]\s*")
_QUOTED_LINE = re.compile(r'"((?:[^"]++|"")*+)"([,;\t]*+)\n?')

Content = str | list[Cell]  # a line, or the cells of a source that has no lines


class NoHeader(InputError):
    """This sheet holds no table, though another may."""


@dataclass
class Header:
    separator: str  # empty if the source gives cells, and not lines
    columns: list[Column]
    is_wrapped: bool = False  # each line is one cell, as when a spreadsheet has saved a CSV file unsplit
    at: int = 0  # how many records lie above it
    start: int = 0  # the same, of the first record below it and its units
    key: int = 0  # the index of its first key column
    is_complete: bool = False
    rows: int = 0  # of data, among those that were read to confirm it

    def split(self, row: Content) -> Sequence[Cell]:
        if self.is_wrapped or (isinstance(row, str) and row[:1] == '"' and len(self.columns) > 2):
            row = _unwrapped(row, self.is_wrapped) or row
        return split_line(row, self.separator) if isinstance(row, str) else row

    def texts(self, row: Content) -> list[str]:
        return list(map(as_text, self.split(row)))


@dataclass
class Found:
    sheet: Sheet
    header: Header
    above: list[list[str]]
    below: list[Record]  # the rows under the header that were read to confirm it
    passed_over: int = 0  # the rows of tables above it that could be logs too


@dataclass
class HeaderFinder:
    """A header is the last line above some data with a column that `is_key` accepts, such as time.

    Where a file opens with several tables, the log is one that `is_complete` accepts, and else the longest.
    """

    name: str
    is_key: Callable[[Column], bool]
    is_complete: Callable[[Sequence[Column]], bool]
    key_cure: str
    allows_one_column: bool
    is_pipe: bool

    def find(self, sheet: Sheet) -> Found:
        seen: list[Record] = []
        headers: list[Header] = []
        for record in islice(sheet.records, 2 * _LONGEST_PREAMBLE):
            seen.append(record)
            number, row = record
            if not isinstance(row, Skipped) and _ALPHANUMERIC.search(as_line(row)):
                self._take(number, row, len(seen) - 1, headers)
            if self._has_seen_enough(headers, len(seen)):
                break
        if not headers:
            raise NoHeader(f"{self.name}: {self._why_none(seen)}")
        best = max(headers, key=lambda h: (h.rows > 0, h.is_complete, h.rows))
        check_columns(self.name, len(best.columns))
        above = [best.texts(row) for _, row in seen[: best.at] if not isinstance(row, Skipped)]
        passed_over = sum(header.rows for header in headers if header.at < best.at and header.is_complete)
        return Found(sheet, best, above, seen[best.start :], passed_over)

    def _has_seen_enough(self, headers: list[Header], records: int) -> bool:
        if not headers:
            return records >= _LONGEST_PREAMBLE
        last = headers[-1]
        if self.is_pipe and last.rows:
            is_plain = last.at == 0 or (bool(last.columns[0].title) and last.is_complete)
            return is_plain or last.rows >= PIPE_ROWS
        return records >= _LONGEST_PREAMBLE and last.rows == max(header.rows for header in headers)

    def _take(self, number: int, row: Content, at: int, headers: list[Header]) -> None:
        """Count the row as data, or add it to `headers`."""
        last = headers[-1] if headers else None
        if last and last.rows and (owner := self._owner(row, headers)):
            owner.rows += 1
            return
        text = as_line(row)
        check_columns(f"{self.name}, line {number}", max(len(text.split()), *map(text.count, "\t;,|")))
        found = self._as_header(row)
        # A title can look like a header of spaced words, and the real header then like its units.
        is_rival = last and found and found.separator != last.separator == " "
        if last and at == last.start and not is_rival and self._is_units_row(cells := last.texts(row)):
            with_units = zip(last.columns, chain(cells, [""] * len(last.columns)), strict=False)
            last.columns, last.start = [replace(c, unit_below=cell) for c, cell in with_units], at + 1
        elif found:
            if last and not last.rows:
                headers.pop()
            if not any(_titles(found) == _titles(header) for header in headers):
                key = next(column.index for column in found.columns if self.is_key(column))
                is_complete = self.is_complete(found.columns)
                headers.append(replace(found, at=at, start=at + 1, key=key, is_complete=is_complete))
        elif owner := self._owner(row, headers):
            owner.rows += 1

    def _owner(self, row: Content, headers: list[Header]) -> Header | None:
        """The header whose data this row is: the last, unless that was a stray line inside a longer table."""
        if not headers:
            return None
        last = headers[-1]
        longest = max(headers, key=lambda header: header.rows)
        if longest is not last and longest.rows >= _ESTABLISHED_ROWS:
            cells = longest.texts(row)
            fits = _used(cells) <= len(longest.columns) <= len(cells) and self._is_data(longest, cells)
            if fits and not last.is_complete:
                return longest
        return last if self._is_data(last, last.texts(row)) else None

    def _as_header(self, row: Content) -> Header | None:
        if header := self._as_plain_header(row):
            return header
        inner = _unwrapped(row, may_be_padded=True)
        header = self._as_plain_header(inner) if inner else None
        return replace(header, is_wrapped=True) if header and header.separator != " " else None

    def _as_plain_header(self, row: Content) -> Header | None:
        text = as_line(row).removeprefix("#")
        if self.allows_one_column:
            title, *others = Header(";", []).texts(text.rstrip(",;\t\n"))
            if not others and not set(title) & set("\t,|") and self.is_key(Column(0, title)):
                return Header(";" if isinstance(row, str) else "", [Column(0, title)])
        for separator in _SEPARATORS if isinstance(row, str) else [""]:
            titles = Header(separator, []).texts(
                text if separator else [as_text(row[0]).removeprefix("#"), *row[1:]]
            )
            del titles[_used(titles) :]
            named = [title for title in titles if title]
            if len(named) < 2 or any(title[-1] in ",;" for title in named):
                continue
            if 2 * sum(map(looks_like_value, named)) >= len(named):
                continue
            if separator == " " and len(set(named)) < len(named):
                continue
            columns = [Column(index, title) for index, title in enumerate(titles)]
            if any(map(self.is_key, columns)):
                return Header(separator, columns)
        return None

    def _is_units_row(self, cells: list[str]) -> bool:
        if len(cells) < 2 or any(looks_like_value(cell) and squash(cell) not in UNIT_WORDS for cell in cells):
            return False
        is_unit = [squash(cell) in UNIT_WORDS or bool(_BRACKETED.fullmatch(cell)) for cell in cells]
        others = (Column(index, cell) for index, cell in enumerate(cells) if not is_unit[index])
        return any(is_unit) and not any(map(self.is_key, others))

    def _is_data(self, header: Header, cells: list[str]) -> bool:
        if len(header.columns) == 1:
            return looks_like_value(cells[0])
        key = header.key
        # Prose splits on spaces too, so such a row must have exactly the header's width.
        fits = len(cells) == len(header.columns) if header.separator == " " else len(cells) > max(1, key)
        return fits and any(map(looks_like_value, [cells[key]] if cells[key] else cells))

    def _why_none(self, seen: list[Record]) -> str:
        likeliest = ""
        for number, row in seen:
            text = "" if isinstance(row, Skipped) else as_line(row)
            if _ALPHANUMERIC.search(text) and not (likeliest and (number >= 20 or _has_values(text))):
                likeliest = text.strip()
        if not likeliest:
            return "it is empty; give a table with a header and rows"
        if _has_values(likeliest):
            return "there is no header; add a first line that names the columns"
        if not any(separator in likeliest for separator in _SEPARATORS):
            return f"only one column ({likeliest[:60]!r}); give two or more"
        return f"no usable header (found {likeliest[:60]!r}); {self.key_cure}"


def as_line(row: Content) -> str:
    return row if isinstance(row, str) else ",".join(map(as_text, row))


def is_decoration(text: str) -> bool:
    """Whether the line is an empty row, a rule or a comment."""
    return text.startswith("# ") or not _ALPHANUMERIC.search(text)


def indent(cells: Sequence[Cell]) -> int:
    """How many empty cells a row starts with."""
    return sum(1 for _ in takewhile(lambda cell: not as_text(cell), cells))


def _used(cells: Sequence[str]) -> int:
    return len(cells) - indent(cells[::-1])


def _titles(header: Header) -> list[str]:
    return [column.title for column in header.columns]


def _has_values(text: str) -> bool:
    return looks_like_value(text.lstrip('"'))


def _unwrapped(row: Content, may_be_padded: bool) -> str | None:
    """The line that is held in a row of one cell."""
    if not isinstance(row, str):
        return row[0] if len(row) == 1 and isinstance(row[0], str) else None
    found = _QUOTED_LINE.fullmatch(row)
    return found[1].replace('""', '"') if found and (may_be_padded or not found[2]) else None
