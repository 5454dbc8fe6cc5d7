"""An xlsx workbook's sheets, streamed from the XML inside it (ECMA-376, SpreadsheetML).

A MATLAB file's vectors as columns. Those of one length make a sheet. The format cannot be streamed.

A Parquet file, a batch of rows at a time. It needs the extra `pfstream[parquet]`.
"""

import posixpath
import re
import struct
import warnings
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from typing import IO, Any
from xml.etree.ElementTree import Element, ParseError, iterparse

from pfstream.errors import InputError
from pfstream.ingest.formats.sheets import (
    LONGEST_LINE,
    MOST_HELD,
    MOST_STREAMED,
    Key,
    Line,
    Sheet,
    as_line,
    as_lines,
    check_columns,
    check_size,
    check_unpacked,
    duration,
    titles,
)

_BOOK = "xl/workbook.xml"
# Built-in number formats are not written in the file. Only whether they show a date or a time matters.
_BUILT_IN = {str(code): "ymd" for code in (14, 15, 16, 17, 22, *range(27, 32), 36, *range(50, 59))}
_BUILT_IN |= {str(code): "hms" for code in (18, 19, 20, 21, 32, 33, 45, 46, 47)}
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[(?![hms]+\])[^\]]*\]|general')
_LONGEST_DURATION_DAYS = 20_000  # a larger number is a date, though only its time is shown


def workbook_sheets(file: IO[bytes], name: str) -> list[Sheet]:
    with _explained(name):
        return _Workbook(zipfile.ZipFile(file), name).sheets()


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (zipfile.BadZipFile, ParseError, LookupError, ValueError, RuntimeError, EOFError) as error:
        raise InputError(
            f"{name}: the workbook is damaged ({error!s:.80}); save it again, or export it as CSV"
        ) from None


class _Workbook:
    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self._archive, self._name = archive, name
        if _BOOK not in archive.namelist():
            raise InputError(f"{name}: this archive is not an xlsx workbook; unpack it, or export it as CSV")
        links = [link.attrib for link in self._elements("xl/_rels/workbook.xml.rels", "Relationship")]
        self._parts = {link["Id"]: posixpath.join("/xl", link["Target"]).lstrip("/") for link in links}
        of_type = {posixpath.basename(link["Type"]): self._parts[link["Id"]] for link in links}
        self._strings = [_text(item) for item in self._elements(of_type.get("sharedStrings"), "si")]
        codes = _BUILT_IN | {
            each.attrib["numFmtId"]: _LITERAL.sub("", each.get("formatCode", "").lower())
            for each in self._elements(of_type.get("styles"), "numFmt")
        }
        styles = (style for group in self._elements(of_type.get("styles"), "cellXfs") for style in group)
        self._formats = [set(codes.get(style.get("numFmtId", ""), "")) & set("ymdhs") for style in styles]
        from_1904 = any(each.get("date1904") in ("1", "true") for each in self._elements(_BOOK, "workbookPr"))
        self._day_zero = datetime(1904, 1, 1) if from_1904 else datetime(1899, 12, 30)

    def sheets(self) -> list[Sheet]:
        """Those that the user sees."""
        sheets = []
        for sheet in self._elements(_BOOK, "sheet"):
            if sheet.get("state", "visible") == "visible":
                part = self._parts[next((link for key, link in sheet.items() if key.endswith("}id")), "")]
                size = self._archive.getinfo(part).file_size
                sheets.append(Sheet(self._lines(part), sheet.attrib["name"], size))
        return sheets

    def _elements(self, part: str | None, tag: str, most: int = MOST_HELD) -> Iterator[Element]:
        """Each is dropped from the tree once it is read, so that memory stays constant."""
        if part is None:
            return
        info = self._archive.getinfo(part)
        check_unpacked(self._name, info.file_size, info.compress_size, most)
        ancestors: list[Element] = []
        with self._archive.open(info) as stream:
            for event, element in iterparse(stream, ("start", "end")):
                if event == "start":
                    element.tag = element.tag.rpartition("}")[2]
                    ancestors.append(element)
                elif ancestors.pop().tag == tag:
                    yield element
                    del ancestors[-1][:]

    def _lines(self, part: str) -> Iterator[Line]:
        number = 0
        with _explained(self._name):
            for row in self._elements(part, "row", MOST_STREAMED):
                number = int(row.get("r", number + 1))
                cells: list[str] = []
                index = -1
                for cell in row:
                    index = _column_index(cell.attrib["r"]) if "r" in cell.attrib else index + 1
                    if text := self._cell(cell):
                        check_columns(self._name, index + 1)
                        cells += [""] * (index - len(cells)) + [text]
                if len(line := as_line(cells)) > LONGEST_LINE:
                    raise InputError(f"{self._name}, row {number}: over {LONGEST_LINE:,} characters; trim it")
                if cells:
                    yield number, line

    def _cell(self, cell: Element) -> str:
        kind, value = cell.get("t", "n"), cell.findtext("v")
        if kind == "inlineStr":
            return "".join(map(_text, cell.iterfind("is")))
        if not value:
            return "=formula with no saved value" if kind != "str" and cell.find("f") is not None else ""
        if kind == "s":
            return self._strings[int(value)]
        if kind == "b":
            return "true" if value == "1" else "false"
        shown = self._formats[int(cell.get("s", 0))] if kind == "n" and self._formats else None
        return self._time(float(value), shown) if shown else value

    def _time(self, days: float, shown: set[str]) -> str:
        milliseconds = round(days * 86_400_000)  # a count of days holds little more than this
        if not shown & set("yd") and days < _LONGEST_DURATION_DAYS:
            return duration(milliseconds / 1000)
        try:
            moment = self._day_zero + timedelta(milliseconds=milliseconds)
        except OverflowError:
            return "#date out of range"
        return moment.isoformat().removesuffix("" if shown & set("hs") else "T00:00:00")


def _text(item: Element) -> str:
    """Plain or in styled runs, without the phonetic guides."""
    return "".join(part.text or "" for part in (*item.iterfind("t"), *item.iterfind("r/t")))


def _column_index(reference: str) -> int:
    number = 0
    for letter in reference.rstrip("0123456789"):
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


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
            rows = zip(*(map(_matlab_cell, vector) for vector in columns.values()), strict=True)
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


def _matlab_cell(value: Any) -> str:
    return "" if value is None or getattr(value, "size", 1) == 0 else str(value)


_BATCH_ROWS = 1024
_UNNAMED_INDEX = "__index_level_0__"  # as pandas writes it


def parquet_sheets(file: IO[bytes], name: str) -> list[Sheet]:
    return [Sheet(_lines(file, name))]


def _lines(file: IO[bytes], name: str) -> Iterator[Line]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            f"{name}: Parquet needs the extra pfstream[parquet]; pip install pyarrow, or export as CSV"
        ) from None
    try:
        parquet = pyarrow.parquet.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False)
        check_columns(name, parquet.metadata.num_columns)
        yield (
            0,
            as_line(
                titles([tuple(title.split(".")) for title in _columns(parquet.schema_arrow.empty_table())])
            ),
        )
        number = 0
        for group in range(parquet.num_row_groups):
            check_size(name, parquet.metadata.row_group(group).total_byte_size, 4 * MOST_HELD)
            for batch in parquet.iter_batches(_BATCH_ROWS, [group], use_threads=False):
                columns = _columns(pyarrow.Table.from_batches([batch])).values()
                for row in zip(*map(_cells, columns), strict=True):
                    number += 1
                    yield number, as_line(row)
    except (pyarrow.ArrowException, OSError) as error:
        cause = " ".join(str(error).split())[:80]
        raise InputError(f"{name}: the Parquet file is damaged ({cause}); copy it again") from None


def _columns(table: Any) -> dict[str, Any]:
    """Structs are opened. Lists and raw bytes are left out: they are not one reading."""
    from pyarrow import types

    while any(map(types.is_struct, table.schema.types)):
        table = table.flatten()
    columns = {}
    for title, column in zip(table.column_names, table.columns, strict=True):
        if title == _UNNAMED_INDEX:
            title = "time" if types.is_temporal(column.type) else "index"
        if not (types.is_nested(column.type) or "binary" in str(column.type)):
            columns[title] = column
    return columns


def _cells(column: Any) -> list[str]:
    import pyarrow

    if pyarrow.types.is_duration(column.type):
        counts = column.cast(pyarrow.duration("us"), safe=False).cast("int64").to_pylist()
        return ["" if count is None else duration(count / 1e6) for count in counts]
    if pyarrow.types.is_timestamp(column.type):
        # Dropping the zone leaves UTC, and needs no table of zones.
        column = column.cast(pyarrow.timestamp("us"), safe=False)
    return [cell or "" for cell in column.cast("string").to_pylist()]
