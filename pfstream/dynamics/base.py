"""What a kind of asset must say about itself.

A kind is a state-space model. Its fields are the `[parameters]` of a model file. In its methods,
`x` holds a row for each state and a column for each particle, and `u` holds the inputs by name.
Randomness comes in as standard normal `noise`, so that the caller chooses how to draw it.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.random import Generator
from pydantic import PositiveFloat

from pfstream.dynamics.observation import Preprocessor
from pfstream.settings import Settings
from pfstream.weighted import Array

Inputs = Mapping[str, float | Array]


class Load(NamedTuple):
    """One input over one step of a prediction, with an entry for each path."""

    mean: Array
    sd: Array
    peak: Array


class Dynamics(Settings, ABC):
    kind: ClassVar[str]
    states: ClassVar[tuple[str, ...]]
    noises: ClassVar[int]
    watched: ClassVar[str]
    """The quantity that the update rule watches, and that the hazard is on unless it names another."""
    inputs: ClassVar[Mapping[str, float | None]] = {}
    """Each input's nominal value; None if the first sample must give it."""
    interchangeable_loads: ClassVar[tuple[str, ...]] = ()
    """Two measures of one load. The steadier is forecast, in place of the inputs."""
    measurement: ClassVar[str] = "value"
    event: ClassVar[str] = "failure"
    trips: ClassVar[bool] = False
    """Whether a hazard on the measurement is met by a reading, as a cut-off is, and not by the estimate."""

    measurement_sd: PositiveFloat

    @abstractmethod
    def initial(self, count: int, u: Inputs, reading: float, rng: Generator) -> Array:
        """Particles that agree with a first reading, or new units if the reading is NaN."""

    @abstractmethod
    def advance(self, x: Array, u: Inputs, dt: float, noise: Array) -> Array:
        """The particles `dt` later, in a new array."""

    @abstractmethod
    def observe(self, x: Array, u: Inputs) -> Array:
        """What a noiseless sensor would read."""

    def relocate(self, x: Array, u: Inputs, reading: float, rng: Generator) -> Array:
        """Particles that agree with a reading that the filter had lost. They may keep what `x` learnt."""
        return self.initial(x.shape[1], u, reading, rng)

    def reading_sd(self, x: Array, u: Inputs) -> float | Array:
        return self.measurement_sd

    def misfit(self, x: Array, u: Inputs, reading: float) -> Array:
        """How far the reading is from each particle's, in standard deviations."""
        return (reading - self.observe(x, u)) / self.reading_sd(x, u)

    def measure(self, x: Array, u: Inputs, noise: Array) -> Array:
        """What a noisy sensor would read."""
        return self.observe(x, u) + self.reading_sd(x, u) * noise

    def quantity(self, name: str, x: Array, u: Inputs) -> Array:
        """A state, or the noiseless measurement, by name."""
        return np.asarray(x[self.states.index(name)]) if name in self.states else self.observe(x, u)

    def estimates(self, x: Array, u: Inputs) -> dict[str, Array]:
        """The quantities that a state message reports."""
        return dict(zip(self.states, x, strict=True))

    def leap(
        self, x: Array, u: Inputs, loads: Mapping[str, Load], dt: float, noise: Array
    ) -> tuple[Array, Inputs]:
        """One long step of a prediction: the particles after it, and the inputs at its harshest moment."""
        typical = {name: load.mean for name, load in loads.items()}
        return self.advance(x, typical, dt, noise), {name: load.peak for name, load in loads.items()}

    def diffusion(self, name: str, x: Array) -> float | Array:
        """The variance that noise adds to a quantity in unit time, where it can cross and come back."""
        return 0.0

    def second_opinion(self, u: Inputs) -> tuple[float, float, float] | None:
        """A lognormal time left to blend into a prediction: its median, the sd of its log, and its weight."""
        return None

    def nominal_inputs(self) -> Mapping[str, float | None]:
        """`inputs`, with the nominal values that this model's parameters give."""
        return self.inputs

    def preprocessor(self) -> Preprocessor:
        return Preprocessor(self.measurement, self.nominal_inputs())


class PartlyLinear(Dynamics):
    """A kind whose reading is linear in some of its states, which the marginal filter then solves exactly."""

    linear_rows: ClassVar[slice]
    nonlinear_noises: ClassVar[int]
    quick_errors: ClassVar[tuple[int, ...]] = ()
    """Which of the linear states are brief errors, that grow when readings prove noisier than expected."""

    @abstractmethod
    def advance_centres(
        self, x: Array, weights: Array, u: Inputs, dt: float, noise: Array
    ) -> tuple[Array, Array, Array]:
        """`advance` with no noise on the linear states; and the decay and the added variance of each."""

    @abstractmethod
    def linearise(self, x: Array, weights: Array, u: Inputs) -> tuple[Array, Array, float]:
        """`observe`, with every particle given the same slope along each linear state; those slopes; and
        the reading's sd. A particle with a steeper slope of its own would be overcorrected, and diverge."""
