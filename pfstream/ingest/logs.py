"""A log file as a stream of samples, or as whole runs for fitting."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from types import MappingProxyType

from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.columns.adapters import Adapter
from pfstream.ingest.columns.clocks import (
    across_steps,
    by_counting,
    in_blank_rows,
    rate_from_charge,
    rate_from_preamble,
    with_midnights,
)
from pfstream.ingest.columns.finder import NO_HINTS, TimeColumn, with_typed_time
from pfstream.ingest.columns.labels import Labels
from pfstream.ingest.columns.layout import find_layout
from pfstream.ingest.columns.makers import open_table
from pfstream.ingest.columns.motion import Motion
from pfstream.ingest.columns.motion_titles import MOTION
from pfstream.ingest.columns.numbers import NumberReader
from pfstream.ingest.columns.physics import STRETCH_ROWS
from pfstream.ingest.columns.scales import Doubt, Scales, states_units
from pfstream.ingest.columns.signs import STATE, Signer, direction_of
from pfstream.ingest.columns.sparse import Joiner, is_sparse
from pfstream.ingest.columns.stamps import without_unset_times
from pfstream.ingest.columns.tables import Cells, Row, Table, holds_data, summary_row
from pfstream.ingest.columns.times import TimeReader, is_bare, time_reader
from pfstream.ingest.columns.titles import STEP_TIME, Column, is_named, titled
from pfstream.ingest.formats.frames import LogSource
from pfstream.ingest.formats.sheets import OPENING_ROWS, Cell, Skipped, as_text
from pfstream.ingest.options import LogOptions
from pfstream.ingest.runs import ASSUMED_SECONDS, LogTimes, Run, RunBuilder
from pfstream.sample import SECONDS_PER_UNIT, Sample, TimeUnit

__all__ = ["Log", "LogOptions", "LogTimes", "Row", "Run", "Skipped", "open_log", "read_runs"]

_NO_INPUTS: Mapping[str, float | None] = MappingProxyType({})
_NO_OPTIONS = LogOptions()
# A needed input that stays blank for longer than this is a dead sensor's, so its rows go on without it.
MOST_BLANK_ROWS = 30


def read_rows(
    table: Table,
    clock: TimeReader,
    values: Callable[[Sequence[Cell]], dict[str, float]],
    unit_column: Column | None,
    only_unit: str | None,
    rows: Iterable[Cells | Skipped] | None = None,
) -> Iterator[Row | Skipped]:
    """Read a table, or these `rows` of it. `clock` and `values` raise `SampleRefused` to skip one."""
    labels = Labels(table, unit_column, only_unit)
    for row in table if rows is None else rows:
        if isinstance(row, Skipped):
            yield row
            continue
        line, cells = row
        if unit_column and table.is_summary(cells, unit_column.index):
            yield summary_row(row, unit_column.index)
        elif (unit := labels.read(cells)) == "":
            yield Skipped(line, "missing", "the row does not say which unit it is about", holds_data(cells))
        elif labels.only in (None, unit):
            try:
                yield Row(line, Sample(clock(cells, unit), values(cells)), unit)
            except SampleRefused as refusal:
                yield Skipped(line, refusal.reason, str(refusal), holds_data(cells))


class Log:
    """Iterates once over a log's rows, in constant memory, without judging their order in time."""

    def __init__(
        self,
        table: Table,
        time_unit: TimeUnit | None,
        measurement: str | None,
        inputs: Mapping[str, float | None],
        options: LogOptions,
        adapter: Adapter | None = None,
        is_battery: bool = False,
    ) -> None:
        self._hints = hints = (adapter and adapter.log) or NO_HINTS
        self.layout = layout = find_layout(table, options, time_unit, measurement, inputs, hints)
        self.name, self.place, self.adapter = table.name, table.place, adapter
        self.measurement = layout.measurement
        self.row_rate_hz = options.row_rate_hz
        self._table, self._options = table, options
        self._unit_column, self._only_unit = layout.unit_under_test, options.unit
        # `--sign` is how a user says that a pipe is live, and that its rows must not wait.
        self._may_wait = not (options.sign and table.is_pipe)
        self._doubts: list[Doubt] = []
        self.signer: Signer | None = None
        self._joiner: Joiner | None = None
        self._blanks: dict[str, float] = {}  # rows since each column had a number, once it has had one
        self._clock, self.time_unit = self._time_reader(time_unit)
        if layout.measurement == "voltage" and "current" in layout.readings:
            # Only a battery's layout has motion. A fuel cell has a current and a voltage too.
            self._check_electrics(time_unit, is_battery or layout.motion is not None)
        time = None if self.row_rate_hz else self.layout.time
        self.has_bare_times = time is not None and is_bare(table, time, options)
        self.state_column: Column | None = None  # set once a cell says "charge" or "discharge"
        self._states = () if options.sign else layout.states
        self._readings = self.layout.readings
        self._readers = [
            (name, r.column.index, NumberReader(table, r.column, options.decimal, r.unit, r.units).read)
            for name, r in self._readings.items()
        ]
        self.motion: Motion | None = None
        if layout.motion:
            hours = ((seconds / 3600, cells) for seconds, cells in self._timed_opening(STRETCH_ROWS))
            self.motion = Motion(table, options, hints, *layout.motion, hours)

    def _check_electrics(self, time_unit: TimeUnit | None, is_battery: bool) -> None:
        table, readings = self._table, self.layout.readings
        # A model in other units than seconds says what a bare time is.
        is_in_seconds = self.time_unit != "cycle" and time_unit in (None, "s")
        rows = OPENING_ROWS if states_units(table, self.layout) else STRETCH_ROWS
        opening = self._timed_opening(rows if is_in_seconds else 0)
        scales = Scales(table, self.layout, self._options, list(opening), is_battery)
        self.layout, self._doubts = scales.layout, scales.doubts
        self._clock, self.time_unit = self._time_reader(time_unit)
        seconds, current = SECONDS_PER_UNIT.get(self.time_unit, math.inf), readings["current"].column
        self.signer = Signer(
            table.name, current, seconds, self._options, self.adapter, scales.sign, self._may_wait
        )
        if is_sparse(table, current, readings["voltage"].column):
            self._joiner = Joiner(seconds)

    @property
    def doubts(self) -> list[Doubt]:
        """What was inferred, and what disagrees. Those about the sign are known once rows have been read."""
        others = [self.signer.doubt() if self.signer else None]
        if rows := self._table.passed_over:
            others.append(f"{rows:,} rows above the log, under another header, are left out")
        return [*self._doubts, *map(Doubt, filter(None, others))]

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

    def _time_reader(self, wanted: TimeUnit | None) -> tuple[TimeReader, TimeUnit]:
        table, layout, hints = self._table, self.layout, self._hints
        if layout.time and hints.interval:
            self.row_rate_hz = rate_from_preamble(table, layout.time.column, hints.interval)
        if layout.time is None or self.row_rate_hz:
            return self._row_counter(wanted), wanted or "s"
        clock, unit = self._plain_clock(layout.time, wanted)
        if (is_step_time := is_named(layout.time.column, STEP_TIME)) or layout.steps or layout.states:
            clock = across_steps(clock, layout.steps, layout.states, is_step_time)
        return with_midnights(clock, table, layout.time, unit), unit

    def _plain_clock(self, time: TimeColumn, wanted: TimeUnit | None) -> tuple[TimeReader, TimeUnit]:
        options = replace(self._options, dates=self._options.dates or self._hints.dates)
        return time_reader(self._table, time, wanted, options)

    def _row_counter(self, wanted: TimeUnit | None) -> TimeReader:
        table, layout, hints = self._table, self.layout, self._hints
        if wanted == "cycle":
            raise InputError(f"{self.name}: rows at a fixed rate count time, not cycles; add a cycle column")
        if self.row_rate_hz is None:
            counters = (c for title in hints.columns.get("charge", ()) for c in titled(table.columns, title))
            current = layout.readings.get("current") or layout.readings[layout.measurement]
            self.row_rate_hz = rate_from_charge(table, current.column, next(counters, None), hints.rates_hz)
        clock = by_counting(self.row_rate_hz * SECONDS_PER_UNIT[wanted or "s"])
        return in_blank_rows(clock, layout.time.column) if layout.time else clock

    def _with_times(self, rows: Iterable[Cells | Skipped]) -> Iterable[Cells | Skipped]:
        time = self.layout.time
        if time is None or self.row_rate_hz or is_named(time.column, STEP_TIME):
            return rows
        clock, _ = self._plain_clock(time, self.time_unit)
        return without_unset_times(self._table, rows, time.date or time.column, clock, self._unit_column)

    def _timed_opening(self, rows: int) -> Iterator[tuple[float, Sequence[Cell]]]:
        """The first unit's opening rows, with their times in seconds."""
        if not self._may_wait:
            return
        table, padding = self._table, [""] * len(self._table.columns)
        clock, _ = self._time_reader(self.time_unit)
        labels = Labels(table, self._unit_column, self._only_unit)
        seconds, wanted = SECONDS_PER_UNIT.get(self.time_unit, 0.0), labels.only
        whole = (Cells(0, [*cells, *padding[len(cells) :]]) for cells in table.opening(rows))
        for row in self._with_times(whole):
            with suppress(SampleRefused):
                if isinstance(row, Cells) and (unit := labels.read(row.cells)) == (wanted := wanted or unit):
                    yield clock(row.cells, unit) * seconds, row.cells

    def _rows(self) -> Iterator[Row | Skipped]:
        table = self._table
        rows = read_rows(
            table, self._clock, self._values, self._unit_column, self._only_unit, self._with_times(table)
        )
        return self._joiner.joined(rows) if self._joiner else rows

    def _values(self, cells: Sequence[Cell]) -> dict[str, float]:
        values = {}
        for name, index, read in self._readers:
            number = read(cells[index])
            if not math.isnan(number) or name == self.measurement:
                values[name], self._blanks[name] = number, 0
            elif self._readings[name].is_required and not self._joiner:
                self._blanks[name] = self._blanks.get(name, -math.inf) + 1
                if self._blanks[name] <= MOST_BLANK_ROWS:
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
            line, message = first_skipped.line, first_skipped.message
            return f"on {self.place} {line}, {message}; mend the rows, or use --column"
        if self._only_unit and self._unit_column:
            seen = list(dict.fromkeys(self._table.opening_cells(self._unit_column)))[:12]
            return f"none is about unit {self._only_unit}; give --unit one such as {', '.join(seen)}"
        return "there is only a header; give a log with rows"


def open_log(
    path: LogSource,
    *,
    time_unit: TimeUnit | None = None,
    measurement: str | None = None,
    inputs: Mapping[str, float | None] = _NO_INPUTS,
    options: LogOptions = _NO_OPTIONS,
    is_battery: bool = False,
) -> Log:
    """Open a log, or standard input for `-`.

    `time_unit` and `measurement` ("voltage" or "value") come from the header when not given; with no
    `measurement`, every input that the header names is read too. `inputs` maps names to nominal values,
    None for one that every row must have. An optional input that a row lacks is left out of its sample.
    `is_battery` says that the voltage is a battery's, where `inputs` have no speed to show it.
    """
    options = with_typed_time(path, options)
    table, adapter = open_table(path, options)
    return Log(table, time_unit, measurement, inputs, options, adapter, is_battery)


def read_runs(
    paths: Iterable[LogSource],
    *,
    time_unit: TimeUnit | None = None,
    measurement: str | None = None,
    inputs: Mapping[str, float | None] = _NO_INPUTS,
    options: LogOptions = _NO_OPTIONS,
    is_battery: bool = False,
) -> list[Run]:
    """Read one run for each file, or for each unit in it, all in `time_unit` or else in the first file's.

    A run has the rows whose times a tracker would accept. After its clock restarts, its times go on rising.
    A last row after a vast step is skipped too.
    """
    runs: list[Run] = []
    for path in paths:
        log = open_log(
            path,
            time_unit=time_unit,
            measurement=measurement,
            inputs=inputs,
            options=options,
            is_battery=is_battery,
        )
        # A battery's log, whose layout has motion, has had its time unit checked against its charge.
        is_guess = time_unit is None and log.has_bare_times and log.layout.motion is None
        assumed = [ASSUMED_SECONDS] if is_guess else []
        time_unit = log.time_unit
        runs += _runs_in(log, inputs, assumed)
    return runs


def _runs_in(log: Log, inputs: Mapping[str, float | None], assumed: list[Doubt]) -> list[Run]:
    records: dict[str | None, RunBuilder] = {}
    record: RunBuilder | None = None
    unreadable: list[Skipped] = []
    unheld = dict.fromkeys(log.motion.taken if log.motion else (), math.nan)
    if log.motion:
        inputs = {name: nominal for name, nominal in inputs.items() if name not in MOTION} | unheld
    for row in log:
        if isinstance(row, Skipped):
            unreadable.append(row)
            continue
        if row.unit not in records:
            records[row.unit] = RunBuilder(log.measurement, inputs, unheld)
        record = records[row.unit]
        # An unreadable row counts against the run of the next good one.
        record.skip(*unreadable)
        record.add(row.line, row.sample)
        unreadable.clear()
    if record:
        record.skip(*unreadable)
    doubts = [*assumed, *log.doubts]
    return [
        record.to_run(log.name if unit is None else f"{log.name}, unit {unit}", log.time_unit, doubts)
        for unit, record in records.items()
    ]
