"""Loads a MATLAB file's variables, after checking its structure.

SciPy's reader trusts the types and the sizes in a file, and a wrong one can crash the process. The layout is
that of MathWorks' "MAT-File Format", level 5.
"""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import IO, Any

from pfstream.ingest.formats.sheets import MOST_HELD, check_size

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_COMPLEX = 0x800
_DEEPEST = 100
_MOST_UNSTORED = 100_000  # elements of an array that has a size but no data, such as structs with no fields

Element = tuple[int, memoryview]


def load_variables(file: IO[bytes], name: str) -> dict[str, Any]:
    """Raises `InputError` for a file that is too large, and some other exception for a damaged one."""
    from scipy.io import loadmat

    start = file.read(_HEADER_BYTES)
    # A version 4 file starts with a zero byte among its first four, and is read in plain Python.
    if all(start[:4]):
        _check_variables(file, name, "<" if start.endswith(b"IM") else ">")
    file.seek(0)
    with warnings.catch_warnings(action="ignore"):
        variables = loadmat(file, simplify_cells=True)
    return {key: value for key, value in variables.items() if not key.startswith("__")}


def _check_variables(file: IO[bytes], name: str, order: str) -> None:
    total = 0
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        check_size(name, size, MOST_HELD)
        content = file.read(size)
        if kind == _COMPRESSED:
            packed = zlib.decompressobj()
            kind, size = struct.unpack(f"{order}II", packed.decompress(content, 8))
            check_size(name, total + size, MOST_HELD)
            content = packed.decompress(packed.unconsumed_tail, size or 1)
        check_size(name, total := total + size, MOST_HELD)
        _require(kind == _MATRIX and len(content) > 0)
        _check_matrix(memoryview(content), order, 0)


def _check_matrix(content: memoryview, order: str, depth: int) -> None:
    """It must hold just the elements that its class calls for: first plain data, and then matrices."""
    if not content:
        return
    elements = list(_elements(content, order))
    data = [each for kind, each in elements if kind in _DATA_TYPES]
    _require(depth < _DEEPEST and len(data) > 2 and len(data[0]) == 8)
    flags, _ = struct.unpack(f"{order}II", data[0])
    kind, parts = flags & 0xFF, 2 if flags & _COMPLEX else 1
    sizes = () if kind == _OPAQUE else struct.unpack(f"{order}{len(data[1]) // 4}i", data[1])
    _require(len(sizes) <= 32 and min(sizes, default=0) >= 0)
    count = math.prod(sizes)
    if kind in (_STRUCT, _OBJECT):
        [name_length] = struct.unpack(f"{order}i", data[-2])
        plain, matrices = 5 + (kind == _OBJECT), count * (len(data[-1]) // name_length)
    else:
        shapes = {_CELL: (3, count), _SPARSE: (5 + parts, 0), _FUNCTION: (3, 1), _OPAQUE: (4, 1)}
        plain, matrices = shapes.get(kind, (3 + parts, 0))
    _require(kind == _SPARSE or count <= len(content) + _MOST_UNSTORED)
    _require(len(data) == plain and len(elements) == plain + matrices)
    for each, inner in elements[plain:]:
        _require(each == _MATRIX)
        _check_matrix(inner, order, depth + 1)


def _elements(content: memoryview, order: str) -> Iterator[Element]:
    at = 0
    while at < len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        if small := kind >> 16:  # Up to four bytes are packed into the tag itself.
            _require(small <= 4 and kind & 0xFFFF != _MATRIX)
            yield kind & 0xFFFF, content[at + 4 : at + 4 + small]
            size = 0
        else:
            _require(at + 8 + size <= len(content))
            yield kind, content[at + 8 : at + 8 + size]
        at += 8 + size + -size % 8


def _require(is_sound: bool) -> None:
    if not is_sound:
        raise ValueError("an array does not hold what it says")
