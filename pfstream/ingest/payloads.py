"""MQTT payloads, to samples and commands and back.

A payload is read in two stages. `split_records` needs no model, so its first record can choose one;
`read_sample` then takes the fields that the model knows, and one bad record does not spoil its array.
"""

import json
import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

from pfstream.errors import SampleRefused
from pfstream.sample import SECONDS_PER_UNIT, Sample

MEASUREMENTS = ("voltage", "value", "signal")
RESET = '{"command": "reset"}'


@dataclass(frozen=True)
class Fields:
    """What a model expects of a sample."""

    measurement: str
    inputs: Collection[str]
    time_unit: str


def split_records(payload: bytes) -> list[object]:
    """The records of a payload, which is one JSON object or an array of them."""
    document = _parse(payload)
    return document if isinstance(document, list) else [document]


def require_object(record: object) -> Mapping[str, object]:
    if not isinstance(record, dict):
        raise SampleRefused("malformed", 'a sample is not a JSON object; send one like {"t": 1, "value": 2}')
    return record


def read_sample(record: Mapping[str, object], fields: Fields, arrived: float) -> Sample:
    """Turn a record into a sample. `arrived`, in Unix seconds, is the time of a record that has none."""
    names = [name for name in (*fields.inputs, fields.measurement) if name in record]
    # A bare time is a predict-only step. But `{}` would be dated now and lock out the device's own clock,
    # and another kind's reading means that the asset has the wrong model.
    if not names and (record.get("t") is None or any(name in record for name in MEASUREMENTS)):
        wanted = " and ".join((*fields.inputs, fields.measurement))
        raise SampleRefused(
            "missing_input", f"this asset's model reads {wanted}; send that, or change its model"
        )
    t = _read_time(record.get("t"), fields.time_unit, arrived)
    return Sample(t, {name: _read_number(name, record[name]) for name in names})


def read_command(payload: bytes) -> Literal["reset"]:
    document = _parse(payload)
    if not isinstance(document, dict) or document.get("command") != "reset":
        raise SampleRefused("malformed", f"no such command; send {RESET}")
    return "reset"


def write_samples(samples: Sequence[Sample]) -> str:
    """The payload that carries these samples, to the last digit."""
    records = [
        {"t": sample.t} | {name: None if math.isnan(x) else x for name, x in sample.values.items()}
        for sample in samples
    ]
    return json.dumps(records[0] if len(records) == 1 else records, separators=(",", ":"))


def _parse(payload: bytes) -> object:
    try:
        # As floats, integers of any length become a number or infinity, never an overflow.
        return json.loads(payload, parse_int=float)
    except json.JSONDecodeError as error:
        problem = f"{error.msg.removesuffix(' at').lower()} at character {error.pos + 1}"
    except UnicodeDecodeError:
        problem = "it is not UTF-8 text"
    except RecursionError:
        problem = "it is nested too deeply"
    raise SampleRefused("malformed", f"the payload is not JSON: {problem}")


def _read_number(name: str, value: object) -> float:
    """A blank becomes NaN. Whether that will do is for the tracker to say, as it is in a replay."""
    if value is None or (isinstance(value, str) and value.strip().lower() in ("", "nan")):
        return math.nan
    if not isinstance(value, float):
        raise SampleRefused("malformed", f"{name} is not a number")
    return value


def _read_time(value: object, unit: str, arrived: float) -> float:
    if value is not None and not isinstance(value, str):
        return _read_number("t", value)
    if unit not in SECONDS_PER_UNIT:
        raise SampleRefused("missing_input", f"this asset's model counts {unit}s; send t as a number")
    return (arrived if value is None else _unix_seconds(value)) / SECONDS_PER_UNIT[unit]


def _unix_seconds(text: str) -> float:
    # `fromisoformat` would take a quoted number such as "20240101" for a date.
    if not text.replace(".", "").isdecimal():
        with suppress(ValueError, OverflowError):
            moment = datetime.fromisoformat(text)
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    raise SampleRefused("malformed", "t is text but not an ISO 8601 time; send a number without quotes")
