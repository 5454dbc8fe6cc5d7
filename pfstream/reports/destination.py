"""Where a report goes: checked before the work starts, and written all or nothing."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pfstream.errors import InputError


def check_report(path: Path | None, *in_use: str | Path | None) -> None:
    """`in_use` are the files that the command reads or writes."""
    if path is None:
        return
    # This also saves the first log in `--report *.csv`, which is no input once the option has taken it.
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--report {path}: not an HTML file's name; give one such as report.html")
    with _draft_of(path) as draft:
        if any(_is_same(path, Path(other)) for other in in_use if other):
            raise InputError(f"--report {path}: the command uses that file already; name a new one")
        if path.exists() and not path.is_file():
            raise InputError(f"--report {path}: that is a folder or a device; name a file")
        draft.touch()


def write_report(path: Path, html: str) -> None:
    with _draft_of(path) as draft:
        draft.write_text(html, encoding="utf-8", errors="replace")  # a file's name may not be Unicode
        draft.replace(os.path.realpath(path))


@contextmanager
def _draft_of(path: Path) -> Iterator[Path]:
    draft = Path(os.path.realpath(path)).with_name(f".pfstream-report.{os.getpid()}")
    try:
        yield draft
    except OSError as error:
        raise InputError(f"--report {path}: cannot be written: {error.strerror}; choose another") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _is_same(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)
