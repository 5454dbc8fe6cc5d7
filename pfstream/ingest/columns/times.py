"""A log's time column as numbers in one time unit, from counts, durations or dates.

A logger's clock may also wrap at midnight, restart with each step, or be absent from the file.
"""

import itertools
import math
import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from functools import lru_cache

from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.columns.layout import TimeColumn
from pfstream.ingest.columns.numbers import NumberReader
from pfstream.ingest.columns.tables import Table
from pfstream.ingest.columns.titles import TIME_UNITS, Column, Unit, squash
from pfstream.ingest.formats.sheets import Cell, as_text
from pfstream.ingest.options import DateOrder, LogOptions
from pfstream.sample import SECONDS_PER_UNIT, TimeUnit

# Takes a row's cells and the unit under test that it is about, since each unit's clock has its own start.
TimeReader = Callable[[Sequence[Cell], str | None], float]

_MINUTE = 1 / 1440  # of a day
_LEAST_CHARGE_AH = 0.02  # twenty counts of a meter that shows three decimals
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DURATION = re.compile(
    r"(?:(\d+)(?: ?d(?:ays?)?,? *|[-. :](?=\d+:\d\d:\d\d(?!\d))))?(\d+):([0-5]?\d)(?::([0-5]?\d))?"
    r"([.,]\d+|:\d{3})? ?([AaPp][Mm])?"
)
_PARTS = re.compile(r"(?i)p?(?:(\d+) ?d)?[ t]?(?:(\d+) ?h)? ?(?:(\d+) ?m(?:in)?)? ?(?:(\d+(?:\.\d+)?) ?s)?")
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?P<gap>[-/. ]) ?(?P<b>\d\d?|[a-z]{3,9})[-/., ] ?(?P<c>\d{4}|\d\d?)"
    r"(?:[t_, ]+(?P<hour>\d\d?)[-:.](?P<minute>\d\d?)(?:[-:.](?P<second>\d\d?)(?:[.,:](?P<part>\d+))?)?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt)?(?P<zone>[-+]\d\d(?::?\d\d)?)?)?"
)
_PACKED_DATE = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)[_ ]?([0-2]\d[0-5]\d[0-5]\d(?:\.\d+)?)")
_LONGEST_NIGHT_S = 6 * 3600  # By judgement, a longer pause over midnight is no longer the same test.
_EPOCH_UNITS = ((1e17, "ns"), (1e14, "us"), (1e11, "ms"), (1e9, "s"))
_LEAST_SPREADSHEET_DAY = 20_000  # 1954
_SPREADSHEET_DAY = re.compile(r"[2-7]\d{4}(?:[.,]\d+)?")  # 1954 to 2119
_SPREADSHEET_DAY_ZERO = datetime(1899, 12, 30, tzinfo=UTC)


def across_midnight(clock: TimeReader, day: float, is_time_of_day: bool) -> TimeReader:
    """Add a day at each midnight. A time of day may pause for six hours over it, other clocks a minute."""
    longest_gap = day * (0.25 if is_time_of_day else _MINUTE)
    latest: dict[str | None, float] = {}
    days: dict[str | None, float] = {}

    def read(cells: Sequence[Cell], unit: str | None) -> float:
        t = clock(cells, unit)
        last = latest.get(unit, t)
        if 0 <= t < last <= day and t + day - last <= longest_gap:
            days[unit] = days.get(unit, 0.0) + day
        elif unit in days and t - last > day * (1 - _MINUTE):  # a late row from before midnight
            return t + days[unit] - day
        latest[unit] = t
        return t + days[unit] if unit in days else t

    return read


def across_steps(
    clock: TimeReader, steps: Sequence[Column], states: Sequence[Column], is_step_time: bool
) -> TimeReader:
    """Join a cycler's steps end to end. A clock that goes back without a new step is left as it is."""
    latest: dict[str | None, tuple[float, float, Sequence[Cell]]] = {}

    def read(cells: Sequence[Cell], unit: str | None) -> float:
        t = clock(cells, unit)
        start, last, above = latest.get(unit) or (0.0, t, cells)
        if is_step_time:
            restarts = t < last or _differ(steps, cells, above)
        else:
            restarts = 0 <= t <= last / 2 and _differ((*steps, *states), cells, above)
        start += last if restarts else 0.0
        latest[unit] = start, t, cells
        return start + t

    return read


def by_counting(rows_per_unit: float) -> TimeReader:
    rows = itertools.count()
    return lambda cells, unit: next(rows) / rows_per_unit


def rate_from_charge(
    table: Table, current: Column, charge: Column | None, rates_hz: Sequence[float]
) -> float:
    """Find the row rate at which the current, in A, adds up to the logger's own count of Ah."""
    if len(rates_hz) == 1:
        return rates_hz[0]
    if charge:
        read_current, read_charge = NumberReader(table, current).read, NumberReader(table, charge).read
        start, summed = math.inf, 0.0
        for cells in table.opening():
            try:
                amps, counted = read_current(cells[current.index]), read_charge(cells[charge.index])
            except (SampleRefused, IndexError):
                continue
            if math.isnan(amps + counted):
                continue
            start, summed = (counted, 0.0) if counted < start else (start, summed + amps)
            if counted - start >= _LEAST_CHARGE_AH:
                rate = summed / (3600 * (counted - start))
                if fitting := [each for each in rates_hz if 0.75 < rate / each < 1.3]:
                    return fitting[0]
    raise InputError(
        f"{table.name}: there is no time column, and the opening rows do not show how often one was written; "
        f"give it with --row-rate HZ ({' or '.join(f'{rate:g}' for rate in rates_hz)})"
    )


def _differ(columns: Sequence[Column], cells: Sequence[Cell], above: Sequence[Cell]) -> bool:
    return any(as_text(cells[column.index]) != as_text(above[column.index]) for column in columns)


def time_reader(
    table: Table, time: TimeColumn, wanted: TimeUnit | None, options: LogOptions
) -> tuple[TimeReader, TimeUnit]:
    """Return the reader of a row's time, and the unit that it gives: `wanted`, or else the header's."""
    first = table.first_value(time.column)
    has_dates = time.date is not None or is_date(first)
    if time.unit is None and squash(time.column.title).startswith("date"):
        has_dates = has_dates or bool(_spreadsheet_moment(first))
    is_duration = _DURATION.fullmatch(first) or (
        len(re.findall(r"\d+ ?[dhms]", first)) > 1 and _PARTS.fullmatch(first)
    )
    unit = time.unit
    if unit is None and not (has_dates or is_duration):
        unit = _unnamed_unit(table, time, first, options)
    target = wanted or _nearest_time_unit(unit)
    counts_cycles = unit.counts_cycles if unit else target == "cycle" and not (has_dates or is_duration)
    if counts_cycles != (target == "cycle"):
        has, needs = ("cycles", f"time in {target}") if counts_cycles else ("time", "cycles")
        raise InputError(
            f"{table.name}: the column {time.column.title!r} counts {has}, but {needs} is needed; "
            f"use a model and logs that all count {has}, or choose a column with --column time=NAME"
        )
    if has_dates:
        return _Calendar(table, time, SECONDS_PER_UNIT[target], options.dates).read, target
    if is_duration:
        clock = _duration_clock(table, time, SECONDS_PER_UNIT[target])
    else:
        clock = _number_clock(table, time, unit or TIME_UNITS[target], TIME_UNITS[target], options)
    return clock, target


def with_midnights(clock: TimeReader, table: Table, time: TimeColumn, unit: TimeUnit) -> TimeReader:
    """Make the clock run on through midnight, if it may be a time of day."""
    first = table.first_value(time.column)
    if unit == "cycle" or time.date or is_date(first):
        return clock
    return across_midnight(clock, 86400 / SECONDS_PER_UNIT[unit], time.wraps_at_midnight or ":" in first)


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell.lower()) or _iso_moment(cell))


def _nearest_time_unit(unit: Unit | None) -> TimeUnit:
    if unit and unit.counts_cycles:
        return "cycle"
    longer: tuple[TimeUnit, ...] = ("min", "h", "d")
    return next((name for name in longer if TIME_UNITS[name] == unit), "s")


def _unnamed_unit(table: Table, time: TimeColumn, first: str, options: LogOptions) -> Unit | None:
    """Infer the unit from the first cell. None leaves the times as they are, like a payload's `t`."""
    if (named := re.search(r"[^\W\d]+$", first)) and (unit := TIME_UNITS.get(squash(named[0]))):
        return unit
    try:
        start = NumberReader(table, time.column, options.decimal).read(first)
    except SampleRefused:
        return None
    for least, name in _EPOCH_UNITS:
        if start >= least:
            return TIME_UNITS[name]
    if squash(time.column.title).startswith(("date", "timestamp")) and start >= _LEAST_SPREADSHEET_DAY:
        raise InputError(
            f"{table.name}: {time.column.title} starts at {first}, in no stated unit; "
            "give it with --column-unit time=s (or us, ms, min, h, d)"
        )
    return None


def _number_clock(
    table: Table, time: TimeColumn, unit: Unit, target: Unit, options: LogOptions
) -> TimeReader:
    units = {
        name: Unit(other.scale / target.scale)
        for name, other in TIME_UNITS.items()
        if other.counts_cycles == target.counts_cycles
    }
    number = NumberReader(table, time.column, options.decimal, Unit(unit.scale / target.scale), units).read
    index = time.column.index

    def read(cells: Sequence[Cell], _: str | None) -> float:
        t = number(cells[index])
        if math.isnan(t):
            raise SampleRefused("missing", f"{time.column.title} is missing")
        return t

    return read


def _duration_clock(table: Table, time: TimeColumn, seconds_per_unit: float) -> TimeReader:
    def read(cells: Sequence[Cell], _: str | None) -> float:
        cell = cells[time.column.index]
        if isinstance(cell, timedelta) and cell.days >= 0:
            return (cell.days * 86400 + cell.seconds + cell.microseconds / 1e6) / seconds_per_unit
        text = as_text(cell)
        if ":" not in text and len(text) < 40 and (parts := _PARTS.fullmatch(text)) and any(parts.groups()):
            sized = zip(parts.groups("0"), (86400, 3600, 60, 1), strict=True)
            return sum(float(count) * size for count, size in sized) / seconds_per_unit
        if len(text) > 40 or not (found := _DURATION.fullmatch(text)):
            raise SampleRefused("malformed", f"{time.column.title} is not a duration: {text[:40]!r}")
        days, first, second, third, fraction, half = found.groups()
        if half:
            seconds = _hour(first, half) * 3600 + int(second) * 60 + int(third or 0)
        elif third:
            seconds = int(first) * 3600 + int(second) * 60 + int(third)
        elif fraction or time.unit:
            in_hours = not fraction and time.unit and time.unit.scale >= Fraction(3600)
            seconds = (int(first) * 60 + int(second)) * (60 if in_hours else 1)
        else:
            raise InputError(
                f"{table.name}: in {time.column.title}, {text} may be hours:minutes or minutes:seconds; "
                "say which with --column-unit time=h or --column-unit time=min"
            )
        part = float(f".{fraction[1:]}") if fraction else 0.0
        return (int(days or 0) * 86400 + seconds + part) / seconds_per_unit

    return read


class _Calendar:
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
        if serial := _spreadsheet_moment(day):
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


def _hour(hour: str, half: str | None) -> int:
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


def _spreadsheet_moment(text: str) -> datetime | None:
    if not _SPREADSHEET_DAY.fullmatch(text):
        return None
    return _SPREADSHEET_DAY_ZERO + timedelta(seconds=round(float(text.replace(",", ".")) * 86400, 3))


@lru_cache(maxsize=8)  # Every row asks for its log's first moment again.
def _moment(text: str | datetime, order: DateOrder) -> datetime | None:
    if isinstance(text, datetime):
        return text if text.tzinfo else text.replace(tzinfo=UTC)
    if moment := _iso_moment(text) or _spreadsheet_moment(text):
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
    hour = _hour(found["hour"] or "0", found["half"])
    second = f"{found['second'] or 0:0>2}.{found['part'] or 0}"
    clock = f"{hour:02}:{found['minute'] or 0:0>2}:{second}{found['zone'] or ''}"
    return _iso_moment(f"{'20' if len(year) == 2 else ''}{year}-{month:0>2}-{day:0>2}T{clock}")
