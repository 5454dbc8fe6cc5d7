"""How a prediction divides the time up to its horizon into steps."""

import math

import numpy as np

from pfstream.forecast import Stage

# The pilot needs only the order of magnitude. Its steps grow, so that it spans five orders up to the horizon.
PILOT_STEPS, PILOT_GROWTH = 30, 1.5
# Loads are drawn a stage at a time. Short stages waste little when the paths end early.
STEPS_PER_STAGE, STEPS_PER_TAIL_STAGE, FEWEST_TAIL_STEPS = 25, 10, 5
# A rough life is rounded to one of this many values in each doubling.
LIVES_PER_DOUBLING = 2


def pilot_stages(horizon: float, shortest: float = 0.0) -> list[Stage]:
    """Single steps, each longer than the last. None ends before `shortest`, unless the horizon does."""
    ends = horizon * PILOT_GROWTH ** np.arange(1.0 - PILOT_STEPS, 1.0)
    return [Stage(dt, 1) for dt in np.diff(ends[ends >= min(shortest, horizon)], prepend=0.0).tolist()]


def fixed_stages(horizon: float, step: float) -> list[Stage]:
    return _fill(horizon, step, horizon, STEPS_PER_STAGE, STEPS_PER_TAIL_STAGE)


def stages_for(horizon: float, life: float, steps: int, is_even: bool) -> list[Stage]:
    """`steps` to the end of a rough `life`, half as many again, and then ever longer ones."""
    life = max(life, horizon * PILOT_GROWTH ** (1 - PILOT_STEPS))
    lengths = STEPS_PER_STAGE, STEPS_PER_TAIL_STAGE
    if is_even:
        # Where a step ends shows a little in the answer, so the pilot's luck must not move the steps.
        life = 2.0 ** (round(LIVES_PER_DOUBLING * math.log2(life)) / LIVES_PER_DOUBLING)
        lengths = (
            min(STEPS_PER_STAGE, math.ceil(steps / 2)),
            min(max(math.ceil(steps / 5), FEWEST_TAIL_STEPS), STEPS_PER_TAIL_STAGE),
        )
    return _fill(horizon, life / steps, 1.5 * life, *lengths)


def _fill(horizon: float, dt: float, equal_until: float, steps: int, tail_steps: int) -> list[Stage]:
    """Stages that end at the horizon: steps of `dt` at first, then each stage's twice as long."""
    stages, reached = [], 0.0
    while reached + dt * steps < horizon * (1 - 1e-9):
        stages.append(Stage(dt, steps))
        reached += dt * steps
        if reached >= equal_until * (1 - 1e-9):
            dt, steps = 2 * dt, tail_steps
    steps = max(math.ceil((horizon - reached) / dt - 1e-6), 1)
    return [*stages, Stage((horizon - reached) / steps, steps)]
