"""Asset ids, and an adapter's `[mqtt]` table, which says where a device publishes each reading."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PositiveFloat, field_validator, model_validator

from pfstream.errors import InputError
from pfstream.ingest.columns.adapters import Titles, load_adapter, shipped_adapters
from pfstream.settings import Settings, merge, validate

ASSET = "{asset}"
LONGEST_NAME = 200
ASSET_RULE = f"use 1 to {LONGEST_NAME} printable characters, without /, + or #"


def is_asset_id(text: str) -> bool:
    return 0 < len(text) <= LONGEST_NAME and text.isprintable() and not set(text) & set("/+#")


def check_pattern(pattern: str) -> str:
    """Raises `ValueError` with advice if this is not a topic like `tele/{asset}/SENSOR`."""
    if not pattern or not pattern.isprintable() or len(pattern) > 5 * LONGEST_NAME:
        raise ValueError(f"{pattern!r:.60} is not a topic; write one like sensors/{ASSET}/current")
    if "#" in pattern or any("+" in level and level != "+" for level in pattern.split("/")):
        raise ValueError(f"{pattern!r:.60} has a wildcard that will not do; use only +, for a whole level")
    if set(pattern.replace(ASSET, "", 1)) & set("{}"):
        raise ValueError(f"{pattern!r:.60} has braces that mean nothing; write {ASSET}, once")
    return pattern


def subscription(pattern: str) -> str:
    return "/".join("+" if ASSET in level else level for level in pattern.split("/"))


def asset_in(topic: str, pattern: str, fixed: str | None = None) -> str | None:
    """Return the topic's `{asset}`, `fixed` if the pattern has none, or None if it does not match."""
    expression = re.escape(pattern).replace(r"\+", "[^/]*").replace(re.escape(ASSET), "([^/]*)")
    if match := re.fullmatch(expression, topic):
        return match[1] if match.lastindex else fixed
    return None


def _usable_id(text: str) -> str:
    if not is_asset_id(text):
        raise ValueError(f"{text!r:.40} cannot be an asset's id; {ASSET_RULE}")
    return text


Pattern = Annotated[str, AfterValidator(check_pattern)]
AssetId = Annotated[str, AfterValidator(_usable_id)]


class Reading(Settings):
    topic: Pattern
    path: Titles = ()
    """Keys and list positions joined by dots; the first path that is found counts. None for a bare number."""
    scale: float = 1.0
    offset: float = 0.0
    sign: Literal["discharge-positive", "discharge-negative"] | None = None
    optional: bool = False
    """An optional reading is added to samples, but never makes one, and none is lost for lack of it."""

    @field_validator("scale")
    @classmethod
    def _keeps_the_reading(cls, scale: float) -> float:
        if not scale:
            raise ValueError("0 would erase the reading; give a factor, such as 0.001 for mA")
        return scale

    def convert(self, number: float) -> float:
        value = number * self.scale + self.offset
        return 0.0 - value if self.sign == "discharge-negative" else value

    def describe(self) -> str:
        parts: list[object] = [self.topic, self.path and f"at {' or '.join(self.path)}"]
        parts += [self.scale != 1 and f"times {self.scale:g}", self.offset and f"plus {self.offset:g}"]
        return ", ".join(part for part in (*parts, self.sign) if isinstance(part, str))


class KeepAlive(Settings):
    """What to publish, again and again, to a device that otherwise falls silent."""

    publish: dict[Pattern, str] = Field(min_length=1)
    every_s: float = Field(ge=1)
    found_on: Pattern | None = None
    """A message here, even a retained one, shows that there is such a device."""
    assets: tuple[AssetId, ...] = ()

    @field_validator("publish")
    @classmethod
    def _has_no_wildcards(cls, publish: dict[str, str]) -> dict[str, str]:
        if any("+" in topic for topic in publish):
            raise ValueError("nothing can be published to a topic with +; write the topic in full")
        return publish


class Device(Settings):
    readings: dict[str, Reading] = Field(min_length=1)
    asset: AssetId | None = None
    """The id for topics that hold none."""
    join_s: float = Field(0.25, ge=0)
    """Readings that arrive within this time were taken together. Their rhythm may make it longer."""
    hold_s: PositiveFloat | None = None
    """How long an input stays valid. None leaves that to its topic's rhythm."""
    on_change: bool = False
    """The device leaves out what has not changed, so a reading stays valid until the next."""
    period_s: PositiveFloat | None = None
    """How often such a device looks for a change."""
    heartbeat: Pattern | None = None
    """A topic on which such a device publishes whenever it looks, even if no reading has changed."""
    keep_alive: KeepAlive | None = None

    @model_validator(mode="after")
    def _can_make_a_sample(self) -> Self:
        if all(reading.optional for reading in self.readings.values()):
            raise ValueError("every reading is optional, so none would make a sample; remove one `optional`")
        if "t" in self.readings:
            raise ValueError("t cannot be a reading, because samples are dated as they arrive; remove it")
        if nameless := [topic for topic in self.topics if ASSET not in topic and self.asset is None]:
            raise ValueError(f'{nameless[0]} names no asset; put {ASSET} in it, or add asset = "ID"')
        if self.asset is not None and all(ASSET in topic for topic in self.topics):
            raise ValueError(f"asset is unused while every topic has {ASSET}; write the topics in full")
        return self

    @property
    def topics(self) -> list[str]:
        others = filter(None, (self.heartbeat, self.keep_alive.found_on if self.keep_alive else None))
        return [*(reading.topic for reading in self.readings.values()), *others]

    def describe(self) -> list[tuple[str, str]]:
        rows = [(name, reading.describe()) for name, reading in self.readings.items()]
        if self.asset:
            rows.append(("asset", self.asset))
        if self.heartbeat:
            rows.append(("heartbeat", self.heartbeat))
        if alive := self.keep_alive:
            rows.append(("keep-alive", f"{', '.join(alive.publish)}, every {alive.every_s:g} s"))
        return rows


def load_device(name_or_path: str, overrides: Mapping[str, Any] | None = None) -> Device:
    """The live part of an adapter. `overrides` are nested like its `[mqtt]` table."""
    table = load_adapter(name_or_path).mqtt
    if table is None:
        live = ", ".join(name for name in shipped_adapters() if load_adapter(name).mqtt)
        raise InputError(f"{name_or_path}: it has no [mqtt] table, so it reads no device; choose from {live}")
    device = validate(Device, table, name_or_path, "mqtt")
    return validate(Device, merge(table, overrides), "") if overrides else device
