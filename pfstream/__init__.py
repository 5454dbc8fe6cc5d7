"""How long a battery or a machine has left, from a stream of its readings.

`init` and `fit` make a model, `track` runs a log through it, and `evaluate` scores it on logs whose end is
known. A log is a path, a pandas or Polars frame, or a dict of columns, and `read_log` shows how one is read.
`Tracker` takes one sample at a time.

The names in `__all__` are the public API. They load on first use, which keeps the command line quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pfstream.api.backtests import Evaluation, evaluate
    from pfstream.api.labels import init
    from pfstream.api.models import fit
    from pfstream.api.reading import Readings, read_log
    from pfstream.api.tracking import Replay, track
    from pfstream.dynamics.base import Dynamics
    from pfstream.dynamics.prior import Prior
    from pfstream.errors import InputError, SampleRefused
    from pfstream.model import Model, load_model
    from pfstream.sample import Sample
    from pfstream.simulation import simulate
    from pfstream.tracker import Tracker
    from pfstream.tracker.results import Step

__all__ = [
    "Dynamics",
    "Evaluation",
    "InputError",
    "Model",
    "Prior",
    "Readings",
    "Replay",
    "Sample",
    "SampleRefused",
    "Step",
    "Tracker",
    "evaluate",
    "fit",
    "init",
    "load_model",
    "read_log",
    "simulate",
    "track",
]

_HOMES = {
    "Dynamics": "dynamics.base",
    "Evaluation": "api.backtests",
    "InputError": "errors",
    "Model": "model",
    "Prior": "dynamics.prior",
    "Readings": "api.reading",
    "Replay": "api.tracking",
    "Sample": "sample",
    "SampleRefused": "errors",
    "Step": "tracker.results",
    "Tracker": "tracker",
    "evaluate": "api.backtests",
    "fit": "api.models",
    "init": "api.labels",
    "load_model": "model",
    "read_log": "api.reading",
    "simulate": "simulation",
    "track": "api.tracking",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'pfstream' has no attribute {name!r}")
    return getattr(import_module(f"pfstream.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *(name for name in globals() if name.startswith("__"))]
