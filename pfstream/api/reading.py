"""`read_log`: a log's rows as pfstream understands them."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Unpack

from pfstream.api.arguments import AnyLog, LogKeywords, in_python_terms, log_options, one_log
from pfstream.api.tables import Columns, Table, TableBuilder
from pfstream.evaluation.replay import Source
from pfstream.ingest.columns.finder import SeveralSensors
from pfstream.ingest.columns.scales import Doubt
from pfstream.ingest.logs import Log, Skipped, open_log
from pfstream.ingest.options import RecordingOptions
from pfstream.ingest.recordings import open_recording
from pfstream.ingest.runs import disorder
from pfstream.reports.replay_summary import SkippedRows
from pfstream.words import counted


class Readings(Table):
    """What `read_log` returns: a table with a row for each sample. It can be given wherever a log can.

    The columns are `row` (the line of the file, or the position in the frame), `t`, `unit` if the log holds
    several, and the readings, in volts and amperes with discharge positive. In `to_pandas()` and
    `to_polars()` the time's title has its unit, as in `time_min`, unless the log did not show one.

    Attributes
    ----------
    name : str
    time_unit : str
        The unit of `t`: "s", "min", "h", "d" or "cycle". If the log does not show one, this is "s", but a
        model takes the numbers to be in its own unit.
    titles : dict
        The log's own title for each column that was found by its title.
    notes : list of str
        What was inferred about the log, and which rows were skipped.

    Examples
    --------
    >>> readings = pfstream.read_log({"Time (min)": [0, 1, 2], "Crack (mm)": [9.0, 9.1, 9.3]})
    >>> readings.time_unit, readings.titles
    ('min', {'t': 'Time (min)', 'value': 'Crack (mm)'})
    """

    def __init__(self, columns: Columns, log: Source, notes: Sequence[str]) -> None:
        super().__init__(columns)
        self.name, self.titles, self.notes = log.name, titles_in(log), list(notes)
        self.time_unit: str = log.time_unit
        self._has_bare_times = log.has_bare_times

    def _title(self, name: str) -> str:
        if name != "t" or self._has_bare_times:
            return name
        return "cycle" if self.time_unit == "cycle" else f"time_{self.time_unit}"

    def as_log(self) -> Columns:
        titles = {"current": "current_a", "voltage": "voltage_v"}
        return {titles.get(name, name): column for name, column in self._titled().items() if name != "row"}

    def __repr__(self) -> str:
        titles = {name: self.titles.get(name, name) for name in self.columns[1:]}
        found = [name if title == name else f"{name} from {title!r}" for name, title in titles.items()]
        listed = ", ".join(found[:8]) + f" and {len(found) - 8} more" * (len(found) > 8)
        unit = "no stated unit" if self._has_bare_times else self.time_unit
        head = f"<Readings of {self.name}: {counted(len(self), 'row')}, t in {unit}; {listed}>"
        return "\n".join([head, *self.notes])


def read_log(log: AnyLog, **options: Unpack[LogKeywords]) -> Readings:
    """Read a log as `track`, `fit` and the commands do: find its columns, their units and the current's sign.

    Parameters
    ----------
    log : path, DataFrame or dict
        A file in any format that the commands read, a pandas or Polars frame, a dict of columns, or the
        samples of `simulate`. A pandas index counts as a column if it has a name or holds times.
    columns : dict, optional
        The title of the column that has a role, as in `{"current": "I_batt"}`. The roles are "time" (or
        "t"), "current", "voltage", "value", "unit" and the model's other inputs.
    column_units : dict, optional
        The unit of a role whose title does not state it, as in `{"current": "mA"}`.
    unit : str, optional
        The one unit under test to read, of a log that holds several.
    sign : "discharge-positive" or "discharge-negative", optional
        The current's sign, if the log does not show it.
    row_rate_hz : float, optional
        The rows a second, in a log with no time column.
    decimal : "point" or "comma", optional
        The decimal mark, if text such as 1,234 could go either way.
    dates : "day-first" or "month-first", optional
        The order, if text such as 03/04/2024 could go either way.
    adapter : str or path, optional
        A logger's adapter, or "none". By default it is recognised from the titles.

    Returns
    -------
    Readings

    Examples
    --------
    >>> log = {"time_ms": [0, 500, 1000], "Current (mA)": [-2000] * 3, "Volts": [4.1, 4.0, None]}
    >>> readings = pfstream.read_log(log, sign="discharge-negative")
    >>> readings["t"], readings["current"], readings["voltage"]
    (array([0. , 0.5, 1. ]), array([2., 2., 2.]), array([4.1, 4. , nan]))
    """
    with in_python_terms():
        source, how = one_log(log), log_options(options)
        opened: Source
        try:
            opened = open_log(source, options=how)
        except SeveralSensors:
            opened = open_recording(source, options=RecordingOptions(log=how))
        table, skipped, order = TableBuilder(), SkippedRows(opened.place), RowOrder()
        for row in opened.rows():
            if isinstance(row, Skipped):
                skipped.add(row)
            else:
                order.add(row.sample.t, row.unit)
                unit = {} if row.unit is None else {"unit": row.unit}
                table.add({"row": row.line, "t": float(row.sample.t), **unit, **row.sample.values})
    return Readings(table.columns(), opened, [*warn_of_doubts(opened, order.doubts()), *skipped.lines()])


class RowOrder:
    """Counts how often each unit's time goes back."""

    def __init__(self) -> None:
        self._latest: dict[str | None, float] = {}
        self._rows = self._setbacks = 0

    def add(self, t: float, unit: str | None = None) -> None:
        self._rows += 1
        self._setbacks += t < self._latest.get(unit, t)
        self._latest[unit] = t

    def doubts(self) -> list[Doubt]:
        message = disorder(self._setbacks, self._rows)
        return [Doubt(message, is_grave=True)] if message else []


def warn_of_doubts(log: Source, others: Iterable[Doubt]) -> list[str]:
    """Return all that was inferred about a log, and warn of that which puts the results in doubt."""
    doubts = [*(log.doubts if isinstance(log, Log) else []), *others]
    for doubt in doubts:
        if doubt.is_grave:
            warnings.warn(f"{log.name}: {doubt.message}", stacklevel=3)
    return [f"{log.name}: {doubt.message}" for doubt in doubts]


def titles_in(log: Source) -> dict[str, str]:
    if not isinstance(log, Log):
        return {}
    layout, motion = log.layout, log.motion.taken if log.motion else {}
    columns = {"t": layout.time and layout.time.column, "unit": layout.unit_under_test}
    columns |= {name: each.column for name, each in layout.readings.items()}
    columns |= {name: each.column for name, each in motion.items()}
    return {name: column.title for name, column in columns.items() if column}
