"""Turn recordings into runs of features, without the windows that a tracker would refuse."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pfstream.errors import InputError, SampleRefused
from pfstream.fitting.faults import faulty_features
from pfstream.fitting.indicators.blanks import mend_blanks
from pfstream.indicators.features import (
    SPEED,
    FeatureSettings,
    features,
    find_settings,
    is_feature,
    without_channel,
)
from pfstream.indicators.fusion import IndicatorSettings
from pfstream.indicators.windows import require_rate, require_unclipped, require_usable
from pfstream.ingest.formats.frames import LogSource
from pfstream.ingest.live.payloads import LEVELS
from pfstream.ingest.logs import LogTimes, Run, Skipped
from pfstream.ingest.options import RecordingOptions
from pfstream.ingest.recordings import Recording, open_recording
from pfstream.ingest.runs import ASSUMED_SECONDS
from pfstream.sample import Sample, TimeUnit
from pfstream.settings import Table, validate
from pfstream.weighted import Array

# Wear makes a machine louder, so one whose signal falls to this share of the quietest unit's has stopped.
IDLE_SHARE = 0.2
# A file whose time starts again more often than this, and repeats more of its rows, holds several units.
MOST_RESTARTS, MOST_REPEATED = 1, 0.2
FEWEST_WINDOWS = 10  # A baseline takes three, and a trend needs several more.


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
    paths: Sequence[LogSource],
    options: RecordingOptions | None = None,
    given: Mapping[str, Any] | None = None,
    report: Callable[[float], None] = lambda fraction: None,
    time_unit: TimeUnit | None = None,
) -> FeatureRuns:
    """A run for each recording, or for each unit of a table. `given` overrides what the first window says."""
    section: Table = dict(given or {})
    check_given_settings(section)
    units: list[tuple[str, list[Window], Counter[str]]] = []
    notes: list[str] = []
    for done, path in enumerate(paths):
        report(done / len(paths))
        recording = open_recording(path, time_unit=time_unit, options=options or RecordingOptions())
        if time_unit is None and recording.has_bare_times:
            notes.append(f"{recording.name}: {ASSUMED_SECONDS.message}")
        time_unit = recording.time_unit
        units += _read(recording, section)
    if "features" in section:
        section["features"] = {key: each for key, each in section["features"].items() if each is not None}
    usual = [np.median([window.level for window in windows]) for _, windows, _ in units]
    section.setdefault("idle_rms", IDLE_SHARE * float(np.nan_to_num(np.min(usual))))
    runs = [_run(*unit, time_unit or "s", section["idle_rms"], notes) for unit in units]
    notes += [
        f"{name}: left out " + ", ".join(f"{count} {reason}" for reason, count in refused.items())
        for name, _, refused in units
        if refused
    ]
    runs, mended = mend_blanks(runs, are_measured="channels" not in section)
    return FeatureRuns(runs, section, [*notes, *mended])


def _read(recording: Recording, section: Table) -> list[tuple[str, list[Window], Counter[str]]]:
    by_unit: dict[str | None, list[Window]] = {}
    refused: dict[str | None, Counter[str]] = defaultdict(Counter)
    times: dict[str | None, LogTimes] = defaultdict(LogTimes)
    why, clock = "", []
    for row in recording.rows():
        if isinstance(row, Skipped):
            refused[next(reversed(by_unit), None)][row.reason] += 1
            continue
        clock += [row.sample.t] if row.unit is None else []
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
    _require_one_unit(recording.name, np.array(clock))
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


def _require_one_unit(name: str, t: Array) -> None:
    restarts = np.count_nonzero(np.diff(t) < -0.2 * np.ptp(t)) if len(t) else 0
    if restarts > MOST_RESTARTS and np.mean(t < np.maximum.accumulate(t)) > MOST_REPEATED:
        raise InputError(
            f"{name}: its time starts again {restarts} times, so it seems to hold several units; "
            "name the column that tells them apart with --column unit=NAME"
        )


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


def _run(
    name: str,
    windows: list[Window],
    refused: Counter[str],
    time_unit: TimeUnit,
    idle: float,
    notes: list[str],
) -> Run:
    """Idle time is not counted, as in a tracker. A faulty sensor's readings count as blank, with a note."""
    t = np.array([window.t for window in windows])
    is_idle = np.array([window.level < idle for window in windows])
    t = t - np.append(0.0, (np.diff(t) * is_idle[1:]).cumsum())
    columns = {
        key: np.array([each.features.get(key, np.nan) for each in windows]) for key in windows[0].features
    }
    running = {key: np.where(is_idle, np.nan, each) for key, each in columns.items()}
    faulty, said = faulty_features(Run(name, time_unit, t, running, 0))
    notes += said
    columns |= {key: np.where(rows, np.nan, columns[key]) for key, rows in faulty.items()}
    refused += Counter(idle=int(is_idle.sum()))
    kept = np.flatnonzero(~is_idle)
    return Run(name, time_unit, t[kept], {key: each[kept] for key, each in columns.items()}, refused.total())


def check_given_settings(section: Table) -> IndicatorSettings:
    """Check the settings that a user gave, before there are any terms."""
    if "terms" in section:
        raise InputError("--set: indicator.terms: these are learnt; edit the model file afterwards")
    return validate(IndicatorSettings, section | {"terms": {"any": {"weight": 0.0}}}, "--set", "indicator")


def symptoms(names: Sequence[str], section: Table) -> list[str]:
    """Without what was recorded beside a waveform, such as its speed or its number."""
    if "channels" not in section:
        return list(names)
    settings = check_given_settings(section).features
    return [name for name in names if is_feature(name, settings)] or list(names)


def shared_features(runs: Sequence[Run], constant: bool = False) -> list[str]:
    """The features that every run has throughout. Those that vary in no run count only if `constant`."""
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
    ]
    if not (varying := [name for name in names if any(np.ptp(run.values[name]) > 0 for run in runs)]):
        raise InputError(
            f"{runs[0].name}: no feature both changes and is in every recording; give recordings of one sort"
        )
    return names if constant else varying
