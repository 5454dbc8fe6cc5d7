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
    logs: Annotated[
        list[str],
        Argument(metavar="LOG...", help="Logs whose end is known, and to which the model was not fitted."),
    ],
    model: ModelOption = None,
    forecaster: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Compare this load forecaster, such as constant or markov; or all."),
    ] = None,
    filters: Annotated[
        list[str] | None,
        Option(
            "--filter",
            metavar="NAME",
            help="Compare this particle filter, such as bootstrap or unscented; or all.",
        ),
    ] = None,
    resampler: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Compare this resampler, such as systematic or residual; or all."),
    ] = None,
    threshold: Annotated[
        float | None,
        Option(
            metavar="LEVEL",
            help="The reading at which a log has ended.",
            show_default="the model's, if it is on the measured quantity",
        ),
    ] = None,
    outcome: OutcomeOption = None,
    end: Annotated[
        list[str] | None,
        Option(
            metavar="[NAME=]TIME",
            help="When the asset really failed, as a time on the log's clock or `last` for the last row. "
            "NAME picks one log or unit.",
        ),
    ] = None,
    discharges: Annotated[
        int | None,
        Option(metavar="N", help="Stop a long battery log once N discharges are scored.", show_default="all"),
    ] = None,
    at: Annotated[
        list[float] | None,
        Option(
            metavar="SHARE",
            help="Judge the prediction at this share of the life.",
            show_default="0.2, 0.4, 0.6, 0.8 and 0.9",
        ),
    ] = None,
    alpha: Annotated[
        float,
        Option(
            metavar="SHARE",
            help="For alpha-lambda accuracy: the error that is allowed, as a share of the true time left.",
        ),
    ] = 0.2,
    band: Annotated[
        float,
        Option(
            metavar="SHARE",
            help="For the prognostic horizon: the error that is allowed, as a share of the life.",
        ),
    ] = 0.1,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
    report_path: ReportOption = None,
    assignments: SetOption = None,
    *,
    log: LogOptions,
) -> None:
    """Test a model's predictions on logs whose end is known.

    It tracks each log as if it were live, and scores the predictions against the true end. It can also
    compare forecasters, filters and resamplers.

    Examples:
        pfstream evaluate ride.csv --model ebike --end last
        pfstream evaluate unit4.csv --model part.toml --filter all --report scores.html
    """
    from pfstream.api.backtests import compare_on_logs
    from pfstream.evaluation.output import json_of, lines_of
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
