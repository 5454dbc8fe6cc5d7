"""A log file as a stream of samples, or as whole runs for fitting."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType

from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.columns.adapters import Adapter
from pfstream.ingest.columns.clocks import across_steps, by_counting, rate_from_charge, with_midnights
from pfstream.ingest.columns.layout import NO_HINTS, find_layout
from pfstream.ingest.columns.makers import open_table
from pfstream.ingest.columns.motion import STRETCH_ROWS, Motion
from pfstream.ingest.columns.motion_titles import MOTION
from pfstream.ingest.columns.numbers import NumberReader
from pfstream.ingest.columns.signs import STATE, Signer, direction_of
from pfstream.ingest.columns.tables import Row, Table
from pfstream.ingest.columns.times import TimeReader, time_reader
from pfstream.ingest.columns.titles import STEP_TIME, Column, is_named, titled
from pfstream.ingest.formats.sheets import Cell, Skipped, as_text
from pfstream.ingest.options import LogOptions
from pfstream.ingest.runs import LogTimes, Run, RunBuilder
from pfstream.sample import SECONDS_PER_UNIT, Sample, TimeUnit

__all__ = ["Log", "LogOptions", "LogTimes", "Row", "Run", "Skipped", "open_log", "read_runs"]

_NO_INPUTS: Mapping[str, float | None] = MappingProxyType({})
_NO_OPTIONS = LogOptions()


def read_rows(
    table: Table,
    clock: TimeReader,
    values: Callable[[Sequence[Cell]], dict[str, float]],
    unit_column: Column | None,
    only_unit: str | None,
) -> Iterator[Row | Skipped]:
    """Read a table's rows as samples. `clock` and `values` raise `SampleRefused` to skip a row."""
    for row in table:
        if isinstance(row, Skipped):
            yield row
            continue
        line, cells = row
        unit = _unit_in(cells, unit_column)
        if unit == "":
            yield Skipped(line, "missing", "the row does not say which unit it is about")
        elif only_unit in (None, unit):
            try:
                yield Row(line, Sample(clock(cells, unit), values(cells)), unit)
            except SampleRefused as refusal:
                yield Skipped(line, refusal.reason, str(refusal))


def _unit_in(cells: Sequence[Cell], column: Column | None) -> str | None:
    # A data frame writes the id 101 as 101.0.
    return as_text(cells[column.index]).removesuffix(".0") if column else None


class Log:
    """Iterates once over a log's rows, in constant memory, without judging their order in time."""

    place = "line"  # what a row's number counts

    def __init__(
        self,
        table: Table,
        time_unit: TimeUnit | None,
        measurement: str | None,
        inputs: Mapping[str, float | None],
        options: LogOptions,
        adapter: Adapter | None = None,
    ) -> None:
        self._hints = hints = (adapter and adapter.log) or NO_HINTS
        self.layout = layout = find_layout(table, options, time_unit, measurement, inputs, hints)
        self.name, self.adapter = table.name, adapter
        self.measurement = layout.measurement
        self.row_rate_hz = options.row_rate_hz
        self._clock, self.time_unit = self._time_reader(table, time_unit, options)
        self.signer: Signer | None = None
        if layout.measurement == "voltage" and "current" in layout.readings:
            seconds = SECONDS_PER_UNIT.get(self.time_unit, math.inf)
            self.signer = Signer(table.name, layout.readings["current"].column, seconds, options, adapter)
        self.state_column: Column | None = None  # set once a cell says "charge" or "discharge"
        self._states = () if options.sign else layout.states
        self._table, self._unit_column, self._only_unit = table, layout.unit_under_test, options.unit
        self._readings = layout.readings
        self._readers = [
            (name, r.column.index, NumberReader(table, r.column, options.decimal, r.unit, r.units).read)
            for name, r in layout.readings.items()
        ]
        self.motion: Motion | None = None
        if layout.motion:
            self.motion = Motion(table, options, hints, *layout.motion, self._timed_opening(options))

    @property
    def fraction_read(self) -> float | None:
        """None for a pipe, whose length is unknown."""
        return self._table.fraction_read

    def __iter__(self) -> Iterator[Row | Skipped]:
        return self.rows()

    def rows(self) -> Iterator[Row | Skipped]:
        """Raises `InputError` at the end if no row had both a time and a measurement."""
        first_skipped: Skipped | None = None
        has_rows = is_measured = False
        for row in self.signer.signed(self._rows()) if self.signer else self._rows():
            if isinstance(row, Skipped):
                first_skipped = first_skipped or row
            elif not is_measured:
                has_rows, is_measured = True, not math.isnan(row.sample.values[self.measurement])
            yield row
        if not is_measured:
            raise InputError(f"{self.name}: no usable row: {self._why_unusable(first_skipped, has_rows)}")

    def _time_reader(
        self, table: Table, wanted: TimeUnit | None, options: LogOptions
    ) -> tuple[TimeReader, TimeUnit]:
        layout, hints = self.layout, self._hints
        if layout.time is None:
            if wanted == "cycle":
                raise InputError(
                    f"{self.name}: rows at a fixed rate count time, not cycles; add a cycle column"
                )
            if self.row_rate_hz is None:
                counters = (
                    c for title in hints.columns.get("charge", ()) for c in titled(table.columns, title)
                )
                current = layout.readings.get("current") or layout.readings[layout.measurement]
                self.row_rate_hz = rate_from_charge(
                    table, current.column, next(counters, None), hints.rates_hz
                )
            return by_counting(self.row_rate_hz * SECONDS_PER_UNIT[wanted or "s"]), wanted or "s"
        clock, unit = time_reader(
            table, layout.time, wanted, replace(options, dates=options.dates or hints.dates)
        )
        if (is_step_time := is_named(layout.time.column, STEP_TIME)) or layout.steps or layout.states:
            clock = across_steps(clock, layout.steps, layout.states, is_step_time)
        return with_midnights(clock, table, layout.time, unit), unit

    def _timed_opening(self, options: LogOptions) -> Iterator[tuple[float, Sequence[Cell]]]:
        """The first unit's opening rows, with their times in hours."""
        # `--sign` is how a user says that a pipe is live, and that its rows must not wait.
        if options.sign and self.fraction_read is None:
            return
        clock, _ = self._time_reader(self._table, self.time_unit, options)
        hours, wanted = SECONDS_PER_UNIT.get(self.time_unit, 0.0) / 3600, self._only_unit
        for cells in self._table.opening(STRETCH_ROWS):
            with suppress(SampleRefused, IndexError):
                unit = _unit_in(cells, self._unit_column)
                if unit == (wanted := wanted or unit):
                    yield clock(cells, unit) * hours, cells

    def _rows(self) -> Iterator[Row | Skipped]:
        return read_rows(self._table, self._clock, self._values, self._unit_column, self._only_unit)

    def _values(self, cells: Sequence[Cell]) -> dict[str, float]:
        values = {}
        for name, index, read in self._readers:
            number = read(cells[index])
            if not math.isnan(number) or name == self.measurement:
                values[name] = number
            elif self._readings[name].is_required:
                raise SampleRefused("missing", f"{self._readings[name].column.title} is missing")
        if self.motion:
            self.motion.add_to(values, cells)
        for column in self._states:
            if direction := direction_of(as_text(cells[column.index])):
                values[STATE], self.state_column = direction, column
                break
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
    table, adapter = open_table(path, options)
    return Log(table, time_unit, measurement, inputs, options, adapter)


def read_runs(
    paths: Iterable[str | Path],
    *,
    time_unit: TimeUnit | None = None,
    measurement: str | None = None,
    inputs: Mapping[str, float | None] = _NO_INPUTS,
    options: LogOptions = _NO_OPTIONS,
) -> list[Run]:
    """Read one run for each file, or for each unit in it, all in `time_unit` or else in the first file's.

    A run has the rows whose times a tracker would accept. After its clock restarts, its times go on rising.
    A last row after a vast step is skipped too.
    """
    runs: list[Run] = []
    for path in paths:
        log = open_log(path, time_unit=time_unit, measurement=measurement, inputs=inputs, options=options)
        time_unit = log.time_unit
        runs += _runs_in(log, inputs)
    return runs


def _runs_in(log: Log, inputs: Mapping[str, float | None]) -> list[Run]:
    records: dict[str | None, RunBuilder] = {}
    record, unreadable = None, 0
    unheld = dict.fromkeys(log.motion.taken if log.motion else (), math.nan)
    if log.motion:
        inputs = {name: nominal for name, nominal in inputs.items() if name not in MOTION} | unheld
    for row in log:
        if isinstance(row, Skipped):
            unreadable += 1
            continue
        if row.unit not in records:
            records[row.unit] = RunBuilder(log.measurement, inputs, unheld)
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
