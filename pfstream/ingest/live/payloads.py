"""MQTT payloads, to samples and commands and back.

A payload is read in two stages. `split_records` needs no model, so its first record can choose one;
`read_sample` then takes the fields that the model knows, and one bad record does not spoil its array.
"""

import json
import math
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from pfstream.errors import SampleRefused
from pfstream.ingest.columns.motion_titles import MOTION
from pfstream.ingest.units import SampleUnits
from pfstream.sample import Sample
from pfstream.weighted import Array

MEASUREMENTS = ("voltage", "value", "signal")
# Beside ready-made features, these show that a machine is stopped.
LEVELS = ("rms", "sd")
RESET = '{"command": "reset"}'
PLAN = '{"command": "plan", "distance_km": 18}'

# These bound the time and memory of parsing. They are judgements, also stated in
# docs/reference/messages.md.
MOST_BYTES = 32_000_000
MOST_NESTING = 32
MOST_RECORDS = 100_000
MOST_POINTS = 2_000_000
MOST_PLAN_BYTES = 100_000
LONGEST_PLAN_ID = 64
# Sharing slows the parser, so it is kept for payloads whose floats could take over 60 MB.
LONG_PAYLOAD_BYTES, SHARED_NUMBERS = 4_000_000, 2**16

_STRINGS = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


@dataclass(frozen=True)
class Fields:
    """What a model expects of a sample."""

    measurement: str
    inputs: Collection[str]
    time_unit: str
    features: Collection[str] = ()
    """The features of a model that makes its own indicator. A `signal` may be sent instead."""
    units: SampleUnits = field(default_factory=SampleUnits)


class PlanCommand(NamedTuple):
    fields: Mapping[str, object]
    """As `Tracker.plan` takes them, and not yet checked."""
    id: str | None = None
    """It comes back in the answer or the refusal, so that the sender knows its own."""


def split_records(payload: bytes) -> list[object]:
    """The records of a payload, which is one JSON object or an array of them."""
    document = _parse(payload)
    records = document if isinstance(document, list) else [document]
    _check_limit(len(records), MOST_RECORDS, "samples in the array", "send it in parts")
    return records


def check_size(payload: bytes) -> None:
    _check_limit(len(payload), MOST_BYTES, "bytes in the payload", "send it in parts")


def require_object(record: object) -> Mapping[str, object]:
    if not isinstance(record, dict):
        raise SampleRefused("malformed", 'a sample is not a JSON object; send one like {"t": 1, "value": 2}')
    return record


def read_sample(record: Mapping[str, object], fields: Fields, arrived: float) -> Sample:
    """Turn a record into a sample. `arrived`, in Unix seconds, is the time of a record that has none."""
    if fields.features and "signal" in record:
        return _read_chunk(record, fields, arrived)
    names = [name for name in (*fields.inputs, *fields.features, fields.measurement) if name in record]
    if any(name in record for name in fields.features):
        names += [name for name in LEVELS if name in record]
    # A bare time is a predict-only step. But `{}` would be dated now and lock out the device's own clock,
    # and another kind's reading, or a feature of another name, means that the asset has the wrong model.
    is_stray = any(name in record for name in MEASUREMENTS) or (fields.features and len(record) > 1)
    if not names and (record.get("t") is None or is_stray):
        inputs = [name for name in fields.inputs if name not in MOTION]
        wanted = " and ".join((*inputs, fields.measurement))
        if fields.features:
            wanted = f"signal, or {' and '.join(fields.features)}"
        raise SampleRefused(
            "missing_input", f"this asset's model reads {wanted}; send that, or change its model"
        )
    t = _read_time(record.get("t"), fields, arrived)
    return Sample(t, {name: fields.units.reading(name, _read_number(name, record[name])) for name in names})


def read_command(payload: bytes) -> Literal["reset"] | PlanCommand:
    document = _parse(payload)
    if not isinstance(document, dict) or document.get("command") not in ("reset", "plan"):
        raise SampleRefused("malformed", f"no such command; send {RESET}, one like {PLAN}, forget or rename")
    if document.pop("command") == "reset":
        return "reset"
    _check_limit(len(payload), MOST_PLAN_BYTES, "bytes in the plan", "join some of its legs")
    plan_id = document.pop("id", None)
    if plan_id is not None and not (isinstance(plan_id, str) and len(plan_id) <= LONGEST_PLAN_ID):
        cure = f"send up to {LONGEST_PLAN_ID} characters in quotes, or leave it out"
        raise SampleRefused("malformed", f"plan: id is not a short text; {cure}")
    return PlanCommand(document, plan_id)


def write_plan(command: PlanCommand) -> str:
    return json.dumps({"command": "plan", "id": command.id, **command.fields})


def write_samples(samples: Sequence[Sample]) -> str:
    """The payload that carries these samples, to the last digit."""
    records = [_record(sample) for sample in samples]
    return json.dumps(records[0] if len(records) == 1 else records, separators=(",", ":"))


def _record(sample: Sample) -> dict[str, object]:
    record: dict[str, object] = {"t": sample.t}
    record |= {name: None if math.isnan(x) else x for name, x in sample.values.items()}
    if sample.signal is not None:
        points = sample.signal[0] if len(sample.signal) == 1 else sample.signal
        is_finite = np.isfinite(points)
        record["signal"] = (
            points if is_finite.all() else np.where(is_finite, points, np.array(None))
        ).tolist()
        record["sample_rate_hz"] = sample.sample_rate_hz
    return record


def _read_chunk(record: Mapping[str, object], fields: Fields, arrived: float) -> Sample:
    t, rate = _read_time(record.get("t"), fields, arrived), record.get("sample_rate_hz")
    inputs = {name: _read_number(name, record[name]) for name in fields.inputs if name in record}
    rate_hz = None if rate is None else _read_number("sample_rate_hz", rate)
    return Sample(t, inputs, _read_signal(record["signal"]), rate_hz)


def _read_signal(value: object) -> Array:
    """Return an array of channels by points."""
    if not isinstance(value, list):
        raise SampleRefused("malformed", "signal is not a list; send its points, or a list of them a channel")
    channels = value if value and all(isinstance(item, list) for item in value) else [value]
    _check_limit(sum(map(len, channels)), MOST_POINTS, "points in signal", "send it in shorter chunks")
    if len(set(map(len, channels))) > 1:
        raise SampleRefused(
            "malformed", "the channels of signal differ in length; send as many points of each"
        )
    if any(set(map(type, points)) - {float} for points in channels):
        channels = [[_read_number("a point of signal", point) for point in points] for points in channels]
    return np.array(channels, dtype=np.float64)


def _check_limit(count: int, most: int, what: str, cure: str) -> None:
    if count > most:
        raise SampleRefused("too_large", f"there are {count:,} {what}, and the limit is {most:,}; {cure}")


def _check_shape(payload: bytes) -> None:
    """Check the nesting before parsing, since the limits exist to bound the parser's time and memory."""
    if payload.count(b"[") + payload.count(b"{") > MOST_NESTING:
        brackets = np.frombuffer(_STRINGS.sub(b"", payload).translate(None, _NOT_BRACKETS), np.uint8)
        opens = (brackets == ord("[")) | (brackets == ord("{"))
        depth = np.cumsum(2 * opens.view(np.int8) - 1, dtype=np.int32).max(initial=0)
        if depth > MOST_NESTING:
            problem = f"the payload is nested {depth:,} deep, and the limit is {MOST_NESTING}"
            raise SampleRefused("malformed", f"{problem}; send flat samples")
        _check_limit(int(opens.sum()), MOST_NESTING * MOST_RECORDS, "lists and objects", "send it in parts")


def _parse(payload: bytes) -> object:
    check_size(payload)
    _check_shape(payload)
    # A float takes 32 bytes, and "1," takes 2. But short numbers must repeat, so they can share their floats.
    number = lru_cache(SHARED_NUMBERS)(float) if len(payload) > LONG_PAYLOAD_BYTES else float
    try:
        # As floats, integers of any length become a number or infinity, never an overflow.
        return json.loads(payload, parse_int=number, parse_float=number)
    except json.JSONDecodeError as error:
        problem = f"{error.msg.removesuffix(' at').lower()} at character {error.pos + 1}"
    except UnicodeDecodeError:
        problem = "it is not UTF-8 text"
    except RecursionError:
        problem = "it is nested too deeply"
    raise SampleRefused("malformed", f"the payload is not JSON: {problem}")


def _read_number(name: str, value: object) -> float:
    """A blank becomes NaN. The tracker decides whether that is acceptable, as it does in a replay."""
    if name in MOTION:  # A bad speed must not cost a sample its current and voltage.
        return value if isinstance(value, float) and math.isfinite(value) else math.nan
    if value is None or (isinstance(value, str) and value.strip().lower() in ("", "nan")):
        return math.nan
    if not isinstance(value, float):
        raise SampleRefused("malformed", f"{name} is not a number")
    return value


def _read_time(value: object, fields: Fields, arrived: float) -> float:
    unit = fields.time_unit
    if value is not None and not isinstance(value, str):
        return fields.units.time(_read_number("t", value), unit)
    if not (seconds := fields.units.seconds_in(unit)):
        raise SampleRefused("missing_input", f"this asset's model counts {unit}s; send t as a number")
    return (arrived if value is None else unix_seconds(value)) / seconds


def unix_seconds(text: str) -> float:
    # `fromisoformat` would take a quoted number such as "20240101" for a date.
    if not text.replace(".", "").isdecimal():
        with suppress(ValueError, OverflowError):
            moment = datetime.fromisoformat(text)
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    raise SampleRefused("malformed", "t is text but not an ISO 8601 time; send a number without quotes")
