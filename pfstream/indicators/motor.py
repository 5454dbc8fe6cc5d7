"""A simulated induction motor, as one phase of its current. No figure here was measured on a real one.

Damage grows exponentially, at the unit's own rate and with some wandering, and the motor fails near 1.
Damage raises the sidebands at (1 ± 2 slip) times the supply, as a broken rotor bar does; the third, fifth
and seventh harmonics; and the broadband noise. Units differ in each, and the load changes between windows.

On an inverter, its speed and load move over a range, and wear it in proportion. Its vibration has the first
two orders of the shaft, the impacts of a bearing's outer race, and noise; damage raises each.
"""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np
from numpy.random import Generator
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from pfstream.indicators.features import ORDERS, SPEED, FeatureSettings
from pfstream.sample import Sample
from pfstream.settings import Settings
from pfstream.weighted import Array

NEW_DAMAGE = 0.02  # Like the shares below, it is invented, to give a life that is flat and then steep.
HARMONICS = (3, 5, 7)
# As shares of the supply's amplitude, when new and as added by the time of failure:
# the two sidebands, the harmonics and the noise.
WHEN_NEW = np.array([0.002, 0.002, 0.004, 0.012, 0.008, 0.004])
BY_FAILURE = np.array([0.08, 0.06, 0.06, 0.05, 0.03, 0.05])
# The same two rows for the vibration, as shares of its RMS when new: two orders, the impacts and the noise.
SHAKES = np.array([[0.75, 0.4, 0.0, 0.4], [2.5, 2.0, 3.0, 1.0]])
# Round figures for a small four-pole motor. With no load, it draws this share of its rated current.
POLE_PAIRS, MAGNETISING = 2, 0.4
# Impacts in one turn of the shaft, and how the housing rings after each.
OUTER_RACE, RESONANCE_HZ, RING_SECONDS = 3.58, 600.0, 0.003
# An operating point lasts this long on average, so that a fifth of a life sees a dozen or more.
HOLD_WINDOWS = 3
# What `simulate --drive` sets. A window of two seconds tells the sidebands from the supply at half load.
DRIVE = {"speed_rpm": (900.0, 1450.0), "load": (0.5, 1.0), "vibration_mm_s": 1.4, "window": 4096}


class Motor(Settings):
    """The `[simulation.motor]` section of a model file."""

    life: PositiveFloat = 500.0
    """The median life."""
    life_spread: NonNegativeFloat = 0.25
    """How much lives differ. This and the other spreads are standard deviations of a logarithm."""
    wander: NonNegativeFloat = 0.12
    """How far the damage strays from its trend over a whole life."""
    failure_spread: NonNegativeFloat = 0.05
    """How much motors differ in the damage at which they fail."""
    symptom_spread: NonNegativeFloat = 0.08
    """How much motors differ in the strength of each symptom."""
    load_spread: NonNegativeFloat = 0.03
    """How much the load varies from one window to the next."""
    current_a: PositiveFloat = 10.0
    """The RMS current at the rated load."""
    supply_hz: PositiveFloat = 50.0
    """The frequency of the supply."""
    slip: PositiveFloat = 0.05
    """The slip at the rated load."""
    sample_rate_hz: PositiveFloat = 2048.0
    """The waveform's sample rate."""
    window: PositiveInt = 2048
    """The number of points in each window."""
    speed_rpm: tuple[PositiveFloat, PositiveFloat] | None = None
    """`[low, high]`, the range in which an inverter moves the shaft's speed. If unset, the speed is
    steady."""
    load: tuple[PositiveFloat, PositiveFloat] | None = None
    """`[low, high]`, the range of the torque as a share of the rated torque."""
    vibration_mm_s: PositiveFloat | None = None
    """Adds a second channel of vibration, with this RMS for a new motor at rated speed and load."""

    @model_validator(mode="after")
    def _ranges_rise(self) -> Self:
        for name, (low, high) in zip((SPEED, "load"), self.ranges, strict=True):
            if low > high:
                raise ValueError(f"{name} runs backwards; write [low, high]")
        return self

    @property
    def has_conditions(self) -> bool:
        return bool(self.speed_rpm or self.load or self.vibration_mm_s)

    @property
    def rated_rpm(self) -> float:
        return 60 * self.supply_hz * (1 - self.slip) / POLE_PAIRS

    @property
    def ranges(self) -> Array:
        """Rows of speed and load, and columns of least and most."""
        return np.array([self.speed_rpm or (self.rated_rpm,) * 2, self.load or (1.0, 1.0)])

    @property
    def features(self) -> FeatureSettings:
        speed_rpm = self.rated_rpm if self.has_conditions else None
        return FeatureSettings(supply_hz=self.supply_hz, speed_rpm=speed_rpm)


def simulate_motor(motor: Motor, seed: int, step: float = 2.0) -> Iterator[Sample]:
    """A window every `step` of one life. The last one is the failure."""
    rng = np.random.default_rng([abs(seed), seed < 0])
    life = motor.life * rng.lognormal(sigma=motor.life_spread)
    fails_at = rng.lognormal(sigma=motor.failure_spread)
    when_new, by_failure = (
        shares * rng.lognormal(sigma=motor.symptom_spread, size=len(shares))
        for shares in (WHEN_NEW, BY_FAILURE)
    )
    drive = _Drive(motor, seed) if motor.has_conditions else None
    damage, count = NEW_DAMAGE, 0
    while True:
        shares = when_new + by_failure * damage
        values, signal = drive.window(shares, damage) if drive else ({}, _on_mains(motor, shares, rng)[None])
        yield Sample(count * step, values, signal, motor.sample_rate_hz)
        if damage >= fails_at:
            return
        share, count = step / life * (drive.move() if drive else 1), count + 1
        damage *= rng.lognormal(-math.log(NEW_DAMAGE) * share, motor.wander * math.sqrt(share))


class _Drive:
    """An inverter that keeps the flux constant, so the slip in hertz goes with the torque at any speed."""

    def __init__(self, motor: Motor, seed: int) -> None:
        self._motor, self._rng = motor, np.random.default_rng([abs(seed), seed < 0, 1])
        self._shakes = SHAKES * self._rng.lognormal(sigma=motor.symptom_spread, size=SHAKES.shape)
        self._point = self._draw_point()

    def move(self) -> float:
        """Go on by one window. Returns the pace of wear, which is 1 on average."""
        if self._rng.random() < 1 / HOLD_WINDOWS:
            self._point = self._draw_point()
        return float(np.prod(self._point / self._motor.ranges.mean(axis=1)))

    def window(self, shares: Array, damage: float) -> tuple[dict[str, float], Array]:
        motor, rng = self._motor, self._rng
        rpm = round(float(self._point[0]), 1)
        load = round(float(self._point[1] * rng.lognormal(sigma=motor.load_spread)), 3)
        slip_hz = motor.slip * motor.supply_hz * load
        supply_hz = rpm / 60 * POLE_PAIRS + slip_hz
        size = math.sqrt(MAGNETISING**2 + (1 - MAGNETISING**2) * load**2)
        # A broken bar shows only as far as the rotor carries current. The rest do not shrink with the load.
        shares = shares * np.array([load, load, *[1 / size] * (len(shares) - 2)])
        channels = [_current(motor, size, supply_hz, 2 * slip_hz / supply_hz, shares, rng)]
        if motor.vibration_mm_s:
            channels.append((motor.vibration_mm_s * self._vibration(rpm, load, damage)).round(4))
        return {SPEED: rpm, "load": load}, np.array(channels)

    def _draw_point(self) -> Array:
        return np.asarray(self._rng.uniform(*self._motor.ranges.T))

    def _vibration(self, rpm: float, load: float, damage: float) -> Array:
        motor, rng, speed = self._motor, self._rng, rpm / self._motor.rated_rpm
        seconds = np.arange(motor.window) / motor.sample_rate_hz
        turns = rpm / 60 * seconds + rng.random()
        since_impact = (OUTER_RACE * turns) % 1 / (OUTER_RACE * rpm / 60)
        ringing = np.exp(-since_impact / RING_SECONDS) * np.sin(2 * np.pi * RESONANCE_HZ * since_impact)
        orders = [np.sin(2 * np.pi * (order * turns + rng.random())) for order in ORDERS]
        parts = np.array([*orders, ringing, rng.standard_normal(motor.window)])
        sizes = (self._shakes[0] + self._shakes[1] * damage) * [speed**2, speed * load, speed * load, speed]
        return np.asarray(sizes / np.maximum(parts.std(axis=1), 1e-9) @ parts)


def _on_mains(motor: Motor, shares: Array, rng: Generator) -> Array:
    load = rng.lognormal(sigma=motor.load_spread)
    supply_hz = motor.supply_hz * rng.lognormal(sigma=0.001)
    return _current(motor, load, supply_hz, 2 * motor.slip * load, shares, rng)


def _current(
    motor: Motor, size: float, supply_hz: float, swing: float, shares: Array, rng: Generator
) -> Array:
    lines_hz = supply_hz * np.array([1, 1 - swing, 1 + swing, *HARMONICS])
    seconds = np.arange(motor.window) / motor.sample_rate_hz
    waves = np.sin(2 * np.pi * (np.outer(lines_hz, seconds) + rng.random((len(lines_hz), 1))))
    unit = np.array([1, *shares[:-1]]) @ waves + shares[-1] * rng.standard_normal(motor.window)
    # To a tenth of a milliamp, as a converter would, which also keeps a payload short.
    return np.asarray(math.sqrt(2) * motor.current_a * size * unit).round(4)
