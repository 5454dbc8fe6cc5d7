"""All of a tracker as bytes, from which it goes on exactly as it would have.

    "PFCK" | CRC-32 of the rest | format | length of the index | index | the arrays' entries

The three numbers are 32 bits, little-endian. The index is zlib-compressed: a line of JSON (the model's
fingerprint and the tracker's attributes), then a bit for each entry of each array, set unless it is zero.
"""

import hashlib
import inspect
import json
import struct
import sys
import zlib
from functools import cache
from pathlib import Path

from pfstream.checkpoint.codec import Decoder, Encoder
from pfstream.checkpoint.layout import Migration, name_of
from pfstream.dynamics import KINDS
from pfstream.errors import DamagedCheckpoint
from pfstream.model import Model
from pfstream.parts import parts_of
from pfstream.settings import Settings
from pfstream.tracker import Tracker

__all__ = ["FORMAT", "DamagedCheckpoint", "dump", "fingerprint", "load"]

FORMAT = 1
MIGRATIONS: dict[int, Migration] = {}
"""By the format that each starts from. A release that changes an attribute raises `FORMAT` and adds one."""

# A checkpoint can name only the classes of these modules, and of the model's own kind.
STATE_MODULES = tuple(
    f"pfstream.{name}."
    for name in (
        "clock",
        "dynamics",
        "filters",
        "forecast",
        "indicators",
        "prognosis",
        "sample",
        "tracker",
    )
)

_MAGIC = b"PFCK"
_SEAL, _HEAD = struct.Struct("<4sI"), struct.Struct("<II")


def dump(tracker: Tracker) -> bytes:
    encoder = Encoder(parts_of(tracker.model))
    text = json.dumps([fingerprint(tracker.model), encoder.encode(tracker)], separators=(",", ":"))
    index = zlib.compress(b"".join([text.encode(), b"\n", *encoder.masks]), 1)
    body = b"".join([_HEAD.pack(FORMAT, len(index)), index, *encoder.numbers])
    return _SEAL.pack(_MAGIC, zlib.crc32(body)) + body


def load(data: bytes, model: Model) -> Tracker:
    """Raises `DamagedCheckpoint` unless the bytes are whole, for this model, and in a layout that we know."""
    body = data[_SEAL.size :]
    if len(body) < _HEAD.size or _SEAL.unpack_from(data) != (_MAGIC, zlib.crc32(body)):
        raise DamagedCheckpoint("the checkpoint is truncated or corrupt: its checksum is wrong")
    version, length = _HEAD.unpack_from(body)
    if version > FORMAT or any(older not in MIGRATIONS for older in range(version, FORMAT)):
        raise DamagedCheckpoint(f"the checkpoint has format {version}, and this release reads {FORMAT}")
    migrations = [MIGRATIONS[older] for older in range(version, FORMAT)]
    try:
        text, _, masks = zlib.decompress(body[_HEAD.size : _HEAD.size + length]).partition(b"\n")
        written_for, tree = json.loads(text)
        if written_for != fingerprint(model):
            raise ValueError("it was written with another model")
        numbers = body[_HEAD.size + length :]
        tracker = Decoder(parts_of(model), _state_classes(model), migrations, masks, numbers).decode(tree)
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        OverflowError,
        RecursionError,
        zlib.error,
    ) as error:
        raise DamagedCheckpoint(f"the checkpoint cannot be read: {error}") from error
    if not isinstance(tracker, Tracker):
        raise DamagedCheckpoint("the checkpoint cannot be read: it holds no tracker")
    return tracker


def fingerprint(model: Model) -> str:
    """Changes with any setting that affects results, and with the code of a user's own kind.

    Settings at their defaults are left out, so that a release can add one.
    """
    kind, aside = type(model.dynamics), {"format", "kind", "description", "parameters", "simulation"}
    facts = [
        model.kind if model.kind in KINDS else f"{kind.__qualname__} {_code_digest(kind)}",
        model.dynamics.model_dump(exclude_defaults=True),
        model.settings.model_dump(exclude_defaults=True, exclude=aside),
    ]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:32]


@cache
def _code_digest(kind: type) -> str:
    if kind.__module__.startswith("pfstream_kind_"):
        return kind.__module__  # named for the text that was run, which the file may no longer hold
    try:
        return hashlib.sha256(Path(inspect.getfile(kind)).read_bytes()).hexdigest()
    except (OSError, TypeError):
        return kind.__module__


def _state_classes(model: Model) -> dict[str, type]:
    monitor = type(model.dynamics.preprocessor())
    homes = {type(model.dynamics).__module__, monitor.__module__}
    modules = [
        module
        for name, module in sys.modules.copy().items()
        if name in homes or f"{name}.".startswith(STATE_MODULES)
    ]
    classes = [
        cls
        for module in modules
        for cls in vars(module).values()
        if isinstance(cls, type) and cls.__module__ == module.__name__ and not issubclass(cls, Settings)
    ]
    return {name_of(cls): cls for cls in [*classes, monitor]}
