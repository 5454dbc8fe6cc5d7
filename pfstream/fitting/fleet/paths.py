"""Fit a kind's own equations to a fleet, as a nonlinear mixed-effects model (Lindstrom and Bates 1990).

Each Gauss-Newton round linearises every step about the units' current paths, not about where their first
states would lead, so a law that diverges does no harm. A unit's readings are then
y = J θ + D φ + Σₖ sₖ Gₖ w + s e. Its own constants θ are normal with the fleet's mean and covariance, φ is
shared by the fleet, and w and e are white noise. Restricted maximum likelihood gives the next paths.

Everything is scaled so that 1 is a fair guess for each sd. A weak prior peaks at that guess and vanishes at
zero (Chung et al. 2015), so an sd that the data cannot determine does not collapse.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pfstream.dynamics import Inputs
from pfstream.fitting.fleet.recipes import Noise, Panel, Recipe
from pfstream.fitting.outcome import Given
from pfstream.settings import Table
from pfstream.weighted import Array

Mask = np.typing.NDArray[np.bool_]

# These only keep the problem well posed: the prior sd of the fleet's mean, in units of the guessed spread,
# and the bound on each log sd, which allows a factor of about 1,000 either way.
MEAN_SD, LOG_SD_BOUND = 10.0, 7.0


class Design(NamedTuple):
    """Arrays with a block for each unit, and in it a row for each reading."""

    y: Array
    own: Array
    shared: Array
    noises: Sequence[Array]
    used: Mask


class Solution(NamedTuple):
    packed: Array
    """The spreads as the optimiser sees them, to start the next fit from."""
    deviance: float
    mean: Array
    covariance: Array
    """Of a further unit's constants: the fleet's spread, and the uncertainty of its mean."""
    shared: Array
    noise_scales: Array
    reading_sd: float
    own: Array
    noises: list[Array]
    """With `own`, the likeliest draws behind each unit's readings."""
    outlier_score: Array
    """Each reading's distance from what all the others predict, in sd."""


def solve(
    design: Design, least_reading_sd: float, start: Array | None = None, fixed: Sequence[bool] = ()
) -> Solution:
    """`fixed` says of each noise, and then of the readings' sd, whether its scale must stay at 1."""
    from scipy.optimize import minimize

    problem = _Problem(design)
    low = np.where(problem.is_log, -LOG_SD_BOUND, -1e3)
    low[-1] = np.log(least_reading_sd)
    bounds = np.column_stack([low, np.where(problem.is_log, LOG_SD_BOUND, 1e3)])
    bounds[len(bounds) - len(fixed) + np.flatnonzero(fixed)] = 0.0
    start = np.clip(np.zeros(len(low)) if start is None else start, *bounds.T)
    best = minimize(problem.cost, start, jac=True, bounds=bounds, options={"maxiter": 25, "ftol": 1e-6})
    return problem.evaluate(best.x)[0]


class _Problem:
    def __init__(self, design: Design) -> None:
        self.used = design.used
        self.y = (design.y * design.used)[..., None]
        self.own, shared, *self.noises = (
            block * design.used[..., None] for block in (design.own, design.shared, *design.noises)
        )
        self.size = self.own.shape[2]
        self.fixed = np.concatenate([self.own, shared], axis=2)
        self.precision = np.diag([MEAN_SD**-2] * self.size + [1.0] * shared.shape[2])
        self.identity = np.eye(self.y.shape[1])
        self.kernels = np.array([*(g @ _t(g) for g in self.noises), self.identity * design.used[..., None]])
        # Packed: the covariance's Cholesky factor, then the noises. Positive numbers go by their logarithm.
        self.lower = np.tril_indices(self.size)
        self.is_log = np.append(self.lower[0] == self.lower[1], np.ones(len(self.kernels), dtype=bool))

    def cost(self, packed: Array) -> tuple[float, Array]:
        solution, gradient = self.evaluate(packed)
        return solution.deviance, gradient

    def evaluate(self, packed: Array) -> tuple[Solution, Array]:
        numbers = np.where(self.is_log, np.exp(packed * self.is_log), packed)
        root = np.zeros((self.size, self.size))
        root[self.lower], scales = np.split(numbers, [len(self.lower[0])])
        spread = root @ root.T
        variance = self.own @ spread @ _t(self.own) + np.tensordot(scales**2, self.kernels, 1)
        variance += self.identity * (~self.used[..., None] + 1e-11 * variance)
        inverse = np.linalg.inv(variance)

        weighed = inverse @ self.fixed
        information = (_t(self.fixed) @ weighed).sum(axis=0) + self.precision
        effects_cov = np.linalg.inv(information)
        effects = effects_cov @ (_t(weighed) @ self.y).sum(axis=0)
        pull = inverse @ (self.y - self.fixed @ effects)

        variances = np.append(np.diag(spread), scales**2)
        log_determinants = np.linalg.slogdet(variance)[1].sum() + np.linalg.slogdet(information)[1]
        prior = 2 * np.log1p(variances).sum() - 2 * packed[self.is_log].sum()
        slope = inverse - pull @ _t(pull) - weighed @ effects_cov @ _t(weighed)
        by_spread = (_t(self.own) @ slope @ self.own).sum(axis=0) + np.diag(2 / (1 + np.diag(spread)))
        by_variances = np.tensordot(self.kernels, slope, 3) + 2 / (1 + scales**2)
        gradient = 2 * np.append((by_spread @ root)[self.lower], by_variances * scales)

        mean, shared = np.split(effects[:, 0], [self.size])
        solution = Solution(
            packed,
            float(log_determinants + (self.y * pull).sum() + prior),
            mean,
            spread + np.linalg.inv(information[: self.size, : self.size]),
            shared,
            scales[:-1],
            float(scales[-1]),
            mean + (spread @ _t(self.own) @ pull)[..., 0],
            [scale**2 * (_t(g) @ pull)[..., 0] for scale, g in zip(scales, self.noises, strict=False)],
            np.abs(pull[..., 0]) / np.sqrt(np.abs(np.diagonal(inverse, axis1=1, axis2=2))),
        )
        return solution, np.where(self.is_log, gradient * numbers - 2, gradient)


def _t(blocks: Array) -> Array:
    return blocks.swapaxes(1, 2)


MOST_ROUNDS, CONVERGED = 15, 0.5  # A smaller change of deviance is statistically meaningless.
NUDGE = 1e-5  # The relative step of finite differences: far above rounding error, and still linear.
SPIKE_SD = 4.5  # Normal noise goes this far about once in 150,000 readings, and a panel has about 2,000.
LEAST_READING_SD = 0.03  # As a share of the guess. It keeps noiseless logs from giving a singular variance.
# A logarithmic state moves at most this far in a round, so that the linearisation roughly holds.
LONGEST_LOG_STEP = 0.5


class FleetEstimate(NamedTuple):
    parameters: Table
    mean: Array
    covariance: Array
    paths: Array
    reading_scale: float
    """`measurement_sd` over the recipe's guess of it."""
    deviance: float
    spikes: int


def learn(recipe: Recipe, panel: Panel, given: Given) -> FleetEstimate:
    # A given noise becomes the guess, and is not scaled. The recipe's dynamics have the other given values.
    recipe = replace(
        recipe,
        noises={
            name: each._replace(guess=given.get(name, each.guess)) for name, each in recipe.noises.items()
        },
        shared={name: each for name, each in recipe.shared.items() if name not in given},
    )
    fixed = [name in given for name in (*recipe.noises, "measurement_sd")]
    fleet = _Fleet(recipe, panel)
    used, solution = panel.used.copy(), None
    for round_ in range(MOST_ROUNDS):
        last, (design, responses) = solution, fleet.linearised(used)
        solution = solve(design, LEAST_READING_SD, last and last.packed, fixed)
        fleet.move(solution, responses)
        worst = solution.outlier_score == solution.outlier_score.max(axis=1, keepdims=True)
        if round_ and (spikes := used & worst & (solution.outlier_score > SPIKE_SD)).any():
            used &= ~spikes
        elif last and abs(last.deviance - solution.deviance) < CONVERGED:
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
        mean += [parameters[name] ** 2 / 2 * (state == noise.reduces) for state in recipe.spreads]
    covariance = solution.covariance * np.outer(fleet.spreads, fleet.spreads)
    left_out = int((panel.used ^ used).sum())
    return FleetEstimate(
        parameters, mean, covariance, fleet.likeliest, solution.reading_sd, solution.deviance, left_out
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
        """Return the linear model, and each state's response to its unknowns, by unit and reading."""
        blocks = self._increments()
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

    def _increments(self) -> list[Array]:
        """What each group of unknowns adds to the states. The first is the paths' own residual."""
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
        noises = [self._noise_increments(noise, stepped) for noise in self.recipe.noises.values()]
        return [(gap - shared @ self.shared)[..., None], own, shared, *noises]

    def _noise_increments(self, noise: Noise, stepped: Array) -> Array:
        size, units, length = self.paths.shape
        increments = np.zeros((units, length, size, len(noise.rows), length))
        later = np.arange(1, length)
        for column, row in enumerate(noise.rows):
            pushed = self._step(self.paths, noise_row=row) - stepped
            increments[:, later, :, column, later] = pushed.transpose(2, 1, 0) / NUDGE
        if noise.stationary:
            increments[:, 0, self.states.index(noise.stationary), 0, 0] = noise.guess
        return increments.reshape(units, length, size, -1)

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
        spans: Any = np.diff(self.panel.ages(dynamics))  # These kinds accept a `dt` for each column.
        stepped = dynamics.advance(paths[..., :-1].reshape(len(paths), -1), Inputs(), spans.ravel(), noise)
        return stepped.reshape(len(paths), *spans.shape)

    def _misfit(self, paths: Array) -> Array:
        readings: Any = self.panel.readings
        return self.recipe.dynamics.misfit(paths, self.inputs, readings)[None]
