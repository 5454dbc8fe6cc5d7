"""The chance of completing a plan: paths from the belief, run under the plan's load.

A timed leg draws just what it says. A leg of distance draws the rider's usual energy for each km, changed by
its speed and its climb. Its swings and peaks come from the forecaster that gives the range its own.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pfstream.dynamics import Inputs, Load
from pfstream.dynamics.battery.model import OFFSET
from pfstream.filters.belief import Belief
from pfstream.filters.resampling import systematic
from pfstream.forecast import Stage
from pfstream.forecast.loads import LoadForecast
from pfstream.forecast.rider import Rider
from pfstream.learning.health import Gauge
from pfstream.model import Model
from pfstream.planning.plan import Leg
from pfstream.prognosis.distribution import TAIL, Summary
from pfstream.prognosis.first_passage import first_passage
from pfstream.vehicle import Vehicle
from pfstream.weighted import Array, quantiles

# A probability is then good to about 2 points, and a plan costs less than a prediction.
PATHS, STEPS = 500, 40
GRAVITY = 9.81
# Air takes this share of the energy at the rider's usual speed, and grows with the square of the speed. It is
# about 0.3 for a slow, heavy vehicle and 0.8 for a fast bicycle. Rides cannot show it, as hills confound it.
AIR_SHARE = (0.3, 0.8)
# The relative sd of a climb's cost, from the mass, the efficiency and the map.
CLIMB_SD = 0.15
# For a vehicle that has not been ridden yet: its speed, and the sd and peak of its load over the mean.
FIRST_KMH, FIRST_SD, FIRST_PEAK = 25.0, 0.6, 2.5
# Under this chance, too few paths arrive to say with what SOC.
LEAST_CHANCE = 0.005


class Situation(NamedTuple):
    """All that a plan's chance depends on."""

    model: Model
    gauge: Gauge
    belief: Belief
    inputs: Inputs
    closest: float
    rider: Rider
    forecast: LoadForecast


def arrival(legs: Sequence[Leg], now: Situation, rng: Generator) -> tuple[float, Summary | None]:
    """The probability of arriving, and the SOC on arrival if it does."""
    seconds = [leg.duration_s or 3600 * leg.length / _speed(leg, now.rider) for leg in legs]
    counts = [math.ceil(STEPS * each / sum(seconds)) for each in seconds]
    stages = [Stage(each / count, count) for each, count in zip(seconds, counts, strict=True)]
    x = now.belief.particles[:, rng.permutation(systematic(now.belief.weights, PATHS, rng))]
    x[OFFSET] = 0.0  # a plan's load is the true one, whatever the sensor would read
    dynamics, hazard = now.model.dynamics, now.model.settings.hazard
    futures = _loads(legs, stages, now, rng)
    passage = first_passage(dynamics, hazard, x, now.inputs, stages, futures, rng, now.closest)
    probability, (x, weights) = passage.time.beyond_horizon, passage.survivors
    if probability < LEAST_CHANCE:
        return probability, None
    return probability, soc_spread(now.gauge, x, weights / weights.sum(), now.inputs)


def level_legs(legs: Sequence[Leg], now: Situation) -> list[Leg]:
    """Legs that take the same energy on a level road, at the usual speed. Empty if any leg is timed."""
    if any(leg.duration_s for leg in legs):
        return []
    rider, vehicle, air = now.rider, now.model.settings.vehicle, sum(AIR_SHARE) / 2
    lengths = [
        leg.length * (1 + air * (_faster(leg, rider) ** 2 - 1))
        + vehicle.mass_for(rider.pack_wh) * _joules_per_kg(leg, vehicle) / 3600 / rider.expected_wh_per_km
        for leg in legs
    ]
    return [Leg.model_construct(distance_km=km) for km in lengths if km > 0]


def soc_spread(gauge: Gauge, x: Array, weights: Array, u: Inputs) -> Summary:
    soc, alive = gauge.estimates(x, u)["soc"], weights > 0
    levels = np.array([0.5, TAIL, 1 - TAIL])
    return Summary(float(weights.dot(soc)), *quantiles(soc[alive], weights[alive], levels).tolist())


def _speed(leg: Leg, rider: Rider) -> float:
    return leg.speed_kmh or rider.mean_kmh or FIRST_KMH


def _faster(leg: Leg, rider: Rider) -> float:
    return leg.speed_kmh / (rider.cruising_kmh or FIRST_KMH) if leg.speed_kmh else 1.0


def _joules_per_kg(leg: Leg, vehicle: Vehicle) -> float:
    """What the leg's climb takes from the pack, or its descent saves."""
    lift = GRAVITY * (leg.climb_m or 0.0)
    return lift / vehicle.efficiency if lift > 0 else lift


def _loads(
    legs: Sequence[Leg], stages: Sequence[Stage], now: Situation, rng: Generator
) -> Iterator[dict[str, Load]]:
    rider, vehicle = now.rider, now.model.settings.vehicle
    economy, air = rider.future(PATHS, rng), rng.uniform(*AIR_SHARE, PATHS)
    mass_kg = vehicle.mass_for(rider.pack_wh) * rng.lognormal(0.0, CLIMB_SD, PATHS)
    ridden = [stage for leg, stage in zip(legs, stages, strict=True) if leg.distance_km]
    swings = now.forecast.rehearse(ridden, PATHS, rng) if now.forecast.samples else None
    for leg, (dt, steps) in zip(legs, stages, strict=True):
        if leg.duration_s:
            name, draw = ("current", leg.current) if leg.power_w is None else ("power", leg.power_w)
            steady = np.full(PATHS, draw)
            yield from [{name: Load(steady, np.zeros(PATHS), steady)}] * steps
            continue
        faster, climbing = _faster(leg, rider), mass_kg * _joules_per_kg(leg, vehicle) / (dt * steps)
        for _ in range(steps):
            wh_per_km = economy.wh_per_km(leg.length / steps * rider.expected_wh_per_km)
            level = wh_per_km * _speed(leg, rider) * (1 + air * (faster**2 - 1))
            # A descent saves the energy of the level road at most, since few vehicles can count on more.
            mean = np.maximum(level + climbing, 0.0)
            if swings is None:
                yield {"power": Load(mean, FIRST_SD * level, mean + (FIRST_PEAK - 1) * level)}
            else:
                _, sd, peak = next(swings)
                extra = mean - wh_per_km * (rider.mean_kmh or FIRST_KMH)
                yield {"power": Load(mean, sd, np.maximum(peak + extra, mean))}
