"""What is compared: a variant is a label, and the changes that it makes to the model."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

from pfstream.errors import InputError
from pfstream.filters import FILTERS, filters_for
from pfstream.filters.resampling import RESAMPLERS
from pfstream.forecast import FORECASTERS
from pfstream.model import Model
from pfstream.settings import Table, merge, suggest

ALL = "all"


class Variant(NamedTuple):
    label: str
    overrides: Table


def choose_variants(
    model: Model, forecasters: Sequence[str] = (), filters: Sequence[str] = (), resamplers: Sequence[str] = ()
) -> list[Variant]:
    """Every combination of the chosen parts. With none chosen, those that matter most to this kind."""
    if not (forecasters or filters or resamplers):
        if model.dynamics.inputs:
            forecasters = [ALL]
        else:
            filters = resamplers = [ALL]
    axes = (
        _forecasters(model, forecasters),
        _filters(model, filters),
        _axis("resampler", resamplers, list(RESAMPLERS), list(RESAMPLERS), "filter", "resampler"),
    )
    return [_combined(parts) for parts in product(*filter(None, axes))]


def is_as_set(varied: Model, model: Model) -> bool:
    """Whether a variant changes nothing. Naming the kind's default filter is no change."""

    def spelt_out(each: Model) -> Table:
        method = each.settings.filter.method or filters_for(each.dynamics)[0]
        return merge(each.settings.model_dump(), {"filter": {"method": method}})

    return spelt_out(varied) == spelt_out(model)


def _forecasters(model: Model, chosen: Sequence[str]) -> list[Variant]:
    if chosen and not model.dynamics.inputs:
        raise InputError(f"--forecaster: the kind {model.kind} has no load to forecast; leave it out")
    usable = [name for name in FORECASTERS if name != "schedule" or model.settings.forecast.schedule]
    return _axis("forecaster", chosen, list(FORECASTERS), usable, "forecast", "method")


def _filters(model: Model, chosen: Sequence[str]) -> list[Variant]:
    usable = filters_for(model.dynamics)
    for name in chosen:
        if name in FILTERS and name not in usable:
            raise InputError(
                f"--filter {name}: it cannot follow the kind {model.kind}; use {', '.join(usable)}"
            )
    return _axis("filter", chosen, usable, usable, "filter", "method")


def _axis(
    flag: str, chosen: Sequence[str], known: list[str], usable: list[str], section: str, key: str
) -> list[Variant]:
    for name in chosen:
        if name not in (*known, ALL):
            raise InputError(f"--{flag} {name}: no such {flag}; {suggest(name, known)}")
    names = usable if ALL in chosen else dict.fromkeys(chosen)
    return [Variant(name, {section: {key: name}}) for name in names]


def _combined(parts: Sequence[Variant]) -> Variant:
    overrides: Table = {}
    for part in parts:
        overrides = merge(overrides, part.overrides)
    return Variant("/".join(part.label for part in parts), overrides)
