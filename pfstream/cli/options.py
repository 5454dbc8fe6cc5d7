"""Options that several commands share.

The flags that every command with a log shares.

The flags that every command with a recording shares.
"""

import math
from pathlib import Path
from typing import Annotated

from typer import Option

from pfstream.errors import InputError
from pfstream.ingest.options import DateOrder, DecimalMark, LogOptions, Sign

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


ColumnOption = Annotated[
    list[str] | None,
    Option(
        "--column",
        metavar="ROLE=NAME",
        help="The column that holds time, current, voltage, value, unit or another input.",
    ),
]
ColumnUnitOption = Annotated[
    list[str] | None,
    Option("--column-unit", metavar="ROLE=UNIT", help="A column's unit, such as current=mA or time=ms."),
]
UnitOption = Annotated[
    str | None,
    Option("--unit", metavar="ID", help="Read only this unit of a log with several."),
]
DecimalOption = Annotated[
    DecimalMark | None,
    Option("--decimal", help="The decimal mark, if 1,234 could go either way."),
]
DatesOption = Annotated[
    DateOrder | None,
    Option("--dates", help="The order, if 03/04/2024 could go either way."),
]
AdapterOption = Annotated[
    str | None,
    Option(
        "--adapter",
        metavar="A",
        help="A shipped adapter's name, an adapter file, or none. Recognised from the header if not given.",
    ),
]
SignOption = Annotated[
    Sign | None,
    Option("--sign", help="The current's sign, if the log does not show it."),
]
RowRateOption = Annotated[
    float | None,
    Option("--row-rate", metavar="HZ", help="Rows a second, in a log with no time column."),
]


def log_options(
    column: list[str] | None = None,
    column_unit: list[str] | None = None,
    unit: str | None = None,
    decimal: DecimalMark | None = None,
    dates: DateOrder | None = None,
    adapter: str | None = None,
    sign: Sign | None = None,
    row_rate: float | None = None,
) -> LogOptions:
    if row_rate is not None and not 0 < row_rate < math.inf:
        raise InputError(f"--row-rate {row_rate:g}: not a rate; give the rows a second, above 0")
    columns = _by_role("--column", column or [], "value=crack_mm")
    column_units = _by_role("--column-unit", column_unit or [], "current=mA")
    return LogOptions(columns, column_units, unit, decimal, dates, adapter, sign, row_rate)


def _by_role(flag: str, assignments: list[str], example: str) -> dict[str, str]:
    by_role = {}
    for assignment in assignments:
        role, _, text = (part.strip() for part in assignment.partition("="))
        if not role or not text:
            raise InputError(f"{flag} {assignment}: not an assignment; write it like {flag} {example}")
        by_role[role.lower()] = text
    return by_role


SampleRateOption = Annotated[
    float | None,
    Option("--sample-rate", metavar="HZ", help="If the files do not say."),
]
WindowOption = Annotated[
    int | None,
    Option("--window", metavar="N", help="Cut windows of this many points."),
]
IntervalOption = Annotated[
    float | None,
    Option("--interval", metavar="S", help="Seconds from one window to the next."),
]
ChannelOption = Annotated[
    list[int] | None,
    Option("--channel", metavar="N", help="Read this channel, counted from 1."),
]
VariableOption = Annotated[
    str | None,
    Option("--variable", metavar="NAME", help="The array in a .npz or .mat file."),
]
