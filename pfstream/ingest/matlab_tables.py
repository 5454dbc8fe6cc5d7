"""A MATLAB file's vectors as columns. Those of one length make a sheet. The format cannot be streamed."""

import struct
import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterator
from typing import IO, Any

from pfstream.errors import InputError
from pfstream.ingest.limits import MOST_HELD, check_columns, check_size
from pfstream.ingest.sheets import Key, Sheet, as_lines

_HEADER_BYTES, _COMPRESSED = 128, 15
_DEEPEST = 8


def matlab_sheets(file: IO[bytes], name: str) -> list[Sheet]:
    by_length: dict[int, dict[Key, Any]] = defaultdict(dict)
    for key, vector in _vectors(_load(file, name), ()):
        by_length[len(vector)][key] = vector
        check_columns(name, len(by_length[len(vector)]))
    if not by_length:
        raise InputError(
            f"{name}: it holds no vectors; save the columns as vectors or as a struct of them "
            "(for a table T, table2struct(T, 'ToScalar', true))"
        )
    sheets = []
    for length, vectors in by_length.items():
        for title, columns in _groups(vectors).items():
            rows = zip(*(map(_cell, vector) for vector in columns.values()), strict=True)
            sheets.append(Sheet(as_lines(list(columns), rows), title, length))
    return sheets


def _load(file: IO[bytes], name: str) -> dict[str, Any]:
    from scipy.io import loadmat

    header = file.read(_HEADER_BYTES)
    if header.startswith(b"MATLAB 7.3"):
        raise InputError(f"{name}: a MATLAB v7.3 file is HDF5, which is not read; save it again with -v7")
    try:
        check_size(name, _unpacked_size(file, "<" if header.endswith(b"IM") else ">"), MOST_HELD)
        file.seek(0)
        with warnings.catch_warnings(action="ignore"):
            variables = loadmat(file, simplify_cells=True)
    except InputError:
        raise
    except Exception as error:  # SciPy raises a dozen kinds
        raise InputError(f"{name}: the MATLAB file is damaged ({error!s:.80}); save it again") from None
    return {key: value for key, value in variables.items() if not key.startswith("__")}


def _unpacked_size(file: IO[bytes], order: str) -> int:
    """Each variable opens with its type and size, so only a few bytes of it are unpacked."""
    total = 0
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        end = file.tell() + size
        if kind == _COMPRESSED:
            _, size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(1024), 8))
        total += size
        file.seek(end)
    return total


def _vectors(value: Any, way: Key) -> Iterator[tuple[Key, Any]]:
    if len(way) > _DEEPEST:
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
    """Two structs with the same fields are two runs, not one wide table."""
    groups: dict[str, dict[Key, Any]] = defaultdict(dict)
    repeats = len({key[-1] for key in vectors}) < len(vectors)
    first = next(iter(vectors))
    for key, vector in vectors.items():
        named = key if repeats else first
        groups[".".join(named[:-1]) or first[-1]][key] = vector
    return groups


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, dict | list) and getattr(value, "size", 1) <= 1


def _cell(value: Any) -> str:
    return "" if value is None or getattr(value, "size", 1) == 0 else str(value)
