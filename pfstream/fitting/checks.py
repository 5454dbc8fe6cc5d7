"""Stops a fit whose logs were not read as they were meant, since its model would be wrong and look right."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import median_filter

from pfstream.errors import InputError
from pfstream.ingest.runs import Run
from pfstream.weighted import Array

# These are judgements. Wear is measured as a share of the way from a run's first reading to the threshold.
_MOST_LOST = 0.5
_SOME_WEAR, _MUCH_WEAR = 0.1, 0.5
_AS_NEW = 0.15  # of the wear before
_ROWS = 3  # A level that holds for this many rows is no spike.

_SPLIT = "give each unit a file, or a column that names it (--column unit=NAME)"


@np.errstate(all="ignore")
def check_runs(runs: Sequence[Run], measurement: str, threshold: float) -> list[str]:
    """Raise `InputError` for the first run that nothing should be learnt from. Return the lesser doubts."""
    for run in runs:
        run.require_sorted()
        readings = run.values[measurement]
        known = readings[np.isfinite(readings)]
        start = float(np.median(known[:_ROWS])) if len(known) else threshold
        for cause in _causes(run, measurement, start, threshold):
            raise InputError(f"{run.name}: {cause}")
    files = {run.name.partition(", unit ")[0]: run.doubts for run in runs}
    return [f"{name}: {doubt.message}" for name, doubts in files.items() for doubt in doubts]


def _causes(run: Run, measurement: str, start: float, threshold: float) -> Iterator[str]:
    yield from (doubt.message for doubt in run.doubts if doubt.is_grave)
    if start == threshold:
        return
    wear = (run.values[measurement] - start) / (threshold - start)
    if measurement == "voltage":
        # It moves with the load and with each charge, so only a return from far down counts.
        yield from _restarts(run, wear, start, threshold, _MUCH_WEAR, _AS_NEW)
    else:
        yield from _restarts(run, wear, start, threshold, _least_wear(wear), 0.5)
        yield from _side_by_side(run, threshold - start)
        yield from _renewals(run, wear)
    yield from _lost_time(run, has_failed=bool((wear >= 1).any()))


def _restarts(
    run: Run, wear: Array, start: float, threshold: float, least: float, left: float
) -> Iterator[str]:
    """The time starts again, and so does the wear. When only a logger restarts, the wear goes on.

    The wear must have been over `least`, and no more than the share `left` of it may remain.
    """
    # New rows go on from a restart, which they do not from a late row or from a block sent twice.
    followed = {loss.after for loss in run.losses if loss.rows > 1}
    for back in run.setbacks:
        rows_above = wear[max(back.after - _ROWS, 0) : back.after]
        worn = min((back.reading_above - start) / (threshold - start), np.fmax.reduce(rows_above, initial=0))
        now = (back.reading - start) / (threshold - start)
        is_early = back.t - run.t[0] < (back.t_above - run.t[0]) / 2
        if is_early and back.after in followed and worn > least and now < left * worn:
            yield (
                f"several units seem to be run together: on line {back.line} the time goes back from "
                f"{back.t_above:,.12g} to {back.t:,.12g}, and the reading from {back.reading_above:g} to "
                f"{back.reading:g}; {_SPLIT}"
            )


def _least_wear(wear: Array) -> float:
    """The least that stands out from the noise."""
    bends = np.abs(np.diff(wear[np.isfinite(wear)], 2))
    return max(_SOME_WEAR / 5, 4 * float(np.median(bends))) if len(bends) else _SOME_WEAR


def _side_by_side(run: Run, span: float) -> Iterator[str]:
    """Each time has several rows, and one is steadily above another, as repeated readings would not be."""
    first = {back.after: back for back in reversed(run.setbacks) if back.t == back.t_above}
    if len(first) < max(len(run.t) / 2, 2 * _ROWS):
        return
    late = [first[row] for row in sorted(first)[len(first) // 2 :]]
    gaps = np.array([(back.reading - back.reading_above) / span for back in late])
    if abs(np.sign(gaps).mean()) > 0.9 and np.abs(gaps).mean() > _SOME_WEAR / 2:
        line = min(back.line for back in first.values())
        yield f"several units seem to be run together: from line {line} each time has several rows; {_SPLIT}"


def _renewals(run: Run, wear: Array) -> Iterator[str]:
    """The time goes on, but long wear is undone in one step: before any failure, or again and again."""
    known = np.isfinite(wear)
    t, level = run.t[known], median_filter(wear[known], _ROWS, mode="nearest")
    drops = np.flatnonzero((level[:-1] > _MUCH_WEAR) & (np.abs(level[1:]) < _AS_NEW * level[:-1]))
    # One part that was replaced after it failed costs nothing, since what follows a failure is not used.
    for row in drops if len(drops) > 1 else drops[np.maximum.accumulate(level)[drops] < 1]:
        was_gradual = np.median(level[row * 3 // 4 : row + 1]) > _SOME_WEAR and row > _ROWS
        if was_gradual and len(level) - row > _ROWS:
            yield (
                f"several units seem to be run together: after {t[row]:,.12g} {run.time_unit} "
                f"the reading goes back to that of a new one; {_SPLIT}"
            )


def _lost_time(run: Run, has_failed: bool) -> Iterator[str]:
    """Skipped rows stand for a usual step each, but for no more than the hole that they leave."""
    steps = np.diff(run.t)
    usual = float(np.median(steps)) if len(steps) else 1.0
    inside = [(loss, steps[loss.after - 1] - usual) for loss in run.losses if 0 < loss.after < len(run.t)]
    lost = [(min(loss.rows * usual, max(hole, 0.0)), loss) for loss, hole in inside]
    # What follows a failure is not used in any case.
    ends = [loss for loss in run.losses if loss.after == 0 or (loss.after >= len(run.t) and not has_failed)]
    whole = float(np.ptp(run.t)) + sum(loss.rows * usual for loss in ends)
    lost += [(loss.rows * usual, loss) for loss in ends]
    if lost and (share := sum(time for time, _ in lost) / whole) > _MOST_LOST:
        first = max(lost, key=lambda each: each[0])[1].first
        yield (
            f"about {share:.0%} of its time is in rows that were skipped, as on line {first.line}: "
            f"{first.message}; mend those rows (`pfstream inspect` counts them), or cut them out"
        )
