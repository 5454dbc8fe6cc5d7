"""From a machine's runs to its model: take out how it was run, then choose how to follow its wear."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import partial
from typing import NamedTuple

import numpy as np

from pfstream.errors import InputError
from pfstream.evaluation.scoring import Scores
from pfstream.fitting.fleet.curves import FEWEST_FAILURES
from pfstream.fitting.indicators import conditions as how
from pfstream.fitting.indicators.feature_runs import shared_features, symptoms
from pfstream.fitting.indicators.fleet import learn_fleet
from pfstream.fitting.indicators.health_index import ended_early, shows_wear
from pfstream.fitting.indicators.learnt import Curve, Learnt, Listing
from pfstream.fitting.indicators.one_rig import fit_one_rig, suits_one_rig
from pfstream.fitting.indicators.pace import find_pace
from pfstream.fitting.indicators.pca import Threshold, describe, learn_indicator
from pfstream.fitting.indicators.stops import stopped_below, without_stops
from pfstream.fitting.indicators.validation import AGE, Route, cross_validate
from pfstream.fitting.outcome import NOTHING, Given, Life
from pfstream.indicators.conditions import ConditionSettings
from pfstream.ingest.logs import Run
from pfstream.settings import Table, merge

PCA, FLEET_CURVE, PACED = "pca", "fleet-curve", "fleet-curve with pace"
NONE = "none"
# A route must lower an earlier one's loss by this share, over the root of the number of failed units.
CLEAR_WIN = 0.3
FEWEST_TO_FIND_CENSORED, FEWEST_CUT_TOGETHER = 8, 3
# A route beats age alone if it also lowers the loss to this share.
BEATS_AGE = 0.9
# With fewer failures, the curves are poorly known, and a tie goes to the simpler route.
LARGE_FLEET = 10
MOST_NAMED = 10
PCA_SETTINGS = ("average", "baseline")


class Request(NamedTuple):
    """What the user has said. Conditions and censored units are found unless some, or `NONE`, are named."""

    threshold: Threshold | None = None
    method: str = "auto"
    conditions: Sequence[str] = ()
    censored: Sequence[str] = ()
    parameters: Given = NOTHING


def learn_machine(
    runs: Sequence[Run],
    section: Table,
    request: Request,
    report: Callable[[float], None] = lambda share: None,
) -> Learnt:
    """`section` is what is known of `[indicator]`. Runs end in failure unless there is a threshold."""
    if request.threshold and request.method == FLEET_CURVE:
        raise InputError("--method fleet-curve: it learns from units that ran to failure; remove --threshold")
    limit, feature = request.threshold or (0.0, None)
    is_rig = feature is not None and suits_one_rig(runs, feature, limit)
    names = list(runs[0].values) if is_rig else shared_features(runs, constant=True)
    runs, stops = without_stops(runs, names)
    candidates = _possible_conditions(runs, names, section, request)
    is_worn = not request.threshold and "channels" not in section
    told = [name for name in request.conditions if name != NONE]
    conditions = how.find_conditions(runs, names, () if request.conditions else candidates, told, is_worn)

    if feature and is_rig:
        learnt = _learn_rig(runs, feature, limit, section, conditions)
    elif request.threshold:
        learnt = _learn_pca([Life(run, True, "") for run in runs], section, request, conditions)
    else:
        sensors = symptoms(names, section)
        sensors = [name for name in sensors if not _counts(runs, name)] or sensors
        lives = _lives(runs, sensors, conditions, request.censored)
        learnt = _choose(lives, _routes(lives, sensors, section, request, conditions, candidates), report)

    indicator = learnt.model["indicator"]
    used = indicator.get("conditions", {}).get("columns", {})
    if limits := stopped_below(runs, [*(name for name in used if used[name]["acts"]), *indicator["terms"]]):
        indicator.setdefault("stopped_below", limits)
    if not is_rig and not shows_wear([how.corrected(run, conditions) for run in runs], indicator["terms"]):
        cure = "if the machines have not failed, give a limit with --threshold FEATURE=X"
        learnt = learnt._replace(
            summary=[*learnt.summary, f"WARNING: no sensor shows wear over these runs; {cure}"]
        )
    said = [f"left out {stops} rows in which the machine stood still"] * bool(stops)
    return learnt._replace(summary=[*said, *_describe_conditions(used), *learnt.summary])


def _possible_conditions(
    runs: Sequence[Run], names: Sequence[str], section: Table, request: Request
) -> list[str]:
    if request.conditions:
        return [name for name in request.conditions if name != NONE]
    if "channels" in section:  # only what was recorded beside the waveform
        return [name for name in names if name not in symptoms(names, section) and not _counts(runs, name)]
    if min(len(run.t) for run in runs) < how.FEWEST_ROWS:
        return []
    found = how.switched_columns(runs, names)
    if not request.threshold and len(runs) >= FEWEST_FAILURES:
        found += how.unworn_columns(runs, names)
    limited = request.threshold and request.threshold.feature
    return [name for name in names if name in found and name != limited and not how.ends_apart(runs, name)]


def _counts(runs: Sequence[Run], name: str) -> bool:
    """Whether a column only counts time up or down, as a row's number or the life left does."""
    rates = [np.diff(run.values[name]) / np.diff(run.t) for run in runs]
    return all(np.ptp(rate) < 1e-6 * abs(rate[0]) for rate in rates)


def _learn_rig(
    runs: Sequence[Run], feature: str, limit: float, section: Table, conditions: ConditionSettings | None
) -> Learnt:
    run = how.corrected(max(runs, key=lambda run: len(run.t)), conditions)
    model, summary = fit_one_rig(run, feature, limit, section | how.section_for(conditions, [feature], False))
    levels = {"healthy": model["parameters"]["healthy"][0], "limit": limit}
    if len(runs) > 1:
        del model["parameters"]["healthy"], model["parameters"]["lasted"]
        summary.append(
            f"none of the {len(runs)} runs has worn far, so each machine will learn its own baseline live"
        )
    if "channels" not in section and (likely := how.likely_conditions([run], list(run.values), feature)):
        summary.append(
            f"{feature} moves with {', '.join(likely)}; if that says how it is run, name it with --condition"
        )
    return Learnt(model, summary, [Curve(run.name, run.t, run.values[feature])], levels)


def _learn_pca(
    lives: Sequence[Life], section: Table, request: Request, conditions: ConditionSettings | None
) -> Learnt:
    runs = [how.corrected(life.run, conditions) for life in lives if life.failed]
    learnt = describe(
        learn_indicator(runs, section, request.threshold, request.parameters), request.threshold
    )
    learnt.model["indicator"] |= how.section_for(conditions, learnt.model["indicator"]["terms"], False)
    return learnt


def _lives(
    runs: Sequence[Run], sensors: Sequence[str], conditions: ConditionSettings | None, patterns: Sequence[str]
) -> list[Life]:
    """Each run as one that failed, or as one that was censored."""
    censored = [False] * len(runs)
    if not patterns and len(runs) >= FEWEST_TO_FIND_CENSORED:
        plain = [how.corrected(run, conditions) for run in runs]
        early = ended_early(plain, [name for name in sensors if name in plain[0].values])
        censored = [short or cut for short, cut in zip(early.tolist(), _cut_together(runs), strict=True)]
    for pattern in (pattern for pattern in patterns if pattern != NONE):
        ways = (pattern, f"*/{pattern}", f"*, unit {pattern}")
        named = [any(fnmatchcase(run.name, way) for way in ways) for run in runs]
        if not any(named):
            raise InputError(f"--censored {pattern}: no run has that name; give one like {runs[-1].name!r}")
        censored = [before or now for before, now in zip(censored, named, strict=True)]
    if all(censored):
        raise InputError("--censored: no unit is left that failed; give a limit with --threshold FEATURE=X")
    why = "as given" if patterns else "they seem to stop early; --censored none says that all failed"
    return [Life(run, not is_censored, why) for run, is_censored in zip(runs, censored, strict=True)]


def _cut_together(runs: Sequence[Run]) -> list[bool]:
    """Several runs that all last just as long as the longest were ended with the test, and did not fail."""
    lengths = np.array([np.ptp(run.t) for run in runs])
    is_longest = lengths >= lengths.max() - 0.5 * np.median(np.diff(runs[0].t))
    is_cut = FEWEST_CUT_TOGETHER <= is_longest.sum() <= len(runs) - FEWEST_FAILURES
    return [bool(is_cut and each) for each in is_longest]


def _routes(
    lives: Sequence[Life],
    sensors: Sequence[str],
    section: Table,
    request: Request,
    conditions: ConditionSettings | None,
    candidates: Sequence[str],
) -> dict[str, Route]:
    """The routes that are open, with the one that wins a tie first."""
    failed = [life for life in lives if life.failed]
    pca = {PCA: partial(_learn_pca, section=section, request=request, conditions=conditions)}
    has_pca_settings = request.parameters or any(name in section for name in PCA_SETTINGS)
    if request.method == PCA or (
        request.method == "auto" and (has_pca_settings or len(failed) < FEWEST_FAILURES)
    ):
        return dict(pca)

    def fleet(lives: Sequence[Life], conditions: ConditionSettings | None) -> Learnt:
        learnt = learn_fleet(lives, sensors, section, conditions)
        return learnt._replace(model=merge(learnt.model, {"parameters": request.parameters}))

    routes: dict[str, Route] = {}
    indices = [curve.value for curve in fleet(failed, conditions).curves]
    if paced := find_pace([life.run for life in failed], indices, candidates, conditions):
        routes[PACED] = partial(fleet, conditions=paced)
    routes[FLEET_CURVE] = partial(fleet, conditions=conditions)
    if request.method != "auto":
        return routes
    return routes | pca if len(failed) >= LARGE_FLEET else {**pca, **routes}


def _choose(lives: Sequence[Life], routes: Mapping[str, Route], report: Callable[[float], None]) -> Learnt:
    failures, best = sum(life.failed for life in lives), next(iter(routes))
    scores = cross_validate(routes, lives, report) if failures >= FEWEST_FAILURES else {}
    margin = 1 + CLEAR_WIN / failures**0.5
    if scored := [name for name in routes if name in scores]:
        best = next(
            name for name in scored if scores[name].loss <= margin * min(scores[k].loss for k in scored)
        )
    learnt = routes[best](lives)
    verdict = f"cross-validation on units left out, in shares of a life; chose {best}"
    if any(scores[name].loss < scores[best].loss for name in scored):
        verdict += ", since no other is clearly better"
    if scored and scores[best].loss * margin > BEATS_AGE * scores[AGE].loss:
        verdict += "\nnothing clearly beats age alone: these sensors give little warning of a failure"
    if unscored := [name for name in routes if scored and name not in scored]:
        verdict += f"\n{' and '.join(unscored)} cannot be learnt once a unit is left out, for too few failed"
    censored = [life for life in lives if not life.failed]
    description = f"Learnt from {failures} run(s) to failure" + f" and {len(censored)} censored" * bool(
        censored
    )
    return learnt._replace(
        model={"kind": learnt.model["kind"], "description": description} | learnt.model,
        summary=[*_describe_censored(censored), *learnt.summary],
        scores=Listing(list(_score_rows(scores)), verdict) if scored else Listing(),
    )


def _score_rows(scores: Mapping[str, Scores]) -> Iterator[tuple[str, ...]]:
    yield "method", "loss", "error", "coverage", "interval"
    for name, each in sorted(scores.items(), key=lambda score: score[1].loss):
        yield (
            name,
            f"{each.loss:.1%}",
            f"{each.error:.1%}",
            f"{each.coverage:.2f}",
            f"{each.interval_score:.1%}",
        )


def _describe_censored(lives: Sequence[Life]) -> Iterator[str]:
    if lives:
        names = ", ".join(life.run.name for life in lives[:MOST_NAMED]) + ", ..." * (len(lives) > MOST_NAMED)
        yield f"{len(lives)} run(s) are taken as censored ({lives[0].why}): {names}"


def _describe_conditions(columns: Mapping[str, Table]) -> Iterator[str]:
    if acting := [name for name, column in columns.items() if column["acts"]]:
        yield f"operating conditions, whose effect on the sensors is taken out: {', '.join(acting)}"
    for name, column in columns.items():
        if wear := column["wear"]:
            ends = "highest as at its lowest" if wear > 0 else "lowest as at its highest"
            yield f"{name} drives wear, which is {np.exp(abs(wear)):.1f} times as fast at its {ends}"
