"""The flags that every command with a log shares."""

import math
from typing import Annotated

import typer

from pfstream.errors import InputError
from pfstream.ingest.options import DateOrder, DecimalMark, LogOptions, Sign

_PANEL = "Reading the log"

ColumnOption = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="ROLE=NAME",
        help="The column that holds time, current, voltage, value, unit or another input.",
        rich_help_panel=_PANEL,
    ),
]
ColumnUnitOption = Annotated[
    list[str] | None,
    typer.Option(
        "--column-unit",
        metavar="ROLE=UNIT",
        help="A column's unit, such as current=mA or time=ms.",
        rich_help_panel=_PANEL,
    ),
]
UnitOption = Annotated[
    str | None,
    typer.Option(
        "--unit", metavar="ID", help="Read only this unit of a log with several.", rich_help_panel=_PANEL
    ),
]
DecimalOption = Annotated[
    DecimalMark | None,
    typer.Option("--decimal", help="The decimal mark, if 1,234 could go either way.", rich_help_panel=_PANEL),
]
DatesOption = Annotated[
    DateOrder | None,
    typer.Option("--dates", help="The order, if 03/04/2024 could go either way.", rich_help_panel=_PANEL),
]
AdapterOption = Annotated[
    str | None,
    typer.Option(
        "--adapter",
        metavar="A",
        help="A shipped adapter's name, an adapter file, or none. Recognised from the header if not given.",
        rich_help_panel=_PANEL,
    ),
]
SignOption = Annotated[
    Sign | None,
    typer.Option("--sign", help="The current's sign, if the log does not show it.", rich_help_panel=_PANEL),
]
RowRateOption = Annotated[
    float | None,
    typer.Option(
        "--row-rate",
        metavar="HZ",
        help="Rows a second, in a log with no time column.",
        rich_help_panel=_PANEL,
    ),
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
