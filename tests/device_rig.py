"""A daemon from its intake to its assets, on a clock of its own, so that hours take a moment."""

import json
from collections.abc import Iterable
from datetime import datetime

from pfstream.service.assets.output import AssetOutput
from pfstream.service.config import Flags, load_config
from pfstream.service.mqtt.intake import Intake
from pfstream.service.workers.consumer import JournalConsumer

EPOCH = 1_700_000_000
CHEAP = ("filter.particles=50", "prediction.paths=20")

Message = tuple[float, str, str]
"""The time in seconds, the topic and the payload."""


class DeviceRig:
    """Its broker retains every device's message, as ESPHome and OVMS ask."""

    def __init__(self, adapter: str, *settings: str, model: str = "lfp-12v") -> None:
        self.config = load_config(None, Flags(model, adapters=[adapter], assignments=settings))
        self.intake, self.consumer = Intake(self.config), JournalConsumer(self.config)
        self.now = self._listening_since = 0.0
        self.retained: dict[str, str] = {}
        self.samples: list[dict] = []
        self.stale_at: list[float] = []
        self.state: dict = {}
        self._checkpoints = {}

    def play(self, messages: Iterable[Message], until: float = 0.0) -> "DeviceRig":
        for t, topic, text in sorted(messages):
            self._wait(t)
            if not topic.startswith("pfstream/"):
                self.retained[topic] = text
            self._track(self.intake.receive(topic, text.encode(), False, EPOCH + t))
        self._wait(until)
        return self

    def restart(self, missed: Iterable[Message], until: float) -> "DeviceRig":
        """Stop now, and start again from the checkpoints at `until`."""
        self._track(self.intake.flush(EPOCH + self.now, everything=True))
        for name in self.consumer.assets:
            self._hear(self.consumer.checkpoint(name))
        self.intake, self.consumer = Intake(self.config), JournalConsumer(self.config)
        for name, saved in self._checkpoints.items():
            assert self.consumer.restore(name, saved, "")[0].is_usable
        self.now = self._listening_since = until
        self.retained |= {topic: text for _, topic, text in sorted(missed)}
        for topic, text in self.retained.items():
            assert self.intake.receive(topic, text.encode(), True, EPOCH + until) == []
        return self

    def _wait(self, until: float) -> None:
        while self.now + 1 <= until:
            self.now += 1
            self._track(self.intake.flush(EPOCH + self.now))
            since, least = EPOCH + self._listening_since, self.config.settings.stale_after_s
            for asset in self.consumer.assets.values():
                self._hear(asset.tick(EPOCH + self.now, since, least))

    def _track(self, entries) -> None:
        for name, entry in entries:
            sample = json.loads(entry.payload)
            t = datetime.fromisoformat(sample["t"]).timestamp() if "t" in sample else entry.arrived
            self.samples.append(sample | {"t": round(t - EPOCH, 3)})
            self.consumer.deliver(name, entry)
        while self.consumer.waiting:
            for output in self.consumer.work().outputs:
                self._hear(output)

    def _hear(self, output: AssetOutput) -> None:
        assert not [event for event in output.events if event.name in ("fault", "sample_refused")]
        self.stale_at += [self.now for event in output.events if event.name == "stale"]
        if output.checkpoint:
            self._checkpoints[output.asset] = output.checkpoint
        for channel, text in output.messages:
            if channel == "state":
                self.state = json.loads(text)
