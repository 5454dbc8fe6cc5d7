import json
import struct
import zlib
from itertools import islice

import numpy as np
import pytest

from pfstream import checkpoint
from pfstream.checkpoint import DamagedCheckpoint, dump, fingerprint, load
from pfstream.checkpoint.layout import Migration
from pfstream.filters import FILTERS
from pfstream.forecast import FORECASTERS
from pfstream.forecast.history import History
from pfstream.model import load_model, shipped_models
from pfstream.simulation import simulate
from pfstream.tracker import Tracker

SMALL = {"filter": {"particles": 100}, "prediction": {"paths": 40}}

OWN_KIND = """
from dataclasses import dataclass
import numpy as np
from pfstream.dynamics.wear.trends import Linear
from pfstream.dynamics.observation import Preprocessor, Notice

@dataclass
class Tally:
    readings: int = 0

class Counting(Preprocessor):
    def __init__(self):
        super().__init__("value", {})
        self.tally = Tally()

    def review(self, particles, weights):
        self.tally.readings += 1
        return [Notice("count", str(self.tally.readings))]

class Own(Linear):
    def preprocessor(self):
        return Counting()
"""


def published(step):
    return json.dumps(step.messages())


def assert_goes_on_alike(model, count=60):
    steady, restored = Tracker(model, "a", 3), load(dump(Tracker(model, "a", 3)), model)
    samples = list(islice(simulate(model, 1), count))
    moments = np.random.default_rng(0).choice(len(samples), 6)
    for number, sample in enumerate(samples):
        assert published(restored.step(sample)) == published(steady.step(sample))
        if number in moments:
            restored = load(dump(restored), model)
            assert published(restored.last) == published(steady.last)
    assert steady.last.prediction
    assert dump(restored) == dump(steady)


def tracking(name="ebike", count=30):
    tracker = Tracker(load_model(name, SMALL))
    for sample in islice(simulate(tracker.model), count):
        tracker.step(sample)
    return tracker


def rewritten(data, old=b"", new=b"", version=1):
    """A checkpoint with its index edited, and a checksum that is right."""
    (length,) = struct.unpack_from("<I", data, 12)
    index = zlib.compress(zlib.decompress(data[16 : 16 + length]).replace(old, new))
    body = struct.pack("<II", version, len(index)) + index + data[16 + length :]
    return b"PFCK" + struct.pack("<I", zlib.crc32(body)) + body


@pytest.mark.parametrize("name", shipped_models())
def test_every_model_goes_on_as_if_it_had_never_stopped(name):
    assert_goes_on_alike(load_model(name, SMALL))


@pytest.mark.parametrize("method", FILTERS)
def test_every_filter_goes_on_alike(method):
    assert_goes_on_alike(load_model("ebike", {**SMALL, "filter": {"particles": 100, "method": method}}))


@pytest.mark.parametrize("method", FORECASTERS)
def test_every_forecaster_goes_on_alike_with_its_caches_and_alerts(method):
    forecast = {"method": method, "lstm_steps": 3, "schedule": {"time": [0, 50], "current": [5, 9]}}
    alerts = {"low": {"within": 5000.0, "probability": 0.1}}
    settings = {"forecast": forecast, "update": {"max_age": 15, "least_age_samples": 0}, "alerts": alerts}
    assert_goes_on_alike(load_model("ebike", SMALL | settings), 100)


def test_a_users_own_monitor_is_kept_and_its_code_is_in_the_fingerprint(tmp_path):
    file = tmp_path / "own.py"
    file.write_text(OWN_KIND)
    model = load_model("linear", {**SMALL, "kind": f"{file}:Own"})
    assert_goes_on_alike(model)
    file.write_text(OWN_KIND.replace("+= 1", "+= 2"))
    assert fingerprint(load_model("linear", {**SMALL, "kind": f"{file}:Own"})) != fingerprint(model)


def test_what_was_shared_stays_shared_and_the_model_is_not_copied():
    model = load_model("ebike", SMALL)
    tracker = load(dump(tracking()), model)
    auto = tracker._outlook._forecasters["power"]
    assert all(member.history is auto.history for member in auto._members.values())
    assert tracker.last.belief is tracker._belief
    assert tracker.last.model is model
    assert auto.settings is model.settings.forecast


def test_any_cut_or_flipped_bit_is_noticed():
    tracker, rng = tracking(), np.random.default_rng(0)
    data = dump(tracker)
    for place in [*range(20), *rng.integers(len(data), size=100)]:
        flipped = bytearray(data)
        flipped[place] ^= 1 << rng.integers(8)
        for damaged in data[:place], bytes(flipped):
            with pytest.raises(DamagedCheckpoint, match="truncated or corrupt"):
                load(damaged, tracker.model)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"version": 2}, "format 2"),
        ({"version": 0}, "format 0"),
        ({"old": b'"_open_sum"', "new": b'"_sum"'}, "History lacks _open_sum"),
        ({"old": b'"_open_sum"', "new": b'"_sum":1,"_open_sum"'}, "History has no _sum"),
        ({"old": b'"based_on"', "new": b'"basis"'}, "Age lacks based_on"),
        ({"old": b"pfstream.forecast.history:History", "new": b"pathlib:Path"}, "not a class of"),
        ({"old": b'"<f8"', "new": b'"|O"'}, "array of object"),
    ],
)
def test_a_layout_that_is_not_ours_is_refused(change, complaint):
    tracker = tracking()
    with pytest.raises(DamagedCheckpoint, match=complaint):
        load(rewritten(dump(tracker), **change), tracker.model)


def test_a_later_release_can_migrate(monkeypatch):
    tracker = tracking()
    old = rewritten(rewritten(dump(tracker), b'"_open_sum"', b'"_sum"'), b":History", b":Log")
    old = rewritten(old, b'"_open_squares"', b'"_gone"')
    migration = Migration(
        classes={"pfstream.forecast.history:Log": "pfstream.forecast.history:History"},
        renamed={History: {"_sum": "_open_sum", "_gone": None}},
        added={History: lambda attributes: {"_open_squares": attributes["_gone"]}},
    )
    monkeypatch.setattr(checkpoint, "FORMAT", 2)
    monkeypatch.setattr(checkpoint, "MIGRATIONS", {1: migration})
    restored = load(old, tracker.model)
    for sample in islice(simulate(tracker.model), 30, 60):
        assert published(restored.step(sample)) == published(tracker.step(sample))


def test_the_fingerprint_follows_what_affects_results():
    usual = fingerprint(load_model("ebike"))
    assert fingerprint(load_model("ebike", {"description": "mine", "simulation": {"step": 3}})) == usual
    changes = [{"hazard": {"threshold": 31.5}}, {"parameters": {"measurement_sd": 0.123}}, SMALL]
    assert len({usual, *(fingerprint(load_model("ebike", change)) for change in changes)}) == 4
    with pytest.raises(DamagedCheckpoint, match="another model"):
        load(dump(tracking()), load_model("ebike"))
