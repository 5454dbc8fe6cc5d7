"""A reliability test's results: how long each unit ran, and whether it then failed or was still working."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.columns.dates import is_date
from pfstream.ingest.columns.finder import ColumnFinder, TimeColumn, is_time_column
from pfstream.ingest.columns.numbers import NumberReader
from pfstream.ingest.columns.tables import Table
from pfstream.ingest.columns.times import time_reader
from pfstream.ingest.columns.titles import (
    CYCLES,
    ELAPSED,
    TIME_UNITS,
    Column,
    Quantity,
    is_named,
    squash,
    word_set,
    words,
)
from pfstream.ingest.formats.sheets import Cell, Skipped, as_text
from pfstream.ingest.options import LogOptions
from pfstream.sample import TimeUnit
from pfstream.weighted import Array

MOST_IN_A_ROW = 10**9  # No test has more units, so a larger count is a mistake.


_LIFE_NAMES = "life lifetime lifetimes lifespan ttf duration failuretime failuretimes survivaltime timeontest"
_LIFE = Quantity((*ELAPSED.names, *CYCLES.names, *_LIFE_NAMES.split(), "times", "kcycles"), TIME_UNITS)
_TO_FAILURE = tuple(f"{name}to{end}" for name in ("time", *TIME_UNITS) for end in ("failure", "fail"))
_TIME = Quantity((*_LIFE.names, *_TO_FAILURE), TIME_UNITS)

# In a title, a word of these two sets says what a 1 means. In a cell, it is the outcome itself.
_FAILED = word_set("failed fail failure isfailed hasfailed event observed broken broke dead died exact")
_CENSORED = word_set(
    "censored iscensored rightcensored right suspended suspension survived survivor running alive working "
    "ok pass passed runout removed"
)
_NEUTRAL = word_set("status state outcome result delta")
# Some programs write 1 for a failure under these titles, and some for a survivor.
_EITHER_WAY = word_set("cens censor censoring censoringindicator")
_YES, _NO = word_set("1 true yes y t"), word_set("0 false no n f")
_COUNTS = word_set("count counts n qty quantity freq frequency units numberofunits numberinstate weight")


@dataclass(frozen=True)
class Lifetimes:
    name: str
    times: Array
    failed: NDArray[np.bool_]
    counts: Array
    skipped: tuple[Skipped, ...] = ()
    titles: dict[str, str] = field(default_factory=dict)  # role -> the column that it was read from
    is_unmistakable: bool = True  # a log with a time column can be read as lifetimes too

    @property
    def failures(self) -> int:
        return int(self.counts[self.failed].sum())

    @property
    def units(self) -> int:
        return int(self.counts.sum())


def read_lifetimes(path: str | Path, time_unit: TimeUnit, options: LogOptions | None = None) -> Lifetimes:
    """Times are converted to `time_unit`. With no status column, every unit failed, except as in `450+`."""
    options = options or LogOptions()
    chosen = squash(options.columns.get("time", ""))

    def is_time(column: Column) -> bool:
        return squash(column.title) == chosen if chosen else is_named(column, _TIME)

    cure = "title one column time_h or cycles, or name it with --column time=NAME"
    table = Table(path, is_time, cure, one_column=True)
    finder = ColumnFinder(table, options)
    finder.check_roles(["time", "failed", "censored", "count"])
    time = finder.one("time", list(filter(is_time, table.columns)), is_needed=True)
    assert time is not None
    read_time = _time_reader(table, finder, time, time_unit, options)
    count = _count_column(table, finder, options)
    read_count = NumberReader(table, count, options.decimal).read if count else None
    outcome, has_failed = _status_reader(table, finder, options, taken=[time, count])

    rows, skipped = [], []
    for row in table:
        if isinstance(row, Skipped):
            skipped.append(row)
            continue
        try:
            units = read_count(row.cells[count.index]) if count and read_count else 1.0
            if not (0 <= units <= MOST_IN_A_ROW and units.is_integer()):
                raise SampleRefused("malformed", f"the count is {units:g}, which is no number of units")
            goes_on = as_text(row.cells[time.index]).endswith("+")
            if units:
                rows.append((read_time(row.cells), has_failed(row.cells) and not goes_on, units))
        except SampleRefused as refusal:
            skipped.append(Skipped(row.line, refusal.reason, str(refusal)))
    if not rows:
        cause = f"line {skipped[0].line}: {skipped[0].message}" if skipped else "there is only a header"
        raise InputError(f"{table.name}: {cause}; give a row for each unit, with its time and its outcome")
    times, failed, counts = map(np.array, zip(*rows, strict=True))
    columns = {"time": time, "outcome": outcome, "count": count}
    titles = {role: column.title for role, column in columns.items() if column}
    is_clear = len(table.columns) == 1 or not is_time_column(time, LogOptions())
    is_clear = is_clear or (outcome is not None and not skipped) or len(titles) == len(table.columns)
    return Lifetimes(table.name, times, failed, counts, tuple(skipped), titles, is_clear)


def is_outcome(column: Column) -> bool:
    """Whether the title is one for outcomes, or for counts of units."""
    return _title(column) in _FAILED | _CENSORED | _NEUTRAL | _EITHER_WAY | {"count", "qty", "quantity"}


def _time_reader(
    table: Table, finder: ColumnFinder, column: Column, time_unit: TimeUnit, options: LogOptions
) -> Callable[[Sequence[Cell]], float]:
    first = table.first_value(column)
    if is_date(first):
        raise InputError(f"{table.name}: {column.title} holds dates; give how long each unit ran instead")
    _require_clear_points(table, column, options)
    # The unit may lead the title, as in "hours to failure".
    unit = finder.unit_of("time", column, _TIME) or TIME_UNITS.get("".join(words(column.title)[:1]))
    unit = unit or (TIME_UNITS["cycle"] if is_named(column, CYCLES) else None)
    clock, _ = time_reader(table, TimeColumn(column, unit, None), time_unit, options)

    def read(cells: Sequence[Cell]) -> float:
        time = clock(
            [c.strip().rstrip(",").removesuffix("+") if isinstance(c, str) else c for c in cells], None
        )
        if not 0 < time < math.inf:
            raise SampleRefused("out_of_range", f"{column.title} is {time:g}, but a life must be above 0")
        return time

    return read


def _require_clear_points(table: Table, column: Column, options: LogOptions) -> None:
    """Refuse to guess whether 1.150 beside 450 means 1150, since a wrong life would spoil the prior."""
    cells = list(table.opening_values(column))
    pointed = [cell for cell in cells if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", cell)]
    whole = [cell for cell in cells if re.fullmatch(r"\d{3}", cell)]
    if pointed and whole and len(pointed + whole) == len(cells) and table.separator and not options.decimal:
        raise InputError(
            f"{table.name}: in {column.title}, {pointed[0]} may have a decimal point or a thousands point; "
            "say which mark is the decimal one with --decimal point or --decimal comma"
        )


def _count_column(table: Table, finder: ColumnFinder, options: LogOptions) -> Column | None:
    if "count" in options.columns:
        return finder.one("count", finder.candidates("count"), is_needed=True)

    def numbers_the_rows(column: Column) -> bool:
        cells = list(table.opening_cells(column))
        return squash(column.title) == "n" and cells == [str(row + 1) for row in range(len(cells))]

    named = [column for column in table.columns if squash(column.title) in _COUNTS]
    counting = [c for c in named if table.first_value(c)]
    return finder.one("count", [c for c in counting if not numbers_the_rows(c)], is_needed=False)


def _status_reader(
    table: Table, finder: ColumnFinder, options: LogOptions, taken: list[Column | None]
) -> tuple[Column | None, Callable[[Sequence[Cell]], bool]]:
    def spellings(column: Column) -> set[str]:
        return {_spelling(cell) for cell in table.opening_cells(column)} - {""}

    role = next((role for role in ("failed", "censored") if role in options.columns), None)
    free = [column for column in table.columns if column not in taken]
    known = _FAILED | _CENSORED | _NEUTRAL | _EITHER_WAY
    titled = [column for column in free if _title(column) in known]
    outcomes = _FAILED | _CENSORED | _YES | _NO | {"s", "c"}
    likely = [c for c in free if len(spellings(c) & outcomes) >= max(len(spellings(c)) - 1, 2)]
    column = finder.one("failed", finder.candidates(role) if role else titled or likely, is_needed=False)
    if column is None:
        return None, lambda cells: True

    title, found = role or _title(column), spellings(column)
    # F is for failed beside S or C, and for false under a title that says what true is.
    f_is_failed = bool(found & {"s", "c"}) or not ("t" in found or title in _FAILED | _CENSORED)
    meanings = dict.fromkeys([*_FAILED, "f"], True) | dict.fromkeys([*_CENSORED, "s", "c"], False)
    yes, no = _YES, _NO - {"f"} if f_is_failed else _NO
    if found & (yes | no) and title not in _FAILED | _CENSORED | _NEUTRAL:
        raise InputError(
            f"{table.name}: in {column.title}, 1 or true may mean failed or censored; "
            f"say which with --column failed={column.title} or --column censored={column.title}"
        )
    meanings |= dict.fromkeys(yes, title not in _CENSORED) | dict.fromkeys(no, title in _CENSORED)
    if found == {"1", "2"}:
        raise InputError(f"{table.name}: {column.title} holds 1 and 2; write failed and censored instead")

    def has_failed(cells: Sequence[Cell]) -> bool:
        if (outcome := meanings.get(_spelling(as_text(cells[column.index])))) is None:
            cell = as_text(cells[column.index])[:40]
            raise SampleRefused("malformed", f"{column.title} is {cell!r}, neither failed nor censored")
        return outcome

    return column, has_failed


def _title(column: Column) -> str:
    """Drop a note in brackets, as in `Failed (1/0)`."""
    return squash(column.title.split("(")[0])


def _spelling(cell: str) -> str:
    """A spreadsheet may write 1 as 1.0 or 1,00."""
    text = cell.strip()
    whole, _, decimals = text.replace(",", ".").partition(".")
    return whole if whole.lstrip("-").isdigit() and not decimals.strip("0") else squash(text)
