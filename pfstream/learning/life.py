"""The cycles left until a pack's health falls to a level, from its own history of health.

The kind `capacity-fade` is filtered over a thinned history, afresh for each prediction, so no particles are
kept. What is left of a double exponential is another one, so the curve starts at the first estimate, whatever
the pack's age. The prior knows the shapes that fade can take, and nothing of how long a life is.
"""

import math
from itertools import repeat

import numpy as np
from numpy.random import Generator
from pydantic import InstanceOf

from pfstream.dynamics import Inputs
from pfstream.dynamics.fade.curve import loss
from pfstream.dynamics.fade.model import MISFIT, OFFSET, SHAPE, CapacityFade
from pfstream.dynamics.prior import Prior
from pfstream.filters import FilterSettings
from pfstream.filters.marginal import MarginalFilter
from pfstream.filters.resampling import systematic
from pfstream.forecast import Stage
from pfstream.learning.health_trend import HealthTrend, find_trend
from pfstream.prognosis.distribution import Summary
from pfstream.prognosis.first_passage import first_passage
from pfstream.prognosis.hazard import Hazard
from pfstream.state import State, Stateful, Values
from pfstream.weighted import Array

# These bound the state and a prediction's cost.
MOST_ESTIMATES, PARTICLES, PATHS, STEPS = 48, 2000, 500, 40
# A trend shows under the first doubt, which is small because the history is looked at hundreds of times.
# It stands up to the second, so that the answer does not come and go.
DOUBT_TO_SHOW, DOUBT_TO_HIDE = 0.001, 0.1
# Predict again when the history is this much longer: 4%, or 1% once that is a tenth of the cycles left.
USUAL_GROWTH, LEAST_GROWTH, SHARE_OF_LEFT = 0.04, 0.01, 0.1
# An estimate that has moved by this many sd is news at once.
NEWS_SD = 3.0
# The mean and sd of each constant of the curve: what `fit capacity-fade` believes of a cell before any log.
SHAPES = {"knee_logit": (0.0, 3.0), "log_sharpness": (2.0, 0.5), "bend": (0.0, 1.5)}
# We assume that a pack's pace changes twice in a life, and that it strays by this share of its fade. With
# half a change, the intervals missed the NASA cells whose fade slows (benchmarks/life_cycles.py).
PACE_CHANGES, LEVEL_NOISE = 2.0, 0.05
# Particles are picked from this many curves. One is ruled out if it misses the history's fall by so many sd
# and by this share too, which allows for a parabola's misfit to a knee.
CANDIDATES, FALL_SD, FALL_SHARE = 20_000, 3.0, 0.3
# The filter averages a wandering error away, so this share of the stated sd is taken never to change.
LASTING_SHARE = 0.5
# Lives are drawn up to this many times a straight line's: twice what the most slowing shape would give.
LONGEST_LIFE = 8.0

_ENDED = Summary(0.0, 0.0, 0.0, 0.0)


class LifeForecast(Stateful):
    def __init__(self, level: float, rng: Generator) -> None:
        self._level = level
        # Every prediction uses the same draws, so that it differs from the last by what is new.
        self._seed = int(rng.integers(2**53))
        self._history = np.empty((3, 0))
        self._looked: list[float] | None = None
        """The cycles and the health at the last look at the history."""
        self._left: Summary | None = None

    def add(self, cycles: float, health: float, sd: float) -> None:
        """Take an estimate, whose `sd` is mostly an error that it shares with the ones before it."""
        if not math.isfinite(cycles + health + sd):
            return
        # A charge adds no cycles, so its estimate replaces the discharge's.
        is_kept = self._history[0] < cycles - 1e-6
        if health > self._level:
            # Estimates that were well under this one, and said that the life was over, have proved wrong.
            is_kept &= self._history[1] > min(self._level, health - NEWS_SD * sd)
        earlier = self._history[:, is_kept]
        self._history = _thinned(np.column_stack([earlier, [cycles, health, sd]]))
        if health > self._level and self._is_news(cycles, health, sd):
            trend = find_trend(self._history)
            shows = trend and trend.doubt < (DOUBT_TO_HIDE if self._left else DOUBT_TO_SHOW)
            self._left = self._predict(trend, cycles) if trend and shows else None
            self._looked = [cycles, health]

    def remaining(self, cycles: float) -> Summary | None:
        """The cycles left, or None while no trend shows."""
        if self._history.size and self._history.item(1, -1) <= self._level:
            return _ENDED
        if self._left is None or self._looked is None:
            return None
        used = cycles - self._looked[0]
        return Summary(*[None if figure is None else max(figure - used, 0.0) for figure in self._left])

    def get_state(self) -> State:
        unit = {"seed": self._seed, "history": self._history, "looked": self._looked}
        return State(unit | {"level": self._level, "left": self._left and list(self._left)}, {})

    def set_state(self, unit: Values, run: Values) -> None:
        self._seed, self._history, self._looked = unit["seed"], unit["history"], unit["looked"]
        self._left = unit["left"] and Summary(*unit["left"])
        if unit["level"] != self._level and self._history.size:
            self._looked = None
            self.add(*self._history[:, -1].tolist())

    def _is_news(self, cycles: float, health: float, sd: float) -> bool:
        if self._looked is None or abs(health - self._looked[1]) > NEWS_SD * sd:
            return True
        length = cycles - self._history.item(0, 0)
        left = math.inf if self._left is None or self._left.median is None else self._left.median
        wait = min(max(SHARE_OF_LEFT * left, LEAST_GROWTH * length), USUAL_GROWTH * length)
        return not 0 <= cycles - self._looked[0] < wait

    def _predict(self, trend: HealthTrend, cycles: float) -> Summary:
        rng, length = np.random.default_rng(self._seed), cycles - float(trend.cycles[0])
        straight = length * max((trend.start - self._level) / max(trend.fall, 1e-4), 1.0)
        fade = _fade(trend, self._level, 0.5 * length, LONGEST_LIFE * straight)
        x = _filtered(fade, trend, cycles, rng)
        # The pack's own health is wanted, without the estimates' error.
        x[MISFIT] = 0.0
        fade = fade.model_copy(update={"misfit_sd": 0.0})
        hazard = Hazard(threshold=self._level, direction="falling", unit_sd=LASTING_SHARE * trend.wander_sd)
        ends = np.geomspace(LEAST_GROWTH * length, 4 * LONGEST_LIFE * straight, STEPS)
        stages = [Stage(dt, 1) for dt in np.diff(ends, prepend=0.0).tolist()]
        return first_passage(fade, hazard, x, Inputs(), stages, repeat({}), rng)[0].remaining(0.0)


class _EstimatedFade(CapacityFade):
    """Fade as estimates show it. Each comes with its own `noise`, and the variance that `settling` adds."""

    trend: InstanceOf[HealthTrend]

    def initial(self, count: int, u: Inputs, reading: float, rng: Generator) -> Array:
        """Spend no particles on curves that the history plainly rules out."""
        x, trend = self._new_units(CANDIDATES, rng), self.trend
        falls = self._span(x) * loss(np.array(np.ptp(trend.cycles)), x[SHAPE])
        miss = np.abs(falls - trend.fall)
        reach = max(FALL_SD * trend.fall_sd + FALL_SHARE * trend.fall, float(np.quantile(miss, 0.01)))
        x = x[:, np.resize(np.flatnonzero(miss <= reach), count)]
        # The first reading sets the level, however far off it is.
        x[OFFSET] = rng.standard_normal(count)
        return x

    def advance_centres(
        self, x: Array, weights: Array, u: Inputs, dt: float, noise: Array
    ) -> tuple[Array, Array, Array]:
        after, decay, variance = super().advance_centres(x, weights, u, dt, noise)
        variance[0] += u["settling"]
        return after, decay, variance

    def reading_sd(self, x: Array, u: Inputs) -> float:
        return float(u["noise"])


def _fade(trend: HealthTrend, level: float, shortest: float, longest: float) -> _EstimatedFade:
    means, sds = zip(*SHAPES.values(), strict=True)
    prior = Prior(
        names=("start", "log_life", *SHAPES),
        low=(trend.start, math.log(shortest), *means),
        high=(trend.start, math.log(longest), *means),
        sd=(0.0, 0.0, *sds),
    )
    return _EstimatedFade(
        trend=trend,
        prior=prior,
        worn_out=level,
        measurement_sd=float(trend.noise.min()),
        misfit_sd=trend.wander_sd,
        misfit_time=trend.wander_cycles,
        level_noise=LEVEL_NOISE,
        pace_changes=PACE_CHANGES,
        search_changes=0.0,
    )


def _filtered(fade: _EstimatedFade, trend: HealthTrend, now: float, rng: Generator) -> Array:
    """Equally likely states of the pack at `now`."""
    # Resampling would lose the few curves whose knee is near, before the readings that bear them out.
    settings = FilterSettings(particles=PARTICLES, resample_below=0.0)
    tracking, belief = MarginalFilter(fade, settings, rng), None
    steps, settlings = np.diff(trend.cycles, prepend=trend.cycles[0]), np.diff(trend.settling, prepend=0.0)
    for dt, health, settling, noise in np.column_stack(
        [steps, trend.health, settlings, trend.noise]
    ).tolist():
        belief = tracking.update(belief, Inputs(settling=settling, noise=noise), health, dt)
    # The newest estimates may have been set aside.
    belief = tracking.update(belief, Inputs(settling=0.0), math.nan, now - float(trend.cycles[-1]))
    assert belief is not None
    return belief.particles[:, rng.permutation(systematic(belief.weights, PATHS, rng))]


def _thinned(history: Array) -> Array:
    """Drop the estimate that leaves the least gap. Recent ones are kept up to five times as close."""
    cycles = history[0]
    if len(cycles) <= MOST_ESTIMATES:
        return history
    gaps = (cycles[2:] - cycles[:-2]) / (cycles[-1] - cycles[1:-1] + 0.25 * (cycles[-1] - cycles[0]))
    return np.delete(history, gaps.argmin() + 1, axis=1)
