"""Which column holds what, and in which unit, from the header and the user's options."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pfstream.errors import InputError
from pfstream.ingest.options import LogOptions
from pfstream.ingest.tables import Column, Table, looks_like_value
from pfstream.ingest.units import CALENDAR, CYCLES, ELAPSED, READINGS, Quantity, Unit, squash, words
from pfstream.sample import TimeUnit

_TIMES = (ELAPSED, CALENDAR, CYCLES)
_UNIT_UNDER_TEST = frozenset({"unit", "unitid", "asset", "assetid", "specimen", "serial", "serialnumber"})
_ROW_COUNTERS = frozenset({"", "index", "id", "row", "no", "unnamed0", "datapoint"})
_NAMES_THAT_NEED_A_UNIT = ("t", "speed")  # time or temperature; a shaft's speed or a vehicle's
_TRAILING_UNIT = re.compile(r"(.+?)\s*(?:[(\[](.*)[)\]]|/(.*))")
_CLOCK_FORMAT = re.compile(r".*(?:hh|mm|yy|iso|utc|gmt).*|hms|hminsms|datetime|date|time")


@dataclass(frozen=True)
class TimeColumn:
    column: Column
    unit: Unit | None  # None when the header names none
    date: Column | None  # when `column` is only the time of day


@dataclass(frozen=True)
class ReadingColumn:
    column: Column
    unit: Unit | None
    units: Mapping[str, Unit]  # those that a cell may name for itself
    is_required: bool  # a row without it is of no use


class Layout(NamedTuple):
    time: TimeColumn
    unit_under_test: Column | None
    measurement: str
    readings: Mapping[str, ReadingColumn]


def is_time_column(column: Column, options: LogOptions) -> bool:
    if "time" in options.columns:
        return squash(column.title) == squash(options.columns["time"])
    return any(_names(column, quantity) for quantity in _TIMES)


def find_layout(
    table: Table,
    options: LogOptions,
    time_unit: TimeUnit | None,
    measurement: str | None,
    inputs: Mapping[str, float | None],
) -> Layout:
    finder = _Finder(table, options)
    finder.check_roles(["time", "unit", "value", *READINGS, *inputs])
    required = {name for name, nominal in inputs.items() if nominal is None}
    wanted = list(inputs)
    if measurement is None:
        is_battery = "value" not in options.columns and all(map(finder.candidates, ("current", "voltage")))
        measurement = "voltage" if is_battery else "value"
        required |= {"current"} if is_battery else set()
        wanted += [name for name in READINGS if name not in (*inputs, "voltage")]
    time = finder.time(time_unit, prefer_time=measurement == "voltage")
    unit_under_test = finder.one("unit", finder.candidates("unit"), is_needed=options.unit is not None)
    readings = {}
    for name in (*wanted, measurement):
        if column := finder.one(name, finder.candidates(name), name in required or name == measurement):
            readings[name] = finder.reading(name, column, name in required)
    return Layout(time, unit_under_test, measurement, readings)


class _Finder:
    def __init__(self, table: Table, options: LogOptions) -> None:
        self._table, self._options = table, options
        self._chosen = {role: self._titled(role, title) for role, title in options.columns.items()}
        taken = [column for columns in self._chosen.values() for column in columns]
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
            return [column for column in self._free if squash(column.title) in _UNIT_UNDER_TEST]
        if role == "value":
            return self._indicators()
        quantity = READINGS.get(role) or Quantity((squash(role),), {})
        return [column for column in self._free if _names(column, quantity)]

    def one(self, role: str, candidates: list[Column], is_needed: bool) -> Column | None:
        if len(candidates) > 1:
            titles = [column.title for column in candidates]
            cure = f"choose with --column {role}=NAME" if len(set(titles)) > 1 else "rename all but one"
            raise InputError(f"{self._table.name}: {role} could be {_listed(candidates, ' or ')}; {cure}")
        if is_needed and not candidates:
            raise InputError(
                f"{self._table.name}: no column for {role} among {_listed(self._table.columns)}; "
                f"name it with --column {role}=NAME"
            )
        return candidates[0] if candidates else None

    def time(self, wanted: TimeUnit | None, prefer_time: bool) -> TimeColumn:
        elapsed, dates, cycles = ([c for c in self._free if _names(c, quantity)] for quantity in _TIMES)
        # Beside a fuller name, a bare T is more likely a temperature.
        elapsed = [column for column in elapsed if squash(column.title) != "t"] or elapsed
        if "time" in self._chosen:
            candidates = self._chosen["time"]
        elif wanted == "cycle":
            candidates = cycles or elapsed or dates
        elif wanted or prefer_time:
            candidates = elapsed or dates or cycles
        else:
            candidates = (elapsed or dates) + cycles
        column = self.one("time", candidates, is_needed=True)
        assert column is not None
        date = next((other for other in dates if self._is_date_of(other, column)), None)
        quantity = next((quantity for quantity in _TIMES if _names(column, quantity)), ELAPSED)
        unit = self._unit("time", column, quantity)
        return TimeColumn(column, unit or (CYCLES.units["cycle"] if quantity is CYCLES else None), date)

    def reading(self, role: str, column: Column, is_required: bool) -> ReadingColumn:
        if quantity := READINGS.get(role):
            return ReadingColumn(column, self._unit(role, column, quantity), quantity.units, is_required)
        if role in self._options.column_units:
            raise InputError(f"--column-unit {role}: {role} is never converted; leave the flag out")
        own = {*words(column.title)[-1:], squash(column.unit_below)} - {""}
        own |= {"%"} if own & {"pct", "percent"} else set()
        return ReadingColumn(column, None, dict.fromkeys(own, Unit()), is_required)

    def _titled(self, role: str, title: str) -> list[Column]:
        columns = self._table.columns
        found = [column for column in columns if column.title == title]
        if found := found or [column for column in columns if squash(column.title) == squash(title)]:
            return found
        raise InputError(
            f"{self._table.name}: --column {role}={title}: no such column; choose from {_listed(columns)}"
        )

    def _indicators(self) -> list[Column]:
        """The columns that are nothing else."""
        if named := [column for column in self._free if words(_split_title(column)[0]) == ["value"]]:
            return named
        left = [
            column
            for column in self._free
            if squash(column.title) not in _UNIT_UNDER_TEST | _ROW_COUNTERS
            and not any(_names(column, quantity) for quantity in (*_TIMES, *READINGS.values()))
        ]
        if len(left) == 1:
            return left
        return [column for column in left if any(map(looks_like_value, self._table.opening_cells(column)))]

    def _is_date_of(self, date: Column, time: Column) -> bool:
        """Whether `date` holds bare dates and `time` the times of day."""
        day, clock = (next(filter(looks_like_value, self._table.opening_cells(c)), "") for c in (date, time))
        return bool(day) and ":" not in day and re.match(r"\d\d?:", clock) is not None

    def _unit(self, role: str, column: Column, quantity: Quantity) -> Unit | None:
        if given := self._options.column_units.get(role):
            if squash(given) not in quantity.units:
                raise InputError(f"--column-unit {role}={given}: no such unit; use {_examples(quantity)}")
            return quantity.units[squash(given)]
        stated = [unit for unit in (_unit_in_title(column, quantity), squash(column.unit_below)) if unit]
        known = {quantity.units[unit] for unit in stated if unit in quantity.units}
        if len(known) == 1:
            return known.pop()
        if not known and all(role == "time" and _CLOCK_FORMAT.fullmatch(unit) for unit in stated):
            return None
        if quantity is CYCLES and not known:
            return None
        raise InputError(
            f"{self._table.name}: the unit of {column.title} is unclear ({' or '.join(stated)}); "
            f"give it with --column-unit {role}=UNIT, one of {_examples(quantity)}"
        )


def _split_title(column: Column) -> tuple[str, str]:
    """`Current (mA)` and `I/mA` are a name and a unit."""
    found = _TRAILING_UNIT.fullmatch(column.title)
    return (found[1], squash(found[2] or found[3] or "")) if found else (column.title, "")


def _spelling(text: str) -> str:
    first, *rest = words(text) or [""]
    return f"{first} {''.join(rest)}" if len(first) == 1 and rest else first + "".join(rest)


def _names(column: Column, quantity: Quantity) -> bool:
    """Whether the column's title is one of the quantity's names."""
    name = _spelling(_split_title(column)[0])
    if name in _NAMES_THAT_NEED_A_UNIT:
        unit = _split_title(column)[1] or squash(column.unit_below)
        return name in quantity.names and (unit in quantity.units or (not unit and quantity is ELAPSED))
    # A full name counts even in a strange unit, so that the unit is asked for.
    return _spelling(column.title) in quantity.spellings or (len(name) > 1 and name in quantity.spellings)


def _unit_in_title(column: Column, quantity: Quantity) -> str:
    if (spelling := _spelling(column.title)) in quantity.spellings:
        return quantity.spellings[spelling]
    name, unit = _split_title(column)
    last = "".join(words(name)[-1:])
    return unit or (last if last in quantity.units else "")


def _examples(quantity: Quantity) -> str:
    first_spellings: dict[Unit, str] = {}
    for spelling, unit in quantity.units.items():
        first_spellings.setdefault(unit, spelling)
    return ", ".join(first_spellings.values())


def _listed(columns: Sequence[Column], joint: str = ", ") -> str:
    titles = [column.title[:40] for column in columns if column.title]
    return joint.join(titles[:12]) + (f" and {len(titles) - 12} more" if len(titles) > 12 else "")
