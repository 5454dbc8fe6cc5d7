"""A column's cells as numbers, however they are spelt."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping

from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.columns.tables import Table
from pfstream.ingest.columns.titles import Column, Unit, squash
from pfstream.ingest.formats.sheets import Cell, as_text
from pfstream.ingest.options import DecimalMark

_MISSING = frozenset({"", "-", "--", "—", "–", "?", "na", "n/a", "#n/a", "nan", "-nan", "null", "none"})
_SPELT = re.compile(
    r"(?P<sign>[-+]?)(?P<digits>[.,]?\d(?:[\d.,]|[ '](?=\d{3}))*)(?P<exponent>e[-+]?\d+)?"
    r"(?P<minus>-?) ?(?P<unit>[^\d\s.,:/+-]*|[a-z]+/[a-z]+)"
)
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is about one, or about a thousand
# One number groups its thousands in one way, so the comma of 1 200,003 is its decimal mark.
_GROUPED = {
    ".": re.compile(r"(?:\d*|[1-9]\d{0,2}([, '])\d{3}(?:\1\d{3})*)(?:\.\d*)?"),
    ",": re.compile(r"(?:\d*|[1-9]\d{0,2}([. '])\d{3}(?:\1\d{3})*)(?:,\d*)?"),
}
_MARKS = {"point": ".", "comma": ",", None: None}
_LOOKALIKES = str.maketrans("−–\N{RIGHT SINGLE QUOTATION MARK}", "--'")


class NumberReader:
    """Reads one column. A missing value is NaN; anything else that is no number raises `SampleRefused`.

    Cells are in `unit` unless they name one of `units` themselves, as `500 mA` does.
    """

    def __init__(
        self,
        table: Table,
        column: Column,
        decimal: DecimalMark | None = None,
        unit: Unit | None = None,
        units: Mapping[str, Unit] | None = None,
    ) -> None:
        self._table, self._column = table, column
        self._unit = None if unit == Unit() else unit
        self._units = units or {}
        self._mark = _MARKS[decimal]
        # In a comma-separated file or a typed one, a bare point can only be the decimal mark.
        self._points_are_plain = self._mark == "." or (self._mark is None and table.separator in (",", ""))

    def read(self, cell: Cell) -> float:
        try:
            is_plain = self._points_are_plain or not isinstance(cell, str) or cell.isdigit()
            number = float(cell) if is_plain else None  # type: ignore[arg-type]
        except (ValueError, TypeError):  # A date raises TypeError.
            number = None
        unit = self._unit
        if number is None:
            number, unit = self._read_spelt(as_text(cell))
        if unit:
            number = unit.convert(number)
        if math.isinf(number):
            raise SampleRefused("not_finite", f"{self._column.title} is not finite")
        return number

    def _read_spelt(self, cell: str) -> tuple[float, Unit | None]:
        text = _tidy(cell)
        if text in _MISSING:
            return math.nan, None
        if text.lstrip("+-") in ("inf", "infinity", "∞"):
            return math.inf, None
        found = _SPELT.fullmatch(text)
        mark = self._decimal_mark(found["digits"]) if found else None
        if not found or not mark or (found["unit"] and squash(found["unit"]) not in self._units):
            raise SampleRefused("malformed", f"{self._column.title} is not a number: {cell[:40]!r}")
        whole, _, fraction = found["digits"].partition(mark)
        digits = whole if whole.isdigit() else re.sub(r"\D", "", whole)
        number = float(f"{found['minus'] or found['sign']}{digits}.{fraction}{found['exponent'] or ''}")
        return number, self._units[squash(found["unit"])] if found["unit"] else self._unit

    def _decimal_mark(self, digits: str) -> str | None:
        """The mark under which `digits` is a number, if there is one."""
        if self._mark is None:
            self._mark = self._settle(digits) if _EITHER_WAY.fullmatch(digits) else _only_mark(digits)
            self._points_are_plain |= self._mark == "."
        usual = self._mark or "."
        return usual if _GROUPED[usual].fullmatch(digits) else _only_mark(digits)

    def _settle(self, digits: str) -> str:
        """Decide an ambiguous mark from the column's other cells, and then from the other columns."""
        every_cell = (as_text(cell) for cells in self._table.opening() for cell in cells)
        if mark := _first_evidence(self._table.opening_cells(self._column)) or _first_evidence(every_cell):
            return mark
        if "." in digits:
            return "."
        raise InputError(
            f"{self._table.name}: in {self._column.title}, {digits} may have a decimal comma or a thousands "
            "comma; say which mark is the decimal one with --decimal comma or --decimal point"
        )


def _tidy(cell: str) -> str:
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_LOOKALIKES)
    text = text.strip().lower()
    return f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text


def _only_mark(digits: str) -> str | None:
    marks = [mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(digits)]
    return marks[0] if len(marks) == 1 else None


def _first_evidence(cells: Iterable[str]) -> str | None:
    for cell in cells:
        if (found := _SPELT.fullmatch(_tidy(cell))) and (mark := _only_mark(found["digits"])):
            return mark
    return None
