"""A log file as a stream of samples, or as whole runs for fitting."""

import math
from array import array
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType

import numpy as np
from numpy.typing import NDArray

from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.columns import find_layout, is_time_column
from pfstream.ingest.numbers import NumberReader
from pfstream.ingest.options import LogOptions
from pfstream.ingest.tables import Skipped, Table
from pfstream.ingest.times import make_clock
from pfstream.sample import Sample, TimeUnit

__all__ = ["Log", "LogOptions", "Row", "Run", "Skipped", "open_log", "read_runs"]

_NO_INPUTS: Mapping[str, float | None] = MappingProxyType({})
_NO_OPTIONS = LogOptions()


@dataclass(frozen=True, slots=True)
class Row:
    line: int
    sample: Sample
    unit: str | None  # the unit under test, in a log that has a column for it


class Log:
    """Iterates once over a log's rows, in constant memory. Their order in time is the tracker's to judge."""

    def __init__(
        self,
        table: Table,
        time_unit: TimeUnit | None,
        measurement: str | None,
        inputs: Mapping[str, float | None],
        options: LogOptions,
    ) -> None:
        layout = find_layout(table, options, time_unit, measurement, inputs)
        self.name = table.name
        self.measurement = layout.measurement
        self._clock, self.time_unit = make_clock(table, layout.time, time_unit, options)
        self._table, self._unit_column, self._only_unit = table, layout.unit_under_test, options.unit
        self._readings = layout.readings
        self._readers = [
            (name, r.column.index, NumberReader(table, r.column, options.decimal, r.unit, r.units).read)
            for name, r in layout.readings.items()
        ]

    @property
    def fraction_read(self) -> float | None:
        """None for a pipe, whose length is unknown."""
        return self._table.file.fraction_read

    def __iter__(self) -> Iterator[Row | Skipped]:
        """Ends in an `InputError` if no row had both a time and a measurement."""
        first_skipped: Skipped | None = None
        has_rows = is_measured = False
        for row in self._rows():
            if isinstance(row, Skipped):
                first_skipped = first_skipped or row
            elif not is_measured:
                has_rows, is_measured = True, not math.isnan(row.sample.values[self.measurement])
            yield row
        if not is_measured:
            raise InputError(f"{self.name}: no usable row: {self._why_unusable(first_skipped, has_rows)}")

    def _rows(self) -> Iterator[Row | Skipped]:
        for row in self._table:
            if isinstance(row, Skipped):
                yield row
                continue
            line, cells = row
            # A data frame writes the id 101 as 101.0.
            unit = cells[self._unit_column.index].strip().removesuffix(".0") if self._unit_column else None
            if unit == "":
                yield Skipped(line, "missing", "the row does not say which unit it is about")
            elif self._only_unit in (None, unit):
                try:
                    yield Row(line, Sample(self._clock(cells, unit), self._values(cells)), unit)
                except SampleRefused as refusal:
                    yield Skipped(line, refusal.reason, str(refusal))

    def _values(self, cells: list[str]) -> dict[str, float]:
        values = {}
        for name, index, read in self._readers:
            number = read(cells[index])
            if not math.isnan(number) or name == self.measurement:
                values[name] = number
            elif self._readings[name].is_required:
                raise SampleRefused("missing", f"{self._readings[name].column.title} is missing")
        return values

    def _why_unusable(self, first_skipped: Skipped | None, has_rows: bool) -> str:
        if has_rows:
            title = self._readings[self.measurement].column.title
            return f"{title} has no readings; choose another column with --column {self.measurement}=NAME"
        if first_skipped:
            return f"on line {first_skipped.line}, {first_skipped.message}; mend the rows, or use --column"
        if self._only_unit and self._unit_column:
            seen = list(dict.fromkeys(self._table.opening_cells(self._unit_column)))[:12]
            return f"none is about unit {self._only_unit}; give --unit one such as {', '.join(seen)}"
        return "there is only a header; give a log with rows"


def open_log(
    path: str | Path,
    *,
    time_unit: TimeUnit | None = None,
    measurement: str | None = None,
    inputs: Mapping[str, float | None] = _NO_INPUTS,
    options: LogOptions = _NO_OPTIONS,
) -> Log:
    """Open a log, or standard input for `-`.

    `time_unit` and `measurement` ("voltage" or "value") come from the header when not given; with no
    `measurement`, every input that the header names is read too. `inputs` maps names to nominal values,
    None for one that every row must have. An optional input that a row lacks is left out of its sample.
    """
    cure = "name the time column with --column time=NAME"
    if "time" in options.columns:
        cure = f"no column is called {options.columns['time']}, so check --column time=NAME"
    table = Table(path, lambda column: is_time_column(column, options), cure)
    return Log(table, time_unit, measurement, inputs, options)


@dataclass(frozen=True)
class Run:
    """One asset's record, with `t` rising. A measurement that was missing is NaN; inputs have no gaps."""

    name: str
    time_unit: TimeUnit
    t: NDArray[np.float64]
    values: dict[str, NDArray[np.float64]]
    skipped: int


def read_runs(
    paths: Iterable[str | Path],
    *,
    time_unit: TimeUnit | None = None,
    measurement: str | None = None,
    inputs: Mapping[str, float | None] = _NO_INPUTS,
    options: LogOptions = _NO_OPTIONS,
) -> list[Run]:
    """One run for each file, or for each unit in it, all in `time_unit` or else in the first file's."""
    runs: list[Run] = []
    for path in paths:
        log = open_log(path, time_unit=time_unit, measurement=measurement, inputs=inputs, options=options)
        time_unit = log.time_unit
        runs += _runs_in(log, inputs)
    return runs


def _runs_in(log: Log, inputs: Mapping[str, float | None]) -> list[Run]:
    records: dict[str | None, _Record] = {}
    record, unreadable = None, 0
    for row in log:
        if isinstance(row, Skipped):
            unreadable += 1
            continue
        if row.unit not in records:
            records[row.unit] = _Record(log.measurement, inputs)
        record = records[row.unit]
        # An unreadable row counts against the run of the next good one.
        record.skipped, unreadable = record.skipped + unreadable, 0
        record.add(row.sample)
    if record:
        record.skipped += unreadable
    return [
        record.to_run(log.name if unit is None else f"{log.name}, unit {unit}", log.time_unit)
        for unit, record in records.items()
    ]


class _Record:
    """A run that is still being read."""

    def __init__(self, measurement: str, inputs: Mapping[str, float | None]) -> None:
        self.skipped = 0
        self._t = array("d")
        # As in a tracker, an absent input keeps its last value, or its nominal one.
        self._latest = {name: math.nan if nominal is None else nominal for name, nominal in inputs.items()}
        self._values = {name: array("d") for name in (*inputs, measurement)}

    def add(self, sample: Sample) -> None:
        if self._t and sample.t <= self._t[-1]:
            self.skipped += 1
            return
        self._latest.update(sample.values)
        for name, value in self._latest.items():
            if name not in self._values:  # no nominal value is known, so the first reading stands in
                self._values[name] = array("d", [value] * len(self._t))
            self._values[name].append(value)
        self._t.append(sample.t)

    def to_run(self, name: str, time_unit: TimeUnit) -> Run:
        values = {key: np.array(column) for key, column in self._values.items()}
        return Run(name, time_unit, np.array(self._t), values, self.skipped)
