"""The flags that every command with a recording shares."""

from typing import Annotated

import typer

_PANEL = "Reading a recording"

SampleRateOption = Annotated[
    float | None,
    typer.Option("--sample-rate", metavar="HZ", help="If the files do not say.", rich_help_panel=_PANEL),
]
WindowOption = Annotated[
    int | None,
    typer.Option("--window", metavar="N", help="Cut windows of this many points.", rich_help_panel=_PANEL),
]
IntervalOption = Annotated[
    float | None,
    typer.Option(
        "--interval", metavar="S", help="Seconds from one window to the next.", rich_help_panel=_PANEL
    ),
]
ChannelOption = Annotated[
    list[int] | None,
    typer.Option("--channel", metavar="N", help="Read this channel, counted from 1.", rich_help_panel=_PANEL),
]
VariableOption = Annotated[
    str | None,
    typer.Option(
        "--variable", metavar="NAME", help="The array in a .npz or .mat file.", rich_help_panel=_PANEL
    ),
]
