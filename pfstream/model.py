"""A model file: a kind with its parameters, its hazard, and how to filter and predict it."""

import json
import math
import os
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from pydantic import Field

from pfstream.dynamics import KINDS, Dynamics
from pfstream.dynamics.custom import find_kind, kind_identity, source_file, try_out
from pfstream.dynamics.wear.rig import Rig
from pfstream.errors import InputError
from pfstream.filters import FilterSettings, filters_for
from pfstream.filters.averaging import AveragingSettings
from pfstream.forecast import ForecastSettings
from pfstream.indicators.features import SPEED
from pfstream.indicators.fusion import IndicatorSettings
from pfstream.ingest.live.payloads import Fields
from pfstream.ingest.units import SampleUnits
from pfstream.model_checks import (
    check_forecast,
    check_units,
    prefixing,
    read_forecast_schedule,
    require_known,
)
from pfstream.prognosis.hazard import Hazard
from pfstream.prognosis.maintenance import Alert, Maintenance
from pfstream.prognosis.predictor import PredictionSettings
from pfstream.prognosis.update_rule import UpdateRule
from pfstream.sample import TimeUnit
from pfstream.settings import Settings, Table, merge, nested, read_toml, rounded, suggest, to_toml, validate
from pfstream.simulation_settings import Ageing, SimulationSettings
from pfstream.vehicle import Vehicle

FORMAT = 1

_PACKED = Path(__file__).parent / "_data" / "models"
SHIPPED = _PACKED if _PACKED.is_dir() else Path(__file__).parents[1] / "models"


class HealthSettings(Settings):
    end_of_life: float = Field(0.8, gt=0, le=1)
    """The health at which `life_cycles` reaches zero. A health of 1 is the model's rated capacity."""


class ModelFile(Settings):
    format: int = FORMAT
    """The version of the file format. A file with a newer version is refused."""
    kind: str
    """The equations to use: the name of a shipped kind, or `file.py:Class` for your own."""
    description: str = ""
    """One line about the model, which `pfstream models` shows."""
    time_unit: TimeUnit = "s"
    """The unit of every time in the model and its results, unless a setting's name gives another."""
    samples: SampleUnits = Field(default_factory=SampleUnits)
    """The units and the sign in which the asset sends its samples, if they differ from the model's."""
    indicator: IndicatorSettings | None = None
    """How a waveform or many sensors become one condition indicator. The commands `indicator` and `fit` write
    this table."""
    parameters: Table
    """The parameters of the kind's equations."""
    hazard: Hazard
    """What counts as failure."""
    prediction: PredictionSettings
    """How a prediction simulates the future."""
    filter: FilterSettings = Field(default_factory=FilterSettings)
    """The particle filter, which estimates the asset's present state from each sample."""
    averaging: AveragingSettings = Field(default_factory=AveragingSettings)
    """Averaging of a source that sends faster than the filter needs."""
    update: UpdateRule = Field(default_factory=UpdateRule)
    """The update rule, which decides when the standing prediction is replaced by a new one."""
    forecast: ForecastSettings = Field(default_factory=ForecastSettings)
    """How the future load is forecast."""
    simulation: SimulationSettings = Field(default_factory=SimulationSettings)
    """What `pfstream simulate` and the demo generate."""
    maintenance: Maintenance | None = None
    """The costs from which the best time to replace a unit is worked out. Without this table, no advice is
    given."""
    alerts: dict[str, Alert] = Field(default_factory=dict)
    """Named alerts. Each watches exactly one of `within`, `within_km` and `plan`."""
    health: HealthSettings = Field(default_factory=HealthSettings)
    """When a battery counts as worn out."""
    vehicle: Vehicle = Field(default_factory=Vehicle)
    """The vehicle that a battery drives."""


MODEL_SECTIONS = tuple(ModelFile.model_fields)


@dataclass(frozen=True, repr=False)
class Model:
    """A validated model, ready for any number of trackers. It comes from `load_model`, `init` or `fit`.

    Attributes
    ----------
    name : str
        What results and messages call it.
    kind : str
        Its equations, such as "battery" or "crack".
    time_unit : str
        The unit of every time that it takes or gives: "s", "min", "h", "d" or "cycle".

    Examples
    --------
    >>> model = pfstream.load_model("linear")
    >>> model.kind, model.time_unit
    ('linear', 'h')
    """

    name: str
    dynamics: Dynamics
    settings: ModelFile

    @cached_property
    def source(self) -> str:
        """The model as JSON that needs no file but that of a user's kind. `model_from_source` reads it."""
        table, code = self.settings.model_dump(exclude_unset=True), kind_identity(self.kind, self.dynamics)
        return json.dumps({"name": self.name, "code": code, "model": table}, separators=(",", ":"))

    @cached_property
    def digests(self) -> dict[str, str]:
        """Where `pfstream.checkpoint` keeps this model's digests, which every checkpoint holds."""
        return {}

    @property
    def kind(self) -> str:
        return self.settings.kind

    @property
    def time_unit(self) -> TimeUnit:
        return self.settings.time_unit

    @property
    def filter_method(self) -> str:
        return self.settings.filter.method or filters_for(self.dynamics)[0]

    @property
    def inputs(self) -> dict[str, float | None]:
        """What a sample may carry besides its main measurement, with None for what it must carry."""
        optional = (*self.dynamics.other_measurements, *self.dynamics.optional_inputs)
        if indicator := self.settings.indicator:
            optional += (*indicator.condition_names, *([SPEED] if indicator.features.speed_rpm else []))
        return dict(self.dynamics.inputs) | dict.fromkeys(optional, math.nan)

    @cached_property
    def fields(self) -> Fields:
        """What a sample may carry."""
        features = self.settings.indicator.names if self.settings.indicator else ()
        return Fields(self.dynamics.measurement, self.inputs, self.time_unit, features, self.settings.samples)

    def save(self, path: str | Path) -> Path | None:
        """Write the model file, which the commands and the daemon take as `--model`.

        Parameters
        ----------
        path : str or path
            A different file that is there already is kept as a backup, whose path is returned.

        Examples
        --------
        >>> pfstream.init(chemistry="lfp", cells=4, capacity_ah=100).save("pack.toml")
        >>> pfstream.load_model("pack.toml").kind
        'battery'
        """
        return save_model(_table_of(self), Path(path).expanduser())

    def __repr__(self) -> str:
        about = f": {text}" if (text := self.settings.description) else ""
        return f"<Model {self.name} (kind {self.kind}, t in {self.time_unit}){about}>"

    def usual_inputs(self) -> dict[str, float | None]:
        """Each input's nominal value, or else the middle of its simulated range, if it has either."""
        middles = {name: (load.low + load.high) / 2 for name, load in self.settings.simulation.inputs.items()}
        nominal = self.dynamics.nominal_inputs()
        return {name: middles.get(name) if value is None else value for name, value in nominal.items()}


def trial_inputs(model: Model) -> dict[str, float]:
    """Inputs to try a kind's equations with: the usual ones, and 1 for any that has no usual value."""
    return {name: 1.0 if usual is None else usual for name, usual in model.usual_inputs().items()}


def shipped_models() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))


def load_model(name_or_path: str | Path | Model, overrides: Mapping[str, Any] | None = None) -> Model:
    """Load a shipped model or a model file, perhaps with some settings changed.

    Parameters
    ----------
    name_or_path : str, path or Model
        A shipped model's name (`pfstream models` lists them), a model file, or a model to change.
    overrides : dict, optional
        Settings to change, as in `{"filter.particles": 500}` or `{"filter": {"particles": 500}}`.

    Examples
    --------
    >>> pfstream.load_model("linear", {"hazard.threshold": 2.0, "description": "Fails at 2"})
    <Model linear (kind linear, t in h): Fails at 2>
    """
    overrides = nested(overrides or {})
    if isinstance(model := name_or_path, Model):
        if not overrides:
            return model
        return build_model(override(_table_of(model), _with_paths_from(overrides, Path())), model.name)
    if not isinstance(name_or_path, str | os.PathLike):
        cure = "give a Model, a name or a path, which comes after the log in track(log, model)"
        raise InputError(f"model: a {type(name_or_path).__name__} is not a model; {cure}")
    name = str(name_or_path)
    path = SHIPPED / f"{name}.toml" if name in shipped_models() else Path(name)
    if not path.exists():
        cure = suggest(name, shipped_models())
        raise InputError(f"{name}: neither a model file nor a shipped model; check the path, or {cure}")
    table = override(_with_paths_from(read_toml(path), path.parent), _with_paths_from(overrides, Path()))
    return build_model(table, name)


def new_model(table: Mapping[str, Any], name: str) -> Model:
    """Build a model that has no file yet. It is rounded as its file will be, so both give one result."""
    return build_model(rounded(_with_paths_from(table, Path())), name)


def _table_of(model: Model) -> Table:
    return model.settings.model_dump(exclude_unset=True, exclude_none=True)


def override(table: Mapping[str, Any], changes: Mapping[str, Any]) -> Table:
    """Merge. A hazard that moves to another quantity loses its zone, which is in the old one's unit."""
    old, new = table.get("hazard"), changes.get("hazard")
    if (
        isinstance(old, Mapping)
        and isinstance(new, Mapping)
        and new.get("on", old.get("on")) != old.get("on")
    ):
        kept = {key: value for key, value in old.items() if key not in ("sd", "unit_sd", "unit_shift")}
        table = {**table, "hazard": kept}
    return merge(table, changes)


def build_model(table: Mapping[str, Any], name: str) -> Model:
    if isinstance(table.get("format"), int) and table["format"] > FORMAT:
        raise InputError(f"{name}: format {table['format']} is newer than {FORMAT}; upgrade pfstream")
    if isinstance(table.get("alerts"), list):
        raise InputError(f"{name}: alerts: each needs a name; write [alerts.NAME] in place of [[alerts]]")
    if table.get("kind") == Rig.kind:
        table = _with_rig_indicator(table)
    # On its own, a misspelt key in an optional table gets its suggestion.
    for section, schema in ("maintenance", Maintenance), ("indicator", IndicatorSettings):
        if isinstance(table.get(section), Mapping):
            validate(schema, table[section], name, section)
    simulation = table.get("simulation")
    if isinstance(simulation, Mapping) and isinstance(simulation.get("ageing"), Mapping):
        validate(Ageing, simulation["ageing"], name, "simulation.ageing")
    file = _schedule_file(table)
    settings = validate(ModelFile, merge(table, {"forecast": {"schedule": {}}}) if file else table, name)
    with prefixing(f"{name}: kind"):
        kind = find_kind(settings.kind)
    dynamics = validate(kind, settings.parameters, name, "parameters")
    if file:
        schedule = read_forecast_schedule(name, file, settings.time_unit, dynamics)
        settings = validate(ModelFile, merge(table, {"forecast": {"schedule": schedule}}), name)
    if isinstance(dynamics, Rig):
        dynamics = dynamics.towards(settings.hazard.threshold, settings.hazard.direction == "rising")
    check_forecast(name, settings.forecast, dynamics)
    check_units(name, settings.samples, settings.time_unit, dynamics)
    require_known(name, "filter.method", settings.filter.method or "bootstrap", filters_for(dynamics))
    quantities = [*dynamics.states, dynamics.measurement, dynamics.watched]
    require_known(name, "hazard.on", settings.hazard.on or dynamics.watched, list(dict.fromkeys(quantities)))
    if settings.averaging.rate_hz and (settings.indicator or settings.time_unit == "cycle"):
        raise InputError(f"{name}: averaging.rate_hz: cycles and waveforms are not averaged; remove it")
    hazard = settings.hazard
    if hazard.on == "soc" and (not 0 <= hazard.threshold < 1 or hazard.unit_sd > 0.2):
        cure = "give a threshold from 0 to 1, and remove a unit_sd that is in volts"
        raise InputError(f"{name}: hazard: it is on soc, but its figures are not an SOC's; {cure}")
    for simulated in settings.simulation.inputs:
        require_known(name, "simulation.inputs", simulated, list(dynamics.inputs))
    for label, alert in settings.alerts.items():
        if (alert.within or 0.0) > settings.prediction.horizon:
            raise InputError(f"{name}: alerts.{label}.within: it is past prediction.horizon; raise that")
        if not alert.within and "distance_km" not in dynamics.totals:
            raise InputError(f"{name}: alerts.{label}: only a battery has a range or a plan; give within")
    model = Model(name, dynamics, settings)
    if settings.kind not in KINDS:
        with prefixing(f"{name}: kind"):
            try_out(dynamics, trial_inputs(model))
    return model


@lru_cache(maxsize=256)
def model_from_source(source: str) -> Model:
    stored = json.loads(source)
    return build_model(stored["model"], stored["name"])


def save_model(table: Mapping[str, Any], path: Path) -> Path | None:
    """Validate, then write all or nothing: a failure never costs the file that was there.

    A file that differs is first copied to a backup beside it, whose path is returned.
    A schedule's rows are written into the model, which then works wherever it is put.
    """
    table = _with_paths_from(table, Path())
    if schedule := build_model(table, str(path)).settings.forecast.schedule:
        table = merge(table, {"forecast": {"schedule": schedule}})
    if own := source_file(table["kind"]):
        file = Path(os.path.relpath(own[0].resolve(), path.parent.resolve()))
        table = {**table, "kind": f"{file.as_posix()}:{own[1]}"}
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_text(to_toml({"format": FORMAT, **table}), encoding="utf-8")
        backup = _back_up(path, draft.read_bytes())
        draft.replace(path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise InputError(f"{path}: cannot be written: {error.strerror}; choose another path") from None
    return backup


def _back_up(path: Path, new: bytes) -> Path | None:
    """Copy the file to NAME.bak, or NAME.2.bak and so on, so that a second slip spares the first backup."""
    if not path.is_file() or (old := path.read_bytes()) in (new, b""):
        return None
    backup, number = path.with_name(f"{path.name}.bak"), 1
    while backup.exists():
        if backup.is_file() and backup.read_bytes() == old:
            return backup
        number += 1
        backup = path.with_name(f"{path.name}.{number}.bak")
    return Path(shutil.copy2(path, backup))


def _with_rig_indicator(table: Mapping[str, Any]) -> Mapping[str, Any]:
    """A rig's indicator is its feature as it stands, so one setting names it."""
    parameters, section = table.get("parameters"), table.get("indicator", {})
    feature = parameters.get("feature") if isinstance(parameters, Mapping) else None
    if not (isinstance(feature, str) and isinstance(section, Mapping)):
        return table
    return {**table, "indicator": {**section, "terms": {feature: {"weight": 1.0}}}}


def _schedule_file(table: Mapping[str, Any]) -> Path | None:
    forecast = table.get("forecast")
    file = forecast.get("schedule") if isinstance(forecast, Mapping) else None
    return Path(os.path.expanduser(file)) if isinstance(file, str | Path) and file else None  # noqa: PTH111


def _with_paths_from(table: Mapping[str, Any], folder: Path) -> Mapping[str, Any]:
    """Make a table's paths start at `folder`. Its schedule is followed unless it names another method."""
    if own := source_file(table.get("kind")):
        table = {**table, "kind": f"{folder / own[0].expanduser()}:{own[1]}"}
    forecast = table.get("forecast")
    if not isinstance(forecast, Mapping) or not forecast.get("schedule"):
        return table
    file = _schedule_file(table)
    schedule = folder / file if file else forecast["schedule"]
    return {**table, "forecast": {"method": "schedule", **forecast, "schedule": schedule}}
