"""The MQTT topics: `<prefix>/<asset>/<channel>` and `<prefix>/status`."""

from dataclasses import dataclass
from typing import Annotated, Literal, get_args

from pydantic import AfterValidator

from pfstream.ingest.live.topics import LONGEST_NAME, is_asset_id

Inbound = Literal["sample", "command"]
Outbound = Literal["state", "prediction", "plan", "event"]

INBOUND: tuple[Inbound, ...] = ("sample", "command")
RETAINED: tuple[Outbound, ...] = ("state", "prediction", "plan")
# A device may send a reset before its first sample, so that is answered. A terminal takes this for a refusal.
NOTHING_TO_RESET = "there is no such asset yet; tracking starts with its first sample"


def _can_start_a_topic(prefix: str) -> str:
    if len(prefix) > LONGEST_NAME or prefix.startswith("$") or not all(map(is_asset_id, prefix.split("/"))):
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

    def split(self, topic: str) -> tuple[str, str] | None:
        """The asset and channel of one of the daemon's own topics, even if the id is bad. Otherwise None."""
        asset, _, channel = topic.removeprefix(f"{self.prefix}/").partition("/")
        is_ours = topic.startswith(f"{self.prefix}/") and channel in (*INBOUND, *get_args(Outbound))
        return (asset, channel) if is_ours else None
