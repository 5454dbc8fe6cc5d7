"""A comparison as JSON for programs, and as a table for people."""

from collections.abc import Iterator, Sequence
from typing import Any

from pfstream.evaluation.backtest import Backtest
from pfstream.evaluation.comparison import Comparison, Result
from pfstream.evaluation.metrics import LATEST_END, Scores, checkpoints
from pfstream.evaluation.truth import Truth

SCHEMA = 1

_HEADINGS = ("error", "RUL error", "coverage", "width", "score", "α-λ", "horizon", "predictions", "CPU s")
_FORMATS = (".1%", ".1%", ".2f", ".1%", ".1%", ".2f", ".0%", ",", ".2f")


def as_json(comparison: Comparison, notes: Sequence[str] = ()) -> dict[str, Any]:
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
            }
            for truth, record in _tracked(comparison)
        ],
        "variants": [_variant_json(result, comparison) for result in comparison.results],
        "notes": [*notes, *_notes(comparison)],
    }


def as_lines(comparison: Comparison, notes: Sequence[str] = ()) -> Iterator[str]:
    yield from endings(comparison)
    yield ""
    table = rows(comparison)
    label_width, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    for label, *cells in table:
        yield "  ".join([label.ljust(label_width), *map(str.rjust, cells, widths)])
    yield ""
    yield from footnotes(comparison, notes)


def endings(comparison: Comparison) -> Iterator[str]:
    for truth, record in _tracked(comparison):
        ending = f"{truth.outcome} at {truth.end:.15g} {truth.run.time_unit} ({truth.why})"
        skipped = f"; rows skipped: {count:,}" if (count := _skipped(truth, record)) else ""
        yield f"{truth.run.name}: {ending}{'' if truth.failed else ', so not scored'}{skipped}"


def rows(comparison: Comparison) -> list[tuple[str, ...]]:
    return [("", *_HEADINGS), *map(_cells, comparison.results)]


def footnotes(comparison: Comparison, notes: Sequence[str] = ()) -> Iterator[str]:
    criteria = comparison.criteria
    if any(result.is_default for result in comparison.results):
        yield "* The model as it is set."
    shares = ", ".join(f"{100 * share:g}" for share in criteria.checkpoints)
    yield f"Judged at {shares}% of each life. RUL error is a share of the time left; other % are of the life."
    yield "Coverage, width and score are of the 95% interval; the score is its width plus 40 times any miss."
    yield f"α-λ: how often the RUL error is within {100 * criteria.alpha:g}%."
    yield f"Horizon: how long before the end the error came within {100 * criteria.band:g}% for good."
    yield from (f"Note: {note}." for note in (*notes, *_notes(comparison)))


def _variant_json(result: Result, comparison: Comparison) -> dict[str, Any]:
    runs = [
        {
            "name": truth.run.name,
            **_figures(scores, [record]),
            "checkpoints": [point._asdict() for point in checkpoints(record, truth, comparison.criteria)],
        }
        for truth, record, scores in zip(comparison.truths, result.records, result.scores, strict=True)
    ]
    figures = _figures(result.mean, result.records)
    return {**result.variant._asdict(), "default": result.is_default, **figures, "runs": runs}


def _figures(scores: Scores, records: Sequence[Backtest]) -> dict[str, Any]:
    return scores._asdict() | {
        "samples": sum(len(record.t) for record in records),
        "predictions": sum(len(record.predictions) for record in records),
        "cpu_seconds": round(sum(record.cpu_seconds for record in records), 4),
    }


def _cells(result: Result) -> tuple[str, ...]:
    figures = _figures(result.mean, result.records)
    shown = zip((*result.mean, figures["predictions"], figures["cpu_seconds"]), _FORMATS, strict=True)
    label = result.variant.label + " *" * result.is_default
    return (label, *("-" if figure is None else format(figure, spec) for figure, spec in shown))


def _notes(comparison: Comparison) -> Iterator[str]:
    criteria, unit = comparison.criteria, comparison.model.time_unit
    if not all(truth.failed for truth in comparison.truths):
        yield "a censored run is not scored; if it did fail, say so with --outcome failed or --end"
    for truth, record in _tracked(comparison):
        points = checkpoints(record, truth, criteria)
        if truth.failed and len(points) < len(criteria.checkpoints):
            yield f"{truth.run.name} stops before its stated end: it reaches {len(points)} of the checkpoints"
        # Such as a current of the wrong sign, which explains a bad score.
        for event in {event.name: event for event in reversed(record.events)}.values():
            if event.name != "failure_reached":
                yield f"{truth.run.name}, at {event.t:.15g} {unit}: {event.message}"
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


def _tracked(comparison: Comparison) -> Iterator[tuple[Truth, Backtest]]:
    """Each run with the first variant's record, for what does not depend on the variant."""
    return zip(comparison.truths, comparison.results[0].records, strict=True)


def _skipped(truth: Truth, record: Backtest) -> int:
    return truth.run.skipped + record.refused
