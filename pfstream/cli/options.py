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
    str | None, Option("--model", metavar="M", help="A shipped model's name (see `models`), or a model file.")
]
SeedOption = Annotated[int, Option("--seed", metavar="N", help="The same seed gives the same results.")]
SetOption = Annotated[
    list[str] | None, Option("--set", metavar="SECTION.KEY=VALUE", help="Override a setting; may repeat.")
]
JsonOption = Annotated[bool, Option("--json", help="Print JSON, for programs.")]
ReportOption = Annotated[
    Path | None, Option("--report", metavar="F.html", help="Also write a report with charts, as one file.")
]
OutputOption = Annotated[Path, Option("--output", "-o", metavar="FILE", help="The file to write.")]

OutcomeOption = Annotated[
    Literal["failed", "censored"] | None, Option(help="How the logs that never cross the threshold ended.")
]

Command = Callable[..., None]


def log_options(
    column: Annotated[
        list[str] | None,
        Option(
            metavar="ROLE=NAME",
            help="The column that holds time, current, voltage, value, unit or another input, such as "
            "speed_kmh or distance_km. ROLE=none leaves an optional one out.",
        ),
    ] = None,
    column_unit: Annotated[
        list[str] | None, Option(metavar="ROLE=UNIT", help="A column's unit, such as current=mA or time=ms.")
    ] = None,
    unit: Annotated[
        str | None, Option(metavar="ID", help="Read only this unit of a log with several.")
    ] = None,
    decimal: Annotated[
        DecimalMark | None, Option(help="The decimal mark, if 1,234 could go either way.")
    ] = None,
    dates: Annotated[DateOrder | None, Option(help="The order, if 03/04/2024 could go either way.")] = None,
    adapter: Annotated[
        str | None,
        Option(
            metavar="A",
            help="A shipped adapter's name, an adapter file, or none. "
            "Recognised from the header if not given.",
        ),
    ] = None,
    sign: Annotated[Sign | None, Option(help="The current's sign, if the log does not show it.")] = None,
    row_rate: Annotated[
        float | None, Option(metavar="HZ", help="Rows a second, in a log with no time column.")
    ] = None,
) -> LogOptions:
    if row_rate is not None and not 0 < row_rate < math.inf:
        raise InputError(f"--row-rate {row_rate:g}: not a rate; give the rows a second, above 0")
    columns = _by_role("--column", column or [], "value=crack_mm")
    column_units = _by_role("--column-unit", column_unit or [], "current=mA")
    return LogOptions(columns, column_units, unit, decimal, dates, adapter, sign, row_rate)


def recording_options(
    sample_rate: Annotated[float | None, Option(metavar="HZ", help="If the files do not say.")] = None,
    window: Annotated[int | None, Option(metavar="N", help="Cut windows of this many points.")] = None,
    interval: Annotated[
        float | None, Option(metavar="S", help="Seconds from one window to the next.")
    ] = None,
    channel: Annotated[
        list[int] | None, Option(metavar="N", help="Read this channel, counted from 1.")
    ] = None,
    variable: Annotated[str | None, Option(metavar="NAME", help="The array in a .npz or .mat file.")] = None,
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
