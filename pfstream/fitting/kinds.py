"""Choose a kind by cross-validation: fit each without some units, and see how it foretells their failures.

From logs to a model file.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pfstream.dynamics.custom import find_kind
from pfstream.errors import InputError
from pfstream.fitting.battery.circuit import fit_battery
from pfstream.fitting.battery.pola import fit_battery_pola
from pfstream.fitting.fade.fit import fit_capacity_fade
from pfstream.fitting.fleet import fit_fleet
from pfstream.fitting.fleet.fuel_cell import decide_stacks, fit_fuel_cell
from pfstream.fitting.fleet.paths import despiked
from pfstream.fitting.fleet.recipes import RECIPES
from pfstream.fitting.outcome import Fit, Life, Outcome, decide
from pfstream.fitting.own_kind import fit_own_kind
from pfstream.fitting.trial import CHECKPOINTS, Figures, judge, samples_of
from pfstream.ingest.logs import LogOptions, read_runs
from pfstream.model import build_model
from pfstream.settings import Table, merge

Fitter = Callable[[Sequence[Life], float], Fit]

FOLDS = 3
MOST_TRIED_IN_A_FOLD = 5
MOST_SAMPLES = 250
# A lone unit is fitted on this share of its life, and judged from there on.
SEEN_SHARE = 0.6
# A kind must beat a simpler one, which comes before it, by this share.
CLEAR_WIN = 0.03


def fit_auto(fitters: Mapping[str, Fitter], lives: Sequence[Life], threshold: float) -> Fit:
    if not any(_target(life, threshold) for life in lives):
        raise InputError("fit auto: no log moves towards the threshold; check --threshold, or name a kind")
    scores, refusals = {}, {}
    for kind, fitter in fitters.items():
        try:
            scores[kind] = _cross_validate(fitter, lives, threshold)
        except InputError as refusal:
            refusals[kind] = refusal
    if not scores:
        raise next(iter(refusals.values()))
    least = min(figures.loss for figures in scores.values())
    best = next(kind for kind, figures in scores.items() if figures.loss <= least * (1 + CLEAR_WIN))
    model, notes = fitters[best](lives, threshold)
    table = [
        f"{kind:14} {f.loss:6.1%} {f.error:6.1%} {f.coverage:9.2f} {f.interval:9.1%}"
        for kind, f in sorted(scores.items(), key=lambda score: score[1].loss)
    ]
    unsuited = [f"{kind:14} does not suit these logs" for kind in refusals]
    held_out = "units" if len(lives) > 1 else "the end of the log"
    head = [f"cross-validation, on {held_out} left out:", "kind             loss  error  coverage  interval"]
    return Fit(model, [*head, *table, *unsuited, f"chose {best}", *notes])


def _cross_validate(fitter: Fitter, lives: Sequence[Life], threshold: float) -> Figures:
    if len(lives) == 1:
        model = fitter([_beginning(lives[0])], threshold).model
        return Figures.mean(_try(model, lives, threshold, [c for c in CHECKPOINTS if c >= SEEN_SHARE]))
    # Every fold gets its share of the failures, and those are tried first.
    ordered, folds = sorted(lives, key=lambda life: not life.failed), min(FOLDS, len(lives))
    figures = []
    for fold in range(folds):
        model = fitter([life for k, life in enumerate(ordered) if k % folds != fold], threshold).model
        figures += _try(model, ordered[fold::folds], threshold, CHECKPOINTS)
    return Figures.mean(figures)


def _try(
    model: Table, lives: Sequence[Life], threshold: float, checkpoints: Sequence[float]
) -> list[Figures]:
    figures = []
    targets = [(life, target) for life in lives if (target := _target(life, threshold))]
    for life, (end, hazard) in targets[:MOST_TRIED_IN_A_FOLD]:
        quick = {"hazard": hazard, "prediction": {"paths": 200, "steps": 40}, "filter": {"particles": 1000}}
        samples = samples_of(life.run)[:: len(life.run.t) // MOST_SAMPLES + 1]
        figures.append(judge(build_model(merge(model, quick), "fit auto"), samples, end, checkpoints))
    return figures


def _target(life: Life, threshold: float) -> tuple[float, Table] | None:
    """The time to foretell, and the hazard that is met then. A censored unit's is the furthest it got."""
    if life.failed:
        return life.end, {}
    known = np.isfinite(life.run.values["value"])
    t, levels = life.run.t[known], despiked(life.run.values["value"][known])
    furthest = int((levels * np.sign(threshold - levels[0])).argmax())
    hazard = {"threshold": float(levels[furthest]), "unit_shift": 0.0, "unit_sd": 0.0}
    return (float(t[furthest]), hazard) if furthest else None


def _beginning(life: Life) -> Life:
    run = life.run
    rows = max(int(run.t.searchsorted(run.t[0] + SEEN_SHARE * np.ptp(run.t), side="right")), 3)
    values = {name: column[:rows] for name, column in run.values.items()}
    return Life(replace(run, t=run.t[:rows], values=values), False, "its end is held back")


FITTERS: dict[str, Fitter] = {
    "battery": fit_battery,
    "battery-pola": fit_battery_pola,
    "capacity-fade": fit_capacity_fade,
    **{kind: partial(fit_fleet, kind) for kind in RECIPES},
    "fuel-cell": fit_fuel_cell,
}

# The simpler first, since a near tie goes to the earlier.
CANDIDATES = (
    "linear",
    "creep",
    "exponential",
    "capacitor",
    "crack",
    "cubic",
    "capacity-fade",
    "regenerative",
)
FITTERS["auto"] = partial(fit_auto, {kind: FITTERS[kind] for kind in CANDIDATES})


def fit_logs(
    kind: str,
    logs: Sequence[Path],
    threshold: float,
    outcome: Outcome | None = None,
    options: LogOptions | None = None,
    given: Mapping[str, Any] | None = None,
) -> tuple[list[Life], Fit]:
    """Read the logs, decide how each ended, and fit them. `given` parameters are taken as known."""
    dynamics = find_kind("creep" if kind == "auto" else kind)  # Creep has every input that a candidate has.
    is_battery = dynamics.event == "end_of_discharge"
    # An input that a log lacks stays unknown, until the fit has a nominal value for it.
    inputs = {
        name: level if is_battery or level is None else math.nan for name, level in dynamics.inputs.items()
    }
    runs = read_runs(
        logs,
        time_unit="s" if is_battery else None,
        measurement=dynamics.measurement,
        inputs=inputs,
        options=options or LogOptions(),
    )
    if kind == "fuel-cell":
        lives = decide_stacks(runs, threshold, outcome, given or {})
        return lives, fit_fuel_cell(lives, threshold, given)
    lives = [decide(run, dynamics.measurement, threshold, outcome) for run in runs]
    if kind not in FITTERS:
        return lives, fit_own_kind(kind, lives, threshold, given)
    return lives, fit_fleet(kind, lives, threshold, given) if kind in RECIPES else FITTERS[kind](
        lives, threshold
    )
