"""One input's past, in bounded memory.

Time in use is cut into equal bins, whatever the sampling. Each bin keeps the load's mean, mean square
and peak. When the bins run out, neighbours merge; once they span `memory`, the oldest are dropped.
"""

import math

import numpy as np
from numpy.random import Generator

from pfstream import draws
from pfstream.dynamics import Load
from pfstream.forecast.packed import Columns
from pfstream.state import State, Stateful, Values
from pfstream.weighted import Array, clamp, shortened

# Over an hour at 1 Hz before bins merge, which holds a few laps of a standard drive cycle.
BINS = 4096
# The paper's forecasters work on samples, not bins. This is twenty of `markov-paper`'s windows.
RECENT_SAMPLES = 1200


class History(Stateful):
    def __init__(self, resolution: float = 1.0, memory: float = math.inf, bits: int = 53) -> None:
        self.width = resolution
        self.memory = memory
        self.bits = bits
        """How many significant bits of each bin are kept."""
        self.samples = 0
        self.elapsed = 0.0
        """All the time observed, with what has been forgotten."""
        self.since = 0.0
        """Forecasters are shown only what came after this much of `elapsed`. It is set before a forecast."""
        self._bins = Columns(np.empty((3, 0)))
        self._open_time = self._open_sum = self._open_squares = 0.0
        self._open_peak = -math.inf
        self._recent = Columns(np.empty((2, 0)))

    def add(self, value: float, dt: float, peak: float | None = None) -> None:
        """Record that the load was `value` for the last `dt`."""
        peak = value if peak is None else peak
        self._recent.put(self.samples % RECENT_SAMPLES, (value, dt))
        self.samples += 1
        dt = min(dt, self.memory)
        self.elapsed += dt
        while dt > 0:
            taken = min(dt, self.width - self._open_time)
            self._open_time += taken
            self._open_sum += value * taken
            self._open_squares += value * value * taken
            self._open_peak = max(self._open_peak, peak)
            dt -= taken
            if self._open_time >= self.width * (1 - 1e-9):
                self._close_bin()

    def cap_latest(self, duration: float) -> None:
        """Lower the load of the last `duration` to the highest that came before it."""
        if (first := len(self._bins) - math.ceil(duration / self.width)) > 0:
            bins = self._bins.read()
            bins[:, first:] = np.minimum(bins[:, first:], bins[:, :first].max(axis=1, keepdims=True))
            self._bins = Columns(bins)

    def recent(self, count: int) -> tuple[Array, Array]:
        """The last samples' values and time steps, oldest first."""
        count = min(count, self.samples, RECENT_SAMPLES)
        values, steps = self._recent.read().take(
            np.arange(-count, 0) + self.samples % RECENT_SAMPLES, 1, mode="wrap"
        )
        if self.since:
            count = max(int(steps[::-1].cumsum().searchsorted(self.elapsed - self.since, "right")), 1)
        return values[-count:], steps[-count:]

    def past(self, since: float | None = None) -> "Past":
        if closed := len(self._bins):
            shown = self.elapsed - self._open_time - (self.since if since is None else since)
            first = max(closed - max(round(shown / self.width), 1), 0)
            mean, square, peak = self._bins.read(first)
            return Past(self.width, mean, square, peak, lag=self._open_time)
        values, _ = self.recent(RECENT_SAMPLES)
        return Past(self.width, *np.array([[values.mean()], [np.mean(values**2)], [values.max()]]))

    def until(self, elapsed: float) -> "History":
        """This history as it stood earlier, to the nearest bin. Its bins stand in for the samples."""
        later = round((self.elapsed - self._open_time - elapsed) / self.width)
        closed = len(self._bins)
        kept = min(max(closed - later, 1), closed)
        earlier, bins = History(self.width, self.memory), self._bins.read(0, kept)
        earlier.samples, earlier.since = kept, self.since
        earlier.elapsed = self.elapsed - self._open_time - (closed - kept) * self.width
        recent = np.roll(bins[0, -RECENT_SAMPLES:], kept)
        earlier._bins, earlier._recent = (
            Columns(bins),
            Columns(np.array([recent, np.full_like(recent, self.width)])),
        )
        return earlier

    def get_state(self) -> State:
        unit = {
            "width": self.width,
            "samples": self.samples,
            "elapsed": self.elapsed,
            "bins": self._bins.read(),
            "open_bin": [self._open_time, self._open_sum, self._open_squares, self._open_peak],
            "recent": self._recent.read(),
        }
        return State(unit, {})

    def set_state(self, unit: Values, run: Values) -> None:
        self.width, self.samples, self.elapsed = unit["width"], unit["samples"], unit["elapsed"]
        self._bins, self._recent = Columns(unit["bins"]), Columns(unit["recent"])
        self._open_time, self._open_sum, self._open_squares, self._open_peak = unit["open_bin"]

    def _close_bin(self) -> None:
        closing = self._open_sum / self.width, self._open_squares / self.width, self._open_peak
        self._bins.put(len(self._bins), [shortened(each, self.bits) for each in closing])
        self._open_time = self._open_sum = self._open_squares = 0.0
        self._open_peak = -math.inf
        if len(self._bins) < BINS:
            return
        if self.width * BINS >= self.memory:
            self._bins = Columns(self._bins.read(BINS // 4))
            return
        pairs = self._bins.read().reshape(3, -1, 2)
        merged = np.vstack([pairs[:2].mean(axis=2), pairs[2].max(axis=1)])
        self._bins = Columns(shortened(merged, self.bits))
        self.width *= 2


class Past:
    """A history's closed bins, which end `lag` before now. Positions count time from the first bin."""

    def __init__(self, width: float, mean: Array, square: Array, peak: Array, lag: float = 0.0) -> None:
        self.width, self.mean, self.square, self.peak, self.lag = width, mean, square, peak, lag
        self.span = width * len(mean)
        self._sums = mean.cumsum()
        self._windows: dict[int, Load] = {}
        self._sorted: dict[int, Load] = {}

    def overall(self) -> Load:
        return self.windows(self.span)

    def latest(self, bins: int) -> "Past":
        return Past(self.width, self.mean[-bins:], self.square[-bins:], self.peak[-bins:], self.lag)

    def total(self, positions: Array) -> Array:
        """The integral of the load up to each position, wrapping round at the end."""
        laps = np.floor(positions / self.span)
        within = positions / self.width - laps * len(self.mean)
        bins = clamp(within.copy(), 0, len(self.mean) - 1).astype(np.intp)
        sums = self._sums
        return np.asarray(self.width * (laps * sums[-1] + sums[bins] - (bins + 1 - within) * self.mean[bins]))

    def replay(self, starts: Array, duration: float) -> Load:
        """The load over `duration` from each position, wrapping round at the end."""
        mean = (self.total(starts + duration) - self.total(starts)) / duration
        # Rounding the window up lets no peak fall between two steps.
        windows = self.windows(self.width * math.ceil(duration / self.width))
        bins = (starts / self.width).astype(np.intp) % len(self.mean)
        return Load(mean, windows.sd[bins], np.maximum(windows.peak[bins], mean))

    def bins_in(self, duration: float) -> int:
        return min(max(round(duration / self.width), 1), len(self.mean))

    def windows(self, duration: float) -> Load:
        """The load over `duration` from each bin on, wrapping round at the end."""
        length = self.bins_in(duration)
        if length not in self._windows:
            mean = _sliding_mean(self.mean, length)
            variance = _sliding_mean(self.square, length) - mean**2
            self._windows[length] = Load(
                mean, np.sqrt(np.maximum(variance, 0)), _sliding_max(self.peak, length)
            )
        return self._windows[length]

    def with_texture(self, means: Array, duration: float, rng: Generator) -> Load:
        """Give forecast means the spread and the peak of past windows that had about that mean."""
        length = self.bins_in(duration)
        if length not in self._sorted:
            windows = self.windows(duration)
            order = draws.ranking(rng, windows.mean)
            self._sorted[length] = Load(*(column[order] for column in windows))
        mean, sd, peak = self._sorted[length]
        ranks = mean.searchsorted(means) + rng.normal(0, 0.05 * len(mean), means.shape)
        like = np.clip(ranks.astype(np.intp), 0, len(mean) - 1)
        return Load(means, sd[like], means + (peak - mean)[like])


def _sliding_mean(values: Array, length: int) -> Array:
    sums = np.concatenate([[0.0], values, values[: length - 1]]).cumsum()
    return np.asarray((sums[length:] - sums[:-length]) / length)


def _sliding_max(values: Array, length: int) -> Array:
    peaks, covered = np.concatenate([values, values[: length - 1]]), 1
    while covered < length:
        shift = min(covered, length - covered)
        peaks = np.maximum(peaks[:-shift], peaks[shift:])
        covered += shift
    return peaks
