"""What is believed of a unit's constants before a reliability test, as a map from standard normal *scores*.

Scores let every parameter be handled alike, and no score falls outside a parameter's range.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pfstream.dynamics.prior import Prior
from pfstream.errors import InputError
from pfstream.settings import suggest
from pfstream.weighted import Array

Range = tuple[float, float]

# A bell-shaped prior is only a guess at a new product, so it is given heavier tails, which end at this sd.
REACH_SD = 7.0
TAIL_ONSET = 1.5
_ONE_SD = (0.158655, 0.841345)


@dataclass(frozen=True)
class StartingRanges:
    names: tuple[str, ...]
    low: Array
    high: Array
    is_uniform: NDArray[np.bool_]
    mixing: Array
    """The Cholesky factor of the correlation between the parameters that are not uniform."""

    @classmethod
    def of(cls, prior: Prior, stated: Mapping[str, Range], rng: Generator) -> "StartingRanges":
        """Uniform over a range that the user or the model states, and otherwise like the model's prior."""
        for name in stated.keys() - set(prior.names):
            raise InputError(f"--range {name}: not in the model's prior; {suggest(name, prior.names)}")
        uniform = dict(zip(prior.names, zip(prior.low, prior.high, strict=True), strict=False)) | dict(stated)
        is_uniform = np.array([name in uniform for name in prior.names])
        drawn = np.stack(list(prior.draw(20_000, rng).values()))
        below, above = np.quantile(drawn, _ONE_SD, axis=1)
        centre, sd = (below + above) / 2, (above - below) / 2
        if prior.mean:
            centre, sd = np.array(prior.mean), np.array(prior.sd or sd)
        scores = np.clip((drawn.T - centre) / np.maximum(sd, 1e-300), -3, 3) * ~is_uniform
        products = scores.T @ scores / len(scores) + 1e-9 * np.eye(len(sd))
        correlation = products / np.sqrt(np.outer(products.diagonal(), products.diagonal()))
        reaches = zip(prior.names, centre - REACH_SD * sd, centre + REACH_SD * sd, strict=True)
        low, high = np.array([uniform.get(name, reach) for name, *reach in reaches]).T
        return cls(prior.names, low, high, is_uniform, np.linalg.cholesky(correlation))

    def values(self, scores: Array) -> Array:
        """The last axis of both has an entry for each name."""
        from scipy.special import ndtr

        deviations = TAIL_ONSET * np.sinh(scores @ self.mixing.T / TAIL_ONSET)
        shares = np.where(self.is_uniform, ndtr(scores), np.clip(0.5 + deviations / (2 * REACH_SD), 0, 1))
        return np.asarray(self.low + shares * (self.high - self.low))
