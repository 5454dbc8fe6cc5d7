"""What the kinds that wear out share: a prior over unknown constants, and a clock that stress speeds up.

A kind says how its states change in a span of *wear time*: time as it would pass under nominal inputs.

Notices an indicator that has stopped moving.

No unit in the prior is at rest, so a filter would put a flat indicator down to luck, and go on giving dates.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from numpy.random import Generator
from pydantic import PositiveFloat, model_validator

from pfstream.dynamics.base import Dynamics, Inputs, Load
from pfstream.dynamics.observation import Notice, Observation, Preprocessor
from pfstream.dynamics.prior import Prior
from pfstream.sample import Sample
from pfstream.weighted import Array

Span = float | Array

PACE = "pace"
"""A load that stands for several inputs: the product of their stresses."""
GAS_CONSTANT = 8.314
ZERO_CELSIUS = 273.15
# Exponents stop here, so that a path far past failure stays finite, and so does its square.
LARGEST_LOG = 60.0
# A first reading further than this many sd from every new unit's is from a unit in mid-life.
NEW_WITHIN_SD = 3.0
CANDIDATES_PER_PARTICLE = 4
# The logarithms of the slowest and the fastest pace that a lost filter tries.
LOST_PACES = (-8.0, 2.0)


class Wear(Dynamics):
    watched = "value"
    constants: ClassVar[tuple[str, ...]]
    """The states that the prior must name. Any other starts at 0 unless it is named too."""
    rates: ClassVar[tuple[str, ...]] = ()
    """The states that are per time, per time squared, and so on. With none, the pace is `log_rate`."""
    stressors: ClassVar[tuple[str, ...]] = ()
    """The inputs that act through `stress` alone, and so may be forecast together as `PACE`."""

    prior: Prior
    flat_after: PositiveFloat | None = None
    """Readings that stay within their noise for this much wear time mean that the unit is not wearing."""

    @model_validator(mode="after")
    def _check_prior(self) -> Self:
        for name in set(self.prior.names) - set(self.states):
            raise ValueError(f"prior.names: {name} is not a state; choose from {', '.join(self.states)}")
        for name in set(self.constants) - set(self.prior.names):
            raise ValueError(f"prior.names: {name} is missing; add it, with its values")
        return self

    @abstractmethod
    def wear(self, x: Array, span: Span, noise: Array) -> Array:
        """The particles after this much wear time, which may differ between them."""

    @abstractmethod
    def placed(self, x: Array, u: Inputs, readings: Array) -> Array:
        """The same units, worn until a noiseless sensor would give these readings."""

    def stress(self, name: str, level: Span) -> Span:
        """How many times faster than nominal one input makes a unit wear."""
        return 1.0

    def pace(self, u: Inputs) -> Span:
        stresses = (self.stress(name, u[name]) for name in self.inputs if name in u)
        return 0.0 if FLAT in u else math.prod(stresses, start=1.0)

    def preprocessor(self) -> Preprocessor:
        return WearPreprocessor(self) if self.flat_after else super().preprocessor()

    def advance(self, x: Array, u: Inputs, dt: float, noise: Array) -> Array:
        return self.wear(x, dt * self.pace(u), noise)

    def leap(
        self, x: Array, u: Inputs, loads: Mapping[str, Load], dt: float, noise: Array
    ) -> tuple[Array, Inputs]:
        if FLAT in u:
            return x, u
        pace = math.prod((self._mean_stress(name, load) for name, load in loads.items()), start=1.0)
        harshest = {name: load.peak for name, load in loads.items() if name != PACE}
        return self.wear(x, dt * pace, noise), {**u, **harshest}

    def _mean_stress(self, name: str, load: Load) -> Span:
        """Stress is convex, so the mean load's is too little. Take two levels with this mean, sd and peak."""
        if name == PACE:
            return np.maximum(load.mean, 0.0)
        above = np.maximum(load.peak - load.mean, load.sd * 1e-3 + 1e-12)
        share = load.sd**2 / (load.sd**2 + above**2)
        high, low = load.mean + above, load.mean - load.sd**2 / above
        return np.asarray(share * self.stress(name, high) + (1 - share) * self.stress(name, low))

    def new_units(self, count: int, rng: Generator) -> Array:
        drawn = self.prior.draw(count, rng)
        return np.stack([drawn.get(name, np.zeros(count)) for name in self.states])

    def initial(self, count: int, u: Inputs, reading: float, rng: Generator) -> Array:
        if math.isnan(reading):
            return self.new_units(count, rng)
        x = self.new_units(CANDIDATES_PER_PARTICLE * count, rng)
        misfit = self.misfit(x, u, reading)
        low, high = np.quantile(misfit, [0.01, 0.99])
        if low > NEW_WITHIN_SD or high < -NEW_WITHIN_SD:
            return self._placed_near(x[:, :count], u, reading, rng)
        # A sharp reading would leave few candidates. So choose by a blunter one, and regress the rest away.
        blunt = max(0.1 * float(high - low), 1.0)
        weights = np.exp(-0.5 * np.square(misfit / blunt)).cumsum()
        chosen = weights.searchsorted((np.arange(count) + rng.random()) / count * weights[-1])
        x, misfit = x[:, chosen], misfit[chosen]
        if blunt > 1:
            variance = 1 / (1 - blunt**-2)
            gain = x @ (misfit - misfit.mean()) / count / (misfit.var() + variance)
            x = x - np.outer(gain, misfit + math.sqrt(variance) * rng.standard_normal(count))
        return x

    def relocate(self, x: Array, u: Inputs, reading: float, rng: Generator) -> Array:
        """A third keep their constants and a third draw them again. The rest doubt the prior's pace."""
        x = x.copy()
        fresh = self.new_units(x[:, 1::3].shape[1], rng)
        x[:, 1::3] = self._placed_near(fresh, u, reading, rng)
        log_pace = rng.uniform(*LOST_PACES, x[:, 2::3].shape[1])
        for power, name in enumerate(self.rates, 1):
            x[self.states.index(name), 2::3] *= np.exp(power * log_pace)
        if not self.rates:
            x[self.states.index("log_rate"), 2::3] += log_pace
        return self._placed_near(x, u, reading, rng)

    def _placed_near(self, x: Array, u: Inputs, reading: float, rng: Generator) -> Array:
        return self.placed(x, u, self.blurred(reading, rng.standard_normal(x.shape[1:])))

    def blurred(self, reading: Span, noise: Array) -> Array:
        return np.asarray(reading + self.measurement_sd * noise)


def bounded_exp(exponent: Span) -> Array:
    return np.asarray(np.exp(np.minimum(exponent, LARGEST_LOG)))


def jittered(span: Span, pace_noise: float, noise: Array) -> Array:
    """A span whose every moment has its own random pace: lognormal, with mean `span` and variance
    `pace_noise² × span`. Those are the moments of the sum, so one long step is like many short ones."""
    variance = np.log1p(pace_noise**2 / np.maximum(span, 1e-100))
    return np.asarray(span * np.exp(np.sqrt(variance) * noise - variance / 2))


def arrhenius(energy: float, temperature_c: Span, nominal_c: float) -> Array:
    """The rate at a temperature over that at the nominal one, for an activation energy in J/mol."""
    kelvin = np.maximum(temperature_c + ZERO_CELSIUS, 1.0)
    return bounded_exp(energy / GAS_CONSTANT * (1 / (nominal_c + ZERO_CELSIUS) - 1 / kelvin))


if TYPE_CHECKING:
    from pfstream.dynamics.wear.base import Wear

FLAT = "flat"
"""An input that is there only while the indicator is flat, and stops the clock of wear."""
FLAT_WITHIN_SD = 4.0
FEWEST_READINGS = 10
# Two far readings in a row are a move, and one is a spike.
NEWEST_SHARE, FURTHEST_SD = 0.3, 10.0


class WearPreprocessor(Preprocessor):
    def __init__(self, dynamics: "Wear") -> None:
        super().__init__(dynamics.measurement, dynamics.nominal_inputs())
        self._dynamics = dynamics
        self._anchor: Array | None = None
        self._drift, self._lasted, self._readings = 0.0, 0.0, 0

    def read(self, sample: Sample, dt: float) -> Observation:
        seen, was_flat = super().read(sample, dt), self._is_flat()
        self._lasted += dt * float(self._dynamics.pace(seen.inputs))
        if not math.isnan(seen.reading):
            self._compare(seen)
        if self._is_flat():
            seen.inputs = seen.inputs | {FLAT: 1.0}
            if not was_flat:
                seen.notices = [Notice("flat", "the readings show no wear; no failure is in sight")]
        return seen

    def _is_flat(self) -> bool:
        return self._readings >= FEWEST_READINGS and self._lasted > (self._dynamics.flat_after or math.inf)

    def _compare(self, seen: Observation) -> None:
        if self._anchor is not None:
            misfit = float(self._dynamics.misfit(self._anchor, seen.inputs, seen.reading)[0])
            self._drift += NEWEST_SHARE * (min(max(misfit, -FURTHEST_SD), FURTHEST_SD) - self._drift)
            self._readings += 1
        if self._anchor is None or abs(self._drift) > FLAT_WITHIN_SD:
            blank = np.zeros((len(self._dynamics.states), 1))
            self._anchor = self._dynamics.placed(blank, seen.inputs, np.array([seen.reading]))
            self._drift, self._lasted, self._readings = 0.0, 0.0, 0
