"""A model file: a kind with its parameters, its hazard, and how to filter and predict it."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import Field, PositiveFloat

from pfstream.dynamics import KINDS, Dynamics
from pfstream.errors import InputError
from pfstream.filters import FilterSettings, filters_for
from pfstream.forecast import FORECASTERS, ForecastSettings
from pfstream.prognosis.hazard import Hazard
from pfstream.prognosis.predictor import PredictionSettings
from pfstream.prognosis.update_rule import UpdateRule
from pfstream.sample import TimeUnit
from pfstream.settings import Settings, Table, merge, read_toml, suggest, to_toml, validate

FORMAT = 1

_PACKED = Path(__file__).parent / "_data" / "models"
SHIPPED = _PACKED if _PACKED.is_dir() else Path(__file__).parents[1] / "models"


class SimulatedInput(Settings):
    """Jumps to a new level between `low` and `high`, on average once in `hold`."""

    low: float
    high: float
    hold: PositiveFloat


class SimulationSettings(Settings):
    step: PositiveFloat = 1.0
    inputs: dict[str, SimulatedInput] = Field(default_factory=dict)


class ModelFile(Settings):
    format: int = FORMAT
    kind: str
    description: str = ""
    time_unit: TimeUnit = "s"
    parameters: Table
    hazard: Hazard
    prediction: PredictionSettings
    filter: FilterSettings = Field(default_factory=FilterSettings)
    update: UpdateRule = Field(default_factory=UpdateRule)
    forecast: ForecastSettings = Field(default_factory=ForecastSettings)
    simulation: SimulationSettings = Field(default_factory=SimulationSettings)


MODEL_SECTIONS = tuple(ModelFile.model_fields)


@dataclass(frozen=True)
class Model:
    """A validated model, ready for any number of trackers."""

    name: str
    dynamics: Dynamics
    settings: ModelFile

    @property
    def kind(self) -> str:
        return self.settings.kind

    @property
    def time_unit(self) -> TimeUnit:
        return self.settings.time_unit


def shipped_models() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))


def load_model(name_or_path: str | Path, overrides: Mapping[str, Any] | None = None) -> Model:
    """Load a shipped model by name, or a model file. `overrides` are nested like the file's tables."""
    name = str(name_or_path)
    path = SHIPPED / f"{name}.toml" if name in shipped_models() else Path(name)
    if not path.exists():
        cure = suggest(name, shipped_models())
        raise InputError(f"{name}: neither a model file nor a shipped model; check the path, or {cure}")
    return build_model(merge(_placed(read_toml(path), path.parent), _placed(overrides or {}, Path())), name)


def build_model(table: Mapping[str, Any], name: str) -> Model:
    if isinstance(table.get("format"), int) and table["format"] > FORMAT:
        raise InputError(f"{name}: format {table['format']} is newer than {FORMAT}; upgrade pfstream")
    file = _schedule_file(table)
    settings = validate(ModelFile, merge(table, {"forecast": {"schedule": {}}}) if file else table, name)
    _require_known(name, "kind", settings.kind, list(KINDS))
    dynamics = validate(KINDS[settings.kind], settings.parameters, name, "parameters")
    if file:
        schedule = _read_schedule(name, file, settings.time_unit, dynamics)
        settings = validate(ModelFile, merge(table, {"forecast": {"schedule": schedule}}), name)
    _check_forecast(name, settings.forecast, dynamics)
    _require_known(name, "filter.method", settings.filter.method or "bootstrap", filters_for(dynamics))
    quantities = [*dynamics.states, dynamics.measurement, dynamics.watched]
    _require_known(name, "hazard.on", settings.hazard.on or dynamics.watched, list(dict.fromkeys(quantities)))
    for simulated in settings.simulation.inputs:
        _require_known(name, "simulation.inputs", simulated, list(dynamics.inputs))
    return Model(name, dynamics, settings)


def save_model(table: Mapping[str, Any], path: Path) -> None:
    """Validate, then write all or nothing: a failure never costs the file that was there.

    A schedule's rows are written into the model, which then works wherever it is put.
    """
    table = _placed(table, Path())
    if schedule := build_model(table, str(path)).settings.forecast.schedule:
        table = merge(table, {"forecast": {"schedule": schedule}})
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_text(to_toml({"format": FORMAT, **table}), encoding="utf-8")
        draft.replace(path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise InputError(f"{path}: cannot be written: {error.strerror}; choose another with -o") from None


def _schedule_file(table: Mapping[str, Any]) -> Path | None:
    forecast = table.get("forecast")
    file = forecast.get("schedule") if isinstance(forecast, Mapping) else None
    return Path(os.path.expanduser(file)) if isinstance(file, str | Path) and file else None  # noqa: PTH111


def _placed(table: Mapping[str, Any], folder: Path) -> Mapping[str, Any]:
    """Look for a table's schedule from `folder`, and follow it unless the table names another method."""
    forecast = table.get("forecast")
    if not isinstance(forecast, Mapping) or not forecast.get("schedule"):
        return table
    file = _schedule_file(table)
    schedule = folder / file if file else forecast["schedule"]
    return {**table, "forecast": {"method": "schedule", **forecast, "schedule": schedule}}


def _schedulable(source: str, dynamics: Dynamics) -> list[str]:
    if not dynamics.inputs:
        raise InputError(f"{source}: forecast.schedule: the kind {dynamics.kind} has no inputs; remove it")
    return list(dict.fromkeys([*dynamics.inputs, *(["power"] if "current" in dynamics.inputs else [])]))


def _read_schedule(source: str, file: Path, time_unit: TimeUnit, dynamics: Dynamics) -> Table:
    from pfstream.ingest.schedules import read_schedule

    inputs = _schedulable(source, dynamics)
    try:
        return read_schedule(str(file), time_unit, inputs)
    except InputError as error:
        raise InputError(f"{source}: forecast.schedule: {error}") from None


def _check_forecast(source: str, forecast: ForecastSettings, dynamics: Dynamics) -> None:
    _require_known(source, "forecast.method", forecast.method, list(FORECASTERS))
    # Each of these two calls on the members, so neither can be one.
    learners = [name for name in FORECASTERS if name not in ("auto", "schedule")]
    for member in forecast.members:
        if member in FORECASTERS and member not in learners:
            raise InputError(f"{source}: forecast.members: {member} cannot be a member of auto; remove it")
        _require_known(source, "forecast.members", member, learners)
    if forecast.method == "schedule" and not forecast.schedule:
        raise InputError(
            f"{source}: forecast.schedule: it is missing; give one with --set forecast.schedule=route.csv"
        )
    for name, column in forecast.schedule.items():
        _require_known(source, "forecast.schedule", name, ["time", *_schedulable(source, dynamics)])
        if name in ("current", "power") and max(column) <= 0 and min(column) < 0:
            raise InputError(f"{source}: forecast.schedule: {name} only charges; write discharge as positive")


def _require_known(source: str, key: str, value: str, known: list[str]) -> None:
    if value not in known:
        raise InputError(f"{source}: {key}: {value!r} is not known; {suggest(value, known)}")
