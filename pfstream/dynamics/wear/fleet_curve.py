"""A unit follows a curve like those of its fleet, stretched over a life of its own.

`wear` is the share of its life that a unit has used. Its readings are a curve over that share: the mean curve
of its fault mode, plus a part that goes with a longer life, plus a few ways in which units differ, each
weighted by a standard normal `shape` state. The curves are straight between `knots`. Past the last, the mean
goes on as it was going, and the rest stay as they are.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np
from numpy.random import Generator
from pydantic import Field, PositiveFloat, model_validator

from pfstream.dynamics.base import PACE, Dynamics, Inputs, Load
from pfstream.dynamics.observation import Observation, Preprocessor
from pfstream.sample import Sample
from pfstream.settings import Settings
from pfstream.state import State, Values
from pfstream.weighted import Array, Indices

SHAPES = 8
SIGNATURES = ("signature_1", "signature_2", "signature_3")
"""The readings beside the index that tell one way of failing from another."""
WEAR, LOG_LIFE, MODE, SHAPE = 0, 1, 2, slice(3, None)
# Lives are tried this many sd either side of a mode's median.
WIDEST_LIFE_SD = 4.0
# How likely it is that a unit is first seen new, as old as its clock says, or at any age. These are
# judgements, for a clock that starts where the fleet's did, one that starts later, and one that says nothing.
STARTS_ON_TIME, STARTS_LATE, STARTS_UNKNOWN = (0.0, 0.98, 0.02), (0.2, 0.7, 0.1), (0.75, 0.0, 0.25)
ON_TIME_SHARE = 0.05
# Far past its end, a unit's curve stops rising, so that it stays finite.
MOST_WEAR = 10.0
_GOLDEN = (math.sqrt(5) - 1) / 2

Curves = tuple[tuple[float, ...], ...]
"""For the index and then each signature, a level at each knot."""


class Mode(Settings):
    """The units that fail in one way."""

    share: PositiveFloat = 1.0
    """The group's share of the fleet."""
    life: PositiveFloat
    """The group's median life, at a pace of 1."""
    log_life_sd: float = Field(gt=0, le=5)
    """The standard deviation of the logarithm of the life."""
    mean: Curves
    """The mean curves: for the health index and then each fault signature, a level at each knot."""
    longer_life: Curves | None = None
    """What is added to the curves of a unit whose life is longer by one `log_life_sd`."""
    shapes: tuple[Curves, ...] = Field((), max_length=SHAPES)
    """Up to eight further ways in which the units' curves differ from the mean."""


class FleetCurve(Dynamics):
    kind = "fleet-curve"
    states = ("wear", "log_life", "mode", *(f"shape_{number + 1}" for number in range(SHAPES)))
    noises = 0
    watched = "wear"

    knots: tuple[float, ...] = Field(min_length=2)
    """The shares of a life at which the curves have their values. The curves are straight in between."""
    modes: tuple[Mode, ...] = Field(min_length=1)
    """The groups of units that fail in the same way."""
    correlation_times: tuple[PositiveFloat, ...] = Field(min_length=1, max_length=1 + len(SIGNATURES))
    """How long an error lasts, for the health index and then each fault signature. Readings that are closer
    together count as one."""
    clock_start: float | None = None
    """The time that a new unit's clock shows, if the fleet's clocks agree on it."""
    paced: bool = False
    """Whether the input `pace` says how fast the unit uses up its life."""

    @model_validator(mode="after")
    def _check_curves(self) -> Self:
        if (np.diff(self.knots) <= 0).any() or (self.knots[0], self.knots[-1]) != (0, 1):
            raise ValueError("knots do not rise from 0 to 1; give shares of a life, in order")
        rows, levels = len(self.correlation_times), len(self.knots)
        for mode in self.modes:
            for curves in (mode.mean, mode.longer_life or mode.mean, *mode.shapes):
                if [len(curve) for curve in curves] != [levels] * rows:
                    cure = f"give {rows} list(s), one for each of correlation_times, of {levels} levels"
                    raise ValueError(f"a curve in modes does not fit the knots; {cure}")
        return self

    @cached_property
    def inputs(self) -> Mapping[str, float | None]:  # type: ignore[override]
        return {PACE: 1.0} if self.paced else {}

    @cached_property
    def other_measurements(self) -> tuple[str, ...]:  # type: ignore[override]
        return SIGNATURES[: len(self.correlation_times) - 1]

    def preprocessor(self) -> Preprocessor:
        return ClockPreprocessor(self)

    def candidates(self, count: int, clock_age: float | None, rng: Generator) -> tuple[Array, Array]:
        """Units of every mode, life and age, evenly spread and of the mean shape, and their log priors."""
        chances = STARTS_UNKNOWN
        if clock_age is not None:
            chances = STARTS_ON_TIME if clock_age < ON_TIME_SHARE * self.modes[0].life else STARTS_LATE
        starts = np.flatnonzero(chances)
        each = max(count // (len(starts) * len(self.modes)), 1)
        start, mode, place = (axis.ravel() for axis in np.indices((len(starts), len(self.modes), each)))
        start = starts[start]
        longer = WIDEST_LIFE_SD * (2 * (place + rng.random()) / each - 1)
        x = np.zeros((len(self.states), len(place)))
        x[MODE], x[LOG_LIFE] = mode, self._log_lives[mode] + self._log_life_sds[mode] * longer
        any_age = (place * _GOLDEN + rng.random()) % 1
        x[WEAR] = np.choose(start, [0.0, (clock_age or 0.0) * np.exp(-x[LOG_LIFE]), any_age])
        shares = np.array([mode.share for mode in self.modes])
        return x, np.log(np.take(chances, start) * shares[mode]) - longer**2 / 2 - 50.0 * (x[WEAR] > 1)

    def curves_at(self, x: Array) -> tuple[Array, Array]:
        """Each reading of a unit of the mean shape, and what each shape state adds to it."""
        mode = np.clip(np.rint(x[MODE]), 0, len(self.modes) - 1).astype(np.intp)
        knot, beyond = place_among(self._knots, np.clip(x[WEAR], 0.0, MOST_WEAR))
        levels, slopes = self._table
        piece = mode * len(self.knots) + knot
        terms = levels.take(piece, axis=2) + beyond * slopes.take(piece, axis=2)
        longer = (x[LOG_LIFE] - self._log_lives[mode]) / self._log_life_sds[mode]
        return terms[:, 0] + longer * terms[:, 1], terms[:, 2:]

    def reading_variances(self, u: Inputs, dt: float) -> Array:
        """Of the index and each signature. The error of a guessed sensor lasts, as a misfit does."""
        repeats = np.maximum(np.divide(self.correlation_times, dt or math.inf), 1.0)
        guessed = np.asarray(u.guessed_variances or 0.0)
        lasting = max(self.modes[0].life / len(self.knots) / (dt or math.inf), 1.0)
        return np.asarray(self.measurement_sd**2 * repeats + guessed * lasting + u.added_variance)

    def inherit(self, x: Array, u: Inputs, rng: Generator) -> Array:
        """Wear and life are kept, but blurred, since the filter never resamples. The rest is new."""
        x, count = x.copy(), x.shape[1]
        x[MODE], x[SHAPE] = rng.integers(len(self.modes), size=count), rng.standard_normal(x[SHAPE].shape)
        longer = rng.normal(0.0, 0.5 * self._log_life_sds.mean(), count)
        x[WEAR], x[LOG_LIFE] = x[WEAR] * np.exp(-longer * np.maximum(1 - x[WEAR], 0.0)), x[LOG_LIFE] + longer
        return x

    def initial(self, count: int, u: Inputs, reading: float, rng: Generator) -> Array:
        is_new = math.isnan(reading)
        x, log_weights = self.candidates(4 * count + 400, 0.0 if is_new else u.clock_age, rng)
        x[SHAPE] = rng.standard_normal(x[SHAPE].shape)
        if is_new:
            x[WEAR] = 0.0
        else:
            log_weights -= 0.5 * np.square(self.misfit(x, u, reading))
        weights = np.exp(log_weights - log_weights.max())
        return x[:, rng.choice(len(weights), count, p=weights / weights.sum())]

    def advance(self, x: Array, u: Inputs, dt: float, noise: Array) -> Array:
        x = x.copy()
        x[WEAR] += dt * np.maximum(u.get(PACE, 1.0), 0.0) * np.exp(-x[LOG_LIFE])
        return x

    def leap(
        self, x: Array, u: Inputs, loads: Mapping[str, Load], dt: float, noise: Array
    ) -> tuple[Array, Mapping[str, float | Array]]:
        return self.advance(x, Inputs({name: load.mean for name, load in loads.items()}), dt, noise), {}

    def observe(self, x: Array, u: Inputs) -> Array:
        return self._reading(0, x)

    def observe_other(self, name: str, x: Array, u: Inputs) -> tuple[Array, float | Array]:
        return self._reading(self.measurements.index(name), x), self.measurement_sd

    def estimates(self, x: Array, u: Inputs) -> dict[str, Array]:
        return {"wear": x[WEAR], "value": self.observe(x, u), "life": np.exp(x[LOG_LIFE])}

    def _reading(self, channel: int, x: Array) -> Array:
        means, slopes = self.curves_at(x)
        return np.asarray(means[channel] + np.einsum("sp,sp->p", slopes[channel], x[SHAPE]))

    @cached_property
    def _knots(self) -> Array:
        return np.append(self.knots, MOST_WEAR)

    @cached_property
    def _log_lives(self) -> Array:
        return np.log([mode.life for mode in self.modes])

    @cached_property
    def _log_life_sds(self) -> Array:
        return np.array([mode.log_life_sd for mode in self.modes])

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """The level and the rise of each straight piece, by reading, by term, and by mode and knot."""
        terms = np.zeros((len(self.modes), 2 + SHAPES, len(self.correlation_times), len(self.knots)))
        for mode, own in zip(self.modes, terms, strict=True):
            own[0], own[1] = mode.mean, mode.longer_life or 0.0
            own[2 : 2 + len(mode.shapes)] = mode.shapes or 0.0
        back = max(len(self.knots) - 4, 0)
        last = terms[..., -1:].copy()
        last[:, 0, :, 0] += (
            (terms[:, 0, :, -1] - terms[:, 0, :, back]) * (MOST_WEAR - 1) / (1 - self.knots[back])
        )
        terms = np.concatenate([terms, last], axis=3).transpose(2, 1, 0, 3)
        flat = (*terms.shape[:2], -1)
        return terms[..., :-1].reshape(flat), np.diff(terms).reshape(flat)


def place_among(knots: Array, wear: Array) -> tuple[Indices, Array]:
    """The knot that begins each one's piece, and how far along that piece it is."""
    knot = knots[1:-1].searchsorted(wear)
    return knot, (wear - knots[knot]) / np.diff(knots)[knot]


class ClockPreprocessor(Preprocessor):
    """Until the first reading, tells the filter how old the unit is if its clock began with its life."""

    def __init__(self, dynamics: FleetCurve) -> None:
        super().__init__(dynamics.measurements, dynamics.nominal_inputs())
        self._clock_start, self._has_begun = dynamics.clock_start, False

    def read(self, sample: Sample, dt: float) -> Observation:
        observation = super().read(sample, dt)
        if not self._has_begun and self._clock_start is not None:
            observation.inputs.clock_age = max(sample.t - self._clock_start, 0.0)
        self._has_begun |= not math.isnan(observation.reading)
        return observation

    def get_state(self) -> State:
        return State({"has_begun": self._has_begun}, super().get_state().run)

    def set_state(self, unit: Values, run: Values) -> None:
        super().set_state(unit, run)
        self._has_begun = unit["has_begun"]
