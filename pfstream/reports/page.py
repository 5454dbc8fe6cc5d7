"""The page around the charts, and its file, which is checked before the work and written atomically.

Each function that returns HTML escapes the text that it is given.
"""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from html import escape
from pathlib import Path

from pfstream.errors import InputError

MOST_RUNS = 12  # A report draws no more, so that it stays small enough to mail.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_STYLE = Path(__file__).with_name("style.css").read_text(encoding="utf-8")


def page(title: str, *parts: str) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}"><link rel="icon" href="data:,">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><main><h1>{escape(title)}</h1>\n" + "\n".join(parts) + "</main>"
        "<footer>Made by pfstream. Long series are thinned for drawing.</footer></body></html>\n"
    )


def embedded(html: str, notes: Iterable[str] = ()) -> str:
    """A page as part of another, such as a notebook. Its styles are nested, so they reach nothing else."""
    style = re.sub(r"(?m):root|^body|(?<=\{)body", "&", re.sub(r"@page\{.*?\}", "", _STYLE))
    main = html[html.index("<main>") + len("<main>") : html.rindex("</main>")]
    scope = "pfstream-report"
    return f'<div class="{scope}"><style>.{scope}{{{style}}}</style>{main}{paragraphs(notes)}</div>'


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraphs(lines: Iterable[str]) -> str:
    return "".join(f"<p>{escape(line)}</p>" for line in lines if line)


def transcript(lines: Iterable[str]) -> str:
    return '<pre tabindex="0">' + escape("\n".join(lines).strip("\n")) + "</pre>"


def panels(figures: Iterable[str]) -> str:
    return '<div class="panels">' + "\n".join(figures) + "</div>"


def table(rows: Iterable[Sequence[str]]) -> str:
    """The first row holds the headings."""

    def row_of(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row_of(cells, "td" if number else "th") for number, cells in enumerate(rows))
    return f'<div class="table" tabindex="0"><table>{body}</table></div>'


def first_few(count: int) -> str:
    return paragraphs([f"The first {MOST_RUNS} of {count:,} runs are drawn."]) if count > MOST_RUNS else ""


def check_report(path: Path | None, *in_use: str | Path | None) -> None:
    """`in_use` are the files that the command reads or writes."""
    if path is None:
        return
    # This also protects the first log in `--report *.csv`, which the option takes as its own value.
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
