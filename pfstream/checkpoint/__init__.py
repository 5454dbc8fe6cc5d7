"""A tracker as bytes, from which it goes on exactly as it would have.

    "PFCK" | CRC-32 of the rest | format | length of the index | index | arrays

The three numbers are 32 bits, little-endian. The index is the tracker's declared state (`pfstream.state`) as
compressed JSON, in which each array is only a type and a shape. The arrays' bytes follow in the same order,
compressed too. `v1` reads the first release's format. This package may import `tracker` and all below it.
"""

import hashlib
import io
import json
import math
import struct
import zlib
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

import numpy as np

from pfstream.checkpoint import v1
from pfstream.dynamics.custom import kind_identity
from pfstream.errors import ChangedModel, ChangedUnits, DamagedCheckpoint
from pfstream.model import Model
from pfstream.state import Values
from pfstream.tracker import Tracker
from pfstream.tracker.takeover import take_over

__all__ = ["FORMAT", "ChangedModel", "DamagedCheckpoint", "dump", "fingerprint", "load", "read"]

FORMAT = 2

_MAGIC = b"PFCK"
_SEAL, _HEAD = struct.Struct("<4sI"), struct.Struct("<II")


def dump(tracker: Tracker) -> bytes:
    values = {
        "asset": tracker.first_id,
        "renamed": tracker.asset,
        "seed": tracker.seed,
        "fingerprint": fingerprint(tracker.model),
        "kind": _kind_digest(tracker.model),
        "parameters": _parameter_digest(tracker.model),
        "predicts_with": _prediction_digest(tracker.model),
        **tracker.to_values(),
    }
    index, arrays = _encode(values)
    body = b"".join([_HEAD.pack(FORMAT, len(index)), index, arrays])
    return _SEAL.pack(_MAGIC, zlib.crc32(body)) + body


def load(data: bytes, model: Model, seed: int = 0) -> Tracker:
    """`read` a tracker, and predict again if that is due. The new `Step` is then its `last`."""
    tracker, must_predict = read(data, model, seed)
    if must_predict:
        tracker.predict_again("settings")
    return tracker


def read(data: bytes, model: Model, seed: int = 0, *, may_take_over: bool = False) -> tuple[Tracker, bool]:
    """Returns the tracker, and whether it must `predict_again` because the settings have changed.

    Raises `DamagedCheckpoint` or `ChangedModel`. `seed` is needed for format 1, which does not hold it.
    With `may_take_over`, another model of the same kind, or another seed, goes on from the stored estimate.
    """
    body = data[_SEAL.size :]
    if len(body) < _HEAD.size or _SEAL.unpack_from(data) != (_MAGIC, zlib.crc32(body)):
        raise DamagedCheckpoint("the checkpoint is truncated or corrupt: its checksum is wrong")
    version, length = _HEAD.unpack_from(body)
    if version not in (1, FORMAT):
        raise DamagedCheckpoint(f"the checkpoint has format {version}, and this release reads 1 to {FORMAT}")
    index, arrays = body[_HEAD.size : _HEAD.size + length], body[_HEAD.size + length :]
    try:
        values = v1.read(index, arrays, model) if version == 1 else _decode(index, arrays)
        is_other = version > 1 and values["fingerprint"] != fingerprint(model)
        if is_other and not (may_take_over and values["kind"] == _kind_digest(model)):
            raise ChangedModel("the model has changed")
        tracker = Tracker(model, values["asset"], seed if may_take_over else values.get("seed", seed))
        tracker.rename(values.get("renamed", tracker.asset))
        if is_other:
            take_over(tracker, values, values["parameters"] != _parameter_digest(model))
        else:
            tracker.set_values(values)
        if tracker.must_start_again:
            raise ChangedUnits("the samples' units have changed")
    except ChangedModel:
        raise
    except Exception as error:  # a user's part may raise anything from `set_state`
        raise DamagedCheckpoint(f"the checkpoint cannot be read: {error!r}") from error
    return tracker, is_other or (version > 1 and values["predicts_with"] != _prediction_digest(model))


def _once_per_model(digest: Callable[[Model], str]) -> Callable[[Model], str]:
    @wraps(digest)
    def remembered(model: Model) -> str:
        if digest.__name__ not in model.digests:
            model.digests[digest.__name__] = digest(model)
        return model.digests[digest.__name__]

    return remembered


@_once_per_model
def fingerprint(model: Model) -> str:
    """Changes with any value that affects filtering, defaults included, and with the code of a user's kind.

    What a tracker has learnt is valid for any model with the same fingerprint. A setting that is added later
    must default to None, which is left out, or every stored checkpoint would count as another model's.
    """
    settings = model.settings.model_dump(
        include={"time_unit", "indicator", "filter", "averaging"}, exclude_none=True
    )
    settings["filter"]["method"] = model.filter_method
    return _digest(
        [kind_identity(model.kind, model.dynamics), model.dynamics.model_dump(exclude_none=True), settings]
    )


@_once_per_model
def _kind_digest(model: Model) -> str:
    """Models that share this mean the same by their states and readings, so one can succeed another."""
    dynamics = model.dynamics
    reads = model.settings.model_dump(include={"time_unit", "indicator"}, exclude_none=True)
    return _digest([dynamics.kind, dynamics.states, dynamics.measurements, list(dynamics.inputs), reads])


@_once_per_model
def _parameter_digest(model: Model) -> str:
    return _digest([kind_identity(model.kind, model.dynamics), model.dynamics.model_dump(exclude_none=True)])


@_once_per_model
def _prediction_digest(model: Model) -> str:
    return _digest(model.settings.model_dump(include={"hazard", "prediction", "forecast"}, exclude_none=True))


def _digest(values: object) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=repr).encode()).hexdigest()[:32]


def _encode(values: Values) -> tuple[bytes, bytes]:
    # The low bytes of measured numbers are random, so looking for anything but runs would only waste time.
    compressor, chunks = zlib.compressobj(1, strategy=zlib.Z_RLE), []

    def plain(value: object) -> Any:
        if isinstance(value, Mapping):
            return dict(value)
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
            raise TypeError(
                f"a {type(value).__name__} cannot be checkpointed; use numbers, strings and arrays"
            )
        # The first byte of every number, then the second, and so on: signs and exponents then compress well.
        chunks.append(
            compressor.compress(value.ravel().view(np.uint8).reshape(-1, value.itemsize).T.tobytes())
        )
        return {"$array": [value.dtype.str, value.shape]}

    text = json.dumps(values, default=plain, separators=(",", ":"))
    return zlib.compress(text.encode(), 1), b"".join([*chunks, compressor.flush()])


def _decode(index: bytes, arrays: bytes) -> Values:
    source = io.BytesIO(zlib.decompress(arrays))

    def with_arrays(table: Values) -> Any:
        if not isinstance(table.get("$array"), list):
            return table
        dtype, shape = np.dtype(table["$array"][0]), table["$array"][1]
        planes = np.frombuffer(source.read(math.prod(shape) * dtype.itemsize), np.uint8)
        return planes.reshape(dtype.itemsize, -1).T.copy().view(dtype).reshape(shape)

    values: Values = json.loads(zlib.decompress(index), object_hook=with_arrays)
    return values
