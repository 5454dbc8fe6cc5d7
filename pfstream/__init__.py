"""How long a battery or a machine has left, from a stream of its readings.

The names in `__all__` are the public API. They load on first use, which keeps the command line quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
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
    "InputError",
    "Model",
    "Prior",
    "Sample",
    "SampleRefused",
    "Step",
    "Tracker",
    "load_model",
    "simulate",
]

_HOMES = {
    "Dynamics": "dynamics.base",
    "InputError": "errors",
    "Model": "model",
    "Prior": "dynamics.prior",
    "Sample": "sample",
    "SampleRefused": "errors",
    "Step": "tracker.results",
    "Tracker": "tracker",
    "load_model": "model",
    "simulate": "simulation",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'pfstream' has no attribute {name!r}")
    return getattr(import_module(f"pfstream.{_HOMES[name]}"), name)
