"""The way from the present estimate to the event, as the page and a report draw it.

A prediction's fan is of the paths that have not failed yet. Its median falls back as the worst paths drop
out, which reads as healing. Here a failed path keeps its rank, so each curve runs on until it fails itself.
The three curves start at the estimate's interval and end at the three figures of `remaining`, so the
picture agrees with the answer even after that has been revised.
"""

import math
from typing import NamedTuple

import numpy as np

from pfstream.model import Model
from pfstream.prognosis.distribution import TAIL, Summary
from pfstream.prognosis.fan import LEVELS
from pfstream.prognosis.prediction import Prediction
from pfstream.weighted import Array

# The share of all paths that fail before each curve does: an early failure, the median and a late one.
RANKS = (TAIL, 0.5, 1 - TAIL)
ROWS = 40
# A long tail would squeeze the past out of the chart, so it is cut at this many times the median.
FURTHEST = 3.0


class Outlook(NamedTuple):
    """The curves of one prediction."""

    curves: tuple[Array, ...]
    """For each of `RANKS`: the times from the prediction, over the levels of the watched quantity."""
    sign: float
    """1 if the quantity rises towards the event, and −1 if it falls."""
    threshold: float | None
    """None if the hazard is on another quantity."""

    @classmethod
    def of(cls, prediction: Prediction, model: Model) -> "Outlook":
        fan, hazard = prediction.fan, model.settings.hazard
        is_watched = hazard.on in (None, model.dynamics.watched)
        rises = hazard.direction == "rising" if is_watched else fan.rows[-1].mean() > fan.rows[0].mean()
        event_time = (prediction.sensitivity or prediction).event_time
        curves = []
        for rank in RANKS:
            end = min(float(np.interp(rank, event_time.cumulative, event_time.times)), fan.times[-1])
            times = np.append(fan.times[fan.times < end], end)
            gone = np.interp(times, event_time.times, event_time.cumulative).clip(max=rank)
            places = (rank - gone) / (1 - gone)  # among the survivors, from the worst
            levels = [
                np.interp(1 - place if rises else place, LEVELS, fan.at(time))
                for time, place in zip(times.tolist(), places.tolist(), strict=True)
            ]
            curves.append(np.array([times, levels]))
        return cls(tuple(curves), 1.0 if rises else -1.0, hazard.threshold if is_watched else None)

    def rows(self, estimate: tuple[float, float, float], remaining: Summary, lasted: float) -> Array:
        """Time from now, low, median and high, given the low, mean and high of the estimate.

        The median is NaN once it has reached the event. An edge that has reached it stays there.
        """
        ends = remaining.low, remaining.median, remaining.high
        latest = self.curves[-1][0, -1] - lasted if remaining.high is None else remaining.high
        latest = min(latest, FURTHEST * (remaining.median or math.inf))
        if remaining.median is not None:
            latest = max(latest, remaining.median)
        if not latest > 0:
            return np.empty((0, 4))
        times = np.union1d(np.linspace(0, latest, ROWS), [end for end in ends if end and end < latest])
        starts = estimate[::-1] if self.sign > 0 else estimate
        levels = np.array(
            [
                self._unending(curve, start, times + lasted)
                if end is None
                else self._ending(curve, start, end, times)
                for curve, start, end in zip(self.curves, starts, ends, strict=True)
            ]
        )
        median = np.where(
            times <= (math.inf if remaining.median is None else remaining.median), levels[1], np.nan
        )
        return np.column_stack([times, levels.min(axis=0), median, levels.max(axis=0)])

    def _ending(self, curve: Array, start: float, left: float, times: Array) -> Array:
        """The curve's last stretch, scaled to run from `start` to the event in the time `left`."""
        (ages, levels), shares = curve, np.minimum(times / max(left, 1e-300), 1.0)
        shape = np.interp(ages[-1] - (1 - shares) * min(left, ages[-1]), ages, levels)
        worn = np.maximum.accumulate(self.sign * (shape - shape[0]))
        whole = max(self.sign * (levels[-1] - shape[0]), worn[-1])
        end = levels[-1] if self.threshold is None else self.threshold
        distance = max(self.sign * (end - start), 0.0)
        return np.asarray(start + self.sign * distance * (worn / whole if whole > 0 else shares))

    def _unending(self, curve: Array, start: float, ages: Array) -> Array:
        """A curve that outlasts the horizon is only moved to begin at `start`."""
        levels = np.interp(ages, *curve)
        return np.asarray(start + levels - levels[0])
