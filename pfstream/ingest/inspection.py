"""Reads a whole file and reports how it was understood, for `pfstream inspect`."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable
from typing import Any, NamedTuple

from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.columns.finder import SeveralSensors
from pfstream.ingest.columns.layout import Layout
from pfstream.ingest.columns.makers import open_table
from pfstream.ingest.columns.motion import Motion
from pfstream.ingest.columns.motion_titles import symbol
from pfstream.ingest.columns.titles import READINGS, TIME_UNITS, Column, Unit
from pfstream.ingest.gaps import Gaps
from pfstream.ingest.lifetimes import Lifetimes, is_outcome, read_lifetimes
from pfstream.ingest.logs import Log, Row, Skipped
from pfstream.ingest.options import LogOptions
from pfstream.ingest.runs import RECENT_ROWS, LogTimes
from pfstream.ingest.sensors import SensorTable
from pfstream.sample import SECONDS_PER_UNIT, TimeUnit

Report = dict[str, Any]

_SYMBOLS = {
    **{"a": "A", "ma": "mA", "ua": "uA", "ca": "cA", "v": "V", "mv": "mV", "uv": "uV", "cv": "cV"},
    **{"c": "degC", "k": "K", "f": "degF", "hz": "Hz"},
}


class _Totals(NamedTuple):
    """What one unit's rows add up to, as of the row on `line`."""

    line: int
    start: float
    t: float
    current: float
    charge: float = 0.0
    rows: int = 0
    repeats: int = 0
    unmeasured: int = 0


class _Tally:
    """Adds up one unit's rows. Recent totals are kept, so that a wrongly dated row can be taken back."""

    def __init__(self, seconds_per_unit: float) -> None:
        self._times = LogTimes()
        self.history: deque[_Totals] = deque()
        self.gaps = Gaps(seconds_per_unit)

    def add(self, row: Row, measurement: str | None, skipped: dict[str, Report]) -> None:
        history, values = self.history, row.sample.values
        # A tracker takes only the first row of each time, but the others count towards the charge.
        is_repeat = row.sample.t == self._times.latest
        try:
            t, undone = self._times.add(row.sample)
        except SampleRefused as refusal:
            if not is_repeat:
                _count(skipped, [Skipped(row.line, refusal.reason, str(refusal))])
                return
            t, undone = history[-1].t, 0
        if undone:
            self._take_back(undone, "later rows go on from before this row's time", skipped)
        current = values.get("current", 0.0)
        last = history.pop() if is_repeat else history[-1] if history else _Totals(row.line, t, t, current)
        charge = last.charge + (t - last.t) * (current + last.current) / 2
        repeats = last.repeats + is_repeat
        unmeasured = last.unmeasured + (measurement is not None and math.isnan(values[measurement]))
        history.append(_Totals(row.line, last.start, t, current, charge, last.rows + 1, repeats, unmeasured))
        if len(history) > RECENT_ROWS:
            self._settle(history.popleft())

    def finish(self, skipped: dict[str, Report]) -> None:
        if self._times.ends_on_wrong_date():
            self._take_back(1, "the last row is dated far after all the others", skipped)
        for totals in self.history:
            self._settle(totals)
        self.gaps.finish()

    def _settle(self, totals: _Totals) -> None:
        self.gaps.add(totals.line, totals.t, totals.charge)

    def _take_back(self, times: int, why: str, skipped: dict[str, Report]) -> None:
        wrong = [self.history.pop() for _ in range(times)]
        _count(
            skipped, [Skipped(wrong[-1].line, "wrong_date", why)] * (wrong[0].rows - self.history[-1].rows)
        )


def inspect_file(path: str, options: LogOptions) -> Report:
    try:
        table, adapter = open_table(path, options)
        log = Log(table, None, None, {}, options, adapter)
    except InputError as refusal:
        if path != "-" and (lifetimes := _as_lifetimes(path, options, None)):
            return lifetimes
        if isinstance(refusal, SeveralSensors) and not options.row_rate_hz:
            return _of_sensors(SensorTable(table, options, refusal.columns[0]))
        raise
    value = log.layout.readings.get("value")
    if value and path != "-" and "value" not in options.columns and is_outcome(value.column):
        return _as_lifetimes(path, options, log.time_unit) or _of_log(log)
    return _of_log(log)


def _totals(
    rows: Iterable[Row | Skipped], measurement: str | None, seconds: float | None = None
) -> tuple[list[_Totals], list[Gaps], dict[str, Report]]:
    """Each unit's totals and gaps, and the skipped rows by reason. Gaps need the `seconds` in a time unit."""
    tallies: dict[str | None, _Tally] = defaultdict(lambda: _Tally(seconds or 0.0))
    skipped: dict[str, Report] = {}
    for row in rows:
        if isinstance(row, Row):
            tallies[row.unit].add(row, measurement, skipped)
        else:
            _count(skipped, [row])
    for tally in tallies.values():
        tally.finish(skipped)
    kept = [tally for tally in tallies.values() if tally.history]
    return [tally.history[-1] for tally in kept], [tally.gaps for tally in kept], skipped


def _of_sensors(table: SensorTable) -> Report:
    units, _, skipped = _totals(table, None)
    if not units:
        raise InputError(f"{table.name}: no row has a usable time; check the time column, and any --unit")
    sensors = [
        {"title": each.column.title, "missing": each.missing, "constant": each.low == each.high}
        | ({"low": each.low, "high": each.high} if each.low <= each.high else {"low": None, "high": None})
        for each in table.sensors
    ]
    return {
        "file": table.name,
        "kind": "sensors",
        "adapter": None,
        "columns": _columns(table.layout._replace(readings={})),
        "sensors": sensors,
        "rows": sum(unit.rows for unit in units),
        "repeated_times": sum(unit.repeats for unit in units),
        "units": len(units),
        "duration": max(unit.t - unit.start for unit in units),
        "time_unit": table.time_unit,
        "skipped": skipped,
        "advice": "learn a model with `pfstream indicator`, or follow one sensor with --column value=NAME",
    }


def _of_log(log: Log) -> Report:
    seconds = SECONDS_PER_UNIT.get(log.time_unit) if log.signer else None
    units, gaps, skipped = _totals(log, log.measurement, seconds)
    duration = max((unit.t - unit.start for unit in units), default=math.inf) * (seconds or 1.0)
    charge = sum(unit.charge for unit in units) - sum(each.charge for each in gaps)
    if not math.isfinite(duration + charge * (seconds or 1.0)):
        raise InputError(
            f"{log.name}: its numbers are too large to add up; check the columns and their units"
        )
    report: Report = {
        "file": log.name,
        "kind": "battery" if log.signer else "indicator",
        "adapter": log.adapter.name if log.adapter else None,
        "columns": _columns(log.layout, log.motion, log.state_column),
        "row_rate_hz": log.row_rate_hz,
        "rows": sum(unit.rows for unit in units),
        "repeated_times": sum(unit.repeats for unit in units),
        "without_measurement": sum(unit.unmeasured for unit in units),
        "units": len(units),
        "duration": duration,
        "time_unit": "s" if seconds else log.time_unit,
        "skipped": skipped,
        "warnings": [doubt.message for doubt in log.doubts],
    }
    if gaps := [each for each in gaps if each.count]:
        longest = max(gaps, key=lambda each: each.longest)
        report["gaps"] = {
            "count": sum(each.count for each in gaps),
            "duration": sum(each.seconds for each in gaps),
            "longest": longest.longest,
            "longest_line": longest.longest_line,
        }
    if log.signer:
        report["sign"], report["sign_reason"] = log.signer.explain()
    if log.motion and (left_out := _left_out(log.motion)):
        report["left_out"] = left_out
    return report | ({"charge_ah": charge * seconds / 3600} if seconds else {})


def _columns(layout: Layout, motion: Motion | None = None, state: Column | None = None) -> Report:
    found: Report = {}

    def add(role: str, column: Column | None, unit: Unit | None = None) -> None:
        units = READINGS[role].units if role in READINGS else TIME_UNITS
        name = next((name for name, each in units.items() if each == unit), None)
        if column:
            found[role] = {"title": column.title, "unit": _SYMBOLS.get(name or "", name)}

    if layout.time:
        add("date", layout.time.date)
        add("time", layout.time.column, layout.time.unit)
    for role, reading in layout.readings.items():
        add(role, reading.column, reading.unit or (Unit() if role in READINGS else None))
    for role, each in motion.taken.items() if motion else ():
        if each.readings and each.unit:
            notes = {"unit_basis": each.basis, "unreadable": each.unreadable, "fault": each.first_fault}
            found[role] = {"title": each.column.title, "unit": symbol(role, each.unit)}
            found[role] |= {key: note for key, note in notes.items() if note}
    add("state", state)
    add("unit", layout.unit_under_test)
    return found


def _left_out(motion: Motion) -> list[Report]:
    unread = [
        (each.column, each.first_fault or "it has no readings")
        for each in motion.taken.values()
        if not each.readings
    ]
    return [{"title": column.title, "reason": reason} for column, reason in (*motion.left_out, *unread)]


def _as_lifetimes(path: str, options: LogOptions, unit: TimeUnit | None) -> Report | None:
    units: tuple[TimeUnit, ...] = (unit,) if unit else ("h", "cycle")
    for each in units:
        try:
            lifetimes = read_lifetimes(path, each, options)
        except InputError:
            continue
        if lifetimes.is_unmistakable:
            return _of_lifetimes(lifetimes, each)
    return None


def _of_lifetimes(lifetimes: Lifetimes, unit: TimeUnit) -> Report:
    return {
        "file": lifetimes.name,
        "kind": "lifetimes",
        "adapter": None,
        "columns": {role: {"title": title, "unit": None} for role, title in lifetimes.titles.items()},
        "rows": len(lifetimes.times),
        "units": lifetimes.units,
        "failures": lifetimes.failures,
        "duration": float(lifetimes.times.max()),
        "time_unit": unit,
        "skipped": _count({}, lifetimes.skipped),
    }


def _count(by_reason: dict[str, Report], rows: Iterable[Skipped]) -> dict[str, Report]:
    for row in rows:
        first = {"rows": 0, "first_line": row.line, "message": row.message}
        by_reason.setdefault(row.reason, first)["rows"] += 1
    return by_reason
