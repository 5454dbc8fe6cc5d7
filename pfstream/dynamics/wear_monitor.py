"""Notices an indicator that has stopped moving.

No unit in the prior is at rest, so a filter would put a flat indicator down to luck, and go on giving dates.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from pfstream.dynamics.monitor import Monitor, Notice, Seen
from pfstream.sample import Sample
from pfstream.weighted import Array

if TYPE_CHECKING:
    from pfstream.dynamics.wear import Wear

FLAT = "flat"
"""An input that is there only while the indicator is flat, and stops the clock of wear."""
FLAT_WITHIN_SD = 4.0
FEWEST_READINGS = 10
# Two far readings in a row are a move, and one is a spike.
NEWEST_SHARE, FURTHEST_SD = 0.3, 10.0


class WearMonitor(Monitor):
    def __init__(self, dynamics: "Wear") -> None:
        super().__init__(dynamics.measurement, dynamics.nominal_inputs())
        self._dynamics = dynamics
        self._anchor: Array | None = None
        self._drift, self._lasted, self._readings = 0.0, 0.0, 0

    def read(self, sample: Sample, dt: float) -> Seen:
        seen, was_flat = super().read(sample, dt), self._is_flat()
        self._lasted += dt * float(self._dynamics.pace(seen.inputs))
        if not math.isnan(seen.reading):
            self._compare(seen)
        if self._is_flat():
            seen.inputs = seen.inputs | {FLAT: 1.0}
            if not was_flat:
                seen.notices = [Notice("flat", "the readings show no wear; no failure is in sight")]
        return seen

    def _is_flat(self) -> bool:
        return self._readings >= FEWEST_READINGS and self._lasted > (self._dynamics.flat_after or math.inf)

    def _compare(self, seen: Seen) -> None:
        if self._anchor is not None:
            misfit = float(self._dynamics.misfit(self._anchor, seen.inputs, seen.reading)[0])
            self._drift += NEWEST_SHARE * (min(max(misfit, -FURTHEST_SD), FURTHEST_SD) - self._drift)
            self._readings += 1
        if self._anchor is None or abs(self._drift) > FLAT_WITHIN_SD:
            blank = np.zeros((len(self._dynamics.states), 1))
            self._anchor = self._dynamics.placed(blank, seen.inputs, np.array([seen.reading]))
            self._drift, self._lasted, self._readings = 0.0, 0.0, 0
