"""What one feature's own past says: its healthy level, its noise, and whether it has left that level.

The past is kept as a few dozen block means. Blocks are joined as they fill up, so each always spans 2 to 3%
of the life so far, and the tests below mean the same for a bench test of hours and for a pump's years.
Everything here rises with wear: the caller turns a falling feature over.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from itertools import groupby
from statistics import fmean, median

import numpy as np

from pfstream.state import Values

# The figures in this file are judgements, checked by benchmarks/one_rig.py.
MOST_BLOCKS, FEWEST_BLOCKS, RECENT_BLOCKS = 64, 10, 16
# A median of this many readings ignores two spikes among them.
STEADY_READINGS = 5
# The noise grows with wear, so it is learnt from about this many of the latest readings.
NOISE_READINGS = 30
# These are shares of the way from the baseline to the limit. A smaller rise is no trend, however clear it is;
# a sharp one need not wait for its blocks to fill; and no sensor is taken to be quieter than the last.
LEAST_RISE, SHARP_RISE, LEAST_NOISE = 0.06, 0.3, 0.003
# Before this many readings a rise must be larger in proportion: running in moves the level too, and the noise
# is not yet well known.
EARLY_READINGS = 40
# A rise must also be this many sd of what the level does by chance.
CLEAR_SD = 3.5
# The mean size of a second difference of white noise, in its sd.
BEND_SIZE = math.sqrt(12 / math.pi)


@dataclass
class Baseline:
    noise: float
    """The sd of one reading."""
    level: float = math.nan
    """The healthy level. It is the lower quartile of the past, because running in is often loud."""
    has_trend: bool = False
    wander: float = 0.0
    """The variance that the level has lately gained in unit time, apart from its slope and the noise."""
    age: float = 0.0
    readings: int = 0
    latest: list[float] = field(default_factory=list)
    blocks: list[float] = field(default_factory=list)
    block_size: int = 1
    filling: tuple[float, int] = (0.0, 0)
    """The sum and the count of the block that is not yet full."""

    def way(self, limit: float) -> float:
        """The distance from the healthy level to the limit, which is the scale of every level."""
        return max(abs(limit - self.level), 1e-6 * abs(limit), 1e-100)

    def add(self, reading: float, limit: float, known: Sequence[float] = ()) -> None:
        """`known` is the healthy level and the highest healthy one, where an earlier stretch showed them."""
        self.readings += 1
        self.latest = [*self.latest, reading][-STEADY_READINGS:]
        steady = median(self.latest)
        if len(self.blocks) < STEADY_READINGS:
            self.level = min([steady, *known])
        self._learn_noise(self.way(limit))
        total, count = self.filling[0] + steady, self.filling[1] + 1
        self.filling = (total, count) if count < self.block_size else (0.0, 0)
        if count == self.block_size:
            self._add_block(total / count)
            self._review(limit, known)
        if len(self.blocks) >= FEWEST_BLOCKS and not self.has_trend:
            rise = max(SHARP_RISE * self.way(limit), CLEAR_SD * self.noise)
            lowest = min(self.latest)
            self.has_trend = lowest > self.level + rise and lowest > self._harmless(known) + rise / 2

    def to_values(self) -> Values:
        return asdict(self)

    def _learn_noise(self, way: float) -> None:
        if self.readings <= STEADY_READINGS:  # the first guess may be far off, and so may the first reading
            self.noise = min(self.noise, 0.1 * way)
        if self.readings >= 3:
            first, second, third = self.latest[-3:]
            # The cap keeps a spike or a step from passing for noise.
            size = min(abs(first - 2 * second + third) / BEND_SIZE, 4 * self.noise)
            self.noise += (size - self.noise) / min(self.readings - 1, NOISE_READINGS)
        self.noise = max(self.noise, LEAST_NOISE * way)

    def _add_block(self, mean: float) -> None:
        self.blocks = [*self.blocks, mean]
        if len(self.blocks) == MOST_BLOCKS:
            self.blocks = list(map(fmean, zip(self.blocks[::2], self.blocks[1::2], strict=True)))
            self.block_size *= 2

    def _review(self, limit: float, known: Sequence[float]) -> None:
        blocks = self.blocks
        if len(blocks) < STEADY_READINGS:
            return
        chance = self.noise / math.sqrt(max(self.block_size, 3))
        bends = float(np.square(np.diff(blocks[-RECENT_BLOCKS:], 2)).mean())
        self.wander = max(bends - 6 * chance**2, 0.0) * len(blocks) / self.age if self.age else 0.0
        if not self.has_trend:
            self.level = min([sorted(blocks)[len(blocks) // 4], *known])
        # Steps from block to block show what chance does, and a steady climb hardly enlarges them.
        jitter = math.hypot(chance, float(np.median(np.abs(np.diff(blocks)))))
        rise = max(LEAST_RISE * self.way(limit), CLEAR_SD * jitter) * max(EARLY_READINGS / self.readings, 1)
        if self.has_trend:
            self.has_trend = max(*blocks[-4:], *self.latest[-2:]) > self.level + rise / 2
        elif len(blocks) >= FEWEST_BLOCKS:
            # Short blocks share readings through the median, so it takes more of them to confirm a rise.
            recent = blocks[-max(STEADY_READINGS // self.block_size + 1, 2) :]
            self.has_trend = min(recent) > max(self.level + rise, self._harmless(known) + rise / 2)

    def last_healthy(self) -> int:
        """The place of the latest block at the healthy level."""
        return max((k for k, block in enumerate(self.blocks) if block <= self.level), default=0)

    def _harmless(self, known: Sequence[float]) -> float:
        """A level that it has often come back from since running in, as under a daily load."""
        past = self.blocks[len(self.blocks) // 4 : self.last_healthy()] or [self.level]
        high = sorted(past)[int(0.9 * (len(past) - 1))]
        spells = groupby(past, lambda block: block > (self.level + high) / 2)
        peaks = sorted(max(blocks) for is_high, blocks in spells if is_high)
        return max([min(high, peaks[-2]) if len(peaks) > 1 else self.level, *known])  # once is not often
