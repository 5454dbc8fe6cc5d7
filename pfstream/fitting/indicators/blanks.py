"""Mend the blank and absurd cells of a fleet's tables, so that a few of them cost no sensor and no row."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pfstream.ingest.logs import Run
from pfstream.weighted import Array

# A column that is blank more often than this is left out.
MOST_BLANK = 0.5
# A cell is absurd, like a logger's -999, if it is outside nearly all of its column by this many times their
# range. The last rows of a run are never absurd, since a failure can be abrupt.
ABSURD_RANGES, NEARLY_ALL, ENDING = 10.0, (0.02, 0.98), 0.1
# With fewer columns, the others say too little of a blank one, and its row is left out.
FEWEST_TO_FILL = 3
MOST_DONORS, ROWS_AT_ONCE = 2000, 1000


def mend_blanks(runs: Sequence[Run], are_measured: bool) -> tuple[list[Run], list[str]]:
    """Runs that all have the same columns, with a number in every cell; and notes on what was done.

    Only cells that `are_measured` can be absurd. Those that were worked out from a waveform cannot.
    """
    names = list(dict.fromkeys(name for run in runs for name in run.values))
    rows = np.vstack([_rows(run, names) for run in runs])
    is_kept = np.isnan(rows).mean(axis=0) <= MOST_BLANK if len(rows) else np.zeros(len(names), bool)
    notes = [f"left out the column {names[k]}, which is mostly blank" for k in np.flatnonzero(~is_kept)]
    names, rows = [names[k] for k in np.flatnonzero(is_kept)], rows[:, is_kept]
    if not names:
        return [replace(run, values={}) for run in runs], notes

    low, high = np.nanquantile(rows, NEARLY_ALL, axis=0)
    is_early = np.concatenate([np.arange(len(run.t)) < (1 - ENDING) * len(run.t) for run in runs])
    is_absurd = (
        (np.abs(rows - (low + high) / 2) > ABSURD_RANGES * (high - low)) & (high > low) & is_early[:, None]
    )
    rows[is_absurd & are_measured] = np.nan
    if blank := ", ".join(
        f"{n} of {name}" for name, n in zip(names, np.isnan(rows).sum(axis=0), strict=True) if n
    ):
        can_fill = len(names) >= FEWEST_TO_FILL
        rows = _filled(rows) if can_fill else rows
        notes.append(f"blank or absurd cells, {'filled from like rows' if can_fill else 'left out'}: {blank}")

    mended = []
    for run, own in zip(runs, np.split(rows, np.cumsum([len(run.t) for run in runs])[:-1]), strict=True):
        whole = ~np.isnan(own).any(axis=1)
        mended.append(replace(run, t=run.t[whole], values=dict(zip(names, own[whole].T.copy(), strict=True))))
    return mended, notes


def _rows(run: Run, names: Sequence[str]) -> Array:
    rows = np.column_stack([run.values.get(name, np.full(len(run.t), np.nan)) for name in names])
    return np.where(np.isfinite(rows), rows, np.nan)


def _filled(rows: Array) -> Array:
    """Each blank takes its value from the row that is nearest in the other columns, so regimes stay apart.

    A linear regression on those columns corrects for what the two rows still differ by.
    """
    known, filled = ~np.isnan(rows), rows.copy()
    scaled = np.nan_to_num((rows - np.nanmean(rows, axis=0)) / (np.nanstd(rows, axis=0) + 1e-100))
    for column in np.flatnonzero(~known.all(axis=0)):
        counts = known.sum(axis=1) * known[:, column]
        donors = np.flatnonzero(counts == counts.max())
        donors, blanks = donors[:: len(donors) // MOST_DONORS + 1], np.flatnonzero(~known[:, column])
        others = scaled[donors] * (np.arange(rows.shape[1]) != column)
        slopes = np.linalg.lstsq(others - others.mean(axis=0), rows[donors, column], rcond=1e-6)[0]
        for part in np.array_split(blanks, len(blanks) // ROWS_AT_ONCE + 1):
            distances = known[part] @ (scaled[donors] ** 2).T - 2 * scaled[part] @ scaled[donors].T
            nearest = donors[distances.argmin(axis=1)]
            apart = (scaled[part] - scaled[nearest]) * (known[part] & known[nearest])
            filled[part, column] = rows[nearest, column] + apart @ slopes
    return filled
