"""Judges from its current and voltage whether a charge has filled the pack, which anchors the SOC."""

import math

import numpy as np
from numpy.random import Generator

from pfstream.dynamics.battery.model import SOC, Battery
from pfstream.filters.belief import Belief
from pfstream.filters.resampling import systematic
from pfstream.learning.curves import Anchor
from pfstream.state import State, Stateful, Values
from pfstream.weighted import Array, mean_and_sd

# A charge has reached the top if the voltage, less the drop inside the pack, is within this share of the top
# of the model's curve. That is 4.14 V for an NMC cell and 3.44 V for LFP.
NEARLY_TOP = 0.01
# LFP's top is so steep that a charger which holds anything from 3.4 to 3.65 V fills the pack. So a charge
# whose current has tapered to this share of its greatest need only be past the curve at this SOC.
TAPERED, KNEE_SOC = 0.3, 0.98
# A charge that tapers to this C-rate leaves the pack this near to SOC 1. One that stops at a higher current
# leaves it short, by the voltage that the extra current dropped inside the pack.
FULL_RATE, FULL_SD = 0.05, 0.002

_TOP = np.linspace(0.9, 1.0, 11)


class FullDetector(Stateful):
    def __init__(self, rated: Battery) -> None:
        self._ocv, self._full_current = rated.exact_curves(_TOP)[0], FULL_RATE * rated.capacity_ah
        ocv, *_, hysteresis = rated.exact_curves(np.array([KNEE_SOC]))[:, 0].tolist()
        self._top_v, self._knee_v = (1 - NEARLY_TOP) * self._ocv[-2:].mean(), ocv + hysteresis
        self._most_current = self._most_voltage = 0.0
        self.anchor: Anchor | None = None
        """Where the present charge would leave the pack if it stopped now, once it has reached the top."""

    def add(self, current: float, voltage: float, resistance: float) -> None:
        """A sample of a charge. Its current is positive."""
        self.anchor = None
        self._most_current, self._most_voltage = (
            max(self._most_current, current),
            max(self._most_voltage, voltage),
        )
        # A supply that merely weakens takes the voltage down with it.
        is_held = self._most_voltage - voltage < 0.3 * (self._most_current - current) * resistance
        has_tapered = is_held and current < TAPERED * self._most_current
        inner_v = voltage - current * resistance
        if inner_v > self._top_v or (has_tapered and inner_v > self._knee_v):
            drop = max(current - self._full_current, 0.0) * resistance
            soc = float(np.interp(self._ocv[-1] - drop, self._ocv, _TOP))
            self.anchor = Anchor(soc, math.hypot(FULL_SD, 0.5 * (1 - soc)))

    def end_charge(self) -> None:
        self.anchor, self._most_current, self._most_voltage = None, 0.0, 0.0

    def get_state(self) -> State:
        return State({}, {"anchor": self.anchor, "most": [self._most_current, self._most_voltage]})

    def set_state(self, unit: Values, run: Values) -> None:
        self.anchor = run["anchor"] and Anchor(*run["anchor"])
        self._most_current, self._most_voltage = run["most"]


def anchor_particles(belief: Belief, anchor: Anchor, rng: Generator) -> Array | None:
    """The filter's particles, moved to the anchor. None if the filter agrees with it and is the surer."""
    mean, sd = mean_and_sd(belief.particles[SOC], belief.weights)
    if sd < anchor.sd and abs(mean - anchor.soc) < 3 * anchor.sd:
        return None
    particles = belief.particles[:, systematic(belief.weights, len(belief.weights), rng)]
    particles[SOC] = rng.normal(anchor.soc, anchor.sd, len(belief.weights))
    return particles
