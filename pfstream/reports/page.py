"""The page around the charts. Each function escapes the text that it is given, and returns HTML.

Where a report goes: checked before the work starts, and written all or nothing.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from html import escape
from pathlib import Path

from pfstream.errors import InputError

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_STYLE = """
:root{color-scheme:light dark;--page:#f6f7f9;--card:#fff;--ink:#1b2129;--grey:#5d6875;--rule:#e1e5ea;
--blue:#1668c7;--orange:#c76a00;--green:#1b8548;--purple:#7d4bc9;--teal:#008591;--pink:#c43b8e;
--olive:#7a7500;--red:#cf3434}
@media screen and (prefers-color-scheme:dark){:root{--page:#101419;--card:#191f27;--ink:#e6eaef;
--grey:#9ba7b5;--rule:#2d3641;--blue:#62aaff;--orange:#ffab4d;--green:#56cf8a;--purple:#b794f6;
--teal:#45d0dc;--pink:#f783c6;--olive:#cfc94e;--red:#ff7b72}}
.blue{color:var(--blue)}.orange{color:var(--orange)}.green{color:var(--green)}.purple{color:var(--purple)}
.teal{color:var(--teal)}.pink{color:var(--pink)}.olive{color:var(--olive)}.red{color:var(--red)}
.grey{color:var(--grey)}
body{margin:0 auto;padding:1rem;max-width:72rem;background:var(--page);color:var(--ink);
font:1rem/1.45 system-ui,sans-serif;overflow-wrap:anywhere}
h1{font-size:1.5rem;margin:.5rem 0}h2{font-size:1.15rem;margin:1.75rem 0 .6rem;break-after:avoid}
p{margin:.35rem 0}
.panels{display:grid;gap:.75rem;margin:.75rem 0;
grid-template-columns:repeat(auto-fill,minmax(min(26rem,100%),1fr))}
figure,pre,.table{margin:0;padding:.8rem;background:var(--card);border:1px solid var(--rule);
border-radius:8px;break-inside:avoid}
figcaption{font-weight:600}
.axis,.note,.empty,ul,footer{font-size:.82rem;color:var(--grey)}
.across{margin:0 0 0 3rem;text-align:center}.empty{padding:2rem 0;text-align:center}footer{margin:2rem 0}
.plot{padding:.4rem 1rem 1.4rem 3rem}.plot>svg{display:block;width:100%;height:12rem;overflow:visible}
line{stroke:var(--rule)}text{fill:var(--grey);font-size:11px;text-anchor:middle}.up{text-anchor:end}
path{fill:none;stroke:currentColor;stroke-width:1.75;stroke-linecap:round;stroke-linejoin:round;
vector-effect:non-scaling-stroke}
path.band{fill:currentColor;stroke:none;opacity:.2}path.dashes{stroke-dasharray:5 5;stroke-width:1.25}
path.dots{stroke-width:3;opacity:.6}path.markers{stroke-width:7}rect{fill:currentColor}
ul{display:flex;flex-wrap:wrap;gap:0 1rem;margin:.3rem 0 0;padding:0;list-style:none}
i{display:inline-block;width:1rem;margin-right:.35rem;vertical-align:middle;border-top:2px solid}
i.dashes{border-top-style:dashed}i.band{border-top-width:10px;opacity:.3}
i.dots,i.markers{width:0;border:3px solid;border-radius:50%}
.bars{display:grid;grid-template-columns:fit-content(50%) 1fr auto;gap:.35rem .6rem;align-items:center;
margin:.6rem 0;font-size:.85rem}.bars svg{width:100%;height:.9rem}b{font-weight:400;text-align:right}
pre,.table{overflow-x:auto;margin:.75rem 0;font-size:.85rem}
table{width:100%;border-collapse:collapse;font-variant-numeric:tabular-nums;white-space:nowrap}
th,td{padding:.3rem .6rem;text-align:right}td{border-top:1px solid var(--rule)}
tr>:first-child{text-align:left}
@page{margin:12mm}
@media print{body{padding:0;background:none;font-size:10pt}.panels{grid-template-columns:1fr 1fr}
.plot>svg{height:9rem}pre{white-space:pre-wrap}table{white-space:normal}th,td{padding:.2rem}}
"""


def page(title: str, *parts: str) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}"><link rel="icon" href="data:,">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><main><h1>{escape(title)}</h1>\n" + "\n".join(parts) + "</main>"
        "<footer>Made by pfstream. Long series are thinned for drawing.</footer></body></html>\n"
    )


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


def first_few(count: int, most: int) -> str:
    return paragraphs([f"The first {most} of {count:,} runs are drawn."]) if count > most else ""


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
