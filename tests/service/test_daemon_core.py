"""The daemon's parts that need no network."""

import asyncio
import json
from itertools import islice

import pytest
from ordeal import MODEL, SETTINGS

from pfstream.ingest.live.payloads import RESET, write_samples
from pfstream.sample import Sample
from pfstream.service.assets.output import AssetSummary
from pfstream.service.config import Flags, load_config
from pfstream.service.http.metrics import Snapshot
from pfstream.service.mqtt.client import Publication
from pfstream.service.mqtt.feed import paced
from pfstream.service.mqtt.publisher import Outbox
from pfstream.service.storage.records import JournalEntry
from pfstream.service.workers.consumer import GROUP_SIZE, JournalConsumer
from pfstream.simulation import simulate
from pfstream.tracker import Tracker
from pfstream.tracker.results import encode

LIFE = list(islice(simulate(MODEL, 1), 150))


class Bench:
    def __init__(self, model: str | None = "linear") -> None:
        self.consumer = JournalConsumer(load_config(None, Flags(model=model, assignments=SETTINGS)))
        self.out: list[tuple[str, str, str]] = []

    def send(self, asset: str, payload: str, channel: str = "sample") -> None:
        self.consumer.deliver(asset, JournalEntry(channel, payload.encode(), 0.0))

    def work(self) -> None:
        while self.consumer.waiting:
            outputs = self.consumer.work().outputs
            self.out += [(output.asset, *message) for output in outputs for message in output.messages]

    def summaries(self) -> list[AssetSummary]:
        return [asset.summary for asset in self.consumer.assets.values()]

    def texts(self, asset: str, channel: str) -> list[str]:
        self.work()
        return [text for *source, text in self.out if source == [asset, channel]]

    def messages(self, asset: str, channel: str) -> list[dict]:
        return [json.loads(text) for text in self.texts(asset, channel) if text]


def test_states_are_thinned_but_the_newest_state_and_every_prediction_go_out():
    tracker = Tracker(MODEL, asset="pump")
    steps = [tracker.step(sample) for sample in LIFE]
    bench = Bench()
    bench.send("pump", write_samples(LIFE))
    states, predictions = bench.texts("pump", "state"), bench.texts("pump", "prediction")
    assert len(states) < len(LIFE)
    assert states[-1] == encode(steps[-1].state_message())
    assert predictions
    assert predictions == [encode(step.prediction_message()) for step in steps if step.predicted]


def test_assets_that_are_served_in_groups_each_give_the_state_that_they_would_alone():
    bench, lives = Bench(), {f"pump{n}": LIFE[: 1 + n % 4] for n in range(GROUP_SIZE + 3)}
    for name, life in lives.items():
        bench.send(name, write_samples(life))
    for name, life in lives.items():
        *_, last = map(Tracker(MODEL, asset=name).step, life)
        assert bench.texts(name, "state")[-1] == encode(last.state_message())


def test_a_busy_asset_does_not_starve_a_quiet_one():
    bench = Bench()
    bench.send("busy", write_samples(LIFE))
    bench.send("quiet", write_samples(LIFE[:1]))
    bench.work()
    assert [asset for asset, channel, _ in bench.out if channel == "state"][:3] == ["busy", "quiet", "busy"]


def test_bad_samples_are_announced_and_counted_and_change_nothing():
    bench = Bench()
    bench.send("pump", "{oops")
    bench.send("pump", '[{"t": 1, "value": 0}, {"t": 1, "value": 0}, 7, {"t": 2, "value": "x"}, {"t": 3}]')
    refusals = [event for event in bench.messages("pump", "event") if event["name"] == "sample_refused"]
    assert [event["t"] for event in refusals] == [None, 1, None, 2]
    assert sum(bench.summaries()[0].refused.values()) == 4

    tracker = Tracker(MODEL, asset="pump")
    tracker.step(Sample(1.0, {"value": 0.0}))
    assert bench.texts("pump", "state")[-1] == encode(tracker.step(Sample(3.0, {})).state_message())


@pytest.mark.parametrize(
    "fields",
    ['"t": NaN, "current": 1', '"t": 1, "current": null', '"t": 1, "current": 1, "voltage": 1' + "0" * 5000],
    ids=["time", "input", "measurement"],
)
def test_what_is_not_finite_is_refused(fields):
    bench = Bench(model="ebike-paper")
    bench.send("bike", f'[{{"t": 0, "current": 1, "voltage": 41}}, {{{fields}}}]')
    assert bench.messages("bike", "state")[-1]["samples"] == 1
    assert bench.summaries()[0].refused == {"not_finite": 1}


def test_a_fault_in_one_tracker_touches_no_other(monkeypatch):
    step = Tracker.filter
    monkeypatch.setattr(Tracker, "filter", lambda self, sample: 1 / 0 if sample.t < 0 else step(self, sample))
    bench = Bench()
    bench.send("cursed", '[{"t": -1, "value": 0}, {"t": 1, "value": 0}]')
    bench.send("pump", write_samples(LIFE[:5]))
    assert bench.messages("cursed", "event")[0]["name"] == "fault"
    assert bench.messages("cursed", "state")[-1]["samples"] == 1
    assert bench.messages("pump", "state")[-1]["samples"] == 5


def test_a_reset_withdraws_the_results_and_lets_time_start_again():
    bench = Bench()
    bench.send("pump", write_samples(LIFE))
    bench.send("pump", '{"command": "rest"}', "command")
    bench.send("pump", RESET, "command")
    assert [event["name"] for event in bench.messages("pump", "event")][-2:] == ["command_refused", "reset"]
    assert bench.texts("pump", "state")[-1] == bench.texts("pump", "prediction")[-1] == ""
    assert b"pfstream_remaining_seconds{" not in Snapshot(bench.summaries(), True, 0, {}).render()
    bench.send("pump", write_samples(LIFE[:2]))
    assert bench.messages("pump", "state")[-1]["t"] == LIFE[1].t


def test_with_nothing_configured_the_first_payload_chooses_the_model():
    bench = Bench(model=None)
    bench.send("bike", '{"t": 0, "current": 7.3, "voltage": 39.1}')
    bench.send("pump", '{"t": 0, "value": 0.1}')
    bench.send("kettle", '{"t": 0, "steam": 1}')
    assert bench.messages("bike", "event")[0]["name"] == "model_guessed"
    assert "voltage or value" in bench.messages("kettle", "event")[0]["message"]
    assert [r.model and r.model.name for r in bench.summaries()] == ["ebike", "linear", None]


def test_remaining_life_in_hours_is_exported_in_seconds():
    bench = Bench()
    bench.send("pump", write_samples(LIFE))
    hours = bench.messages("pump", "state")[-1]["remaining"]["median"]
    (family,) = (f for f in Snapshot(bench.summaries(), True, 0, {}).collect() if "remaining_s" in f.name)
    assert {s.labels["bound"]: s.value for s in family.samples}["median"] == pytest.approx(3600 * hours)


def test_the_outbox_thins_only_states_and_offers_again_what_was_not_confirmed():
    async def scenario():
        outbox = Outbox()

        async def offered():
            return [publication.payload for publication in await outbox.next_batch(10)]

        for channel, payload in ("state", "s1"), ("prediction", "p1"), ("prediction", "p2"), ("state", "s2"):
            outbox.put(Publication(channel, channel, payload))
        assert await offered() == ["p1", "p2", "s2"]
        outbox.put(Publication("event", "event", "e1"))
        outbox.repeat_retained()
        assert await offered() == ["p1", "p2", "s2", "e1"]
        outbox.confirm()
        outbox.repeat_retained()
        assert sorted(await offered()) == ["p2", "s2"]

    asyncio.run(scenario())


def test_a_feed_batches_what_is_due_and_holds_back_what_is_not():
    async def sizes(times, seconds_per_unit):
        return [len(batch) async for batch in paced((Sample(t, {}) for t in times), seconds_per_unit)]

    assert asyncio.run(sizes(range(1200), 0.0)) == [500, 500, 200]
    assert asyncio.run(sizes([100, 100, 105, 101], 0.1)) == [2, 2]
