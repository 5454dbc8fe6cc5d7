"""Home Assistant's MQTT discovery: each asset is a device whose sensors read its `state` topic.

An asset's id goes only into names and topics. It never enters a template, which Home Assistant would run.
"""

import hashlib
import re
from collections.abc import Iterable, Iterator

from pfstream.model import Model
from pfstream.service.assets.output import AssetSummary
from pfstream.service.config import HomeAssistantSettings
from pfstream.service.mqtt.client import Publication
from pfstream.service.topics import Topics
from pfstream.tracker.results import Message, encode

# After a reset the state is withdrawn, and an empty payload has no `value_json`.
AVAILABLE = "{{ 'online' if value_json is defined and value_json.status != 'stale' else 'offline' }}"
BOUNDS = {"median": "Time left", "low": "Time left at least", "high": "Time left at most"}


class Discovery:
    def __init__(self, settings: HomeAssistantSettings, topics: Topics) -> None:
        self._settings, self._topics = settings, topics
        self._introduced: set[str] = set()

    def introduce(self, summaries: Iterable[AssetSummary]) -> Iterator[Publication]:
        """A description of each asset that has not had one since the daemon started."""
        for summary in summaries if self._settings.discovery else ():
            if summary.model and summary.asset not in self._introduced:
                self._introduced.add(summary.asset)
                topic = f"{self._settings.prefix}/device/{self._id(summary.asset)}/config"
                # Sent as a prediction is: retained, never dropped, and repeated on a new connection.
                yield Publication(topic, "prediction", encode(self._device(summary.asset, summary.model)))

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
                for key, sensor in _sensors(model).items()
            },
        }


def _sensors(model: Model) -> dict[str, Message]:
    status = "{{ value_json.status if value_json is defined else none }}"
    sensors: dict[str, Message] = {"status": {"name": "Status", "value_template": status}}
    if (watched := model.dynamics.watched) == "soc":
        charge = _number("Charge", "estimate", watched, "x.mean * 100", digits=1)
        sensors["charge"] = charge | {"device_class": "battery", "unit_of_measurement": "%"}
    elif watched.isidentifier():
        sensors["condition"] = _number("Condition", "estimate", watched, "x.mean", digits=6)

    unit, divisor = ("min", 60) if model.time_unit == "s" else (model.time_unit, 1)
    measure = {"device_class": "duration", "unit_of_measurement": unit}
    if unit == "cycle":
        measure = {"unit_of_measurement": "cycles"}
    for bound, name in BOUNDS.items():
        sensors[f"time_left_{bound}"] = (
            _number(name, "remaining", bound, f"x / {divisor}", digits=1) | measure
        )
    return sensors


def _number(name: str, section: str, key: str, formula: str, digits: int) -> Message:
    """A sensor for `formula`, in which x is a field of the state. None shows as unknown."""
    field = f"(value_json.{section} or {{}}).get('{key}') if value_json is defined else none"
    template = f"{{% set x = {field} %}}{{{{ none if x is none else ({formula}) | round({digits}) }}}}"
    return {"name": name, "value_template": template, "state_class": "measurement"}
