"""The rule of time: what a sample's time means when messages repeat or overtake, and clocks go wrong.

A long step, or *time jump*, may be a real gap or a wrong date, and only later samples can tell. So it is
accepted, and undone if they go on from before it. A clock that has restarted shows as a run of new samples
with earlier, rising times. Trackers and the readers of whole logs both follow this rule.
"""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np

from pfstream.errors import SampleRefused
from pfstream.sample import LARGEST_VALUE, Sample
from pfstream.state import Values

# Duplicates are recognised among this many samples: over an hour at 1 Hz, for 32 kB.
REMEMBERED_SAMPLES = 4096
# Samples that arrive out of order seldom form a rising run this long, and a restarted clock always does.
RESTART_RUN = 5
# The usual interval is the median of this many, so that a few gaps do not move it.
RECENT_INTERVALS = 15
# A step of more than this many usual intervals is a time jump. Jitter and a few lost messages are less.
JUMP_INTERVALS = 5.0
# Samples that a jump skipped may still arrive this many intervals late, without counting as a restart.
LATE_INTERVALS = 100
# A jump can be undone until this many samples have agreed with it. Each costs its caller a saved state.
UNDOABLE_SAMPLES = 3
# A shorter step counts as this long, so that dividing by it cannot overflow.
SHORTEST_STEP = 1 / LARGEST_VALUE


@dataclass
class TimeJump:
    start: float
    end: float
    intervals: list[float]
    """The recent intervals before the jump."""
    samples: int = 0
    """How many samples have been accepted from the jump on."""


class Tick(NamedTuple):
    """The clock's judgement of a sample."""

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
        self._remembered, self._latest_remembered = 0, -math.inf
        self._intervals: list[float] = []
        self._jumps: list[TimeJump] = []
        self._earlier: list[float] = []
        """The times of the latest samples that were refused for going back, while they keep rising."""
        self._far_ahead = math.inf
        """The time of a sample that was refused for a step over `longest`, until another agrees with it."""

    @property
    def usual_interval(self) -> float | None:
        return _median(self._intervals)

    @property
    def undoable(self) -> list[TimeJump]:
        return [jump for jump in self._jumps if jump.samples <= UNDOABLE_SAMPLES]

    def judge(self, sample: Sample, check: Callable[[Sample], object] = lambda sample: None) -> Tick:
        """Raises `SampleRefused`. So must `check`, for a sample too faulty to be evidence about the clock."""
        t = sample.t
        if not abs(t) < LARGEST_VALUE:
            raise SampleRefused("not_finite", f"t is {t:g}, which is not a usable time")
        digest = _digest(sample)
        if t <= self._latest_remembered and np.uint64(digest) in self._digests:
            raise SampleRefused("duplicate", f"the sample at t = {t:.15g} has come before")
        if self.t is None:
            return Tick(t, 0.0, digest)
        if t == self.t:
            self._refuse(t, digest, "time_repeats", f"t repeats {t:.15g}; each sample needs a later time")
        if t < self.t:
            check(sample)
            return self._judge_earlier(t, digest, self.t)
        if t - self.t > self._longest and not 0 < t - self._far_ahead <= self._longest:
            check(sample)
            self._far_ahead = t
            limit = f"more than the limit of {self._longest:g}; it is believed once the next sample agrees"
            self._refuse(t, digest, "time_jumps", f"t jumps from {self.t:.15g} to {t:.15g}, {limit}")
        return self._forward(t, digest, t - self.t, self._intervals)

    def accept(self, tick: Tick) -> None:
        if undone := tick.undoes:
            self.t, self._intervals = undone.start, undone.intervals
            self._jumps = [jump for jump in self._jumps if jump.end < undone.end]
        if tick.restarts:
            self._jumps = []
        elif self.t is not None:
            if tick.is_jump:
                self._jumps.append(TimeJump(self.t, tick.t, self._intervals))
            self._intervals = [*self._intervals[1 - RECENT_INTERVALS :], tick.dt]
        self._jumps = [jump for jump in self._jumps if jump.samples < LATE_INTERVALS]
        for jump in self._jumps:
            jump.samples += 1
        self.t, self._earlier, self._far_ahead = tick.t, [], math.inf
        self._remember(tick.t, tick.digest)

    def to_values(self) -> Values:
        return {
            "t": self.t,
            "digests": self._digests[: self._remembered],
            "remembered": self._remembered,
            "latest_remembered": self._latest_remembered,
            "intervals": self._intervals,
            "jumps": [[jump.start, jump.end, jump.intervals, jump.samples] for jump in self._jumps],
            "earlier": self._earlier,
            "far_ahead": self._far_ahead,
        }

    def set_values(self, values: Values) -> None:
        self.t, self._intervals = values["t"], values["intervals"]
        self._digests[: len(values["digests"])] = values["digests"]
        self._remembered, self._latest_remembered = values["remembered"], values["latest_remembered"]
        self._jumps = [TimeJump(*jump) for jump in values["jumps"]]
        self._earlier, self._far_ahead = values["earlier"], values["far_ahead"]

    def _forward(self, t: float, digest: int, dt: float, intervals: list[float]) -> Tick:
        is_jump = dt > JUMP_INTERVALS * (_median(intervals) or 0.0)
        return Tick(t, self._limited(dt), digest, is_jump)

    def _limited(self, dt: float) -> float:
        return min(max(dt, SHORTEST_STEP), self._longest)

    def _judge_earlier(self, t: float, digest: int, now: float) -> Tick:
        usual = self.usual_interval or 0.0
        jump = next((jump for jump in self._jumps if jump.start < t < jump.end), None)
        if jump and jump.samples <= UNDOABLE_SAMPLES and t - jump.start < jump.end - t:
            return self._forward(t, digest, t - jump.start, jump.intervals)._replace(undoes=jump)
        is_late = jump and now - t < LATE_INTERVALS * usual
        if not is_late:
            self._earlier = [*self._earlier, t] if self._earlier and t > self._earlier[-1] else [t]
        if len(self._earlier) < RESTART_RUN:
            self._refuse(t, digest, "time_goes_back", f"t goes back from {now:.15g} to {t:.15g}")
        # The refused samples' time has passed too. How long the restart itself took cannot be known.
        return Tick(t, self._limited(usual + t - self._earlier[0]), digest, restarts=True)

    def _refuse(self, t: float, digest: int, reason: str, message: str) -> NoReturn:
        # Remember it, or samples that were out of order would look like a restart when they are sent again.
        self._remember(t, digest)
        raise SampleRefused(reason, message)

    def _remember(self, t: float, digest: int) -> None:
        self._digests[self._remembered % REMEMBERED_SAMPLES] = digest
        self._remembered += 1
        self._latest_remembered = max(self._latest_remembered, t)


def _median(intervals: list[float]) -> float | None:
    return sorted(intervals)[(len(intervals) - 1) // 2] if intervals else None


def _digest(sample: Sample) -> int:
    values = [(name, float(value).hex()) for name, value in sorted(sample.values.items())]
    digest = hashlib.sha256(repr((float(sample.t).hex(), values)).encode())
    if sample.signal is not None:
        digest.update(sample.signal.tobytes())
    return int.from_bytes(digest.digest()[:8])
