"""Every variant on every run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count

from pfstream.evaluation.backtest import Backtest, backtest, rows_until
from pfstream.evaluation.gauge import energy_gauge
from pfstream.evaluation.metrics import Criteria, Scores, mean_scores, score
from pfstream.evaluation.truth import Truth
from pfstream.evaluation.variants import Variant, is_as_set
from pfstream.model import Model

GAUGE = "energy-gauge"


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
        results.append(judged(variant, records, is_default=is_as_set(varied, model)))
    if model.dynamics.event == "end_of_discharge":
        energy = model.dynamics.usable_energy_j()  # type: ignore[attr-defined]
        pairs = zip(truths, results[0].records, strict=True)
        results.append(judged(Variant(GAUGE, {}), [energy_gauge(t.run, energy, each) for t, each in pairs]))
    return Comparison(model, seed, criteria, truths, results)
