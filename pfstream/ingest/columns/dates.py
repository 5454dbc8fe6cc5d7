"""Dates and times of day, however they are spelt."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.columns.finder import TimeColumn
from pfstream.ingest.columns.tables import Table
from pfstream.ingest.formats.sheets import Cell, as_text
from pfstream.ingest.options import DateOrder

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?P<gap>[-/. ]) ?(?P<b>\d\d?|[a-z]{3,9})[-/., ] ?(?P<c>\d{4}|\d\d?)"
    r"(?:[t_, ]+(?P<hour>\d\d?)[-:.](?P<minute>\d\d?)(?:[-:.](?P<second>\d\d?)(?:[.,:](?P<part>\d+))?)?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt)?(?P<zone>[-+]\d\d(?::?\d\d)?)?)?"
)
_PACKED_DATE = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)[_ ]?([0-2]\d[0-5]\d[0-5]\d(?:\.\d+)?)")
_LONGEST_NIGHT_S = 6 * 3600  # By judgement, a longer pause over midnight is no longer the same test.
_SPREADSHEET_DAY = re.compile(r"[2-7]\d{4}(?:[.,]\d+)?")  # 1954 to 2119
_SPREADSHEET_DAY_ZERO = datetime(1899, 12, 30, tzinfo=UTC)


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell.lower()) or _iso_moment(cell))


class Calendar:
    """Dates as the time since a unit's first row.

    Whether 03/04 is in March or April only matters once it changes a time, so both readings are
    followed until the opening rows rule one out or they disagree.
    """

    def __init__(
        self, table: Table, time: TimeColumn, seconds_per_unit: float, order: DateOrder | None
    ) -> None:
        self._table, self._time, self._seconds_per_unit = table, time, seconds_per_unit
        self._orders: list[DateOrder] = [order] if order else ["day-first", "month-first"]
        self._starts: dict[str | None, str | datetime] = {}
        self._latest = 0.0

    def read(self, cells: Sequence[Cell], unit: str | None) -> float:
        text = self._stamp(cells)
        start = self._starts.get(unit, text)
        elapsed = self._elapsed(start, text)
        if len(elapsed) > 1:
            self._orders = self._orders_that_fit_best()
            elapsed = self._elapsed(start, text)
        if len(elapsed) > 1 and ":" in str(text) and 0 <= min(elapsed) - self._latest < _LONGEST_NIGHT_S:
            # Just past midnight it is the next day, and not the next month.
            elapsed = {min(elapsed)}
            self._orders = [order for order in self._orders if _between(start, text, order) in elapsed]
        if len(elapsed) > 1:
            raise InputError(
                f"{self._table.name}: {text} may have the day or the month first; "
                "say which with --dates day-first or --dates month-first"
            )
        if not elapsed:
            raise SampleRefused("malformed", f"{self._time.column.title} is not a date: {str(text)[:40]!r}")
        self._starts[unit], self._latest = start, elapsed.pop()
        return self._latest / self._seconds_per_unit

    def _stamp(self, cells: Sequence[Cell]) -> str | datetime:
        cell = cells[self._time.column.index]
        if self._time.date is None:
            return cell if isinstance(cell, datetime) else as_text(cell)
        day = as_text(cells[self._time.date.index])
        if serial := spreadsheet_moment(day):
            day = serial.date().isoformat()
        return f"{day} {as_text(cell) or '?'}"

    def _elapsed(self, start: str | datetime, text: str | datetime) -> set[float]:
        orders = self._orders[:1] if _has_year_first(start) and _has_year_first(text) else self._orders
        return {seconds for order in orders if (seconds := _between(start, text, order)) is not None}

    def _orders_that_fit_best(self) -> list[DateOrder]:
        width = len(self._table.columns)
        texts = [self._stamp([*cells, *[""] * width]) for cells in self._table.opening()]
        fits = {order: sum(_moment(text, order) is not None for text in texts) for order in self._orders}
        return [order for order in self._orders if fits[order] == max(fits.values())]


def _has_year_first(text: str | datetime) -> bool:
    return isinstance(text, datetime) or (text[4:5] == "-" and text[:4].isdigit())


def _between(start: str | datetime, text: str | datetime, order: DateOrder) -> float | None:
    then, now = _moment(start, order), _moment(text, order)
    return (now - then).total_seconds() if then and now else None


def hour_of_day(hour: str, half: str | None) -> int:
    return int(hour) % 12 + (12 if half.lower() == "pm" else 0) if half else int(hour)


def _iso_moment(text: str) -> datetime | None:
    if packed := _PACKED_DATE.fullmatch(text):
        text = f"{packed[1]}T{packed[2]}"
    if not ("-" in text[4:5] or "T" in text):  # a bare 20240131 may as well be a count
        return None
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    # Assume UTC and not the local zone, because results must be the same on every machine.
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def spreadsheet_moment(text: str) -> datetime | None:
    if not _SPREADSHEET_DAY.fullmatch(text):
        return None
    return _SPREADSHEET_DAY_ZERO + timedelta(seconds=round(float(text.replace(",", ".")) * 86400, 3))


@lru_cache(maxsize=8)  # Every row asks for its log's first moment again.
def _moment(text: str | datetime, order: DateOrder) -> datetime | None:
    if isinstance(text, datetime):
        return text if text.tzinfo else text.replace(tzinfo=UTC)
    if moment := _iso_moment(text) or spreadsheet_moment(text):
        return moment
    if not (found := _DATE.fullmatch(text.lower())):
        return None
    a, b, c = found["a"], found["b"], found["c"]
    if len(a) == 4 and a.isdigit():
        year, month, day = a, b, c
    elif a.isalpha() or (order == "month-first" and b.isdigit() and found["gap"] != "."):
        month, day, year = a, b, c
    else:
        day, month, year = a, b, c
    if month[:3] in _MONTHS:
        month = str(_MONTHS.index(month[:3]) + 1)
    hour = hour_of_day(found["hour"] or "0", found["half"])
    second = f"{found['second'] or 0:0>2}.{found['part'] or 0}"
    clock = f"{hour:02}:{found['minute'] or 0:0>2}:{second}{found['zone'] or ''}"
    return _iso_moment(f"{'20' if len(year) == 2 else ''}{year}-{month:0>2}-{day:0>2}T{clock}")
