"""A table that is already in memory, such as a DataFrame, as a sheet like a file's.

Each library's columns are taken as NumPy arrays, so none of them is imported.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfstream.errors import InputError
from pfstream.ingest.formats.sheets import Cell, Sheet, as_cell
from pfstream.sample import Sample

_BATCH_ROWS = 1024  # Python objects take far more memory than arrays, so rows are made a batch at a time.
_ACCEPTED = "give a path, a pandas or Polars DataFrame, or a dict of columns"

Columns = list[tuple[str, Any]]  # Titles may repeat, as they may in a file.


@dataclass(frozen=True, eq=False)
class Frame:
    """Unlike a pipe, it can be read any number of times."""

    name: str
    titles: Sequence[str]
    arrays: Sequence[NDArray[Any]]

    @classmethod
    def of(cls, table: object, name: str) -> "Frame":
        columns = _columns(table, name)
        arrays = [_array(column) for _, column in columns]
        for (title, _), array in zip(columns, arrays, strict=True):
            if array.ndim != 1:
                raise InputError(f"{name}: {title} is not a column; give a list or an array of one dimension")
            if len(array) != len(arrays[0]):
                raise InputError(
                    f"{name}: {columns[0][0]} has {len(arrays[0]):,} rows and {title} has {len(array):,}; "
                    "give columns of one length"
                )
        if not arrays or not len(arrays[0]):
            raise InputError(f"{name}: it is empty; give a table with rows")
        return cls(name, [title for title, _ in columns], arrays)

    def sheet(self) -> Sheet:
        """The rows count from 0, as `iloc` does, so the header is row -1."""
        return Sheet(enumerate(self._rows(), -1), self.name)

    def titles_of_times(self) -> list[str]:
        """The columns whose type is a date or a duration."""
        firsts = (next(filter(lambda cell: cell != "", _cells(a[:_BATCH_ROWS])), "") for a in self.arrays)
        pairs = zip(self.titles, firsts, strict=True)
        return [title for title, first in pairs if isinstance(first, date | timedelta)]

    def _rows(self) -> Iterator[list[Cell]]:
        yield list(map(as_cell, self.titles))
        for start in range(0, len(self.arrays[0]), _BATCH_ROWS):
            batch = (_cells(array[start : start + _BATCH_ROWS]) for array in self.arrays)
            yield from map(list, zip(*batch, strict=True))

    def __str__(self) -> str:
        return self.name


LogSource = str | Path | Frame


def frame_cell(value: Any) -> Cell:
    """Like `as_cell`, and each library's missing value is an empty cell."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = _coarsened(np.asarray(value)).item()
    if type(value).__name__ in ("NAType", "NaTType"):
        return ""
    if isinstance(value, datetime) and value.tzinfo:
        return value.astimezone(UTC)  # Python subtracts two times of one zone as its wall clock shows them.
    cell = as_cell(value)
    return "" if isinstance(cell, float) and math.isnan(cell) else cell


def _cells(array: NDArray[Any]) -> Iterable[Cell]:
    if array.dtype.kind in "iu" or (array.dtype == np.float64 and not np.isnan(array).any()):
        numbers: list[Cell] = array.tolist()
        return numbers
    return map(frame_cell, _coarsened(array).tolist() if array.dtype.kind in "mM" else array)


def _coarsened(times: NDArray[Any]) -> NDArray[Any]:
    """Python's times stop at the microsecond, and NumPy would give finer ones as bare counts."""
    is_fine = np.datetime_data(times.dtype)[0] in ("ns", "ps")
    return times.astype(f"{times.dtype.kind}8[us]") if is_fine else times


def _array(column: Any) -> NDArray[Any]:
    if np.ma.isMaskedArray(column):
        column = column.tolist()
    # NumPy would turn a list of numbers and text into text.
    return np.asarray(column, dtype=None if hasattr(column, "__array__") else object)


def _columns(table: Any, name: str) -> Columns:
    if isinstance(table, Mapping):
        return [(_title(title), column) for title, column in table.items()]
    if isinstance(table, np.ndarray):
        if not table.dtype.names:
            raise InputError(f"{name}: an array has no titles; name its columns, as in {{'t': a[:, 0], ...}}")
        return [(title, table[title]) for title in table.dtype.names]
    library = {kind.__module__.partition(".")[0] for kind in type(table).__mro__}
    if "pandas" in library and hasattr(table, "index") and hasattr(table, "items"):
        frame = table.to_frame(table.name or "value") if table.ndim == 1 else table
        columns = [(_title(title), column) for title, column in frame.items()]
        return _index_columns(frame.index, [title for title, _ in columns]) + columns
    if "polars" in library and hasattr(table, "lazy"):
        frame = table.collect() if hasattr(table, "collect") else table
        return [(column.name, column.to_numpy()) for column in frame if not column.dtype.is_nested()]
    if isinstance(table, Iterable) and (samples := list(table)) and isinstance(samples[0], Sample):
        return _sample_columns(samples, name)
    raise InputError(f"{name}: a {type(table).__name__} cannot be read as a log; {_ACCEPTED}")


def _title(key: object) -> str:
    """A title of two levels, such as ("voltage", "mV"), is read as one."""
    return " ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _index_columns(index: Any, titles: Sequence[str]) -> Columns:
    """A level with no name is a time if it holds dates, durations or floats. Any other numbers rows."""
    columns = []
    for level in map(index.get_level_values, range(index.nlevels)):
        title = {"M": "timestamp", "m": "time", "f": "time"}.get(level.dtype.kind)
        title = title if level.name is None else _title(level.name)
        if title and title not in titles:
            columns.append((title, level))
    return columns


def _sample_columns(samples: Sequence[Sample], name: str) -> Columns:
    if any(sample.signal is not None for sample in samples):
        raise InputError(f"{name}: waveforms are not a table; give a recording's path, or use a Tracker")
    titles = dict.fromkeys(title for sample in samples for title in sample.values)
    readings = [(title, [sample.values.get(title) for sample in samples]) for title in titles]
    return [("t", [sample.t for sample in samples]), *readings]
