"""What a backtest's figures mean, and how far to trust them, in plain words."""

import math
from collections.abc import Iterator, Sequence
from statistics import fmean, stdev

from pfstream.evaluation.scoring import Criteria, Scores

# A run's answers err together, so it is the runs that count. With fewer, one run moves coverage by over 0.1.
ENOUGH_RUNS = 10
# Intervals are called too narrow if the coverage is under this by two standard errors.
FAIR_COVERAGE = 0.9


def verdict(subject: str, scores: Sequence[Scores]) -> Iterator[str]:
    """The headline figures of one variant, from its scores for each run."""
    if not (errors := [each.error for each in scores if each.error is not None]):
        return
    held = [each.coverage for each in scores if each.coverage is not None]
    spread = f" (standard error {_standard_error(errors):.1%})" if len(errors) > 1 else ""
    error = f"{fmean(errors):.1%} of a life on average{spread}"
    yield f"Over {_runs(len(errors))}, {subject} missed the end by {error}."
    if held:
        is_narrow = len(held) >= ENOUGH_RUNS and fmean(held) + 2 * _standard_error(held) < FAIR_COVERAGE
        cure = (
            " That is too seldom: fit it to more runs like these, or try another kind." if is_narrow else ""
        )
        yield f"Its 95% interval held the end {fmean(held):.0%} of the time.{cure}"


def caution(scores: Sequence[Scores]) -> Iterator[str]:
    if 0 < (count := sum(each.error is not None for each in scores)) < ENOUGH_RUNS:
        yield (
            f"{_runs(count)} cannot tell a good model from a lucky one, since a run's answers tend to be "
            f"right or wrong together; give {ENOUGH_RUNS} or more"
        )


def legend(criteria: Criteria) -> Iterator[str]:
    shares = ", ".join(f"{100 * share:g}" for share in criteria.checkpoints)
    yield f"The answers at {shares}% of each life are judged. Percentages are of the life, unless stated."
    yield "error: how far the predicted end was from the true one. RUL error: the same, over the time left."
    yield "coverage: how often the 95% interval held the true end; 0.95 is ideal. width: how wide it was."
    yield "score: the width plus 40 times any miss. It weighs both, and lower is better."
    yield f"α-λ: how often the RUL error was within {100 * criteria.alpha:g}%."
    yield f"horizon: how long before the end the error came within {100 * criteria.band:g}% for good."


def _standard_error(figures: Sequence[float]) -> float:
    return stdev(figures) / math.sqrt(len(figures))


def _runs(count: int) -> str:
    return "1 run" if count == 1 else f"{count:,} runs"
