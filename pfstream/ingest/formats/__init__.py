"""File formats: from bytes to sheets of rows, or to a waveform.

`TableFile` tells the format from a file's content, so a pipe or a wrong extension does no harm. `text`,
`json`, `ardupilot`, `matlab` and `binary` (xlsx and Parquet) then give the sheets that `sheets` defines.
`frames` gives the sheet of a DataFrame.
`waveforms` reads the files of a recording. It and `matlab` load their variables with `matlab_file`.

Nothing here knows what a column means, so this package imports nothing else from `ingest`.
"""

import io
import re
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO

from pfstream.errors import InputError
from pfstream.ingest.formats import ardupilot
from pfstream.ingest.formats.binary import parquet_sheets, workbook_sheets
from pfstream.ingest.formats.json import json_records
from pfstream.ingest.formats.matlab import matlab_sheets
from pfstream.ingest.formats.sheets import MOST_STREAMED, Record, Sheet, check_size
from pfstream.ingest.formats.text import TextFile, opening_text

_BINARY = {
    b"PK\x03\x04": workbook_sheets,
    b"MATLAB 5.0 MAT": matlab_sheets,
    b"MATLAB 7.3 MAT": matlab_sheets,
    b"PAR1\x15": parquet_sheets,
}
_JSON = re.compile(r'(?:\s*(?:#|//|```)[^\r\n]*[\r\n])*\s*(?:\[\s*)?\{\s*"')  # perhaps after comments


class TableFile(TextFile):
    """A file in any table format. The path `book.xlsx#Cell 2` names one sheet of a workbook."""

    def __init__(self, path: str | Path) -> None:
        file, _, self._wanted = str(path).rpartition("#")
        if Path(path).exists() or not (file == "-" or Path(file).is_file()):
            file, self._wanted = str(path), ""
        super().__init__(file)
        self._cleanup = ExitStack()
        weakref.finalize(self, self._cleanup.close)

    def sheets(self) -> list[Sheet]:
        """Return at least one sheet. A text file is a single sheet."""
        sheets = [Sheet(iter(()))]
        with self._explained():
            sheets = self._read(self._open(self._cleanup)) or sheets
        if self._wanted:
            names = ", ".join(sheet.name for sheet in sheets)
            sheets = [sheet for sheet in sheets if sheet.name.casefold() == self._wanted.casefold()]
            if not sheets:
                cure = f"choose from {names}" if names else f"leave out #{self._wanted}"
                raise InputError(f"{self.name}: no sheet is called {self._wanted}; {cure}")
        return [sheet._replace(records=self._guarded(sheet.records)) for sheet in sheets]

    def finish(self, sheet: Sheet) -> Iterator[Record]:
        """Yield the rest of the sheet's records, and then close the file."""
        with self._cleanup:
            yield from sheet.records

    def _read(self, stream: io.BufferedReader) -> list[Sheet]:
        for magic, read in _BINARY.items():
            if stream.peek(len(magic)).startswith(magic):
                return read(self._seekable(stream), self.name)
        opening = opening_text(stream)
        text = self._cleanup.enter_context(self._decoded(stream))
        if ardupilot.OPENING.match(opening):
            return [Sheet(ardupilot.battery_records(self._lines(text), self.name))]
        return [Sheet(json_records(text, self.name) if _JSON.match(opening) else self._lines(text))]

    def _guarded(self, records: Iterator[Record]) -> Iterator[Record]:
        with self._explained():
            yield from records

    def _seekable(self, stream: io.BufferedReader) -> IO[bytes]:
        """Copy a pipe to disk, because the binary formats are not read in order."""
        if stream.seekable():
            return stream
        copy = self._cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        while chunk := stream.read(1 << 20):
            copy.write(chunk)
            check_size(self.name, copy.tell(), MOST_STREAMED)
        copy.seek(0)
        return copy
