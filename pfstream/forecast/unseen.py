"""The peaks that fall between slow samples. A peak ends most discharges, so they cannot be left out.

A slow sample is a reading at one instant or a mean since the last, and nothing says which. Instants show
most of a load's peaks in time. Means shrink them by the root of the interval. So each path stretches the
peaks by its own factor between the two.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from pfstream import draws
from pfstream.dynamics import Load
from pfstream.forecast.history import RECENT_SAMPLES, History

# These two were measured on five drive cycles and two unicycle rides, thinned to 10, 30 and 60 s.
# Means over this time still show a load's peaks.
PEAK_S = 3.5
# The roughest load's median change between instants, as a share of its mean. No stretch may imply more.
ROUGHEST = 1.7
# The filter takes a sample to have lasted since the one before, so it gives the RC branches a part of the
# series resistance's drop. On drive cycles thinned to 30 s, a peak's true drop was this many times its own.
HIDDEN_DROP = 1.3


def greatest_stretch(history: History, interval: float) -> float:
    """How many times as far above the mean the true peaks may be as those seen."""
    if interval <= PEAK_S or len(values := history.recent(RECENT_SAMPLES)[0]) < 3:
        return 1.0
    swing = float(np.median(np.abs(np.diff(values))))
    if not swing:
        return 1.0
    shrunk = math.sqrt(interval / PEAK_S)
    plausible = max(ROUGHEST * abs(float(values.mean())) / swing, 1.0)
    stretch = min(shrunk, plausible) * min(shrunk, HIDDEN_DROP)
    # A load that holds its level from one sample to the next, as a duty cycle does, hides nothing.
    return 1 + (stretch - 1) * min(2 * swing / float(values.std()), 1.0)


def with_unseen_peaks(
    future: Iterator[Load], level: float, greatest: float, paths: int, rng: Generator
) -> Iterator[Load]:
    # Either end is likelier than any factor between them: the arcsine distribution.
    extra = greatest ** (np.sin(np.pi / 2 * draws.uniform(rng, paths)) ** 2) - 1
    for mean, sd, peak in future:
        yield Load(mean, sd, peak + extra * np.maximum(peak - level, 0.0))
