"""A battery's simulated life: discharge, rest, charge and rest, again and again, while it ages."""

import math
from collections.abc import Iterator
from itertools import count
from typing import Literal, NamedTuple

import numpy as np

from pfstream.dynamics.battery.model import Battery
from pfstream.errors import InputError
from pfstream.model import Model
from pfstream.sample import Sample
from pfstream.simulation.pack import SimulatedPack
from pfstream.simulation.run import random_loads
from pfstream.simulation.vehicle import Ride
from pfstream.simulation_settings import Ageing

Phase = Literal["discharge", "rest", "charge"]

# Under this health a discharge is over almost at once, so the log ends.
WORN_OUT = 0.05


class Truth(NamedTuple):
    soc: float
    capacity_ah: float
    cycles: float
    """Equivalent full cycles: all the charge delivered so far, over the model's `capacity_ah`."""
    health: float
    """The mean charge from full to the cut-off under the simulated load, over the model's `capacity_ah`."""
    phase: Phase
    number: int
    """Which discharge this is or follows, counted from 1."""


def simulate_cycles(model: Model, cycles: int, seed: int = 0) -> Iterator[tuple[Sample, Truth]]:
    """Each logged sample of so many discharges and charges, or of fewer if the pack wears out.

    A sample's current has flowed since the step before. The pack ages at the end of each discharge.
    """
    if not isinstance(model.dynamics, Battery):
        raise InputError(
            f"{model.name}: only the kind battery has cycles, and this is {model.kind}; "
            "leave out --cycles, or choose a model such as ebike"
        )
    if cycles < 1:
        raise InputError(f"--cycles {cycles}: give the number of discharges, 1 or more")
    load, hazard = model.settings.simulation.inputs.get("current"), model.settings.hazard
    if load is None or load.low > load.high or load.low + load.high <= 0:
        raise InputError(
            f"{model.name}: no load that discharges the pack; "
            "give [simulation.inputs.current] a hold, and a low and a higher high whose mean is above 0"
        )
    if hazard.on not in (None, "soc", "voltage") or hazard.direction != "falling":
        raise InputError(f"{model.name}: hazard: a cycle needs a cut-off; put it on a falling voltage or soc")
    cycler = _Cycler(model, model.dynamics, seed)
    if cycler.health < WORN_OUT:
        raise InputError(
            f"{model.name}: the simulated pack cannot carry its load; "
            "lower simulation.inputs.current, or try another --seed"
        )
    return cycler.run(cycles)


class _Cycler:
    def __init__(self, model: Model, battery: Battery, seed: int) -> None:
        self._settings, self._battery = model.settings.simulation, battery
        self._ageing, self._dt = self._settings.ageing or Ageing(), self._settings.step
        # With a generator each, a seed gives the same pack under any use.
        making, loading, self._habits, self._sensor = np.random.default_rng([abs(seed), seed < 0]).spawn(4)
        self._pack = SimulatedPack(battery, model.settings.hazard, self._ageing, making)
        self._loads, self._steps = random_loads(model, loading), count()
        self._ride = Ride(model, seed)
        self._usual_temperature = model.usual_inputs()["temperature_c"] or 0.0
        self._number, self._voltage = 1, math.nan
        self._age()

    def run(self, cycles: int) -> Iterator[tuple[Sample, Truth]]:
        yield self._step("rest", 0.0)
        for number in range(1, cycles + 1):
            self._number = number
            yield from self._discharge()
            self._age()
            if self.health < WORN_OUT:
                return
            yield from self._rest()
            is_logged = self._habits.random() >= self._ageing.unlogged_charges
            yield from (each for each in self._charge() if is_logged)
            yield from self._rest()

    def _discharge(self) -> Iterator[tuple[Sample, Truth]]:
        until = self._draw(self._ageing.discharge_to, -math.inf)
        while True:
            yield self._step("discharge")
            if self._pack.soc <= until or self._pack.is_empty(self._voltage):
                return

    def _charge(self) -> Iterator[tuple[Sample, Truth]]:
        until, one_c = self._draw(self._ageing.charge_to, math.inf), self._battery.capacity_ah
        while self._pack.soc < min(until, 1.0):
            current = self._pack.charger_current(self._ageing.charge_rate * one_c, self._dt)
            yield self._step("charge", -current)
            if current <= self._ageing.taper_to * one_c:
                return

    def _rest(self) -> Iterator[tuple[Sample, Truth]]:
        steps = round(self._habits.uniform(*self._ageing.rest_s) / self._dt)
        is_logged = self._habits.random() >= self._ageing.unlogged_rests
        for left in reversed(range(steps)):
            logged = self._step("rest", 0.0)
            # A logger that was off wakes just before the current flows.
            if is_logged or not left:
                yield logged

    def _step(self, phase: Phase, current: float | None = None) -> tuple[Sample, Truth]:
        """Hold a current, or else the random load, for one step."""
        pack, levels = self._pack, next(self._loads)
        if current is not None:
            levels["current"] = current
        pack.temperature_c = levels["temperature_c"]
        self._voltage = pack.draw(levels["current"], self._dt)
        levels["voltage"] = self._voltage + self._battery.measurement_sd * self._sensor.standard_normal()
        truth = Truth(pack.soc, pack.capacity_ah, pack.cycles, self.health, phase, self._number)
        return self._ride.follow(Sample(next(self._steps) * self._dt, levels)), truth

    def _age(self) -> None:
        self._pack.age()
        self.health = self._pack.health(self._settings.inputs["current"], self._dt, self._usual_temperature)

    def _draw(self, between: tuple[float, float] | None, default: float) -> float:
        return default if between is None else self._habits.uniform(*between)
