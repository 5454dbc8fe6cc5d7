"""What every fitter takes and returns: lives with their outcomes, parameters that are given, and a `Fit`."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from pydantic import create_model

from pfstream.dynamics import Dynamics
from pfstream.evaluation.truth import Life, Outcome, decide, spikes
from pfstream.ingest.logs import Run
from pfstream.settings import Settings, Table, validate
from pfstream.weighted import Array

__all__ = ["NOTHING", "Fit", "Fitter", "Given", "Life", "Outcome", "check_given", "decide", "spikes"]

Given = Mapping[str, Any]
"""Entries of `[parameters]` that the user knows. A fit holds them fixed, and writes them into its model."""
NOTHING: Given = MappingProxyType({})


class Fit(NamedTuple):
    model: Table
    notes: list[str]
    """The fit's quality, and what could not be learnt."""


Fitter = Callable[[Sequence[Life], float, Given], Fit]
"""Takes the lives, the failure threshold and the given parameters."""


def filled_inputs(run: Run, dynamics: Dynamics) -> dict[str, Array]:
    """Each input at every row, with its nominal value where the log has none."""
    unknown, nominal = np.full(len(run.t), np.nan), dynamics.nominal_inputs().items()
    return {name: np.nan_to_num(run.values.get(name, unknown), nan=level or 0.0) for name, level in nominal}


def check_given(kind: type[Dynamics], given: Given) -> None:
    """Refuse a parameter that the kind lacks, or an unusable value, before any time is spent on a fit."""
    # A table, such as the prior, may be given in part, so it is checked only with the finished model.
    whole = {
        name: value
        for name, value in given.items()
        if not (isinstance(value, Mapping) and name in kind.model_fields)
    }
    optional: Table = {name: (field.rebuild_annotation(), None) for name, field in kind.model_fields.items()}
    validate(create_model(kind.__name__, __base__=Settings, **optional), whole, "--set", "parameters")
