"""Plain attributes to JSON and raw arrays, and back, without running any code that the data names.

JSON's own scalars stand for themselves. Anything else is a list that begins with a tag. Whatever can
change is numbered as it is met, and is only referred to the next time, so what was shared stays shared.
Arrays that are views of one another come back as separate arrays.
"""

import io
import math
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from pfstream.checkpoint.layout import Attributes, Migration, check_attributes, derived_of, name_of, slots_of

_SCALARS = frozenset({type(None), bool, int, float, str})
_FROZEN = {"tuple": tuple, "frozenset": frozenset}
_CONTAINERS = {"list": list, "dict": dict, "set": set}


class Encoder:
    """`given` are objects that the reader will have too, by name."""

    def __init__(self, given: Mapping[str, object]) -> None:
        self.numbers: list[bytes] = []
        self.masks: list[bytes] = []
        """Which of each array's entries are not zero. Only those are in `numbers`."""
        self._known: dict[int, list[Any]] = {id(part): ["given", name] for name, part in given.items()}
        self._met: list[object] = []

    def encode(self, value: Any) -> Any:
        cls: Any = type(value)
        if cls in _SCALARS:
            return value
        if known := self._known.get(id(value)):
            return known
        if cls in (tuple, frozenset):
            return [cls.__name__, *map(self.encode, value)]
        if cls is slice:
            return ["slice", *map(self.encode, (value.start, value.stop, value.step))]
        if isinstance(value, np.generic):
            return ["scalar", *self._array(np.asarray(value))]
        if isinstance(value, tuple):
            return ["record", name_of(cls), self._attributes(value)]
        self._known[id(value)] = ["same", len(self._met)]
        self._met.append(value)
        if cls is np.ndarray:
            return ["array", *self._array(value)]
        if cls is dict:
            return ["dict", *(self.encode(part) for item in value.items() for part in item)]
        if cls in (list, set):
            return [cls.__name__, *map(self.encode, value)]
        if cls is deque:
            return ["deque", value.maxlen, *map(self.encode, value)]
        if cls is np.random.Generator:
            return ["generator", self.encode(dict(value.bit_generator.state))]
        if cls.__new__ is not object.__new__:
            raise TypeError(f"a {cls.__name__} cannot be checkpointed; keep state in plain attributes")
        return ["object", name_of(cls), self._attributes(value)]

    def _attributes(self, value: Any) -> Attributes:
        cls: type = type(value)
        names, derived = [*slots_of(cls), *getattr(value, "__dict__", ())], derived_of(cls)
        return {name: self.encode(getattr(value, name)) for name in names if name not in derived}

    def _array(self, array: np.ndarray[Any, Any]) -> list[Any]:
        # The order in memory decides the order of sums, and so their last bits.
        order: Any = "F" if array.ndim > 1 and array.strides[0] < array.strides[-1] else "C"
        bits = array.ravel(order).view(_bits(array.dtype))
        is_set = bits != 0
        self.masks.append(np.packbits(is_set).tobytes())
        self.numbers.append((bits if is_set.all() else bits[is_set]).tobytes())
        return [array.dtype.str, array.shape, order]


class Decoder:
    """Makes objects of `classes` alone, and calls none of their methods."""

    def __init__(
        self,
        given: Mapping[str, object],
        classes: Mapping[str, type],
        migrations: list[Migration],
        masks: bytes,
        numbers: bytes,
    ) -> None:
        self._given, self._classes, self._migrations = given, classes, migrations
        self._masks, self._numbers = io.BytesIO(masks), io.BytesIO(numbers)
        self._met: list[Any] = []

    def decode(self, node: Any) -> Any:
        if type(node) is not list:
            return node
        tag, *rest = node
        if tag == "same":
            return self._met[rest[0]]
        if tag == "given":
            return self._given[rest[0]]
        if tag in _FROZEN:
            return _FROZEN[tag](map(self.decode, rest))
        if tag == "slice":
            return slice(*map(self.decode, rest))
        if tag == "scalar":
            return self._array(*rest)[()]
        if tag == "array":
            return self._meet(self._array(*rest))
        if tag == "generator":
            generator = self._meet(np.random.Generator(np.random.PCG64(0)))
            generator.bit_generator.state = self.decode(rest[0])
            return generator
        if tag in ("record", "object"):
            return self._instance(tag, *rest)
        return self._container(tag, rest)

    def _meet(self, value: Any) -> Any:
        self._met.append(value)
        return value

    def _container(self, tag: str, nodes: list[Any]) -> Any:
        made = self._meet(deque(maxlen=nodes.pop(0)) if tag == "deque" else _CONTAINERS[tag]())
        items = [self.decode(node) for node in nodes]
        if tag in ("list", "deque"):
            made.extend(items)
        else:
            made.update(zip(items[::2], items[1::2], strict=True) if tag == "dict" else items)
        return made

    def _array(self, code: str, shape: list[int], order: Any) -> np.ndarray[Any, Any]:
        dtype, size = np.dtype(code), math.prod(shape)
        mask = np.frombuffer(self._masks.read((size + 7) // 8), np.uint8)
        if not 0 <= size <= 8 * len(mask):
            raise ValueError("an array is cut short")
        is_set, bits = np.unpackbits(mask, count=size).view(bool), np.zeros(size, _bits(dtype))
        bits[is_set] = np.frombuffer(self._numbers.read(int(is_set.sum()) * dtype.itemsize), bits.dtype)
        return bits.view(dtype).reshape(shape, order=order)

    def _instance(self, tag: str, name: str, nodes: Attributes) -> Any:
        for migration in self._migrations:
            name = migration.classes.get(name, name)
        if (cls := self._classes.get(name)) is None:
            raise ValueError(f"{name} is not a class of a tracker's state")
        made: Any = self._meet(object.__new__(cls)) if tag == "object" else None
        attributes = {key: self.decode(node) for key, node in nodes.items()}
        for migration in self._migrations:
            attributes = migration.apply(cls, attributes)
        check_attributes(cls, attributes)
        if tag == "record":
            return tuple.__new__(cls, [attributes[key] for key in slots_of(cls)])
        for key, value in attributes.items():
            object.__setattr__(made, key, value)
        return made


def _bits(dtype: np.dtype[Any]) -> str:
    if dtype.kind not in "biuf":
        raise TypeError(f"an array of {dtype} cannot be checkpointed; use real numbers")
    return f"u{dtype.itemsize}"
