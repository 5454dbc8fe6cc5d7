"""Turns a caller's logs and keywords into what the readers take."""

import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from typing import Any, TypedDict, get_args

import numpy as np

from pfstream.api.tables import Table
from pfstream.errors import InputError
from pfstream.evaluation.truth import Outcome
from pfstream.ingest.formats.frames import Frame, LogSource
from pfstream.ingest.options import DateOrder, DecimalMark, LogOptions, RecordingOptions, Sign
from pfstream.sample import Sample
from pfstream.settings import suggest

AnyLog = Any
"""A path, a pandas or Polars frame, a dict of columns, or samples. Those libraries may not be installed."""


class LogKeywords(TypedDict, total=False):
    columns: Mapping[str, str]
    column_units: Mapping[str, str]
    unit: str | int | None
    decimal: DecimalMark | None
    dates: DateOrder | None
    adapter: str | os.PathLike[str] | None
    sign: Sign | None
    row_rate_hz: float | None


class RecordingKeywords(LogKeywords, total=False):
    sample_rate_hz: float | None
    window: int | None
    interval_s: float | None
    channels: Sequence[int]
    variable: str | None


_CHOICES = {"decimal": DecimalMark, "dates": DateOrder, "sign": Sign, "outcome": Outcome}
# The flags whose keyword is not simply their name.
_KEYWORDS = {
    "--column": "columns={'ROLE': 'NAME'}",
    "--column-unit": "column_units={'ROLE': 'UNIT'}",
    "--set": "overrides={'SECTION.KEY': VALUE}",
    "--row-rate": "row_rate_hz=...",
    "--sample-rate": "sample_rate_hz=...",
    "--interval": "interval_s=...",
    "--channel": "channels=[N]",
    "--forecaster": "forecasters=...",
    "--filter": "filters=...",
    "--resampler": "resamplers=...",
}


@contextmanager
def in_python_terms() -> Iterator[None]:
    """A message names the command line's flags, so add which keyword stands for each."""
    try:
        yield
    except InputError as error:
        for flag in dict.fromkeys(re.findall(r"(?<![\w-])--[a-z][a-z-]+", str(error))):
            keyword = _KEYWORDS.get(flag, f"{flag[2:].replace('-', '_')}=...")
            error.add_note(f"In Python, write {flag} as {keyword}")
        raise


def one_log(log: AnyLog, name: str = "table") -> LogSource:
    if isinstance(log, str | os.PathLike):
        return os.path.expanduser(log)  # noqa: PTH111  (A Path would tidy the name that the user knows.)
    return Frame.of(log.as_log() if isinstance(log, Table) else log, name)


def many_logs(logs: AnyLog) -> list[LogSource]:
    """Take one log, a sequence of logs, or a dict of them by name."""
    if isinstance(logs, Iterator):
        logs = list(logs)
    if isinstance(logs, list | tuple) and not logs:
        raise InputError("no logs; give a path or a DataFrame, or a list of them")
    if isinstance(logs, list | tuple) and not isinstance(logs[0], Sample):
        return [one_log(log, f"table {place}") for place, log in enumerate(logs, 1)]
    if isinstance(logs, Mapping) and logs and all(map(_is_whole_log, logs.values())):
        return [one_log(log, str(name)) for name, log in logs.items()]
    return [one_log(logs)]


def _is_whole_log(value: object) -> bool:
    return isinstance(value, str | os.PathLike | Mapping | Table | Iterator) or hasattr(value, "columns")


def log_options(keywords: Mapping[str, Any]) -> LogOptions:
    _require_known(keywords, LogKeywords.__optional_keys__)
    given = {name: value for name, value in keywords.items() if value is not None}
    for name in "decimal", "dates", "sign":
        check_choice(name, given.get(name))
    for name in given.keys() & {"columns", "column_units"}:
        if not isinstance(given[name], Mapping):
            raise InputError(f"{name}: not a dict; give one by role, such as {{'current': ...}}")
        given[name] = {_role(key): str(text) for key, text in given[name].items()}
    if not 0 < given.get("row_rate_hz", 1) < np.inf:
        raise InputError("row_rate_hz: not a rate; give the rows a second, above 0")
    given |= {name: str(given[name]) for name in given.keys() & {"unit", "adapter"}}
    return LogOptions(**given)


def _role(key: object) -> str:
    """Results call the time `t`, so that name is taken too."""
    role = str(key).lower()
    return "time" if role == "t" else role


def number(name: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name}={value!r:.40}: not a number; give one, with no unit") from None


def recording_options(keywords: Mapping[str, Any]) -> RecordingOptions:
    _require_known(keywords, RecordingKeywords.__optional_keys__)
    of_log = {each.name for each in fields(LogOptions)}
    given = {name: value for name, value in keywords.items() if name not in of_log}
    given["channels"] = tuple(given.get("channels") or ())
    return RecordingOptions(**given, log=log_options({name: keywords[name] for name in of_log & {*keywords}}))


def check_choice(name: str, value: str | None) -> None:
    if value is not None and value not in (known := get_args(_CHOICES[name])):
        raise InputError(f"{name}={value!r}: not known; give {' or '.join(map(repr, known))}")


def _require_known(keywords: Mapping[str, Any], known: Collection[str]) -> None:
    for name in keywords.keys() - set(known):
        raise TypeError(f"unexpected keyword argument {name!r}; {suggest(name, sorted(known))}")
