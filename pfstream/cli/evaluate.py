"""`pfstream evaluate`: backtest logs, and compare forecasters, filters and resamplers."""

import json
from typing import Annotated

from typer import Argument, Option

from pfstream.cli.options import (
    JsonOption,
    ModelOption,
    OutcomeOption,
    ReportOption,
    SeedOption,
    SetOption,
    log_options,
    with_flags,
)
from pfstream.cli.progress import progress
from pfstream.errors import InputError
from pfstream.ingest.options import LogOptions


@with_flags(log_options)
def evaluate(
    logs: Annotated[list[str], Argument(metavar="LOG...", help="Runs that the model was not fitted to.")],
    model: ModelOption = None,
    forecaster: Annotated[
        list[str] | None, Option(metavar="F", help="Compare this forecaster, or `all`; may repeat.")
    ] = None,
    filters: Annotated[
        list[str] | None, Option("--filter", metavar="F", help="Compare this filter, or `all`; may repeat.")
    ] = None,
    resampler: Annotated[
        list[str] | None, Option(metavar="R", help="Compare this resampler, or `all`; may repeat.")
    ] = None,
    threshold: Annotated[
        float | None,
        Option(metavar="X", help="The level at which a log ends.", show_default="the model's, if measured"),
    ] = None,
    outcome: OutcomeOption = None,
    end: Annotated[
        list[str] | None,
        Option(metavar="[NAME=]T", help="The true end of a log or unit: a time, or `last`; may repeat."),
    ] = None,
    discharges: Annotated[
        int | None,
        Option(metavar="N", help="Stop a long battery log once N discharges are scored.", show_default="all"),
    ] = None,
    at: Annotated[
        list[float] | None,
        Option(
            metavar="SHARE", help="Judge at this share of the life; may repeat.", show_default="0.2 to 0.9"
        ),
    ] = None,
    alpha: Annotated[float, Option(metavar="SHARE", help="The RUL error that alpha-lambda allows.")] = 0.2,
    band: Annotated[float, Option(metavar="SHARE", help="The error that the horizon allows.")] = 0.1,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
    report_path: ReportOption = None,
    assignments: SetOption = None,
    *,
    log: LogOptions,
) -> None:
    """Backtest logs whose end is known, and compare forecasters, filters and resamplers."""
    from pfstream.api.backtests import compare_on_logs
    from pfstream.evaluation.comparison import json_of, lines_of
    from pfstream.model import load_model
    from pfstream.reports.page import check_report, write_report
    from pfstream.reports.predictions import comparison_report
    from pfstream.settings import parse_overrides

    if model is None:
        raise InputError("evaluate: no model; give --model (`pfstream models` lists them)")
    check_report(report_path, *logs, model, log.adapter)
    loaded = load_model(model, parse_overrides(assignments or []))
    with progress("Evaluating") as report:
        comparison, notes = compare_on_logs(
            logs,
            loaded,
            log,
            forecasters=forecaster or (),
            filters=filters or (),
            resamplers=resampler or (),
            threshold=threshold,
            outcome=outcome,
            ends=end or (),
            discharges=discharges,
            at=at or (),
            alpha=alpha,
            band=band,
            seed=seed,
            report=report,
        )
    if as_json:
        print(json.dumps(json_of(comparison, notes), allow_nan=False, indent=2))
    else:
        print(*lines_of(comparison, notes), sep="\n")
    if report_path:
        write_report(report_path, comparison_report(comparison, notes))
