"""History and the record through real servers: the routes, the page and the cluster. Data is simulated."""

import json
from dataclasses import replace
from itertools import pairwise

import pytest
from browser import PHONE, browser  # noqa: F401
from ordeal import CHEAP as LINEAR
from servers import HOST, free_port, wait_until
from short_life import CHEAP, SETTINGS, short_life
from store_rig import Rig

from pfstream import Sample
from pfstream.ingest.live.payloads import write_samples
from pfstream.service.storage.history import Selection, read_history

# 1 January 2030, in Unix seconds.
EPOCH = 1_893_456_000


def undisturbed(folder, life, *settings):
    rig = Rig(folder, *SETTINGS, *settings, model="ebike").send(*life, asset="bike").work()
    return read_history(rig.store.history("bike"), Selection())


def fetch(daemon, path):
    return json.loads(daemon.get(f"/api/assets/{path}")[1])


def lists_of(daemon):
    history = fetch(daemon, "bike/history")
    return {name: history.get(name) for name in ("states", "events", "runs")}


def test_a_killed_daemon_serves_an_undisturbed_history_and_the_page_shows_it(
    browser,  # noqa: F811
    launch,
    listen,
    mosquitto,
    tmp_path,
):
    life, device = [replace(sample, t=sample.t + EPOCH) for sample in short_life(5)], listen(mosquitto.port)
    arguments = "run", *CHEAP, "--broker", mosquitto.url, "--state-dir", tmp_path / "state"
    daemon = launch(*arguments, "--set=store.checkpoint_samples=30").wait_ready()
    for sample in life[:100]:
        device.send("pfstream/bike/sample", write_samples([sample]))
    wait_until(lambda: any(each["samples"] > 50 for each in device.messages("pfstream/bike/state")), "states")
    daemon.kill()
    daemon = launch(*arguments, "--workers", 2).wait_ready()
    device.send("pfstream/bike/sample", write_samples(life[100:]))
    device.wait_for("pfstream/bike/state", samples=len(life))
    whole, record = lists_of(daemon), fetch(daemon, "bike/record")
    assert whole == undisturbed(tmp_path / "calm", life)
    assert (record["runs"], record["past_runs"]) == (5, whole["runs"])
    errors = [abs(each["median"] / run["used"] - 1) for run in whole["runs"] for each in run["answers"]]
    assert record["error"] == pytest.approx(sum(errors) / len(errors), abs=1e-4)
    assert daemon.metric("pfstream_record_coverage_ratio", asset="bike", model="ebike") == record["coverage"]

    hour = fetch(daemon, f"bike/history?from=2030-01-01T01:00:00Z&to={EPOCH + 7200}")
    assert hour["states"] == [state for state in whole["states"] if 3600 <= state["t"] - EPOCH <= 7200] != []
    for query, words in {
        "from=yesterday": "from is not a time",
        "to=nan": "to is not a time",
        "from=5&to=4": "from is later than to",
        "life=-1": "life is not a count",
        "run=1.5": "run is not a count",
    }.items():
        status, body = daemon.get(f"/api/assets/bike/history?{query}")
        assert (status, words in json.loads(body)["error"]) == (400, True)
    assert [daemon.get(f"/api/assets/nobody/{part}")[0] for part in ("history", "record")] == [404, 404]

    tab = browser.open(f"http://{HOST}:{daemon.port}/#asset=bike")
    page = tab.page
    page.locator("#record dl", has_text="5 discharges").wait_for()
    assert f"{record['coverage']:.0%}" in page.inner_text("#record")
    assert (page.locator("#runs tr").count(), page.locator("#was-left .line").count()) == (5, 5)
    assert page.locator("#was .band").bounding_box()["width"] > 200
    assert page.request.post(f"http://{HOST}:{daemon.port}/api/assets/bike/record").status == 405

    page.click("[aria-label='Show run 2']")
    page.locator("#picked", has_text="Run 2").wait_for()
    assert (page.locator("#runs tr").count(), page.locator("#was-left .line").count()) == (1, 1)
    assert page.locator("#log .badge").all_inner_texts() == ["discharge ended", "cut-off reached"]
    page.click("#picked")
    page.select_option("#span", label="Between…")
    page.fill("#from", "2031-01-01T00:00")
    page.locator("#was", has_text="Nothing in this range").wait_for()
    page.select_option("#span", label="Last hour")
    page.locator("#was .line").wait_for()
    assert page.locator("#runs tr").count() == 1
    page.set_viewport_size({"width": PHONE[0], "height": PHONE[1]})
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE[0]
    assert (tab.errors, tab.foreign_requests) == ([], [])


def test_parts_that_keep_failing_unforeseen_raise_an_event_and_the_page_lists_their_lives(
    browser,  # noqa: F811
    launch,
    listen,
):
    port = free_port()
    daemon = launch("run", *LINEAR, "--listen", f"{HOST}:{port}").wait_ready()
    device = listen(port)
    # It drifts as the model expects, and then breaks down.
    life = [Sample(t, {"value": 0.0025 * t + 0.15 * max(t - 50, 0)}) for t in range(70)]
    for _ in range(3):
        device.send("pfstream/pump/sample", write_samples(life))
        device.send("pfstream/pump/command", {"command": "reset"})
    assert "3 of the last 3" in device.wait_for("pfstream/pump/event", name="intervals_missing")["message"]
    wait_until(lambda: daemon.metric("pfstream_intervals_missing", asset="pump"), "the metric")

    tab = browser.open(f"http://{HOST}:{daemon.port}/#asset=pump", PHONE, "dark")
    page = tab.page
    page.locator("#verdict", has_text="The intervals keep missing").wait_for()
    assert "intervals missing" in page.locator("#log .bad").all_inner_texts()
    page.locator("#was", has_text="lives end to end").wait_for()
    spans = page.locator("#was .line").evaluate_all(
        "all => all.map(x => x.getBBox()).map(b => [b.x, b.width])"
    )
    assert len(spans) == 3 and all(x + width <= after + 1 for (x, width), (after, _) in pairwise(spans))
    page.click("[aria-label='Show life 1']")
    page.locator("#picked", has_text="Life 1").wait_for()
    assert page.locator("#log .badge").all_inner_texts() == ["reset", "failure reached"]
    assert tab.errors == []
    page.click("#picked")
    page.select_option("#span", label="Between…")
    page.fill("#from", "9")
    page.fill("#to", "2")
    page.locator("#bad-range", has_text="from is later than to").wait_for()

    record = fetch(daemon, "pump/record")
    device.send("pfstream/pump/command", {"command": "rename", "to": "well"})
    wait_until(lambda: fetch(daemon, "well/record") == record | {"asset": "well"}, "the renamed record")
    device.send("pfstream/well/command", {"command": "forget"})
    wait_until(lambda: daemon.get("/api/assets/well/history")[0] == 404, "the history to go")
    device.send("pfstream/well/sample", write_samples(life[:1]))
    wait_until(lambda: len(fetch(daemon, "well/history").get("states", ())) == 1, "a new history")
    assert fetch(daemon, "well/record")["runs"] == 0


def test_a_cluster_keeps_history_and_record_through_a_kill_and_a_new_seed(tmp_path):
    pytest.importorskip("nats")
    from nats_servers import SEED, Devices
    from nats_servers import Rig as Cluster

    life = short_life(5)
    expected = undisturbed(tmp_path / "calm", life, f"seed={SEED}")
    with Cluster(tmp_path, 1, settings=("cluster.lease_s=1.5", "cluster.partitions=1", *SETTINGS)) as rig:
        rig.nats.start()
        _, worker = rig.bridge(), rig.worker()
        rig.wait_online()
        devices = Devices(rig, ["bike"], life)
        for count in 50, 45:
            devices.send(count)
            devices.wait_caught_up()
        devices.send(len(life) - 95)
        worker.kill()
        worker = rig.worker()
        devices.wait_caught_up()
        assert lists_of(worker) == expected
        assert (record := fetch(worker, "bike/record"))["runs"] == 5

        worker.process.terminate()
        worker.process.wait(60)
        worker = rig.worker("--seed", SEED + 1)
        wait_until(lambda: "partition resumed" in worker.log, "the journal to be tracked again")
        wait_until(lambda: lists_of(worker)["events"][-1]["name"] == "model_changed", "the new seed")
        found = lists_of(worker)
        assert (found | {"events": found["events"][:-1]}, fetch(worker, "bike/record")) == (expected, record)
