"""The paths of a prediction, and the four ways to account for those that fail.

Methods 1 to 3 are those of Jaramillo et al.: a coin decides whether a path fails. The integrated method
tosses none, so it needs far fewer paths for the same accuracy.
"""

from collections.abc import Mapping
from functools import cache
from typing import Literal

import numpy as np
from numpy.random import Generator

from pfstream.draws import QUANTILES, Even, normal_quantiles, ranking
from pfstream.dynamics import Dynamics, Inputs, Load
from pfstream.filters.resampling import multinomial, systematic
from pfstream.weighted import Array, Indices, effective_size, mirrored_noise

# Survivors are resampled when their effective size falls under this share. It is a judgement, checked on the
# paper's case study (benchmarks/first_passage.py).
RESAMPLE_BELOW = 0.7
# Resampling stops with this much weight left, since no reported quantile lies in it.
WORTH_RESAMPLING = 0.02


class Paths:
    """Methods 1 and 2, which differ only in the weights they start with: a path that fails is dropped."""

    def __init__(
        self, x: Array, u: Inputs, weights: Array, own: float | Array, margin: Array, rng: Generator
    ) -> None:
        self.x = x
        self.u = u
        self.weights = weights
        self.own = own
        """The margin at which each path's unit fails."""
        self.margin = margin
        self.totals: dict[str, Array] = {}
        """What each path has added up so far, such as energy."""
        self.parents: Indices | None = None
        """Which paths these continue, if they have been regrouped. It is for the reader to clear."""
        self._rng = rng
        self._count = len(weights)
        self._origins: Indices | None = None

    def noise(self, rows: int) -> Array:
        return self._rng.standard_normal((rows, len(self.weights)))

    def loads(self, drawn: Mapping[str, Load]) -> Mapping[str, Load]:
        """A copy goes on under the load of the path that it came from, which is what shaped its state."""
        if self._origins is None:
            return drawn
        # Clipping gives every path the one entry of a load that they all share.
        return {
            name: Load(*[part.take(self._origins, mode="clip") for part in load])
            for name, load in drawn.items()
        }

    def fail(self, probability: Array) -> Array:
        """Take out the weight that fails in a step, and return it by path."""
        has_failed = self._rng.random(len(probability)) < probability
        lost = self.weights * has_failed
        self.weights = self.weights - lost
        return lost

    def regroup(self) -> None:
        """Get ready for the next step. Some weight must be left."""
        if len(alive := self.weights.nonzero()[0]) < len(self.weights):
            self._keep(alive)

    def _keep(self, chosen: Indices) -> None:
        self.x, self.parents = self.x.take(chosen, axis=1), chosen
        self.weights, self.margin = self.weights[chosen], self.margin[chosen]
        self._origins = chosen if self._origins is None else self._origins[chosen]
        self.totals = {name: total[chosen] for name, total in self.totals.items()}
        self.own = _select(self.own, chosen)
        self.u = self.u.updated({name: _select(value, chosen) for name, value in self.u.items()})

    def _share_among(self, chosen: Indices) -> None:
        left = self.weights.sum()
        self._keep(chosen)
        self.weights = np.full(len(chosen), left / len(chosen))


class ReplacedPaths(Paths):
    """Method 3: a copy of a survivor replaces each path that fails, and they share the weight left."""

    def regroup(self) -> None:
        survivors = np.flatnonzero(self.weights)
        if missing := self._count - len(survivors):
            copies = multinomial(self.weights / self.weights.sum(), missing, self._rng)
            self._share_among(np.concatenate([survivors, copies]))


class IntegratedPaths(Paths):
    """The share p of a path's weight fails, and the rest goes on."""

    def noise(self, rows: int) -> Array:
        return mirrored_noise(rows, len(self.weights), self._rng)

    def fail(self, probability: Array) -> Array:
        lost = self.weights * probability
        self.weights = self.weights - lost
        return lost


class RankedPaths(IntegratedPaths):
    """Integrated paths that are kept evenly spread. It is worth its cost where no load spreads them more."""

    def noise(self, rows: int) -> Array:
        """A randomly shifted lattice along the paths in order of margin, so that neighbours fan out.

        The shift leaves each path's own noise standard normal (array-RQMC: L'Ecuyer, Lécot and Tuffin, 2008).
        """
        ranks = np.empty(len(self.margin), np.intp)
        ranks[ranking(self._rng, self.margin)] = np.arange(len(ranks))
        shifts = (self._rng.random((rows, 1)) * QUANTILES).astype(np.intp)
        return np.asarray(normal_quantiles().take((_strides(rows) * ranks + shifts) & (QUANTILES - 1)))


class ResampledPaths(RankedPaths):
    """Copies of survivors take the place of spent paths. Even draws gain nothing by that."""

    def regroup(self) -> None:
        if (left := self.weights.sum()) < WORTH_RESAMPLING:
            return
        if effective_size(self.weights / left) < RESAMPLE_BELOW * self._count:
            order = self.margin.argsort()
            self._share_among(order[systematic(self.weights[order] / left, self._count, self._rng)])


def _select(value: float | Array, chosen: Indices) -> float | Array:
    return value[chosen] if isinstance(value, np.ndarray) and value.size > 1 else value


@cache
def _strides(rows: int) -> Indices:
    """A column of odd steps, as shares of the lattice the golden ratio and then square roots of primes."""
    primes = [n for n in range(2, 20 * rows) if n != 5 and all(n % factor for factor in range(2, n))]
    irrationals = np.array([(1 + 5**0.5) / 2, *np.sqrt(primes)])[:rows, None]
    return np.asarray((irrationals % 1 * QUANTILES).astype(np.intp) | 1)


MethodName = Literal["integrated", "method-1", "method-2", "method-3"]
METHODS: dict[str, type[Paths]] = {
    "integrated": ResampledPaths,
    "method-1": Paths,
    "method-2": Paths,
    "method-3": ReplacedPaths,
}


def paths_for(method: str, dynamics: Dynamics, rng: Generator) -> type[Paths]:
    if method == "integrated" and dynamics.inputs:
        return IntegratedPaths
    return RankedPaths if method == "integrated" and isinstance(rng, Even) else METHODS[method]
