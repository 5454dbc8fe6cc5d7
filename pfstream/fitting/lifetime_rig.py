"""A simulated test rig: units with given constants run under steady inputs until they fail."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pfstream.dynamics import Dynamics, Load
from pfstream.dynamics.prior import Prior
from pfstream.model import Model
from pfstream.weighted import Array

EVEN_STEPS, TAIL_STEPS, MOST_FIXED_STEPS = 40, 12, 400
TAIL_LENGTH = 30.0


class _InOrder(Prior):
    """Hands a kind the very constants that it is to build its units from."""

    table: object

    def draw(self, count: int, rng: Generator) -> dict[str, Array]:
        return dict(
            zip(self.names, np.resize(np.asarray(self.table), (count, len(self.names))).T, strict=True)
        )


def with_constants(dynamics: Dynamics, names: tuple[str, ...], constants: Array) -> Dynamics:
    """The kind, with a prior that draws the rows of `constants` in turn."""
    return dynamics.model_copy(update={"prior": _InOrder.model_construct(names=names, table=constants)})


def balanced_normals(rows: int, count: int, rng: Generator) -> Array:
    """Each row holds the same `count` evenly spread normal scores, in mirrored pairs and a random order."""
    from scipy.special import ndtri

    half = ndtri(0.5 + (np.arange(count // 2) + 0.5) / count)
    drawn = rng.permuted(np.tile(half / math.sqrt(np.mean(half**2)), (rows, 1)), axis=1)
    drawn *= rng.choice([-1.0, 1.0], drawn.shape)
    return np.hstack([drawn, -drawn])


@dataclass(frozen=True)
class Rig:
    model: Model
    names: tuple[str, ...]
    inputs: Mapping[str, float]

    def steps_over(self, duration: float) -> Array:
        """Times that are close together during a test, and far apart after it."""
        end, step = 1.15 * duration, self.model.settings.prediction.step
        if not step or end / step > MOST_FIXED_STEPS:
            step = end / EVEN_STEPS
        even = step * np.arange(math.ceil(end / step - 1e-9) + 1)
        return np.append(even, even[-1] + np.geomspace(2 * step, TAIL_LENGTH * end, TAIL_STEPS))

    def lives(self, constants: Array, times: Array, luck: int) -> Array:
        """The life of each unit, or the last of `times` if it lasts that long.

        `constants` is indexed by batch, unit and name. The units of every batch meet the same noise, which
        `luck` seeds, so that batches differ only through their constants.
        """
        from scipy.special import ndtr

        batches, size, _ = constants.shape
        count, hazard = batches * size, self.model.settings.hazard
        dynamics = with_constants(self.model.dynamics, self.names, constants.reshape(count, -1))
        on = hazard.on or dynamics.watched
        common, rng = np.random.default_rng(luck).spawn(2)
        shift, endurance = np.tile(balanced_normals(2, size, common), batches)
        own, to_spend = hazard.unit_shift + hazard.unit_sd * shift, ndtr(endurance)
        lives, running = np.full(count, times[-1]), np.arange(count)
        with np.errstate(all="ignore"):
            x = dynamics.initial(count, self.inputs, math.nan, rng)
            margin = hazard.margin(dynamics.quantity(on, x, self.inputs)) - own
            for start, dt in zip(times.tolist(), np.diff(times).tolist(), strict=False):
                noise = balanced_normals(dynamics.noises, size, common)[:, running % size]
                x, u = dynamics.leap(x, self.inputs, self._loads(len(running)), dt, noise)
                before = margin
                # A path that overflows has run away, and so has failed.
                margin = np.nan_to_num(hazard.margin(dynamics.quantity(on, x, u)) - own[running], nan=-1e30)
                if not (crossing := hazard.crossing(before, margin, dt, dynamics.diffusion(on, x), rng)):
                    continue
                chance, when = crossing
                # Each unit has one toss of the coin for its whole life: it fails once the risk adds up to it.
                ends = chance >= to_spend
                lives[running[ends]] = start + dt * np.fmax(when[ends], 1e-6)
                to_spend = ((to_spend - chance) / (1 - chance))[~ends]
                x, margin, running = x[:, ~ends], margin[~ends], running[~ends]
                if not len(running):
                    break
        return lives.reshape(batches, size)

    def _loads(self, count: int) -> dict[str, Load]:
        levels = {name: np.full(count, level) for name, level in self.inputs.items()}
        return {name: Load(level, np.zeros(count), level) for name, level in levels.items()}
