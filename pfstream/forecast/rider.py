"""How far a vehicle goes on its energy, and so the speed that goes with each forecast of its load.

The energy is cut into blocks, and a Kalman filter follows the log of the km in a Wh. That is the sum of three
parts: the rider's own level, which lasts; this ride's (wind, cargo, haste); and the present hill's. So a
steep first kilometre is mostly put down to the hill. How large the three are is learnt as one factor, by
checking each forecast against the ride that followed.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pfstream import draws
from pfstream.dynamics import Load
from pfstream.dynamics.observation import Usage
from pfstream.forecast.base import Stage
from pfstream.state import State, Stateful, Values
from pfstream.weighted import Array

# Energies here are shares of the pack's. The values are judgements, checked on the rides of
# docs/explanation/battery-accuracy.md.
BLOCK = 0.01
# For the rider, the ride and the hill: how much energy each lasts for, and its relative sd.
LASTS, SD = np.array([200.0, 0.5, 0.04]), np.array([0.3, 0.1, 0.25])
# What one block adds of its own: a start, a stop, the tick of a coarse odometer.
BLOCK_SD = 0.2
# Before any ride, the pack's size tells the kind of vehicle. This power law gives 10 Wh/km for an e-bike's
# 500 Wh, 200 for a car's 50 kWh and 600 for a bus's 270 kWh.
TYPICAL_FACTOR, TYPICAL_POWER, TYPICAL_SD = 0.16, 0.66, 0.5
# A path that draws more power goes partly faster and partly uphill, so it gets fewer km from a Wh.
LOAD_CORRELATION = 0.5
# The usual speeds are those of about this many blocks.
SPEED_BLOCKS = 50
# Stops seldom make the mean over distance this many times the mean over time, but a GPS's spike does.
BURST = 2.0
# A block teaches nothing unless this share of its energy was used in motion. The vehicle may have stood with
# its heater on, or its GPS may have had no fix.
LEAST_MOVING = 0.5
# A metre an hour is not motion. At a far lower speed, a block's distance would round to zero.
STILL_KMH = 0.001
# Once this many blocks have shown the rider's level, one that is this many sd off is taken for a steep hill.
KNOWN_BLOCKS, STEEP_SD = 10, 3.0
# A forecast is checked after this many blocks. The sds above count as the first few checks, and the number of
# checks that is remembered covers about three packs.
TRIAL_BLOCKS, FIRST_TRIALS, TRIALS = 10, 3, 30


class Block(NamedTuple):
    wh: float = 0.0
    moving_wh: float = 0.0
    km: float = 0.0
    hours: float = 0.0
    speed_km: float = 0.0
    """The integral of the speed over the distance."""


class Trial(NamedTuple):
    """A forecast of the next blocks' km in a Wh, and what they have given so far."""

    log_mean: float = 0.0
    variance: float = 1.0
    wh: float = 0.0
    km: float = 0.0


class Rider(Stateful):
    def __init__(self, pack_wh: float) -> None:
        self.pack_wh = pack_wh
        self._mean = np.array([-math.log(TYPICAL_FACTOR * pack_wh**TYPICAL_POWER), 0.0, 0.0])
        self._covariance = np.diag([TYPICAL_SD, *SD[1:]]) ** 2
        self.has_speed = self.has_moved = False
        self.blocks = 0
        self.mean_kmh = self.cruising_kmh = self.top_kmh = 0.0
        """The mean over time in use; the mean over distance; and the highest such mean of a block."""
        self._block, self._trial = Block(), Trial()
        self._variance_factor = 1.0

    @property
    def expected_wh_per_km(self) -> float:
        """For the rest of this ride."""
        return math.exp(-self._mean.item(0) - self._mean.item(1))

    def add(self, usage: Usage) -> None:
        speed, hours = usage.loads.get("speed_kmh", math.nan), usage.dt / 3600
        if math.isnan(speed):
            return
        self.has_speed, self.has_moved = True, self.has_moved or speed > STILL_KMH
        wh = usage.loads["power"] * hours
        gains = Block(wh, wh * (speed > STILL_KMH), speed * hours, hours, speed * speed * hours)
        self._block = block = Block(*(total + gain for total, gain in zip(self._block, gains, strict=True)))
        if block.wh >= BLOCK * self.pack_wh:
            if block.moving_wh > LEAST_MOVING * block.wh:
                self._check_forecast(block)
                self._learn(block)
            self._block = Block()

    def begin_ride(self) -> None:
        self._mean = self._mean * [1, 0, 0]
        self._covariance = np.diag([self._covariance[0, 0], *SD[1:] ** 2])

    def future(self, paths: int, rng: Generator) -> "Economy":
        scale = math.sqrt(self._variance_factor)
        deviations = scale * np.linalg.cholesky(self._covariance) @ draws.normal(rng, 3, paths)
        return Economy(self._mean[:, None], deviations, scale * SD, self.pack_wh, rng)

    def get_state(self) -> State:
        unit = {
            "mean": self._mean,
            "covariance": self._covariance,
            "has_speed": self.has_speed,
            "has_moved": self.has_moved,
            "blocks": self.blocks,
            "trial": self._trial,
            "variance_factor": self._variance_factor,
            "speeds": [self.mean_kmh, self.cruising_kmh, self.top_kmh],
        }
        return State(unit, {"block": self._block})

    def set_state(self, unit: Values, run: Values) -> None:
        self._mean, self._covariance, self._block = unit["mean"], unit["covariance"], Block(*run["block"])
        self.has_speed, self.has_moved, self.blocks = unit["has_speed"], unit["has_moved"], unit["blocks"]
        self.mean_kmh, self.cruising_kmh, self.top_kmh = unit["speeds"]
        self._trial, self._variance_factor = Trial(*unit["trial"]), unit["variance_factor"]

    def _check_forecast(self, block: Block) -> None:
        """Flat roads and a steady rider narrow the forecast, and mountains widen it."""
        done, place = divmod(self.blocks, TRIAL_BLOCKS)
        if not place:
            ahead = BLOCK * np.arange(TRIAL_BLOCKS)
            hills = SD[2] ** 2 * np.exp(-np.abs(ahead - ahead[:, None]) / LASTS[2]).mean()
            variance = self._covariance[:2, :2].sum() + hills + BLOCK_SD**2 / TRIAL_BLOCKS
            self._trial = Trial(-math.log(self.expected_wh_per_km), float(variance))
        log_mean, variance, wh, km = self._trial
        self._trial = trial = Trial(log_mean, variance, wh + block.wh, km + block.km)
        # The first forecast is only a guess from the pack's size, and says nothing of the rider.
        if done and place == TRIAL_BLOCKS - 1:
            surprise = min((math.log(trial.km / trial.wh) - log_mean) ** 2 / variance, STEEP_SD**2)
            self._variance_factor += (surprise - self._variance_factor) / min(FIRST_TRIALS + done, TRIALS)

    def _learn(self, block: Block) -> None:
        wh, _, km, hours, speed_km = block
        kept = np.exp(-wh / self.pack_wh / LASTS)
        mean = self._mean * [1, *kept[1:]]
        covariance = self._covariance * np.outer(kept, kept) + np.diag(SD**2 * (1 - kept**2))
        ratio = max(km / wh / math.exp(mean.sum()), 0.05)
        if self.blocks >= KNOWN_BLOCKS and abs(math.log(ratio)) > STEEP_SD * SD[2]:
            covariance[2, 2] += math.log(ratio) ** 2  # hills have heavier tails than a normal distribution
        shared = covariance.sum(axis=1)
        gain = shared / (shared.sum() + BLOCK_SD**2)
        # While a part is unsure, update in logs. Later update linearly, which leaves the mean km unbiased.
        unsure = (
            gain.item(0) if self.blocks < KNOWN_BLOCKS else float(abs(math.log(ratio)) > STEEP_SD * SD[2])
        )
        innovation = unsure * math.log(ratio) + (1 - unsure) * min(ratio - 1, 1.5)
        self._mean, self._covariance = mean + gain * innovation, covariance - np.outer(gain, shared)

        self.blocks += 1
        newest = 1 / min(self.blocks, SPEED_BLOCKS)
        self.mean_kmh += newest * (km / hours - self.mean_kmh)
        cruising = min(speed_km / km, BURST * km / hours)
        self.cruising_kmh += newest * (cruising - self.cruising_kmh)
        self.top_kmh = max(self.top_kmh, min(cruising, 1.2 * km / hours))


class Economy:
    """The km in a Wh on each path of a prediction, as the paths use energy."""

    def __init__(self, mean: Array, deviations: Array, sd: Array, pack_wh: float, rng: Generator) -> None:
        self._mean, self._deviations, self._sd, self._pack_wh, self._rng = mean, deviations, sd, pack_wh, rng

    def wh_per_km(self, wh: float) -> Array:
        """`step`, for a given distance. More of the energy than of the distance goes on climbs."""
        return np.asarray(math.exp(-(self._sd[2] ** 2)) / self.step(wh))

    def step(self, wh: float, load_rank: float | Array = 0.0) -> Array:
        """For the next `wh`. `load_rank` says how high each path's load has been, as a standard normal."""
        kept = np.exp(-abs(wh) / self._pack_wh / LASTS)[:, None]
        self._mean = self._mean * np.vstack([[1.0], kept[1:]])
        noise = self._rng.standard_normal(self._deviations.shape)
        self._deviations = kept * self._deviations + self._sd[:, None] * np.sqrt(1 - kept**2) * noise
        lasting, hill = self._deviations[0] + self._deviations[1], self._deviations[2]
        if isinstance(load_rank, np.ndarray):
            lasting = (
                math.sqrt(1 - LOAD_CORRELATION**2) * lasting - LOAD_CORRELATION * lasting.std() * load_rank
            )
        return np.asarray(np.exp(self._mean.sum() + lasting + hill - 0.5 * self._sd[2] ** 2))


def with_speed(
    futures: Iterator[dict[str, Load]], stages: Sequence[Stage], volts: float, economy: Economy
) -> Iterator[dict[str, Load]]:
    """Add each path's speed to its load. `volts` turns a current into a power."""
    used: float | Array = 0.0
    for dt, loads in zip((dt for dt, steps in stages for _ in range(steps)), futures, strict=False):
        power = loads["power"].mean if "power" in loads else volts * loads["current"].mean
        used = used + power * dt
        centre, spread = float(np.mean(used)), float(np.std(used))
        rank = (used - centre) / spread if spread > 1e-6 * abs(centre) else 0.0
        speed = power * economy.step(float(power.mean()) * dt / 3600, rank)
        yield loads | {"speed_kmh": Load(speed, np.zeros_like(speed), speed)}
