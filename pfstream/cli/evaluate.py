"""`pfstream evaluate`: backtest logs, and compare forecasters, filters and resamplers."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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
from pfstream.ingest.options import LogOptions, RecordingOptions

if TYPE_CHECKING:
    from pfstream.ingest.logs import Run
    from pfstream.model import Model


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
    from pfstream.evaluation.comparison import choose_variants, compare, first_scored, json_of, lines_of
    from pfstream.evaluation.record import CHECKPOINTS
    from pfstream.evaluation.scoring import Criteria
    from pfstream.evaluation.truth import find_truths, measured_threshold
    from pfstream.ingest.logs import read_runs
    from pfstream.model import load_model
    from pfstream.reports.page import check_report, write_report
    from pfstream.reports.predictions import comparison_report
    from pfstream.settings import merge, parse_overrides

    if model is None:
        raise InputError("evaluate: no model; give --model (`pfstream models` lists them)")
    if threshold is not None and not math.isfinite(threshold):
        raise InputError(f"--threshold {threshold}: not a finite number; give the level at which a log ends")
    for flag, share in (("--alpha", alpha), ("--band", band), *(("--at", share) for share in at or ())):
        if not 0 < share < 1:
            raise InputError(f"{flag} {share:g}: out of range; give a share between 0 and 1, such as 0.2")
    if discharges is not None and discharges < 1:
        raise InputError(f"--discharges {discharges}: give the number of discharges to score, 1 or more")
    check_report(report_path, *logs, model, log.adapter)
    criteria = Criteria(tuple(sorted(set(at or CHECKPOINTS))), alpha, band)
    changes = parse_overrides(assignments or [])
    loaded = load_model(model, changes)
    if not loaded.settings.samples.cycle_s:
        log = loaded.settings.samples.for_log(log)
    chosen = choose_variants(loaded, forecaster or (), filters or (), resampler or ())
    notes: list[str] = []
    with progress("Evaluating") as report:
        runs = _sensor_runs(logs, loaded, log) or read_runs(
            logs,
            time_unit=loaded.time_unit,
            measurement=loaded.dynamics.measurement,
            inputs=loaded.inputs,
            options=log,
        )
        notes += dict.fromkeys(f"{run.name}: {doubt.message}" for run in runs for doubt in run.doubts)
        truths = find_truths(runs, loaded, threshold, outcome, end or ())
        if discharges and len(kept := first_scored(truths, discharges)) < len(truths):
            notes.append(f"--discharges {discharges} leaves out the last {len(truths) - len(kept):,}")
            truths = kept
        if any(truth.discharge for truth in truths) and not (forecaster or filters or resampler):
            chosen = choose_variants(loaded, [loaded.settings.forecast.method])
            notes.append(
                "a long log is slow to track, so only the model as it is set was run; "
                "--forecaster all compares the others, and --discharges N stops sooner"
            )
        variants = [(variant, load_model(model, merge(changes, variant.overrides))) for variant in chosen]
        comparison = compare(loaded, variants, truths, criteria, seed, report)

    if threshold is not None and (own := measured_threshold(loaded)) not in (None, threshold):
        notes.append(
            f"the logs end at {threshold:g}, but the model predicts {own:g}; "
            f"--set hazard.threshold={threshold:g} makes them agree"
        )
    if as_json:
        print(json.dumps(json_of(comparison, notes), allow_nan=False, indent=2))
    else:
        print(*lines_of(comparison, notes), sep="\n")
    if report_path:
        write_report(report_path, comparison_report(comparison, notes))


def _sensor_runs(logs: Sequence[str], model: "Model", log: LogOptions) -> "list[Run]":
    """The runs, if the model makes its own indicator and the logs hold the sensors or waveforms for that."""
    from pfstream.fitting.indicators.feature_runs import read_feature_runs

    if not (indicator := model.settings.indicator) or "value" in log.columns or "-" in logs:
        return []
    known = indicator.model_dump(include={"sample_rate_hz", "idle_rms", "features"})
    known = {name: value for name, value in known.items() if value is not None}
    options = RecordingOptions(window=indicator.window, log=log)
    runs = read_feature_runs([*map(Path, logs)], options, known, time_unit=model.time_unit).runs
    return runs if all(run.values.keys() & set(indicator.names) for run in runs) else []
