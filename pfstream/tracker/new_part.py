"""What a new part reads. Stops, replacements and the end of a failure are all judged against it."""

import math
from typing import NamedTuple

import numpy as np

from pfstream.dynamics import Dynamics, Inputs
from pfstream.prognosis.hazard import Hazard
from pfstream.weighted import Array

UNITS = 100
# The places, among that many sorted units, of the median and of one sd to each side. A prior may have heavy
# tails, which would spoil a mean and an sd.
LOW, MIDDLE, HIGH = 16, 50, 84


class Expected(NamedTuple):
    """One sensor on a new part."""

    level: float
    spread: float
    """The sd of that level from part to part."""
    noise: float

    @property
    def sd(self) -> float:
        return math.hypot(self.spread, self.noise) or math.inf


class NewPart(NamedTuple):
    sensors: list[Expected]
    """One for each of the kind's measurements."""
    margin: float
    """How far a new part is from failure: the whole *way* that it has to wear."""


class NewParts:
    """Asks the kind for new units. The answer depends on the inputs alone, so there is no state to save."""

    def __init__(self, dynamics: Dynamics, hazard: Hazard) -> None:
        self._dynamics, self._hazard = dynamics, hazard
        self._latest: tuple[Inputs, NewPart] | None = None

    def under(self, u: Inputs) -> NewPart:
        if self._latest is None or self._latest[0] != u:
            self._latest = Inputs(u), self._draw(Inputs(u))
        return self._latest[1]

    def _draw(self, u: Inputs) -> NewPart:
        dynamics = self._dynamics
        x = dynamics.initial(UNITS, u, math.nan, np.random.default_rng(0))
        sensors = [_expected(dynamics.observe(x, u), dynamics.reading_sd(x, u))]
        sensors += [_expected(*dynamics.observe_other(name, x, u)) for name in dynamics.other_measurements]
        level = np.sort(dynamics.quantity(self._hazard.on or dynamics.watched, x, u))[MIDDLE]
        return NewPart(sensors, self._hazard.margin(float(level)))


def _expected(levels: Array, noise: float | Array) -> Expected:
    low, middle, high = np.sort(levels)[[LOW, MIDDLE, HIGH]].tolist()
    return Expected(middle, (high - low) / 2, noise if isinstance(noise, float) else float(np.median(noise)))
