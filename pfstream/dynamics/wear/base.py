"""What the kinds that wear out share: a prior over unknown constants, and a clock that stress speeds up.

A kind says how its states change in a span of *wear time*: time as it would pass under nominal inputs.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np
from numpy.random import Generator
from pydantic import PositiveFloat, model_validator

from pfstream.dynamics.base import PACE, Dynamics, Inputs, Load
from pfstream.dynamics.observation import Notice, Observation, Preprocessor
from pfstream.dynamics.prior import Prior
from pfstream.sample import Sample
from pfstream.state import State, Values
from pfstream.weighted import Array

Span = float | Array

GAS_CONSTANT = 8.314
ZERO_CELSIUS = 273.15
# Exponents stop here, so that a path far past failure stays finite, and so does its square.
LARGEST_LOG = 60.0
# A first reading further than this many sd from every new unit's is from a unit in mid-life.
NEW_WITHIN_SD = 3.0
# New units are drawn several times over, and those that agree with the first reading are kept.
CANDIDATES_PER_PARTICLE = 4
# The logarithms of the slowest and the fastest pace that a lost filter tries: all but stopped, to sevenfold.
LOST_PACES = (-8.0, 2.0)
# A filter that lags tries up to this many times a new unit's rate, in either direction.
TURNED_PACE = 2.0
# A new model's prior gets at least this share of the particles, in case the old one had misled the filter.
LEAST_REDRAWN = 0.1


class Wear(Dynamics):
    watched = "value"
    constants: ClassVar[tuple[str, ...]]
    """The states that the prior must name. Any other starts at 0 unless it is named too."""
    rates: ClassVar[tuple[str, ...]] = ()
    """The states that are per time, per time squared, and so on. With none, the pace is `log_rate`."""

    prior: Prior
    """What is known of the kind's unknown constants before the first reading."""
    flat_after: PositiveFloat | None = None
    """If readings stay within their noise for this long in use, the unit is taken not to be wearing."""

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
        return 0.0 if u.is_flat else math.prod(stresses, start=1.0)

    def preprocessor(self) -> Preprocessor:
        return WearPreprocessor(self) if self.flat_after else super().preprocessor()

    def advance(self, x: Array, u: Inputs, dt: float, noise: Array) -> Array:
        return self.wear(x, dt * self.pace(u), noise)

    def leap(
        self, x: Array, u: Inputs, loads: Mapping[str, Load], dt: float, noise: Array
    ) -> tuple[Array, Mapping[str, float | Array]]:
        if u.is_flat:
            return x, {}
        pace = math.prod((self._mean_stress(name, load) for name, load in loads.items()), start=1.0)
        harshest = {name: load.peak for name, load in loads.items() if name != PACE}
        return self.wear(x, dt * pace, noise), harshest

    def _mean_stress(self, name: str, load: Load) -> Span:
        """The mean stress of a load that moves between two levels, with this mean, sd and peak.

        Stress is convex in the load, so the stress at the mean load would be too low.
        """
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
        # A precise reading would leave few candidates. So select them as if it were noisier, and apply the
        # rest of its information as an ensemble Kalman update.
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
        """A third keep their constants and a third draw them again. The rest try another pace."""
        x = x.copy()
        fresh = self.new_units(x[:, 1::3].shape[1], rng)
        x[:, 1::3] = self._placed_near(fresh, u, reading, rng)
        log_pace = rng.uniform(*LOST_PACES, x[:, 2::3].shape[1])
        for power, name in enumerate(self.rates, 1):
            x[self.states.index(name), 2::3] *= np.exp(power * log_pace)
        if not self.rates:
            x[self.states.index("log_rate"), 2::3] += log_pace
        return self._placed_near(x, u, reading, rng)

    def inherit(self, x: Array, u: Inputs, rng: Generator) -> Array:
        """Some draw their constants from this prior: the more, the less the unit has shown of its own."""
        fresh, x = self.new_units(x.shape[1], rng), x.copy()
        rows = [self.states.index(name) for name in self.constants]
        unlearnt = np.minimum((x[rows].var(axis=1) + 1e-300) / (fresh[rows].var(axis=1) + 1e-300), 1.0)
        is_drawn = rng.random(x.shape[1]) < max(unlearnt.min(initial=1.0), LEAST_REDRAWN)
        x[:, is_drawn] = self.placed(fresh, u, self.observe(x, u))[:, is_drawn]
        return x

    @property
    def can_turn(self) -> bool:
        return bool(self.rates)

    def turn(self, x: Array, u: Inputs, reading: float, rng: Generator) -> Array:
        """Half keep their constants, in case only the level has moved."""
        x = self._placed_near(x, u, reading, rng)
        turned = self._placed_near(self.new_units(x[:, ::2].shape[1], rng), u, reading, rng)
        rows = [self.states.index(name) for name in self.rates]
        turned[rows] *= rng.uniform(-TURNED_PACE, TURNED_PACE, turned.shape[1])
        x[:, ::2] = turned
        return x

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


# An indicator is flat while a moving average of its readings stays within this many sd of one level.
# Noise alone almost never takes it further.
FLAT_WITHIN_SD = 4.0
FEWEST_READINGS = 10
# The average's weight for a new reading, and a cap on each. Two far readings move it, and one spike does not.
NEWEST_SHARE, FURTHEST_SD = 0.3, 10.0


class WearPreprocessor(Preprocessor):
    """Notices an indicator that has stopped moving.

    Every unit in the prior wears, so the filter alone would put flat readings down to chance, and go on
    predicting a failure.
    """

    def __init__(self, dynamics: Wear) -> None:
        super().__init__(dynamics.measurements, dynamics.nominal_inputs())
        self._dynamics = dynamics
        self._anchor: Array | None = None
        """A unit whose reading is the level that the indicator last moved to."""
        self._drift, self._lasted, self._readings = 0.0, 0.0, 0

    def read(self, sample: Sample, dt: float) -> Observation:
        observation, was_flat = super().read(sample, dt), self._is_flat()
        self._lasted += dt * float(self._dynamics.pace(observation.inputs))
        if not math.isnan(observation.reading):
            self._compare(observation)
        observation.inputs.is_flat = self._is_flat()
        if observation.inputs.is_flat and not was_flat:
            observation.notices = [Notice("flat", "the readings show no wear; no failure is in sight")]
        return observation

    def get_state(self) -> State:
        unit = {
            "anchor": self._anchor,
            "drift": self._drift,
            "lasted": self._lasted,
            "readings": self._readings,
        }
        return State(unit, super().get_state().run)

    def set_state(self, unit: Values, run: Values) -> None:
        super().set_state(unit, run)
        self._anchor, self._drift = unit["anchor"], unit["drift"]
        self._lasted, self._readings = unit["lasted"], unit["readings"]

    def _is_flat(self) -> bool:
        return self._readings >= FEWEST_READINGS and self._lasted > (self._dynamics.flat_after or math.inf)

    def _compare(self, observation: Observation) -> None:
        if self._anchor is not None:
            misfit = float(self._dynamics.misfit(self._anchor, observation.inputs, observation.reading)[0])
            self._drift += NEWEST_SHARE * (min(max(misfit, -FURTHEST_SD), FURTHEST_SD) - self._drift)
            self._readings += 1
        if self._anchor is None or abs(self._drift) > FLAT_WITHIN_SD:
            blank = np.zeros((len(self._dynamics.states), 1))
            self._anchor = self._dynamics.placed(blank, observation.inputs, np.array([observation.reading]))
            self._drift, self._lasted, self._readings = 0.0, 0.0, 0
