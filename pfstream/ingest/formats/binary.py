"""The sheets of the binary table formats: xlsx and Parquet. Each library is imported when used."""

import re
import tempfile
import zipfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import IO, Any
from xml.etree import ElementTree

from pfstream.errors import InputError
from pfstream.ingest.formats.sheets import (
    LONGEST_LINE,
    MOST_HELD,
    MOST_STREAMED,
    Cell,
    Key,
    Record,
    Sheet,
    as_cell,
    check_columns,
    check_size,
    check_unpacked,
    header,
    reading_binary,
)

# A workbook does not spell out its built-in number formats (ECMA-376, 18.8.30).
_BUILT_IN_FORMATS = {str(code): "ymd" for code in (14, 15, 16, 17, 22, *range(27, 32), 36, *range(50, 59))}
_BUILT_IN_FORMATS |= {str(code): "hms" for code in (18, 19, 20, 21, 32, 33, 45, 46, 47)}
_FORMAT_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[(?![hms]+\])[^\]]*\]|general')
_LONGEST_DURATION_DAYS = 20_000  # No test lasts 55 years, so more is a date of which only the time is shown.
_STRICT_NAMESPACE = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_PARQUET_BATCH_ROWS = 1024  # This keeps memory small and the cost of a batch negligible.
_UNNAMED_INDEX = "__index_level_0__"  # as pandas writes it


def workbook_sheets(file: IO[bytes], name: str) -> list[Sheet]:
    """The visible sheets, read with the parts of openpyxl's read-only mode.

    `load_workbook` itself would stop at a flaw in a style, read a formula with no saved value as a blank,
    and keep a remnant of every row in memory. This function alone uses openpyxl, and its version is bounded.
    """
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.worksheet._reader import WorkSheetParser

    def records(part: str) -> Iterator[Record]:
        with reading_binary(name, "workbook", cure), book.archive.open(part) as source:
            parser = WorkSheetParser(source, book.shared_strings, data_only=True)
            for row in _row_elements(source):
                number, parsed = parser.parse_row(row)
                parser.row_dimensions.clear()
                cells: list[Cell] = []
                for cell, element in zip(parsed, row, strict=True):
                    if (value := _workbook_cell(cell, element, formats, book.wb.epoch)) != "":
                        check_columns(name, cell["column"])
                        cells += [*[""] * (cell["column"] - 1 - len(cells)), value]
                if sum(len(text) for text in cells if isinstance(text, str)) > LONGEST_LINE:
                    raise InputError(f"{name}, row {number}: over {LONGEST_LINE:,} characters; trim it")
                if cells:
                    yield number, cells

    with reading_binary(name, "workbook", cure := "save it again, or export it as CSV"):
        book = ExcelReader(_checked_workbook(file, name), read_only=True, keep_links=False)
        book.read_manifest()
        book.read_strings()
        book.read_workbook()
        formats = _time_formats(book.archive)
        return [
            Sheet(records(link.target), sheet.name, book.archive.getinfo(link.target).file_size)
            for sheet, link in book.parser.find_sheets()
            if sheet.state == "visible"
        ]


def _other_archive(names: list[str]) -> str:
    """What a zip file that is no workbook holds, and what to do with it."""
    if names and all(name.endswith(".npy") for name in names):
        return (
            "this is a NumPy archive, which is read only as a recording of waveforms; give it to `pfstream "
            "indicator`, or to `replay` with a model that reads waveforms, or save a table as CSV"
        )
    if "content.xml" in names:
        return "this is an OpenDocument file; save it as xlsx or CSV"
    return "this is a zip archive, and not a table or an xlsx workbook; unpack it, and give the log inside"


def _checked_workbook(file: IO[bytes], name: str) -> IO[bytes]:
    """Check the unpacked sizes. A Strict Open XML file is copied with the namespaces that openpyxl knows."""
    archive = zipfile.ZipFile(file)
    if "xl/workbook.xml" not in archive.namelist():
        raise InputError(f"{name}: {_other_archive(archive.namelist())}")
    parts = [part for part in archive.infolist() if part.filename.endswith((".xml", ".rels"))]
    for part in parts:
        is_streamed = "worksheets/" in part.filename and part.filename.endswith(".xml")
        check_unpacked(name, part.file_size, part.compress_size, MOST_STREAMED if is_streamed else MOST_HELD)
    if not _STRICT_NAMESPACE.search(archive.read("xl/workbook.xml")):
        return file
    copy = tempfile.TemporaryFile()  # noqa: SIM115
    with zipfile.ZipFile(copy, "w") as usual:
        for part in parts:
            with archive.open(part) as source, usual.open(part.filename, "w", force_zip64=True) as target:
                while chunk := source.read(1 << 20):
                    target.write(_STRICT_NAMESPACE.sub(rb"http://schemas.openxmlformats.org/\1/2006/", chunk))
    return copy


def _row_elements(source: IO[bytes]) -> Iterator[ElementTree.Element]:
    """Each row is dropped from the tree once it has been read, so that memory stays constant."""
    for event, element in ElementTree.iterparse(source, ("start", "end")):
        if event == "start" and element.tag.endswith("}sheetData"):
            rows = element
        elif event == "end" and element.tag.endswith("}row"):
            yield element
            rows.clear()


def _time_formats(archive: zipfile.ZipFile) -> list[set[str]]:
    """For each cell style, which of the letters y, m, d, h and s its number format shows."""
    if "xl/styles.xml" not in archive.namelist():
        return []
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    codes = _BUILT_IN_FORMATS | {
        each.attrib["numFmtId"]: _FORMAT_LITERAL.sub("", each.get("formatCode", "").lower())
        for each in styles.iterfind(".//{*}numFmt")
    }
    return [
        set(codes.get(xf.get("numFmtId", ""), "")) & set("ymdhs") for xf in styles.iterfind("{*}cellXfs/*")
    ]


def _workbook_cell(cell: Any, element: ElementTree.Element, formats: list[set[str]], epoch: datetime) -> Cell:
    """Convert day numbers here, because openpyxl shifts those under 60 and so breaks a `d h:mm` clock."""
    value, kind = cell["value"], cell["data_type"]
    if value is None:
        return "=formula with no saved value" if kind != "str" and element.find("{*}f") is not None else ""
    if kind != "n" or not (shown := formats and formats[cell["style_id"]]):
        return str(value).lower() if kind == "b" else as_cell(value)
    try:
        elapsed = timedelta(milliseconds=round(value * 86_400_000))  # A day number is hardly finer.
        if not shown & set("yd") and value < _LONGEST_DURATION_DAYS:
            return elapsed
        moment = epoch + elapsed
    except OverflowError:
        return "#date out of range"
    return moment if shown & set("hs") or elapsed % timedelta(days=1) else moment.date()


def parquet_sheets(file: IO[bytes], name: str) -> list[Sheet]:
    """One sheet, which is read a batch of rows at a time."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            f"{name}: Parquet needs the extra pfstream[parquet]; pip install pyarrow, or export as CSV"
        ) from None

    def rows() -> Iterator[list[Cell]]:
        with reading_binary(name, "Parquet file", "copy it again"):
            parquet = pyarrow.parquet.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False)
            check_columns(name, parquet.metadata.num_columns)
            yield header(list(_arrow_columns(parquet.schema_arrow.empty_table())))
            for group in range(parquet.num_row_groups):
                check_size(name, parquet.metadata.row_group(group).total_byte_size, 4 * MOST_HELD)
                for batch in parquet.iter_batches(_PARQUET_BATCH_ROWS, [group], use_threads=False):
                    columns = _arrow_columns(pyarrow.Table.from_batches([batch])).values()
                    yield from map(list, zip(*map(_arrow_cells, columns), strict=True))

    return [Sheet(enumerate(rows()))]


def _arrow_columns(table: Any) -> dict[Key, Any]:
    """Flatten structs. Lists and raw bytes are left out, because they are not one reading."""
    from pyarrow import types

    while any(map(types.is_struct, table.schema.types)):
        table = table.flatten()
    columns = {}
    for title, column in zip(table.column_names, table.columns, strict=True):
        if title == _UNNAMED_INDEX:
            title = "time" if types.is_temporal(column.type) else "index"
        if not (types.is_nested(column.type) or "binary" in str(column.type)):
            columns[tuple(title.split("."))] = column
    return columns


def _arrow_cells(column: Any) -> Iterator[Cell]:
    from pyarrow import types

    if types.is_floating(column.type) and not types.is_float64(column.type):
        column = column.cast("string").cast("double")  # See `as_cell` for why it is not simply widened.
    elif types.is_duration(column.type):
        column = column.cast("duration[us]", safe=False)
    elif types.is_timestamp(column.type):
        # NumPy gives UTC with no table of zones, and a bare count for a year that Python cannot hold.
        return map(as_cell, column.to_numpy().astype("datetime64[us]").tolist())
    elif not (types.is_integer(column.type) or types.is_float64(column.type)):
        column = column.cast("string")
    return map(as_cell, column.to_pylist())
