"""The paper's route to an indicator: rank the features, fuse the best by PCA, and fit the kind `onset`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pfstream.dynamics.wear.onset import Lifetimes, Onset
from pfstream.errors import InputError
from pfstream.fitting.indicators.feature_runs import check_given_settings, shared_features, symptoms
from pfstream.fitting.indicators.learnt import Curve, Learnt, Listing
from pfstream.fitting.indicators.onset import Trace, fit_onset, is_abrupt
from pfstream.fitting.outcome import NOTHING, Given, check_given
from pfstream.indicators.fusion import CUT, IndicatorSettings, Rank, Term, rank
from pfstream.ingest.logs import Run
from pfstream.settings import Table, suggest
from pfstream.weighted import Array
from pfstream.words import duration

# As shares of a typical run's windows. The average lags by half its length; the baseline must end early.
AVERAGE_SHARE, BASELINE_SHARE = 0.02, 0.08
FEW_UNITS = 5  # By judgement, fewer units than this are worth a warning about the prior.
MOST_LISTED = 12
FEWEST_TO_COMPARE = 3  # The spread of fewer units says too little to choose a baseline by.


class Threshold(NamedTuple):
    """The level at failure: the indicator's own, or else that of one feature."""

    level: float
    feature: str | None = None


@dataclass(frozen=True)
class LearntIndicator:
    model: Table
    """Ready for `save_model` or `build_model`."""
    ranking: list[Rank]
    traces: list[Trace]
    """Each run's indicator, as a tracker would work it out."""
    explained: float
    """The share of the kept features' variance that is in their first principal component."""


def learn_indicator(
    runs: Sequence[Run],
    given: Mapping[str, Any] | None = None,
    threshold: Threshold | None = None,
    parameters: Given = NOTHING,
) -> LearntIndicator:
    """Each run has a column for each feature, and ends in failure unless there is a `threshold`.

    `given` is what is known of the `[indicator]` section, such as `sample_rate_hz`, `window` and `features`.
    `parameters` is what is known of the kind's.
    """
    check_given(Onset, parameters)
    names = shared_features(runs)
    windows = float(np.median([len(run.t) for run in runs]))
    usual = {
        "average": max(round(AVERAGE_SHARE * windows), 1),
        "baseline": max(round(BASELINE_SHARE * windows), 3),
    }
    section = {**usual, **(given or {})}
    settings = check_given_settings(section)
    names = symptoms(names, section)

    # Wear multiplies an amplitude, so that a feature which is always positive is taken on a log scale.
    logs = {name: all((run.values[name] > 0).all() for run in runs) for name in names}
    levels = {name: [_level(run.values[name], logs[name]) for run in runs] for name in names}
    smooth = {name: [moving_average(each, settings.average) for each in levels[name]] for name in names}
    ranking = rank([run.t for run in runs], smooth)
    kept = [each.name for each in ranking if each.kept]

    first = settings.baseline or usual["baseline"]
    healthy = np.array([[np.median(each[:first]) for each in levels[name]] for name in kept]).T
    rises = [np.column_stack([smooth[name][k] for name in kept]) - healthy[k] for k in range(len(runs))]
    sd, weights, explained = _first_component(rises)
    section["terms"] = {
        name: {"weight": float(weight), "centre": float(centre), "sd": float(spread), "log": logs[name]}
        for name, weight, centre, spread in zip(kept, weights, healthy.mean(axis=0), sd, strict=True)
    }
    if "baseline" not in (given or {}):
        ends = np.array([(rise @ (weights / sd)).max() for rise in rises])
        # A unit's own past is its baseline already, wherever in its life the tracking starts.
        is_own_past = threshold is not None and len(runs) == 1
        if is_own_past or (threshold is None and _fleet_level_is_better(healthy @ (weights / sd), ends)):
            section["baseline"] = 0
    settings = IndicatorSettings.model_validate(section)

    traces = [_trace(run, settings) for run in runs]
    level = _on_indicator(threshold, runs, traces) if threshold else None
    if level is None and np.mean([trace.value.max() for trace in traces]) <= 0:
        raise InputError(f"{runs[0].name}: the indicator never rises; give runs that end in failure")
    wear = fit_onset(traces, settings.average, level, parameters)
    model = {"kind": wear["kind"], "time_unit": runs[0].time_unit, "indicator": section, **wear}
    return LearntIndicator(model, ranking, traces, explained)


def describe(learnt: LearntIndicator, threshold: Threshold | None) -> Learnt:
    terms, ranking, ending = learnt.model["indicator"]["terms"], learnt.ranking, "and a threshold"
    rows = [
        (name, *(f"{figure:.2f}" for figure in figures), f"{terms[name]['weight']:.2f}" if kept else "")
        for name, *figures, kept in ranking
    ]
    why = f"reach {CUT}" if ranking[0].score >= CUT else f"are the best, though none reaches {CUT}"
    note = f"{len(terms)} feature(s) {why}; the indicator holds {learnt.explained:.0%} of their variance"
    description = f"Learnt from {len(learnt.traces)} run(s) {ending if threshold else 'to failure'}"
    return Learnt(
        {"kind": Onset.kind, "description": description} | learnt.model,
        list(_summary(learnt, threshold is None)),
        [Curve(trace.name, trace.t, trace.value) for trace in learnt.traces],
        {
            "wear begins": learnt.model["parameters"]["onset_level"],
            "threshold": learnt.model["hazard"]["threshold"],
        },
        Listing([("feature", "monotonicity", "trendability", "score", "weight"), *rows], note),
        {each.name: each.score for each in ranking},
    )


def _summary(learnt: LearntIndicator, have_failed: bool) -> Iterator[str]:
    parameters, hazard, unit = (learnt.model[key] for key in ("parameters", "hazard", "time_unit"))
    for trace in learnt.traces if len(learnt.traces) <= MOST_LISTED else ():
        ending = ("failed abruptly" if is_abrupt(trace) else "failed") if have_failed else "ends"
        level = f"the indicator at {trace.value[-1]:.3g}"
        age = duration(trace.t[-1], unit, 6)
        yield f"{trace.name}: {len(trace.t):,} windows; {ending} after {age}, {level}"
    zone = f" ± {hazard['unit_sd']:.2g}" if "unit_sd" in hazard else ""
    yield f"wear begins at {parameters['onset_level']:.3g}; units fail at {hazard['threshold']:.3g}{zone}"
    lives = Lifetimes(**parameters["lifetimes"])
    low, median, high = (duration(lives.quantile(share), unit) for share in (0.025, 0.5, 0.975))
    yield f"a new unit lasts {median} (95%: {low} to {high})"
    if not have_failed and all(trace.value.max() <= parameters["onset_level"] for trace in learnt.traces):
        yield "no wear shows yet, so the features and the pace are guesses; learn again when it does"
    elif len(learnt.traces) < FEW_UNITS:
        yield f"{len(learnt.traces)} unit(s) say little of how units differ, so the prior is kept wide"


def moving_average(series: Array, length: int) -> Array:
    """The mean of each value and those before it."""
    sums = np.convolve(series - series[0], np.ones(length))[: len(series)]
    return np.asarray(series[0] + sums / np.minimum(np.arange(1, len(series) + 1), length))


def _level(feature: Array, log: bool) -> Array:
    return np.log(feature) if log else feature


def _first_component(rises: Sequence[Array]) -> tuple[Array, Array, float]:
    """Each feature's sd, its weight, and the share of variance explained. Every run counts alike."""
    rows = np.vstack(rises)
    shares = np.concatenate([np.full(len(rise), 1 / len(rise)) for rise in rises])
    covariance = np.atleast_2d(np.cov(rows, rowvar=False, aweights=shares))
    sd = np.sqrt(np.maximum(np.diag(covariance), 1e-200))
    variances, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
    late = np.mean([rise[-max(len(rise) // 10, 1) :].mean(axis=0) for rise in rises], axis=0)
    weights = axes[:, -1] if axes[:, -1] @ (late / sd) >= 0 else -axes[:, -1]
    return sd, weights, float(variances[-1] / variances.sum())


def _fleet_level_is_better(healthy: Array, rises: Array) -> bool:
    """Whether units start alike, and their levels at failure agree clearly better than their rises do."""
    if len(rises) < FEWEST_TO_COMPARE:
        return False
    return bool(np.std(healthy + rises) < 0.8 * np.std(rises) and np.std(healthy) < 0.1 * np.mean(rises))


def _trace(run: Run, settings: IndicatorSettings) -> Trace:
    """What `Indicator` gives a window at a time, for the whole run at once, which is far quicker."""
    terms = settings.terms
    levels = np.column_stack([_level(run.values[name], term.log) for name, term in terms.items()])
    firsts = [np.median(levels[: k + 1], axis=0) for k in range(min(settings.baseline, len(levels)))]
    healthy = np.array(firsts or [np.array([term.centre for term in terms.values()])])
    gains = np.array([term.weight / term.sd for term in terms.values()])
    raw, zero = levels @ gains, (healthy @ gains).take(np.arange(len(levels)), mode="clip")
    # Second differences take out the trend, and the median ignores jumps. 1.4826 turns it into an sd.
    bends = np.diff(raw - zero, 2)
    noise = 1.4826 * float(np.median(np.abs(bends))) / 6**0.5
    return Trace(run.name, run.t - run.t[0], moving_average(raw, settings.average) - zero, noise)


def _on_indicator(threshold: Threshold, runs: Sequence[Run], traces: Sequence[Trace]) -> float:
    level, name = threshold
    if name is not None:
        if name not in (names := shared_features(runs)):
            raise InputError(f"--threshold: there is no feature {name}; {suggest(name, names)}")
        feature = np.concatenate([run.values[name] for run in runs])
        values = np.concatenate([trace.value for trace in traces])
        log = bool((feature > 0).all() and level > 0)
        if abs(np.corrcoef(values, _level(feature, log))[0, 1]) < 0.5:
            raise InputError(f"--threshold: {name} does not follow the indicator; choose a feature that does")
        slope, start = np.polyfit(values, _level(feature, log), 1)
        level = float((Term(weight=1.0, log=log).level(level) - start) / slope)
    if level <= max(0.0, *(trace.value[0] for trace in traces)):
        raise InputError(
            f"--threshold: {threshold.level:g} is no worse than a healthy unit; give the level at failure"
        )
    return level
