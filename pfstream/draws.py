"""Random numbers that are spread evenly over the paths of a prediction, and are the same in the next one.

Each path's own numbers are as random as ever, so no distribution changes. Only the luck of the sample goes.
The few choices that decide a path's fate are coordinates of one Halton sequence, so their combinations are
even too. The rest are Latin hypercubes: one draw in each of as many equal parts as there are paths.

Given a plain generator, every function here makes that generator's independent draws.
"""

import zlib
from collections.abc import Sequence
from functools import cache, lru_cache
from statistics import NormalDist

import numpy as np
from numpy.random import PCG64, Generator

from pfstream.weighted import Array, Indices

# Normal draws are looked up among this many quantiles, which reach past four sd.
QUANTILES = 2**14
# The Halton bases of each purpose's first draws. A smaller base is more even, so it goes to a weightier
# choice.
BASES = {"start": (2,), "change": (3, 7, 11, 13), "threshold": (5,)}


class Even(Generator):
    """A generator whose `key` and `purpose` fix all that it gives. Its own methods draw independently."""

    def __init__(self, key: int, purpose: str = "", bases: Sequence[int] = ()) -> None:
        super().__init__(PCG64([key, zlib.crc32(purpose.encode())]))
        self.key, self.purpose, self.bases = key, purpose, list(bases)

    def spawn(self, n_children: int) -> list[Generator]:
        return [Generator(child) for child in self.bit_generator.spawn(n_children)]


def stream(rng: Generator, purpose: str) -> Generator:
    """Numbers for one purpose, which do not depend on how many any other has used.

    No two draws may share a Halton base, so the stream of a stream has none.
    """
    if not isinstance(rng, Even):
        return rng
    return Even(rng.key, f"{rng.purpose}/{purpose}", () if rng.purpose else BASES.get(purpose, ()))


def uniform(rng: Generator, *shape: int) -> Array:
    """Draws from 0 to 1. The last axis is the paths."""
    if not isinstance(rng, Even):
        return rng.random(shape)
    if len(shape) == 1 and rng.bases:
        return (_halton(rng.bases.pop(0), shape[0]) + rng.random()) % 1.0
    parts = np.arange(shape[-1]) + rng.random((*shape[:-1], 1))
    return np.asarray(rng.permuted(parts, axis=-1, out=parts) / shape[-1])


def normal(rng: Generator, *shape: int) -> Array:
    if not isinstance(rng, Even):
        return rng.standard_normal(shape)
    return normal_quantiles().take((uniform(rng, *shape) * QUANTILES).astype(np.intp), mode="clip")


def exponential(rng: Generator, *shape: int) -> Array:
    if not isinstance(rng, Even):
        return rng.standard_exponential(shape)
    return -np.log1p(-np.minimum(uniform(rng, *shape), 1 - 1e-12))


def shares(rng: Generator, parts: int, paths: int) -> Array:
    """For each path, a column of shares that sum to 1, from the flat Dirichlet distribution."""
    if not isinstance(rng, Even):
        return rng.dirichlet(np.ones(parts), paths).T
    sizes = exponential(rng, parts, paths)
    return np.asarray(sizes / sizes.sum(axis=0))


def middles(rng: Generator, paths: int) -> Array:
    """The middles of equal parts from 0 to 1, one for each path."""
    if not isinstance(rng, Even):
        return (rng.permutation(paths) + 0.5) / paths
    return (uniform(rng, paths).argsort().argsort() + 0.5) / paths


def spread(rng: Generator, weights: Array, ranked_by: Array, count: int) -> Indices:
    """Indices in proportion to `weights`, evenly from the least of `ranked_by` to the greatest."""
    order = ranked_by.argsort(kind="stable")
    cumulative = weights[order].cumsum()
    places = cumulative.searchsorted(uniform(rng, count) * cumulative[-1], "right")
    return np.asarray(order.take(places, mode="clip"))


def dealt(rng: Generator, paths: int) -> Indices:
    """An order in which to deal paths out to groups. Even paths stay in theirs, as any run is even too."""
    if not isinstance(rng, Even):
        return rng.permutation(paths)
    return np.arange(paths)


def ranking(rng: Generator, values: Array) -> Indices:
    """The order that sorts `values`. Independent draws keep NumPy's default, whose ties go by the CPU."""
    return values.argsort(kind="stable" if isinstance(rng, Even) else None)


@cache
def normal_quantiles() -> Array:
    normal = NormalDist()
    return np.array([normal.inv_cdf((part + 0.5) / QUANTILES) for part in range(QUANTILES)])


@lru_cache(maxsize=64)
def _halton(base: int, count: int) -> Array:
    """0, 1, 2 and so on, with their digits in this base mirrored about the point."""
    points, left, place = np.zeros(count), np.arange(count), 1.0
    while left.any():
        left, digit = np.divmod(left, base)
        place /= base
        points += digit * place
    return points
