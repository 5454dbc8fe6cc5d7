"""Home Assistant's MQTT discovery: each asset is a device whose sensors read its `state` or `plan`.

An asset's id goes only into names and topics. It never enters a template, which Home Assistant would run.
"""

import hashlib
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from pfstream.dynamics.battery.model import Battery
from pfstream.model import Model
from pfstream.service.assets.output import AssetOutput, AssetSummary
from pfstream.service.config import HomeAssistantSettings
from pfstream.service.mqtt.client import Publication
from pfstream.service.topics import Topics
from pfstream.tracker.results import Message, encode

# After a reset the state is withdrawn, and an empty payload has no `value_json`.
AVAILABLE = "{{ 'online' if value_json is defined and value_json.status != 'stale' else 'offline' }}"
BOUNDS = {"median": "Time left", "low": "Time left at least", "high": "Time left at most"}


class Sensor(NamedTuple):
    """A number from a message. A null shows as unknown."""

    name: str
    path: tuple[str, ...]
    unit: str | None = None
    device_class: str | None = None
    formula: str = "x"
    """Of the field, x."""
    digits: int = 1

    def describe(self) -> Message:
        field = "value_json"
        for key in self.path:
            field = f"({field} or {{}}).get('{key}')"
        template = (
            f"{{% set x = {field} if value_json is defined else none %}}"
            f"{{{{ none if x is none else ({self.formula}) | round({self.digits}) }}}}"
        )
        optional = {"unit_of_measurement": self.unit, "device_class": self.device_class}
        given = {key: value for key, value in optional.items() if value}
        return {"name": self.name, "value_template": template, "state_class": "measurement", **given}


# Health has no device class, because `battery` means the charge. The class `energy` is only for meters.
BATTERY_SENSORS = {
    "range_median": Sensor("Range", ("range_km", "median"), "km", "distance"),
    "range_low": Sensor("Range at least", ("range_km", "low"), "km", "distance"),
    "range_high": Sensor("Range at most", ("range_km", "high"), "km", "distance"),
    "consumption": Sensor("Consumption", ("wh_per_km",), "Wh/km"),
    "energy_left": Sensor("Energy left", ("energy_wh", "median"), "Wh", "energy_storage", digits=2),
    "time_to_full": Sensor("Time to full", ("to_full", "median"), "min", "duration", "x / 60"),
    "health": Sensor("Health", ("estimate", "health", "mean"), "%", None, "x * 100"),
    "cycles": Sensor("Cycles", ("cycles",), "cycles"),
    "cycles_left": Sensor("Cycles left", ("life_cycles", "median"), "cycles", digits=0),
}
SENSOR_FAULTS = {
    "name": "Sensor faults",
    "entity_category": "diagnostic",
    # Home Assistant takes the text None for an unknown state, and at most 255 characters.
    "value_template": "{{ (value_json.get('sensor_faults', []) | join(', ') or 'OK')[:255] "
    "if value_json is defined else none }}",
}
# These read the plan's topic.
PLAN_SENSORS = {
    "plan_chance": Sensor("Chance of arriving", ("probability",), "%", None, "x * 100", digits=0),
    "plan_charge": Sensor("Charge on arrival", ("soc", "median"), "%", None, "x * 100", digits=0),
}


class Discovery:
    def __init__(self, settings: HomeAssistantSettings, topics: Topics) -> None:
        self._settings, self._topics = settings, topics
        self._introduced: dict[str, Model] = {}

    def introduce(self, summaries: Iterable[AssetSummary]) -> Iterator[Publication]:
        """A description of each asset that has had none since the daemon started, or has another model."""
        prefix = self._settings.prefix
        for summary in summaries if self._settings.discovery else ():
            asset, model, former = summary.asset, summary.model, self._introduced.get(summary.asset)
            if model is None or model is former:
                continue
            self._introduced[asset], device = model, self._device(asset, model)
            before = self._device(asset, former) if former else {"components": {}}
            # Home Assistant drops a sensor only if a description has it with nothing but its platform.
            sensors = device["components"]
            if gone := {
                key: {"platform": sensor["platform"]}
                for key, sensor in before["components"].items()
                if key not in sensors
            }:
                yield self._publication(prefix, asset, encode(device | {"components": sensors | gone}))
            if device != before:
                yield self._publication(prefix, asset, encode(device))

    def remove(self, output: AssetOutput) -> Iterator[Publication]:
        """An empty description removes a vacated id's device, with all of its sensors."""
        if (asset := output.vacated) and (prefix := output.discovery_prefix):
            self._introduced.pop(asset, None)
            yield self._publication(prefix, asset, "")

    def _publication(self, prefix: str, asset: str, payload: str) -> Publication:
        # Sent as a prediction is: retained, never dropped, and repeated on a new connection.
        return Publication(f"{prefix}/device/{self._id(asset)}/config", "prediction", payload)

    def _id(self, asset: str) -> str:
        """An id in the characters that Home Assistant allows. The digest keeps `a b` and `a.b` apart."""
        digest = hashlib.sha256(self._topics.of(asset, "state").encode()).hexdigest()[:12]
        return f"pfstream_{re.sub(r'[^a-zA-Z0-9_-]', '_', asset)[:40]}_{digest}"

    def _device(self, asset: str, model: Model) -> Message:
        device, state = self._id(asset), self._topics.of(asset, "state")
        return {
            "device": {"identifiers": [device], "name": asset, "model": model.kind},
            "origin": {"name": "pfstream"},
            "state_topic": state,
            "availability": [{"topic": self._topics.status}, {"topic": state, "value_template": AVAILABLE}],
            "availability_mode": "all",
            "components": {
                key: {"platform": "sensor", "unique_id": f"{device}_{key}", **sensor}
                for key, sensor in _sensors(model, self._topics.of(asset, "plan")).items()
            },
        }


def _sensors(model: Model, plan_topic: str) -> dict[str, Message]:
    sensors: dict[str, Sensor] = {}
    if (watched := model.dynamics.watched) == "soc":
        sensors["charge"] = Sensor("Charge", ("estimate", watched, "mean"), "%", "battery", "x * 100")
    elif watched.isidentifier():
        sensors["condition"] = Sensor("Condition", ("estimate", watched, "mean"), digits=6)

    unit, divisor = ("min", 60) if model.time_unit == "s" else (model.time_unit, 1)
    unit, device_class = ("cycles", None) if unit == "cycle" else (unit, "duration")
    for bound, name in BOUNDS.items():
        sensors[f"time_left_{bound}"] = Sensor(
            name, ("remaining", bound), unit, device_class, f"x / {divisor}"
        )
    of_plan: dict[str, Message] = {}
    if isinstance(model.dynamics, Battery):
        sensors |= BATTERY_SENSORS
        of_plan = {
            key: sensor.describe() | {"state_topic": plan_topic} for key, sensor in PLAN_SENSORS.items()
        }

    status = {
        "name": "Status",
        "value_template": "{{ value_json.status if value_json is defined else none }}",
    }
    numbers = {key: sensor.describe() for key, sensor in sensors.items()}
    return {"status": status, "sensor_faults": SENSOR_FAULTS, **numbers, **of_plan}
