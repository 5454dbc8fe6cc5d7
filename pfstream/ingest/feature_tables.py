"""A table with a row for each window, and a column for each ready-made feature."""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path

from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.columns import find_layout, is_time_column
from pfstream.ingest.logs import Row, read_rows
from pfstream.ingest.numbers import NumberReader
from pfstream.ingest.options import LogOptions
from pfstream.ingest.payloads import LEVELS
from pfstream.ingest.tables import Column, Skipped, Table, looks_like_value
from pfstream.ingest.times import make_clock
from pfstream.ingest.units import squash
from pfstream.sample import TimeUnit

_NOT_FEATURES = frozenset({"", "index", "id", "row", "no", "unnamed0", "window"})


class FeatureTable:
    """Every column of numbers goes into a sample's `values`, under its title. `wanted` ones must be there."""

    def __init__(
        self, path: Path, time_unit: TimeUnit | None, options: LogOptions, wanted: Collection[str]
    ) -> None:
        cure = "name the time column with --column time=NAME, or give a waveform's --sample-rate"
        self._table = table = Table(path, lambda column: is_time_column(column, options), cure)
        numeric = [
            column
            for column in table.columns
            if not is_time_column(column, options)
            and squash(column.title) not in _NOT_FEATURES
            and any(map(looks_like_value, table.opening_cells(column)))
        ]
        if not numeric:
            raise InputError(f"{table.name}: no column holds numbers but the time; give one for each feature")
        # A layout needs a measurement, and any column will do.
        roles = {role: title for role, title in options.columns.items() if role in ("time", "unit")}
        general = replace(options, columns=roles | {"value": numeric[-1].title})
        layout = find_layout(table, general, time_unit, "value", {})
        if layout.time is None:
            raise InputError(f"{table.name}: --row-rate is for logs; give a table of features a time column")
        self._clock, self.time_unit = make_clock(table, layout.time, time_unit, options)
        self._unit_column, self._only_unit = layout.unit_under_test, options.unit
        numeric = [column for column in numeric if column != self._unit_column]
        columns = self._chosen(numeric, wanted, options) if wanted else {c.title: c for c in numeric}
        self._readers = [
            (name, column.index, NumberReader(table, column, options.decimal).read)
            for name, column in columns.items()
        ]

    @property
    def fraction_read(self) -> float | None:
        return self._table.file.fraction_read

    def __iter__(self) -> Iterator[Row | Skipped]:
        return read_rows(self._table, self._clock, self._values, self._unit_column, self._only_unit)

    def _values(self, cells: list[str]) -> dict[str, float]:
        values = {name: read(cells[index]) for name, index, read in self._readers}
        if all(map(math.isnan, values.values())):
            raise SampleRefused("missing", "the row has no features")
        return values

    def _chosen(
        self, numeric: list[Column], wanted: Collection[str], options: LogOptions
    ) -> dict[str, Column]:
        """The wanted features; failing those, a ready-made indicator."""
        titled = {squash(c.title): c for c in numeric} | {c.title: c for c in numeric}
        titles = {name: options.columns.get(name.lower(), name) for name in (*wanted, *LEVELS, "value")}
        found = {name: titled.get(title) or titled.get(squash(title)) for name, title in titles.items()}
        for needed, optional in (wanted, LEVELS), (["value"], ()):
            if all(found[name] for name in needed):
                return {name: column for name in (*needed, *optional) if (column := found[name])}
        missing = next(name for name in wanted if not found[name])
        raise InputError(
            f"{self._table.name}: no column for the feature {missing}; name it with --column {missing}=NAME, "
            "or, if the rows are points of a waveform, give --sample-rate"
        )
