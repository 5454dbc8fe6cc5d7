"""Text files: lines in any compression, encoding and line ending, and the cells in a line."""

import codecs
import csv
import gzip
import io
import os
import re
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from pfstream.errors import InputError
from pfstream.ingest.formats.sheets import LONGEST_LINE, Record, check_unpacked

Line = tuple[int, str]

_GZIP = b"\x1f\x8b"
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or zip archive",
    b"\xd0\xcf\x11\xe0": "an .xls workbook, or one with a password",
    b"MATLAB 5": "a MATLAB file",
    b"MATLAB 7": "a MATLAB file",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"SQLite f": "an SQLite database",
    b"%PDF-": "a PDF document",
    b"ULog\x01": "a binary PX4 log",
    b"\xfd7zXZ": "an xz archive",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
}
_OPEN_QUOTE = re.compile(r'(?:^|[\t;,| ])"(?:[^"]|"")*$')
_SPACED_CELL = re.compile(r'"([^"]*)"|([(\[]\S*|\S+(?: [(\[][^)\]\d]*[)\]])?)')
_STARTS_AS_VALUE = re.compile(r"\s*(?:[-+−(]?[.,]?\d|[A-Za-z]{3,9}\.? \d\d?,? \d{4})")
_LINES_IN_A_CELL = 8  # A note is a few lines at most, and a stray quote should not cost more.


class TextFile:
    """Iterates once over the numbered lines that are not empty. Only the last may lack its newline."""

    def __init__(self, path: str | Path) -> None:
        self._path = None if str(path) == "-" else Path(path)
        self.name = "standard input" if self._path is None else str(path)
        self.broke_off = False  # the data ended before its format said it would
        self._raw: io.BufferedReader | None = None
        self._size = 0

    @property
    def fraction_read(self) -> float | None:
        """None for a pipe, whose length is unknown."""
        if self._raw is None or not self._size:
            return None
        return 1.0 if self._raw.closed else min(1.0, self._raw.tell() / self._size)

    def __iter__(self) -> Iterator[Line]:
        with self._explained(), ExitStack() as cleanup:
            yield from self._lines(self._decoded(self._open(cleanup)))

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except EOFError:
            self.broke_off = True
        except (gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{self.name}: the packed data is damaged ({error}); copy it again") from None
        except OSError as error:
            raise InputError(f"{self.name}: {error.strerror or error}; check the path") from None

    def _open(self, cleanup: ExitStack) -> io.BufferedReader:
        """The file's bytes, unpacked if they are gzipped."""
        raw = cleanup.enter_context(self._path.open("rb") if self._path else open(0, "rb", closefd=False))  # noqa: SIM115
        self._raw = raw
        self._size = os.fstat(raw.fileno()).st_size if raw.seekable() else 0
        if not raw.peek(2).startswith(_GZIP):
            return raw
        packed = _Metered(raw)
        unpacked = cleanup.enter_context(gzip.GzipFile(fileobj=packed))
        return io.BufferedReader(
            _Metered(unpacked, lambda size: check_unpacked(self.name, size, packed.count))
        )

    def _decoded(self, stream: io.BufferedReader) -> io.TextIOWrapper:
        start = stream.peek(8)[:8]
        for magic, kind in _NOT_TEXT.items():
            if start.startswith(magic):
                raise InputError(f"{self.name}: this is {kind}, not a text table; export it as CSV")
        encoding = _encoding(start)
        return io.TextIOWrapper(stream, encoding, "surrogateescape" if encoding == "utf-8" else "replace")

    def _lines(self, text: io.TextIOWrapper) -> Iterator[Line]:
        number = 0
        while line := text.readline(LONGEST_LINE + 1):
            number += 1
            # A logger that lost power can leave the rest of its file as NULs.
            if len(line) > LONGEST_LINE and line[-1] not in "\n\0":
                raise InputError(
                    f"{self.name}, line {number}: over {LONGEST_LINE:,} characters; give a text table"
                )
            if line != "\n":
                yield number, tidy(line)


class _Metered(io.RawIOBase):
    """Counts the bytes that pass, which works on a pipe too."""

    def __init__(self, source: io.BufferedIOBase, check: Callable[[int], None] | None = None) -> None:
        self._source, self._check = source, check
        self.count = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        size = self._source.readinto1(buffer)
        self.count += size
        if self._check:
            self._check(self.count)
        return size


def tidy(text: str) -> str:
    """Remove NULs, byte-order marks and the end-of-file mark of DOS."""
    return (text if text.isascii() else _mend(text)).replace("\0", "").removesuffix("\x1a")


def opening_text(stream: io.BufferedReader) -> str:
    """Return the first characters without consuming them."""
    start = stream.peek(1024)[:1024]
    return start.decode(_encoding(start[:8]), "replace").removeprefix("\ufeff")


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows as a zero beside every ASCII letter.
    if all(start[0::2]) and start[1::2] == bytes(4):
        return "utf-16-le"
    if all(start[1::2]) and start[0::2] == bytes(4):
        return "utf-16-be"
    return "utf-8"


def _mend(line: str) -> str:
    """Read a line that is not UTF-8 as Windows-1252, since digits are the same in every code page."""
    raw = line.encode("utf-8", "surrogateescape")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def looks_like_value(cell: str) -> bool:
    """Whether a cell starts as a number or a date does."""
    return _STARTS_AS_VALUE.match(cell) is not None


def split_line(text: str, separator: str) -> list[str]:
    text = text.rstrip("\n")
    if separator == " ":
        return [quoted or bare for quoted, bare in _SPACED_CELL.findall(text)]
    if '"' in text:
        try:
            return next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            pass  # The plain split below gives a wrong number of cells, so the row is skipped.
    return text.split(separator)


def join_quoted(records: Iterator[Record], separator: str) -> Iterator[Record]:
    """Join the lines of a quoted cell. A stray quote must not swallow the rows after it."""
    held: deque[Record] = deque()
    while record := held.popleft() if held else next(records, None):
        number, text = record
        if isinstance(text, str) and '"' in text and text.count('"') % 2 and _OPEN_QUOTE.search(text):
            held.extend(islice(records, _LINES_IN_A_CELL - len(held)))
            for count, later in enumerate([str(line) for _, line in held], 1):
                if later.count('"') % 2:
                    text += "".join(str(held.popleft()[1]) for _ in range(count))
                    break
                if later.count(separator) >= max(1, text.count(separator)) and looks_like_value(later):
                    break
        yield number, text
