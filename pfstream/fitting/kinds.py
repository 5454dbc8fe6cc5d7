"""Fit any kind to logs; and `fit auto`, which chooses the kind by cross-validation."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pfstream.dynamics import KINDS
from pfstream.dynamics.custom import find_kind
from pfstream.errors import InputError
from pfstream.evaluation.discharges import account, decide_discharges
from pfstream.evaluation.record import CHECKPOINTS
from pfstream.evaluation.scoring import Scores, mean_scores, quick_score
from pfstream.evaluation.truth import Truth
from pfstream.fitting.battery.ageing import fit_over_life
from pfstream.fitting.battery.circuit import fit_battery
from pfstream.fitting.battery.pola import fit_battery_pola
from pfstream.fitting.checks import check_runs
from pfstream.fitting.fade.fit import fit_capacity_fade
from pfstream.fitting.faults import sound_battery_run, sound_wear_run
from pfstream.fitting.fleet import fit_fleet
from pfstream.fitting.fleet.curves import fit_fleet_curve
from pfstream.fitting.fleet.fuel_cell import decide_stacks, fit_fuel_cell
from pfstream.fitting.fleet.recipes import RECIPES, despiked
from pfstream.fitting.outcome import NOTHING, Fit, Fitter, Given, Life, Outcome, check_given, decide
from pfstream.fitting.own_kind import fit_own_kind
from pfstream.ingest.formats.frames import LogSource
from pfstream.ingest.logs import LogOptions, Run, read_runs
from pfstream.model import build_model
from pfstream.settings import Table, merge, suggest

# The kinds that `fit auto` tries. The simpler come first, since a near tie goes to the earlier.
CANDIDATES = (
    "linear",
    "creep",
    "exponential",
    "capacitor",
    "crack",
    "cubic",
    "capacity-fade",
    "regenerative",
    "fleet-curve",
)
# A kind must lower a simpler one's loss by this share. A few folds cannot resolve a smaller gain.
CLEAR_WIN = 0.03
# These bound the search, which fits each of nine kinds once a fold, so that it takes seconds.
FOLDS, MOST_SCORED_IN_A_FOLD, MOST_SAMPLES = 3, 5, 250
QUICK = {"prediction": {"paths": 200, "steps": 40}, "filter": {"particles": 1000}}
# A lone unit is fitted on this share of its life, which leaves three checkpoints to score it at.
SEEN_SHARE = 0.6

Report = Callable[[float], None]


def silent(share: float) -> None:
    pass


def fit_logs(
    kind: str,
    logs: Sequence[LogSource],
    threshold: float,
    outcome: Outcome | None = None,
    options: LogOptions | None = None,
    given: Given = NOTHING,
    report: Report = silent,
) -> tuple[list[Life], Fit]:
    """Read the logs, decide how each ended, and fit them. Only `auto` can `report` the share done."""
    if kind == "auto":
        _check_candidates(given)
        dynamics = KINDS["creep"]  # Creep has every input that a candidate has.
    else:
        check_given(dynamics := find_kind(kind), given)
    is_battery = dynamics.event == "end_of_discharge"
    # An input that a log lacks stays unknown, until the fit has a nominal value for it.
    inputs = {
        name: given.get(name, level) if is_battery or level is None else math.nan
        for name, level in ({} if kind == "fleet-curve" else dynamics.inputs).items()
    }
    runs = read_runs(
        logs,
        time_unit="s" if is_battery else None,
        measurement=dynamics.measurement,
        inputs=inputs,
        options=options or LogOptions(),
        is_battery=is_battery,
    )
    runs, faults = _without_faults(runs, dynamics.measurement, is_battery, threshold)
    doubts = check_runs(runs, dynamics.measurement, threshold)
    lives, (model, notes) = _fit_runs(kind, runs, dynamics.measurement, threshold, outcome, given, report)
    return lives, Fit(model, [*faults, *doubts, *notes])


def _without_faults(
    runs: Sequence[Run], measurement: str, is_battery: bool, threshold: float
) -> tuple[list[Run], list[str]]:
    sound = [
        sound_battery_run(run, threshold)
        if is_battery and {"current", "voltage"} <= run.values.keys()
        else sound_wear_run(run, measurement, threshold)
        for run in runs
    ]
    return [run for run, _ in sound], [note for _, notes in sound for note in notes]


def _fit_runs(
    kind: str,
    runs: Sequence[Run],
    measurement: str,
    threshold: float,
    outcome: Outcome | None,
    given: Given,
    report: Report,
) -> tuple[list[Life], Fit]:
    if kind == "battery":
        return _fit_packs(runs, threshold, outcome, given)
    if kind == "fuel-cell":
        lives = decide_stacks(runs, threshold, outcome, given)
    else:
        lives = [decide(run, measurement, threshold, outcome) for run in runs]
    if kind == "auto":
        return lives, fit_auto(lives, threshold, given, report)
    return lives, FITTERS.get(kind, partial(fit_own_kind, kind))(lives, threshold, given)


def _fit_packs(
    runs: Sequence[Run], threshold: float, outcome: Outcome | None, given: Given
) -> tuple[list[Life], Fit]:
    """A log may hold many discharges. The lives returned are those that were fitted."""
    ending = partial(decide, measurement="voltage", threshold=threshold, outcome=outcome)
    logs = [decide_discharges(run, ending) for run in runs]
    lives, (model, notes) = fit_over_life(logs, threshold, given)
    fitted = set(map(id, lives))
    accounts = [
        account(run, len(log), sum(life.failed for life in log))
        + f"; fitted to the {sum(id(life) in fitted for life in log)} above"
        for run, log in zip(runs, logs, strict=True)
        if log[0].run.name != run.name
    ]
    return lives, Fit(model, [*accounts, *notes])


def fit_auto(lives: Sequence[Life], threshold: float, given: Given = NOTHING, report: Report = silent) -> Fit:
    """Fit each candidate without some units, and choose the one that best predicts their failures."""
    if not any(Target.of(life, threshold) for life in lives):
        raise InputError("fit auto: no log moves towards the threshold; check --threshold, or name a kind")
    scores, refusals = {}, {}
    for done, kind in enumerate(CANDIDATES):
        folds: list[Scores] = []
        try:
            for share, scored in _cross_validate(kind, lives, threshold, _known_to(kind, given)):
                folds += scored
                report((done + share) / (len(CANDIDATES) + 1))  # The last part is the winner's own fit.
            scores[kind] = mean_scores(folds)
        except InputError as refusal:
            refusals[kind] = refusal
    if not scores:
        raise next(iter(refusals.values()))
    losses = {kind: each.loss for kind, each in scores.items()}
    best = next(kind for kind, loss in losses.items() if loss <= min(losses.values()) * (1 + CLEAR_WIN))
    model, notes = FITTERS[best](lives, threshold, used := _known_to(best, given))
    table = [
        f"{kind:14} {losses[kind]:6.1%} {each.error:6.1%} {each.coverage:9.2f} {each.interval_score:9.1%}"
        for kind, each in sorted(scores.items(), key=lambda score: losses[score[0]])
    ]
    unsuited = [f"{kind:14} does not suit these logs" for kind in refusals]
    unused = [f"{best} has no parameter {name}, so it is left out" for name in given if name not in used]
    held_out = "units" if len(lives) > 1 else "the end of the log"
    head = [f"cross-validation, on {held_out} left out:", "kind             loss  error  coverage  interval"]
    return Fit(model, [*head, *table, *unsuited, f"chose {best}", *unused, *notes])


FITTERS: dict[str, Fitter] = {
    "battery": fit_battery,
    "battery-pola": fit_battery_pola,
    "capacity-fade": fit_capacity_fade,
    **{kind: partial(fit_fleet, kind) for kind in RECIPES},
    "fuel-cell": fit_fuel_cell,
    "fleet-curve": fit_fleet_curve,
    "auto": fit_auto,
}


class Target(NamedTuple):
    """What a held-out unit is scored on: the time of a row, and the hazard that it meets at that time."""

    truth: Truth
    hazard: Table

    @classmethod
    def of(cls, life: Life, threshold: float) -> "Target | None":
        """None for a censored unit that never moved towards the threshold."""
        known = np.isfinite(life.run.values["value"])
        t, readings = life.run.t[known], life.run.values["value"][known]
        if life.failed:
            # A unit that is inspected rarely is well past the threshold by its true end. Predicting the
            # threshold itself would make an exact model look early, so the level to predict is that row's.
            hazard = {} if life.crossing is None else {"threshold": float(readings[-1])}
            return cls(Truth(life.run, life.last_t, True, life.why), hazard)
        levels = despiked(readings)
        furthest = int((levels * np.sign(threshold - levels[0])).argmax())
        hazard = {"threshold": float(levels[furthest]), "unit_shift": 0.0, "unit_sd": 0.0}
        truth = Truth(life.run, float(t[furthest]), True, "the furthest that it got")
        return cls(truth, hazard) if furthest else None

    def score(self, model: Table, shares: Sequence[float] = CHECKPOINTS, stride: int = 1) -> Scores:
        aimed = build_model(merge(model, {"hazard": self.hazard}), "fit auto")
        return quick_score(aimed, self.truth, shares, stride)


def _check_candidates(given: Given) -> None:
    known = sorted({name for kind in CANDIDATES for name in KINDS[kind].model_fields})
    for name in sorted(given.keys() - set(known)):
        raise InputError(f"--set: parameters.{name}: no kind that auto tries has it; {suggest(name, known)}")
    for kind in CANDIDATES:
        check_given(KINDS[kind], _known_to(kind, given))


def _known_to(kind: str, given: Given) -> Given:
    return {name: value for name, value in given.items() if name in KINDS[kind].model_fields}


def _cross_validate(
    kind: str, lives: Sequence[Life], threshold: float, given: Given
) -> Iterator[tuple[float, list[Scores]]]:
    """Yield the share of the folds that are done, and the latest one's scores."""

    def fold(fitted: Sequence[Life], left_out: Sequence[Life], shares: Sequence[float]) -> list[Scores]:
        model = merge(FITTERS[kind](fitted, threshold, given).model, QUICK)
        targets = [target for life in left_out if (target := Target.of(life, threshold))]
        return [
            target.score(model, shares, stride=len(target.truth.run.t) // MOST_SAMPLES + 1)
            for target in targets[:MOST_SCORED_IN_A_FOLD]
        ]

    if len(lives) == 1:
        yield 1.0, fold([_beginning(lives[0])], lives, [at for at in CHECKPOINTS if at >= SEEN_SHARE])
        return
    # Every fold gets its share of the failures, and those are scored first.
    ordered, folds = sorted(lives, key=lambda life: not life.failed), min(FOLDS, len(lives))
    for number in range(folds):
        others = [life for k, life in enumerate(ordered) if k % folds != number]
        yield (number + 1) / folds, fold(others, ordered[number::folds], CHECKPOINTS)


def _beginning(life: Life) -> Life:
    run = life.run
    rows = max(int(run.t.searchsorted(run.t[0] + SEEN_SHARE * np.ptp(run.t), side="right")), 3)
    values = {name: column[:rows] for name, column in run.values.items()}
    return Life(replace(run, t=run.t[:rows], values=values), False, "its end is held back")
