"""One row from Python, such as a dict or a row of a DataFrame, as a sample for `Tracker.step`.

Its keys are read as a log's titles are. What a log shows only over many rows, such as the sign of its
current, is not inferred.
"""

import math
import warnings
from collections.abc import Mapping
from datetime import date, timedelta
from typing import Any

import numpy as np

from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.columns.finder import ColumnFinder, is_time_column
from pfstream.ingest.columns.motion_titles import MOTION, read_title
from pfstream.ingest.columns.tables import Cells, Table
from pfstream.ingest.columns.titles import TIME_UNITS, Column, Unit, squash, titled
from pfstream.ingest.formats.frames import frame_cell
from pfstream.ingest.formats.sheets import Cell, Sheet
from pfstream.ingest.live.payloads import LEVELS, Fields, unix_seconds
from pfstream.ingest.options import LogOptions
from pfstream.sample import Sample

Place = tuple[str, Unit | None]  # a key of the row, and the unit of what it holds


class RowReader:
    """`inputs` has each input's nominal value, with None for one that a complete sample must carry."""

    def __init__(self, fields: Fields, inputs: Mapping[str, float | None]) -> None:
        self._fields = fields
        required = [name for name, nominal in inputs.items() if nominal is None]
        # A sample of features may carry any of them, or a waveform, so none is needed.
        self._needed = frozenset(() if fields.features else (fields.measurement, *required))
        # What was found for the last row's keys, which are usually the next row's too.
        self._readings_found: tuple[object, dict[str, Place]] = None, {}
        self._time_found: tuple[object, Place | None] = None, None

    def read(self, row: object) -> Sample:
        """Raises `SampleRefused` for a value that cannot be read, and `InputError` for titles that cannot."""
        if not isinstance(row, Sample):
            return self._from_row(*_values_in(row))
        # Nearly every sample is plain, and must not pay for the others.
        for value in row.values.values():
            if not isinstance(value, float):
                break
        else:
            if type(row.t) is float and row.values.keys() >= self._needed:
                return row
        values = dict(row.values)
        if values.keys() >= self._needed:
            readings = {name: self._known_number(name, value) for name, value in values.items()}
        else:
            readings = self._readings(values, is_sample=True)
        return Sample(self._time(row.t, None), readings, row.signal, row.sample_rate_hz)

    def _from_row(self, values: dict[str, object], label: object) -> Sample:
        signal, rate = values.pop("signal", None), values.pop("sample_rate_hz", None)
        if self._time_found[0] != (keys := tuple(values)):
            self._time_found = keys, self._find_time(keys)
        if place := self._time_found[1]:
            t = self._time(values.pop(place[0]), place[1])
        elif isinstance(frame_cell(label), date | timedelta):
            t = self._time(label, None)
        else:
            raise InputError(
                f"the row has no time among {', '.join(values)}; "
                "add one called t, or call reset_index() if the time is the frame's index"
            )
        if signal is None:
            return Sample(t, self._readings(values, is_sample=False))
        inputs = {name: _number(name, values[name]) for name in self._fields.inputs if name in values}
        rate_hz = None if rate is None else _number("sample_rate_hz", rate)
        return Sample(t, inputs, np.atleast_2d(np.asarray(signal, float)), rate_hz)

    def _known_number(self, name: str, value: object) -> float:
        """A key that the model does not read may hold anything."""
        fields = self._fields
        is_read = name == fields.measurement or name in fields.inputs or name in fields.features
        return _number(name, value) if is_read or isinstance(frame_cell(value), float | int) else math.nan

    def _readings(self, values: Mapping[str, object], is_sample: bool) -> dict[str, float]:
        readings = {}
        if self._readings_found[0] != (asked := (tuple(values), is_sample)):
            self._readings_found = asked, self._find_readings(*asked)
        for role, (key, unit) in self._readings_found[1].items():
            number = _number(key, values[key])
            readings[role] = unit.convert(number) if unit and unit != Unit() else number
        if not is_sample and "current" in readings and self._fields.units.sign == "discharge-negative":
            readings["current"] = 0.0 - readings["current"]
        return readings

    def _find_readings(self, keys: tuple[str, ...], is_sample: bool) -> dict[str, Place]:
        """A `Sample` is in the model's own units, and its value is never guessed from a lone unknown key."""
        fields = self._fields
        options = LogOptions() if is_sample else fields.units.for_log(LogOptions())
        finder, columns = _finder(keys, options)
        levels = LEVELS if fields.features else ()
        found: dict[str, Place] = {}
        for role in dict.fromkeys((*fields.inputs, *fields.features, *levels, fields.measurement)):
            free = [column for column in columns if all(column.title != key for key, _ in found.values())]
            if role in MOTION and role not in keys:
                found |= _motion(role, free)
                continue
            if fields.features or role in keys or (is_sample and role == "value"):
                candidates = titled(free, role)
            else:
                candidates = [column for column in finder.candidates(role) if column in free]
            if column := finder.one(role, candidates, is_needed=False):
                unit = None if fields.features else finder.reading(role, column, False).unit
                found[role] = column.title, unit
        unread = [key for key in keys if all(key != taken for taken, _ in found.values())]
        if unread and not found.keys() & {fields.measurement, *fields.features}:
            wanted = " and ".join(fields.features) or fields.measurement
            message = f"the sample has no {wanted}, and the model does not read {', '.join(unread)}"
            warnings.warn(
                f"{message}; rename the key if it holds that reading", stacklevel=5 if is_sample else 6
            )
        return found

    def _find_time(self, keys: tuple[str, ...]) -> Place | None:
        fields = self._fields
        options = fields.units.for_log(LogOptions())
        finder, columns = _finder(keys, options)
        if not any(is_time_column(column, options) for column in columns):
            return None
        counts_cycles = not fields.units.seconds_in(fields.time_unit)
        time = finder.time("cycle" if counts_cycles else "s", prefer_time=not counts_cycles)
        if time.unit and time.unit.counts_cycles != counts_cycles:
            has = "cycles" if time.unit.counts_cycles else "time"
            raise InputError(f"{time.column.title} counts {has}, and the model does not; add a key called t")
        return time.column.title, None if counts_cycles else time.unit

    def _time(self, value: object, unit: Unit | None) -> float:
        """A date is counted from 1970, as the daemon counts it."""
        fields, cell = self._fields, frame_cell(value)
        if cell == "":
            raise SampleRefused("missing", "the time is missing")
        if isinstance(cell, float | int) and (unit is None or unit == TIME_UNITS.get(fields.time_unit)):
            return cell
        if not (seconds := fields.units.seconds_in(fields.time_unit)):
            raise SampleRefused("malformed", "the model counts cycles; give t as a number")
        return _seconds(cell, unit or Unit()) / seconds


def _values_in(row: Any) -> tuple[dict[str, object], object]:
    """A row's values by title, and its label in a pandas index if it has one."""
    if hasattr(row, "columns") and hasattr(row, "shape"):
        if len(row) != 1:
            raise InputError(f"step takes one row, not {len(row):,}; give a whole table to pfstream.track")
        row = row.iloc[0] if hasattr(row, "iloc") else row.row(0, named=True)
    if hasattr(row, "_asdict"):
        values = row._asdict()
        return values, values.pop("Index", None)
    if not hasattr(row, "items"):
        cure = "give a Sample, a dict such as {'t': 1, 'value': 2}, or a row of a DataFrame"
        raise InputError(f"a {type(row).__name__} is not a sample; {cure}")
    return {str(key): value for key, value in row.items()}, getattr(row, "name", None)


def _finder(keys: tuple[str, ...], options: LogOptions) -> tuple[ColumnFinder, list[Column]]:
    """The finder works on a table, so make one in which every key holds a number."""
    header: list[Cell] = ["t", "value"]
    table = Table(Sheet(iter([(0, header)]), "the row"), lambda column: True, "")
    columns = list(map(Column, range(len(keys)), keys))
    table.reshape(columns, lambda rows: iter([Cells(1, [1] * len(keys))]))
    return ColumnFinder(table, options), columns


def _motion(role: str, columns: list[Column]) -> dict[str, Place]:
    """Only a title that states its unit counts, because one row cannot show it."""
    for column in columns:
        title = read_title(column, role)
        if title.is_named and (unit := MOTION[role].units.get(squash(title.unit))):
            return {role: (column.title, unit)}
    return {}


def _number(name: str, value: object) -> float:
    cell = frame_cell(value)
    try:
        return math.nan if cell == "" else float(cell)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise SampleRefused("malformed", f"{name} is not a number: {str(cell)[:40]!r}") from None


def _seconds(cell: Cell, unit: Unit) -> float:
    if isinstance(cell, timedelta):
        return cell.total_seconds()
    if isinstance(cell, date | str):
        return unix_seconds(cell if isinstance(cell, str) else cell.isoformat())
    return unit.convert(cell)
