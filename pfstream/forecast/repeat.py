"""A load that repeats goes on in phase: a drive cycle on a rig, a commute, a duty cycle.

The latest stretch of the load is compared with the past at every lag, for stretches of several lengths.
A lag that matches is a loop: from there to now is a whole number of cycles, with their pauses.
One familiar stretch proves little, so a loop is believed as far as four things hold: the match is too close
to be chance, enough has come round again, the rest of the lap matches too, and the whole past is like it.
That share of the paths follows the loop. The others are blocks of the past, as in `bootstrap`.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pfstream import draws
from pfstream.dynamics import Load
from pfstream.forecast.base import Forecaster, Stage, by_step, mixed
from pfstream.forecast.baselines import shuffled_blocks
from pfstream.forecast.history import Past
from pfstream.weighted import Array

# The values below are judgements, made on simulated cycles and on those of
# docs/explanation/battery-accuracy.md.
# The sd of a loop's period, in bins: about the error of rounding to a bin.
PERIOD_SD = 0.3
# In bins. Shorter stretches match by chance too often.
SHORTEST_STRETCH = 24
# Two stretches are alike if their mismatch is under this, where 0 is identical and 1 is unrelated.
CLOSE = 0.6
# The evidence, in nats, that the best of some thousands of lags can reach by chance.
CHANCE = 12.0
# A loop is half believed once this share of it has come round again.
CONFIRMING = 0.05
# Laps are compared in this many pieces, and a pause may move each by this share of the loop.
PIECES, SLACK = 12, 0.1
# How far laps may differ in mean and spread, as a share of the spread.
SAME_LEVEL = 0.2


class Cycle(NamedTuple):
    bins: float
    """How far back the load last did what it does now: one period, or several."""
    belief: float = 0.0
    """From 0 to 1: that the load goes round this loop."""
    scatter: float = 0.0
    """How much the mean load differs from one lap to the next."""


class Repeat(Forecaster):
    def draw(self, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[Load]:
        past = self.history.past()
        cycle = find_cycle(past.mean)
        looping = round(cycle.belief * paths)
        futures = [
            (looping, in_phase(past, cycle, stages, looping, rng)),
            (paths - looping, shuffled_blocks(past, stages, paths - looping, rng)),
        ]
        for stage_load in mixed(futures, stages, draws.dealt(rng, paths)):
            yield from by_step(stage_load)


def in_phase(past: Past, cycle: Cycle, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[Load]:
    loop = past.latest(round(cycle.bins))
    # The loop is a whole number of bins, so it is played a touch fast or slow to keep the true period.
    pace = len(loop.mean) / (cycle.bins + min(PERIOD_SD, 0.01 * cycle.bins) * draws.normal(rng, paths))
    offset = cycle.scatter * draws.normal(rng, paths)
    now = past.lag
    for dt, steps in stages:
        mean, sd, peak = loop.replay((now + dt * np.arange(steps))[:, None] * pace, dt)
        yield from by_step(Load(mean + offset, sd, peak + offset))
        now += dt * steps


def find_cycle(load: Array) -> Cycle:
    best = Cycle(len(load))
    if len(load) < 2 * SHORTEST_STRETCH or np.ptp(load) <= 1e-9 * np.abs(load).max():
        return best
    scale = float(load.std())
    load = (load - load.mean()) / scale
    # Try the longest stretch first, so that it wins a near tie: a short one can match a part of a cycle.
    for doublings in reversed(range((len(load) // (2 * SHORTEST_STRETCH)).bit_length())):
        stretch = SHORTEST_STRETCH << doublings
        bins, belief = _best_match(load, stretch)
        lag = round(bins)
        held = _share_held(load, lag)
        belief *= _outweighs(len(load) - lag, CONFIRMING * lag) * _outweighs(held, 1 - held)
        if belief > best.belief + 0.02:
            alike, scatter = _compare_laps(load, lag, stretch)
            belief *= _outweighs(alike, 2 * (1 - alike))
            if belief > best.belief + 0.02:
                best = Cycle(bins, belief, scatter * scale)
        if best.belief > 0.98:
            break
    return best


def _outweighs(pro: float, contra: float) -> float:
    return pro**2 / (pro**2 + contra**2)


def _best_match(load: Array, stretch: int) -> tuple[float, float]:
    """The lag at which the latest stretch was seen before, and the belief that this is not luck."""
    latest = load[-stretch:]
    distances, spread = _distances(load, latest)[::-1], 2 * latest.var()
    # A smooth load is always like itself a moment ago, so count only lags beyond one that did not match.
    away = np.maximum.accumulate(distances)[1:-1] > spread
    dips = 1 + np.flatnonzero(away & (distances[1:-1] <= np.minimum(distances[:-2], distances[2:])))
    if spread < 1e-6 or not len(dips) or distances[dips].min() > CLOSE * spread:
        return len(load), 0.0
    # Of the loops that match about as well as the best, the longest averages over most cycles.
    lag = int(dips[distances[dips] <= 1.5 * distances[dips].min() + 1e-9][-1])
    before, here, after = distances[lag - 1 : lag + 2]
    fraction = (before - after) / (2 * max(before - 2 * here + after, 1e-9))
    return float(lag + fraction), 1 / (1 + math.exp((CHANCE - _evidence(latest, here)) / 2))


def _distances(load: Array, stretch: Array) -> Array:
    """The mean squared difference between `stretch` and `load` from each bin on, along the last axis."""
    size, length = 1 << (load.shape[-1] - 1).bit_length(), stretch.shape[-1]
    products = np.fft.irfft(np.fft.rfft(load, size) * np.fft.rfft(stretch, size).conj(), size)
    squares = (load**2).cumsum(axis=-1)
    energy = squares[..., length - 1 :].copy()
    energy[..., 1:] -= squares[..., :-length]
    energy += (stretch**2).sum(axis=-1, keepdims=True)
    return np.asarray(np.maximum(energy - 2 * products[..., : energy.shape[-1]], 0) / length)


def _evidence(stretch: Array, distance: float) -> float:
    """In nats, against a match this close being luck."""
    changes, spread = np.diff(stretch) ** 2, 2 * stretch.var()
    if spread < 1e-6 or distance > CLOSE * spread:
        return 0.0
    # A stretch holds few free values if it is smooth, or flat but for a jump or two.
    moves = changes.sum() ** 2 / (changes**2).sum()
    free = min(len(stretch) * math.sqrt(min(changes.mean() / spread, 1)), 3 * moves)
    return float(-0.5 * free * math.log(max(distance / spread, 1e-3)))


def _compare_laps(load: Array, lag: int, stretch: int) -> tuple[float, float]:
    """The share of the last lap that is like the lap before, and how far apart their means may be."""
    # Blurred, since laps are seldom in step to the bin.
    blur = max(2, lag // 200)
    sums = load.cumsum()
    load = (sums[blur:] - sums[:-blur]) / blur
    piece = min(len(load) - lag, max(lag, stretch)) // PIECES
    if piece < 1:
        return 0.0, 0.0
    bins = len(load) - PIECES * piece + np.arange(PIECES * piece).reshape(PIECES, piece)
    now, then = load[bins], load[bins - lag]
    limit = CLOSE * (now.var(axis=1) + then.var(axis=1) + 0.2 * load.var())
    alike = ((now - then) ** 2).mean(axis=1) < limit
    if piece >= SHORTEST_STRETCH and not alike.all():
        # A pause may have moved a piece. With so many places to try, its match too must be beyond luck.
        slack = round(SLACK * lag)
        around = load.take(bins[~alike, :1] - lag + np.arange(-slack, piece + slack), mode="clip")
        nearest = _distances(around, now[~alike]).min(axis=1)
        alike[~alike] = [_evidence(*match) > CHANCE for match in zip(now[~alike], nearest, strict=True)]
    gaps = (now - then).mean(axis=1)
    return float(alike.mean()), math.hypot(gaps.mean(), gaps.std() / math.sqrt(PIECES))


def _share_held(load: Array, lag: int) -> float:
    """The share of the whole past that has the loop's level and spread. It is small for a brief habit."""
    laps = load[len(load) % lag :].reshape(-1, lag)
    mean, sd = laps.mean(axis=1), laps.std(axis=1)
    return float(np.mean(np.hypot(mean - mean[-1], sd - sd[-1]) < SAME_LEVEL * sd[-1]))
