"""The column that names the unit under test, whatever its title, and the names in it."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import groupby, pairwise

from pfstream.ingest.columns.tables import Table
from pfstream.ingest.columns.titles import Column, squash, word_set
from pfstream.ingest.formats.sheets import Cell, as_text

UNIT_TITLES = word_set("unit unitid asset assetid specimen serial serialnumber")
_THING = (
    "unit|asset|specimen|serial|cell|engine|machine|bearing|device|dut|vehicle|motor|pump|stack|capacitor"
    "|zelle|prüfling|barcode|sn|vin"
)
# These may be readings or counters too: a battery's percentage, a sample's number.
_MAYBE_A_THING = "battery|pack|module|sample|part|item|channel|test|run|filter|component|probe"
_SURE_TITLE = re.compile(
    rf"(?:{_THING})(?:id|no|nr|num|number|name|label)?|(?:battery|pack|module|part)(?:id|no|nr|number|name|sn)"
)
_LIKELY_TITLE = re.compile(rf"(?:{_THING}|{_MAYBE_A_THING})?(?:id|no|nr|num|number|name|label)?")
_OUTER_COLUMNS = 10
_MEASURED = re.compile(r"[-+]?\d*[.,]0*[1-9]\d*(?:e[-+]?\d+)?", re.IGNORECASE)
_INVISIBLE = re.compile("[\u200b-\u200f\u2060\ufeff\u00ad]")
_IDLE_SPACE = re.compile(r"(?<!\d) | (?!\d)")


def find_labels(table: Table, free: Sequence[Column], time: Column | None, any_title: bool) -> Column | None:
    """Find a column of names, for a table that has none with a usual title.

    Either the time starts again with each name, or the title is one for a thing and its names come in blocks.
    With `any_title`, the first of these is enough.
    """
    titled = [column for column in free if column.title and _LIKELY_TITLE.fullmatch(squash(column.title))]
    # A unit's name is among the first columns or the last, however many sensors lie between.
    ends = dict.fromkeys(
        [*free[:_OUTER_COLUMNS], *free[-_OUTER_COLUMNS:]] if any_title and not table.is_pipe else ()
    )
    titled, others = titled[:_OUTER_COLUMNS], [column for column in ends if column not in titled]
    if not titled and not others:
        return None
    rows = [
        cells
        for cells in table.first_rows()
        if len(cells) >= len(table.columns) and not table.is_summary(cells, 0)
    ]
    times = [sort_key(cells[time.index]) for cells in rows] if time else []
    if not (faults := _steps_back(times, [""] * len(times))):
        others = []
    names = {column: _filled([as_text(cells[column.index]) for cells in rows]) for column in titled + others}
    names = {column: cells for column, cells in names.items() if _are_names(cells)}
    if faults:
        for column, cells in names.items():
            is_reading = column in others and len(set(cells)) > faults + 1
            if _steps_back(times, cells) <= faults / 10 and not is_reading:
                return column
    for column in filter(names.__contains__, titled):
        cells, title = names[column], squash(column.title)
        is_text = not any(sort_key(cell) is not None for cell in cells)
        is_sure = _SURE_TITLE.fullmatch(title) and (
            len(set(cells)) == 1 or not re.fullmatch("cell|motor", title)
        )
        if (is_text or is_sure) and not recur(cells):
            return column
    return None


def sort_key(cell: Cell) -> float | str | None:
    """A time that can be put in order: a number, or a date or a duration of the kind that sorts as text."""
    text = as_text(cell)
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return text if re.match(r"\d{4}-\d\d-\d\d|\d\d:\d\d", text) else None


def _steps_back(times: Sequence[float | str | None], names: Sequence[str]) -> int:
    """How often the time fails to rise from one row of a name to its next."""
    by_name: dict[tuple[str, type], list[float | str]] = {}
    for t, name in zip(times, names, strict=False):
        if t is not None:
            by_name.setdefault((name, type(t)), []).append(t)
    return sum(b <= a for each in by_name.values() for a, b in pairwise(each))  # type: ignore[operator]


def _filled(cells: Sequence[str]) -> list[str]:
    names: list[str] = []
    for cell in cells:
        names.append(_key(cell) or (names[-1] if names else ""))
    return names


def _are_names(cells: Sequence[str]) -> bool:
    """Names repeat, and have no decimals."""
    return (
        bool(cells)
        and all(cells)
        and 2 * len(set(cells)) <= len(cells)
        and not any(map(_MEASURED.fullmatch, cells))
    )


def recur(cells: Sequence[str]) -> bool:
    """Whether names come back after others, as states and readings do."""
    blocks = [name for name, _ in groupby(cells)]
    return len(blocks) > 1.2 * len(set(blocks))


def _tidy(name: str) -> str:
    text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", name.replace("&nbsp;", " ")))
    return " ".join(text.split()).removesuffix(".0")  # A data frame writes the id 101 as 101.0.


def _key(name: str) -> str:
    return _IDLE_SPACE.sub("", _tidy(name))


class Labels:
    """Reads each row's unit. Names that differ only in their spaces are one, spelt as it first was."""

    def __init__(self, table: Table, column: Column | None, only: str | None = None) -> None:
        self._table, self._column = table, column
        self._by_key: dict[str, str] = {}
        self._by_cell: dict[Cell, str] = {}
        self._latest = ""
        self._are_merged: bool | None = None
        self.only = None if only is None else self._name(only)

    def read(self, cells: Sequence[Cell]) -> str | None:
        """None if the table has no such column, and "" if the row does not say."""
        if self._column is None:
            return None
        cell = cells[self._column.index]
        if (name := self._by_cell.get(cell)) is None:
            name = self._by_cell[cell] = self._name(as_text(cell))
        if name or not self._fills_down(self._column):
            self._latest = name
        return self._latest

    def _name(self, text: str) -> str:
        return self._by_key.setdefault(_key(text), _tidy(text))

    def _fills_down(self, column: Column) -> bool:
        """Merged cells in a spreadsheet name a unit on its first row only."""
        if self._are_merged is None:
            rows = (cells for cells in self._table.first_rows() if column.index < len(cells))
            names = [name for cells in rows if (name := as_text(cells[column.index]))]
            self._are_merged = len(names) == len(set(names))
        return self._are_merged
