"""A linear mixed-effects model, fitted by restricted maximum likelihood.

A unit's readings are y = J θ + D φ + Σₖ sₖ Gₖ w + s e. Its own constants θ are normal with the fleet's mean
and covariance, φ is shared by the fleet, and w and e are white noise. The caller scales everything so that
1 is a fair guess for every spread. A weak prior peaks at that guess and vanishes at zero (Chung et al. 2015),
so a spread that the data cannot show stays in doubt.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfstream.weighted import Array

Mask = np.typing.NDArray[np.bool_]

MEAN_SD = 10.0
LOG_REACH = 7.0


class Design(NamedTuple):
    """Arrays with a block for each unit, and in it a row for each reading."""

    y: Array
    own: Array
    shared: Array
    noises: Sequence[Array]
    used: Mask


class Solution(NamedTuple):
    packed: Array
    """The spreads as the optimiser sees them, to start the next fit from."""
    deviance: float
    mean: Array
    covariance: Array
    """Of a further unit's constants: the fleet's spread, and the doubt about its mean."""
    shared: Array
    noise_scales: Array
    reading_sd: float
    own: Array
    noises: list[Array]
    """With `own`, the likeliest draws behind each unit's readings."""
    surprise: Array
    """Each reading's distance from what all the others predict, in sd."""


def solve(design: Design, least_reading_sd: float, start: Array | None = None) -> Solution:
    from scipy.optimize import minimize

    problem = _Problem(design)
    low = np.where(problem.is_log, -LOG_REACH, -1e3)
    low[-1] = np.log(least_reading_sd)
    bounds = np.column_stack([low, np.where(problem.is_log, LOG_REACH, 1e3)])
    start = np.clip(np.zeros(len(low)) if start is None else start, *bounds.T)
    best = minimize(problem.cost, start, jac=True, bounds=bounds, options={"maxiter": 25, "ftol": 1e-6})
    return problem.evaluate(best.x)[0]


class _Problem:
    def __init__(self, design: Design) -> None:
        self.used = design.used
        self.y = (design.y * design.used)[..., None]
        self.own, shared, *self.noises = (
            block * design.used[..., None] for block in (design.own, design.shared, *design.noises)
        )
        self.size = self.own.shape[2]
        self.fixed = np.concatenate([self.own, shared], axis=2)
        self.precision = np.diag([MEAN_SD**-2] * self.size + [1.0] * shared.shape[2])
        self.identity = np.eye(self.y.shape[1])
        self.kernels = np.array([*(g @ _t(g) for g in self.noises), self.identity * design.used[..., None]])
        # Packed: the covariance's Cholesky factor, then the noises. Positive numbers go by their logarithm.
        self.lower = np.tril_indices(self.size)
        self.is_log = np.append(self.lower[0] == self.lower[1], np.ones(len(self.kernels), dtype=bool))

    def cost(self, packed: Array) -> tuple[float, Array]:
        solution, gradient = self.evaluate(packed)
        return solution.deviance, gradient

    def evaluate(self, packed: Array) -> tuple[Solution, Array]:
        numbers = np.where(self.is_log, np.exp(packed * self.is_log), packed)
        root = np.zeros((self.size, self.size))
        root[self.lower], scales = np.split(numbers, [len(self.lower[0])])
        spread = root @ root.T
        variance = self.own @ spread @ _t(self.own) + np.tensordot(scales**2, self.kernels, 1)
        variance += self.identity * (~self.used[..., None] + 1e-11 * variance)
        inverse = np.linalg.inv(variance)

        weighed = inverse @ self.fixed
        information = (_t(self.fixed) @ weighed).sum(axis=0) + self.precision
        doubt = np.linalg.inv(information)
        effects = doubt @ (_t(weighed) @ self.y).sum(axis=0)
        pull = inverse @ (self.y - self.fixed @ effects)

        variances = np.append(np.diag(spread), scales**2)
        log_determinants = np.linalg.slogdet(variance)[1].sum() + np.linalg.slogdet(information)[1]
        prior = 2 * np.log1p(variances).sum() - 2 * packed[self.is_log].sum()
        slope = inverse - pull @ _t(pull) - weighed @ doubt @ _t(weighed)
        by_spread = (_t(self.own) @ slope @ self.own).sum(axis=0) + np.diag(2 / (1 + np.diag(spread)))
        by_variances = np.tensordot(self.kernels, slope, 3) + 2 / (1 + scales**2)
        gradient = 2 * np.append((by_spread @ root)[self.lower], by_variances * scales)

        mean, shared = np.split(effects[:, 0], [self.size])
        solution = Solution(
            packed,
            float(log_determinants + (self.y * pull).sum() + prior),
            mean,
            spread + np.linalg.inv(information[: self.size, : self.size]),
            shared,
            scales[:-1],
            float(scales[-1]),
            mean + (spread @ _t(self.own) @ pull)[..., 0],
            [scale**2 * (_t(g) @ pull)[..., 0] for scale, g in zip(scales, self.noises, strict=False)],
            np.abs(pull[..., 0]) / np.sqrt(np.abs(np.diagonal(inverse, axis1=1, axis2=2))),
        )
        return solution, np.where(self.is_log, gradient * numbers - 2, gradient)


def _t(blocks: Array) -> Array:
    return blocks.swapaxes(1, 2)
