"""Opens a log's table, and recognises its maker from the header."""

from collections.abc import Sequence
from pathlib import Path

from pfstream.errors import InputError
from pfstream.ingest.columns.adapters import Adapter, load_adapter, shipped_log_adapters
from pfstream.ingest.columns.finder import is_time_column
from pfstream.ingest.columns.shapes import flatten, widen
from pfstream.ingest.columns.tables import Table
from pfstream.ingest.columns.titles import (
    Column,
    has_battery_readings,
    likeliest,
    split_title,
    squash,
)
from pfstream.ingest.formats.frames import Frame, LogSource
from pfstream.ingest.options import LogOptions


def open_table(path: LogSource, options: LogOptions) -> tuple[Table, Adapter | None]:
    table, adapter = _with_adapter(path, options)
    widen(table, options)
    return table, adapter


def _with_adapter(path: LogSource, options: LogOptions) -> tuple[Table, Adapter | None]:
    if options.adapter is None:
        return _recognised(path, options)
    if options.adapter == "none":
        return _table(path, options, (), has_no_time=False), None
    adapter = load_adapter(options.adapter)
    if adapter.log is None:
        known = ", ".join(each.name for each in shipped_log_adapters())
        raise InputError(
            f"--adapter {options.adapter}: it has no [log] section; add one, or choose from {known}"
        )
    return _table(path, options, [adapter], has_no_time=bool(adapter.log.rates_hz)), adapter


def _recognised(path: LogSource, options: LogOptions) -> tuple[Table, Adapter | None]:
    adapters = shipped_log_adapters()
    try:
        table = _table(path, options, adapters, has_no_time=False)
    except InputError as refusal:
        # A logger may write no time at all. Checking that needs a second reading, which a pipe forbids.
        if not (isinstance(path, Frame) or Path(path).is_file()):
            raise
        try:
            table = _table(path, options, (), has_no_time=True)
        except InputError:
            raise refusal from None
        if adapter := _recognising(table, [each for each in adapters if each.log and each.log.rates_hz]):
            return table, adapter
        raise
    return table, _recognising(table, adapters)


def _recognising(table: Table, adapters: Sequence[Adapter]) -> Adapter | None:
    return next((each for each in adapters if each.log and each.log.recognises(table.columns)), None)


def _table(path: LogSource, options: LogOptions, adapters: Sequence[Adapter], has_no_time: bool) -> Table:
    """The header is the line with a time column or, in a log with no times, with the measurement."""
    has_no_time = has_no_time or options.row_rate_hz is not None
    roles = ("time", "voltage", "value") if has_no_time else ("time",)
    keys = {squash(options.columns[role]) for role in roles if role in options.columns}
    if not keys:
        hints = [adapter.log.columns for adapter in adapters if adapter.log]
        keys = {squash(title) for columns in hints for role in roles for title in columns.get(role, ())}

    def is_key(column: Column) -> bool:
        if is_time_column(column, options) or {squash(column.title), squash(split_title(column)[0])} & keys:
            return True
        return has_no_time and bool(likeliest([column], "voltage"))

    cure = "name the time column with --column time=NAME, or give --row-rate HZ if there is none"
    if "time" in options.columns:
        cure = f"no column is called {options.columns['time']}, so check --column time=NAME"
    elif has_no_time:
        cure = "name the measurement with --column voltage=NAME or --column value=NAME"
    table = Table(path, is_key, cure, is_complete=has_battery_readings)
    flatten(table)
    return table
