"""The parts of a model, which a tracker's state refers to but does not own."""

from collections.abc import Iterator
from copy import deepcopy
from typing import TypeVar

from pfstream.model import Model
from pfstream.settings import Settings

State = TypeVar("State")


def parts_of(model: Model) -> dict[str, object]:
    """The model and each of its sections, by path."""
    sections = [*_sections("dynamics", model.dynamics), *_sections("settings", model.settings)]
    return {"model": model, **dict(sections)}


def copied(state: State, model: Model, *unchanging: object) -> State:
    """A deep copy that still refers to the model's parts, and to whatever else is `unchanging`."""
    return deepcopy(state, {id(part): part for part in (*parts_of(model).values(), *unchanging)})


def _sections(path: str, value: object) -> Iterator[tuple[str, object]]:
    if isinstance(value, Settings):
        yield path, value
        value = {name: getattr(value, name) for name in type(value).model_fields}
    if isinstance(value, dict | list | tuple):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            if not isinstance(part, float):
                yield from _sections(f"{path}.{key}", part)
