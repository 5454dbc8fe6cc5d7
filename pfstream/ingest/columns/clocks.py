"""A logger's clock that wraps at midnight, restarts with each step, or is absent from the file."""

import itertools
import math
from collections.abc import Sequence

from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.columns.dates import is_date
from pfstream.ingest.columns.finder import TimeColumn
from pfstream.ingest.columns.numbers import NumberReader
from pfstream.ingest.columns.stamps import first_time
from pfstream.ingest.columns.tables import Table
from pfstream.ingest.columns.times import TimeReader
from pfstream.ingest.columns.titles import Column, squash
from pfstream.ingest.formats.sheets import Cell, as_text
from pfstream.ingest.options import parse_number
from pfstream.sample import SECONDS_PER_UNIT, TimeUnit

_MINUTE = 1 / 1440  # of a day
_LEAST_CHARGE_AH = 0.02  # twenty counts of a meter that shows three decimals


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


def with_midnights(clock: TimeReader, table: Table, time: TimeColumn, unit: TimeUnit) -> TimeReader:
    """Make the clock run on through midnight, if it may be a time of day."""
    first = first_time(table, time.column)
    if unit == "cycle" or time.date or is_date(first):
        return clock
    return across_midnight(clock, 86400 / SECONDS_PER_UNIT[unit], time.wraps_at_midnight or ":" in first)


def rate_from_preamble(table: Table, time: Column, label: str) -> float | None:
    """The rows a second that a line above the header gives, for a time column that is empty."""
    if any(
        as_text(cells[time.index])
        for cells in itertools.islice(table.opening(), 1)
        if time.index < len(cells)
    ):
        return None
    for cells in reversed(table.preamble):
        if len(cells) > 1 and squash(cells[0]) == squash(label):
            seconds = parse_number(cells[1].replace(",", "."))
            return 1 / seconds if 0 < seconds < math.inf and math.isfinite(1 / seconds) else None
    return None


def in_blank_rows(clock: TimeReader, time: Column) -> TimeReader:
    """Count only the rows that leave the time empty. The others are the header of another segment."""

    def read(cells: Sequence[Cell], unit: str | None) -> float:
        if text := as_text(cells[time.index]):
            raise SampleRefused("malformed", f"{time.title} is {text[:40]!r}, where the other rows have none")
        return clock(cells, unit)

    return read
