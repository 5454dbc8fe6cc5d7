"""The work of `evaluate`: read the logs, find their true ends, and compare variants of a model on them."""

import math
from collections.abc import Callable, Sequence

from pfstream.errors import InputError
from pfstream.evaluation.comparison import Comparison, choose_variants, compare, first_scored
from pfstream.evaluation.record import CHECKPOINTS
from pfstream.evaluation.scoring import Criteria
from pfstream.evaluation.truth import Outcome, find_truths, measured_threshold
from pfstream.fitting.indicators.feature_runs import read_feature_runs
from pfstream.ingest.formats.frames import LogSource
from pfstream.ingest.logs import Run, read_runs
from pfstream.ingest.options import LogOptions, RecordingOptions
from pfstream.model import Model, load_model


def compare_on_logs(
    logs: Sequence[LogSource],
    model: Model,
    log: LogOptions,
    *,
    forecasters: Sequence[str],
    filters: Sequence[str],
    resamplers: Sequence[str],
    threshold: float | None,
    outcome: Outcome | None,
    ends: Sequence[str],
    discharges: int | None,
    at: Sequence[float],
    alpha: float,
    band: float,
    seed: int,
    report: Callable[[float], None] = lambda fraction: None,
) -> tuple[Comparison, list[str]]:
    """Return the comparison, and notes for the user. `report` is told the share of the work done."""
    if threshold is not None and not math.isfinite(threshold):
        raise InputError(f"--threshold {threshold}: not a finite number; give the level at which a log ends")
    for flag, share in (("--alpha", alpha), ("--band", band), *(("--at", share) for share in at)):
        if not 0 < share < 1:
            raise InputError(f"{flag} {share:g}: out of range; give a share between 0 and 1, such as 0.2")
    if discharges is not None and discharges < 1:
        raise InputError(f"--discharges {discharges}: give the number of discharges to score, 1 or more")
    criteria = Criteria(tuple(sorted(set(at or CHECKPOINTS))), alpha, band)
    if not model.settings.samples.cycle_s:
        log = model.settings.samples.for_log(log)
    chosen = choose_variants(model, forecasters, filters, resamplers)
    notes: list[str] = []
    runs = _sensor_runs(logs, model, log) or read_runs(
        logs,
        time_unit=model.time_unit,
        measurement=model.dynamics.measurement,
        inputs=model.inputs,
        options=log,
    )
    notes += dict.fromkeys(f"{run.name}: {doubt.message}" for run in runs for doubt in run.doubts)
    truths = find_truths(runs, model, threshold, outcome, ends)
    if discharges and len(kept := first_scored(truths, discharges)) < len(truths):
        notes.append(f"--discharges {discharges} leaves out the last {len(truths) - len(kept):,}")
        truths = kept
    if any(truth.discharge for truth in truths) and not (forecasters or filters or resamplers):
        chosen = choose_variants(model, [model.settings.forecast.method])
        notes.append(
            "a long log is slow to track, so only the model as it is set was run; "
            "--forecaster all compares the others, and --discharges N stops sooner"
        )
    variants = [(variant, load_model(model, variant.overrides)) for variant in chosen]
    comparison = compare(model, variants, truths, criteria, seed, report)

    if threshold is not None and (own := measured_threshold(model)) not in (None, threshold):
        notes.append(
            f"the logs end at {threshold:g}, but the model predicts {own:g}; "
            f"--set hazard.threshold={threshold:g} makes them agree"
        )
    return comparison, notes


def _sensor_runs(logs: Sequence[LogSource], model: Model, log: LogOptions) -> list[Run]:
    """The runs, if the model makes its own indicator and the logs hold the sensors or waveforms for that."""
    if not (indicator := model.settings.indicator) or "value" in log.columns or "-" in logs:
        return []
    known = indicator.model_dump(include={"sample_rate_hz", "idle_rms", "features"})
    known = {name: value for name, value in known.items() if value is not None}
    options = RecordingOptions(window=indicator.window, log=log)
    runs = read_feature_runs(logs, options, known, time_unit=model.time_unit).runs
    return runs if all(run.values.keys() & set(indicator.names) for run in runs) else []
