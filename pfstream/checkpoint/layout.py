"""Which attributes a class has, and how those of an earlier release become them."""

import dis
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from functools import cache, cached_property
from types import CodeType
from typing import Any

Attributes = dict[str, Any]


@dataclass(frozen=True)
class Migration:
    """What changed from one format to the next. Attributes are listed by today's class, or a base of it."""

    classes: Mapping[str, str] = field(default_factory=dict)
    """The new `module:Class` of each that has moved or been renamed."""
    renamed: Mapping[type, Mapping[str, str | None]] = field(default_factory=dict)
    """Each attribute's new name; None if it is gone."""
    added: Mapping[type, Callable[[Attributes], Attributes]] = field(default_factory=dict)
    """New attributes, worked out from the old."""

    def apply(self, cls: type, attributes: Attributes) -> Attributes:
        for base in cls.__mro__:
            names, added = (
                self.renamed.get(base, {}),
                self.added[base](attributes) if base in self.added else {},
            )
            attributes = {
                new: value for old, value in attributes.items() if (new := names.get(old, old))
            } | added
        return attributes


def name_of(cls: type) -> str:
    return f"{cls.__module__}:{cls.__qualname__}"


def check_attributes(cls: type, attributes: Attributes) -> None:
    required, allowed = _layout(cls)
    if missing := required - attributes.keys():
        raise ValueError(f"{cls.__name__} lacks {', '.join(sorted(missing))}")
    if unknown := attributes.keys() - allowed:
        raise ValueError(f"{cls.__name__} has no {', '.join(sorted(unknown))}")


@cache
def _layout(cls: type) -> tuple[set[str], set[str]]:
    """The attributes that an instance must have, and those that it may, as its class's code shows them."""
    required, allowed = set(slots_of(cls)), set()
    if is_dataclass(cls):
        required |= {each.name for each in fields(cls)}
    for base in cls.__mro__[:-1]:
        for name, member in vars(base).items():
            method = member.fset if isinstance(member, property) else member
            if inspect.isfunction(method):
                assigned = _assigned(inspect.unwrap(method).__code__)
                allowed |= assigned
                if name in ("__init__", "__post_init__") or base.__module__.startswith("pfstream."):
                    required |= {key for key in assigned if not hasattr(cls, key)}
    return required, required | allowed


def _assigned(code: CodeType) -> set[str]:
    """Each `name` of a method's `self.name = ...`."""
    names, owner = set(), None
    for step in dis.get_instructions(code):
        if step.opname == "STORE_ATTR" and owner == "self":
            names.add(step.argval)
        elif step.opname != "EXTENDED_ARG":
            # From Python 3.13, one instruction may load two variables.
            owner = step.argval[-1] if step.argval and isinstance(step.argval, tuple) else step.argval
    return names


@cache
def slots_of(cls: type) -> tuple[str, ...]:
    slots = [name for base in cls.__mro__ for name in vars(base).get("__slots__", ()) if name[:2] != "__"]
    return (*getattr(cls, "_fields", ()), *slots)


@cache
def derived_of(cls: type) -> set[str]:
    return {name for name in dir(cls) if isinstance(getattr(cls, name, None), cached_property)}
