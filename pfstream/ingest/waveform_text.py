"""A text file with a row for each point of a waveform, and a column for each channel."""

import math
import re
from pathlib import Path

import numpy as np

from pfstream.errors import InputError
from pfstream.ingest.text import TextFile
from pfstream.ingest.waveforms import Piece, even_rate_hz
from pfstream.weighted import Array

_TIME_TITLE = re.compile(r"(?:t|time|timestamp|seconds?)(?:[\W_]+(s|sec|ms|us|µs))?\W*")
_TEXT = re.compile(r"^(?!\W*(?:nan|n/?a|null)\b).*[a-z:]")
_SECONDS = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6}
_CLOCK_PARTS = np.array([3600.0, 60.0, 1.0, 1e-6])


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
    """A cell that is no number becomes NaN, so that its window is refused and not closed up."""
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
    # Dates and remarks are left out. A dead channel is not, or the next one would pass for it.
    kept = [
        index
        for index, column in enumerate(columns)
        if not (np.isnan(column).all() and _TEXT.search(first_cells[index]))
    ]
    return [titles[index] for index in kept], columns[kept]


def _is_data(row: list[float], line: str) -> bool:
    """`Sample rate, 25600` is a note above the data."""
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
    """Hour, minute, second and microsecond, as the PRONOSTIA rig writes them."""
    start = columns[:3, 0]
    if not (np.all(start == start.round()) and np.all((start >= 0) & (start < (24, 60, 61)))):
        return False
    return even_rate_hz(_CLOCK_PARTS @ columns[:4]) is not None
