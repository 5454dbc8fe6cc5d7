"""A forecaster and a filter as the first release had users write them, with their state in attributes.

Run under that release, this file wrote fixtures/own-parts-v1/tracker.checkpoint.
"""

import math
import sys
from itertools import repeat
from pathlib import Path

import numpy as np

from pfstream import Sample, Tracker, checkpoint, load_model
from pfstream.dynamics import Load
from pfstream.filters import FILTERS
from pfstream.filters.base import ParticleFilter
from pfstream.filters.belief import Belief
from pfstream.forecast import FORECASTERS
from pfstream.forecast.base import Forecaster

FIXTURES = Path(__file__).parent / "fixtures"
CHECKPOINT = FIXTURES / "own-parts-v1" / "tracker.checkpoint"
LIFE = [Sample(float(t), {"value": 12 - 0.05 * t, "force_kn": 1 + 0.5 * math.sin(t / 3)}) for t in range(40)]
SAVED_AFTER = 20


class Smooth(Forecaster):
    def __init__(self, *given):
        super().__init__(*given)
        self.seen = {"levels": [np.ones(1)]}

    def draw(self, stages, paths, rng):
        levels = self.seen["levels"]
        levels.append(0.9 * levels[-1] + 0.1 * self.history.recent(3)[0].mean())
        level = np.full(paths, levels[-1])
        return repeat(Load(level, 0 * level, level))


class WarmingUp(ParticleFilter):
    def __init__(self, *given):
        super().__init__(*given)
        self.steps = 0

    def update(self, belief, u, reading, dt):
        count, kind = self.settings.particles, self.dynamics
        if belief is None:
            return self._evenly(kind.initial(count, u, reading, self.rng), wild_readings=0)
        self.steps += 1
        x = kind.advance(belief.particles, u, dt, self.rng.standard_normal((kind.noises, count)))
        log_weights = belief.log_weights - self.steps / 100 * kind.misfit(x, u, reading) ** 2
        return Belief.of(x, log_weights, wild_readings=belief.wild_readings)


def tracker_with_own_parts():
    """The parts must be in their tables, both as "own"."""
    settings = {
        "filter": {"method": "own", "particles": 30},
        "forecast": {"method": "own"},
        "prediction": {"paths": 20, "draws": "independent"},  # as the release drew them
        "update": {"least_half_width": 0.001},
    }
    return Tracker(load_model(FIXTURES / "checkpoints-v1" / "pad.toml", settings))


if __name__ == "__main__":
    FORECASTERS["own"], FILTERS["own"] = Smooth, WarmingUp
    # That release saved only the classes inside its package.
    sys.modules["pfstream.own"] = sys.modules[__name__]
    Smooth.__module__ = WarmingUp.__module__ = "pfstream.own"
    tracker = tracker_with_own_parts()
    for sample in LIFE[:SAVED_AFTER]:
        tracker.step(sample)
    CHECKPOINT.write_bytes(checkpoint.dump(tracker))
