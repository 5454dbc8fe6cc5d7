"""`pfstream fit`: learn a model from logs."""

import math
from dataclasses import replace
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
)
from pfstream.cli.progress import progress
from pfstream.errors import InputError
from pfstream.ingest.options import LogOptions


@with_flags(log_options)
def fit(
    kind: Annotated[
        str, Argument(metavar="KIND", help="The kind of model (see `models`), or auto to choose one.")
    ],
    logs: Annotated[list[Path], Argument(metavar="LOG...", help="Logs to learn from.")],
    threshold: Annotated[
        float, Option(metavar="X", help="The failure level; for a battery, its cut-off voltage.")
    ],
    output: OutputOption,
    outcome: OutcomeOption = None,
    report_path: ReportOption = None,
    overrides: SetOption = None,
    *,
    log: LogOptions,
) -> None:
    """Learn a model from logs."""
    from pfstream.dynamics.custom import installed_kinds
    from pfstream.fitting.kinds import FITTERS, fit_logs
    from pfstream.model import load_model, save_model
    from pfstream.reports.fits import fit_report
    from pfstream.reports.page import check_report, write_report
    from pfstream.settings import merge, parse_overrides, suggest

    if kind not in FITTERS and ":" not in kind and kind not in installed_kinds():
        raise InputError(f"fit {kind}: no such kind to fit; {suggest(kind, FITTERS)}")
    if not math.isfinite(threshold):
        raise InputError(
            f"--threshold {threshold}: not a finite number; give the level at which the asset fails"
        )
    check_output(output, logs, "one of the logs")
    check_report(report_path, *logs, output, log.adapter)
    changes = parse_overrides(overrides or [])
    given = changes.pop("parameters") if isinstance(changes.get("parameters"), dict) else {}
    with progress("Fitting"):
        lives, fitted = fit_logs(kind, logs, threshold, outcome, log, given)
    description = f"Fitted to {len(lives)} run(s), {sum(life.failed for life in lives)} to failure"
    save_model(merge({"description": description, **fitted.model}, changes), output)
    print(*lives, *fitted.notes, f"wrote {output}", sep="\n")
    if report_path:
        with progress("Drawing the report"):
            saved = replace(load_model(output.absolute()), name=str(output))
            write_report(report_path, fit_report(saved, lives, fitted.notes))
