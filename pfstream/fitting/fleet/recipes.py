"""For each kind that wears: what to learn from a fleet, and where to start."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pfstream.dynamics import KINDS, Dynamics, Inputs
from pfstream.dynamics.wear.base import Wear
from pfstream.errors import InputError
from pfstream.fitting.outcome import Life, filled_inputs
from pfstream.settings import Table, validate
from pfstream.weighted import Array, Indices

# First guesses, as shares of the distance to failure or of the pace. The fit rescales each of them, so they
# need only be of the right order.
READING_SD, START_SD, WANDER, PACE_SD = 0.01, 0.05, 0.05, 0.3
LONGEST_LIFE = 20.0  # In lengths of its log. It keeps the life of a unit that hardly moved finite.
# A crack's log geometry factor. Finer knots raised Alloy-A's leave-one-out interval score from 16% to 18%.
GEOMETRY_KNOTS, GEOMETRY_SD = 8, 0.15
SPELL_REACHES = (0.02, 0.06, 0.2)  # As shares of the growth in log length. Each is tried, to span a decade.
# The fit inverts a matrix of readings by readings for each unit, so these bound its time.
MOST_READINGS, FEWEST_KEPT, READINGS_IN_ALL = 56, 20, 2000


class Panel:
    """A fleet's logs as arrays with a row for each unit. `used` is false where a short log is padded."""

    def __init__(self, lives: Sequence[Life], measurement: str) -> None:
        self.runs = [life.run for life in lives]
        known = [np.flatnonzero(np.isfinite(run.values[measurement])) for run in self.runs]
        most = min(max(READINGS_IN_ALL // len(lives), FEWEST_KEPT), MOST_READINGS)
        length = min(max(map(len, known)), most)
        self._rows = np.array([_picked(rows, length) for rows in known])
        self.used = np.diff(self._rows, prepend=-1) > 0
        self.readings = self._at_rows([run.values[measurement] for run in self.runs])

    def inputs(self, dynamics: Dynamics) -> Inputs:
        filled = [filled_inputs(run, dynamics) for run in self.runs]
        return Inputs({name: self._at_rows([u[name] for u in filled]) for name in dynamics.inputs})

    def ages(self, dynamics: Dynamics) -> Array:
        """The wear time from each unit's first reading, with the stress of the rows that were left out."""
        paces = [dynamics.pace(Inputs(filled_inputs(run, dynamics))) for run in self.runs]
        spans = [np.diff(run.t, prepend=run.t[0]) * pace for run, pace in zip(self.runs, paces, strict=True)]
        ages = self._at_rows([span.cumsum() for span in spans])
        return np.asarray(ages - ages[:, :1])

    def _at_rows(self, columns: Sequence[Array]) -> Array:
        return np.array([column[rows] for column, rows in zip(columns, self._rows, strict=True)])


def _picked(rows: Indices, length: int) -> Indices:
    places = np.rint(np.linspace(0, max(len(rows), length) - 1, length)).astype(np.intp)
    return rows[np.minimum(places, len(rows) - 1)]


def despiked(readings: Array) -> Array:
    """The median of each reading and its two neighbours."""
    padded = np.concatenate([readings[..., :1], readings, readings[..., -1:]], axis=-1)
    return np.asarray(np.median([padded[..., :-2], readings, padded[..., 2:]], axis=0))


class Noise(NamedTuple):
    guess: float
    rows: tuple[int, ...] = (0,)
    """The rows of the kind's noise that this parameter scales."""
    stationary: str | None = None
    """A state whose sd in a new unit is this parameter."""
    reduces: str | None = None
    """A rate that the kind's law reduces by half this parameter's square."""


class Shared(NamedTuple):
    """A parameter that all units share, and the prior sd of each of its numbers."""

    guess: float | Array
    sd: float


@dataclass(frozen=True)
class Recipe:
    """What to learn about a kind, with a rough guess of each thing."""

    dynamics: Dynamics
    """With every parameter that is not learnt, and a rough `measurement_sd`."""
    paths: Array
    """By state, unit and reading."""
    spreads: Mapping[str, float]
    """The states that the prior names, and how far units might differ in each."""
    noises: Mapping[str, Noise]
    shared: Mapping[str, Shared] = field(default_factory=dict)
    follows_noise: bool = True
    """False where a path that followed the noise would let a constant explain that noise away."""


@dataclass(frozen=True)
class Overview:
    """A rough view of a fleet. `levels` are its readings, as the quantity that the hazard is on."""

    kind: str
    panel: Panel
    threshold: float
    given: Table
    levels: Array
    ages: Array

    @cached_property
    def distance(self) -> float:
        """The signed distance from the median first level to the threshold."""
        return self.threshold - float(np.median(self.levels[:, 0]))

    @cached_property
    def lives(self) -> Array:
        """How long each unit would take to cover that distance, at its mean pace."""
        covered = (self.levels[:, -1] - self.levels[:, 0]) / self.distance
        return np.asarray(self.ages[:, -1] / np.maximum(covered, 1 / LONGEST_LIFE))

    @cached_property
    def life(self) -> float:
        return float(np.median(self.lives))

    def wander(self, row: int = 0, derivative: int = 0) -> Noise:
        """A random walk of the level, or of its rate, that would matter a little over a life."""
        return Noise(WANDER * abs(self.distance) / self.life ** (derivative + 0.5), (row,))

    def dynamics(self, **parameters: Any) -> Dynamics:
        return build(
            self.kind, {"measurement_sd": READING_SD * abs(self.distance), **parameters, **self.given}
        )

    def paths(self, *states: float | Array) -> Array:
        """An array with one number for each unit stands for a constant."""
        columns = [np.reshape(state, (-1, 1)) if np.ndim(state) < 2 else state for state in states]
        return np.stack([np.broadcast_to(column, self.ages.shape) for column in columns])

    def varies(self, name: str) -> bool:
        """Whether the logs differ enough in an input to show its effect."""
        dynamics = self.dynamics()
        assert isinstance(dynamics, Wear)
        return bool(np.std(np.log(dynamics.stress(name, self.panel.inputs(dynamics)[name]) + 1e-9)) > 0.01)


# Values for required parameters that have not been learnt yet.
_PLACEHOLDERS: dict[str, Table] = {
    "linear": {"value_noise": 0.0},
    "exponential": {"sigma": 0.0},
    "capacitor": {"scale": 1.0},
    "crack": {"size": 1.0},
    "regenerative": {"value_noise": 0.0, "recovery_start": 0.0, "recovery_end": 1e15},
}


def build(kind: str, parameters: Table) -> Dynamics:
    """A kind's equations, before there is a prior."""
    schema = KINDS[kind]
    table = {"measurement_sd": 1e-9, **_PLACEHOLDERS.get(kind, {}), **parameters}
    if issubclass(schema, Wear):
        table["prior"] = {"names": schema.states, "mean": [0.0] * len(schema.states)}
    return validate(schema, table, "--set", "parameters")


def _linear(s: Overview) -> list[Recipe]:
    spreads = {"value": START_SD * abs(s.distance), "rate": PACE_SD * abs(s.distance) / s.life}
    noises = {"value_noise": s.wander(), "rate_noise": s.wander(1, 1)}
    return [Recipe(s.dynamics(), s.paths(s.levels, s.distance / s.lives), spreads, noises)]


def _cubic(s: Overview) -> list[Recipe]:
    spreads = {"value": START_SD * abs(s.distance)} | {
        name: PACE_SD * abs(s.distance) * math.factorial(power) / s.life**power
        for power, name in enumerate(("rate", "acceleration", "jerk"), 1)
    }
    noises = {"value_noise": s.wander(), "rate_noise": s.wander(1, 1)}
    return [Recipe(s.dynamics(), s.paths(s.levels, s.distance / s.lives, 0.0, 0.0), spreads, noises)]


def _exponential(s: Overview) -> list[Recipe]:
    sign = 1 if s.distance > 0 else -1
    betas = np.geomspace(0.5, 12.0, 20)[:, None] / s.lives
    best, phi, theta = _best_curve(np.exp(np.minimum(betas[..., None] * s.ages, 30.0)), s.levels)
    beta = betas[best]
    log_theta = np.log(np.maximum(sign * theta, 1e-6 * abs(s.distance)))
    paths = s.paths(phi, log_theta[:, None] + beta[:, None] * s.ages, beta)
    typical = float(np.median(beta))
    spreads = {"phi": START_SD * abs(s.distance), "log_excess": PACE_SD, "beta": PACE_SD * typical}
    noises = {"sigma": Noise(WANDER * typical * math.sqrt(s.life), reduces="beta")}
    return [Recipe(s.dynamics(sign=sign), paths, spreads, noises, follows_noise=False)]


def _capacitor(s: Overview) -> list[Recipe]:
    powers = np.geomspace(0.25, 6.0, 20)
    best, baseline, size = _best_curve((s.ages / s.life) ** powers[:, None, None], s.levels)
    rate = np.maximum(size / s.distance, 1e-3) ** (1 / powers[best]) / s.life
    paths = s.paths(baseline, rate[:, None] * s.ages, np.log(rate), math.log(powers[best]))
    spreads = {"baseline": START_SD * abs(s.distance), "log_rate": PACE_SD, "log_power": 0.15}
    shared = {"activation_energy": Shared(76e3, 30e3)} if s.varies("temperature_c") else {}
    return [Recipe(s.dynamics(scale=s.distance), paths, spreads, {"value_noise": s.wander()}, shared)]


def _creep(s: Overview) -> list[Recipe]:
    _require_growth(s)
    spreads = {"value": START_SD * s.distance, "log_rate": PACE_SD}
    shared = {"activation_energy": Shared(290e3, 100e3)} if s.varies("temperature_c") else {}
    shared |= {"stress_exponent": Shared(6.0, 2.0)} if s.varies("speed_rpm") else {}
    noises = {"pace_noise": Noise(WANDER * math.sqrt(s.life))}
    return [Recipe(s.dynamics(), s.paths(s.levels, np.log(s.distance / s.lives)), spreads, noises, shared)]


def _fuel_cell(s: Overview) -> list[Recipe]:
    stack = s.dynamics()
    u = s.panel.inputs(stack)
    lost = stack.observe(np.zeros(1), u) - stack.observe(np.array([s.threshold]), u)
    dynamics = s.dynamics(measurement_sd=READING_SD * float(lost.mean()))
    spreads = {"alpha": START_SD * abs(s.distance), "beta": PACE_SD * abs(s.distance) / s.life}
    paths = s.paths(s.distance * s.ages / s.lives[:, None], s.distance / s.lives)
    return [Recipe(dynamics, paths, spreads, {"alpha_noise": s.wander()})]


def _crack(s: Overview) -> list[Recipe]:
    _require_growth(s)
    if s.threshold <= 0 or (np.median(s.levels, axis=1) <= 0).any():
        raise InputError("fit crack: the readings are not lengths above zero; choose another kind, or auto")
    lengths = np.maximum.accumulate(despiked(np.maximum(s.levels, 2e-3 * s.threshold)), axis=1)
    reference = float(np.exp(np.median(np.log(lengths))))
    # Time is a straight line in (a / reference) ** bend / bend, for the right bend = 1 − n / 2.
    bends = np.linspace(-3.9, 0.9, 25)[:, None, None]
    best, _, slope = _best_curve((lengths / reference) ** bends / bends, s.ages)
    slowest = LONGEST_LIFE * s.life * reference / s.distance
    log_rate = np.log(reference / np.where(slope > 0, slope, slowest))
    paths = s.paths(np.log(lengths), log_rate, 2 * (1 - bends.flat[best]), 0.0)

    spreads = {"log_length": START_SD, "log_rate": PACE_SD, "exponent": 0.3}
    noises = {"pace_noise": Noise(0.2 * WANDER * math.sqrt(s.life)), "spell_sd": Noise(0.1, (1, 2), "spell")}
    parameters: Table = {"size": 4 * max(s.threshold, float(lengths.max())), "reference_length": reference}
    first, shared = float(np.median(lengths[:, 0])), {}
    # One unit cannot tell the part's shape from its own random variation.
    if len(lengths) > 1 and first < s.threshold and "lengths" not in s.given:
        parameters["lengths"] = np.geomspace(first, s.threshold, GEOMETRY_KNOTS).tolist()
        parameters["geometry"] = [0.0] * GEOMETRY_KNOTS
        shared["geometry"] = Shared(np.zeros(GEOMETRY_KNOTS), GEOMETRY_SD * (1 - 1 / len(lengths)))
    if s.given.get("sensor") == "ultrasonic":
        parameters["measurement_sd"] = 0.1
    reaches = [share * max(math.log(s.threshold / first), 0.1) for share in SPELL_REACHES]
    return [
        Recipe(s.dynamics(**parameters, spell_reach=reach), paths, spreads, noises, shared)
        for reach in reaches
    ]


def _regenerative(s: Overview) -> list[Recipe]:
    _require_growth(s)
    # The recovery is the largest fall of the fleet's mean curve, over the units that are still there.
    ages = np.linspace(0, s.ages.max(), 200)
    curves = [np.interp(ages, t, y, right=np.nan) for t, y in zip(s.ages, despiked(s.levels), strict=True)]
    logs = np.log(np.maximum(curves, 1e-3 * abs(s.threshold) + 1e-100))
    mean = np.append(0.0, np.nanmean(np.diff(logs), axis=0).cumsum())
    last = int((np.maximum.accumulate(mean) - mean).argmax())
    first = int(mean[: last + 1].argmax())
    begins, ends, fall = ages[first], ages[last], mean[last] - mean[first]
    log_a = max(mean[-1] - fall, 0.1) / (ages[-1] - ends + begins + ages[1])
    log_b = fall / (ends - begins + ages[1]) - log_a
    paths = s.paths(s.levels, s.ages, math.exp(log_a), math.exp(log_b))
    spreads = {"value": START_SD * s.distance, "a": PACE_SD * log_a, "b": PACE_SD * abs(log_b)}
    shared = {"recovery_start": Shared(begins, begins / 50), "recovery_end": Shared(ends, ends / 50)}
    dynamics = s.dynamics(start=0.0, recovery_start=begins, recovery_end=ends)
    return [
        Recipe(dynamics, paths, spreads, {"value_noise": s.wander()}, shared if last - first > 10 else {})
    ]


def _require_growth(s: Overview) -> None:
    if s.distance < 0:
        raise InputError(
            f"fit {s.kind}: the readings start above {s.threshold:g}, and this kind only grows; "
            "check --threshold, or choose another kind"
        )


def _best_curve(curves: Array, y: Array) -> tuple[int, Array, Array]:
    """Which of the curves fits all units best, and each unit's offset and factor for it."""
    centred, level = curves - curves.mean(axis=2, keepdims=True), y.mean(axis=1)
    factors = (centred * y).sum(axis=2) / ((centred**2).sum(axis=2) + 1e-100)
    best = int(np.square(y - level[:, None] - factors[..., None] * centred).sum(axis=(1, 2)).argmin())
    return best, level - factors[best] * curves[best].mean(axis=1), factors[best]


RECIPES: dict[str, Callable[[Overview], list[Recipe]]] = {
    "linear": _linear,
    "exponential": _exponential,
    "cubic": _cubic,
    "crack": _crack,
    "creep": _creep,
    "capacitor": _capacitor,
    "fuel-cell": _fuel_cell,
    "regenerative": _regenerative,
}
"""Where a kind has several recipes, the likeliest wins."""
