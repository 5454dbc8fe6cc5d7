"""One file of a waveform, as unbroken pieces: NumPy, MATLAB, WAV, or text with a row for each point."""

import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pfstream.errors import InputError
from pfstream.ingest.formats.matlab_file import load_variables
from pfstream.ingest.formats.text import TextFile
from pfstream.ingest.live.payloads import MEASUREMENTS
from pfstream.sample import SECONDS_PER_UNIT
from pfstream.weighted import Array

# A matrix with no times and at most this many rows holds channels, not windows: few recorders have more.
MOST_CHANNELS = 8
_RATE = re.compile(r"(?:fs|sr|rate|sampl(?:e|ing)_?(?:rate|freq|frequency))(?:_?hz)?")
_TIME = re.compile(r"(?:t|times?|timestamps?)(?:_(s|min|h|d))?")


class Piece(NamedTuple):
    """An unbroken stretch of waveform, with as much as its file says about it."""

    points: NDArray[Any]
    """Channels by points, as stored: a long file is converted a window at a time."""
    seconds: float | None = None
    rate_hz: float | None = None
    full_scale: float = 1.0
    is_time_of_day: bool = False
    values: Mapping[str, float] = MappingProxyType({})
    """What was recorded beside it, such as the speed."""


def read_wav(path: Path, _: str | None = None) -> list[Piece]:
    from scipy.io import wavfile

    with _reading(path, "WAV", "save it as PCM or floating point"):
        try:
            rate, data = wavfile.read(path, mmap=True)
        except ValueError:  # 24 bits cannot be mapped, nor can a file that was cut short
            rate, data = wavfile.read(path)
    if data.dtype == np.uint8:
        data = data.astype(np.int16) * 256 ^ -32768
    full_scale = 2.0 ** (8 * data.itemsize - 1) if data.dtype.kind == "i" else 1.0
    return [Piece(np.atleast_2d(data.T), None, float(rate) or None, full_scale)]


def read_numpy(path: Path, variable: str | None) -> list[Piece]:
    with _reading(path, "NumPy", "save arrays of numbers with numpy.savez"), path.open("rb") as file:
        loaded = np.load(file, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return _pieces(path, {"signal": loaded}, None)
        arrays = {}
        for name in loaded:
            try:
                arrays[name] = loaded[name]
            except ValueError:  # notes beside the signal may be pickled, and are never opened
                if name == (variable or "signal"):
                    raise
    return _pieces(path, arrays, variable)


def read_matlab(path: Path, variable: str | None) -> list[Piece]:
    with _reading(path, "MATLAB", "save it with -v7"), path.open("rb") as file:
        arrays = dict(_flattened(load_variables(file, str(path))))
    return _pieces(path, arrays, variable)


def even_rate_hz(seconds: Array) -> float | None:
    """Return the rate of a clock that ticks evenly, allowing for rounding and for glitches in a tenth."""
    steps = np.diff(seconds)
    steps = steps[np.isfinite(steps)]
    if not steps.size or (usual := float(np.median(steps))) <= 0:
        return None
    even = steps[np.abs(steps - usual) < 0.75 * usual]
    if even.size < 0.9 * steps.size:
        return None
    rate = 1 / float(even.mean())
    return rounded if abs((rounded := float(f"{rate:.3g}")) / rate - 1) < 3e-4 else float(f"{rate:.6g}")


@contextmanager
def _reading(path: Path, kind: str, cure: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # a damaged file raises whatever the reader trips over
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"{path}: {error.strerror}; check the path") from None
        raise InputError(f"{path}: not a {kind} file that can be read; copy it again, or {cure}") from None


def _flattened(fields: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
    for name, value in fields.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray | float | int):
            yield prefix + name, np.asarray(value)


def _pieces(path: Path, arrays: Mapping[str, NDArray[Any]], variable: str | None) -> list[Piece]:
    rates: Array = np.empty(0)
    seconds: Array = np.empty(0)
    others = {}
    for name, array in arrays.items():
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiu":
            continue
        word = name.rpartition(".")[2].lower()
        if _RATE.fullmatch(word):
            rates = array.astype(float).ravel()
        elif time := _TIME.fullmatch(word):
            seconds = array.astype(float).ravel() * SECONDS_PER_UNIT[time[1] or "s"]
        else:
            others[name] = array
    if not all(0 < rate < math.inf for rate in rates):
        raise InputError(f"{path}: its sample rate is not a positive number; mend it")
    signal = _signal(path, others, variable)
    windows = _as_windows(path, signal, len(seconds))
    values = _beside(others, signal, len(windows))
    if len(seconds) not in (0, len(windows)):  # a time for each point
        rate_hz = float(rates[0]) if rates.size else even_rate_hz(seconds)
        return [Piece(windows[0], float(seconds[0]), rate_hz, values=values[0])]
    return [
        Piece(
            window,
            float(seconds[index]) if seconds.size else None,
            float(rates[index if len(rates) == len(windows) else 0]) if rates.size else None,
            values=values[index],
        )
        for index, window in enumerate(windows)
    ]


def _beside(arrays: Mapping[str, NDArray[Any]], signal: NDArray[Any], windows: int) -> list[dict[str, float]]:
    """Each window's values, from the arrays that hold one number for each window, or one for all."""
    columns = {
        name.rpartition(".")[2]: np.broadcast_to(array.ravel(), windows)
        for name, array in arrays.items()
        if array is not signal and array.size in (1, windows)
    }
    # In a payload, these would be taken for the reading itself.
    names = [name for name in columns if name not in MEASUREMENTS]
    return [{name: float(columns[name][index]) for name in names} for index in range(windows)]


def _signal(path: Path, arrays: Mapping[str, NDArray[Any]], variable: str | None) -> NDArray[Any]:
    """Choose the named array, or else the largest. Several equally long vectors are channels."""
    if (variable or "signal") in arrays:
        return arrays[variable or "signal"]
    most = max((array.size for array in arrays.values()), default=0)
    largest = [array for array in arrays.values() if array.size == most]
    if most < 2:
        raise InputError(f"{path}: it holds no waveform; save one as an array called signal")
    if variable or (len(largest) > 1 and any(array.ndim > 1 for array in largest)):
        raise InputError(f"{path}: which array is the waveform? Give --variable one of {', '.join(arrays)}")
    return largest[0] if len(largest) == 1 else np.stack(largest)


def _as_windows(path: Path, signal: NDArray[Any], times: int) -> NDArray[Any]:
    """Arrange the signal as windows by channels by points, whichever way round they were stored."""
    if signal.ndim == 3 and times in (0, len(signal)):
        return signal if signal.shape[1] <= signal.shape[2] else signal.transpose(0, 2, 1)
    if signal.ndim in (1, 2):
        rows = np.atleast_2d(signal)
        wide = rows if len(rows) <= rows.shape[1] else rows.T
        if len(wide) <= MOST_CHANNELS and times != len(wide) and times in (0, 1, wide.shape[1]):
            return wide[None]
        if times in (0, *rows.shape):
            return (wide if not times else rows if times == len(rows) else rows.T)[:, None]
    raise InputError(
        f"{path}: a signal of shape {signal.shape} does not go with {times} times; "
        "save it as windows by points, with a time for each window"
    )


_TIME_TITLE = re.compile(r"(?:t|time|timestamp|seconds?)(?:[\W_]+(s|sec|ms|us|µs))?\W*")
_TEXT = re.compile(r"^(?!\W*(?:nan|n/?a|null)\b).*[a-z:]")
_SECONDS = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6}
_CLOCK_PARTS = np.array([3600.0, 60.0, 1.0, 1e-6])


@np.errstate(all="ignore")  # A cell may be infinite, which only its window is refused for.
def read_text(path: Path, _: str | None = None) -> list[Piece]:
    titles, columns = _read_columns(path)
    if len(columns) > len(_CLOCK_PARTS) and _is_clock(columns):
        seconds = _CLOCK_PARTS @ columns[:4]
        return [Piece(columns[4:], float(seconds[0]), even_rate_hz(seconds), is_time_of_day=True)]
    if len(columns) > 1 and not _TIME_TITLE.fullmatch(titles[0]) and np.all(np.diff(columns[0]) == 1):
        titles, columns = titles[1:], columns[1:]  # a row counter
    timed = [(index, found) for index, title in enumerate(titles) if (found := _TIME_TITLE.fullmatch(title))]
    if len(columns) == 1 or not (timed or even_rate_hz(columns[0])):
        return [Piece(columns)]
    index, unit = (timed[0][0], timed[0][1][1]) if timed else (0, "s")
    seconds = columns[index] * _SECONDS.get(unit, 1.0)
    start = next((float(second) for second in seconds if math.isfinite(second)), None)
    return [Piece(np.delete(columns, index, axis=0), start, even_rate_hz(seconds))]


def starts_with_numbers(path: Path) -> bool:
    first = next((line for _, line in TextFile(path) if line.strip()), "")
    return bool(first) and not any(map(math.isnan, _numbers(first, _separator(first))))


def _read_columns(path: Path) -> tuple[list[str], Array]:
    """A cell that is no number becomes NaN, so that its window is refused instead of silently shortened."""
    header, separator = "", None
    rows: list[list[float]] = []
    first_cells: list[str] = []
    for _, line in TextFile(path):
        if not re.search(r"[^\W_]", line):  # an empty row, or a rule
            continue
        if rows:
            row = _numbers(line, separator)
            if len(row) >= len(rows[0]) or line.endswith("\n"):
                rows.append((row + [math.nan] * len(rows[0]))[: len(rows[0])])
        elif _is_data(row := _numbers(line, separator := _separator(line)), line):
            rows, first_cells = [row], line.lower().split(separator)
        else:
            header = line
    if len(rows) < 2:
        raise InputError(f"{path}: it holds no waveform; give a row of numbers for each point")
    columns = np.array(rows).T
    titles = [title.strip(' "#\n').lower() for title in header.split(separator)] + [""] * len(columns)
    # Dates and remarks are left out. An empty channel stays, so that the others keep their numbers.
    kept = [
        index
        for index, column in enumerate(columns)
        if not (np.isnan(column).all() and _TEXT.search(first_cells[index]))
    ]
    return [titles[index] for index in kept], columns[kept]


def _is_data(row: list[float], line: str) -> bool:
    """Tell a row of data from a note above it, such as `Sample rate, 25600`."""
    return not all(map(math.isnan, row)) and not re.match(r"\W*(?!nan|inf)[^\W\d]", line.lower())


def _separator(line: str) -> str | None:
    return next((separator for separator in ";\t," if separator in line), None)


def _numbers(line: str, separator: str | None) -> list[float]:
    text = line if separator == "," else line.replace(",", ".")
    return [_number(cell) for cell in text.rstrip().rstrip(separator).split(separator)]


def _number(cell: str) -> float:
    try:
        return float(cell.strip(' "').replace("−", "-"))
    except ValueError:
        return math.nan


def _is_clock(columns: Array) -> bool:
    """Whether the first columns are hour, minute, second and microsecond, as on the PRONOSTIA rig."""
    start = columns[:3, 0]
    if not (np.all(start == start.round()) and np.all((start >= 0) & (start < (24, 60, 61)))):
        return False
    return even_rate_hz(_CLOCK_PARTS @ columns[:4]) is not None
