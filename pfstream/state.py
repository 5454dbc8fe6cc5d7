"""How a part of a tracker declares its state, for checkpoints and for undoing a wrong date.

A state holds only plain data under fixed keys: None, numbers, strings, NumPy arrays, and lists and
dictionaries of those. It leaves out whatever the model gives and whatever can be worked out again.
The keys are a stored format, so read a key that is added later with a default for older checkpoints.
"""

import warnings
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

Values = dict[str, Any]

# The modules of the shipped filters and forecasters, which declare their state. The package's name cannot
# tell them from a user's, because the first release had users put theirs in the package too.
_SHIPPED = {
    *(f"pfstream.filters.{name}" for name in ("base", "bootstrap", "curve", "marginal", "unscented")),
    *(f"pfstream.forecast.{name}" for name in ("base", "baselines", "markov", "repeat")),
}
_SCALARS = {type(None), bool, int, float, str}
_GIVEN_BY_BASE_CLASSES = {"dynamics", "history", "name", "rng", "settings"}


class State(NamedTuple):
    unit: Values
    """What has been learnt of this pack or part. It lasts until the unit is replaced."""
    run: Values
    """What is true of the present run only, such as this discharge."""


class Stateful:
    """A part that has no state needs neither method."""

    def get_state(self) -> State:
        """The state now. It may share arrays and lists with the part, so copy it if it is to be kept."""
        return State({}, {})

    def set_state(self, unit: Values, run: Values) -> None:
        """Go on from a state that `get_state` gave. The part may keep and change what it is given."""


def get_states(parts: Mapping[str, Stateful]) -> State:
    """The states of several parts as one, by the parts' names."""
    unit, run = {}, {}
    for name, part in parts.items():
        unit[name], run[name] = part.get_state()
    return State(unit, run)


def set_states(parts: Mapping[str, Stateful], unit: Values, run: Values) -> None:
    """A part that the state does not name, such as a newly chosen forecaster, is left as it is."""
    for name, part in parts.items():
        if name in unit:
            part.set_state(unit[name], run[name])


def copied(value: Any) -> Any:
    """`deepcopy`, which is several times as quick on plain data because it does not look for shared parts."""
    if type(value) in _SCALARS:
        return value
    if type(value) is dict:
        return {key: copied(each) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(copied, value))
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(map(copied, value))
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return value.copy("K")
    return deepcopy(value)


def as_dict(record: Any) -> Values:
    """`dataclasses.asdict`, in a fraction of its time. Only a field that is itself a record is unpacked."""
    return {name: _unpacked(getattr(record, name), as_dict) for name in _field_names(record.__class__)}


def as_tuple(record: Any) -> tuple[Any, ...]:
    """`dataclasses.astuple`, likewise."""
    return tuple([_unpacked(getattr(record, name), as_tuple) for name in _field_names(record.__class__)])


def _unpacked(value: Any, unpack: Callable[[Any], Any]) -> Any:
    if type(value) in _SCALARS:
        return value
    return unpack(value) if is_dataclass(value) else copied(value)


@cache
def _field_names(kind: type) -> list[str]:
    return [field.name for field in fields(kind)]


def undeclared_attributes(part: Any) -> Values:
    """The plain-data attributes of a user's filter or forecaster that has no `get_state` of its own.

    This is for compatibility: the first release's checkpoints found such attributes by themselves.
    Any other attribute is left out with a warning, and after a restart it is as `__init__` made it.
    """
    if not _is_undeclared(part):
        return {}
    own = {name: value for name, value in vars(part).items() if name not in _GIVEN_BY_BASE_CLASSES}
    kept = {name: value for name, value in own.items() if _is_plain(value)}
    if lost := ", ".join(name for name in own if name not in kept):
        cure = "use numbers, strings, arrays, lists and dictionaries, or write get_state and set_state"
        warnings.warn(f"checkpoints leave out {lost} of {type(part).__name__}; {cure}", stacklevel=1)
    return {"attributes": kept}


def set_undeclared_attributes(part: Any, unit: Values) -> None:
    if _is_undeclared(part):
        for name, value in unit.get("attributes", {}).items():
            if name not in _GIVEN_BY_BASE_CLASSES and _is_plain(value):
                setattr(part, name, value)


def _is_undeclared(part: Any) -> bool:
    return type(part).__module__ not in _SHIPPED and type(part).get_state.__module__ in _SHIPPED


def _is_plain(value: object) -> bool:
    """Whether a checkpoint gives it back as it was. A tuple would come back as a list, so it is not plain."""
    if type(value) is list:
        return all(map(_is_plain, value))
    if type(value) is dict:
        return all(type(key) is str and _is_plain(each) for key, each in value.items())
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biuf"
    return type(value) in _SCALARS
