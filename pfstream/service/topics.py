"""The MQTT topics: `<prefix>/<asset>/<channel>` and `<prefix>/status`."""

from dataclasses import dataclass
from typing import Annotated, Literal, get_args

from pydantic import AfterValidator

from pfstream.ingest.live.topics import LONGEST_NAME, is_asset_id

Inbound = Literal["sample", "command"]
Outbound = Literal["state", "prediction", "event"]

INBOUND: tuple[Inbound, ...] = ("sample", "command")


def is_prefix(text: str) -> bool:
    return len(text) <= LONGEST_NAME and text[:1] != "$" and all(map(is_asset_id, text.split("/")))


def _can_start_a_topic(prefix: str) -> str:
    if not is_prefix(prefix):
        raise ValueError(f"{prefix!r:.40} cannot start a topic; write words joined by /, without + # $")
    return prefix


Prefix = Annotated[str, AfterValidator(_can_start_a_topic)]


@dataclass(frozen=True)
class Topics:
    prefix: str

    @property
    def status(self) -> str:
        return f"{self.prefix}/status"

    def of(self, asset: str, channel: Inbound | Outbound) -> str:
        return f"{self.prefix}/{asset}/{channel}"

    def channel(self, topic: str) -> str | None:
        """The channel of one of the daemon's own topics, whatever its asset's id; None for any other."""
        channel = topic.removeprefix(f"{self.prefix}/").partition("/")[2]
        is_ours = topic.startswith(f"{self.prefix}/") and channel in (*INBOUND, *get_args(Outbound))
        return channel if is_ours else None

    def parse(self, topic: str) -> tuple[str, Inbound] | None:
        """The asset and channel of an inbound topic; None for any other topic."""
        asset, _, channel = topic.removeprefix(f"{self.prefix}/").partition("/")
        if channel in INBOUND and topic.startswith(f"{self.prefix}/") and is_asset_id(asset):
            return asset, channel
        return None
