"""The plain energy gauge, which a battery's prediction has to beat: energy left / mean power so far."""

import time

import numpy as np

from pfstream.evaluation.backtest import Backtest
from pfstream.ingest.logs import Run
from pfstream.weighted import Array


def energy_gauge(run: Run, usable_energy_j: float, tracked: Backtest) -> Backtest:
    """The gauge starts from the tracker's first SOC, and sees the samples that the tracker accepted."""
    began = time.process_time()
    median = np.full(len(tracked.t), np.inf)
    if tracked.first_estimate:
        start, estimate = tracked.first_estimate
        seen = tracked.t >= start
        rows = run.t.searchsorted(tracked.t[seen])
        power = run.values["current"][rows] * _held(run.values["voltage"][rows])
        median[seen] = time_left(run.t[rows], power, estimate["soc"].mean * usable_energy_j)
    return Backtest(tracked.t, median, cpu_seconds=time.process_time() - began)


def time_left(t: Array, power: Array, energy: float) -> Array:
    """Infinite until some energy has been used. Each power stands for the time since the sample before."""
    used = np.cumsum(power * np.diff(t, prepend=t[0]))
    left = np.maximum(energy - used, 0.0) * (t - t[0])
    return np.asarray(np.divide(left, used, out=np.full(len(t), np.inf), where=used > 0))


def _held(readings: Array) -> Array:
    """A missing reading keeps the last one's value."""
    latest = np.maximum.accumulate(np.where(np.isfinite(readings), np.arange(len(readings)), 0))
    return np.nan_to_num(readings[latest])
