"""`pfstream fit`: learn a model from logs."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pfstream.cli.options import (
    OutcomeOption,
    OutputOption,
    ReportOption,
    SetOption,
    check_output,
    log_options,
    with_flags,
    wrote,
)
from pfstream.cli.progress import progress
from pfstream.ingest.options import LogOptions


@with_flags(log_options)
def fit(
    kind: Annotated[
        str,
        Argument(
            metavar="KIND",
            help="The kind of model, such as battery, linear, exponential or capacity-fade (`pfstream "
            "models` shows others). For something that wears, auto compares the kinds and chooses one.",
        ),
    ],
    logs: Annotated[
        list[Path],
        Argument(metavar="LOG...", help="The logs to learn from. Those that run to failure teach the most."),
    ],
    threshold: Annotated[
        float,
        Option(
            metavar="LEVEL",
            help="The reading at which the asset has failed. For a battery, it is the pack's cut-off "
            "voltage.",
        ),
    ],
    output: OutputOption,
    outcome: OutcomeOption = None,
    report_path: ReportOption = None,
    overrides: SetOption = None,
    *,
    log: LogOptions,
) -> None:
    """Learn a model from logs of a battery or a wearing part.

    It prints how each log ended, how well the model fits, and what it could not learn.

    Examples:
        pfstream fit battery ride1.csv ride2.csv --threshold 30 -o pack.toml
        pfstream fit auto fleet.csv --threshold 1 -o part.toml
    """
    from pfstream.api.models import fit_model
    from pfstream.reports.page import check_report, write_report
    from pfstream.settings import parse_overrides

    check_output(output, logs, "one of the logs")
    check_report(report_path, *logs, output, log.adapter)
    changes = parse_overrides(overrides or [])
    with progress("Comparing kinds of model" if kind == "auto" else "Fitting", at_once=True) as report:
        model = fit_model(kind, logs, threshold, outcome, log, changes, str(output), report)
    backup = model.save(output)
    print(*model.notes, wrote(output, backup), sep="\n")
    if report_path:
        with progress("Drawing the report"):
            write_report(report_path, model.to_html())
