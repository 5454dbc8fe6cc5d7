"""The flags that several commands share, each declared once."""

import inspect
import math
from collections.abc import Callable, Iterable
from functools import wraps
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from pfstream.errors import InputError
from pfstream.ingest.options import DateOrder, DecimalMark, LogOptions, RecordingOptions, Sign

ModelOption = Annotated[
    str | None,
    Option(
        "--model",
        metavar="MODEL",
        help="A model file, or the name of a shipped model (`pfstream models` lists them).",
    ),
]
SeedOption = Annotated[
    int,
    Option(
        "--seed", metavar="N", help="The seed of the random numbers. The same seed gives the same results."
    ),
]
SetOption = Annotated[
    list[str] | None,
    Option("--set", metavar="SECTION.KEY=VALUE", help="Override a setting, as in filter.particles=500."),
]
JsonOption = Annotated[bool, Option("--json", help="Print JSON instead of text.")]
ReportOption = Annotated[
    Path | None,
    Option("--report", metavar="FILE.html", help="Also write a report with charts, as one HTML file."),
]
OutputOption = Annotated[
    Path,
    Option(
        "--output",
        "-o",
        metavar="MODEL.toml",
        help="The model file to write. If a different file is there, it is kept as a .bak file.",
    ),
]

OutcomeOption = Annotated[
    Literal["failed", "censored"] | None,
    Option(
        metavar="failed|censored",
        help="How the logs that never cross the threshold ended; censored means still working. Without "
        "this, a log counts as failed if it ends near the threshold.",
    ),
]

# The headings in `--help` of the flags that several commands share.
LOGS, WAVEFORMS = "Reading a log", "Reading waveforms"

Command = Callable[..., None]


def log_options(
    column: Annotated[
        list[str] | None,
        Option(
            metavar="ROLE=NAME",
            help="Name the column that holds time, current, voltage, value, unit or another input, as in "
            "value=crack_mm. ROLE=none leaves an optional one out.",
            rich_help_panel=LOGS,
        ),
    ] = None,
    column_unit: Annotated[
        list[str] | None,
        Option(
            metavar="ROLE=UNIT",
            help="State a column's unit, as in current=mA or time=ms.",
            rich_help_panel=LOGS,
        ),
    ] = None,
    unit: Annotated[
        str | None,
        Option(
            metavar="ID",
            help="In a log of several machines or cells, read only this one.",
            rich_help_panel=LOGS,
        ),
    ] = None,
    decimal: Annotated[
        DecimalMark | None,
        Option(
            metavar="point|comma",
            help="The decimal mark, if 1,234 could be read either way.",
            rich_help_panel=LOGS,
        ),
    ] = None,
    dates: Annotated[
        DateOrder | None,
        Option(
            metavar="day-first|month-first",
            help="The order of a date, if 03/04/2024 could be read either way.",
            rich_help_panel=LOGS,
        ),
    ] = None,
    adapter: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="How a logger's columns are read: a shipped adapter such as vesc, an adapter file, or none.",
            show_default="recognised from the header",
            rich_help_panel=LOGS,
        ),
    ] = None,
    sign: Annotated[
        Sign | None,
        Option(
            metavar="discharge-positive|discharge-negative",
            help="The sign of the current, if the log does not show it.",
            rich_help_panel=LOGS,
        ),
    ] = None,
    row_rate: Annotated[
        float | None,
        Option(metavar="HZ", help="Rows a second, for a log with no time column.", rich_help_panel=LOGS),
    ] = None,
) -> LogOptions:
    if row_rate is not None and not 0 < row_rate < math.inf:
        raise InputError(f"--row-rate {row_rate:g}: not a rate; give the rows a second, above 0")
    columns = _by_role("--column", column or [], "value=crack_mm")
    column_units = _by_role("--column-unit", column_unit or [], "current=mA")
    return LogOptions(columns, column_units, unit, decimal, dates, adapter, sign, row_rate)


def recording_options(
    sample_rate: Annotated[
        float | None,
        Option(metavar="HZ", help="Points a second, if the files do not say.", rich_help_panel=WAVEFORMS),
    ] = None,
    window: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Cut the waveform into windows of this many points. Each window gives one sample.",
            rich_help_panel=WAVEFORMS,
        ),
    ] = None,
    interval: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            help="The time from the start of one window to the start of the next.",
            rich_help_panel=WAVEFORMS,
        ),
    ] = None,
    channel: Annotated[
        list[int] | None,
        Option(metavar="N", help="Read this channel, counted from 1.", rich_help_panel=WAVEFORMS),
    ] = None,
    variable: Annotated[
        str | None,
        Option(metavar="NAME", help="The array to read in a .npz or .mat file.", rich_help_panel=WAVEFORMS),
    ] = None,
) -> RecordingOptions:
    return RecordingOptions(sample_rate, window, interval, tuple(channel or ()), variable)


def with_flags(build: Callable[..., object], *only: str) -> Callable[[Command], Command]:
    """Give a command the flags of `build`, or `only` some of them.

    Typer reads flags from a signature. So the command's keyword-only parameter of the type that `build`
    returns is replaced there by those flags, and receives what `build` makes of them.
    """
    group = inspect.signature(build)
    flags = {
        name: group.parameters[name].replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name in only or group.parameters
    }

    def decorate(command: Command) -> Command:
        parameters = list(inspect.signature(command).parameters.values())
        at = [each.annotation for each in parameters].index(group.return_annotation)
        target, parameters[at : at + 1] = parameters[at].name, flags.values()

        @wraps(command)
        def run(**given: object) -> None:
            built = build(**{name: given.pop(name) for name in flags})
            command(**given, **{target: built})

        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        return run

    return decorate


def check_output(output: Path, inputs: Iterable[Path], what: str) -> None:
    if output.resolve() in [path.resolve() for path in inputs]:
        raise InputError(f"{output}: that is {what}; name a new file with -o")


def wrote(output: Path, backup: Path | None) -> str:
    """The last line of a command that saved a model."""
    return f"wrote {output}" + (f"; the file that was there is kept as {backup}" if backup else "")


def _by_role(flag: str, assignments: list[str], example: str) -> dict[str, str]:
    by_role = {}
    for assignment in assignments:
        role, _, text = (part.strip() for part in assignment.partition("="))
        if not role or not text:
            raise InputError(f"{flag} {assignment}: not an assignment; write it like {flag} {example}")
        by_role[role.lower()] = text
    return by_role
