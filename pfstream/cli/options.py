"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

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
