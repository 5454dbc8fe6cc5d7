"""Find the conditions that drive wear, and how hard.

Time is stretched by a pace that grows exponentially with each such condition. The right pace is the one at
which the units take most nearly the same time over each stage of their wear.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from pfstream.fitting.indicators.conditions import MARGIN, describe_column
from pfstream.indicators.conditions import ConditionSettings
from pfstream.ingest.logs import Run
from pfstream.weighted import Array

STAGES = np.array([0.2, 0.5])
"""The shares of a unit's own rise at which its stages end, before the last."""
# What a condition's whole range may add to the log of the pace.
EFFECTS = np.linspace(-4, 4, 81)
# A condition must raise the log likelihood by this much: odds of about 3,000 to 1, as many are tried.
EVIDENCE = 8.0
MOST_DRIVING = 3


def find_pace(
    runs: Sequence[Run], indices: Sequence[Array], candidates: Sequence[str], known: ConditionSettings | None
) -> ConditionSettings | None:
    """The `known` conditions with their effect on wear, and any more that have one. None if none has."""
    columns = dict(known.columns) if known else {}
    described = {
        name: columns[name]
        if name in columns and columns[name].acts
        else describe_column(column, False, MARGIN)
        for name in candidates
        if np.ptp(column := np.concatenate([run.values[name] for run in runs]))
    }
    levels = {
        name: np.concatenate([(run.values[name] - column.centre) / column.scale for run in runs])
        for name, column in described.items()
    }
    steps = np.concatenate([np.diff(run.t, prepend=run.t[0]) for run in runs])
    starts = np.cumsum([0, *(len(run.t) for run in runs[:-1])])
    ends = starts[:, None] + np.array([_stage_ends(index) for index in indices])

    def likelihood(effects: Mapping[str, float]) -> float:
        pace = np.exp(sum((effect * levels[name] for name, effect in effects.items()), start=np.zeros(1)))
        spans = np.diff((steps * pace).cumsum()[ends])
        return -0.5 * len(runs) * float(np.log(np.log(spans + 1e-3 * spans.mean()).var(axis=0) + 1e-4).sum())

    effects: dict[str, float] = {}
    for _ in range(min(MOST_DRIVING, len(runs) // 5, len(levels))):
        trials = [effects | {name: effect} for name in levels if name not in effects for effect in EFFECTS]
        if likelihood(best := max(trials, key=likelihood)) < likelihood(effects) + EVIDENCE:
            break
        effects = best
        for name in effects:
            effects = max((effects | {name: effect} for effect in EFFECTS), key=likelihood)
    if not any(effects.values()):
        return None
    columns |= {name: described[name].model_copy(update={"wear": float(e)}) for name, e in effects.items()}
    mean = np.average(np.exp(sum(effect * levels[name] for name, effect in effects.items())), weights=steps)
    others = (
        known.model_dump(exclude={"columns": True, "usual_pace": True, "effects": set(effects)})
        if known
        else {}
    )
    return ConditionSettings(columns=columns, usual_pace=1 / float(mean), **others)


def _stage_ends(index: Array) -> list[int]:
    """Rows, from the first to the last. Counting the rows below a level makes the noise cancel."""
    tail = max(len(index) // 30, 1)
    start, end = np.median(index[: math.ceil(len(index) / 10)]), index[-tail:].mean()
    below = np.sort(index).searchsorted(start + STAGES * abs(end - start))
    return [0, *np.minimum(below, len(index) - 1).tolist(), len(index) - 1]
