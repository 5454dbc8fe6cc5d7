"""A store and a cluster that the first release left behind open whole, and go on as that release did."""

import asyncio
import gzip
import json
from pathlib import Path

import pytest
from released_service import load_streams
from servers import wait_until
from store_rig import Rig, sql

FIXTURE = Path(__file__).parents[1] / "fixtures" / "service-v1"
CONFIG = FIXTURE / "daemon.toml"
AS_RELEASED = "prediction.draws=independent"
ALERT = "alerts.soon.within=1000", "alerts.soon.probability=0.5"


def recorded(name):
    return json.loads(gzip.decompress((FIXTURE / f"{name}.json.gz").read_bytes()))


def approximately(value):
    if isinstance(value, dict):
        return {key: approximately(each) for key, each in value.items()}
    if isinstance(value, list):
        return [approximately(each) for each in value]
    return pytest.approx(value, rel=1e-6, abs=1e-9) if isinstance(value, float) else value


def assert_goes_on(actual, expected):
    assert [entry[:2] for entry in actual] == [entry[:2] for entry in expected]
    for (asset, kind, mine), (*_, theirs) in zip(actual, expected, strict=True):
        if asset == "bike" and kind != "event":
            assert_battery_agrees(mine, theirs)
        else:
            added = {"sensor_faults": []} if kind == "state" and theirs else {}
            if kind == "prediction" and theirs:
                added = {"mismatch": "value" if theirs["reason"] == "mismatch" else None}
            assert mine == approximately(theirs and theirs | added)


def assert_battery_agrees(mine, theirs):
    """Its numerics have changed since, so its figures need only agree with the release's."""
    figures = {"estimate", "match", "remaining", "time", "pmf", "beyond_horizon"}
    exact = theirs.keys() - figures
    assert {key: mine[key] for key in exact} == {key: theirs[key] for key in exact}
    assert mine.keys() >= theirs.keys()
    for name, estimate in theirs.get("estimate", {}).items():
        assert mine["estimate"][name]["mean"] == pytest.approx(estimate["mean"], abs=0.25 * estimate["sd"])
    key = "time" if "time" in theirs else "remaining"
    assert theirs[key]["low"] <= mine[key]["median"] <= theirs[key]["high"]


@pytest.fixture
def restart(tmp_path):
    (tmp_path / "store.sqlite").write_bytes(gzip.decompress((FIXTURE / "store.sqlite.gz").read_bytes()))
    return lambda *settings: Rig(tmp_path, AS_RELEASED, *settings, model=None, config=CONFIG)


def published(rig):
    """What the rig has published since the last call, asset by asset."""
    out, rig.out = rig.work().out, []
    return sorted(([asset, kind, text and json.loads(text)] for asset, kind, text in out), key=lambda m: m[0])


def test_the_store_opens_whole_and_goes_on_as_the_release_did(restart, tmp_path):
    rig = restart()
    for step in recorded("store-next"):
        if step["sent"]:
            asset, channel, payload, arrived = step["sent"]
            rig.send(payload, asset=asset, channel=channel, arrived=arrived)
        assert_goes_on(published(rig), step["published"])
        for asset, counts in step["counts"].items():
            summary = rig.summaries[asset]
            assert [summary.accepted, summary.refused, summary.predictions, summary.last_arrival] == counts
    assert sql(tmp_path, "SELECT count(*) FROM set_aside") == [(0,)]


def test_the_first_start_upgrades_every_record_and_keeps_older_releases_out(restart, tmp_path):
    restart().work()
    lines = [blob[8:].partition(b"\n")[0] for (blob,) in sql(tmp_path, "SELECT blob FROM checkpoints")]
    assert [json.loads(line)["version"] for line in lines] == [2] * 5
    assert sql(tmp_path, "PRAGMA user_version") == [(2,)]

    rig, (_, *steps) = restart(), recorded("store-next")
    published(rig)
    for step in steps:
        asset, channel, payload, arrived = step["sent"]
        rig.send(payload, asset=asset, channel=channel, arrived=arrived)
        assert_goes_on(published(rig), step["published"])


def test_one_more_alert_costs_the_pruned_asset_nothing(restart, tmp_path):
    assert sql(tmp_path, "SELECT count(*) FROM journal WHERE asset = 'quiet'") == [(0,)]
    (before,) = (m for *what, m in recorded("store-next")[0]["published"] if what == ["quiet", "state"])
    (after,) = (m for *what, m in published(restart(*ALERT)) if what == ["quiet", "state"])
    assert (after["status"], after["alerts"]["soon"]["on"]) == ("stale", True)
    assert after | {"alerts": {}} == approximately(before | {"sensor_faults": []})
    assert sql(tmp_path, "SELECT count(*) FROM set_aside") == [(0,)]


def test_the_cluster_opens_whole_and_goes_on_as_the_release_did(tmp_path):
    pytest.importorskip("nats")
    from nats_servers import Rig as ClusterRig

    expected = recorded("cluster-next")
    with ClusterRig(tmp_path, 1, str(FIXTURE / "pump.toml"), ["stale_after_s=1e6", AS_RELEASED]) as rig:
        rig.nats.start()
        asyncio.run(load_streams(rig.nats.urls[0], recorded("cluster")))

        def results():
            heard = dict.fromkeys(rig.listener.heard)
            return [[*topic.split("/")[1:], json.loads(text)] for topic, text in heard if '"schema"' in text]

        def wait_for_answers(count):
            wait_until(lambda: sum(kind != "prediction" for _, kind, _ in results()) >= count, "a result")

        rig.bridge(CONFIG), rig.worker(CONFIG)
        wait_for_answers(4)
        # One at a time, so that no state is thinned away.
        for count, (asset, channel, payload) in enumerate(expected["sent"], 5):
            rig.listener.send(f"pfstream/{asset}/{channel}", payload)
            wait_for_answers(count)
        # Every state has gained fields, so each asset's retained results are first sent again.
        later = results()
        for asset, counts in {"bike": (31, 69), "quiet": (9, 40), "renewed": (14, 55)}.items():
            (*_, prediction), (*_, state) = again = [each for each in later if each[0] == asset][:2]
            assert (prediction["number"], state["samples"], state["sensor_faults"]) == (*counts, [])
            assert ("health" in state["estimate"]) == (asset == "bike")
            later = [each for each in later if each not in again]
        assert_goes_on(later, expected["published"])
