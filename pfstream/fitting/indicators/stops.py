"""Tell from a table when a machine stood still: its speed, and most of its sensors, are near zero."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from pfstream.ingest.logs import Run
from pfstream.weighted import Array

# A column is near zero under this share of its usual level. While running, it must stay over the second.
NEAR_ZERO, WELL_ABOVE = 0.12, 0.2


def without_stops(runs: Sequence[Run], names: Sequence[str]) -> tuple[list[Run], int]:
    """The runs less the rows in which many columns are near zero, and their time; and how many those are."""
    columns = {name: np.abs(np.concatenate([run.values[name] for run in runs])) for name in names}
    usual = {name: float(np.quantile(column, 0.75)) for name, column in columns.items()}
    # A column that wears up from nothing passes through every level. One that stops has a gap.
    gapped = [name for name in names if _share_between(columns[name], usual[name]) < 0.01]
    kept = []
    for run in runs:
        low = sum(np.abs(run.values[name]) < NEAR_ZERO * usual[name] for name in gapped)
        # Two settings may well be zero together in a running machine, unless there is little else.
        runs_on = np.broadcast_to(low < max(min(len(names) / 2, 3), len(names) / 3, 2), run.t.shape)
        t = run.t - (np.diff(run.t, prepend=run.t[0]) * ~runs_on).cumsum()
        kept.append(
            replace(run, t=t[runs_on], values={name: each[runs_on] for name, each in run.values.items()})
        )
    return kept, sum(len(run.t) for run in runs) - sum(len(run.t) for run in kept)


def stopped_below(runs: Sequence[Run], names: Collection[str]) -> dict[str, float]:
    """For each column that stays well above zero in these running rows, the level that counts as zero."""
    columns = {name: np.concatenate([run.values[name] for run in runs]) for name in names}
    usual = {name: float(np.median(column)) for name, column in columns.items()}
    return {
        name: NEAR_ZERO * usual[name] for name in names if columns[name].min() > WELL_ABOVE * usual[name] > 0
    }


def _share_between(column: Array, usual: float) -> float:
    return float(np.mean((column >= NEAR_ZERO * usual) & (column < WELL_ABOVE * usual)))
