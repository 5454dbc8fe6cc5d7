"""Finding that a load repeats.

The latest stretch of the load is compared with the past at every lag, for stretches of several lengths.
A lag that matches is a loop: from there to now is a whole number of cycles, with their pauses.
A familiar stretch alone proves little, so a loop is believed as far as the load before it matches too.
"""

import math
from typing import NamedTuple

import numpy as np

from pfstream.weighted import Array

SHORTEST_STRETCH = 24
PIECES = 12
CLOSE = 0.3
"""The mismatch under which two stretches are alike: 0 is the same, and 1 is unrelated."""
CHANCE = 12.0
"""The evidence, in nats, that the best of some thousands of lags can reach by luck."""


class Cycle(NamedTuple):
    bins: float
    """How far back the load last did what it does now: one period, or several."""
    belief: float
    """From 0 to 1: that the load goes round this loop."""


def find_cycle(load: Array) -> Cycle:
    best = Cycle(len(load), 0.0)
    if len(load) < 2 * SHORTEST_STRETCH or np.ptp(load) <= 1e-9 * np.abs(load).max():
        return best
    load = (load - load.mean()) / load.std()
    size = 1 << (len(load) - 1).bit_length()
    spectrum = np.fft.rfft(load, size)
    stretch = SHORTEST_STRETCH
    while stretch <= len(load) / 2:
        cycle = _best_loop(load, _distances(load, spectrum, stretch), stretch)
        # On a near tie the longer stretch wins, since it sees through cycles within the cycle.
        if cycle.belief > 0.98 * best.belief:
            best = cycle
        stretch *= 2
    return best


def _distances(load: Array, spectrum: np.ndarray, stretch: int) -> Array:
    """The mean squared difference between the latest stretch and the one at each lag."""
    size = 2 * (len(spectrum) - 1)
    products = np.fft.irfft(spectrum * np.fft.rfft(load[-stretch:], size).conj(), size)
    squares = np.concatenate([[0.0], load**2]).cumsum()
    energy = squares[stretch:] - squares[:-stretch]
    return np.asarray(np.maximum(energy + energy[-1] - 2 * products[: len(energy)], 0)[::-1] / stretch)


def _best_loop(load: Array, distances: Array, stretch: int) -> Cycle:
    spread = 2 * load[-stretch:].var()
    # A smooth load is like itself a moment ago: a loop must first have led away.
    away = np.maximum.accumulate(distances)[1:-1] > spread
    dips = 1 + np.flatnonzero(away & (distances[1:-1] <= np.minimum(distances[:-2], distances[2:])))
    if spread < 1e-6 or not len(dips):
        return Cycle(len(load), 0.0)
    # Of the loops that match about as well as the best, the longest averages over most cycles.
    lag = int(dips[distances[dips] <= 1.5 * distances[dips].min() + 1e-9][-1])
    before, here, after = distances[lag - 1 : lag + 2]
    fraction = (before - after) / (2 * max(before - 2 * here + after, 1e-12))
    mismatch = max(here / spread, 1e-3)
    if mismatch > 2 * CLOSE:
        return Cycle(len(load), 0.0)
    evidence = -0.5 * _independent_values(load[-stretch:]) * math.log(mismatch)
    real = 1 / (1 + math.exp(min(CHANCE - evidence, 50) / 2))
    return Cycle(lag + fraction, real * _share_alike(load, lag, stretch) ** 2)


def _independent_values(stretch: Array) -> float:
    """About how many free values a stretch holds: few if it is smooth, or flat but for a jump or two."""
    changes = np.diff(stretch) ** 2
    moves = changes.sum() ** 2 / (changes**2).sum()
    return float(min(len(stretch) * math.sqrt(changes.mean() / (2 * stretch.var())), 3 * moves))


def _share_alike(load: Array, lag: int, stretch: int) -> float:
    """How much of the last loop is like the loop before it, as far back as there is one."""
    overlap = min(len(load) - lag, max(lag, stretch))
    piece = max(overlap // PIECES, 1)
    length = overlap // piece * piece
    now, then = load[-length:].reshape(-1, piece), load[-lag - length : -lag].reshape(-1, piece)
    spread = now.var(axis=1) + then.var(axis=1) + 0.2
    return float(np.mean(((now - then) ** 2).mean(axis=1) < 2 * CLOSE * spread))
