"""Backtest variants of a model on every run.

A variant is a label, and the settings that it changes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count, groupby, product
from typing import NamedTuple

from pfstream.dynamics.battery.model import Battery
from pfstream.errors import InputError
from pfstream.evaluation.scoring import (
    Backtest,
    Criteria,
    Scores,
    backtest,
    energy_gauge,
    mean_scores,
    records_of,
    rows_until,
    score,
)
from pfstream.evaluation.truth import Truth
from pfstream.filters import FILTERS, filters_for
from pfstream.filters.resampling import RESAMPLERS
from pfstream.forecast import FORECASTERS
from pfstream.ingest.logs import Run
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
        elif model.filter_method == "curve":  # it never resamples, and no other filter suits its kind
            filters = ["curve"]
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
    logs = [[truths[place] for place in places] for places in places_by_log(truths)]
    total, done = len(variants) * sum(rows_until(*_extent(log)) for log in logs), count(1)

    def tick() -> None:
        report(next(done) / total)

    def judged(variant: Variant, records: list[Backtest], is_default: bool = False) -> Result:
        scores = [score(record, truth, criteria) for record, truth in zip(records, truths, strict=True)]
        return Result(variant, records, scores, is_default)

    def tracked(varied: Model, log: Sequence[Truth]) -> list[Backtest]:
        starts = {float(truth.discharge.logged_t[0]) for truth in log if truth.discharge}
        whole = backtest(varied, *_extent(log), seed, tick, starts)
        return records_of(whole, log) if starts else [whole]

    results = []
    for variant, varied in variants:
        records = [record for log in logs for record in tracked(varied, log)]
        results.append(judged(variant, records, is_default=_is_as_set(varied, model)))
    if model.dynamics.event == "end_of_discharge":
        pairs = zip(truths, results[0].records, strict=True)
        results.append(judged(Variant(GAUGE, {}), [_gauge(model, *pair) for pair in pairs]))
    return Comparison(model, seed, criteria, truths, results)


def first_scored(truths: Sequence[Truth], most: int) -> list[Truth]:
    """Cut each long log after so many discharges that reached their end."""
    kept: list[Truth] = []
    for places in places_by_log(truths):
        scored = [place for place in places if truths[place].failed]
        kept += truths[places[0] : (scored[most - 1] if len(scored) > most else places[-1]) + 1]
    return kept


def places_by_log(truths: Sequence[Truth]) -> list[list[int]]:
    """The positions of the runs that one tracker follows: a long log's discharges, or a run alone."""
    keys = [id(truth.discharge.log if truth.discharge else truth) for truth in truths]
    return [list(places) for _, places in groupby(range(len(keys)), keys.__getitem__)]


def _extent(log: Sequence[Truth]) -> tuple[Run, float]:
    """What to track, and until when. Nothing after the last discharge that is scored can change a score."""
    last = next((truth for truth in reversed(log) if truth.failed), log[0])
    return last.discharge.log if last.discharge else last.run, last.end


def _gauge(model: Model, truth: Truth, record: Backtest) -> Backtest:
    pack = model.dynamics
    energy = pack.usable_energy_j()  # type: ignore[attr-defined]
    if truth.discharge and record.first_estimate and isinstance(pack, Battery):
        # A gauge that never learnt that its pack had aged would be too easy to beat.
        energy *= record.first_estimate[1]["capacity_ah"].mean / pack.capacity_ah
    return energy_gauge(truth.run, energy, record)
