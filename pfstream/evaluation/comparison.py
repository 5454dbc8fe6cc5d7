"""Backtest variants of a model on every run, and give the result as JSON or as a table.

A variant is a label, and the settings that it changes.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count, product
from typing import Any, NamedTuple

from pfstream.errors import InputError
from pfstream.evaluation.scoring import (
    LATEST_END,
    Backtest,
    Criteria,
    Scores,
    backtest,
    checkpoints,
    energy_gauge,
    mean_scores,
    rows_until,
    score,
)
from pfstream.evaluation.truth import Truth
from pfstream.filters import FILTERS, filters_for
from pfstream.filters.resampling import RESAMPLERS
from pfstream.forecast import FORECASTERS
from pfstream.model import Model
from pfstream.settings import Table, merge, suggest

ALL, GAUGE = "all", "energy-gauge"


class Variant(NamedTuple):
    label: str
    overrides: Table


def choose_variants(
    model: Model, forecasters: Sequence[str] = (), filters: Sequence[str] = (), resamplers: Sequence[str] = ()
) -> list[Variant]:
    """Every combination of the chosen parts. With none chosen, vary the parts that suit the kind."""
    if not (forecasters or filters or resamplers):
        if model.dynamics.inputs:
            forecasters = [ALL]
        else:
            filters = resamplers = [ALL]
    axes = (
        _forecasters(model, forecasters),
        _filters(model, filters),
        _axis("resampler", resamplers, list(RESAMPLERS), list(RESAMPLERS), "filter", "resampler"),
    )
    return [_combined(parts) for parts in product(*filter(None, axes))]


def _is_as_set(varied: Model, model: Model) -> bool:
    """Whether a variant changes nothing. Naming the kind's default filter is no change."""

    def spelt_out(each: Model) -> Table:
        method = each.settings.filter.method or filters_for(each.dynamics)[0]
        return merge(each.settings.model_dump(), {"filter": {"method": method}})

    return spelt_out(varied) == spelt_out(model)


def _forecasters(model: Model, chosen: Sequence[str]) -> list[Variant]:
    if chosen and not model.dynamics.inputs:
        raise InputError(f"--forecaster: the kind {model.kind} has no load to forecast; leave it out")
    usable = [name for name in FORECASTERS if name != "schedule" or model.settings.forecast.schedule]
    return _axis("forecaster", chosen, list(FORECASTERS), usable, "forecast", "method")


def _filters(model: Model, chosen: Sequence[str]) -> list[Variant]:
    usable = filters_for(model.dynamics)
    for name in chosen:
        if name in FILTERS and name not in usable:
            raise InputError(
                f"--filter {name}: it cannot follow the kind {model.kind}; use {', '.join(usable)}"
            )
    return _axis("filter", chosen, usable, usable, "filter", "method")


def _axis(
    flag: str, chosen: Sequence[str], known: list[str], usable: list[str], section: str, key: str
) -> list[Variant]:
    for name in chosen:
        if name not in (*known, ALL):
            raise InputError(f"--{flag} {name}: no such {flag}; {suggest(name, known)}")
    names = usable if ALL in chosen else dict.fromkeys(chosen)
    return [Variant(name, {section: {key: name}}) for name in names]


def _combined(parts: Sequence[Variant]) -> Variant:
    overrides: Table = {}
    for part in parts:
        overrides = merge(overrides, part.overrides)
    return Variant("/".join(part.label for part in parts), overrides)


@dataclass(frozen=True)
class Result:
    """One row of the comparison, with a record and its scores for each run."""

    variant: Variant
    records: list[Backtest]
    scores: list[Scores]
    is_default: bool = False
    """Whether this variant is the model as it was given."""

    @property
    def mean(self) -> Scores:
        return mean_scores(self.scores)


@dataclass(frozen=True)
class Comparison:
    model: Model
    seed: int
    criteria: Criteria
    truths: Sequence[Truth]
    results: list[Result]


def compare(
    model: Model,
    variants: Sequence[tuple[Variant, Model]],
    truths: Sequence[Truth],
    criteria: Criteria,
    seed: int = 0,
    report: Callable[[float], None] = lambda fraction: None,
) -> Comparison:
    """Each variant comes with the model that it makes. `report` is told the share of the work done."""
    total, done = len(variants) * sum(rows_until(truth.run, truth.end) for truth in truths), count(1)

    def tick() -> None:
        report(next(done) / total)

    def judged(variant: Variant, records: list[Backtest], is_default: bool = False) -> Result:
        scores = [score(record, truth, criteria) for record, truth in zip(records, truths, strict=True)]
        return Result(variant, records, scores, is_default)

    results = []
    for variant, varied in variants:
        records = [backtest(varied, truth.run, truth.end, seed, tick) for truth in truths]
        results.append(judged(variant, records, is_default=_is_as_set(varied, model)))
    if model.dynamics.event == "end_of_discharge":
        energy = model.dynamics.usable_energy_j()  # type: ignore[attr-defined]
        pairs = zip(truths, results[0].records, strict=True)
        results.append(judged(Variant(GAUGE, {}), [energy_gauge(t.run, energy, each) for t, each in pairs]))
    return Comparison(model, seed, criteria, truths, results)


SCHEMA = 1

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
            }
            for truth, record in _tracked(comparison)
        ],
        "variants": [_variant_json(result, comparison) for result in comparison.results],
        "notes": [*notes, *_notes(comparison)],
    }


def lines_of(comparison: Comparison, notes: Sequence[str] = ()) -> Iterator[str]:
    yield from endings(comparison)
    yield ""
    table = table_rows(comparison)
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


def table_rows(comparison: Comparison) -> list[tuple[str, ...]]:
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
        # An event, such as a current of the wrong sign, may explain a bad score.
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
