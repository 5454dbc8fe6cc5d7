import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from pfstream.cli import options as reading
from pfstream.cli.options import OutputOption, ReportOption, SetOption
from pfstream.errors import InputError


def fit(
    kind: Annotated[
        str, Argument(metavar="KIND", help="The kind of model (see `models`), or auto to choose one.")
    ],
    logs: Annotated[list[Path], Argument(metavar="LOG...", help="Logs to learn from.")],
    threshold: Annotated[
        float, Option(metavar="X", help="The failure level; for a battery, its cut-off voltage.")
    ],
    output: OutputOption,
    outcome: Annotated[
        Literal["failed", "censored"] | None,
        Option(help="How the logs that never cross the threshold ended."),
    ] = None,
    report_path: ReportOption = None,
    overrides: SetOption = None,
    column: reading.ColumnOption = None,
    column_unit: reading.ColumnUnitOption = None,
    unit: reading.UnitOption = None,
    decimal: reading.DecimalOption = None,
    dates: reading.DatesOption = None,
    adapter: reading.AdapterOption = None,
    sign: reading.SignOption = None,
    row_rate: reading.RowRateOption = None,
) -> None:
    """Learn a model from logs."""
    from pfstream.cli.progress import progress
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
    if output.resolve() in [log.resolve() for log in logs]:
        raise InputError(f"{output}: that is one of the logs; name a new file with -o")
    check_report(report_path, *logs, output, adapter)
    changes = parse_overrides(overrides or [])
    options = reading.log_options(column, column_unit, unit, decimal, dates, adapter, sign, row_rate)
    given = changes.pop("parameters") if isinstance(changes.get("parameters"), dict) else {}
    with progress("Fitting"):
        lives, fitted = fit_logs(kind, logs, threshold, outcome, options, given)
    description = f"Fitted to {len(lives)} run(s), {sum(life.failed for life in lives)} to failure"
    save_model(merge({"description": description, **fitted.model}, changes), output)
    print(*lives, *fitted.notes, f"wrote {output}", sep="\n")
    if report_path:
        with progress("Drawing the report"):
            saved = replace(load_model(output.absolute()), name=str(output))
            write_report(report_path, fit_report(saved, lives, fitted.notes))
