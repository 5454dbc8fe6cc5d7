"""Checks that a model file's forecast, schedule and units suit its kind."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pfstream.dynamics import Dynamics
from pfstream.errors import InputError
from pfstream.forecast import FORECASTERS, ForecastSettings
from pfstream.ingest.units import SampleUnits
from pfstream.sample import TimeUnit
from pfstream.settings import Table, suggest


def _schedulable(source: str, dynamics: Dynamics) -> list[str]:
    if not dynamics.inputs:
        raise InputError(f"{source}: forecast.schedule: the kind {dynamics.kind} has no inputs; remove it")
    return sorted(dynamics.interchangeable_loads) or list(dynamics.inputs)


def _ignored(source: str, dynamics: Dynamics) -> list[str]:
    """The columns that a user may expect a schedule to follow, but that this kind would not."""
    likely = [*dynamics.inputs, *(["power"] if "current" in dynamics.inputs else [])]
    return [name for name in dict.fromkeys(likely) if name not in _schedulable(source, dynamics)]


def read_forecast_schedule(source: str, file: Path, time_unit: TimeUnit, dynamics: Dynamics) -> Table:
    from pfstream.ingest.schedules import read_schedule

    followed = _schedulable(source, dynamics)
    with prefixing(f"{source}: forecast.schedule"):
        try:
            return read_schedule(str(file), time_unit, [*followed, *_ignored(source, dynamics)])
        except InputError:
            # If the fault is not in an ignored column, name only the columns that would be of use.
            read_schedule(str(file), time_unit, followed)
            raise


def check_units(source: str, units: SampleUnits, time_unit: TimeUnit, dynamics: Dynamics) -> None:
    counts_cycles = time_unit == "cycle"
    if units.cycle_s and not counts_cycles:
        raise InputError(f"{source}: samples.cycle_s: the model does not count cycles; remove it")
    if units.time_unit and counts_cycles and not units.cycle_s:
        raise InputError(f"{source}: samples.time_unit: the model counts cycles; give samples.cycle_s too")
    for key, name in ("current_unit", "current"), ("sign", "current"), ("voltage_unit", "voltage"):
        if getattr(units, key) and name not in (*dynamics.inputs, *dynamics.measurements):
            raise InputError(f"{source}: samples.{key}: the kind {dynamics.kind} reads no {name}; remove it")


def check_forecast(source: str, forecast: ForecastSettings, dynamics: Dynamics) -> None:
    require_known(source, "forecast.method", forecast.method, list(FORECASTERS))
    # These two use the members themselves, so neither can be a member.
    learners = [name for name in FORECASTERS if name not in ("auto", "schedule")]
    for member in forecast.members:
        if member in FORECASTERS and member not in learners:
            raise InputError(f"{source}: forecast.members: {member} cannot be a member of auto; remove it")
        require_known(source, "forecast.members", member, learners)
    if forecast.method == "schedule" and not forecast.schedule:
        raise InputError(
            f"{source}: forecast.schedule: it is missing; give one with --set forecast.schedule=route.csv"
        )
    for name, column in forecast.schedule.items():
        if name in _ignored(source, dynamics):
            followed = " or ".join(_schedulable(source, dynamics))
            raise InputError(
                f"{source}: forecast.schedule: the kind {dynamics.kind} cannot follow a schedule of {name}; "
                f"remove that column, and give {followed}"
            )
        require_known(source, "forecast.schedule", name, ["time", *_schedulable(source, dynamics)])
        if name in ("current", "power") and max(column) <= 0 and min(column) < 0:
            raise InputError(f"{source}: forecast.schedule: {name} only charges; write discharge as positive")


@contextmanager
def prefixing(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def require_known(source: str, key: str, value: str, known: list[str]) -> None:
    if value not in known:
        raise InputError(f"{source}: {key}: {value!r} is not known; {suggest(value, known)}")
