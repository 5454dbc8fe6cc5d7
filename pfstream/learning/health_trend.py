"""Whether a pack's estimates of health show a fall, and how noisy they are.

An estimate has three errors. One *settles*: while an sd shrinks, the estimate moves by the variance that it
loses. One *wanders*: it is as large as the stated sd, and changes at an unknown rate. One is new each time.
A slow wander looks like a fall, so the fall is judged over all the rates and noises that the history allows.
"""

from statistics import NormalDist, median_high
from typing import NamedTuple

import numpy as np

from pfstream.weighted import Array, running_median

# An estimate is compared with the median of this many neighbours, and is an outlier this far from it.
NEIGHBOURS, OUTLIER_SD = 7, 3.0
# The noises, in health, run from a laboratory cycler's to a poor gauge's. The wander's rates, in one
# length of the history, run from an error that stays to one that hardly outlasts an estimate.
NOISES, RATES = np.geomspace(3e-4, 0.06, 9), np.geomspace(0.003, 30.0, 7)
# Fewer estimates cannot tell a curve from noise.
FEWEST_ESTIMATES = 8


class HealthTrend(NamedTuple):
    cycles: Array
    health: Array
    """The history without its outliers."""
    settling: Array
    """The variance that settling has added to each estimate since the first."""
    noise: Array
    """The sd of each estimate's own error."""
    wander_sd: float
    wander_cycles: float
    start: float
    fall: float
    """The health at the first estimate, and what was lost by the last, on a parabola."""
    fall_sd: float
    doubt: float
    """The probability that health has not fallen."""


def find_trend(history: Array) -> HealthTrend | None:
    """`history` has rows of rising cycles, health and sd. None if it is too short."""
    if history.shape[1] < FEWEST_ESTIMATES:
        return None
    cycles, health, sd = _without_outliers(history)
    if len(cycles) < FEWEST_ESTIMATES:
        return None

    # An sd that is larger than those before and after it marks a poor estimate, not a lasting error.
    usual = np.maximum(_running_median(sd), np.minimum.accumulate(sd))
    unsettled = np.maximum.accumulate(usual[::-1])[::-1] ** 2
    settling, poor = unsettled[0] - unsettled, np.maximum(sd**2 - unsettled, 0.0)
    wander_sd, length = float(usual[-1]), cycles[-1] - cycles[0]
    x = (cycles - cycles[0]) / length

    noises, rates = (each.ravel() for each in np.meshgrid(NOISES, RATES))
    covariances = (
        np.minimum.outer(settling, settling)
        + wander_sd**2 * np.exp(-rates[:, None, None] * np.abs(x - x[:, None]))
        + np.eye(len(x)) * (noises[:, None, None] ** 2 + poor)
    )
    # Generalised least squares for each noise and rate, weighed by its restricted likelihood.
    columns = np.column_stack([np.ones_like(x), -x, x * (1 - x), health])
    products = columns.T @ np.linalg.solve(covariances, columns[None])
    spreads = np.linalg.inv(products[:, :3, :3])
    fits = (spreads @ products[:, :3, 3:])[..., 0]
    cost = products[:, 3, 3] - (fits * products[:, :3, 3]).sum(axis=1)
    cost += np.linalg.slogdet(covariances)[1] - np.linalg.slogdet(spreads)[1]
    weights = np.exp(-0.5 * (cost - cost.min()))
    weights /= weights.sum()

    start, fall, _ = (weights @ fits).tolist()
    fall_sd = float(np.sqrt(weights @ (spreads[:, 1, 1] + (fits[:, 1] - fall) ** 2)))
    doubt = float(weights @ [*map(NormalDist().cdf, (-fits[:, 1] / np.sqrt(spreads[:, 1, 1])).tolist())])
    noise, wander_cycles = np.sqrt(weights @ noises**2 + poor), float(length / (weights @ rates))
    return HealthTrend(cycles, health, settling, noise, wander_sd, wander_cycles, start, fall, fall_sd, doubt)


def _without_outliers(history: Array) -> Array:
    """Set aside stretches that a falling health cannot explain, and then lone estimates that leap ahead."""
    for expected in _falling_median, _running_median:
        _, health, sd = history
        if len(health) >= NEIGHBOURS:
            scale = np.maximum(sd, _running_median(np.abs(np.gradient(health))))
            history = history[:, np.abs(health - expected(health)) <= OUTLIER_SD * scale]
    return history


def _falling_median(values: Array) -> Array:
    """The curve that never rises and has the least absolute error, by pooling adjacent violators."""
    pools: list[list[float]] = []
    for value in values.tolist():
        pools.append([value])
        while len(pools) > 1 and median_high(pools[-2]) < median_high(pools[-1]):
            pools[-2:] = [pools[-2] + pools[-1]]
    return np.array([median_high(pool) for pool in pools for _ in pool])


def _running_median(values: Array) -> Array:
    return running_median(values, NEIGHBOURS)
