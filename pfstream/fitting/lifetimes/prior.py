"""From a reliability test's lifetimes to a prior for the next unit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pfstream.dynamics.prior import Prior
from pfstream.errors import InputError
from pfstream.fitting.lifetimes.posterior import (
    TAIL_LENGTH,
    Effort,
    Range,
    Rig,
    StartingRanges,
    infer_designs,
)
from pfstream.ingest.lifetimes import Lifetimes
from pfstream.model import Model
from pfstream.settings import Table, suggest
from pfstream.weighted import Array

# Points in the prior, and units simulated to check it. The latter put 100 in each tail of a 95% range.
POINTS, CHECK_UNITS = 1000, 4000
# As a share of the points' spread. A wider kernel would blur the thin ridge of constants that give one life.
KERNEL = 0.03
# The test is unexplained if its count of failures is this unlikely, and this many times the expected one.
UNLIKELY, FAR_OFF = 0.005, 1.5
# Or if this share of its units lie outside all simulated lives; nearly all, when the user fixed the scatter.
MOST_OUTLIERS, NEARLY_ALL = 0.2, 0.8
# From the middle of a range, as a share of its width: about 4 sd of a bell-shaped prior.
FAR_OUT = 0.3


@dataclass(frozen=True)
class Request:
    ranges: Mapping[str, Range] = field(default_factory=dict)
    inputs: Mapping[str, float] = field(default_factory=dict)
    confidence: float = 0.95
    scatter: float | None = None
    """The share of the starting spread that is between units. None learns it."""
    marginals: bool = False
    seed: int = 0
    effort: Effort = Effort()  # noqa: RUF009


@dataclass(frozen=True)
class Refined:
    model: Table
    start: StartingRanges
    inputs: Mapping[str, float]
    typical: Array
    """The refined range of each parameter of the typical unit: a row of lows, and one of highs."""
    next_unit: Array
    scatter: float
    life: list[float | None]
    """The next unit's low, median and high life; None if it is beyond the model's horizon."""
    lives: Array
    """The lives of simulated next units, in such a test."""
    expected_failures: float
    outliers: int
    """Units of the test that failed sooner or ran longer than any simulated one."""
    far_out: list[str]
    """The parameters whose typical value is far out in a tail of the model's own bell-shaped prior."""


def refine(model: Model, test: Lifetimes, request: Request) -> Refined:
    rng = np.random.default_rng([abs(request.seed), request.seed < 0])
    prior = getattr(model.dynamics, "prior", None)
    if not isinstance(prior, Prior):
        raise InputError(
            f"{model.name}: the kind {model.dynamics.kind} has no [parameters.prior] to refine; "
            "choose a model that wears out, such as linear"
        )
    start = StartingRanges.of(prior, request.ranges, rng)
    rig = Rig(model, prior.names, _test_inputs(model, request.inputs))
    designs = infer_designs(test, rig, start, request.scatter, request.effort, rng)

    count, size = request.effort.designs, len(prior.names)
    noise = rng.standard_normal((count, CHECK_UNITS // count + 1, size))
    units = rng.permutation(start.values(designs.units(noise)).reshape(-1, size))[:CHECK_UNITS]
    duration = float(test.times.max())
    horizon = max(model.settings.prediction.horizon, 3 * duration)
    times = np.union1d(rig.steps_over(duration), _wide_steps(max(horizon, TAIL_LENGTH * duration)))
    lives = np.sort(rig.lives(units[None], times, request.seed % 2**62)[0])
    match = _Match.of(test, lives)
    if any(misses := match.misses(test, is_scatter_given=request.scatter is not None)):
        raise _unexplained(test, rig, start, *misses, rng)

    tails = np.array([1 - request.confidence, 1 + request.confidence]) / 2
    next_unit = np.quantile(units, tails, axis=0)
    if request.marginals:
        inside = np.quantile(units, np.linspace(tails[0], tails[1], CHECK_UNITS), axis=0)
        units = rng.permuted(inside, axis=0)
        lives = rig.lives(units[None], times, request.seed % 2**62)[0]
    life = np.quantile(lives, [tails[0], 0.5, tails[1]])
    horizon = max(horizon, min(1.5 * float(np.quantile(lives, 0.99)), TAIL_LENGTH * duration))
    table = model.settings.model_dump(exclude_unset=True, exclude_none=True)
    table["description"] = f"With a prior from a test of {test.units} units, of which {test.failures} failed"
    table["parameters"]["prior"] = _as_prior(prior.names, units[:POINTS])
    table["prediction"]["horizon"] = horizon
    centres = start.values(designs.units(np.zeros(size))[:, 0])
    off_centre = np.abs(np.median(centres, axis=0) - (start.low + start.high) / 2)
    is_far = off_centre > FAR_OUT * (start.high - start.low)
    return Refined(
        model=table,
        start=start,
        inputs=rig.inputs,
        typical=np.quantile(centres, tails, axis=0),
        next_unit=next_unit,
        scatter=float(np.median(designs.scatter)),
        life=[each if each < horizon else None for each in life.tolist()],
        lives=lives,
        expected_failures=match.expected,
        outliers=match.early + match.late,
        far_out=np.array(start.names)[is_far & ~start.is_uniform & (start.high > start.low)].tolist(),
    )


def _test_inputs(model: Model, stated: Mapping[str, float]) -> dict[str, float]:
    usual = model.usual_inputs()
    for name in stated.keys() - usual.keys():
        raise InputError(f"--input {name}: the model has no such input; {suggest(name, usual)}")
    inputs = {name: level for name, level in (usual | dict(stated)).items() if level is not None}
    for name in usual.keys() - inputs.keys():
        raise InputError(f"{model.name}: the test's {name} is not known; give it with --input {name}=VALUE")
    return inputs


def _wide_steps(end: float) -> Array:
    return np.append(0.0, np.geomspace(1e-5 * end, end, 150))


def _as_prior(names: tuple[str, ...], points: Array) -> Table:
    spread = points.std(axis=0)
    scores = (points - points.mean(axis=0)) / np.maximum(spread, 1e-300) * (spread > 1e-12 * abs(points[0]))
    correlation = scores.T @ scores / len(points)
    np.fill_diagonal(correlation, 1.0)
    kernel = {"sd": (KERNEL * spread).tolist(), "correlation": correlation.tolist()}
    return {"names": list(names), **kernel, "points": points.tolist()}


class _Match(NamedTuple):
    """How a test compares with simulated lives."""

    expected: float
    """Failures: the cumulative hazard, added up over the time that units were at risk."""
    early: int
    late: int
    """Units that failed sooner, or ran longer, than any simulated one."""

    @classmethod
    def of(cls, test: Lifetimes, sorted_lives: Array) -> "_Match":
        survival = 1 - (sorted_lives.searchsorted(test.times) + 0.5) / (len(sorted_lives) + 1)
        early = test.counts[test.failed & (test.times < 0.98 * sorted_lives[0])].sum()
        late = test.counts[test.times > 1.02 * sorted_lives[-1]].sum()
        return cls(float(test.counts @ -np.log(survival)), int(early), int(late))

    def misses(self, test: Lifetimes, is_scatter_given: bool) -> tuple[bool, bool]:
        """Whether the test's lives are too short for the ranges, and whether too long."""
        from scipy.special import pdtr, pdtrc

        seen, expected = test.failures, self.expected
        if is_scatter_given:
            # Too little scatter leaves outliers on both sides, which no wider range would cure.
            return self.early > NEARLY_ALL * seen, self.late > NEARLY_ALL * test.units
        many = max(MOST_OUTLIERS * seen, 1)
        are_short = seen > FAR_OFF * expected and pdtrc(seen - 1, expected) < UNLIKELY
        are_long = expected > FAR_OFF * seen and pdtr(seen, expected) < UNLIKELY
        return bool(are_short or self.early > many), bool(are_long or self.late > many)


def _unexplained(
    test: Lifetimes, rig: Rig, start: StartingRanges, are_short: bool, are_long: bool, rng: Generator
) -> InputError:
    how = "more spread out" if are_short and are_long else "shorter" if are_short else "longer"
    return InputError(
        f"{test.name}: these lifetimes are {how} than any parameter in range can explain; "
        f"{_widening(rig, start, are_short, are_long, rng)}, "
        f"or check the time unit ({rig.model.time_unit} in the model){' and --input' * bool(rig.inputs)}"
    )


def _widening(rig: Rig, start: StartingRanges, shorten: bool, lengthen: bool, rng: Generator) -> str:
    """Which way to widen the range of the parameter that life depends on most."""
    units = start.values(rng.standard_normal((1, CHECK_UNITS, len(start.names))))
    times = _wide_steps(rig.model.settings.prediction.horizon)
    lives = rig.lives(units, times, 0)[0]
    ranks = np.sort(lives).searchsorted(lives)
    effects = (ranks - ranks.mean()) @ (units[0] - units[0].mean(axis=0)) / (units[0].std(axis=0) + 1e-300)
    index = int(np.abs(effects * (start.high > start.low)).argmax())
    name, low, high = start.names[index], start.low[index], start.high[index]
    way = "upwards" if (effects[index] > 0) == lengthen else "downwards"
    way = "both ways" if shorten and lengthen else way
    return f"widen {name} {way} from {low:.4g}:{high:.4g} with --range {name}=LOW:HIGH"
