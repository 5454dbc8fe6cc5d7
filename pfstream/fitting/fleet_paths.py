"""Fit a kind's own equations to a fleet, by Gauss-Newton on every unit's whole path.

Each round linearises every step about the present paths, which makes the fleet a linear mixed-effects model
(Lindstrom and Bates 1990). Its solution gives the next paths. Since each step is linearised where the unit
was, and not where its first state would lead, a law that runs away does no harm.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pfstream.dynamics import Dynamics
from pfstream.fitting.mixed_effects import Design, Mask, Solution, solve
from pfstream.fitting.panel import Panel
from pfstream.settings import Table
from pfstream.weighted import Array

MOST_ROUNDS = 15
SETTLED = 0.5
NUDGE = 1e-5
SPIKE_SD = 4.5
LEAST_READING_SD = 0.03
# In one round, a state that is an exponent moves no further than this.
LONGEST_LOG_STEP = 0.5


class Noise(NamedTuple):
    guess: float
    rows: tuple[int, ...] = (0,)
    """The rows of the kind's noise that this parameter scales."""
    stationary: str | None = None
    """A state whose sd in a new unit is this parameter."""
    drags: str | None = None
    """A rate that the kind's law lessens by half this parameter's square."""


class Shared(NamedTuple):
    """A parameter that all units share, and the doubt about each of its numbers."""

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


class Learnt(NamedTuple):
    parameters: Table
    mean: Array
    covariance: Array
    paths: Array
    reading_scale: float
    """`measurement_sd` over the recipe's guess of it."""
    deviance: float
    spikes: int


def learn(recipe: Recipe, panel: Panel) -> Learnt:
    fleet = _Fleet(recipe, panel)
    used, solution = panel.used.copy(), None
    for turn in range(MOST_ROUNDS):
        last, (design, responses) = solution, fleet.linearised(used)
        solution = solve(design, LEAST_READING_SD, last and last.packed)
        fleet.move(solution, responses)
        worst = solution.surprise == solution.surprise.max(axis=1, keepdims=True)
        if turn and (spikes := used & worst & (solution.surprise > SPIKE_SD)).any():
            used &= ~spikes
        elif last and abs(last.deviance - solution.deviance) < SETTLED:
            break
    assert solution is not None
    noises = zip(recipe.noises.items(), solution.noise_scales.tolist(), strict=True)
    parameters = {
        **fleet.shared_parameters(solution.shared),
        **{name: noise.guess * scale for (name, noise), scale in noises},
        "measurement_sd": recipe.dynamics.measurement_sd * solution.reading_sd,
    }
    mean = fleet.centre + fleet.spreads * solution.mean
    for name, noise in recipe.noises.items():
        mean += [parameters[name] ** 2 / 2 * (state == noise.drags) for state in recipe.spreads]
    covariance = solution.covariance * np.outer(fleet.spreads, fleet.spreads)
    return Learnt(
        parameters,
        mean,
        covariance,
        fleet.likeliest,
        solution.reading_sd,
        solution.deviance,
        int((panel.used ^ used).sum()),
    )


class _Fleet:
    def __init__(self, recipe: Recipe, panel: Panel) -> None:
        self.recipe, self.panel, self.paths = recipe, panel, recipe.paths
        self.likeliest = recipe.paths
        self.states, self.inputs = recipe.dynamics.states, panel.inputs(recipe.dynamics)
        self.named = [self.states.index(name) for name in recipe.spreads]
        self.spreads = np.array(list(recipe.spreads.values()))
        self.centre = np.median(recipe.paths[self.named, :, 0], axis=1)
        self.nudges = NUDGE * np.array([recipe.spreads.get(name, 0.1) for name in self.states])
        self.shared = np.zeros(sum(np.size(each.guess) for each in recipe.shared.values()))

    def shared_parameters(self, deviations: Array) -> Table:
        table = {}
        for name, (guess, sd) in self.recipe.shared.items():
            own, deviations = np.split(deviations, [np.size(guess)])
            table[name] = (guess + sd * own.reshape(np.shape(guess))).tolist()
        return table

    def linearised(self, used: Mask) -> tuple[Design, Array]:
        """The linear model; and by unit, reading and state, the response to each of its unknowns."""
        blocks = self._pushes()
        responses = np.concatenate(blocks, axis=3)
        transitions = self._slopes(self._step)
        for k in range(1, responses.shape[1]):
            responses[:, k] += transitions[:, k - 1] @ responses[:, k - 1]
        seen = -(self._slopes(self._misfit) @ responses)[:, :, 0]
        gap, own, shared, *noises = np.split(seen, np.cumsum([b.shape[3] for b in blocks[:-1]]), axis=2)
        return Design(self._misfit(self.paths)[0] - gap[..., 0], own, shared, noises, used), responses

    def move(self, solution: Solution, responses: Array) -> None:
        units = len(solution.own)
        draws = np.hstack(
            [np.ones((units, 1)), solution.own, np.tile(solution.shared, (units, 1)), *solution.noises]
        )
        change = np.einsum("uksd,ud->suk", responses, draws)
        self.likeliest = self.paths + change
        if not self.recipe.follows_noise:
            constants = 1 + len(self.named) + len(self.shared)
            change = np.einsum("uksd,ud->suk", responses[..., :constants], draws[:, :constants])
        is_log = [name.startswith("log_") for name in self.states]
        longest = np.abs(change[is_log]).max(axis=(0, 2), initial=LONGEST_LOG_STEP)
        self.paths = self.paths + change * (LONGEST_LOG_STEP / longest)[:, None]
        self.shared = solution.shared

    def _pushes(self) -> list[Array]:
        """What each group of unknowns adds to the states at each reading. The first closes gaps."""
        size, units, length = self.paths.shape
        stepped = self._step(self.paths)
        start = np.zeros((size, units, 1))
        start[self.named] = self.centre[:, None, None]
        gap = (np.concatenate([start, stepped], axis=2) - self.paths).transpose(1, 2, 0)

        own = np.zeros((units, length, size, len(self.named)))
        own[:, 0, self.named, range(len(self.named))] = self.spreads
        shared = np.zeros((units, length, size, len(self.shared)))
        for column, nudge in enumerate(NUDGE * np.eye(len(self.shared))):
            shared[:, 1:, :, column] = (self._step(self.paths, nudge) - stepped).transpose(1, 2, 0) / NUDGE
        noises = [self._noise_pushes(noise, stepped) for noise in self.recipe.noises.values()]
        return [(gap - shared @ self.shared)[..., None], own, shared, *noises]

    def _noise_pushes(self, noise: Noise, stepped: Array) -> Array:
        size, units, length = self.paths.shape
        pushes = np.zeros((units, length, size, len(noise.rows), length))
        later = np.arange(1, length)
        for column, row in enumerate(noise.rows):
            pushed = self._step(self.paths, noise_row=row) - stepped
            pushes[:, later, :, column, later] = pushed.transpose(2, 1, 0) / NUDGE
        if noise.stationary:
            pushes[:, 0, self.states.index(noise.stationary), 0, 0] = noise.guess
        return pushes.reshape(units, length, size, -1)

    def _slopes(self, function: Callable[[Array], Array]) -> Array:
        """By unit and reading, the Jacobian of a function of the states."""
        here, nudges = function(self.paths), np.diag(self.nudges)[..., None, None]
        slopes = np.array([(function(self.paths + nudge) - here) / nudge.max() for nudge in nudges])
        return slopes.transpose(2, 3, 1, 0)

    def _step(self, paths: Array, shared_nudge: float | Array = 0.0, noise_row: int | None = None) -> Array:
        # Faint noise is linear and has no mean, so skewed noise cannot bias the rate.
        faint = {name: NUDGE * noise.guess for name, noise in self.recipe.noises.items()}
        shared = self.shared_parameters(self.shared + shared_nudge)
        dynamics = self.recipe.dynamics.model_copy(update=faint | shared)
        noise = (np.arange(dynamics.noises) == noise_row).astype(float)
        spans: Any = np.diff(
            self.panel.ages(dynamics)
        )  # Every kind with a recipe takes a step for each column.
        stepped = dynamics.advance(paths[..., :-1].reshape(len(paths), -1), {}, spans.ravel(), noise)
        return stepped.reshape(len(paths), *spans.shape)

    def _misfit(self, paths: Array) -> Array:
        readings: Any = self.panel.readings
        return self.recipe.dynamics.misfit(paths, self.inputs, readings)[None]
