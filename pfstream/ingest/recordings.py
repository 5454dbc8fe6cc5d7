"""A recording of one unit as a stream of samples: windows of a waveform, or rows of ready-made features."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np

from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.columns.finder import with_typed_time
from pfstream.ingest.columns.layout import ROW_COUNTERS, find_layout, is_time_column
from pfstream.ingest.columns.numbers import NumberReader
from pfstream.ingest.columns.tables import Table
from pfstream.ingest.columns.times import is_bare, time_reader
from pfstream.ingest.columns.titles import Column, squash
from pfstream.ingest.formats.frames import Frame, LogSource
from pfstream.ingest.formats.sheets import Cell, Skipped
from pfstream.ingest.formats.waveforms import (
    Piece,
    read_matlab,
    read_numpy,
    read_text,
    read_wav,
    starts_with_numbers,
)
from pfstream.ingest.live.payloads import LEVELS
from pfstream.ingest.logs import Row, read_rows
from pfstream.ingest.options import LogOptions, RecordingOptions
from pfstream.sample import SECONDS_PER_UNIT, Sample, TimeUnit

_BINARY: dict[str, Callable[[Path, str | None], list[Piece]]] = {
    ".npz": read_numpy,
    ".npy": read_numpy,
    ".mat": read_matlab,
    ".wav": read_wav,
}
_DATE_IN_NAME = re.compile(r"((?:19|20)\d\d)\D?(\d\d)\D?(\d\d)\D?(\d\d)\D?(\d\d)\D?(\d\d)")
_DAY = SECONDS_PER_UNIT["d"]
_NO_OPTIONS = RecordingOptions()


class Recording:
    """Iterates once over the samples. `rows` also gives their numbers, and what could not be read."""

    def __init__(self, name: str, source: "FeatureTable | _Windows") -> None:
        self.name, self._source = name, source
        self.time_unit: TimeUnit = source.time_unit
        self.place = source.place if isinstance(source, FeatureTable) else "window"
        self.has_bare_times = isinstance(source, FeatureTable) and source.has_bare_times
        self.skipped: list[Skipped] = []

    @property
    def fraction_read(self) -> float | None:
        return self._source.fraction_read

    def __iter__(self) -> Iterator[Sample]:
        return (row.sample for row in self.rows() if isinstance(row, Row))

    def rows(self) -> Iterator[Row | Skipped]:
        is_usable = False
        for row in self._source:
            if isinstance(row, Skipped):
                self.skipped.append(row)
            is_usable |= isinstance(row, Row)
            yield row
        if not is_usable:
            why = self.skipped[0].message if self.skipped else "it is empty; give a recording with some"
            raise InputError(f"{self.name}: no usable window: {why}")


def holds_waveforms(path: LogSource) -> bool:
    """Whether the path alone shows a waveform. A text file may hold one too."""
    return not isinstance(path, Frame) and (Path(path).is_dir() or Path(path).suffix.lower() in _BINARY)


def open_recording(
    path: LogSource,
    *,
    time_unit: TimeUnit | None = None,
    options: RecordingOptions = _NO_OPTIONS,
    features: Collection[str] = (),
    conditions: Collection[str] = (),
    usual_rate_hz: float | None = None,
) -> Recording:
    """Open a file or a folder. With no `time_unit`, times are in a table's own unit, or in seconds.

    A model supplies the rest: the `features` and `conditions` to read from a table, and the rate of a file
    that has none.
    """
    if not isinstance(path, Frame):
        path = Path(path)
        if holds_waveforms(path) or options.sample_rate_hz or (path.is_file() and starts_with_numbers(path)):
            return Recording(str(path), _Windows(path, time_unit or "s", options, usual_rate_hz))
    elif options.sample_rate_hz:
        raise InputError(f"{path}: a table in memory is not read as a waveform; give a recording's path")
    return Recording(str(path), FeatureTable(path, time_unit, options.log, features, conditions))


class _Windows:
    def __init__(
        self, path: Path, time_unit: TimeUnit, options: RecordingOptions, usual_rate_hz: float | None
    ) -> None:
        if time_unit not in SECONDS_PER_UNIT:
            raise InputError(
                f"{path}: a waveform is timed in seconds; use a model that does not count cycles"
            )
        self.time_unit, self.fraction_read = time_unit, 0.0
        self._path, self._options, self._usual_rate_hz = path, options, usual_rate_hz
        self._files = _files_in(path) if path.is_dir() else [path]
        self._count = 0
        self._origin: float | None = None
        self._latest: float | None = None

    def __iter__(self) -> Iterator[Row | Skipped]:
        index = 0
        for done, file in enumerate(self._files):
            try:
                pieces = _BINARY.get(file.suffix.lower(), read_text)(file, self._options.variable)
            except InputError as error:
                if file == self._path:
                    raise
                index, self._count = index + 1, self._count + 1
                yield Skipped(self._count, "unreadable", str(error))
                continue
            for number, piece in enumerate(pieces, 1):
                self.fraction_read = (done + number / len(pieces)) / len(self._files)
                yield from self._cut(file, piece, index, is_whole=len(pieces) == 1 and file == self._path)
                index += 1

    def _cut(self, file: Path, piece: Piece, index: int, is_whole: bool) -> Iterator[Row | Skipped]:
        options, (channels, length) = self._options, piece.points.shape
        rate = options.sample_rate_hz or piece.rate_hz or self._usual_rate_hz
        if rate is None:
            raise InputError(f"{file}: it does not say its sample rate; give --sample-rate HZ")
        if max(options.channels, default=0) > channels:
            raise InputError(
                f"{file}: --channel {max(options.channels)}: it has {channels}; choose from those"
            )
        rows = [channel - 1 for channel in options.channels] or list(range(channels))
        window = max(min(options.window or (round(rate) if is_whole else length), length), 1)
        start = self._start(file, piece, index, is_whole)
        spacing = options.interval_s if is_whole and options.interval_s else window / rate
        for number in range(windows := max(length // window, 1)):
            self._count += 1
            if is_whole:
                self.fraction_read = (number + 1) / windows
            with np.errstate(invalid="ignore"):
                points = piece.points[rows, number * window : (number + 1) * window].astype(np.float64)
            t = (start + number * spacing) / SECONDS_PER_UNIT[self.time_unit]
            yield Row(self._count, Sample(t, dict(piece.values), points / piece.full_scale, rate), None)

    def _start(self, file: Path, piece: Piece, index: int, is_whole: bool) -> float:
        """Return the piece's start in seconds. Dates and times of day count from the first window."""
        if self._options.interval_s:
            return index * self._options.interval_s
        if is_whole:
            return 0.0 if piece.is_time_of_day else piece.seconds or 0.0
        seconds, is_clock = piece.seconds, piece.is_time_of_day
        if file != self._path and not is_clock and not seconds and (date := _date_in(file.name)):
            seconds, is_clock = date, True
        if seconds is None or (index == 1 and seconds == self._latest and file != self._path):
            raise InputError(f"{self._path}: it does not say when each window was taken; give --interval S")
        if piece.is_time_of_day and self._latest is not None:
            seconds += _DAY * round((self._latest - seconds) / _DAY)  # past midnight
        self._latest = seconds
        if self._origin is None:
            self._origin = seconds if is_clock else 0.0
        return round(seconds - self._origin, 6) if is_clock else seconds


def _files_in(folder: Path) -> list[Path]:
    """Find the largest group of files whose names differ only in their digits, in numerical order."""
    try:
        files = [file for file in folder.iterdir() if file.is_file() and not file.name.startswith(".")]
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}; check the path") from None
    # A test rig may keep as many temperature files as vibration files in one folder.
    files = [
        file for file in files if re.search(r"\d", file.name) and not file.name.lower().startswith("temp")
    ]
    families = Counter(_family(file) for file in sorted(files))
    if not families:
        raise InputError(f"{folder}: it holds no numbered files; give a folder with a file for each window")
    family = families.most_common(1)[0][0]
    return sorted((file for file in files if _family(file) == family), key=_numbers_in)


def _family(file: Path) -> str:
    return re.sub(r"\d+", "0", file.name.lower())


def _numbers_in(file: Path) -> tuple[list[int], str]:
    return [int(digits) for digits in re.findall(r"\d+", file.name)], file.name


def _date_in(name: str) -> float | None:
    if found := _DATE_IN_NAME.search(name):
        with suppress(ValueError):
            return datetime.strptime(" ".join((*found.groups(), "Z")), "%Y %m %d %H %M %S %z").timestamp()
    return None


_NOT_FEATURES = ROW_COUNTERS | {"window"}


class FeatureTable:
    """A table with a row for each window and a column for each feature. It must have most `wanted` ones."""

    def __init__(
        self,
        path: LogSource,
        time_unit: TimeUnit | None,
        options: LogOptions,
        wanted: Collection[str],
        conditions: Collection[str] = (),
    ) -> None:
        options = with_typed_time(path, options)
        cure = "name the time column with --column time=NAME, or give a waveform's --sample-rate"
        self._table = table = Table(path, lambda column: is_time_column(column, options), cure)
        self.place = table.place
        numeric = [
            column
            for column in table.columns
            if not is_time_column(column, options)
            and squash(column.title) not in _NOT_FEATURES
            and table.first_value(column)
        ]
        if not numeric:
            raise InputError(f"{table.name}: no column holds numbers but the time; give one for each feature")
        # A layout needs a measurement, and any column will do.
        roles = {role: title for role, title in options.columns.items() if role in ("time", "unit")}
        general = replace(options, columns=roles | {"value": numeric[-1].title})
        layout = find_layout(table, general, time_unit, "value", {})
        if layout.time is None:
            raise InputError(f"{table.name}: --row-rate is for logs; give a table of features a time column")
        self._clock, self.time_unit = time_reader(table, layout.time, time_unit, options)
        self.has_bare_times = is_bare(table, layout.time, options)
        self._unit_column, self._only_unit = layout.unit_under_test, options.unit
        numeric = [column for column in numeric if column != self._unit_column]
        columns = (
            self._chosen(numeric, wanted, conditions, options) if wanted else {c.title: c for c in numeric}
        )
        for name, column in columns.items():
            table.require_own_title(name, column)
        self._readers = [
            (name, column.index, NumberReader(table, column, options.decimal).read)
            for name, column in columns.items()
        ]

    @property
    def fraction_read(self) -> float | None:
        return self._table.fraction_read

    def __iter__(self) -> Iterator[Row | Skipped]:
        return read_rows(self._table, self._clock, self._values, self._unit_column, self._only_unit)

    def _values(self, cells: Sequence[Cell]) -> dict[str, float]:
        values = {name: read(cells[index]) for name, index, read in self._readers}
        if all(map(math.isnan, values.values())):
            raise SampleRefused("missing", "the row has no features")
        return values

    def _chosen(
        self, numeric: list[Column], wanted: Collection[str], conditions: Collection[str], options: LogOptions
    ) -> dict[str, Column]:
        """Choose the wanted features or, if most are absent, a ready-made indicator."""
        titled = {squash(c.title): c for c in numeric} | {c.title: c for c in numeric}
        titles = {
            name: options.columns.get(name.lower(), name) for name in (*wanted, *conditions, *LEVELS, "value")
        }
        found = {name: titled.get(title) or titled.get(squash(title)) for name, title in titles.items()}
        for needed, optional in (wanted, (*conditions, *LEVELS)), (["value"], ()):
            if 2 * sum(bool(found[name]) for name in needed) > len(needed):
                return {name: column for name in (*needed, *optional) if (column := found[name])}
        missing = next(name for name in wanted if not found[name])
        raise InputError(
            f"{self._table.name}: no column for the feature {missing}; name it with --column {missing}=NAME, "
            "or, if the rows are points of a waveform, give --sample-rate"
        )
