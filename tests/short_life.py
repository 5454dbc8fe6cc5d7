"""A simulated e-bike that ages fast and is sampled seldom, so that its whole life is cheap to track."""

from dataclasses import replace
from functools import cache
from itertools import islice

from pfstream import Sample, load_model
from pfstream.settings import parse_overrides
from pfstream.simulation import simulate, simulate_cycles

SETTINGS = (
    "filter.particles=100",
    "prediction.paths=30",
    "prediction.steps=10",
    *("update.threshold=0", "update.max_age_share=0.05", "update.least_age_samples=75"),
    "health.end_of_life=0.5",
)
CHEAP = ("--model", "ebike", *(f"--set={setting}" for setting in SETTINGS))
MODEL = load_model("ebike", parse_overrides(SETTINGS))
KMH = 30.0
_USE = {
    "step": 240,
    "inputs": {"current": {"low": 13, "high": 15, "hold": 240}},
    "ageing": {"fade": 0.025, "mismatch": 0, "charge_rate": 1.5, "rest_s": [240, 240]},
}


@cache
def short_life(cycles: int) -> list[Sample]:
    """It ends part of the way through its last charge."""
    life = list(simulate_cycles(load_model("ebike", {"simulation": _USE}), cycles))
    began = next(k for k, (_, truth) in enumerate(life) if (truth.number, truth.phase) == (cycles, "charge"))
    return [sample for sample, _ in life[: began + 5]]


def ridden(life: list[Sample]) -> list[Sample]:
    """With a speed of `KMH` under load, so that every true distance is known from the times."""
    speeds = (KMH * (sample.values["current"] > 0) for sample in life)
    return [replace(s, values={**s.values, "speed_kmh": kmh}) for s, kmh in zip(life, speeds, strict=True)]


def short_ride() -> list[Sample]:
    """The first 12 km of a discharge, at 24 km/h and 300 m a sample."""
    use = {"step": 45, "inputs": {"current": {"low": 6, "high": 8, "hold": 90}}}
    ride = islice(simulate(load_model("ebike", {"simulation": use})), 41)
    return [Sample(sample.t, {**sample.values, "speed_kmh": 24.0}) for sample in ride]
