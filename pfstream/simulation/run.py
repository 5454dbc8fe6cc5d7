"""Simulated lives: a model's own equations, run under a random load until it fails."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.random import Generator

from pfstream.dynamics import Inputs
from pfstream.dynamics.wear.rig import Rig
from pfstream.errors import InputError
from pfstream.indicators.motor import simulate_motor
from pfstream.model import Model, load_model
from pfstream.sample import Sample
from pfstream.simulation.shapes import simulate_shape
from pfstream.simulation.vehicle import Ride
from pfstream.weighted import Array


def simulate(model: Model | str | Path, seed: int = 0) -> Iterator[Sample]:
    """The samples of one simulated life. The last one is the failure.

    They can go to a `Tracker` one by one, or all together to `track`, `fit`, `evaluate` or `read_log`.

    Parameters
    ----------
    model : Model, str or path
        A model, a shipped model's name, or a model file.
    seed : int
        The same seed gives the same life.

    Examples
    --------
    >>> first = next(pfstream.simulate("ebike", seed=1))
    >>> first.t, sorted(first.values)
    (0.0, ['current', 'temperature_c', 'voltage'])
    """
    model = load_model(model)
    # A motor has no vehicle, and `Ride` says so.
    if (motor := model.settings.simulation.motor) and not model.settings.simulation.vehicle:
        return simulate_motor(motor, seed, model.settings.simulation.step)
    if isinstance(model.dynamics, Rig):
        return simulate_shape(model.dynamics, seed, model.settings.simulation.step)
    return (sample for sample, _ in simulate_with_truth(model, seed))


def simulate_with_truth(model: Model, seed: int) -> Iterator[tuple[Sample, Array]]:
    """Each sample with the true states behind it."""
    dynamics, hazard, dt = model.dynamics, model.settings.hazard, model.settings.simulation.step
    on = hazard.on or dynamics.watched
    rng = np.random.default_rng([abs(seed), seed < 0])
    loads, ride = random_loads(model, rng), Ride(model, seed)
    levels = next(loads)
    u = Inputs(levels)
    x = dynamics.initial(1, u, math.nan, rng)
    own = hazard.unit_shift + hazard.unit_sd * rng.standard_normal() if hazard.unit_sd else hazard.unit_shift
    margin, failed = hazard.margin(dynamics.quantity(on, x, u)) - own, False
    for step in range(math.ceil(model.settings.prediction.horizon / dt) + 1):
        reading = float(dynamics.measure(x, u, rng.standard_normal(1))[0])
        values = {**levels, dynamics.measurement: reading}
        for name in dynamics.other_measurements:
            values[name] = rng.normal(*dynamics.observe_other(name, x, u)).item()
        yield ride.follow(Sample(step * dt, values)), x[:, 0]
        if failed:
            return
        levels = next(loads)
        u = Inputs(levels)
        x = dynamics.advance(x, u, dt, rng.standard_normal((dynamics.noises, 1)))
        before, margin = margin, hazard.margin(dynamics.quantity(on, x, u)) - own
        crossing = hazard.crossing(before, margin, dt, dynamics.diffusion(on, x), rng)
        failed = crossing is not None and rng.random() < crossing[0][0]
    raise InputError(
        f"{model.name}: the simulated unit outlasted prediction.horizon; raise that, or try another --seed"
    )


def random_loads(model: Model, rng: Generator) -> Iterator[dict[str, float]]:
    settings = model.settings.simulation
    u = {}
    for name, nominal in model.dynamics.nominal_inputs().items():
        if load := settings.inputs.get(name):
            u[name] = load.low + (load.high - load.low) * rng.random()
        elif nominal is None:
            raise InputError(
                f"{model.name}: no load to simulate; add [simulation.inputs.{name}]: low, high, hold"
            )
        else:
            u[name] = nominal
    while True:
        yield dict(u)
        for name, load in settings.inputs.items():
            if rng.random() < settings.step / load.hold:
                u[name] = load.low + (load.high - load.low) * rng.random()
