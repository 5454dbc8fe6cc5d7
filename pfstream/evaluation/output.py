"""Gives a comparison as JSON, or as tables with notes."""

from collections.abc import Iterator, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from pfstream.evaluation import meaning
from pfstream.evaluation.comparison import Comparison, Result, Variant, places_by_log
from pfstream.evaluation.discharges import account
from pfstream.evaluation.record import LATEST_END
from pfstream.evaluation.scoring import (
    Backtest,
    Criteria,
    Scores,
    checkpoints,
    in_distance,
    mean_scores,
    score,
)
from pfstream.evaluation.truth import Truth
from pfstream.words import exact_moment

SCHEMA = 1
# A long log's table of discharges has at most this many rows.
MOST_GROUPS = 8
# These events explain no score. Nor does `recharged`, in a log that was split at its charges.
_ROUTINE = ("failure_reached", "discharge_ended")

_HEADINGS = ("error", "RUL error", "coverage", "width", "score", "α-λ", "horizon", "predictions", "CPU s")
_FORMATS = (".1%", ".1%", ".2f", ".1%", ".1%", ".2f", ".0%", ",", ".2f")


def json_of(comparison: Comparison, notes: Sequence[str] = ()) -> dict[str, Any]:
    return {
        "schema": SCHEMA,
        "model": comparison.model.name,
        "time_unit": comparison.model.time_unit,
        "seed": comparison.seed,
        "criteria": comparison.criteria._asdict(),
        "runs": [
            {
                "name": truth.run.name,
                "outcome": truth.outcome,
                "why": truth.why,
                "start": truth.start,
                "end": truth.end,
                "skipped": _skipped(truth, record),
                "log": (truth.discharge.log if truth.discharge else truth.run).name,
                "logged_start": float(truth.discharge.logged_t[0]) if truth.discharge else truth.start,
                "distance_km": in_distance(record, truth)[1].life if record.range_km else None,
            }
            for truth, record in _tracked(comparison)
        ],
        "variants": [_variant_json(result, comparison) for result in comparison.results],
        "notes": [*notes, *_notes(comparison)],
    }


def lines_of(comparison: Comparison, notes: Sequence[str] = ()) -> Iterator[str]:
    yield from endings(comparison)
    yield ""
    for table in table_rows(comparison), *range_tables(comparison), *_discharge_tables(comparison):
        label_width, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
        for label, *cells in table:
            yield "  ".join([label.ljust(label_width), *map(str.rjust, cells, widths)])
        yield ""
    yield from footnotes(comparison, notes)


def endings(comparison: Comparison) -> Iterator[str]:
    for places in places_by_log(truths := comparison.truths):
        truth, record = truths[places[0]], comparison.results[0].records[places[0]]
        if truth.discharge:
            yield account(truth.discharge.log, len(places), sum(truths[place].failed for place in places))
            continue
        ending = f"{truth.outcome} at {exact_moment(truth.end, truth.run.time_unit)} ({truth.why})"
        skipped = f"; rows skipped: {count:,}" if (count := _skipped(truth, record)) else ""
        yield f"{truth.run.name}: {ending}{'' if truth.failed else ', so not scored'}{skipped}"


def table_rows(comparison: Comparison) -> list[tuple[str, ...]]:
    return [("", *_HEADINGS), *map(_cells, comparison.results)]


def range_tables(comparison: Comparison) -> Iterator[list[tuple[str, ...]]]:
    """One table of the range's scores, if any run has a true range."""
    means = [mean_scores(_range_scores(result, comparison)) for result in comparison.results]
    if means[0].error is not None:
        rows = [
            (_label(result), *_formatted(mean))
            for result, mean in zip(comparison.results, means, strict=True)
        ]
        yield [("range", *_HEADINGS[: len(Scores._fields)]), *rows]


def _range_scores(result: Result, comparison: Comparison) -> list[Scores]:
    pairs = zip(result.records, comparison.truths, strict=True)
    return [score(*in_distance(record, truth), comparison.criteria) for record, truth in pairs]


def _discharge_tables(comparison: Comparison) -> Iterator[list[tuple[str, ...]]]:
    """One variant's scores through each long log, which show what it learnt."""
    truths, result = comparison.truths, _main_result(comparison)
    for places in places_by_log(truths):
        scored = [place for place in places if truths[place].failed]
        if not scored or not (discharge := truths[places[0]].discharge):
            continue
        rows: list[tuple[str, ...]] = [
            (f"{PurePath(discharge.log.name).name}, {result.variant.label}", *_HEADINGS)
        ]
        for group in np.array_split(scored, min(len(scored), MOST_GROUPS)):
            first, last = (truths[place].run.name.rpartition(" ")[2] for place in group[[0, -1]])
            label = f"discharge {first}" if first == last else f"discharges {first} to {last}"
            records, scores = [result.records[k] for k in group], [result.scores[k] for k in group]
            rows.append(_cells(Result(Variant(label, {}), records, scores)))
        yield rows


def footnotes(comparison: Comparison, notes: Sequence[str] = ()) -> Iterator[str]:
    """What the tables show, then how to read them, then the notes."""
    result = _main_result(comparison)
    if result.is_default:
        yield "* The model as it is set."
    yield from meaning.verdict("it" if result.is_default else result.variant.label, result.scores)
    yield ""
    yield from meaning.legend(comparison.criteria)
    if any(truth.discharge for truth in comparison.truths):
        yield "In a long log, a life is one discharge's time in use. One tracker follows the whole log."
    if any(range_tables(comparison)):
        yield "The range is judged in the same way, with the distance to the end in place of the life."
    yield from (f"Note: {note}." for note in (*notes, *_notes(comparison)))


def _main_result(comparison: Comparison) -> Result:
    """The model as it is set, if that was run."""
    return next((each for each in comparison.results if each.is_default), comparison.results[0])


def _variant_json(result: Result, comparison: Comparison) -> dict[str, Any]:
    runs = [
        {
            "name": truth.run.name,
            **_figures(scores, [record]),
            "checkpoints": [point._asdict() for point in checkpoints(record, truth, comparison.criteria)],
            "range_km": _range_json(*in_distance(record, truth), comparison.criteria),
        }
        for truth, record, scores in zip(comparison.truths, result.records, result.scores, strict=True)
    ]
    figures, ranges = _figures(result.mean, result.records), mean_scores(_range_scores(result, comparison))
    figures["range_km"] = None if ranges.error is None else ranges._asdict()
    return {**result.variant._asdict(), "default": result.is_default, **figures, "runs": runs}


def _range_json(record: Backtest, truth: Truth, criteria: Criteria) -> dict[str, Any] | None:
    points = [
        {"share": share, "covered": covered, "low": low, "median": median, "high": high}
        for share, covered, low, median, high in checkpoints(record, truth, criteria)
    ]
    return score(record, truth, criteria)._asdict() | {"checkpoints": points} if points else None


def _figures(scores: Scores, records: Sequence[Backtest]) -> dict[str, Any]:
    return scores._asdict() | {
        "samples": sum(len(record.t) for record in records),
        "predictions": sum(len(record.predictions) for record in records),
        "cpu_seconds": round(sum(record.cpu_seconds for record in records), 4),
    }


def _cells(result: Result) -> tuple[str, ...]:
    figures = _figures(result.mean, result.records)
    return _label(result), *_formatted((*result.mean, figures["predictions"], figures["cpu_seconds"]))


def _label(result: Result) -> str:
    return result.variant.label + " *" * result.is_default


def _formatted(figures: Sequence[float | None]) -> list[str]:
    return ["-" if x is None else format(x, spec) for x, spec in zip(figures, _FORMATS, strict=False)]


def _notes(comparison: Comparison) -> Iterator[str]:
    criteria, unit = comparison.criteria, comparison.model.time_unit
    censored = [truth for truth in comparison.truths if not truth.failed]
    if any(not truth.discharge for truth in censored):
        yield "a censored run is not scored; if it did fail, say so with --outcome failed or --end"
    if any(truth.discharge for truth in censored):
        yield "a discharge that stops short of the cut-off is not scored; a higher --threshold scores more"
    for truth, record in _tracked(comparison):
        points = checkpoints(record, truth, criteria)
        if truth.failed and len(points) < len(criteria.checkpoints):
            yield f"{truth.run.name} stops before its stated end: it reaches {len(points)} of the checkpoints"
    for places in places_by_log(comparison.truths):
        truth = comparison.truths[places[0]]
        name = truth.discharge.log.name if truth.discharge else truth.run.name
        events = [event for place in places for event in comparison.results[0].records[place].events]
        # An event, such as a current of the wrong sign, may explain a bad score.
        for event in {event.name: event for event in reversed(events)}.values():
            if event.name not in _ROUTINE and not (truth.discharge and event.name == "recharged"):
                yield f"{name}, at {exact_moment(event.t or 0.0, unit)}: {event.message}"
    for result in comparison.results:
        unanswered = sum(
            point.median >= truth.start + LATEST_END * truth.life
            for truth, record in zip(comparison.truths, result.records, strict=True)
            for point in checkpoints(record, truth, criteria)
        )
        if unanswered:
            yield (
                f"{result.variant.label} foresaw no end within {LATEST_END:g} lives at {unanswered} of "
                f"the checkpoints; each counts as {LATEST_END:g} lives"
            )
    yield from meaning.caution(comparison.results[0].scores)


def _tracked(comparison: Comparison) -> Iterator[tuple[Truth, Backtest]]:
    """Each run with the first variant's record, for what does not depend on the variant."""
    return zip(comparison.truths, comparison.results[0].records, strict=True)


def _skipped(truth: Truth, record: Backtest) -> int:
    return truth.run.skipped + record.refused
