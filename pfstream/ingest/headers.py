"""Finds a log's header, and the adapter that knows it."""

from collections.abc import Sequence
from pathlib import Path

from pfstream.errors import InputError
from pfstream.ingest.adapters import Adapter, load_adapter, shipped_log_adapters
from pfstream.ingest.columns import is_time_column
from pfstream.ingest.options import LogOptions
from pfstream.ingest.tables import Column, Table
from pfstream.ingest.titles import likeliest, split_title
from pfstream.ingest.units import squash


def open_table(path: str | Path, options: LogOptions) -> tuple[Table, Adapter | None]:
    if options.adapter is None:
        return _recognised(path, options)
    if options.adapter == "none":
        return _table(path, options, (), is_timeless=False), None
    adapter = load_adapter(options.adapter)
    if adapter.log is None:
        known = ", ".join(each.name for each in shipped_log_adapters())
        raise InputError(
            f"--adapter {options.adapter}: it has no [log] section; add one, or choose from {known}"
        )
    return _table(path, options, [adapter], is_timeless=bool(adapter.log.rates_hz)), adapter


def _recognised(path: str | Path, options: LogOptions) -> tuple[Table, Adapter | None]:
    adapters = shipped_log_adapters()
    try:
        table = _table(path, options, adapters, is_timeless=False)
    except InputError as refusal:
        # A logger may write no time at all. A pipe cannot be read a second time to see.
        if not Path(path).is_file():
            raise
        try:
            table = _table(path, options, (), is_timeless=True)
        except InputError:
            raise refusal from None
        if adapter := _first_to_know(table, [each for each in adapters if each.log and each.log.rates_hz]):
            return table, adapter
        raise
    return table, _first_to_know(table, adapters)


def _first_to_know(table: Table, adapters: Sequence[Adapter]) -> Adapter | None:
    return next((each for each in adapters if each.log and each.log.recognises(table.columns)), None)


def _table(path: str | Path, options: LogOptions, adapters: Sequence[Adapter], is_timeless: bool) -> Table:
    """The header is the line with a time column or, in a log with no times, with the measurement."""
    is_timeless = is_timeless or options.row_rate_hz is not None
    roles = ("time", "voltage", "value") if is_timeless else ("time",)
    keys = {squash(options.columns[role]) for role in roles if role in options.columns}
    if not keys:
        hints = [adapter.log.columns for adapter in adapters if adapter.log]
        keys = {squash(title) for columns in hints for role in roles for title in columns.get(role, ())}

    def is_key(column: Column) -> bool:
        if is_time_column(column, options) or {squash(column.title), squash(split_title(column)[0])} & keys:
            return True
        return is_timeless and bool(likeliest([column], "voltage"))

    cure = "name the time column with --column time=NAME, or give --row-rate HZ if there is none"
    if "time" in options.columns:
        cure = f"no column is called {options.columns['time']}, so check --column time=NAME"
    elif is_timeless:
        cure = "name the measurement with --column voltage=NAME or --column value=NAME"
    return Table(path, is_key, cure)
