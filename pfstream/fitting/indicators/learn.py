"""Learn a condition indicator, in two stages.

`read_feature_runs` turns recordings into runs of features, without the windows that a tracker would refuse.
`learn_indicator` ranks the features, fuses the best into one indicator, and fits how that wears.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pfstream.dynamics.wear.onset import Onset
from pfstream.errors import InputError, SampleRefused
from pfstream.fitting.indicators.onset import Trace, fit_onset
from pfstream.fitting.outcome import NOTHING, Given, check_given
from pfstream.indicators.features import (
    SPEED,
    FeatureSettings,
    features,
    find_settings,
    is_feature,
    without_channel,
)
from pfstream.indicators.fusion import Indicator, IndicatorSettings, Rank, Term, rank
from pfstream.indicators.windows import require_rate, require_unclipped, require_usable
from pfstream.ingest.live.payloads import LEVELS
from pfstream.ingest.logs import LogTimes, Run, Skipped
from pfstream.ingest.options import RecordingOptions
from pfstream.ingest.recordings import Recording, open_recording
from pfstream.sample import Sample, TimeUnit
from pfstream.settings import Table, suggest, validate
from pfstream.weighted import Array

# Wear makes a machine louder, so one whose signal falls to this share of the quietest unit's has stopped.
IDLE_SHARE = 0.2
# A column that is blank more often than this is dropped, since dropping its blank rows would cost too many.
MOST_BLANK = 0.1


class Window(NamedTuple):
    t: float
    features: Mapping[str, float]
    level: float
    """The RMS, which tells a running machine from a stopped one. NaN if a table has no such column."""


class FeatureRuns(NamedTuple):
    runs: list[Run]
    section: Table
    """What the recordings say of the model's `[indicator]` section."""
    notes: list[str]


def read_feature_runs(
    paths: Sequence[Path],
    options: RecordingOptions | None = None,
    given: Mapping[str, Any] | None = None,
    report: Callable[[float], None] = lambda fraction: None,
) -> FeatureRuns:
    """A run for each recording, or for each unit of a table. `given` overrides what the first window says."""
    section: Table = dict(given or {})
    _check_given_settings(section)
    units: list[tuple[str, list[Window], Counter[str]]] = []
    time_unit: TimeUnit | None = None
    for done, path in enumerate(paths):
        report(done / len(paths))
        recording = open_recording(path, time_unit=time_unit, options=options or RecordingOptions())
        time_unit = recording.time_unit
        units += _read(recording, section)
    if "features" in section:
        section["features"] = {key: each for key, each in section["features"].items() if each is not None}
    usual = [np.median([window.level for window in windows]) for _, windows, _ in units]
    section.setdefault("idle_rms", IDLE_SHARE * float(np.nan_to_num(np.min(usual))))
    runs = [_run(*unit, time_unit or "s", section["idle_rms"]) for unit in units]
    notes = [
        f"{name}: left out " + ", ".join(f"{count} {reason}" for reason, count in refused.items())
        for name, _, refused in units
        if refused
    ]
    return FeatureRuns(runs, section, notes)


def _read(recording: Recording, section: Table) -> list[tuple[str, list[Window], Counter[str]]]:
    by_unit: dict[str | None, list[Window]] = {}
    refused: dict[str | None, Counter[str]] = defaultdict(Counter)
    times: dict[str | None, LogTimes] = defaultdict(LogTimes)
    why = ""
    for row in recording.rows():
        if isinstance(row, Skipped):
            refused[next(reversed(by_unit), None)][row.reason] += 1
            continue
        try:
            window = _describe(row.sample, section)
            t, undone = times[row.unit].add(Sample(window.t, window.features))
        except SampleRefused as refusal:
            refused[row.unit][refusal.reason] += 1
            why = why or str(refusal)
        else:
            windows = by_unit.setdefault(row.unit, [])
            windows[len(windows) - undone :] = [window._replace(t=t)]
            refused[row.unit] += Counter(wrong_date=undone)
    for unit, windows in by_unit.items():
        if times[unit].ends_on_wrong_date():
            del windows[-1]
            refused[unit]["wrong_date"] += 1
    if not by_unit:
        raise InputError(f"{recording.name}: no usable window: {why}")
    if None not in by_unit:
        refused[next(iter(by_unit))] += refused[None]
    return [
        (recording.name + (f", unit {unit}" if unit else ""), windows, refused[unit])
        for unit, windows in by_unit.items()
    ]


def _describe(sample: Sample, section: Table) -> Window:
    """The first good window settles the rate, length and channels that all others must have."""
    if sample.signal is None:
        levels = [abs(value) for name, value in sample.values.items() if without_channel(name) in LEVELS]
        return Window(sample.t, sample.values, max(levels, default=np.nan))
    signal = np.atleast_2d(sample.signal)[: section.get("channels")]
    require_usable(signal)
    require_unclipped(signal)
    rate_hz = require_rate(sample.sample_rate_hz, section.get("sample_rate_hz"))
    section.setdefault("sample_rate_hz", rate_hz)
    channels = section.setdefault("channels", len(signal))
    points = section.setdefault("window", signal.shape[1])
    if len(signal) < channels or signal.shape[1] < points:
        message = f"it is smaller than {channels} channel(s) of {points} points; give --channel or --window"
        raise SampleRefused("too_short", message)
    signal = signal[:, :points]
    speed_rpm, chosen = sample.values.get(SPEED), section.get("features", {})
    if not {"supply_hz", SPEED} <= chosen.keys():
        section["features"] = find_settings(signal, rate_hz, speed_rpm) | chosen
    settings = validate(FeatureSettings, section["features"], "--set", "indicator.features")
    found = features(signal, rate_hz, settings, speed_rpm=speed_rpm)
    return Window(sample.t, {**sample.values, **found}, float(signal.std(axis=1).max()))


def _run(name: str, windows: list[Window], refused: Counter[str], time_unit: TimeUnit, idle: float) -> Run:
    """Idle time is not counted, as in a tracker."""
    t = np.array([window.t for window in windows])
    is_idle = np.array([window.level < idle for window in windows])
    t = t - np.append(0.0, (np.diff(t) * is_idle[1:]).cumsum())
    columns = {
        key: np.array([each.features.get(key, np.nan) for each in windows]) for key in windows[0].features
    }
    columns = {key: each for key, each in columns.items() if np.mean(~np.isfinite(each)) <= MOST_BLANK}
    is_blank = ~np.isfinite([t, *columns.values()]).all(axis=0) & ~is_idle
    refused += Counter(idle=int(is_idle.sum()), not_finite=int(is_blank.sum()))
    kept = np.flatnonzero(~is_idle & ~is_blank)
    return Run(name, time_unit, t[kept], {key: each[kept] for key, each in columns.items()}, refused.total())


FEWEST_WINDOWS = 10  # A baseline takes three, and a trend needs several more.
# As shares of a typical run's windows. The average lags by half its length; the baseline must end early.
AVERAGE_SHARE, BASELINE_SHARE = 0.02, 0.08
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
    names = _shared_features(runs)
    windows = float(np.median([len(run.t) for run in runs]))
    usual = {
        "average": max(round(AVERAGE_SHARE * windows), 1),
        "baseline": max(round(BASELINE_SHARE * windows), 3),
    }
    section = {**usual, **(given or {})}
    settings = _check_given_settings(section)
    if "channels" in section:
        # What was recorded beside a waveform, such as its speed or its number, is no symptom.
        names = [name for name in names if is_feature(name, settings.features)] or names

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


def _check_given_settings(section: Table) -> IndicatorSettings:
    """Check the settings that a user gave, before there are any terms."""
    if "terms" in section:
        raise InputError("--set: indicator.terms: these are learnt; edit the model file afterwards")
    return validate(IndicatorSettings, section | {"terms": {"any": {"weight": 0.0}}}, "--set", "indicator")


def moving_average(series: Array, length: int) -> Array:
    """The mean of each value and those before it."""
    sums = np.convolve(series - series[0], np.ones(length))[: len(series)]
    return np.asarray(series[0] + sums / np.minimum(np.arange(1, len(series) + 1), length))


def _shared_features(runs: Sequence[Run]) -> list[str]:
    """The features that every run has throughout, and that vary in at least one."""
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
    """Whether units start alike, and their levels at failure agree clearly better than their rises do."""
    if len(rises) < FEWEST_TO_COMPARE:
        return False
    return bool(np.std(healthy + rises) < 0.8 * np.std(rises) and np.std(healthy) < 0.1 * np.mean(rises))


def _trace(run: Run, settings: IndicatorSettings) -> Trace:
    rows = [{name: float(run.values[name][k]) for name in settings.names} for k in range(len(run.t))]
    smooth, raw = Indicator(settings), Indicator(settings.model_copy(update={"average": 1}))
    # Second differences take out the trend, and the median ignores jumps. 1.4826 turns it into an sd.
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
