"""The number in a device's message: a bare one, or one at a path into JSON."""

import json
import math
from collections.abc import Sequence

from pfstream.errors import SampleRefused

LARGEST_PAYLOAD = 65_536
BLANKS = ("", "nan", "-nan", "null", "none", "unavailable", "unknown", "n/a")

_ABSENT = object()


def read_number(payload: bytes, paths: Sequence[str]) -> float | None:
    """NaN if the device says that it has no value; None if no path is there. Raises `SampleRefused`."""
    if len(payload) > LARGEST_PAYLOAD:
        raise SampleRefused("malformed", f"the payload is over {LARGEST_PAYLOAD:,} bytes; check the topic")
    text = payload.decode("utf-8-sig", errors="replace").strip("\0 \t\r\n")
    if not paths or text.lower() in BLANKS:
        return _number(text.strip('"'))
    try:
        document = json.loads(text, parse_int=float)
    except (ValueError, RecursionError):
        raise SampleRefused("malformed", "the payload is not JSON; check the topic, or remove path") from None
    found = (value for path in paths if (value := _follow(document, path)) is not _ABSENT)
    return next(map(_number, found), None)


def _follow(node: object, path: str) -> object:
    if not path:
        return node
    if isinstance(node, dict) and path in node:  # a key may have dots of its own
        return node[path]
    key, _, rest = path.partition(".")
    if isinstance(node, dict) and key in node:
        return _follow(node[key], rest)
    if isinstance(node, list) and key.isdecimal() and int(key) < len(node):
        return _follow(node[int(key)], rest)
    return _ABSENT


def _number(value: object) -> float:
    if value is None or (isinstance(value, str) and value.strip().lower() in BLANKS):
        return math.nan
    try:
        if isinstance(value, float | str):
            return float(value)
    except ValueError:
        pass
    raise SampleRefused("malformed", f"{value!r:.40} is not a number; check the topic and the path")
