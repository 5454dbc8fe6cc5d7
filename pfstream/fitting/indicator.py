"""From runs of features to a whole model: the ranking, the indicator, and how that wears."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pfstream.errors import InputError
from pfstream.fitting.onset import Trace, fit_onset
from pfstream.indicators.fusion import Indicator, IndicatorSettings, Rank, Term, rank
from pfstream.ingest.logs import Run
from pfstream.settings import Table, suggest, validate
from pfstream.weighted import Array

FEWEST_WINDOWS = 10
# As shares of a typical run's windows. The average lags by half its length; the baseline must end early.
AVERAGE_SHARE, BASELINE_SHARE = 0.02, 0.08
FEWEST_TO_COMPARE = 3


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
    runs: Sequence[Run], given: Mapping[str, Any] | None = None, threshold: Threshold | None = None
) -> LearntIndicator:
    """Each run has a column for each feature, and ends in failure unless there is a `threshold`.

    `given` is what is known of the `[indicator]` section, such as `sample_rate_hz`, `window` and `features`.
    """
    names = _shared_features(runs)
    windows = float(np.median([len(run.t) for run in runs]))
    usual = {
        "average": max(round(AVERAGE_SHARE * windows), 1),
        "baseline": max(round(BASELINE_SHARE * windows), 3),
    }
    section = {**usual, **(given or {})}
    settings = unlearnt(section)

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
    wear = fit_onset(traces, settings.average, level)
    model = {"kind": wear["kind"], "time_unit": runs[0].time_unit, "indicator": section, **wear}
    return LearntIndicator(model, ranking, traces, explained)


def unlearnt(section: Table) -> IndicatorSettings:
    """Check the settings that a user gave, before there are any terms."""
    if "terms" in section:
        raise InputError("--set: indicator.terms: these are learnt; edit the model file afterwards")
    return validate(IndicatorSettings, section | {"terms": {"any": {"weight": 0.0}}}, "--set", "indicator")


def moving_average(series: Array, length: int) -> Array:
    """Of each value and those before it."""
    sums = np.convolve(series - series[0], np.ones(length))[: len(series)]
    return np.asarray(series[0] + sums / np.minimum(np.arange(1, len(series) + 1), length))


def _shared_features(runs: Sequence[Run]) -> list[str]:
    """Those that every run has throughout, and that are not constant in all."""
    for run in runs:
        if len(run.t) < FEWEST_WINDOWS:
            raise InputError(
                f"{run.name}: only {len(run.t)} usable window(s); "
                f"give a recording with {FEWEST_WINDOWS} or more, from new to worn"
            )
    names = [
        name
        for name in runs[0].values
        if all(name in run.values and np.isfinite(run.values[name]).all() for run in runs)
        and any(np.ptp(run.values[name]) > 0 for run in runs)
    ]
    if not names:
        raise InputError(
            f"{runs[0].name}: no feature both changes and is in every recording; give recordings of one sort"
        )
    return names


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
    """Whether units fail at one level, clearly more so than after one rise, and start out much alike."""
    if len(rises) < FEWEST_TO_COMPARE:
        return False
    return bool(np.std(healthy + rises) < 0.8 * np.std(rises) and np.std(healthy) < 0.1 * np.mean(rises))


def _trace(run: Run, settings: IndicatorSettings) -> Trace:
    rows = [{name: float(run.values[name][k]) for name in settings.names} for k in range(len(run.t))]
    smooth, raw = Indicator(settings), Indicator(settings.model_copy(update={"average": 1}))
    # Second differences take out the trend, and their median the jumps: 1.4826 turns it into an sd.
    bends = np.diff([raw.update(row) for row in rows], 2)
    noise = 1.4826 * float(np.median(np.abs(bends))) / 6**0.5
    return Trace(run.name, run.t - run.t[0], np.array([smooth.update(row) for row in rows]), noise)


def _on_indicator(threshold: Threshold, runs: Sequence[Run], traces: Sequence[Trace]) -> float:
    level, name = threshold
    if name is not None:
        if name not in (names := _shared_features(runs)):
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
