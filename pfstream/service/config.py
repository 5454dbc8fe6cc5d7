"""The daemon's settings: a TOML file, then flags, then `--set`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, ConfigDict, Field, PositiveFloat

from pfstream.errors import InputError
from pfstream.ingest.columns.adapters import shipped_adapters
from pfstream.ingest.live.topics import Device, load_device
from pfstream.model import MODEL_SECTIONS, Model, load_model, shipped_models
from pfstream.service.addresses import LOOPBACK, MQTT_PORT, Address, Broker, parse_address, parse_broker
from pfstream.service.assets.models import DEFAULT_MODELS, ModelSelector
from pfstream.service.security import Access, SecuritySettings, secure
from pfstream.service.storage.store import default_state_dir
from pfstream.service.topics import Prefix, Topics
from pfstream.settings import Settings, Table, merge, parse_overrides, read_toml, suggest, validate

# Round spans for the risk metric, from the end of a ride to the life of a machine.
_MINUTES = tuple(60.0 * n for n in (1, 2, 5, 10, 15, 20, 30, 45, 60, 90))
_HOURS = tuple(3600.0 * n for n in (2, 4, 8, 12))
_DAYS = tuple(86400.0 * n for n in (1, 2, 4, 7, 14, 30, 90, 365))
DEFAULT_LISTEN = Address(LOOPBACK, MQTT_PORT)
DEFAULT_HTTP = Address(LOOPBACK, 9753)
# A guard against a typing mistake, since each worker is a process.
MOST_WORKERS = 64


class MetricsSettings(Settings):
    per_asset: bool = True
    """Whether each asset has its own series. If not, the counters of samples and predictions become totals
    for the fleet, and the assets' other series are left out."""
    risk_within_seconds: tuple[PositiveFloat, ...] = _MINUTES + _HOURS + _DAYS
    """The times ahead for which the risk of failure is reported. They are also the bands of the dashboard's
    chart of the failure time. The shipped alert needs 600 and 86400."""
    risk_within_cycles: tuple[PositiveFloat, ...] = (1, 2, 5, 10, 20, 50, 100, 200, 300, 500, 1000, 2000)
    """The same for models that count cycles. The shipped alert needs 10."""


class HomeAssistantSettings(Settings):
    discovery: bool = False
    """Whether to announce each asset as a device through MQTT discovery."""
    prefix: Prefix = "homeassistant"
    """The discovery prefix that Home Assistant uses."""


class MqttSettings(Settings):
    broker: str | None = Field(None, repr=False)
    """The broker to connect to, as `mqtt://HOST[:PORT]` or `mqtts://HOST[:PORT]`. If unset, the daemon embeds
    a broker. The flag is `--broker`."""
    listen: str | None = None
    """The embedded broker's address. If unset, it is `127.0.0.1:1883`. The flag is `--listen`."""
    prefix: Prefix = "pfstream"
    """The start of every topic."""
    manage_assets: bool = True
    """Whether the commands `forget`, `rename` and `retrack` are obeyed."""


class HttpSettings(Settings):
    listen: str | None = None
    """The address to serve on. If unset, it is `127.0.0.1:9753`. Port 0 takes any free port. The flag is
    `--http`."""


class LimitSettings(Settings):
    # Eight of the largest payloads; and the fleet for which the bounds on memory were worked out.
    backlog_mb: float = Field(256, gt=0)
    """The most megabytes of one asset's messages that may wait to be tracked. Further samples are refused as
    `overload`."""
    assets: int = Field(10_000, gt=0)
    """The most assets that are tracked. Samples of further ones are refused as `too_many_assets`."""


class StoreSettings(Settings):
    dir: str | None = Field(None, min_length=1)
    """The state folder. If unset, it is `$PFSTREAM_STATE_DIR`, or else `~/.local/state/pfstream` on Linux.
    The flag is `--state-dir`."""
    # About 19 million plain samples; and a replay after a crash of under a second for an e-bike.
    journal_mb: float = Field(2000, ge=1)
    """The size of the journal in megabytes, past which its oldest entries are removed."""
    checkpoint_samples: int = Field(500, ge=2)
    """The most samples between two checkpoints of an asset. A checkpoint comes after at least half as many,
    and at a clean stop. On a cluster, the default is 40."""


def _not_blank(model: str) -> str:
    if not model.strip():
        raise ValueError("it is empty; name a shipped model or a model file")
    return model


ModelName = Annotated[str, AfterValidator(_not_blank)]


class AssetSettings(Settings):
    model: ModelName | None = None
    """The model for these assets. If unset, it is the top-level `model`."""
    set: dict[str, Any] = Field(default_factory=dict)
    """Settings that override the model's, such as `set.filter.particles = 2000`."""


class AdapterSettings(Settings):
    """Every other key overrides the adapter's `[mqtt]` table, and is validated with it."""

    model_config = ConfigDict(extra="allow")

    use: str | None = Field(None, min_length=1)
    """The shipped adapter or adapter file to use. If unset, it is the entry's own name."""


class DaemonSettings(Settings):
    model: ModelName | None = None
    """The model for assets that match no entry of `assets`: a shipped model's name, or a path. The flag is
    `--model`."""
    seed: int = 0
    """Together with an asset's id, this fixes every random draw. The flag is `--seed`."""
    workers: int = Field(1, ge=1, le=MOST_WORKERS)
    """The number of processes that share the assets. The flag is `--workers`."""
    stale_after_s: float = Field(30, gt=0)
    """The shortest silence, in seconds, after which an asset is `stale` or an adapter reports that it matches
    nothing."""
    expire_after_days: PositiveFloat | None = None
    """An asset is forgotten after this many days with no accepted sample. If unset, assets are kept."""
    store: StoreSettings = Field(default_factory=StoreSettings)
    """Where the journal and the checkpoints are kept, and how much of them."""
    mqtt: MqttSettings = Field(default_factory=MqttSettings)
    """The connection to the MQTT broker. Give `broker` or `listen`, but not both."""
    http: HttpSettings = Field(default_factory=HttpSettings)
    """The server of the live page, the API and the metrics."""
    home_assistant: HomeAssistantSettings = Field(default_factory=HomeAssistantSettings)
    """How assets appear in Home Assistant."""
    limits: LimitSettings = Field(default_factory=LimitSettings)
    """Bounds on the memory and disk that devices can make the daemon use."""
    metrics: MetricsSettings = Field(default_factory=MetricsSettings)
    """What is served to Prometheus."""
    security: SecuritySettings = Field(default_factory=SecuritySettings)
    """Logins, certificates and the HTTP token. Paths are relative to the configuration file. The first seven
    settings can also be given as environment variables, such as `PFSTREAM_MQTT_USERNAME`."""
    assets: dict[str, AssetSettings] = Field(default_factory=dict)
    """Models for particular assets. The name is an asset's id, or a pattern such as `"bike*"`."""
    adapters: dict[str, AdapterSettings] = Field(default_factory=dict)
    """Device adapters, which read a device's own topics. Any key but `use` overrides that key of the
    adapter's `[mqtt]` table. The flag `--adapter NAME` adds an entry."""


@dataclass(frozen=True)
class Flags:
    """The command line's flags. Those that were not given are None."""

    model: str | None = None
    broker: str | None = None
    listen: str | None = None
    http: str | None = None
    seed: int | None = None
    assignments: Iterable[str] = ()
    adapters: Iterable[str] = ()
    state_dir: Path | None = None
    workers: int | None = None


@dataclass(frozen=True)
class Config:
    """Settings that are known to work: every address has been read and every model loaded."""

    mqtt: Broker | Address
    """The broker to connect to, or the address at which to embed one."""
    http: Address
    access: Access
    topics: Topics
    models: ModelSelector
    devices: Mapping[str, Device]
    settings: DaemonSettings = field(repr=False)
    """As they were given. Its addresses, secrets, models and adapters are resolved in the fields above."""

    @property
    def state_dir(self) -> Path:
        return Path(folder).expanduser() if (folder := self.settings.store.dir) else default_state_dir()

    def describe(self) -> list[tuple[str, str]]:
        return [
            ("broker", str(self.mqtt) if isinstance(self.mqtt, Broker) else f"embedded, on {self.mqtt}"),
            *self.access.describe(self.mqtt),
            ("samples", self.topics.of("<asset>", "sample")),
            *(
                (f"{name} {label}", text)
                for name, device in self.devices.items()
                for label, text in device.describe()
            ),
            ("metrics", f"http://{self.http}/metrics"),
            ("state folder", str(self.state_dir)),
            *self.models.describe(),
        ]


def load_config(path: Path | None, flags: Flags) -> Config:
    daemon_overrides, model_overrides = _split_overrides(parse_overrides(flags.assignments))
    table = _apply(_read_file(path) if path else {}, _flag_table(flags))
    settings = validate(DaemonSettings, _apply(table, daemon_overrides), "--set")
    mqtt, http = _read_addresses(settings, "--set")
    mqtt, access = secure(mqtt, http, settings.security, path)
    models = _load_models(settings, model_overrides, source=str(path or "--set"))
    devices = _load_devices(settings, path)
    return Config(mqtt, http, access, Topics(settings.mqtt.prefix), models, devices, settings)


def _read_file(path: Path) -> Table:
    table = read_toml(path)
    if misplaced := [key for key in table if _is_model_section(key)]:
        raise InputError(
            f"{path}: {misplaced[0]}: this is a model's setting, not the daemon's; pass a model file with "
            '--model, or put the setting under [assets."*".set]'
        )
    if isinstance(table.get("adapters"), list):
        table["adapters"] = {str(name): {} for name in table["adapters"]}
    _read_addresses(validate(DaemonSettings, table, str(path)), str(path))
    for name, entry in table.get("adapters", {}).items():
        if (adapter := entry.get("use", name)) and adapter not in shipped_adapters():
            entry["use"] = _relative_to(path, adapter)
    if folder := table.get("store", {}).get("dir"):
        table["store"]["dir"] = str(path.parent.absolute() / Path(folder).expanduser())
    for section in (table, *table.get("assets", {}).values()):
        if "model" in section and section["model"] not in shipped_models():
            section["model"] = _relative_to(path, section["model"])
    return table


def _relative_to(config: Path, name: str) -> str:
    is_path = "/" in name or name.endswith(".toml") or (config.parent / name).is_file()
    # A misspelt name stays a name, so that the error can offer the right one.
    return str(config.parent.absolute() / Path(name).expanduser()) if is_path else name


def _flag_table(flags: Flags) -> Table:
    """The flags as settings, checked here so that an error names the flag."""
    if flags.broker is not None and flags.listen is not None:
        raise InputError("--broker and --listen: one uses a broker and the other embeds one; give only one")
    table: Table = {"adapters": {name: {} for name in flags.adapters}}
    if flags.model is not None:
        table["model"] = validate(AssetSettings, {"model": flags.model}, "--model").model
    if flags.state_dir is not None:
        table["store"] = {"dir": str(flags.state_dir)}
    if flags.workers is not None:
        table["workers"] = validate(DaemonSettings, {"workers": flags.workers}, "--workers").workers
    if flags.seed is not None:
        table["seed"] = flags.seed
    if flags.broker is not None:
        parse_broker(flags.broker, "--broker")
        table["mqtt"] = {"broker": flags.broker}
    if flags.listen is not None:
        table["mqtt"] = {"listen": str(parse_address(flags.listen, "--listen"))}
    if flags.http is not None:
        table["http"] = {"listen": str(parse_address(flags.http, "--http"))}
    return table


def _apply(table: Table, overrides: Table) -> Table:
    """Merge, letting a later choice of `broker` or `listen` displace an earlier choice of either."""
    mqtt = overrides.get("mqtt")
    if isinstance(mqtt, Mapping) and mqtt.keys() & {"broker", "listen"}:
        table = merge(table, {"mqtt": {"broker": None, "listen": None}})
    return merge(table, overrides)


def _is_model_section(key: str) -> bool:
    return key in MODEL_SECTIONS and key not in DaemonSettings.model_fields


def _split_overrides(overrides: Table) -> tuple[Table, Table]:
    """`--set` reaches the daemon or the models, by the name of its section."""
    known = [*DaemonSettings.model_fields, *MODEL_SECTIONS]
    for key in overrides:
        if key not in known:
            raise InputError(f"--set: {key}: no such setting; {suggest(key, known)}")
    for_models = {key: value for key, value in overrides.items() if _is_model_section(key)}
    return {key: value for key, value in overrides.items() if key not in for_models}, for_models


def _read_addresses(settings: DaemonSettings, source: str) -> tuple[Broker | Address, Address]:
    broker, listen, http = settings.mqtt.broker, settings.mqtt.listen, settings.http.listen
    mqtt: Broker | Address = DEFAULT_LISTEN
    if broker is not None and listen is not None:
        raise InputError(f"{source}: mqtt: broker uses a broker and listen embeds one; keep only one")
    if broker is not None:
        mqtt = parse_broker(broker, f"{source}: mqtt.broker")
    if listen is not None:
        mqtt = parse_address(listen, f"{source}: mqtt.listen")
    return mqtt, DEFAULT_HTTP if http is None else parse_address(http, f"{source}: http.listen")


def _load_devices(settings: DaemonSettings, path: Path | None) -> dict[str, Device]:
    devices: dict[str, Device] = {}
    for name, entry in settings.adapters.items():
        place = f"{path}: adapters.{name}" if path else f"--adapter {name}"
        if not name.strip():
            raise InputError(f"{place.strip()}: it has no name; name a shipped adapter or an adapter file")
        try:
            device = load_device(entry.use or name, entry.model_extra)
        except InputError as error:
            raise InputError(f"{place}: {str(error).removeprefix(f'{name}: ')}") from None
        for other, earlier in devices.items():
            if _sources(device) & _sources(earlier):
                raise InputError(f"{place}: {other} reads the same topic for the same asset; keep only one")
        devices[name] = device
    return devices


def _sources(device: Device) -> set[tuple[str | None, str]]:
    return {(device.asset, reading.topic) for reading in device.readings.values() if not reading.optional}


def _load_models(settings: DaemonSettings, overrides: Table, source: str) -> ModelSelector:
    def load_entry(pattern: str, entry: AssetSettings) -> Model:
        place = f'{source}: assets."{pattern}"'
        if (name := entry.model or settings.model) is None:
            raise InputError(f'{place}: it has no model; add one, such as model = "linear"')
        try:
            return load_model(name, merge(entry.set, overrides))
        except InputError as error:
            raise InputError(f"{place}: {error}") from None

    by_id = {pattern: load_entry(pattern, entry) for pattern, entry in settings.assets.items()}
    if settings.model is not None:
        return ModelSelector(by_id, fallback=load_model(settings.model, overrides))
    if by_id:
        return ModelSelector(by_id)
    return ModelSelector(guesses=tuple(load_model(name, overrides) for name in DEFAULT_MODELS))
