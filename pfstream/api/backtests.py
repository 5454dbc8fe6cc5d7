"""`evaluate`: read the logs, find their true ends, and compare variants of a model on them."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Unpack

from pfstream.api.arguments import (
    AnyLog,
    LogKeywords,
    check_choice,
    in_python_terms,
    log_options,
    many_logs,
    number,
)
from pfstream.api.plots import evaluation_figure
from pfstream.api.tables import Table, TableBuilder
from pfstream.errors import InputError
from pfstream.evaluation.comparison import Comparison, choose_variants, compare, first_scored
from pfstream.evaluation.output import json_of, lines_of
from pfstream.evaluation.record import CHECKPOINTS
from pfstream.evaluation.scoring import Criteria, Scores
from pfstream.evaluation.truth import Outcome, find_truths, measured_threshold
from pfstream.fitting.indicators.feature_runs import read_feature_runs
from pfstream.ingest.formats.frames import LogSource
from pfstream.ingest.logs import Run, read_runs
from pfstream.ingest.options import LogOptions, RecordingOptions
from pfstream.model import Model, load_model
from pfstream.reports.page import embedded
from pfstream.reports.predictions import comparison_report
from pfstream.words import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

End = float | Literal["last"]
_FIGURES = (*Scores._fields, "predictions", "cpu_seconds")


class Evaluation(Table):
    """What `evaluate` returns: a table with a row for each variant, and its scores over all the runs.

    The columns are `variant`, `default` (whether it is the model as it is set), `error`, `rul_error`,
    `coverage`, `width`, `interval_score`, `alpha_lambda`, `horizon`, `predictions` and `cpu_seconds`. The
    scores are shares, so an error of 0.05 is 5% of the life.

    `print` gives what `pfstream evaluate` prints, and a notebook shows the report's charts.

    Attributes
    ----------
    runs : table
        A row for each variant and run, with the run's outcome and end. It has `to_pandas()` too.
    notes : list of str
        What may explain a score.

    Examples
    --------
    >>> result = pfstream.evaluate(pfstream.simulate("linear", seed=1), "linear", resamplers="systematic")
    >>> result.runs.to_polars().select("variant", "run", "outcome").rows()
    [('systematic', 'table', 'failed')]
    """

    def __init__(self, comparison: Comparison, notes: Sequence[str]) -> None:
        self._comparison, self._own_notes = comparison, notes
        found, variants, runs = self.to_dict(), TableBuilder(), TableBuilder()
        for variant in found["variants"]:
            label = {"variant": variant["label"], "default": variant["default"]}
            variants.add(label | {name: variant[name] for name in _FIGURES})
            for run, scores in zip(found["runs"], variant["runs"], strict=True):
                ending = {"run": run["name"], "outcome": run["outcome"], "end": run["end"]}
                runs.add(label | ending | {name: scores[name] for name in _FIGURES})
        super().__init__(variants.columns())
        self.runs = Table(runs.columns())
        self.notes: list[str] = found["notes"]

    def plot(self) -> "Figure":
        """Draw each run's predictions against the truth, and each variant's error. Return the figure."""
        return evaluation_figure(self._comparison)

    def to_dict(self) -> dict[str, Any]:
        """What `pfstream evaluate --json` prints, which includes each checkpoint and the range's scores."""
        return json_of(self._comparison, self._own_notes)

    def to_html(self) -> str:
        """The page that `pfstream evaluate --report` writes."""
        return comparison_report(self._comparison, self._own_notes)

    def _repr_html_(self) -> str:
        return embedded(self.to_html())

    def __str__(self) -> str:
        return "\n".join(lines_of(self._comparison, self._own_notes))

    def __repr__(self) -> str:
        comparison, row = self._comparison, int(self["default"].argmax())
        error, coverage = self["error"][row], self["coverage"][row]
        scores = f"{self['variant'][row]} has an error of {error:.1%} and a coverage of {coverage:.2f}"
        sizes = f"{counted(len(comparison.truths), 'run')}, {counted(len(self), 'variant')}"
        scores = "no run was scored" if math.isnan(error) else scores
        return f"<Evaluation of {comparison.model.name}: {sizes}; {scores}>"


def evaluate(
    logs: AnyLog,
    model: Model | str | Path,
    *,
    forecasters: str | Iterable[str] = (),
    filters: str | Iterable[str] = (),
    resamplers: str | Iterable[str] = (),
    threshold: float | None = None,
    outcome: Outcome | None = None,
    end: End | Mapping[Any, End] | None = None,
    discharges: int | None = None,
    at: float | Iterable[float] = CHECKPOINTS,
    alpha: float = 0.2,
    band: float = 0.1,
    seed: int = 0,
    overrides: Mapping[str, Any] | None = None,
    **options: Unpack[LogKeywords],
) -> Evaluation:
    """Backtest a model on logs whose end is known, as `pfstream evaluate` does.

    Parameters
    ----------
    logs : log, list or dict
        Runs that the model was not fitted to, in any form that `fit` takes.
    model : Model, str or path
        A model, a shipped model's name, or a model file.
    forecasters, filters, resamplers : str or list of str, optional
        The parts to compare, by name, or "all". By default, all the parts that suit the kind are compared,
        so naming one is quicker.
    threshold : float, optional
        The level at which a log ends. By default it is the model's.
    outcome : "failed" or "censored", optional
        How the logs that never cross the threshold ended.
    end : float, "last" or dict, optional
        The true end, or a dict of them by the name of a log or a unit.
    discharges : int, optional
        Stop a long battery log once this many discharges are scored.
    at : float or list of float, optional
        The shares of the life at which the answers are judged; by default 0.2 to 0.9.
    alpha, band : float
        The errors that the α-λ accuracy and the prognostic horizon allow.
    seed : int
        The same seed gives the same results.
    overrides : dict, optional
        Settings to change, as in `{"filter.particles": 500}`.
    **options
        How to read the logs, as for `read_log`.

    Returns
    -------
    Evaluation

    Examples
    --------
    >>> hours = range(0, 401, 10)
    >>> log = {"time_h": hours, "wear": [t / 400 for t in hours]}
    >>> result = pfstream.evaluate(log, "linear", resamplers="systematic")
    >>> bool(result["error"][0] < 0.05), float(result["coverage"][0])
    (True, 1.0)
    """
    ends = end if isinstance(end, Mapping) else {} if end is None else {"": end}
    with in_python_terms():
        check_choice("outcome", outcome)
        comparison, notes = compare_on_logs(
            many_logs(logs),
            load_model(model, overrides),
            log_options(options),
            forecasters=_listed(forecasters),
            filters=_listed(filters),
            resamplers=_listed(resamplers),
            threshold=threshold,
            outcome=outcome,
            ends=[f"{name}={time}".removeprefix("=") for name, time in ends.items()],
            discharges=discharges,
            at=[number("at", share) for share in _listed(at)],
            alpha=alpha,
            band=band,
            seed=seed,
        )
    return Evaluation(comparison, notes)


def _listed(chosen: object) -> list[Any]:
    return list(chosen) if isinstance(chosen, Iterable) and not isinstance(chosen, str) else [chosen]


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
    for run in runs:
        run.require_sorted()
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
