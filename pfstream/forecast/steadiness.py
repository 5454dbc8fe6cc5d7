"""Which of two measures of one load is the steadier: does the user draw a power, or a current?

As the voltage sinks, one of them must drift. Their scatter says little, since a load's swings dwarf that
drift. So the past is laid over itself at the shift where it agrees best, and the two are compared there.
"""

import numpy as np

from pfstream.weighted import Array

BLOCKS = 8
# In twice the log of the odds: how much better the challenger must do.
EVIDENCE = 6.0


def is_steadier(challenger: Array, favourite: Array) -> bool:
    count = len(favourite)
    if count < 8 * BLOCKS:
        return False
    # A full pack turns regeneration away, whatever the user does.
    challenger, favourite = np.maximum(challenger, 0.0), np.maximum(favourite, 0.0)
    shift = _best_shift(favourite)
    overlap = (count - shift) // BLOCKS * BLOCKS
    drifts, noise = [], np.inf
    for load in (challenger, favourite):
        change = (load[-overlap:] - load[-overlap - shift : -shift]) / (np.abs(load).mean() or 1.0)
        blocks = change.reshape(BLOCKS, -1).mean(axis=1)
        drifts.append(blocks.mean())
        noise = min(noise, blocks.var(ddof=1) / BLOCKS)
    return bool(drifts[1] ** 2 - drifts[0] ** 2 > EVIDENCE * noise)


def _best_shift(load: Array) -> int:
    """The shift, from a quarter of the past to most of it, with the least mean squared difference."""
    count, centred = len(load), load - load.mean()
    size = 1 << (2 * count).bit_length()
    products = np.fft.irfft(np.abs(np.fft.rfft(centred, size)) ** 2, size)
    squares = np.concatenate([[0.0], (centred**2).cumsum()])
    shifts = np.arange(count // 4, count - count // 8)
    difference = squares[count - shifts] + squares[-1] - squares[shifts] - 2 * products[shifts]
    return int(shifts[(difference / (count - shifts)).argmin()])
