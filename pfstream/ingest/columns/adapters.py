"""Adapter files: what a logger's header, or a device's topics, leave unsaid. They hold no code."""

from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PositiveFloat, field_validator

from pfstream.errors import InputError
from pfstream.ingest.columns.motion_titles import MOTION
from pfstream.ingest.columns.titles import READINGS, TIME_UNITS, Column, squash, titled
from pfstream.ingest.options import DateOrder, Sign
from pfstream.settings import Settings, read_toml, suggest, validate

FORMAT = 1

_PACKED = Path(__file__).parents[2] / "_data" / "adapters"
SHIPPED = _PACKED if _PACKED.is_dir() else Path(__file__).parents[3] / "adapters"

Titles = Annotated[
    tuple[str, ...], BeforeValidator(lambda given: [given] if isinstance(given, str) else given)
]


class LogHints(Settings):
    """The `[log]` section. Whatever it leaves out is read from the header."""

    recognise: tuple[Annotated[Titles, Field(min_length=1)], ...] = ()  # a header has all of one group
    columns: Mapping[str, Titles] = {}  # role -> titles, the best first
    ignore: Titles = ()  # columns that are not what their titles suggest
    units: Mapping[str, str] = {}  # role -> the unit of a column that names none
    sign: Sign | None = None
    dates: DateOrder | None = None
    wraps_at_midnight: bool = False
    rates_hz: tuple[PositiveFloat, ...] = ()  # at which a logger with no time column may write
    interval: str | None = None  # the line above the header that gives the seconds between rows

    def recognises(self, columns: Sequence[Column]) -> bool:
        return any(all(titled(columns, title) for title in group) for group in self.recognise)

    @field_validator("units")
    @classmethod
    def _are_known(cls, units: Mapping[str, str]) -> Mapping[str, str]:
        known = {"time": TIME_UNITS} | {role: each.units for role, each in {**READINGS, **MOTION}.items()}
        for role, unit in units.items():
            if role not in known:
                raise ValueError(f"{role} has no unit; {suggest(role, known)}")
            if squash(unit) not in known[role]:
                raise ValueError(f"{unit} is no unit of {role}; {suggest(unit, known[role])}")
        return units


class Adapter(Settings):
    format: Literal[1] = 1
    name: str  # the file's own, unless it says otherwise
    description: str = ""
    source: str = ""  # where the facts come from, and how they were checked
    log: LogHints | None = None
    mqtt: dict[str, Any] | None = None  # validated by the code that reads live devices


def shipped_adapters() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))


def load_adapter(name_or_path: str | Path) -> Adapter:
    """Load a shipped adapter by name, or an adapter file."""
    name = str(name_or_path)
    path = SHIPPED / f"{name}.toml" if name in shipped_adapters() else Path(name)
    if not path.exists():
        cure = suggest(name, shipped_adapters())
        raise InputError(f"{name}: neither an adapter file nor a shipped adapter; check the path, or {cure}")
    table = read_toml(path)
    if isinstance(table.get("format"), int) and table["format"] > FORMAT:
        raise InputError(f"{name}: format {table['format']} is newer than {FORMAT}; upgrade pfstream")
    if isinstance(table.get("log"), dict):
        table["log"] = validate(LogHints, table["log"], name, "log")
    return validate(Adapter, {"name": path.stem, **table}, name)


@cache
def shipped_log_adapters() -> tuple[Adapter, ...]:
    return tuple(adapter for adapter in map(load_adapter, shipped_adapters()) if adapter.log)
