"""The MQTT topics: `<prefix>/<asset>/<channel>` and `<prefix>/status`."""

from dataclasses import dataclass
from typing import Literal

Inbound = Literal["sample", "command"]
Outbound = Literal["state", "prediction", "event"]

INBOUND: tuple[Inbound, ...] = ("sample", "command")
LONGEST_NAME = 200
ASSET_RULE = f"use 1 to {LONGEST_NAME} printable characters, without /, + or #"


def is_asset_id(text: str) -> bool:
    return 0 < len(text) <= LONGEST_NAME and text.isprintable() and not set(text) & set("/+#")


def is_prefix(text: str) -> bool:
    return len(text) <= LONGEST_NAME and text[:1] != "$" and all(map(is_asset_id, text.split("/")))


@dataclass(frozen=True)
class Topics:
    prefix: str

    @property
    def status(self) -> str:
        return f"{self.prefix}/status"

    def of(self, asset: str, channel: Inbound | Outbound) -> str:
        return f"{self.prefix}/{asset}/{channel}"

    def parse(self, topic: str) -> tuple[str, Inbound] | None:
        """The asset and channel of an inbound topic; None for any other topic."""
        asset, _, channel = topic.removeprefix(f"{self.prefix}/").partition("/")
        if channel in INBOUND and topic.startswith(f"{self.prefix}/") and is_asset_id(asset):
            return asset, channel
        return None
