"""Learn a health index from many sensors: 0 for a young unit, and 1 at failure, whichever way it fails.

The sensors are first mixed so that their noises are equal and independent. The few directions in which units
then move over their lives hold all that can be known. The index is the one along which they all end alike,
and the others are fault signatures.
"""

from collections.abc import Collection, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from pfstream.dynamics.wear.fleet_curve import SIGNATURES
from pfstream.errors import InputError
from pfstream.indicators.fusion import SMALLEST
from pfstream.ingest.logs import Run
from pfstream.settings import Table
from pfstream.weighted import Array, Flags

# The values in this file are judgements, checked on the fleets of docs/explanation/wear-accuracy.md and on
# simulated ones.
YOUNG, WORN = 0.15, 0.04
"""The shares of a unit's rows, at its start and at its end, between which its rise is measured."""
LEAST_RISE, LEAST_SIGNATURE = 0.8, 1.5
"""How far a sensor and a signature must move over a life to be kept, in sd of their noise."""
MOST_SENSORS, UNITS_FOR_A_SIGNATURE = 30, 5
# The sensors' noises are taken to be this much less correlated than they seem.
SHRINKAGE = 0.05
PEERS, ROUNDS = 8, 3
# A unit is censored if it ends this many sd, and at least this share, short of the failures.
SHORT_BY_SD, SHORT_BY_SHARE = 4.0, 0.3


class HealthIndex(NamedTuple):
    names: list[str]
    logs: Flags
    centres: Array
    sds: Array
    weights: Array
    """A row for each sensor; a column for the index, and one for each signature."""
    rises: Array
    """How far each sensor moves over a life, in sd of its noise."""

    def standardised(self, run: Run) -> Array:
        return (_levels(run, self.names, self.logs) - self.centres) / self.sds

    def readings(self, run: Run) -> Array:
        return np.asarray(self.standardised(run) @ self.weights)

    def section(self, runs: Sequence[Run]) -> Table:
        """Its part of a model's `[indicator]`."""
        terms = {
            name: {"weight": weight, "centre": centre, "sd": sd, "log": log}
            | ({"signatures": signatures} if signatures else {})
            for name, log, centre, sd, (weight, *signatures) in zip(
                self.names, *(each.tolist() for each in self[1:5]), strict=True
            )
        }
        rows = np.vstack([self.standardised(run) for run in runs])
        return {"terms": terms, "moments": np.round(rows.T @ rows / len(rows), 3).tolist()}


def learn_health_index(runs: Sequence[Run], names: Sequence[str]) -> HealthIndex:
    """From runs that all ended in failure."""
    index, rises = _whitened(runs, names)
    _, sizes, axes = np.linalg.svd(rises / np.sqrt(len(runs)), full_matrices=False)
    most = min(1 + len(SIGNATURES), max(len(runs) // UNITS_FOR_A_SIGNATURE, 1))
    axes = axes[: np.clip(np.count_nonzero(sizes > LEAST_SIGNATURE), 1, most)].T
    rises = rises @ axes
    # The least sum of a reading's noise and of the units' differences at their ends.
    towards_end = np.linalg.solve(rises.T @ rises / len(runs) + np.eye(axes.shape[1]), rises.mean(axis=0))
    turned = np.linalg.qr(np.column_stack([towards_end, np.eye(len(towards_end))]))[0]
    end = float(rises.mean(axis=0) @ turned[:, 0])
    return index._replace(weights=index.weights @ axes @ turned / (end if abs(end) > 0.1 else 0.1))


def shows_wear(runs: Sequence[Run], names: Collection[str]) -> bool:
    """Whether any sensor moves further over a run than its noise would take it."""
    return bool(_whitened(runs, list(names))[0].rises.max() > LEAST_SIGNATURE)


def ended_early(runs: Sequence[Run], names: Sequence[str]) -> Flags:
    """Which runs stop with their index clearly short of where the others fail."""
    # The index must be learnt from failures of every mode, so start with those that rose as far as their
    # like.
    rises = _whitened(runs, names)[1]
    sizes = np.linalg.norm(rises, axis=1) + 1e-100
    is_worn = sizes > 0.25 * np.quantile(sizes, 0.75)
    likeness = (rises / sizes[:, None]) @ (rises / sizes[:, None])[is_worn].T
    failed = sizes > 0.6 * np.quantile(sizes[is_worn][np.argsort(-likeness)[:, :PEERS]], 0.75, axis=1)
    for _ in range(ROUNDS):
        index = learn_health_index(list(compress(runs, failed)), names)
        ends = np.array([rows[-_count(rows, WORN) :, 0].mean() for rows in map(index.readings, runs)])
        # Stopping early only lowers a unit's end, so the higher ones show how much failures differ.
        middle, high = np.quantile(ends[failed], [0.6, 0.95])
        sd = (high - middle) / 1.39
        failed = ends >= middle - max(SHORT_BY_SD * sd, SHORT_BY_SHARE * middle)
    return np.asarray(~failed)


def _whitened(runs: Sequence[Run], names: Sequence[str]) -> tuple[HealthIndex, Array]:
    """The sensors that move, with weights that give them independent unit noises; and each unit's rise."""
    if not (names := [name for name in names if any(np.ptp(run.values[name]) for run in runs)]):
        raise InputError(
            f"{runs[0].name}: only its operating conditions change; give a sensor that shows wear"
        )
    logs = np.array([_is_multiplied([run.values[name] for run in runs]) for name in names])
    levels = [_levels(run, names, logs) for run in runs]
    starts = np.array([rows[: _count(rows, YOUNG)].mean(axis=0) for rows in levels])
    rises = np.array([rows[-_count(rows, WORN) :].mean(axis=0) for rows in levels]) - starts
    steps = np.vstack([np.diff(rows, axis=0) for rows in levels]) / np.sqrt(2)
    sds = np.sqrt(np.mean(steps**2, axis=0))
    sizes = np.sqrt(np.mean(rises**2, axis=0)) / sds
    count = int(np.clip(np.count_nonzero(sizes > LEAST_RISE), 1, MOST_SENSORS))
    kept = np.sort(np.argsort(-sizes)[:count])
    noises = steps[:, kept] / sds[kept]
    correlation = (1 - SHRINKAGE) * noises.T @ noises / len(noises) + SHRINKAGE * np.eye(count)
    weights = np.asarray(np.linalg.inv(np.linalg.cholesky(correlation)).T)
    index = HealthIndex(
        [names[k] for k in kept], logs[kept], starts.mean(axis=0)[kept], sds[kept], weights, sizes[kept]
    )
    return index, (rises / sds)[:, kept] @ weights


def _is_multiplied(series: Sequence[Array]) -> bool:
    """Whether a sensor's noise grows with its level, so that its logarithm's is steadier."""

    def growth(each: Array) -> float:
        bends, third = np.abs(np.diff(each, 2)), len(each) // 3
        return float(np.log((bends[-third:].mean() + 1e-100) / (bends[:third].mean() + 1e-100)))

    if not all((each > 0).all() for each in series):
        return False
    plain, logged = (abs(np.median([growth(scale(each)) for each in series])) for scale in (np.abs, np.log))
    return bool(logged + 0.1 < plain)


def _levels(run: Run, names: Sequence[str], logs: Flags) -> Array:
    rows = np.column_stack([run.values[name] for name in names])
    return np.where(logs, np.log(np.maximum(rows, SMALLEST)), rows)


def _count(rows: Array, share: float) -> int:
    return max(round(share * len(rows)), 2)
