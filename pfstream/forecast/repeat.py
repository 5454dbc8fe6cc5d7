"""A load that repeats goes on in phase: a drive cycle on a rig, a commute, a duty cycle.

Paths follow the loop as far as it is believed. The others are blocks of the past, as in `bootstrap`.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.random import Generator

from pfstream.dynamics import Load
from pfstream.forecast.base import Forecaster, Stage, by_step
from pfstream.forecast.bootstrap import shuffled_blocks
from pfstream.forecast.cycle import Cycle, find_cycle
from pfstream.forecast.history import Past
from pfstream.forecast.mixture import mixed

PERIOD_DOUBT = 0.3
"""In bins."""


class Repeat(Forecaster):
    def draw(self, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[Load]:
        past = self.history.past()
        cycle = find_cycle(past.mean)
        looping = round(cycle.belief * paths)
        futures = [
            (looping, in_phase(past, cycle, stages, looping, rng)),
            (paths - looping, shuffled_blocks(past, stages, paths - looping, rng)),
        ]
        for stage_load in mixed(futures, stages, rng.permutation(paths)):
            yield from by_step(stage_load)


def in_phase(past: Past, cycle: Cycle, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[Load]:
    loop = past.latest(round(cycle.bins))
    # The loop is a whole number of bins, so it is played a touch fast or slow to keep the true period.
    pace = len(loop.mean) / rng.normal(cycle.bins, min(PERIOD_DOUBT, 0.01 * cycle.bins), paths)
    offset = rng.normal(0.0, cycle.scatter, paths)
    now = past.lag
    for dt, steps in stages:
        mean, sd, peak = loop.replay((now + dt * np.arange(steps))[:, None] * pace, dt)
        yield from by_step(Load(mean + offset, sd, peak + offset))
        now += dt * steps
