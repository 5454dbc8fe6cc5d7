"""From recordings to runs of features, leaving out every window that a tracker would refuse."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pfstream.errors import InputError, SampleRefused
from pfstream.fitting.indicator import unlearnt
from pfstream.indicators.features import FeatureSettings, features, find_supply_hz, without_channel
from pfstream.indicators.windows import require_rate, require_unclipped, require_usable
from pfstream.ingest.live.payloads import LEVELS
from pfstream.ingest.logs import Run, Skipped
from pfstream.ingest.recordings import Recording, RecordingOptions, open_recording
from pfstream.sample import Sample, TimeUnit
from pfstream.settings import Table, validate

# A machine has stopped if its signal is below this share of the quietest unit's usual one.
IDLE_SHARE = 0.2
# A column of a table that is blank more often than this is dropped; otherwise its blank rows are.
MOST_BLANK = 0.1


class Window(NamedTuple):
    t: float
    features: Mapping[str, float]
    level: float
    """What tells a running machine from a stopped one. NaN if a table has no such column."""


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
    unlearnt(section)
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
    why = ""
    for row in recording.rows():
        if isinstance(row, Skipped):
            refused[next(reversed(by_unit), None)][row.reason] += 1
            continue
        try:
            _require_later(row.sample.t, by_unit.get(row.unit, []))
            window = _describe(row.sample, section)
        except SampleRefused as refusal:
            refused[row.unit][refusal.reason] += 1
            why = why or str(refusal)
        else:
            by_unit.setdefault(row.unit, []).append(window)
    if not by_unit:
        raise InputError(f"{recording.name}: no usable window: {why}")
    if None not in by_unit:
        refused[next(iter(by_unit))] += refused[None]
    return [
        (recording.name + (f", unit {unit}" if unit else ""), windows, refused[unit])
        for unit, windows in by_unit.items()
    ]


def _require_later(t: float, windows: Sequence[Window]) -> None:
    if not np.isfinite(t):
        raise SampleRefused("not_finite", "its time is not a number; mend the times")
    if windows and t <= windows[-1].t:
        raise SampleRefused("time_repeats" if t == windows[-1].t else "time_goes_back", "it is out of order")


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
    channels, points = (
        section.setdefault("channels", len(signal)),
        section.setdefault("window", signal.shape[1]),
    )
    if len(signal) < channels or signal.shape[1] < points:
        message = f"it is smaller than {channels} channel(s) of {points} points; give --channel or --window"
        raise SampleRefused("too_short", message)
    signal = signal[:, :points]
    if "supply_hz" not in (chosen := section.get("features", {})):
        section["features"] = {**chosen, "supply_hz": find_supply_hz(signal, rate_hz)}
    settings = validate(FeatureSettings, section["features"], "--set", "indicator.features")
    return Window(sample.t, features(signal, rate_hz, settings), float(signal.std(axis=1).max()))


def _run(name: str, windows: list[Window], refused: Counter[str], time_unit: TimeUnit, idle: float) -> Run:
    """Time stands still while the machine does, as it does for a tracker."""
    t = np.array([window.t for window in windows])
    is_idle = np.array([window.level < idle for window in windows])
    t = t - np.append(0.0, (np.diff(t) * is_idle[1:]).cumsum())
    columns = {key: np.array([each.features[key] for each in windows]) for key in windows[0].features}
    columns = {key: each for key, each in columns.items() if np.mean(~np.isfinite(each)) <= MOST_BLANK}
    is_blank = ~np.isfinite([t, *columns.values()]).all(axis=0) & ~is_idle
    refused += Counter(idle=int(is_idle.sum()), not_finite=int(is_blank.sum()))
    kept = np.flatnonzero(~is_idle & ~is_blank)
    return Run(name, time_unit, t[kept], {key: each[kept] for key, each in columns.items()}, refused.total())
