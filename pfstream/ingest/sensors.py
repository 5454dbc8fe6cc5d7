"""Describes a table of several sensors, which has no one measurement until `pfstream indicator` fuses it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from pfstream.errors import SampleRefused
from pfstream.ingest.columns.finder import ROW_COUNTERS, is_time_column
from pfstream.ingest.columns.layout import find_layout
from pfstream.ingest.columns.numbers import NumberReader
from pfstream.ingest.columns.tables import Row, Table
from pfstream.ingest.columns.times import time_reader
from pfstream.ingest.columns.titles import Column, squash
from pfstream.ingest.formats.sheets import Cell, Skipped
from pfstream.ingest.logs import read_rows
from pfstream.ingest.options import LogOptions


@dataclass
class Sensor:
    """One column's range, and how many rows lack a number in it."""

    column: Column
    reader: NumberReader
    low: float = math.inf
    high: float = -math.inf
    missing: int = 0

    def add(self, cell: Cell) -> None:
        try:
            number = self.reader.read(cell)
        except SampleRefused:
            number = math.nan
        if math.isnan(number):
            self.missing += 1
        else:
            self.low, self.high = min(self.low, number), max(self.high, number)


class SensorTable:
    """Iterates once over the rows' times, and meanwhile fills in `sensors`."""

    def __init__(self, table: Table, options: LogOptions, any_sensor: Column) -> None:
        # A layout needs a measurement, and any column will do.
        with_value = replace(options, columns={**options.columns, "value": any_sensor.title})
        self.layout = layout = find_layout(table, with_value, None, "value", {})
        assert layout.time is not None
        self._clock, self.time_unit = time_reader(table, layout.time, None, options)
        self.name, self._table, self._only_unit = table.name, table, options.unit
        self.sensors = [
            Sensor(column, NumberReader(table, column, options.decimal))
            for column in table.columns
            if column not in (layout.time.column, layout.unit_under_test)
            and not is_time_column(column, options)
            and squash(column.title) not in ROW_COUNTERS
            and (table.first_value(column) or not any(table.opening_cells(column)))
        ]

    def __iter__(self) -> Iterator[Row | Skipped]:
        return read_rows(self._table, self._clock, self._values, self.layout.unit_under_test, self._only_unit)

    def _values(self, cells: Sequence[Cell]) -> dict[str, float]:
        for sensor in self.sensors:
            sensor.add(cells[sensor.column.index])
        return {}
