"""The rule of time: what a sample's time means when messages repeat or overtake, and clocks go wrong.

A long step, or *time jump*, may be a real gap or a wrong date, and only later samples can tell. So it is
accepted, and undone if they go on from before it. A clock that has restarted shows as a run of new samples
with earlier, rising times. One that is then put right, or is set for the first time, jumps ahead although no
time has passed. Trackers and the readers of whole logs both follow this rule.
"""

import hashlib
import math
from array import array
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np

from pfstream.errors import SampleRefused
from pfstream.sample import LARGEST_VALUE, Sample
from pfstream.state import Values, as_tuple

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
# The longest and the latest of the jumps over `LATE_INTERVALS` can be undone for this many.
LONGEST_BURST = 100
# Unix seconds from 2001 to 2103. No asset is silent for twenty years, so such a step to a date sets a clock.
DATES_S, LONGEST_SILENCE_S = (1e9, 4.2e9), 20 * 365 * 86400.0
# A clock that went back is put right if it returns to where it was, within this share of the way.
RETURN_SHARE = 0.1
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
    is_kept: bool = False
    """Whether it can still be undone after `UNDOABLE_SAMPLES`."""

    @property
    def length(self) -> float:
        return self.end - self.start


class Tick(NamedTuple):
    """The clock's judgement of a sample."""

    t: float
    dt: float
    digest: int
    is_jump: bool = False
    restarts: bool = False
    """The clock has been changed, so `dt` is not the step of `t`."""
    undoes: TimeJump | None = None


class Clock:
    """`judge` a sample, then `accept` it if it proves usable. No step is longer than `longest`.

    Only with `seconds_per_unit` can it tell that a time is a date.
    """

    def __init__(self, longest: float = math.inf, seconds_per_unit: float | None = None) -> None:
        self.t: float | None = None
        self._longest, self._seconds_per_unit = longest, seconds_per_unit or 0.0
        self._digests = array("Q")
        self._remembered, self._latest_remembered = 0, -math.inf
        self._intervals: list[float] = []
        self._jumps: list[TimeJump] = []
        self._earlier: list[float] = []
        """The times of the latest samples that were refused for going back, while they keep rising."""
        self._far_ahead = math.inf
        """The time of a sample that was refused for a step over `longest`, until another agrees with it."""
        self._went_back: tuple[float, float] | None = None
        """The time before the latest restart, and the same moment on the restarted clock."""

    @property
    def usual_interval(self) -> float | None:
        return _median(self._intervals)

    @property
    def undoable(self) -> list[TimeJump]:
        return [jump for jump in self._jumps if jump.samples <= UNDOABLE_SAMPLES or jump.is_kept]

    def has_seen(self, sample: Sample) -> bool:
        if not sample.t <= self._latest_remembered:
            return False
        digests = np.asarray(self._digests)
        return np.uint64(_digest(sample)) in digests or np.uint64(_released_digest(sample)) in digests

    def judge(self, sample: Sample, check: Callable[[Sample], object] = lambda sample: None) -> Tick:
        """Raises `SampleRefused`. So must `check`, for a sample too faulty to be evidence about the clock."""
        t = sample.t
        if not abs(t) < LARGEST_VALUE:
            raise SampleRefused("not_finite", f"t is {t:g}, which is not a usable time")
        if self.has_seen(sample):
            raise SampleRefused("duplicate", f"the sample at t = {t:.15g} has come before")
        digest = _digest(sample)
        if self.t is None:
            return Tick(t, 0.0, digest)
        if t == self.t:
            self._refuse(t, digest, "time_repeats", f"t repeats {t:.15g}; each sample needs a later time")
        if t < self.t:
            check(sample)
            return self._judge_earlier(t, digest, self.t)
        return self._judge_later(sample, digest, self.t, check)

    def _judge_later(
        self, sample: Sample, digest: int, now: float, check: Callable[[Sample], object]
    ) -> Tick:
        t, usual = sample.t, self.usual_interval or 0.0
        if self._went_back:
            left, restarted = self._went_back
            unseen = t - left - (now - restarted)
            if abs(unseen) < RETURN_SHARE * (left - restarted) and t - now > JUMP_INTERVALS * usual:
                return Tick(t, min(max(unseen, usual), self._longest), digest, restarts=True)
        seconds = self._seconds_per_unit
        is_set = (t - now) * seconds > LONGEST_SILENCE_S and DATES_S[0] < t * seconds < DATES_S[1]
        longest = min(self._longest, LONGEST_SILENCE_S / seconds) if is_set else self._longest
        if t - now > longest and not 0 < t - self._far_ahead <= longest:
            check(sample)
            self._far_ahead = t
            limit = f"more than the limit of {longest:g}; it is believed once the next sample agrees"
            self._refuse(t, digest, "time_jumps", f"t jumps from {now:.15g} to {t:.15g}, {limit}")
        if is_set:
            return Tick(t, 2 * usual or t - self._far_ahead, digest, restarts=True)
        return self._forward(t, digest, t - now, usual)

    def accept(self, tick: Tick) -> None:
        if undone := tick.undoes:
            self.t, self._intervals = undone.start, undone.intervals
            self._jumps = [jump for jump in self._jumps if jump.end < undone.end]
        if tick.restarts:
            self._jumps = []
            self._went_back = (self.t, tick.t - tick.dt) if self.t is not None and tick.t < self.t else None
        elif self.t is not None:
            if tick.is_jump:
                self._jumps.append(TimeJump(self.t, tick.t, self._intervals))
            self._intervals = [*self._intervals[1 - RECENT_INTERVALS :], tick.dt]
        if self._jumps:
            self._jumps = [jump for jump in self._jumps if jump.samples <= LONGEST_BURST]
            for jump in self._jumps:
                jump.samples += 1
            self._keep_long_jumps()
        self.t, self._earlier, self._far_ahead = tick.t, [], math.inf
        self._remember(tick.t, tick.digest)

    def settle(self) -> None:
        self._jumps = []

    def to_values(self) -> Values:
        return {
            "t": self.t,
            "digests": np.array(self._digests, np.uint64),
            "remembered": self._remembered,
            "latest_remembered": self._latest_remembered,
            "intervals": self._intervals,
            "jumps": [as_tuple(jump) for jump in self._jumps],
            "earlier": self._earlier,
            "far_ahead": self._far_ahead,
            "went_back": self._went_back,
        }

    def set_values(self, values: Values) -> None:
        self.t, self._intervals = values["t"], values["intervals"]
        self._digests = array("Q", values["digests"][: values["remembered"]].tolist())
        self._remembered, self._latest_remembered = values["remembered"], values["latest_remembered"]
        self._jumps = [TimeJump(*jump) for jump in values["jumps"]]
        self._earlier, self._far_ahead = values["earlier"], values["far_ahead"]
        self._went_back = values.get("went_back")

    def _keep_long_jumps(self) -> None:
        """Choose among the jumps that are about to become final, and those that were kept before."""
        rivals = [
            j for j in self._jumps if j.is_kept or (j.samples == UNDOABLE_SAMPLES + 1 and self._is_odd(j))
        ]
        for jump in rivals:
            jump.is_kept = jump is rivals[-1] or jump is max(rivals, key=lambda j: j.length)

    def _is_odd(self, jump: TimeJump) -> bool:
        """Long, and not just the pause of a device that sends in bursts."""
        recurs = any(j is not jump and 0.5 < j.length / jump.length < 2 for j in self._jumps)
        return not recurs and jump.length > LATE_INTERVALS * (
            _median(jump.intervals or self._intervals) or 0.0
        )

    def _forward(self, t: float, digest: int, dt: float, usual: float) -> Tick:
        return Tick(t, self._limited(dt), digest, dt > JUMP_INTERVALS * usual)

    def _undoing(self, jump: TimeJump, t: float, digest: int) -> Tick:
        return self._forward(t, digest, t - jump.start, _median(jump.intervals) or 0.0)._replace(undoes=jump)

    def _limited(self, dt: float) -> float:
        return min(max(dt, SHORTEST_STEP), self._longest)

    def _judge_earlier(self, t: float, digest: int, now: float) -> Tick:
        usual = self.usual_interval or 0.0
        jump = next((jump for jump in self._jumps if jump.start < t < jump.end), None)
        if jump and jump.samples <= UNDOABLE_SAMPLES and t - jump.start < jump.end - t:
            return self._undoing(jump, t, digest)
        is_late = jump and now - t < LATE_INTERVALS * usual
        if not is_late:
            self._earlier = [*self._earlier, t] if self._earlier and t > self._earlier[-1] else [t]
        if len(self._earlier) < RESTART_RUN:
            self._refuse(t, digest, "time_goes_back", f"t goes back from {now:.15g} to {t:.15g}")
        if jump and jump.is_kept and self._goes_on_from_before(jump):
            return self._undoing(jump, t, digest)
        # The refused samples' time has passed too. How long the restart itself took cannot be known.
        return Tick(t, self._limited(usual + t - self._earlier[0]), digest, restarts=True)

    def _goes_on_from_before(self, jump: TimeJump) -> bool:
        """Whether the earlier times begin about where the clock would be, had it not jumped."""
        burst = (jump.samples + 1) * (_median(jump.intervals) or 0.0)
        return 0 < self._earlier[0] - jump.start < burst + RETURN_SHARE * jump.length

    def _refuse(self, t: float, digest: int, reason: str, message: str) -> NoReturn:
        # Remember it, or samples that were out of order would look like a restart when they are sent again.
        self._remember(t, digest)
        raise SampleRefused(reason, message)

    def _remember(self, t: float, digest: int) -> None:
        if self._remembered < REMEMBERED_SAMPLES:
            self._digests.append(digest)
        else:
            self._digests[self._remembered % REMEMBERED_SAMPLES] = digest
        self._remembered += 1
        self._latest_remembered = max(self._latest_remembered, t)


def _median(intervals: list[float]) -> float | None:
    return sorted(intervals)[(len(intervals) - 1) // 2] if intervals else None


def _digest(sample: Sample) -> int:
    names = sorted(sample.values)
    numbers = array("d", [sample.t, *map(sample.values.__getitem__, names)])
    digest = hashlib.blake2b(repr(names).encode() + numbers.tobytes(), digest_size=8)
    if sample.signal is not None:
        digest.update(sample.signal.tobytes())
    return int.from_bytes(digest.digest())


def _released_digest(sample: Sample) -> int:
    """The slower one that the first release's checkpoints hold."""
    values = [(name, float(value).hex()) for name, value in sorted(sample.values.items())]
    digest = hashlib.sha256(repr((float(sample.t).hex(), values)).encode())
    if sample.signal is not None:
        digest.update(sample.signal.tobytes())
    return int.from_bytes(digest.digest()[:8])
