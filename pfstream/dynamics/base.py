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

from pfstream.dynamics.observation import Gap, Preprocessor
from pfstream.dynamics.observation import Inputs as Inputs
from pfstream.settings import Settings
from pfstream.weighted import Array

PACE = "pace"
"""The name of a load that stands for all of a kind's `stressors` together."""


class Load(NamedTuple):
    """One input over one step of a prediction, with an entry for each path."""

    mean: Array
    sd: Array
    peak: Array


def widened(sd: float | Array, u: Inputs) -> float | Array:
    """A sensor's sd, with what the judging of this reading has added."""
    return np.sqrt(sd * sd + u.added_variance) if u.added_variance else sd


class Dynamics(Settings, ABC):
    """The base class of a kind of model. docs/how-to/wear-model.md shows how to write one.

    A subclass names its `states`, the number of its `noises` and the `watched` quantity, and it defines
    `initial`, `advance` and `observe`. Its annotated fields are the `[parameters]` of a model file.

    Parameters
    ----------
    measurement_sd : float
        The standard deviation of the sensor's noise.

    Examples
    --------
    >>> import numpy as np
    >>> class Drift(pfstream.Dynamics):
    ...     states, noises, watched = ("wear",), 1, "wear"
    ...     rate: float = 0.1
    ...     def initial(self, count, u, reading, rng):
    ...         return np.zeros((1, count))
    ...     def advance(self, x, u, dt, noise):
    ...         return x + self.rate * dt + 0.01 * dt**0.5 * noise
    ...     def observe(self, x, u):
    ...         return x[0]
    >>> Drift(measurement_sd=0.02).advance(np.zeros((1, 2)), {}, 5.0, np.zeros((1, 2)))
    array([[0.5, 0.5]])
    """

    kind: ClassVar[str]
    states: ClassVar[tuple[str, ...]]
    run_states: ClassVar[tuple[str, ...]] = ()
    """The states that describe the present run, such as the SOC. The others describe the unit."""
    noises: ClassVar[int]
    watched: ClassVar[str]
    """The quantity that the update rule watches, and that the hazard is on unless it names another."""
    inputs: ClassVar[Mapping[str, float | None]] = {}
    """Each input's nominal value; None if the first sample must give it."""
    optional_inputs: ClassVar[tuple[str, ...]] = ()
    """What else a sample may carry for the kind's preprocessor, such as a vehicle's speed."""
    interchangeable_loads: ClassVar[tuple[str, ...]] = ()
    """Two measures of one load, such as power and current. Only the steadier one is forecast."""
    stressors: ClassVar[tuple[str, ...]] = ()
    """The inputs that act through `pace` alone, and so may be forecast together."""
    measurement: ClassVar[str] = "value"
    other_measurements: ClassVar[tuple[str, ...]] = ()
    """Further sensors, which `observe_other` describes. A sample may leave any of them out."""
    event: ClassVar[str] = "failure"
    trips: ClassVar[bool] = False
    """Whether one reading past the threshold is the failure, as at a cut-off, or the estimate decides."""
    totals: ClassVar[tuple[str, ...]] = ()
    """What a prediction adds up along each path besides time, such as energy. See `gains`."""

    measurement_sd: PositiveFloat
    """The standard deviation of the sensor's noise, in the measurement's unit."""

    @abstractmethod
    def initial(self, count: int, u: Inputs, reading: float, rng: Generator) -> Array:
        """Particles that agree with a first reading, or new units if the reading is NaN."""

    @abstractmethod
    def advance(self, x: Array, u: Inputs, dt: float, noise: Array) -> Array:
        """The particles `dt` later, in a new array."""

    @abstractmethod
    def observe(self, x: Array, u: Inputs) -> Array:
        """What a noiseless sensor would read."""

    def observe_other(self, name: str, x: Array, u: Inputs) -> tuple[Array, float | Array]:
        """What one of `other_measurements` would read without noise, and the sd of its noise."""
        raise NotImplementedError(f"{name} is in other_measurements, so the kind needs observe_other")

    def relocate(self, x: Array, u: Inputs, reading: float, rng: Generator) -> Array:
        """New particles for a filter that has lost track of the readings. They may keep what `x` learnt."""
        return self.initial(x.shape[1], u, reading, rng)

    def inherit(self, x: Array, u: Inputs, rng: Generator) -> Array:
        """This model's particles for a unit that a model with other parameters has estimated as `x`."""
        return x

    def turn(self, x: Array, u: Inputs, reading: float, rng: Generator) -> Array:
        """New particles for a filter whose readings stay to one side of it. Only asked if `can_turn`."""
        return self.relocate(x, u, reading, rng)

    def straightened(self, x: Array) -> Array:
        """The particles on scales where those with one reading lie along a line, for kernel smoothing.

        Its jitter follows lines. It would throw particles off a curve, and the next reading would then favour
        the flattest part of that curve.
        """
        return x

    def unstraightened(self, straight: Array) -> Array:
        """The inverse of `straightened`."""
        return straight

    def weigh_gap(self, gap: Gap, x: Array, weights: Array, u: Inputs, reading: float, dt: float) -> Gap:
        """The guess at a gap, corrected by the first reading after it."""
        return gap

    def has_jumped(self, x: Array, weights: Array, u: Inputs, reading: float, dt: float) -> bool:
        """Whether this reading alone shows that the filter must `relocate`."""
        return False

    def reading_sd(self, x: Array, u: Inputs) -> float | Array:
        return self.measurement_sd

    def misfit(self, x: Array, u: Inputs, reading: float) -> Array:
        """How far the reading is from each particle's, in standard deviations."""
        return (reading - self.observe(x, u)) / widened(self.reading_sd(x, u), u)

    def measure(self, x: Array, u: Inputs, noise: Array) -> Array:
        """What a noisy sensor would read."""
        return self.observe(x, u) + self.reading_sd(x, u) * noise

    def quantity(self, name: str, x: Array, u: Inputs) -> Array:
        """A state, or the noiseless measurement, by name."""
        return np.asarray(x[self.states.index(name)]) if name in self.states else self.observe(x, u)

    def estimates(self, x: Array, u: Inputs) -> dict[str, Array]:
        """The quantities that a state message reports."""
        return dict(zip(self.states, x, strict=True))

    def slow_parameters(self, x: Array, u: Inputs) -> dict[str, Array]:
        """What decides the time left without showing in `watched`. The update rule follows these too."""
        return {}

    def leap(
        self, x: Array, u: Inputs, loads: Mapping[str, Load], dt: float, noise: Array
    ) -> tuple[Array, Mapping[str, float | Array]]:
        """One long step of a prediction: the particles after it, and the loads at their peak in it."""
        typical = Inputs({name: load.mean for name, load in loads.items()})
        return self.advance(x, typical, dt, noise), {name: load.peak for name, load in loads.items()}

    def gains(self, x: Array, u: Inputs, loads: Mapping[str, Load], dt: float) -> Mapping[str, Array]:
        """What a `leap` from `x` adds to each of `totals` that these loads can tell."""
        return {}

    def pace(self, u: Inputs) -> float | Array:
        """How many times faster than nominal these inputs make a unit wear."""
        return 1.0

    def has_trend(self, u: Inputs) -> bool | None:
        """Whether the readings show wear, for a kind that can only bound the life until they do."""
        return None

    def tolerance(self, u: Inputs) -> float:
        """A `least_half_width` for the update rule, from a kind that learns its own scale."""
        return 0.0

    def diffusion(self, name: str, x: Array) -> float | Array:
        """The variance that noise adds to a quantity in unit time, where it can cross and come back."""
        return 0.0

    @property
    def wears(self) -> bool:
        """Whether the unit wears out, and does not just run empty.

        If so, the tracker looks for stops and replacements, by comparing each sample with what new units
        would read: `initial` with a NaN reading, through `observe`, `reading_sd` and `observe_other`.
        """
        return self.event == "failure" and not self.trips

    @property
    def can_turn(self) -> bool:
        """Whether the trend may run at a rate, or in a direction, that the prior did not foresee."""
        return False

    @property
    def measurements(self) -> tuple[str, ...]:
        """The names of an observation's readings, in order."""
        return (self.measurement, *self.other_measurements)

    def nominal_inputs(self) -> Mapping[str, float | None]:
        """`inputs`, with the nominal values that this model's parameters give."""
        return self.inputs

    def preprocessor(self) -> Preprocessor:
        return Preprocessor(self.measurements, self.nominal_inputs())


class PartlyLinear(Dynamics):
    """A kind whose reading is linear in some of its states, which the marginal filter then solves exactly."""

    linear_rows: ClassVar[slice]
    nonlinear_noises: ClassVar[int]
    quick_errors: ClassVar[tuple[int, ...]] = ()
    """The linear states that are short-lived errors. They grow when readings prove noisier than expected."""

    @abstractmethod
    def advance_centres(
        self, x: Array, weights: Array, u: Inputs, dt: float, noise: Array
    ) -> tuple[Array, Array, Array]:
        """Like `advance`, but with no noise on the linear states.

        Returns the particles, and for each linear state its decay factor and the variance that it gains.
        """

    @abstractmethod
    def linearise(self, x: Array, weights: Array, u: Inputs) -> tuple[Array, Array, float]:
        """Each particle's expected reading, its slope along each linear state, and the reading's sd.

        All particles share one covariance, so they must share the slopes too. A particle with a steeper
        slope of its own would be overcorrected, and diverge.
        """
