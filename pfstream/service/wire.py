"""What crosses between the daemon and a worker process: pickles, each after its length.

Both ends are this program, on a socket pair that nothing else can reach. No pickle is ever stored.
"""

import io
import pickle
import struct
from dataclasses import replace
from typing import Any

from pfstream.dynamics.custom import find_kind
from pfstream.model import Model, ModelFile
from pfstream.prognosis.distribution import EventTime
from pfstream.service.catalogue import Catalogue
from pfstream.service.config import Config
from pfstream.service.security import Access
from pfstream.service.turns import Report
from pfstream.settings import validate

LENGTH = struct.Struct("!Q")
UNCHANGED = "unchanged"

PackedReport = tuple[Any, ...]


def frame(message: object) -> bytes:
    buffer = io.BytesIO()
    pickler = pickle.Pickler(buffer, pickle.HIGHEST_PROTOCOL)
    # A user's own kind is in no module that pickle could import.
    pickler.dispatch_table = {Model: lambda model: (_build, (model.name, model.settings))}
    pickler.dump(message)
    return LENGTH.pack(buffer.tell()) + buffer.getvalue()


def for_worker(config: Config) -> Config:
    """Without the logins, certificates and devices, for which a worker has no use."""
    return replace(config, mqtt=config.http, access=Access(), devices={})


class Reports:
    """One end of a stream of reports. A model crosses as a number, and a prediction only once."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._models = [None, catalogue.fallback, *catalogue.guesses, *catalogue.by_id.values()]
        self._numbers = {id(model): number for number, model in enumerate(self._models)}
        self._standing: dict[str, EventTime | None] = {}

    def pack(self, report: Report) -> PackedReport:
        asset, model, *plain, event_time = report
        before, self._standing[report.asset] = self._standing.get(report.asset), report.event_time
        return asset, self._numbers[id(model)], *plain, UNCHANGED if event_time is before else event_time

    def unpack(self, packed: PackedReport) -> Report:
        asset, number, *plain, event_time = packed
        if event_time != UNCHANGED:
            self._standing[asset] = event_time
        return Report._make((asset, self._models[number], *plain, self._standing.get(asset)))


def _build(name: str, settings: ModelFile) -> Model:
    return Model(name, validate(find_kind(settings.kind), settings.parameters, name, "parameters"), settings)
