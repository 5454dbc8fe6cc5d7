"""How a file is read, found by reading all of it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from pfstream.errors import InputError
from pfstream.ingest.columns.titles import READINGS, TIME_UNITS, Column, Unit
from pfstream.ingest.lifetimes import Lifetimes, is_outcome, read_lifetimes
from pfstream.ingest.logs import Log, Row, Skipped, open_log
from pfstream.ingest.options import LogOptions
from pfstream.sample import SECONDS_PER_UNIT, TimeUnit

Report = dict[str, Any]

_SYMBOLS = {
    **{"a": "A", "ma": "mA", "ua": "uA", "ca": "cA", "v": "V", "mv": "mV", "uv": "uV", "cv": "cV"},
    **{"c": "degC", "k": "K", "f": "degF", "hz": "Hz"},
}


@dataclass(slots=True)
class _Span:
    """One unit's rows so far."""

    start: float
    t: float
    current: float


def inspect_file(path: str, options: LogOptions) -> Report:
    try:
        log = open_log(path, options=options)
    except InputError:
        if path != "-" and (lifetimes := _as_lifetimes(path, options, None)):
            return lifetimes
        raise
    value = log.layout.readings.get("value")
    if value and path != "-" and "value" not in options.columns and is_outcome(value.column):
        return _as_lifetimes(path, options, log.time_unit) or _of_log(log)
    return _of_log(log)


def _of_log(log: Log) -> Report:
    spans: dict[str | None, _Span] = {}
    skipped: dict[str, Report] = {}
    rows = repeats = unmeasured = 0
    charge = 0.0
    for row in log:
        if not isinstance(row, Row):
            _count(skipped, [row])
            continue
        t, values = row.sample.t, row.sample.values
        current = values.get("current", 0.0)
        if (span := spans.get(row.unit)) is None:
            span = spans[row.unit] = _Span(t, t, current)
        elif t < span.t:
            _count(
                skipped, [Skipped(row.line, "time_goes_back", f"t goes back from {span.t:.15g} to {t:.15g}")]
            )
            continue
        elif t == span.t:
            repeats += 1
        charge += (t - span.t) * (current + span.current) / 2
        span.t, span.current = t, current
        rows += 1
        unmeasured += math.isnan(values[log.measurement])
    seconds = SECONDS_PER_UNIT.get(log.time_unit) if log.signer else None
    duration = max(span.t - span.start for span in spans.values()) * (seconds or 1.0)
    if not math.isfinite(duration + charge * (seconds or 1.0)):
        raise InputError(
            f"{log.name}: its numbers are too large to add up; check the columns and their units"
        )
    report: Report = {
        "file": log.name,
        "kind": "battery" if log.signer else "indicator",
        "adapter": log.adapter.name if log.adapter else None,
        "columns": _columns(log),
        "row_rate_hz": log.row_rate_hz,
        "rows": rows,
        "repeated_times": repeats,
        "without_measurement": unmeasured,
        "units": len(spans),
        "duration": duration,
        "time_unit": "s" if seconds else log.time_unit,
        "skipped": skipped,
    }
    if log.signer:
        report["sign"], report["sign_reason"] = log.signer.explain()
    return report | ({"charge_ah": charge * seconds / 3600} if seconds else {})


def _columns(log: Log) -> Report:
    layout, found = log.layout, {}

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
    add("state", log.state_column)
    add("unit", layout.unit_under_test)
    return found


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
