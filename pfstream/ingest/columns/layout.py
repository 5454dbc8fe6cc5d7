"""A log's layout: which roles it must and may have, and the column and the unit of each."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pfstream.ingest.columns.adapters import LogHints
from pfstream.ingest.columns.finder import (
    NO_HINTS,
    ROW_COUNTERS,
    ColumnFinder,
    MotionColumns,
    ReadingColumn,
    TimeColumn,
    is_time_column,
)
from pfstream.ingest.columns.motion_titles import MOTION
from pfstream.ingest.columns.tables import Table
from pfstream.ingest.columns.titles import (
    READINGS,
    Column,
    is_named,
)
from pfstream.ingest.options import LogOptions
from pfstream.sample import TimeUnit

__all__ = ["ROW_COUNTERS", "Layout", "find_layout", "is_time_column"]


class Layout(NamedTuple):
    time: TimeColumn | None  # None when the rows come at a fixed rate
    unit_under_test: Column | None
    measurement: str
    readings: Mapping[str, ReadingColumn]
    steps: Sequence[Column]  # that number the steps of a cycler's programme
    states: Sequence[Column]  # that may say "charge" or "discharge"
    motion: MotionColumns | None = None  # only a battery has these


def find_layout(
    table: Table,
    options: LogOptions,
    time_unit: TimeUnit | None,
    measurement: str | None,
    inputs: Mapping[str, float | None],
    hints: LogHints = NO_HINTS,
) -> Layout:
    finder = ColumnFinder(table, options, hints)
    extras = MOTION if measurement in (None, "voltage") else ()
    finder.check_roles(["time", "unit", "value", "state", "step", *READINGS, *extras, *inputs])
    required = {name for name, nominal in inputs.items() if nominal is None}
    # A user's own kind may have an input of such a name, with a nominal value. That is read like any other.
    may_move = measurement is None or (
        measurement == "voltage" and all(math.isnan(inputs.get(name) or 0.0) for name in MOTION)
    )
    wanted = [name for name in inputs if not (may_move and name in MOTION)]
    if measurement is None:
        is_battery = "value" not in options.columns and all(map(finder.candidates, ("current", "voltage")))
        measurement = "voltage" if is_battery else "value"
        required |= {"current"} if is_battery else set()
        # A loose match, such as a column "a" for the current, counts only in a battery's log.
        named = [
            n
            for n in READINGS
            if n in options.columns or any(is_named(c, READINGS[n]) for c in table.columns)
        ]
        wanted += [name for name in (READINGS if is_battery else named) if name not in (*inputs, "voltage")]
    is_counted = options.row_rate_hz or (
        hints.rates_hz and not any(is_time_column(c, options) for c in table.columns)
    )
    time = None if is_counted else finder.time(time_unit, prefer_time=measurement == "voltage")
    # A cycler's clock starts again with each step, so in a battery's log that does not show a new unit.
    unit_under_test = finder.unit_under_test(time, any_title=measurement != "voltage")
    readings: dict[str, ReadingColumn] = {}
    for name in (*wanted, measurement):
        candidates = finder.candidates(name)
        if name == "voltage" and "current" in readings:
            candidates = finder.voltages_under(readings["current"].column)
        if column := finder.one(name, candidates, name in required or name == measurement):
            readings[name] = finder.reading(name, column, name in required)
    if not (measurement == "voltage" and "current" in readings):
        return Layout(time, unit_under_test, measurement, readings, (), ())
    steps, states = map(finder.candidates, ("step", "state"))
    used = [reading.column for reading in readings.values()]
    motion = finder.motion(used) if may_move else None
    return Layout(time, unit_under_test, measurement, readings, steps, states, motion)
