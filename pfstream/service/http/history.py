"""What the routes `history` and `record` answer, and the record as metrics."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from prometheus_client.core import GaugeMetricFamily, Metric

from pfstream.errors import InputError, SampleRefused
from pfstream.evaluation.record import Tally
from pfstream.ingest.live.payloads import unix_seconds
from pfstream.sample import SECONDS_PER_UNIT
from pfstream.service.assets.output import AssetSummary
from pfstream.service.storage.history import Row, Selection, read_history
from pfstream.tracker.results import SCHEMA, Message

RECORD_GAUGES = (
    ("runs", "runs", "Runs whose answers have been judged."),
    ("answers", "answers", "Answers that have been judged."),
    ("error_ratio", "error", "Mean error of the predicted end, as a share of a run."),
    ("coverage_ratio", "coverage", "Share of the judged 95% intervals that held."),
)


def read_selection(query: Mapping[str, str], summary: AssetSummary) -> Selection:
    """Raises `InputError`. An empty value is an absent one, as a form sends it."""
    unit = summary.model.time_unit if summary.model else "s"
    first, last = (_read_time(name, query.get(name), unit) for name in ("from", "to"))
    if first is not None and last is not None and first > last:
        raise InputError("from is later than to; swap them")
    bounds = -math.inf if first is None else first, math.inf if last is None else last
    return Selection(*bounds, *(_read_count(name, query.get(name)) for name in ("life", "run")))


def _read_time(name: str, text: str | None, unit: str) -> float | None:
    if not text:
        return None
    with suppress(ValueError):
        if math.isfinite(number := float(text)):
            return number
    if unit not in SECONDS_PER_UNIT:
        raise InputError(f"{name} is not a number; this asset's model counts {unit}s, so give one such as 50")
    with suppress(SampleRefused):
        return unix_seconds(text) / SECONDS_PER_UNIT[unit]
    cure = f"give a number in {unit}, as t is, or a date such as 2030-01-31T08:00:00Z (write + as %2B)"
    raise InputError(f"{name} is not a time; {cure}")


def _read_count(name: str, text: str | None) -> int | None:
    if text and not (text.isdecimal() and len(text) < 16 and int(text)):
        raise InputError(f"{name} is not a count; give a whole number from 1")
    return int(text) if text else None


def history_message(summary: AssetSummary, rows: Iterable[Row], selection: Selection) -> Message:
    lists = read_history(rows, selection)
    units = {item["time_unit"] for items in lists.values() for item in items} - {None}
    return _envelope("history", summary) | ({"time_unit": units.pop()} if len(units) == 1 else {}) | lists


def record_message(summary: AssetSummary, rows: Iterable[Row], fleet: Sequence[AssetSummary]) -> Message:
    models, of_fleet = summary.record.models, _by_model(fleet)
    runs = read_history((row for row in rows if row.series in ("runs", "lives")), Selection())["runs"]
    return _envelope("record", summary) | {
        **Tally.total(models.values()).to_message(),
        "intervals_missing": summary.intervals_missing,
        "models": {name: tally.to_message() for name, tally in models.items()},
        "fleet": {
            name: tally.to_message()
            for name, tally in of_fleet.items()
            if name in models or (summary.model and name == summary.model.name)
        },
        "past_runs": runs,
    }


def record_metrics(summaries: Sequence[AssetSummary], per_asset: bool) -> Iterator[Metric]:
    """These are gauges, because a failure that clears is taken off the record again."""
    yield from _gauges("model_record", ["model"], {(name,): x for name, x in _by_model(summaries).items()})
    if not per_asset:
        return
    tallies = {(each.asset, name): tally for each in summaries for name, tally in each.record.models.items()}
    yield from _gauges("record", ["asset", "model"], tallies)
    missing = GaugeMetricFamily(
        "pfstream_intervals_missing", "1 while the intervals keep missing.", labels=["asset"]
    )
    for summary in summaries:
        if summary.record.models:
            missing.add_metric([summary.asset], int(summary.intervals_missing))
    yield missing


def _gauges(prefix: str, labels: list[str], tallies: Mapping[Any, Tally]) -> Iterator[Metric]:
    for name, figure, meaning in RECORD_GAUGES:
        gauge = GaugeMetricFamily(f"pfstream_{prefix}_{name}", meaning, labels=labels)
        for values, tally in tallies.items():
            gauge.add_metric(values, getattr(tally, figure))
        yield gauge


def _by_model(summaries: Iterable[AssetSummary]) -> dict[str, Tally]:
    tallies: dict[str, list[Tally]] = {}
    for summary in summaries:
        for name, tally in summary.record.models.items():
            tallies.setdefault(name, []).append(tally)
    return {name: Tally.total(each) for name, each in tallies.items()}


def _envelope(kind: str, summary: AssetSummary) -> Message:
    unit = summary.model and summary.model.time_unit
    return {"schema": SCHEMA, "type": kind, "asset": summary.asset, "time_unit": unit}
