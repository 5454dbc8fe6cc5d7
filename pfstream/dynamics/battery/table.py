"""A battery's curves as a table, since a look-up is quicker than interpolation.

A whole table takes 200 kB, and each pack of a fleet learns curves of its own. So only the tables that were
made last stay whole. Each of the others keeps the part around its pack's SOC, and is made again when that
part will not do. No value depends on what is kept.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from pfstream.weighted import Array, Indices

# The table reaches past empty and full for packs that differ from the model, and its steps of 0.03% are well
# under the curves' error.
LOWEST_SOC, HIGHEST_SOC, SIZE = -0.25, 1.02, 4096
MOST_WHOLE = 8
# A part reaches this many steps beyond the latest look-up, which is about a minute's ride. A look-up that is
# wider than the second figure was a prediction's or a search's, and says nothing of the next.
MARGIN, WIDEST = 64, 1024
# So few values are worked out directly if the part lacks them.
FEW = 4

Curves = Callable[[Array], Array]

_whole = deque["CurveTable"]()


class CurveTable:
    def __init__(self) -> None:
        # The first place that is kept, and the columns from there on. One tuple, so that threads may share.
        self._kept: tuple[int, Array] = 0, np.empty((0, 0))
        self._latest: Indices = np.zeros(1, np.intp)

    def look_up(self, curves: Curves, rows: int | slice, soc: Array) -> Array:
        """Some rows of `curves`, which must always be the same, at the middle of each SOC's step."""
        places = ((soc - LOWEST_SOC) * (SIZE / (HIGHEST_SOC - LOWEST_SOC))).astype(np.intp)
        first, columns = self._kept
        if places.size > FEW:
            self._latest = places
        if columns.shape[1] < SIZE:
            if places.size and _lie_within(places, first, first + columns.shape[1]):
                places = places - first
            elif places.size <= FEW:
                columns = _at(curves, np.clip(places.ravel(), 0, SIZE - 1))
                places = np.arange(places.size).reshape(places.shape)
            else:
                columns = self._make_whole(curves)
        return np.asarray(columns[rows].take(places, axis=-1, mode="clip"))

    def _make_whole(self, curves: Curves) -> Array:
        columns = _at(curves, np.arange(SIZE))
        self._kept = 0, columns
        _whole.append(self)
        if len(_whole) > MOST_WHOLE:
            _whole.popleft()._trim()
        return columns

    def _trim(self) -> None:
        (first, columns), (low, high) = self._kept, np.clip([self._latest.min(), self._latest.max()], 0, SIZE)
        start = max(int(low) - MARGIN, first)
        end = int(high) + MARGIN if high - low <= WIDEST else start
        self._kept = start, columns[:, start - first : max(end - first, 0)].copy()


def _lie_within(places: Indices, first: int, end: int) -> bool:
    return first <= places.item(places.argmin()) and places.item(places.argmax()) < end


def _at(curves: Curves, places: Indices) -> Array:
    return curves(LOWEST_SOC + (places + 0.5) * ((HIGHEST_SOC - LOWEST_SOC) / SIZE))
