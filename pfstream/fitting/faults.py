"""Takes the stretches of a faulty sensor out of a log before a fit, by the rules that a tracker uses.

A fit can look back, so a stretch goes from where it began, and not from where it became sure.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pfstream.errors import InputError
from pfstream.ingest.logs import Run
from pfstream.sample import SECONDS_PER_UNIT, Sample
from pfstream.sensors.battery.cell import SOCS, Cell, rising
from pfstream.sensors.battery.check import BatteryCheck
from pfstream.sensors.channel import Channel, Holds
from pfstream.sensors.check import TEMPERATURE, Finding
from pfstream.sensors.sensor import ABSURD, Sensor, WearHolds, no_measurement_under
from pfstream.sensors.temperature import Probe
from pfstream.sensors.wear import HOTTEST_C
from pfstream.weighted import Array, Flags

# Before a fit a pack is taken to be typical: its sag at 1C and its noise, as shares of its voltage.
USUAL_SAG, USUAL_NOISE = 0.02, 0.0008
FEWEST_ROWS = 10
# A reading is far from zero if it is over this many of the usual steps from it.
FAR_IN_STEPS = 4.0

Findings = Iterator[Mapping[str, Finding]]


def sound_battery_run(run: Run, cut_off: float) -> tuple[Run, list[str]]:
    """The run without its faults, and a note for each sensor. Rows with a bad current go, leaving a gap."""
    if (cell := _rough_cell(run)) is None:
        return run, []
    bad, notes = _stretches(run, _battery_findings(run, BatteryCheck(cell, cut_off)))
    run = _blanked(run, bad)
    if (gone := bad.get("current")) is not None:
        if (~gone).sum() < FEWEST_ROWS:
            raise InputError(f"{notes[0]}; too few are left, so give a log from a working sensor")
        run = replace(run, t=run.t[~gone], values={name: each[~gone] for name, each in run.values.items()})
    return run, notes


def sound_wear_run(run: Run, measurement: str, threshold: float) -> tuple[Run, list[str]]:
    """Likewise for a kind that wears. Its bad readings become NaN."""
    readings = run.values[measurement][np.isfinite(run.values[measurement])]
    # Each value counts once, so that a code at the start does not pass for the level of a new unit.
    levels = readings[np.diff(readings, prepend=math.nan) != 0]
    size = max(abs(threshold), float(np.median(np.abs(levels[:FEWEST_ROWS]))))
    is_falling = bool(np.quantile(readings[np.abs(readings) <= ABSURD * size][:FEWEST_ROWS], 0.6) > threshold)
    zero = no_measurement_under(threshold, is_falling, run.time_unit)
    sensor = Sensor(WearHolds(), zero=zero, size=size, may_end_at=lambda x: (x <= threshold) == is_falling)
    bad, notes = _stretches(run, _wear_findings(run, {measurement: sensor}))
    run = _blanked(run, bad)
    bad, more = _stretches(run, _dropouts(run.values[measurement], measurement))
    return _blanked(run, bad), notes + more


def faulty_features(run: Run) -> tuple[dict[str, Flags], list[str]]:
    """The rows in which each of a machine's sensors was faulty, and a note for each."""
    # Any of several columns may turn out to be a setting, which is ramped smoothly and then left alone.
    holds = WearHolds if len(run.values) == 1 else Holds
    return _stretches(run, _wear_findings(run, {name: Sensor(holds()) for name in run.values}))


def _dropouts(readings: Array, name: str) -> Findings:
    """Exact zeros between readings that are far from zero. A stop or a fault: neither shows the wear."""
    rows = np.flatnonzero(np.isfinite(readings) & (readings != 0))
    steps = np.abs(np.diff(readings[rows]))
    far = FAR_IN_STEPS * np.median(steps[steps > 0]) if steps.any() else math.inf
    is_far = np.zeros(len(readings), bool)
    for before, after in pairwise(rows):
        is_far[before:after] = min(abs(readings[before]), abs(readings[after])) > far
    finding = {name: Finding("drops to exactly 0 and comes back")}
    return (finding if is_out else {} for is_out in is_far & (readings == 0))


def _rough_cell(run: Run) -> Cell | None:
    """From the log alone, by figures that a few bad rows do not move. None if it is too small to judge."""
    current, voltage = run.values["current"], run.values["voltage"]
    dt = np.diff(run.t, prepend=run.t[0])
    is_used = (voltage > 0) & (current != 0) & np.isfinite(current)
    if is_used.sum() < FEWEST_ROWS:
        return None
    most = 3 * np.quantile(np.abs(current[is_used]), 0.75)
    moved = np.where(is_used, current.clip(-most, most), 0.0) * np.minimum(dt, 10 * np.median(dt))
    volts = float(np.median(voltage[is_used]))
    # A short log may have used little of the pack, so allow for at least half an hour of its load.
    capacity_ah = float(max(np.ptp(moved.cumsum()), 1800 * most / 3)) / 3600
    ohms, ocv = USUAL_SAG * volts / capacity_ah, np.quantile(voltage[is_used], np.clip(SOCS, 0.02, 0.98))
    # The first guess errs low, because too high a resistance would make true steps look unanswered.
    about = ohms / 3, ohms, 0.03 * capacity_ah, USUAL_NOISE * volts
    return Cell(capacity_ah, rising(ocv.tolist()), *about, math.inf)


def _rows(run: Run) -> Iterator[tuple[float, dict[str, float]]]:
    columns = [np.diff(run.t, prepend=run.t[0]), *run.values.values()]
    for dt, *row in zip(*(column.tolist() for column in columns), strict=True):
        yield dt, dict(zip(run.values, row, strict=True))


def _battery_findings(run: Run, check: BatteryCheck) -> Findings:
    for dt, values in _rows(run):
        check.judge(Sample(0.0, values), dt)
        yield {name: finding for name, finding in check.findings.items() if not math.isnan(values[name])}


def _wear_findings(run: Run, sensors: Mapping[str, Sensor]) -> Findings:
    channels, found = {name: Channel() for name in sensors}, dict[str, Finding]()
    probe = Probe(HOTTEST_C, SECONDS_PER_UNIT.get(run.time_unit, 86400.0))
    for dt, values in _rows(run):
        faulty, found = [name for name, finding in found.items() if finding.why], {}
        for name, sensor in sensors.items():
            if math.isfinite(value := values[name]) and (
                finding := sensor.examine(channels[name], value, name in faulty)
            ):
                found[name] = finding
        # A stop moves several sensors at once.
        leapt = [name for name, sensor in sensors.items() if sensor.has_leapt]
        if len(sensors) > 2 and len(leapt) == 1 and values[leapt[0]] == 0:
            found[leapt[0]] = Finding("fell to exactly 0 while the other sensors read on")
        celsius = math.nan if TEMPERATURE in sensors else values.get(TEMPERATURE, math.nan)
        if math.isfinite(celsius) and (why := probe.judge(celsius, dt)):
            found[TEMPERATURE] = Finding(why)
        yield found


def _stretches(run: Run, findings: Findings) -> tuple[dict[str, Flags], list[str]]:
    bad: dict[str, Flags] = {}
    first: dict[str, str] = {}
    for row, found in enumerate(findings):
        for name, (why, since) in found.items():
            if why:
                if name not in bad:
                    bad[name], first[name] = (
                        np.zeros(len(run.t), bool),
                        f"at t = {run.t[row]:,.12g}, {name} {why}",
                    )
                bad[name][row if row and bad[name][row - 1] else max(row - since, 0) : row + 1] = True
    return bad, [f"{run.name}: {first[name]}, so {bad[name].sum()} reading(s) are left out" for name in bad]


def _blanked(run: Run, bad: Mapping[str, Flags]) -> Run:
    values = run.values | {name: np.where(rows, np.nan, run.values[name]) for name, rows in bad.items()}
    if TEMPERATURE in bad:
        values[TEMPERATURE] = _bridged(run.t, values[TEMPERATURE])
    return replace(run, values=values)


def _bridged(t: Array, column: Array) -> Array:
    """An input needs a value in every row. With none at all, the room's is the best guess."""
    is_known = np.isfinite(column)
    return np.interp(t, t[is_known], column[is_known]) if is_known.any() else np.full(len(t), 25.0)
