"""An xlsx workbook's sheets, streamed from the XML inside it (ECMA-376, SpreadsheetML)."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from typing import IO
from xml.etree.ElementTree import Element, ParseError, iterparse

from pfstream.errors import InputError
from pfstream.ingest.limits import LONGEST_LINE, MOST_HELD, MOST_STREAMED, check_columns, check_unpacked
from pfstream.ingest.sheets import Sheet, as_line, duration
from pfstream.ingest.text import Line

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
