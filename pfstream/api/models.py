"""Make a model from logs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pfstream.dynamics.custom import installed_kinds
from pfstream.errors import InputError
from pfstream.fitting.kinds import FITTERS, Report, fit_logs, silent
from pfstream.fitting.outcome import Life, Outcome
from pfstream.ingest.options import LogOptions
from pfstream.model import Model, new_model
from pfstream.reports.fits import fit_report
from pfstream.settings import merge, suggest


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


def fit_model(
    kind: str,
    logs: Sequence[Path],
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
