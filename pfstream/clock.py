"""What a sample's time means, given that messages repeat and overtake, and that devices' clocks go wrong.

A long step may be a real gap or a wrong date, and only later samples can tell. So it is taken, and undone
if they go on from before it. A clock that restarts shows as a run of new samples with earlier, rising times.
"""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np

from pfstream.dynamics.observation import LARGEST_VALUE
from pfstream.errors import SampleRefused
from pfstream.sample import Sample

REMEMBERED_SAMPLES = 4096
RESTART_RUN = 5
RECENT_INTERVALS = 15
# In usual intervals: the least step that is a leap, and how far behind the rows that it skipped may come.
LEAP, LATE = 5.0, 100.0
# In samples: how long a leap can be undone.
DOUBTED_FOR = 3


@dataclass
class TimeJump:
    start: float
    end: float
    intervals: list[float]
    saved: Any
    """What the caller needs to go back to `start`; None once the leap is believed."""
    samples: int = 0


class Tick(NamedTuple):
    t: float
    dt: float
    digest: int
    is_jump: bool = False
    restarts: bool = False
    undoes: TimeJump | None = None


class Clock:
    """`judge` a sample, then `accept` it if it proves usable. No step is longer than `longest`."""

    def __init__(self, longest: float = math.inf) -> None:
        self.t: float | None = None
        self._longest = longest
        self._digests = np.zeros(REMEMBERED_SAMPLES, np.uint64)
        self._seen, self._latest_seen = 0, -math.inf
        self._intervals: list[float] = []
        self._leaps: list[TimeJump] = []
        self._earlier: list[float] = []
        self._far_ahead = math.inf

    @property
    def usual_interval(self) -> float | None:
        return _median(self._intervals)

    def judge(self, sample: Sample, vet: Callable[[Sample], object] = lambda sample: None) -> Tick:
        """Raises `SampleRefused`. So must `vet`, for a sample too poor to be evidence about the clock."""
        t = sample.t
        if not abs(t) < LARGEST_VALUE:
            raise SampleRefused("not_finite", f"t is {t:g}, which is not a usable time")
        digest = _digest(sample)
        if t <= self._latest_seen and np.uint64(digest) in self._digests:
            raise SampleRefused("duplicate", f"the sample at t = {t:.15g} has come before")
        if self.t is None:
            return Tick(t, 0.0, digest)
        if t == self.t:
            self._refuse(t, digest, "time_repeats", f"t repeats {t:.15g}; each sample needs a later time")
        if t < self.t:
            vet(sample)
            return self._judge_earlier(t, digest, self.t)
        if t - self.t > self._longest and not 0 < t - self._far_ahead <= self._longest:
            vet(sample)
            self._far_ahead = t
            limit = f"more than the limit of {self._longest:g}; it is believed once the next sample agrees"
            self._refuse(t, digest, "time_jumps", f"t jumps from {self.t:.15g} to {t:.15g}, {limit}")
        return self._forward(t, digest, t - self.t, self._intervals)

    def accept(self, tick: Tick, saved: Any = None) -> None:
        """If the tick is a leap, `saved` comes back with the tick that undoes it."""
        if undone := tick.undoes:
            self.t, self._intervals = undone.start, undone.intervals
            self._leaps = [leap for leap in self._leaps if leap.end < undone.end]
        if tick.restarts:
            self._leaps = []
        elif self.t is not None:
            if tick.is_jump:
                self._leaps.append(TimeJump(self.t, tick.t, self._intervals, saved))
            self._intervals = [*self._intervals[1 - RECENT_INTERVALS :], tick.dt]
        self._leaps = [leap for leap in self._leaps if leap.samples < LATE]
        for leap in self._leaps:
            leap.samples += 1
            if leap.samples > DOUBTED_FOR:
                leap.saved = None
        self.t, self._earlier, self._far_ahead = tick.t, [], math.inf
        self._remember(tick.t, tick.digest)

    def _forward(self, t: float, digest: int, dt: float, intervals: list[float]) -> Tick:
        return Tick(t, min(dt, self._longest), digest, is_jump=dt > LEAP * (_median(intervals) or 0.0))

    def _judge_earlier(self, t: float, digest: int, now: float) -> Tick:
        usual = self.usual_interval or 0.0
        leap = next((leap for leap in self._leaps if leap.start < t < leap.end), None)
        if leap and leap.samples <= DOUBTED_FOR and t - leap.start < leap.end - t:
            return self._forward(t, digest, t - leap.start, leap.intervals)._replace(undoes=leap)
        is_late = leap and now - t < LATE * usual
        if not is_late:
            self._earlier = [*self._earlier, t] if self._earlier and t > self._earlier[-1] else [t]
        if len(self._earlier) < RESTART_RUN:
            self._refuse(t, digest, "time_goes_back", f"t goes back from {now:.15g} to {t:.15g}")
        # The run's own time has passed too. How long the restart took, nobody knows.
        return Tick(t, min(usual + t - self._earlier[0], self._longest), digest, restarts=True)

    def _refuse(self, t: float, digest: int, reason: str, message: str) -> NoReturn:
        # Or rows that were out of order would, when sent again, pass for a new run.
        self._remember(t, digest)
        raise SampleRefused(reason, message)

    def _remember(self, t: float, digest: int) -> None:
        self._digests[self._seen % REMEMBERED_SAMPLES] = digest
        self._seen += 1
        self._latest_seen = max(self._latest_seen, t)


def _median(intervals: list[float]) -> float | None:
    return sorted(intervals)[(len(intervals) - 1) // 2] if intervals else None


def _digest(sample: Sample) -> int:
    values = [(name, float(value).hex()) for name, value in sorted(sample.values.items())]
    digest = hashlib.sha256(repr((float(sample.t).hex(), values)).encode())
    if sample.signal is not None:
        digest.update(sample.signal.tobytes())
    return int.from_bytes(digest.digest()[:8])
