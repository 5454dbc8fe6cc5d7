"""Notices a device adapter that hears nothing, since a wrong topic otherwise looks like a quiet device."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import structlog

from pfstream.ingest.live.devices import Matches
from pfstream.ingest.live.topics import Device, subscription

# Once its topics have proved right, an adapter may be silent for longer than a parked OVMS is, 1,200 s.
PROVEN_SILENCE_SECONDS = 1800.0
# For a device that is slower still: one lost message raises no alarm.
LONGEST_SILENCES = 2.5

log = structlog.get_logger()


class AdapterStatus(NamedTuple):
    messages: int
    is_silent: bool


@dataclass
class AdapterWatch:
    name: str
    device: Device
    matches: Matches
    first_silence: float
    """The seconds allowed until any message has matched."""
    is_silent: bool = False
    _counted: int = 0
    _since: float | None = None
    _longest: float = 0.0

    @property
    def status(self) -> AdapterStatus:
        return AdapterStatus(self.matches.live, self.is_silent)

    def pause(self) -> None:
        """Silence means nothing without a broker, so it is counted anew from the next `check`."""
        self._since, self.is_silent = None, False

    def check(self, now: float) -> None:
        """Call this often while subscribed."""
        silence = 0.0 if self._since is None else now - self._since
        if self._since is None or self.matches.live > self._counted:
            if self.is_silent:
                log.info("adapter hears its device", adapter=self.name)
            self._counted, self._since, self.is_silent = self.matches.live, now, False
            self._longest = max(self._longest, silence)
        elif silence > self._allowed_silence() and not self.is_silent:
            self.is_silent = True
            log.warning("adapter has matched no message", adapter=self.name, **self._explain(silence))

    def _allowed_silence(self) -> float:
        if not (self.matches.live or self.matches.retained):
            return self.first_silence
        return max(self.first_silence, PROVEN_SILENCE_SECONDS, LONGEST_SILENCES * self._longest)

    def _explain(self, silence: float) -> Mapping[str, object]:
        cures = [
            "unless the device reports less often than this, check that it is on and uses this broker",
            f"compare its topics (mosquitto_sub -v -t '#') with adapters.{self.name}.readings",
            "let this user read them in the broker's access list",
        ]
        if alive := self.device.keep_alive:
            topics = ", ".join(map(subscription, alive.publish))
            cures += [f"let it write the keep-alive, {topics}", "name the device in keep_alive.assets"]
        listened = dict.fromkeys(subscription(reading.topic) for reading in self.device.readings.values())
        return {"seconds": round(silence), "topics": list(listened), "cure": "; ".join(cures)}
