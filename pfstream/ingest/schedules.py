"""A schedule file as columns of numbers: `time`, and the inputs that it has.

It is read as a log is, but it is a setting: a bad row stops the load, because skipping would change the plan.
"""

import math
from collections.abc import Collection
from fractions import Fraction

from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.columns.finder import ColumnFinder, ReadingColumn, is_time_column
from pfstream.ingest.columns.numbers import NumberReader
from pfstream.ingest.columns.tables import Table
from pfstream.ingest.columns.times import time_reader
from pfstream.ingest.columns.titles import Quantity, Unit, is_named
from pfstream.ingest.formats.sheets import Skipped
from pfstream.ingest.options import LogOptions
from pfstream.sample import TimeUnit

_WATT, _KILOWATT = Unit(), Unit(Fraction(1000))
_POWER = Quantity(
    ("power", "p", "watts", "batterypower", "packpower", "cellpower"),
    {"w": _WATT, "watt": _WATT, "watts": _WATT, "kw": _KILOWATT, "mw": Unit(Fraction(1, 1000))},
)
_NO_OPTIONS = LogOptions()
# A log's flags do not apply to a schedule, so advice that names one is replaced by advice on the file.
_CURES = {
    "--column-unit": "put the unit in the column's title, as in time_s or current_a",
    "--column": "keep one column for each, with a title such as time_s or current_a",
    "--decimal": "write the numbers with a decimal point and no thousands mark",
    "--dates": "write the dates as 2024-01-31",
}


def read_schedule(path: str, time_unit: TimeUnit, inputs: Collection[str]) -> dict[str, list[float]]:
    """Times count from the first row. An empty cell keeps the value above it."""
    try:
        table = Table(path, lambda column: is_time_column(column, _NO_OPTIONS), "title one column time_s")
        return _read(table, time_unit, inputs)
    except InputError as error:
        cause, _, cure = str(error).rpartition("; ")
        cure = next((ours for flag, ours in _CURES.items() if flag in cure), cure)
        raise InputError(f"{cause}; {cure}" if cause else cure) from None


def _read(table: Table, time_unit: TimeUnit, inputs: Collection[str]) -> dict[str, list[float]]:
    finder = ColumnFinder(table, _NO_OPTIONS)
    clock, _ = time_reader(table, finder.time(time_unit, prefer_time=True), time_unit, _NO_OPTIONS)
    readers = {
        name: (found.column.index, NumberReader(table, found.column, None, found.unit, found.units))
        for name in inputs
        if (found := _find(table, finder, name))
    }
    if not readers:
        raise InputError(f"{table.name}: no column is an input of the model; title one {' or '.join(inputs)}")
    times: list[float] = []
    columns: dict[str, list[float]] = {name: [] for name in readers}
    for row in table:
        try:
            if isinstance(row, Skipped):
                raise SampleRefused(row.reason, row.message)
            times.append(clock(row.cells, None))
            if len(times) > 1 and times[-1] < times[-2]:
                raise SampleRefused("time_goes_back", "time goes back")
            for name, (index, reader) in readers.items():
                value = reader.read(row.cells[index])
                if math.isnan(value) and not columns[name]:
                    raise SampleRefused("missing", f"{name} has no first value")
                columns[name].append(columns[name][-1] if math.isnan(value) else value)
        except SampleRefused as refusal:
            raise InputError(f"{table.name}: line {row.line}: {refusal}; mend or remove that row") from None
    if not times:
        raise InputError(f"{table.name}: there is only a header; add a row for each change of load")
    return {"time": [time - times[0] for time in times], **columns}


def _find(table: Table, finder: ColumnFinder, name: str) -> ReadingColumn | None:
    if name != "power":
        column = finder.one(name, finder.candidates(name), is_needed=False)
        return finder.reading(name, column, is_required=False) if column else None
    column = finder.one(name, [each for each in table.columns if is_named(each, _POWER)], is_needed=False)
    return (
        ReadingColumn(column, finder.unit_of(name, column, _POWER), _POWER.units, False) if column else None
    )
