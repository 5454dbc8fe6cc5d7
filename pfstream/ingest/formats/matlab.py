"""The sheets of a MATLAB file. SciPy is imported when used."""

import struct
import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterator
from typing import IO, Any

from pfstream.errors import InputError
from pfstream.ingest.formats.sheets import (
    DEEPEST_NESTING,
    MOST_HELD,
    Key,
    Sheet,
    as_cell,
    check_columns,
    check_size,
    column_records,
    reading_binary,
)

_MATLAB_HEADER_BYTES, _MATLAB_COMPRESSED = 128, 15


def matlab_sheets(file: IO[bytes], name: str) -> list[Sheet]:
    """Vectors of one length make a sheet. The format cannot be streamed."""
    by_length: dict[int, dict[Key, Any]] = defaultdict(dict)
    for key, vector in _vectors(_load_matlab(file, name), ()):
        by_length[len(vector)][key] = vector
        check_columns(name, len(by_length[len(vector)]))
    if not by_length:
        raise InputError(
            f"{name}: it holds no vectors; save the columns as vectors or as a struct of them "
            "(for a table T, table2struct(T, 'ToScalar', true))"
        )
    return [
        Sheet(column_records({key: map(as_cell, vector) for key, vector in columns.items()}), title, length)
        for length, vectors in by_length.items()
        for title, columns in _groups(vectors).items()
    ]


def _load_matlab(file: IO[bytes], name: str) -> dict[str, Any]:
    from scipy.io import loadmat

    start = file.read(_MATLAB_HEADER_BYTES)
    if start.startswith(b"MATLAB 7.3"):
        raise InputError(f"{name}: a MATLAB v7.3 file is HDF5, which is not read; save it again with -v7")
    with reading_binary(name, "MATLAB file", "save it again"), warnings.catch_warnings(action="ignore"):
        check_size(name, _unpacked_size(file, "<" if start.endswith(b"IM") else ">"), MOST_HELD)
        file.seek(0)
        variables = loadmat(file, simplify_cells=True)
    return {key: value for key, value in variables.items() if not key.startswith("__")}


def _unpacked_size(file: IO[bytes], order: str) -> int:
    """Add up the sizes that the variables state, unpacking only a few bytes of each."""
    total = 0
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        end = file.tell() + size
        if kind == _MATLAB_COMPRESSED:
            _, size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(1024), 8))
        total += size
        file.seek(end)
    return total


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
