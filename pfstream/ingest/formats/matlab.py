"""The sheets of a MATLAB file."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import IO, Any

from pfstream.errors import InputError
from pfstream.ingest.formats.matlab_file import load_variables
from pfstream.ingest.formats.sheets import (
    DEEPEST_NESTING,
    Cell,
    Key,
    Sheet,
    as_cell,
    check_columns,
    column_records,
    header,
    reading_binary,
)

_UNITS = re.compile(r"(?i)cells?|batter(?:y|ies)|units?|engines?|bearings?|specimens?")
# The steps' own scalars make a sheet with a row for each step, which must never rival the log.
_MORE_THAN_ANY_SUMMARY = 100


def matlab_sheets(file: IO[bytes], name: str) -> list[Sheet]:
    """Vectors of one length make a sheet. The format cannot be streamed."""
    by_length: dict[int, dict[Key, Any]] = defaultdict(dict)
    variables = _load_matlab(file, name)
    joined = [sheet for way, parts in _struct_arrays(variables, ()) for sheet in _joined(name, way, parts)]
    for key, vector in _vectors(variables, ()):
        by_length[len(vector)][key] = vector
        check_columns(name, len(by_length[len(vector)]))
    if not by_length and not joined:
        raise InputError(
            f"{name}: it holds no vectors; save the columns as vectors or as a struct of them "
            "(for a table T, table2struct(T, 'ToScalar', true))"
        )
    return joined + [
        Sheet(column_records({key: map(as_cell, vector) for key, vector in columns.items()}), title, length)
        for length, vectors in by_length.items()
        for title, columns in _groups(vectors).items()
    ]


def _load_matlab(file: IO[bytes], name: str) -> dict[str, Any]:
    if file.read(10) == b"MATLAB 7.3":
        raise InputError(f"{name}: a MATLAB v7.3 file is HDF5, which is not read; save it again with -v7")
    file.seek(0)
    with reading_binary(name, "MATLAB file", "save it again"):
        return load_variables(file, name)


def _vectors(value: Any, way: Key) -> Iterator[tuple[Key, Any]]:
    if len(way) > DEEPEST_NESTING:
        return
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _vectors(item, (*way, key))
    elif isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        for key in value[0]:  # an array of structs, one for each row
            if all(_is_scalar(item.get(key)) for item in value):
                yield (*way, key), [item.get(key) for item in value]
    elif hasattr(value, "flat") and value.dtype.kind in "biufUO" and value.size > 1:
        if value.ndim == 2 and value.dtype.kind != "O":
            columns = value.T if len(value) >= len(value.T) else value
            yield from (((*way[:-1], f"{way[-1]}_{n}"), column) for n, column in enumerate(columns, 1))
        elif value.ndim == 1 and (value.dtype.kind != "O" or all(map(_is_scalar, value))):
            yield way, value


def _struct_arrays(value: Any, way: Key) -> Iterator[tuple[Key, list[dict[str, Any]]]]:
    if isinstance(value, dict) and len(way) <= DEEPEST_NESTING:
        for key, item in value.items():
            yield from _struct_arrays(item, (*way, key))
    elif isinstance(value, list) and (parts := [item for item in value if isinstance(item, dict)]):
        yield way, parts


def _joined(name: str, way: Key, parts: list[dict[str, Any]]) -> Iterator[Sheet]:
    """An array of structs that each hold one step's vectors, as NASA's batteries do, is one log.

    Each number that a step records beside its vectors, such as its capacity, is a small sheet too.
    """
    steps = [(part, vectors) for part in parts if (vectors := _longest_vectors(part))]
    if not steps:
        return
    # Other kinds of step, such as an impedance sweep, have other fields.
    usual = max((vectors for _, vectors in steps), key=lambda vectors: (_has_time(vectors), _length(vectors)))
    steps = [(part, vectors) for part, vectors in steps if 2 * len(usual.keys() & vectors) > len(usual)]
    fields = [key for key in usual if all(key in vectors for _, vectors in steps)]
    texts = [key for key in steps[0][0] if all(isinstance(part.get(key), str) for part, _ in steps)]
    check_columns(name, len(fields) + len(texts))
    starts = [_date_vector(part) for part, _ in steps]
    origin = starts[0] if all(starts) else None
    counter = [] if len(steps) < 2 else ["unit" if _UNITS.fullmatch(way[-1]) else "step"]

    def rows() -> Iterator[list[Cell]]:
        yield header([*fields, *((title,) for title in (*texts, *counter))])
        for number, ((part, vectors), start) in enumerate(zip(steps, starts, strict=True), 1):
            columns = {key: vectors[key] for key in fields}
            if origin and start and counter == ["step"]:
                since = (start - origin).total_seconds()
                columns |= {
                    key: columns[key].astype(float) + since for key in fields if _is_time(key, columns[key])
                }
            same = [*(as_cell(part[key]) for key in texts), *[number] * len(counter)]
            yield from ([*map(as_cell, cells), *same] for cells in zip(*columns.values(), strict=True))

    if fields:
        yield Sheet(
            enumerate(rows()), ".".join(way), _MORE_THAN_ANY_SUMMARY * sum(_length(v) for _, v in steps)
        )
    yield from _summaries([part for part, _ in steps])


def _longest_vectors(part: dict[str, Any]) -> dict[Key, Any]:
    """The most vectors of one length. A lone one is a date or a setting."""
    by_length: dict[int, dict[Key, Any]] = defaultdict(dict)
    for key, vector in _vectors(part, ()):
        if not (len(key) == 1 and len(vector) == 6 and _date_vector({key[0]: vector})):
            by_length[len(vector)][key] = vector
    vectors = max(by_length.values(), key=len, default={})
    return vectors if len(vectors) > 1 else {}


def _length(vectors: dict[Key, Any]) -> int:
    return len(next(iter(vectors.values())))


def _has_time(vectors: dict[Key, Any]) -> bool:
    return any(_is_time(key, vector) for key, vector in vectors.items())


def _is_time(key: Key, vector: Any) -> bool:
    return key[-1].lower() in ("time", "time_s") and hasattr(vector, "dtype") and vector.dtype.kind in "iuf"


def _date_vector(part: dict[str, Any]) -> datetime | None:
    """MATLAB writes a date as [year month day hour minute second]."""
    for value in part.values():
        if getattr(value, "shape", None) == (6,) and value.dtype.kind in "iuf" and 1900 < value[0] < 2200:
            with suppress(ValueError, OverflowError):
                year, month, day, hour, minute = map(int, value[:5])
                return datetime(year, month, day, hour, minute, tzinfo=UTC) + timedelta(
                    seconds=float(value[5])
                )
    return None


def _summaries(parts: list[dict[str, Any]]) -> Iterator[Sheet]:
    numbers: dict[str, list[Cell]] = defaultdict(list)
    for part in parts:
        for level in (part, *(value for value in part.values() if isinstance(value, dict))):
            for key, value in level.items():
                if isinstance(value, int | float):
                    numbers[key].append(as_cell(value))
    for key, cells in numbers.items():
        if len(cells) > 1:
            yield Sheet(column_records({("cycle",): range(1, len(cells) + 1), (key,): cells}), key)


def _groups(vectors: dict[Key, Any]) -> dict[str, dict[Key, Any]]:
    """Split the vectors into sheets, since two structs with the same fields are two runs."""
    groups: dict[str, dict[Key, Any]] = defaultdict(dict)
    repeats = len({key[-1] for key in vectors}) < len(vectors)
    first = next(iter(vectors))
    for key, vector in vectors.items():
        named = key if repeats else first
        groups[".".join(named[:-1]) or first[-1]][key] = vector
    return groups


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, dict | list) and getattr(value, "size", 1) <= 1
