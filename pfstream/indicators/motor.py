"""A simulated induction motor, as one phase of its current. No figure here was measured on a real one.

Damage grows exponentially, at the unit's own rate and with some wandering, and the motor fails near 1.
Damage raises the sidebands at (1 ± 2 slip) times the supply, as a broken rotor bar does; the third, fifth
and seventh harmonics; and the broadband noise. Units differ in each, and the load changes between windows.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.random import Generator
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from pfstream.indicators.features import FeatureSettings
from pfstream.sample import Sample
from pfstream.settings import Settings
from pfstream.weighted import Array

NEW_DAMAGE = 0.02  # Like the shares below, it is invented, to give a life that is flat and then steep.
HARMONICS = (3, 5, 7)
# As shares of the supply's amplitude, when new and as added by the time of failure:
# the two sidebands, the harmonics and the noise.
WHEN_NEW = np.array([0.002, 0.002, 0.004, 0.012, 0.008, 0.004])
BY_FAILURE = np.array([0.08, 0.06, 0.06, 0.05, 0.03, 0.05])


class Motor(Settings):
    """The `[simulation.motor]` section of a model file."""

    life: PositiveFloat = 500.0
    """The median, in the model's time unit."""
    life_spread: NonNegativeFloat = 0.25
    """This and the other spreads are standard deviations of a logarithm."""
    wander: NonNegativeFloat = 0.12
    """Of the damage about its trend, over a whole life."""
    failure_spread: NonNegativeFloat = 0.05
    symptom_spread: NonNegativeFloat = 0.08
    load_spread: NonNegativeFloat = 0.03
    current_a: PositiveFloat = 10.0
    supply_hz: PositiveFloat = 50.0
    slip: PositiveFloat = 0.05
    sample_rate_hz: PositiveFloat = 2048.0
    window: PositiveInt = 2048

    @property
    def features(self) -> FeatureSettings:
        return FeatureSettings(supply_hz=self.supply_hz)


def simulate_motor(motor: Motor, seed: int, step: float = 2.0) -> Iterator[Sample]:
    """A window every `step` of one life. The last one is the failure."""
    rng = np.random.default_rng([abs(seed), seed < 0])
    life = motor.life * rng.lognormal(sigma=motor.life_spread)
    fails_at = rng.lognormal(sigma=motor.failure_spread)
    when_new, by_failure = (
        shares * rng.lognormal(sigma=motor.symptom_spread, size=len(shares))
        for shares in (WHEN_NEW, BY_FAILURE)
    )
    damage, count = NEW_DAMAGE, 0
    while True:
        current = _current(motor, when_new + by_failure * damage, rng)
        yield Sample(count * step, {}, current[None], motor.sample_rate_hz)
        if damage >= fails_at:
            return
        share, count = step / life, count + 1
        damage *= rng.lognormal(-math.log(NEW_DAMAGE) * share, motor.wander * math.sqrt(share))


def _current(motor: Motor, shares: Array, rng: Generator) -> Array:
    load = rng.lognormal(sigma=motor.load_spread)
    supply_hz, swing = motor.supply_hz * rng.lognormal(sigma=0.001), 2 * motor.slip * load
    lines_hz = supply_hz * np.array([1, 1 - swing, 1 + swing, *HARMONICS])
    seconds = np.arange(motor.window) / motor.sample_rate_hz
    waves = np.sin(2 * np.pi * (np.outer(lines_hz, seconds) + rng.random((len(lines_hz), 1))))
    unit = np.array([1, *shares[:-1]]) @ waves + shares[-1] * rng.standard_normal(motor.window)
    # To a tenth of a milliamp, as a converter would, which also keeps a payload short.
    return np.asarray(math.sqrt(2) * motor.current_a * load * unit).round(4)
