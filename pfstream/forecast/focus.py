"""Which part of a battery's past speaks for the load to come.

All of it does, until the load steps to a level that is new, or a run proves unlike those before it. Nothing
is deleted: a load that comes back to an earlier level has a cycle, and that past counts again.
Times are in seconds of use.
"""

import math

import numpy as np

from pfstream.forecast.history import History, Past
from pfstream.state import State, Stateful, Values
from pfstream.weighted import Array

# These are judgements, made on simulated loads and checked on the rides and drive cycles of the docs.
# A level is judged by its means over this many ticks, each of at least this length.
TICKS, SHORTEST_TICK_S = 4, 15.0
# Two levels differ if they are this many sd of their ticks apart. A rider's hill is lost in the scatter.
# A fall needs more, because every ride has lulls, and a time left that is too long strands the rider.
APART_UP, APART_DOWN = 4.0, 6.0
# A step has lasted once its time, times the log of its ratio, is this: a doubling takes two minutes.
LASTING_S = 80.0
# Loads are compared as logs, after adding this share of the higher level, so that a stop has a log.
FLOOR = 0.05
# A run or a level is unlike the past before it if its mean is off by this many sd, and by this share.
UNLIKE, LEAST_DIFFERENCE = 2.5, 0.02
# That sd is measured over stretches no longer than this, few of which span two runs.
LONGEST_STRETCH_S = 600.0


class Focus(Stateful):
    def __init__(self) -> None:
        self.run_began = self.level_began = self._last_level_began = self._checked = 0.0

    def follow(self, history: History, interval: float) -> bool:
        """Look for a step in the load, whose samples are `interval` apart. Returns whether one is found."""
        tick = max(SHORTEST_TICK_S, interval, history.width)
        checked, self._checked = self._checked, history.elapsed
        before, past = self.level_began, None
        # Ticks of each length are tried once a tick, so the long ones cost little.
        while history.elapsed // tick > checked // tick and history.elapsed - before > 2 * TICKS * tick:
            past = past or history.past(since=min(before, self.run_began))
            end, count = history.elapsed - past.lag, int(past.span / tick)
            totals = past.total(past.span - tick * np.arange(count, -1.0, -1.0))
            means = (totals[1:] - totals[:-1]) / tick
            ticks = _ticks_since_level_began(means, min(int((end - before) / tick), count), tick)
            if ticks == TICKS:
                self._last_level_began, self.level_began = before, end - _time_since_step(past, tick)
            elif ticks:
                self.level_began = min(end - ticks * tick, self.level_began)
            tick *= 2
        return self.level_began != before

    def since(self, history: History) -> float:
        """When the past that should be forecast from began."""
        since = min(self._last_level_began, self.level_began)
        # A step counts only while the load since it stays unlike the load before, so a lull is forgotten.
        for began in (self.level_began, self.run_began):
            past = history.past(since)
            if began > since and _is_unlike(past, history.elapsed - past.lag - began):
                since = began
        return since

    def get_state(self) -> State:
        return State({"times": [self.run_began, self.level_began, self._last_level_began, self._checked]}, {})

    def set_state(self, unit: Values, run: Values) -> None:
        self.run_began, self.level_began, self._last_level_began, self._checked = unit["times"]


def _ticks_since_level_began(means: Array, known: int, tick: float) -> int:
    """How many ticks ago the latest level was first held, if it is a step from the last `known`; else 0."""
    if known <= 2 * TICKS:
        return 0
    # One tick is left out between the two, for the change itself.
    earlier, latest = means[-known : -TICKS - 1], means[-TICKS:]
    old, new = float(earlier.sum()) / len(earlier), float(latest.sum()) / TICKS
    low, high, apart = (old, new, APART_UP) if new > old else (new, old, APART_DOWN)
    # Braking down a hill is no level of load, since it cannot last.
    if new <= 0 or high < low * math.exp(LASTING_S / (TICKS * tick)):
        return 0
    logs = np.log(np.maximum(means, 0.0) + FLOOR * high)
    # Before a rise the highest tenth is left out too, so that a hop does not hide the take-off.
    kept = len(earlier) - (len(earlier) // 10 if new > old else 0)
    earlier, latest = np.sort(logs[-known : -TICKS - 1])[:kept], logs[-TICKS:]
    gap = abs(latest.mean() - earlier.mean())
    if gap <= apart * math.sqrt(earlier.var(ddof=1) + latest.var(ddof=1)):
        return 0
    # An earlier spell as long as this one fills one tick fewer, unless it lines up with the ticks.
    is_near = np.abs(logs[: -TICKS - 1] - latest.mean()) < gap / APART_UP
    held = np.flatnonzero(np.convolve(is_near, np.ones(TICKS - 1), "valid") == TICKS - 1)
    return len(means) - int(held[0]) if len(held) else TICKS


def _time_since_step(past: Past, tick: float) -> float:
    """The step lies in the first tick of the new level or the one before, where the running total bends."""
    ago = tick * np.linspace(TICKS + 1, TICKS - 1, 31)
    totals = past.total(past.span - ago)
    return float(ago[np.abs(totals - np.linspace(totals[0], totals[-1], len(ago))).argmax()])


def _is_unlike(past: Past, run: float) -> bool:
    """Whether the mean of the latest `run` is further from the earlier mean than its swings explain."""
    earlier = past.span - run
    if min(run, earlier) < (TICKS - 1) * max(SHORTEST_TICK_S, past.width):
        return False
    stretch = min(run, earlier / 3, LONGEST_STRETCH_S)
    totals = past.total(np.linspace(0.0, earlier - 2 * stretch, 64) + stretch * np.arange(3)[:, None])
    # For a normal distribution, the median difference between two draws is 0.95 sd.
    sd = np.median(np.abs(np.diff(totals, 2, axis=0))) / stretch / 0.95
    before, whole = past.total(np.array([earlier, past.span]))
    gap = abs((whole - before) / run - before / earlier)
    doubt = UNLIKE * sd * math.sqrt(stretch / run + stretch / earlier)
    return bool(whole > before and gap > doubt + LEAST_DIFFERENCE * abs(before / earlier))
