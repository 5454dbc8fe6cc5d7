"""What the writers of a release's fixtures and their tests share: how things are read, and compared."""

import gzip
import io
import json
import math
import struct
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from pfstream import Sample, SampleRefused, load_model
from pfstream.checkpoint import fingerprint
from pfstream.ingest.columns.adapters import load_adapter
from pfstream.ingest.live.topics import load_device
from pfstream.tracker.results import plan_message

FIXTURES = Path(__file__).resolve().parent / "fixtures"
# A state's fields that no numerical method decides.
FACTS = ("schema", "type", "asset", "t", "samples", "status", "sensor_faults", "trend")
IDENTITY, DIGESTS = ("asset", "renamed", "seed"), {"fingerprint", "kind", "parameters", "predicts_with"}
MEANING = {"time_unit", "samples", "indicator", "hazard", "alerts", "health", "vehicle"}
SPREADS = ("remaining", "range_km", "energy_wh", "to_full", "life_cycles")


def plain(value):
    """As JSON would give it back."""
    return json.loads(json.dumps(value, default=lambda x: dict(x) if isinstance(x, Mapping) else x.tolist()))


def write_json(path, content):
    path.write_bytes(gzip.compress(json.dumps(content).encode(), mtime=0))


def read_json(path):
    return json.loads(gzip.decompress(path.read_bytes()))


def read_case(path):
    """A zip file of a checkpoint, and what was recorded with it."""
    with zipfile.ZipFile(path) as file:
        return json.loads(file.read("case.json")), file.read("checkpoint")


def stored_values(checkpoint):
    """The keys and values in a tracker's checkpoint of format 2, decoded without the code under test."""
    version, length = struct.unpack_from("<II", checkpoint, 8)
    assert (checkpoint[:4], version) == (b"PFCK", 2)
    numbers = io.BytesIO(zlib.decompress(checkpoint[16 + length :]))

    def with_arrays(table):
        if "$array" not in table:
            return table
        dtype, shape = np.dtype(table["$array"][0]), table["$array"][1]
        planes = np.frombuffer(numbers.read(math.prod(shape) * dtype.itemsize), np.uint8)
        return planes.reshape(dtype.itemsize, -1).T.copy().view(dtype).reshape(shape).tolist()

    return json.loads(zlib.decompress(checkpoint[16 : 16 + length]), object_hook=with_arrays)


def assert_keeps_all(tracker, checkpoint):
    """The tracker would save again every key and value that it was loaded from.

    So a key that is dropped or renamed fails here, even if it is read with a default. A release that moves
    one on purpose must move it in `stored` too, which then tests its upgrade.
    """
    stored = stored_values(checkpoint)
    assert [tracker.first_id, tracker.asset, tracker.seed] == [stored.pop(key) for key in IDENTITY]
    assert_holds(plain(tracker.to_values()), {key: stored[key] for key in stored.keys() - DIGESTS})


def model_as_read(path):
    """What the file says, and the defaults that decide what it means. One that only tunes may change."""
    model = load_model(path)
    table = model.settings.model_dump(exclude_unset=True) | model.settings.model_dump(include=MEANING)
    return plain(table | {"parameters": model.dynamics.model_dump(), "fingerprint": fingerprint(model)})


def adapter_as_read(path):
    adapter = load_adapter(path)
    return plain(adapter.model_dump() | {"mqtt": adapter.mqtt and load_device(str(path)).model_dump()})


def feed(tracker, t, values, signal, rate_hz):
    sample = Sample(t, values, signal and np.array(signal), rate_hz)
    try:
        return [message for window in tracker.windows(sample) for message in tracker.step(window).messages()]
    except SampleRefused as refusal:
        return [{"refused": refusal.reason}]


def plan_of(tracker):
    step = tracker.last
    return step and step.plan and plan_message(step.asset, step.t, step.plan)


def of_type(kind, messages):
    return [each for each in messages if each.get("type") == kind]


def assert_holds(actual, recorded, place=""):
    """Everything that was recorded is there. Later releases may add fields."""
    if isinstance(recorded, dict):
        assert isinstance(actual, dict), place
        for key, value in recorded.items():
            assert key in actual, f"{place}.{key} is gone"
            assert_holds(actual[key], value, f"{place}.{key}")
    elif isinstance(recorded, list):
        assert isinstance(actual, list) and len(actual) == len(recorded), place
        for number, (mine, theirs) in enumerate(zip(actual, recorded, strict=True)):
            assert_holds(mine, theirs, f"{place}[{number}]")
    elif isinstance(recorded, float) and isinstance(actual, int | float):
        is_close = math.isclose(actual, recorded, rel_tol=1e-6, abs_tol=1e-9)
        assert is_close or (math.isnan(actual) and math.isnan(recorded)), f"{place}: {actual} was {recorded}"
    else:
        assert actual == recorded, f"{place}: {actual!r} was {recorded!r}"


def assert_agrees(state, recorded, within):
    """Two states say the same, though a mended method or another CPU may have moved the figures.

    Each may move by `within` times the width of its recorded 95% interval, and by 1% more.
    """
    assert state.keys() >= recorded.keys()
    assert_holds(state, {key: recorded[key] for key in FACTS if key in recorded})
    assert [x["what"] for x in state.get("misread", ())] == [x["what"] for x in recorded.get("misread", ())]
    pairs = [(name, state["estimate"][name], each, "mean") for name, each in recorded["estimate"].items()]
    pairs += [(name, state[name], recorded[name], "median") for name in SPREADS if recorded.get(name)]
    for name, mine, theirs, middle in pairs:
        assert mine, f"{name} is gone"
        if theirs["high"] is not None:
            slack = within * (theirs["high"] - theirs["low"]) + 0.01 * abs(theirs[middle])
            assert abs(mine[middle] - theirs[middle]) <= slack, f"{name}: {mine} was {theirs}"
        elif theirs["low"] is not None and mine[middle] is not None:  # it reached past the horizon
            assert mine[middle] >= theirs["low"], f"{name}: {mine} was {theirs}"
    for name in ("cycles", "wh_per_km"):
        if recorded.get(name):
            assert math.isclose(state[name], recorded[name], rel_tol=0.01 + 0.2 * within), name
