"""What is compared: a variant is a label, and the changes that it makes to the model."""

from collections.abc import Sequence
from typing import NamedTuple

from pfstream.errors import InputError
from pfstream.forecast import FORECASTERS
from pfstream.model import Model
from pfstream.settings import Table, suggest


class Variant(NamedTuple):
    label: str
    overrides: Table


def forecaster_variants(model: Model, chosen: Sequence[str] = ()) -> list[Variant]:
    """The chosen forecasters, or all that can run on this model."""
    for name in chosen:
        if name not in FORECASTERS:
            raise InputError(f"--forecaster {name}: no such forecaster; {suggest(name, FORECASTERS)}")
    if not model.dynamics.inputs:
        if chosen:
            raise InputError(f"--forecaster: the kind {model.kind} has no load to forecast; leave it out")
        return [Variant(model.kind, {})]
    has_schedule = bool(model.settings.forecast.schedule)
    names = dict.fromkeys(chosen) or [name for name in FORECASTERS if name != "schedule" or has_schedule]
    return [Variant(name, {"forecast": {"method": name}}) for name in names]
