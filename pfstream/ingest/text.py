"""A file or standard input as lines of text, whatever its compression, encoding and line ends."""

import codecs
import gzip
import io
import os
import zlib
from collections.abc import Iterator
from pathlib import Path

from pfstream.errors import InputError

LONGEST_LINE = 1_000_000
_GZIP = b"\x1f\x8b"
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"MATLAB 5": "a MATLAB file",
    b"MATLAB 7": "a MATLAB file",
    b"PAR1": "a Parquet file",
}


class TextFile:
    """Iterates once over numbered lines. Each ends in a newline, except a last one that has none."""

    def __init__(self, path: str | Path) -> None:
        self._path = None if str(path) == "-" else Path(path)
        self.name = "standard input" if self._path is None else str(path)
        self.broke_off = False  # the compressed stream ended early
        self._raw: io.BufferedReader | None = None
        self._size = 0

    @property
    def fraction_read(self) -> float | None:
        """None for a pipe, whose length is unknown."""
        if self._raw is None or not self._size:
            return None
        return 1.0 if self._raw.closed else min(1.0, self._raw.tell() / self._size)

    def __iter__(self) -> Iterator[tuple[int, str]]:
        try:
            with self._path.open("rb") if self._path else open(0, "rb", closefd=False) as raw:
                self._raw = raw
                self._size = os.fstat(raw.fileno()).st_size if raw.seekable() else 0
                with self._decoded(raw) as text:
                    yield from self._lines(text)
        except EOFError:
            self.broke_off = True
        except (gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{self.name}: the gzip data is damaged ({error}); copy it again") from None
        except OSError as error:
            raise InputError(f"{self.name}: {error.strerror}; check the path") from None

    def _decoded(self, raw: io.BufferedReader) -> io.TextIOWrapper:
        stream = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(_GZIP) else raw
        start = stream.peek(8)[:8]
        for magic, kind in _NOT_TEXT.items():
            if start.startswith(magic):
                raise InputError(f"{self.name}: this is {kind}, not a text table; export it as CSV")
        encoding = _encoding(start)
        return io.TextIOWrapper(stream, encoding, "surrogateescape" if encoding == "utf-8" else "replace")

    def _lines(self, text: io.TextIOWrapper) -> Iterator[tuple[int, str]]:
        number = 0
        while line := text.readline(LONGEST_LINE):
            number += 1
            if len(line) == LONGEST_LINE and line.strip("\0"):
                raise InputError(
                    f"{self.name}, line {number}: over {LONGEST_LINE:,} characters; give a text table"
                )
            if not line.isascii():
                line = _mend(line)
            yield number, line.replace("\0", "")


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
    """Read a line that is not UTF-8 as Windows-1252: digits are the same in every code page."""
    raw = line.encode("utf-8", "surrogateescape")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")
