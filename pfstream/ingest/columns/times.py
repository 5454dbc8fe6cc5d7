"""A log's time column as numbers in one time unit, from counts, durations or dates."""

import math
import re
from collections.abc import Callable, Sequence
from datetime import timedelta
from fractions import Fraction

from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.columns.dates import Calendar, hour_of_day, is_date, spreadsheet_moment
from pfstream.ingest.columns.finder import TimeColumn
from pfstream.ingest.columns.numbers import NumberReader
from pfstream.ingest.columns.stamps import first_time
from pfstream.ingest.columns.tables import Table
from pfstream.ingest.columns.titles import TIME_UNITS, Unit, squash
from pfstream.ingest.formats.sheets import Cell, as_text
from pfstream.ingest.options import LogOptions
from pfstream.sample import SECONDS_PER_UNIT, TimeUnit

# Takes a row's cells and the unit under test that it is about, since each unit's clock has its own start.
TimeReader = Callable[[Sequence[Cell], str | None], float]

_DURATION = re.compile(
    r"(?:(\d+)(?: ?d(?:ays?)?,? *|[-. :](?=\d+:\d\d:\d\d(?!\d))))?(\d+):([0-5]?\d)(?::([0-5]?\d))?"
    r"([.,]\d+|:\d{3})? ?([AaPp][Mm])?"
)
_PARTS = re.compile(r"(?i)p?(?:(\d+) ?d)?[ t]?(?:(\d+) ?h)? ?(?:(\d+) ?m(?:in)?)? ?(?:(\d+(?:\.\d+)?) ?s)?")
_EPOCH_UNITS = ((1e17, "ns"), (1e14, "us"), (1e11, "ms"), (1e9, "s"))
_LEAST_SPREADSHEET_DAY = 20_000  # 1954


def time_reader(
    table: Table, time: TimeColumn, wanted: TimeUnit | None, options: LogOptions
) -> tuple[TimeReader, TimeUnit]:
    """Return the reader of a row's time, and the unit that it gives: `wanted`, or else the header's."""
    has_dates, is_duration, unit = _notation(table, time, options)
    target = wanted or _nearest_time_unit(unit)
    counts_cycles = unit.counts_cycles if unit else target == "cycle" and not (has_dates or is_duration)
    if counts_cycles != (target == "cycle"):
        has, needs = ("cycles", f"time in {target}") if counts_cycles else ("time", "cycles")
        raise InputError(
            f"{table.name}: the column {time.column.title!r} counts {has}, but {needs} is needed; "
            f"use a model and logs that all count {has}, or choose a column with --column time=NAME"
            + ("" if counts_cycles else "; a replay also takes --set samples.cycle_s=SECONDS")
        )
    if has_dates:
        return Calendar(table, time, SECONDS_PER_UNIT[target], options.dates).read, target
    if is_duration:
        clock = _duration_clock(table, time, SECONDS_PER_UNIT[target])
    else:
        clock = _number_clock(table, time, unit or TIME_UNITS[target], TIME_UNITS[target], options)
    return clock, target


def is_bare(table: Table, time: TimeColumn, options: LogOptions) -> bool:
    """Whether the times are numbers in no known unit, which a model takes to be in its own."""
    return not any(_notation(table, time, options))


def _notation(table: Table, time: TimeColumn, options: LogOptions) -> tuple[bool, bool, Unit | None]:
    """Whether the times are dates, whether they are durations, and their unit."""
    # In a column of cycles, a cell that looks like a date is only a bad cell.
    first = "" if time.unit and time.unit.counts_cycles else first_time(table, time.column)
    has_dates = (time.date is not None and bool(first)) or is_date(first)
    if time.unit is None and squash(time.column.title).startswith("date"):
        has_dates = has_dates or bool(spreadsheet_moment(first))
    is_duration = _DURATION.fullmatch(first) or (
        len(re.findall(r"\d+ ?[dhms]", first)) > 1 and _PARTS.fullmatch(first)
    )
    unit = time.unit
    if unit is None and not (has_dates or is_duration):
        unit = _unnamed_unit(table, time, first, options)
    return has_dates, bool(is_duration), unit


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
            seconds = hour_of_day(first, half) * 3600 + int(second) * 60 + int(third or 0)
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
