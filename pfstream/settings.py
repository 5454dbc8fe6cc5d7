"""TOML files and `--set` overrides, validated into typed settings with one-line errors."""

import codecs
import difflib
import re
import textwrap
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import tomli_w
from pydantic import BaseModel, ConfigDict, ValidationError

from pfstream.errors import InputError

Table = dict[str, Any]

_LINE_WIDTH = 100
_UNREADABLE = "\N{REPLACEMENT CHARACTER}"
_WINDOWS_PATH = re.compile(r"""(?m)^[^#'\n]*= *"(?:[A-Za-z]:|\.\.?)\\[^\\]""")
_CURES = {
    _UNREADABLE: "save it as UTF-8, or mend that line",
    "^```": "remove the lines of ```",
    r"= *[\u2018-\u201e]": 'use straight quotes (")',
    r"= *-?\d+,\d": "write numbers with a decimal point and no thousands mark",
    r'".*\\': "put a path with \\ in single quotes",
}


class Settings(BaseModel):
    """A section of a settings file. Unknown keys are errors, so a typo never passes as a default."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


S = TypeVar("S", bound=Settings)


def read_toml(path: Path) -> Table:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    text = raw.decode(_encoding(raw), errors="replace").rstrip("\0\x1a")
    # Editors and web pages leave these, and TOML allows none of them.
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ")
    # In double quotes, C:\temp\new would load without complaint, and hold a tab and a line end.
    if found := _WINDOWS_PATH.search(text):
        line = text.count("\n", 0, found.end()) + 1
        raise InputError(f"{path}, line {line}: a path with \\ is in double quotes; use single quotes, or /")
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}; {_cure(text, str(error))}") from None
    # A legacy code page does no harm in a comment, but a name or a path must not be guessed at.
    if _UNREADABLE in repr(table):
        raise InputError(f"{path}: the text is not UTF-8; save it as UTF-8")
    return table


def _encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return {0: "utf-16-be", 1: "utf-16-le"}.get(raw.find(0), "utf-8-sig")


def _cure(text: str, error: str) -> str:
    """From the line that the parser names."""
    place = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    return next((cure for sign, cure in _CURES.items() if re.search(sign, line)), "mend that line")


def to_toml(table: Mapping[str, Any]) -> str:
    """Seven digits a number, and a list of numbers on as few lines as it fits."""
    return re.sub(r"(?m)^(.*)\[\n((?: +[-+.\de]+,\n)+)( *)\]", _compact, tomli_w.dumps(rounded(table)))


def _compact(listing: re.Match[str]) -> str:
    head, numbers, indent = listing[1], " ".join(listing[2].split()), listing[3]
    if len(head) + len(numbers) < _LINE_WIDTH:
        return f"{head}[{numbers[:-1]}]"
    lines = textwrap.wrap(numbers, _LINE_WIDTH - 4 - len(indent), break_on_hyphens=False)
    return "\n".join([f"{head}[", *(f"{indent}    {line}" for line in lines), f"{indent}]"])


def rounded(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [rounded(item) for item in value]
    return float(f"{value:.7g}") if isinstance(value, float) else value


def parse_overrides(assignments: Iterable[str]) -> Table:
    """Turn `section.key=value` texts into nested tables. A value that is not TOML is taken as text."""
    overrides: Table = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        keys = [key.strip() for key in name.split(".")]
        if not equals or not all(keys):
            raise InputError(f"--set {assignment}: not an assignment; write --set section.key=value")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text.strip()
        for key in reversed(keys):
            value = {key: value}
        overrides = merge(overrides, value)
    return overrides


def nested(overrides: Mapping[str, Any]) -> Table:
    """Turn keys such as "filter.particles" into tables, and NumPy's numbers and arrays into Python's."""
    tables: Table = {}
    for name, value in _plain(overrides).items():
        for key in reversed(name.split(".")):
            value = {key: value}
        tables = merge(tables, value)
    return tables


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def merge(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> Table:
    merged = dict(base)
    for key, value in overrides.items():
        both_tables = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = merge(merged[key], value) if both_tables else value
    return merged


def validate(schema: type[S], table: Mapping[str, Any], source: str, section: str = "") -> S:
    """Validate `table`, or raise an `InputError` that names `source`, the key, the cause and the cure."""
    try:
        return schema.model_validate(table)
    except ValidationError as failure:
        # A misspelt key also shows as a missing one, and the misspelling is the cause.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    place = ".".join(str(key) for key in (section, *error["loc"]) if key != "")
    if error["type"] == "extra_forbidden":
        problem = f"no such setting; {suggest(str(error['loc'][-1]), _keys_at(schema, error['loc'][:-1]))}"
    elif error["type"] == "missing":
        problem = "it is missing; add it"
    elif error["type"] == "value_error":
        problem = str(error["ctx"]["error"])
    else:
        problem = f"{error['input']!r:.40} will not do; {error['msg'].replace('Input should', 'it should')}"
    raise InputError(": ".join(part for part in (source, place, problem) if part))


def suggest(word: str, known: Iterable[str]) -> str:
    """The cure for an unknown name: the nearest known one, or all of them."""
    names = list(known)
    if nearest := difflib.get_close_matches(word, names, n=1):
        return f"did you mean {nearest[0]}?"
    return f"choose from {', '.join(names)}" if names else "remove it"


def _keys_at(schema: Any, location: tuple[int | str, ...]) -> list[str]:
    for key in location:
        field = getattr(schema, "model_fields", {}).get(key)
        schema = field.annotation if field else next(reversed(getattr(schema, "__args__", [None])))
    return list(getattr(schema, "model_fields", ()))
