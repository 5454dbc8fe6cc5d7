"""The second release's store, cluster and settings file open whole. All the data is simulated."""

import asyncio
import base64
import json
import zlib
from collections import Counter

import pytest
from released import assert_agrees, assert_holds, assert_keeps_all, read_json
from released_service import (
    NEXT_ARRIVAL,
    SERVICE,
    answers,
    exports,
    load_streams,
    retained,
    send,
    settings_as_read,
    start,
    unpack_store,
)
from servers import wait_until
from store_rig import sql

from pfstream.service.assets.record import read_record, write_record
from pfstream.service.cluster import formats
from pfstream.service.config import Flags, load_config
from pfstream.service.storage.records import Checkpoint

CONFIG = SERVICE / "daemon.toml"
# These have nothing in the journal after their checkpoints that a tracker would take in.
AT_REST = ("cargo-bike", "bike", "pump", "early")
PLAN_FACTS = {"status", "distance_km", "duration_s", "id"}


def assert_record_is_whole(key, saved):
    """All that it holds would be written again."""
    config = load_config(CONFIG, Flags())
    record = read_record(saved, key, config.models, config.settings.seed)
    again = write_record(saved.position, record.state, record.tracker, config.settings.seed)
    (line, _, tracker), (new_line, *_) = (each.blob[8:].partition(b"\n") for each in (saved, again))
    header = json.loads(line)
    # The model is compressed, and so need not give the same bytes. The tracker could not open without it.
    del header["version"], header["model"]
    assert_holds(json.loads(new_line), header, key)
    if tracker:
        assert not record.must_predict
        assert_keeps_all(record.tracker, tracker)


def assert_retained(held, recorded, within):
    for asset, channels in recorded.items():
        assert held[asset].keys() == channels.keys(), asset
        if state := channels.get("state"):
            assert_agrees(held[asset]["state"], state, within)
        if plan := channels.get("plan"):
            assert_holds(held[asset]["plan"], {key: plan[key] for key in plan.keys() & PLAN_FACTS})


def test_every_record_in_the_store_is_whole(tmp_path):
    rows = sql(unpack_store(tmp_path), "SELECT asset, position, blob FROM checkpoints")
    assert len(rows) == 8
    for key, position, blob in rows:
        assert_record_is_whole(key, Checkpoint(position, blob))


def test_the_store_opens_whole_and_goes_on(tmp_path):
    recorded = read_json(SERVICE / "store.json.gz")
    # The key `bike` is the renamed asset's. Retention has removed all of its samples.
    query = "SELECT count(*) FROM journal WHERE asset = 'bike' AND channel = 'sample'"
    assert sql(unpack_store(tmp_path), query) == [(0,)]
    rig = start(tmp_path).work()
    held, answered = retained(rig.out), answers(rig)
    assert held.keys() == recorded["retained"].keys()
    assert_retained(held, recorded["retained"], within=1.0)
    assert_retained(held, {asset: recorded["retained"][asset] for asset in AT_REST}, within=0.1)
    for asset in AT_REST:
        prediction, path = recorded["retained"][asset]["prediction"], f"/api/assets/{asset}"
        assert_holds(held[asset]["prediction"], {key: prediction[key] for key in ("t", "number", "reason")})
        assert_holds(answered[f"{path}/history"], recorded["answers"][f"{path}/history"])
        # The fleet's record includes assets that have just been tracked further.
        assert_holds(answered[f"{path}/record"], recorded["answers"][f"{path}/record"] | {"fleet": {}})
    assert exports(tmp_path) == recorded["exports"]

    assert_retained(retained(send(rig, recorded["sent"], NEXT_ARRIVAL).work().out), recorded["after"], 1.0)
    assert rig.summaries["cargo-bike"].refused == {"duplicate": 1}
    assert sql(tmp_path, "SELECT count(*) FROM set_aside") == [(0,)]


def test_new_settings_cost_the_pruned_pack_nothing(tmp_path):
    before = read_json(SERVICE / "store.json.gz")["retained"]["cargo-bike"]["state"]
    after = retained(start(unpack_store(tmp_path), "filter.particles=90").work().out)["cargo-bike"]["state"]
    assert_agrees(after, before, within=1.0)
    assert after["estimate"]["capacity_ah"]["high"] < 13  # its label says 14


def test_a_settings_file_means_what_it_meant():
    assert_holds(settings_as_read(SERVICE / "every-key.toml"), read_json(SERVICE / "every-key.json.gz"))


def stored(streams, name):
    (messages,) = (each["messages"] for each in streams if each["config"]["name"].endswith(name))
    found = [(each["subject"], each["seq"], base64.b64decode(each["data"])) for each in messages]
    return found if name == "state" else [(*at, zlib.decompress(data)) for *at, data in found if data]


def test_the_clusters_bytes_are_read_as_they_were_meant():
    streams = read_json(SERVICE / "cluster.json.gz")["streams"]
    entries = [
        x.entry for _, seq, data in stored(streams, "journal") for x in formats.read_entries(data, seq)
    ]
    channels = Counter(entry.channel for entry in entries)
    assert [channels[name] for name in ("command", "refusal", "forget", "retrack")] == [4, 1, 2, 2]
    assert all(b'"to"' in entry.payload for entry in entries if entry.channel == "rename")

    results = [each for *_, data in stored(streams, "results") for each in formats.read_results(data)]
    assert ("bike", "cargo-bike", "state") in {(each.asset, each.id, each.channel) for each in results}

    records = [data for subject, _, data in stored(streams, "state") if subject.split(".")[2].isdecimal()]
    assert len(records) == 7
    for key, saved, *_ in map(formats.read_checkpoint, records):
        assert_record_is_whole(key, saved)


def test_the_cluster_opens_whole_and_goes_on(tmp_path):
    pytest.importorskip("nats")
    from nats_servers import Rig

    recorded = read_json(SERVICE / "cluster.json.gz")
    with Rig(tmp_path, 1, "linear") as rig:
        rig.nats.start()
        asyncio.run(load_streams(rig.nats.urls[0], recorded["streams"]))
        _, worker = rig.bridge(CONFIG), rig.worker(CONFIG)
        wait_until(lambda: worker.get("/api/assets/cargo-bike/history")[0] == 200, "the renamed asset")
        assert_holds(json.loads(worker.get("/api/assets/cargo-bike/history")[1]), recorded["history"])

        rig.wait_online()
        for asset, channel, text in recorded["sent"]:
            rig.listener.send(f"pfstream/{asset}/{channel}", text)
        for asset, channels in recorded["after"].items():
            state = channels["state"]
            assert_agrees(
                rig.listener.wait_for(f"pfstream/{asset}/state", samples=state["samples"]), state, 1.0
            )
        assert not [text for _, text in rig.listener.heard if "checkpoint_damaged" in text]
