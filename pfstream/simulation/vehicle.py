"""The speed and the distance of a vehicle that a simulated battery drives.

The load is drawn first and the speed follows from it, so the battery's own readings are the same with a
vehicle as without one.
"""

import math
from dataclasses import replace

import numpy as np

from pfstream.errors import InputError
from pfstream.model import Model
from pfstream.sample import SECONDS_PER_UNIT, Sample
from pfstream.simulation_settings import SimulatedVehicle

GRAVITY, AIR_DENSITY = 9.81, 1.2  # m/s², and kg/m³ at sea level and 20 °C


class Ride:
    """Adds `speed_kmh` and `distance_km` to every step of one life, if the model simulates a vehicle."""

    def __init__(self, model: Model, seed: int) -> None:
        self._vehicle, self._dt = model.settings.simulation.vehicle, model.settings.simulation.step
        if self._vehicle:
            if "speed_kmh" not in model.dynamics.optional_inputs or model.time_unit not in SECONDS_PER_UNIT:
                raise InputError(
                    f"{model.name}: only the kind battery has a speed, and this is {model.kind}; "
                    "leave out --speed and [simulation.vehicle], or choose a model such as ebike"
                )
            self._dt *= SECONDS_PER_UNIT[model.time_unit]
        self._rng = np.random.default_rng([abs(seed), seed < 0, 1])
        self._speed = self._metres = self._hill = 0.0
        self._has_begun = False

    def follow(self, sample: Sample) -> Sample:
        if (vehicle := self._vehicle) is None:
            return sample
        power = sample.values["current"] * sample.values["voltage"]
        if power > 0 and self._has_begun:
            self._drive(vehicle, vehicle.efficiency * power)
        else:
            self._speed, self._has_begun = 0.0, True
        motion = {"speed_kmh": 3.6 * self._speed, "distance_km": self._metres / 1000}
        return replace(sample, values={**sample.values, **motion})

    def _drive(self, vehicle: SimulatedVehicle, watts: float) -> None:
        """Find the speed at which the step's energy balances, which is stable at any length of step."""
        slope = vehicle.slope + vehicle.slope_sd * self._hill
        force = vehicle.mass_kg * GRAVITY * (vehicle.rolling + slope) / math.hypot(1.0, slope)
        air, inertia = AIR_DENSITY * vehicle.drag_area_m2 / 2, vehicle.mass_kg / (2 * self._dt)
        supply = watts + inertia * self._speed**2
        # The balance is convex in the speed, so Newton's method falls to its root from this upper bound.
        speed = math.sqrt(max(-force, 0.0) / air) + (supply / air) ** (1 / 3)
        change = math.inf
        while change > 1e-9 * speed:
            excess = ((air * speed + inertia) * speed + force) * speed - supply
            change = excess / ((3 * air * speed + 2 * inertia) * speed + force)
            speed -= change
        self._speed, self._metres = speed, self._metres + speed * self._dt
        kept = math.exp(-speed * self._dt / (1000 * vehicle.hill_km))
        self._hill = kept * self._hill + math.sqrt(1 - kept**2) * self._rng.standard_normal()
