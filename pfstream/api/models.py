"""`fit`: a model from logs."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Unpack

from pfstream.api.arguments import (
    AnyLog,
    LogKeywords,
    check_choice,
    in_python_terms,
    log_options,
    many_logs,
    number,
)
from pfstream.dynamics.custom import installed_kinds
from pfstream.errors import InputError
from pfstream.fitting.kinds import FITTERS, Report, fit_logs, silent
from pfstream.fitting.outcome import Life, Outcome
from pfstream.ingest.formats.frames import LogSource
from pfstream.ingest.options import LogOptions
from pfstream.ingest.runs import ASSUMED_SECONDS
from pfstream.model import Model, new_model
from pfstream.reports.fits import fit_report
from pfstream.reports.page import embedded
from pfstream.settings import merge, nested, suggest


@dataclass(frozen=True, repr=False, eq=False)
class FittedModel(Model):
    """A model that remembers how it was fitted."""

    lives: Sequence[Life] = field(default=())
    findings: Sequence[str] = field(default=())

    @property
    def notes(self) -> list[str]:
        """How each log ended, the fit's quality, and what could not be learnt."""
        return [*map(str, self.lives), *self.findings]

    def to_html(self) -> str:
        """The page that `pfstream fit --report` writes."""
        return fit_report(self, self.lives, self.findings)

    def _repr_html_(self) -> str:
        return embedded(self.to_html())

    def __str__(self) -> str:
        return "\n".join([repr(self), *self.notes])


def fit(
    kind: str,
    logs: AnyLog,
    *,
    threshold: float,
    outcome: Outcome | None = None,
    overrides: Mapping[str, Any] | None = None,
    name: str | None = None,
    **options: Unpack[LogKeywords],
) -> FittedModel:
    """Learn a model from logs, as `pfstream fit` does.

    Parameters
    ----------
    kind : str
        The kind of model, such as "battery", "linear" or "crack"; or "auto" to choose a kind of wear.
    logs : log, list or dict
        Anything that `read_log` takes, a list of those, or a dict of them by name. A log with a column such
        as `unit` may hold many units.
    threshold : float
        The failure level; for a battery, the pack's cut-off voltage.
    outcome : "failed" or "censored", optional
        How the logs that never cross the threshold ended. By default, each one's last reading decides.
    overrides : dict, optional
        Settings to change. Those under "parameters" are held fixed during the fit.
    name : str, optional
        What results and messages call the model.
    **options
        How to read the logs, as for `read_log`.

    Returns
    -------
    Model
        It also has `notes`, which are the lines that the command prints, and `to_html()`, which is the fit's
        report. A notebook shows that report.

    Examples
    --------
    >>> units = [pfstream.simulate("linear", seed) for seed in range(3)]
    >>> model = pfstream.fit("linear", units, threshold=1.0, outcome="failed", column_units={"time": "h"})
    >>> model
    <Model fitted-linear (kind linear, t in h): Fitted to 3 run(s), 3 to failure>
    """
    if not isinstance(kind, str):
        cure = "give its name first, as in fit('linear', logs, threshold=1)"
        raise InputError(f"kind: a {type(kind).__name__} is not a kind of model; {cure}")
    with in_python_terms():
        check_choice("outcome", outcome)
        sources, how, changes = many_logs(logs), log_options(options), nested(overrides or {})
        level = number("threshold", threshold)
        model = fit_model(kind, sources, level, outcome, how, changes, name or f"fitted-{kind}")
    if any(ASSUMED_SECONDS in life.run.doubts for life in model.lives):
        # The command prints its notes, but a script may never look at them.
        cure = "if that is wrong, give a unit, as in column_units={'time': 'h'}"
        warnings.warn(f"the times have no unit, so the model counts seconds; {cure}", stacklevel=2)
    return model


def fit_model(
    kind: str,
    logs: Sequence[LogSource],
    threshold: float,
    outcome: Outcome | None,
    options: LogOptions,
    overrides: Mapping[str, Any],
    name: str,
    report: Report = silent,
) -> FittedModel:
    if kind not in FITTERS and ":" not in kind and kind not in installed_kinds():
        raise InputError(f"fit {kind}: no such kind to fit; {suggest(kind, FITTERS)}")
    if not math.isfinite(threshold):
        raise InputError(
            f"--threshold {threshold}: not a finite number; give the level at which the asset fails"
        )
    changes = dict(overrides)
    given = changes.pop("parameters") if isinstance(changes.get("parameters"), dict) else {}
    lives, fitted = fit_logs(kind, logs, threshold, outcome, options, given, report)
    description = f"Fitted to {len(lives)} run(s), {sum(life.failed for life in lives)} to failure"
    model = new_model(merge({"description": description, **fitted.model}, changes), name)
    return FittedModel(name, model.dynamics, model.settings, lives, fitted.notes)
