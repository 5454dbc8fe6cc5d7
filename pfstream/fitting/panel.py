"""A fleet's logs as rectangular arrays: a row for each unit, thinned or padded to one length."""

from collections.abc import Sequence

import numpy as np

from pfstream.dynamics import Dynamics
from pfstream.dynamics.wear.base import Wear
from pfstream.fitting.outcome import Life
from pfstream.weighted import Array, Indices

MOST_READINGS = 56
FEWEST_KEPT = 20
READINGS_IN_ALL = 2000


class Panel:
    """A short log is padded by repeating its last reading, which `used` marks as not to be counted."""

    def __init__(self, lives: Sequence[Life], measurement: str) -> None:
        self.runs = [life.run for life in lives]
        known = [np.flatnonzero(np.isfinite(run.values[measurement])) for run in self.runs]
        most = min(max(READINGS_IN_ALL // len(lives), FEWEST_KEPT), MOST_READINGS)
        length = min(max(map(len, known)), most)
        self._rows = np.array([_picked(rows, length) for rows in known])
        self.used = np.diff(self._rows, prepend=-1) > 0
        self.readings = self._at_rows([run.values[measurement] for run in self.runs])

    def inputs(self, dynamics: Dynamics) -> dict[str, Array]:
        filled = self._filled(dynamics)
        return {name: self._at_rows([u[name] for u in filled]) for name in dynamics.inputs}

    def ages(self, dynamics: Dynamics) -> Array:
        """The wear time from each unit's first reading, with the stress of the rows that were left out."""
        spans = [
            np.diff(run.t, prepend=run.t[0]) * (dynamics.pace(u) if isinstance(dynamics, Wear) else 1.0)
            for run, u in zip(self.runs, self._filled(dynamics), strict=True)
        ]
        ages = self._at_rows([span.cumsum() for span in spans])
        return np.asarray(ages - ages[:, :1])

    def _filled(self, dynamics: Dynamics) -> list[dict[str, Array]]:
        nominal = dynamics.nominal_inputs().items()
        return [
            {
                name: np.nan_to_num(run.values.get(name, run.t * np.nan), nan=level or 0.0)
                for name, level in nominal
            }
            for run in self.runs
        ]

    def _at_rows(self, columns: Sequence[Array]) -> Array:
        return np.array([column[rows] for column, rows in zip(columns, self._rows, strict=True)])


def _picked(rows: Indices, length: int) -> Indices:
    places = np.rint(np.linspace(0, max(len(rows), length) - 1, length)).astype(np.intp)
    return rows[np.minimum(places, len(rows) - 1)]


def despiked(readings: Array) -> Array:
    """The median of each reading and its two neighbours."""
    padded = np.concatenate([readings[..., :1], readings, readings[..., -1:]], axis=-1)
    return np.asarray(np.median([padded[..., :-2], readings, padded[..., 2:]], axis=0))
