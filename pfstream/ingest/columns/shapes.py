"""Tables that are not one row a sample: records nested under their steps, and one reading to a row."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, takewhile

from pfstream.errors import InputError
from pfstream.ingest.columns.finder import is_time_column
from pfstream.ingest.columns.headers import indent
from pfstream.ingest.columns.labels import recur, sort_key
from pfstream.ingest.columns.tables import Cells, Rows, Table, holds_data
from pfstream.ingest.columns.titles import Column, has_battery_readings, squash, word_set, words
from pfstream.ingest.formats.sheets import Cell, Skipped, as_text
from pfstream.ingest.formats.text import looks_like_value
from pfstream.ingest.options import LogOptions

_STEP_TYPES = word_set("steptype stepname status state mode type")
_VALUES = word_set("value val state reading payload wert")
_SIGNALS = word_set(
    "signal signalname sensor parameter param pid field metric variable quantity entityid topic"
)
# These may name a unit under test instead, so they count only if they name a battery's readings.
_LABELS = word_set("name channel key tag id type item measurement series label")
_UNITS = word_set("unit units uom unitofmeasurement einheit")
_MOST_SORTED, _MOST_NAMES = 1_000_000, 500


def flatten(table: Table) -> None:
    """Where each level of records is indented under its own header, keep the innermost, as Neware's are.

    The empty cells that indent a record take its cycle's and its step's numbers. Its step's type comes last.
    """
    titles = [column.title for column in table.columns]
    depth = indent(titles)
    outer = table.preamble[-depth:] if depth else []
    if not depth or list(map(indent, outer)) != list(range(depth)):
        return
    if not any(indent(cells) == depth for cells in table.first_rows()):
        return
    kind = next((at for at, title in enumerate(outer[-1]) if squash(title) in _STEP_TYPES), None)
    widths = [len(header) - indent(header[::-1]) for header in outer]

    def innermost(rows: Rows) -> Rows:
        numbers: list[Cell] = [""] * depth
        step_type: Cell = ""
        for row in rows:
            if isinstance(row, Skipped):
                yield row
                continue
            cells, level = row.cells, indent(row.cells)
            if level >= depth:
                padding = [""] * (len(titles) - len(cells)) if not table.separator else []
                yield Cells(row.line, [*numbers, step_type, *cells[depth:], *padding])
            # A cycle's line may go on with its first step.
            while level < min(depth, len(cells)) and as_text(cells[level]):
                numbers[level] = cells[level]
                if level == depth - 1 and kind is not None and kind < len(cells):
                    step_type = cells[kind]
                cells, level = [*[""] * (level + 1), *cells[widths[level] :]], level + 1

    added = [*(header[level] for level, header in enumerate(outer)), "" if kind is None else outer[-1][kind]]
    inner = [replace(column, index=column.index + 1) for column in table.columns[depth:]]
    table.reshape([*map(Column, range(depth + 1), added), *inner], innermost)


def widen(table: Table, options: LogOptions) -> None:
    """Where one column names a reading and another holds it, give each reading a column."""
    value, units = _titled(table, _VALUES), _titled(table, _UNITS)
    name = _titled(table, _SIGNALS) or _titled(table, _LABELS)
    chosen = {squash(title) for title in options.columns.values()}
    if not value or not name or chosen & {squash(value.title), squash(name.title)}:
        return
    width, stated = len(table.columns), {}
    is_grouped = _is_grouped(table, name)
    for cells in table.ahead(_MOST_SORTED) if is_grouped else table.first_rows():
        if len(cells) >= width and (label := as_text(cells[name.index])) and not looks_like_value(label):
            stated[label] = as_text(cells[units.index]) if units else ""
    if not 2 <= len(stated) <= _MOST_NAMES:
        return
    if units and squash(units.title) == "unit" and _varies_within_a_reading(table, name, units):
        units, stated = None, dict.fromkeys(stated, "")
    kept = [column for column in table.columns if column not in (name, value, units)]
    places = {label: len(kept) + at for at, label in enumerate(stated)}
    titles = _short([*stated]) if not chosen & set(map(squash, stated)) else [*stated]
    added = list(map(Column, places.values(), titles, stated.values()))
    if not (squash(name.title) in _SIGNALS or has_battery_readings(added)):
        return

    time = next((column for column in kept if is_time_column(column, options)), None)

    def by_moment(rows: Rows) -> Rows:
        joined: list[Cell] = []
        line = 0
        for row in _by_time(table.name, rows, time) if is_grouped and time else rows:
            if isinstance(row, Skipped):
                yield row
            elif len(row.cells) <= max(name.index, value.index):
                yield Skipped(row.line, "malformed", "the row lacks its name or value", holds_data(row.cells))
            elif (place := places.get(as_text(row.cells[name.index]))) is not None:
                cells = [*row.cells, *[""] * width]
                moment = [cells[column.index] for column in kept]
                if joined and (joined[: len(kept)] != moment or joined[place] != ""):
                    yield Cells(line, joined)
                    joined = []
                joined, line = joined or [*moment, *[""] * len(places)], row.line
                joined[place] = cells[value.index]
        if joined:
            yield Cells(line, joined)

    table.reshape([*(replace(column, index=at) for at, column in enumerate(kept)), *added], by_moment)


def _is_grouped(table: Table, name: Column) -> bool:
    """Whether a file gives all of one sensor's readings before the next one's."""
    labels = [as_text(cells[name.index]) for cells in table.first_rows() if name.index < len(cells)]
    return not table.is_pipe and squash(name.title) in _SIGNALS and not recur(labels)


def _by_time(name: str, rows: Rows, time: Column) -> Rows:
    def order(row: Cells | Skipped) -> tuple[str, float]:
        key = (
            sort_key(row.cells[time.index])
            if isinstance(row, Cells) and time.index < len(row.cells)
            else None
        )
        return (key, 0.0) if isinstance(key, str) else ("", key or 0.0)

    held = list(islice(rows, _MOST_SORTED + 1))
    if len(held) > _MOST_SORTED:
        raise InputError(f"{name}: over {_MOST_SORTED:,} rows, one sensor after another; sort them by time")
    yield from sorted(held, key=order)


def _titled(table: Table, titles: frozenset[str]) -> Column | None:
    return next((column for column in table.columns if squash(column.title) in titles), None)


def _varies_within_a_reading(table: Table, name: Column, units: Column) -> bool:
    """A column `unit` is the unit under test, unless each reading has its own."""
    rows = (cells for cells in table.first_rows() if len(cells) > max(name.index, units.index))
    pairs = {(cells[name.index], cells[units.index]) for cells in rows}
    return len(pairs) > len(dict(pairs)) or len({unit for _, unit in pairs}) == 1


def _short(labels: Sequence[str]) -> list[str]:
    """Drop the words that all labels start with: `sensor.bike_voltage` becomes `voltage`."""
    if any(" " in label for label in labels):
        return list(labels)
    said = [words(label) for label in labels]
    alike = takewhile(lambda each: len(set(each)) == 1, zip(*said, strict=False))
    shared = min(len(list(alike)), min(map(len, said)) - 1)
    return ["_".join(each[shared:]) for each in said] if shared > 0 else list(labels)
