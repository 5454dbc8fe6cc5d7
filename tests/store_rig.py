"""The daemon's store and worker, driven by hand with no network."""

import json
import sqlite3
import time
from contextlib import closing
from pathlib import Path

from ordeal import SETTINGS

from pfstream.ingest.live.payloads import write_samples
from pfstream.service.config import Flags, load_config
from pfstream.service.mqtt.intake import Intake
from pfstream.service.storage.records import JournalEntry
from pfstream.service.storage.store import DATABASE, Store, claim
from pfstream.service.workers.store_worker import StoreWorker


class Rig:
    """A daemon without its broker. A new one on the same folder is a restart after a crash."""

    def __init__(
        self, folder: Path, *settings: str, model: str | None = "linear", config: Path | None = None
    ) -> None:
        cheap = SETTINGS if model == "linear" else ()
        self.config = load_config(config, Flags(model, assignments=(*cheap, *settings), state_dir=folder))
        with claim(folder):
            self.store = Store(folder, durable=False)
        self.worker = StoreWorker(Store(folder, durable=False), self.config)
        self.intake = Intake(self.config, self.store.ids())
        self.out, self.summaries = [], {}

    def send(self, *items, asset="p", channel="sample", arrived=0.0) -> "Rig":
        texts = (item if isinstance(item, str) else write_samples([item]) for item in items)
        self.store.append([(asset, JournalEntry(channel, text.encode(), arrived)) for text in texts])
        return self

    def work(self, listening_since=float("inf"), published=True) -> "Rig":
        outputs = []
        while True:
            self.worker._housekeeping_due = 0
            done = self.worker.work(outputs if published else (), listening_since)
            outputs = done.outputs
            self.out += [message for output in outputs for message in output.addressed()]
            for output in outputs:
                for entry in output.requests:
                    self.store.append(self.intake.admission.admit_request(output.asset, entry, time.time()))
            self.summaries |= {summary.asset: summary for summary in done.summaries}
            if not (outputs or done.has_more):
                return self

    def stop(self) -> None:
        self.work().worker.close([], all_published=True)
        self.store.close()

    def last(self) -> dict[str, str]:
        """What a broker would retain, where an empty payload removes the one before."""
        sent = {channel: text for asset, channel, text in self.out if asset == "p" and channel != "event"}
        return {channel: text for channel, text in sent.items() if text}

    def events(self, name: str) -> list[str]:
        events = (json.loads(text) for _, channel, text in self.out if channel == "event")
        return [event["message"] for event in events if event["name"] == name]


def sql(folder: Path, statement: str) -> list[tuple]:
    with closing(sqlite3.connect(folder / DATABASE, isolation_level=None)) as database:
        return database.execute(statement).fetchall()
