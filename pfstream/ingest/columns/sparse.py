"""Joins the rows of a logger that writes each reading when it comes, on a row of its own."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

from pfstream.ingest.columns.tables import Row, Table
from pfstream.ingest.columns.titles import Column
from pfstream.ingest.formats.sheets import Skipped, as_text

_HELD_INTERVALS = 10  # A current stands for this many of its longest intervals; one of 0 until the next.
_SHORTEST_HOLD_S = 60.0


def is_sparse(table: Table, current: Column, voltage: Column) -> bool:
    """Whether most of the rows that have a voltage lack a current."""
    alone = together = currents = 0
    for cells in table.first_rows():
        has_current, has_voltage = (
            column.index < len(cells) and any(map(str.isdigit, as_text(cells[column.index])))
            for column in (current, voltage)
        )
        together += has_current and has_voltage
        alone += has_voltage and not has_current
        currents += has_current
        if table.is_pipe and together and not alone:
            break
    return currents > 1 and alone >= together and alone > 0


class Joiner:
    """Pairs each voltage with the nearer current beside it, or else with the last."""

    def __init__(self, seconds_per_unit: float) -> None:
        self._shortest_hold = _SHORTEST_HOLD_S / seconds_per_unit
        self._current: Row | None = None
        self._interval = 0.0
        self._others: dict[str, float] = {}

    def joined(self, rows: Iterable[Row | Skipped]) -> Iterator[Row | Skipped]:
        waiting: list[Row] = []  # a current and a voltage at most, in either order
        for row in rows:
            if isinstance(row, Skipped):
                yield row
                continue
            # Any other reading goes into the next sample.
            if not (has := _readings(row)):
                self._others |= {k: v for k, v in row.sample.values.items() if not math.isnan(v)}
                continue
            if len(waiting) == 2 and self._fits(waiting[1], row):
                a, b = (each.sample.t for each in waiting)
                if row.sample.t - b < (b - a) / 2:
                    yield self._sample(waiting[:1])
                    del waiting[0]
            if waiting and (len(waiting) == 2 or not self._fits(waiting[0], row)):
                yield self._sample(waiting)
                waiting = []
            waiting.append(row)
            if len(has) == 2:
                yield self._sample(waiting)
                waiting = []
        if waiting:
            yield self._sample(waiting)

    def _fits(self, earlier: Row, later: Row) -> bool:
        is_near = 0 <= later.sample.t - earlier.sample.t <= self._shortest_hold
        return is_near and earlier.unit == later.unit and not _readings(earlier) & _readings(later)

    def _sample(self, rows: list[Row]) -> Row | Skipped:
        last, values = rows[-1], {"voltage": math.nan, **self._others}
        for row in rows:
            values |= {name: value for name, value in row.sample.values.items() if not math.isnan(value)}
        held = self._current if self._current and self._current.unit == last.unit else None
        age = last.sample.t - held.sample.t if held else math.nan
        if "current" in values:
            self._interval = max(self._interval, age) if held else 0.0
            self._current = replace(last, sample=replace(last.sample, values={"current": values["current"]}))
        elif age < 0:
            return Skipped(last.line, "missing", "the voltage is older than the current; sort by time", True)
        elif held and (
            age <= max(self._shortest_hold, _HELD_INTERVALS * self._interval)
            or not held.sample.values["current"]
        ):
            values["current"] = held.sample.values["current"]
        else:
            return Skipped(last.line, "missing", "no current was logged near this voltage", True)
        self._others = {}
        return replace(last, sample=replace(last.sample, values=values))


def _readings(row: Row) -> set[str]:
    return {name for name in ("current", "voltage") if not math.isnan(row.sample.values.get(name, math.nan))}
