"""Finds the column that holds each role, from flags, an adapter's hints and the titles."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

from pfstream.errors import InputError
from pfstream.ingest.columns.adapters import LogHints
from pfstream.ingest.columns.labels import UNIT_TITLES, find_labels
from pfstream.ingest.columns.motion_titles import MOTION
from pfstream.ingest.columns.physics import sagging
from pfstream.ingest.columns.tables import Table
from pfstream.ingest.columns.titles import (
    CALENDAR,
    CYCLES,
    ELAPSED,
    READINGS,
    STEP_TIME,
    WHOLE_TEST,
    Column,
    Quantity,
    Unit,
    is_named,
    likeliest,
    listed,
    split_title,
    squash,
    titled,
    unit_in_title,
    words,
)
from pfstream.ingest.formats.frames import Frame, LogSource
from pfstream.ingest.options import LogOptions
from pfstream.sample import TimeUnit

NO_HINTS = LogHints()
_TIMES = (ELAPSED, CALENDAR, CYCLES, STEP_TIME)
ROW_COUNTERS = frozenset({"", "index", "id", "row", "no", "unnamed0", "datapoint"})
_STEP = re.compile(r"(?:step|cycle|cyc)(?:index|id|no|number|count)?|ns|line|schritt")
_STATE = re.compile(
    r".*(?:state|status|mode|direction)|md|(?:step)?(?:type|name)|step|command|zustand|.*状态"
)
_CLOCK_FORMAT = re.compile(r".*(?:hh|mm|yy|iso|utc|gmt).*|hms|hminsms|datetime|date|time")


class SeveralSensors(InputError):
    """Several columns could be the measurement. `inspect` describes such a table, where others refuse it."""

    def __init__(self, name: str, columns: Sequence[Column]) -> None:
        super().__init__(
            f"{name}: value could be {listed(columns, ' or ')}; learn a model from all the sensors with "
            "`pfstream indicator` and give it as --model, or choose one with --column value=NAME"
        )
        self.columns = columns


@dataclass(frozen=True)
class TimeColumn:
    column: Column
    unit: Unit | None  # None when the header names none
    date: Column | None  # when `column` is only the time of day
    wraps_at_midnight: bool = False


@dataclass(frozen=True)
class ReadingColumn:
    column: Column
    unit: Unit | None
    units: Mapping[str, Unit]  # those that a cell may name for itself
    is_required: bool  # a row without it is of no use


class MotionColumns(NamedTuple):
    """Where a vehicle's speed and distance may be."""

    chosen: dict[str, list[Column]]  # by a flag or an adapter; none for a role that is turned off
    free: Sequence[Column]


def is_time_column(column: Column, options: LogOptions) -> bool:
    if "time" in options.columns:
        return bool(titled([column], options.columns["time"]))
    return any(is_named(column, quantity) for quantity in _TIMES)


def with_typed_time(source: LogSource, options: LogOptions) -> LogOptions:
    """If no title names the time, it is a frame's only column of dates or durations."""
    if not isinstance(source, Frame) or "time" in options.columns or options.row_rate_hz:
        return options
    is_titled = any(is_time_column(Column(*each), options) for each in enumerate(source.titles))
    if is_titled or len(titles := source.titles_of_times()) != 1:
        return options
    return replace(options, columns={**options.columns, "time": titles[0]})


class ColumnFinder:
    def __init__(self, table: Table, options: LogOptions, hints: LogHints = NO_HINTS) -> None:
        self._table, self._options, self._hints = table, options, hints
        self._chosen = {role: self._titled(role, title) for role, title in options.columns.items()}
        for role, titles in hints.columns.items():
            found = [column for title in titles for column in titled(table.columns, title)]
            if found and role not in self._chosen:
                self._chosen[role] = found[:1]
        taken = [column for role in self._chosen.keys() - {"step"} for column in self._chosen[role]]
        # Some loggers repeat the time beside each channel.
        taken += [c for time in self._chosen.get("time", ()) for c in table.columns if c.title == time.title]
        taken += [column for title in hints.ignore for column in titled(table.columns, title)]
        self._free = [column for column in table.columns if column not in taken]

    def check_roles(self, roles: Sequence[str]) -> None:
        for flag, given in ("--column", self._options.columns), ("--column-unit", self._options.column_units):
            for role in given.keys() - set(roles):
                raise InputError(
                    f"{flag} {role}: no such role; choose from {', '.join(dict.fromkeys(roles))}"
                )

    def candidates(self, role: str) -> list[Column]:
        if role in self._chosen:
            return self._chosen[role]
        if role == "unit":
            return [column for column in self._free if squash(column.title) in UNIT_TITLES]
        if role == "value":
            return self._indicators()
        if pattern := {"step": _STEP, "state": _STATE}.get(role):
            return [column for column in self._free if pattern.fullmatch(squash(column.title))]
        if role in READINGS:
            return likeliest(self._free, role)
        return [column for column in self._free if is_named(column, Quantity((squash(role),), {}))]

    def voltages_under(self, current: Column) -> list[Column]:
        """The likeliest voltages, but never one that ignores the load where another sags under it."""
        best = self.candidates("voltage")
        rivals = [column for column in self._free if column != current and likeliest([column], "voltage")]
        if "voltage" in self._chosen or len(rivals) < 2 or (self._table.is_pipe and len(best) == 1):
            return best
        return sagging(self._table, current, best, rivals, self._options.decimal)

    def unit_under_test(self, time: TimeColumn | None, any_title: bool) -> Column | None:
        found = self.candidates("unit")
        if not found and "unit" not in self._chosen:
            free = [c for c in self._free if not is_time_column(c, self._options) and not _is_reading(c)]
            # The only other column is the measurement, however its values repeat.
            any_title = any_title and len(free) + ("value" in self._chosen) > 1
            if column := find_labels(self._table, free, time.column if time else None, any_title):
                found = [column]
                self._free.remove(column)
        return self.one("unit", found, is_needed=self._options.unit is not None)

    def motion(self, used: Sequence[Column]) -> MotionColumns:
        chosen = {role: self._chosen[role] for role in MOTION if role in self._chosen}
        return MotionColumns(chosen, [column for column in self._free if column not in used])

    def one(self, role: str, candidates: list[Column], is_needed: bool) -> Column | None:
        if len(candidates) == 1:
            self._table.require_own_title(role, candidates[0])
        if len(candidates) > 1:
            titles = [column.title for column in candidates]
            if role == "value" and len(set(titles)) == len(titles):
                raise SeveralSensors(self._table.name, candidates)
            cure = f"choose with --column {role}=NAME" if len(set(titles)) > 1 else "rename all but one"
            raise InputError(f"{self._table.name}: {role} could be {listed(candidates, ' or ')}; {cure}")
        if is_needed and not candidates:
            raise InputError(
                f"{self._table.name}: no column for {role} among {listed(self._table.columns)}; "
                f"name it with --column {role}=NAME"
            )
        return candidates[0] if candidates else None

    def time(self, wanted: TimeUnit | None, prefer_time: bool) -> TimeColumn:
        elapsed, dates, cycles, in_step = (
            [c for c in self._free if is_named(c, quantity)] for quantity in _TIMES
        )
        # Beside a fuller name, a bare T is more likely a temperature.
        elapsed = [column for column in elapsed if squash(column.title) != "t"] or elapsed
        if len(elapsed + dates + in_step) > 1:
            elapsed = list(filter(self._may_be_a_clock, elapsed))
        elapsed = [column for column in elapsed if is_named(column, WHOLE_TEST)] or elapsed
        clocks = self._finest(elapsed or dates) or in_step
        if "time" in self._chosen:
            candidates = self._chosen["time"]
        elif wanted == "cycle":
            candidates = cycles or clocks
        elif wanted or prefer_time:
            candidates = clocks or cycles
        else:
            candidates = clocks + cycles
        column = self.one("time", candidates, is_needed=True)
        assert column is not None
        date = next((other for other in dates if self._is_date_of(other, column)), None)
        quantity = next((quantity for quantity in _TIMES if is_named(column, quantity)), ELAPSED)
        unit = self.unit_of("time", column, quantity)
        unit = unit or (CYCLES.units["cycle"] if quantity is CYCLES else None)
        return TimeColumn(column, unit, date, self._hints.wraps_at_midnight)

    def reading(self, role: str, column: Column, is_required: bool) -> ReadingColumn:
        if quantity := READINGS.get(role):
            return ReadingColumn(column, self.unit_of(role, column, quantity), quantity.units, is_required)
        if role in self._options.column_units:
            raise InputError(f"--column-unit {role}: {role} is never converted; leave the flag out")
        own = {*words(column.title)[-1:], squash(column.unit_below)} - {""}
        own |= {"%"} if own & {"pct", "percent"} else set()
        return ReadingColumn(column, None, dict.fromkeys(own, Unit()), is_required)

    def _titled(self, role: str, title: str) -> list[Column]:
        columns = self._table.columns
        if found := titled(columns, title):
            return found
        if squash(title) == "none":
            return []
        raise InputError(
            f"{self._table.name}: --column {role}={title}: no such column; choose from {listed(columns)}"
        )

    def _indicators(self) -> list[Column]:
        """Find the columns that have no other role."""
        if named := [column for column in self._free if words(split_title(column)[0]) == ["value"]]:
            return named
        left = [
            column
            for column in self._free
            if squash(column.title) not in UNIT_TITLES | ROW_COUNTERS
            and not any(is_named(column, quantity) for quantity in (*_TIMES, *READINGS.values()))
        ]
        if len(left) == 1:
            return left
        if numeric := [column for column in left if self._table.first_value(column)]:
            return numeric
        # A rig may log nothing but such readings as its current, speed and temperature.
        readings = [c for c in self._free if _is_reading(c)]
        return readings if len(readings) > 1 else []

    def _may_be_a_clock(self, column: Column) -> bool:
        """A column is no clock if it is empty, or if it counts down as a remaining "runtime" does."""
        cells = list(islice(self._table.opening_values(column), 3))
        counts = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 20]
        return bool(cells) and not (len(counts) == 3 and counts[0] > counts[1] > counts[2])

    def _finest(self, clocks: list[Column]) -> list[Column]:
        """Of several ways to write one time, take the one that leaves the least doubt."""
        if len(clocks) < 2:
            return clocks
        first = {column: self._table.first_value(column) for column in clocks}
        clocks = [c for c in clocks if not re.fullmatch(r"\d+([-/.])\w+\1\d+", first[c])] or clocks
        if all(is_named(column, CALENDAR) for column in clocks):
            return [c for c in clocks if re.fullmatch(r"\d{10,}(?:\.\d*)?", first[c])] or clocks
        with_units = {split_title(column)[0] for column in clocks if split_title(column)[1]}
        return [column for column in clocks if column.title not in with_units]

    def _is_date_of(self, date: Column, time: Column) -> bool:
        """Whether `date` holds bare dates and `time` the times of day."""
        if is_named(time, WHOLE_TEST) or is_named(time, STEP_TIME):
            return False
        day, clock = self._table.first_value(date), self._table.first_value(time)
        return bool(day) and ":" not in day and re.match(r"\d\d?:", clock) is not None

    def unit_of(self, role: str, column: Column, quantity: Quantity) -> Unit | None:
        if given := self._options.column_units.get(role):
            if squash(given) not in quantity.units:
                raise InputError(f"--column-unit {role}={given}: no such unit; use {_examples(quantity)}")
            return quantity.units[squash(given)]
        stated = [unit for unit in (unit_in_title(column, quantity), squash(column.unit_below)) if unit]
        known = {quantity.units[unit] for unit in stated if unit in quantity.units}
        if len(known) == 1:
            return known.pop()
        # A code page may have mangled the degree sign.
        if not known and role == "temperature_c" and all(unit.endswith("c") for unit in stated or " "):
            return Unit()
        if not stated:
            return quantity.units.get(squash(self._hints.units.get(role, "")))
        if (
            not known
            and role == "time"
            and (all(map(_CLOCK_FORMAT.fullmatch, stated)) or ":" in self._table.first_value(column))
        ):
            return None
        if quantity is CYCLES and not known:
            return None
        raise InputError(
            f"{self._table.name}: the unit of {column.title} is unclear ({' or '.join(stated)}); "
            f"give it with --column-unit {role}=UNIT, one of {_examples(quantity)}"
        )


def _is_reading(column: Column) -> bool:
    return any(is_named(column, quantity) for quantity in READINGS.values())


def _examples(quantity: Quantity) -> str:
    first_spellings: dict[Unit, str] = {}
    for spelling, unit in quantity.units.items():
        first_spellings.setdefault(unit, spelling)
    return ", ".join(first_spellings.values())
