"""Rows whose time was never set: a cycler's zero at a change of step, or a clock still at 1970."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import filterfalse, islice

from pfstream.errors import SampleRefused
from pfstream.ingest.columns.dates import is_date
from pfstream.ingest.columns.headers import PIPE_ROWS
from pfstream.ingest.columns.tables import Cells, Rows, Table
from pfstream.ingest.columns.titles import CALENDAR, Column, is_named
from pfstream.ingest.formats.sheets import Cell, Skipped, as_text

_UNSET = re.compile(
    r"0[0.,:d ]*(?:[eE][-+]?0+)?$"
    r"|(?:1970|1900|0001)[-/.]0?1[-/.]0?1(?!\d)|0?1[-/.]0?1[-/.](?:1970|1900|0001)|1899-12-3"
)
_EPOCH = re.compile(r"\d{10,}(?:[.,]\d*)?")
_EARLY_YEAR = re.compile(r"(?:1899|19[07]0|0001)[-/.]|\d\d?[-/.]\d\d?[-/.](?:19[07]0|0001)")
_MOST_HELD = 1000


def first_time(table: Table, column: Column) -> str:
    """The cell that shows how the times are written, which one from an unset clock does not."""
    first = table.first_value(column)
    if _UNSET.match(first) and (not table.is_pipe or is_named(column, CALENDAR)):
        cells = islice(table.opening_values(column), PIPE_ROWS if table.is_pipe else None)
        if _is_absolute(later := next(filterfalse(_UNSET.match, cells), "")):
            return later
    return first


def without_unset_times(
    table: Table,
    rows: Iterable[Cells | Skipped],
    column: Column,
    clock: Callable[[Sequence[Cell], None], float],
    unit: Column | None,
) -> Rows:
    """Skip rows stamped zero, if the times are dates or if the next row goes on from before them.

    Otherwise the zero starts a step, a unit or a day. `clock` gives a row's time as it is written.
    """
    is_absolute = _is_absolute(first_time(table, column))
    held: list[Cells | Skipped] = []
    recent: deque[Cells] = deque(maxlen=2)
    restarts = False  # Once the clock is known to, a short step must not be taken for a fault.

    def skipped(row: Cells | Skipped) -> Skipped:
        if isinstance(row, Skipped):
            return row
        return Skipped(row.line, "unset_time", f"{column.title} is {as_text(row.cells[column.index])}", True)

    def goes_on(row: Cells | Skipped) -> bool:
        if isinstance(row, Skipped) or (unit and row.cells[unit.index] != recent[-1].cells[unit.index]):
            return False
        with suppress(SampleRefused):
            return clock(row.cells, None) >= clock(recent[-1].cells, None) > 0
        return False

    for row in rows:
        is_unset = isinstance(row, Cells) and _is_unset(row.cells[column.index])
        # After a single interval, a clock that starts again cannot be told from one that goes on.
        must_wait = (is_unset and len(recent) == 2 and not restarts) or (held and isinstance(row, Skipped))
        if is_unset and is_absolute:
            yield skipped(row)
        elif must_wait and len(held) < _MOST_HELD:
            held.append(row)
        else:
            if held:
                is_fault = goes_on(row)
                yield from map(skipped, held) if is_fault else held
                held, restarts = [], not is_fault and unit is None
            if isinstance(row, Cells) and not is_unset:
                recent.append(row)
            yield row
    yield from held


def _is_unset(cell: Cell) -> bool:
    return _UNSET.match(cell.strip() if isinstance(cell, str) else as_text(cell)) is not None


def _is_absolute(cell: str) -> bool:
    return bool(_EPOCH.fullmatch(cell) or (is_date(cell) and not _EARLY_YEAR.match(cell)))
