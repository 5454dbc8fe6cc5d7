import json
import math
import pickle
import re
import shlex
import subprocess
from dataclasses import replace
from itertools import islice
from types import SimpleNamespace
from urllib.parse import quote

import numpy as np
import pytest
from browser import PHONE, browser  # noqa: F401
from servers import HOST, free_port, require_program, wait_until
from short_life import CHEAP, KMH, MODEL, ridden, short_life

from pfstream import Sample, Tracker, load_model
from pfstream.ingest.live.payloads import write_samples
from pfstream.reports.health import MOST_ROWS, HealthHistory
from pfstream.reports.history import PAGE_POINTS, LiveHistory, PlotPoint, PlotSampler
from pfstream.service.assets.output import AssetSummary
from pfstream.service.http.server import urgency
from pfstream.simulation import simulate
from pfstream.tracker.results import Estimate, Event, encode

MARKUP = '<img src=x onerror="alert(1)"> {a}%20&?é'


def text_becomes(page, selector, part):
    page.locator(selector).filter(has_text=part).wait_for()


def width_of(page, selector):
    """Of the last match. It is found and measured in one call, because each refresh replaces the charts."""
    return page.evaluate(
        "s => [...document.querySelectorAll(s)].at(-1).getBoundingClientRect().width", selector
    )


def points_of(page, selector):
    """The corners of an SVG path, in pixels from the top left."""
    path = page.locator(selector).evaluate_all("all => all[0].getAttribute('d')")
    return np.array(re.findall(r"([-\d.]+),([-\d.]+)", path), float)


def watch_a_part_wear_out(page, daemon, device):
    life, sent = list(simulate(load_model("linear"), 1)), 1
    device.send("pfstream/part/sample", write_samples(life[:sent]))
    wait_until(lambda: daemon.get("/api/assets/part")[0] == 200, "the part")

    def show(count):
        nonlocal sent
        device.send("pfstream/part/sample", write_samples(life[sent:count]))
        sent = count
        text_becomes(page, "#facts", f"Samples{count}")
        return json.loads(daemon.get("/api/assets/part")[1])

    page.evaluate("location.hash = 'asset=part'")
    asset = show(len(life) // 2)
    prediction, revised = asset["prediction"], asset["forecast"]["revised"]
    left = asset["maintenance"]["replace_at"] - asset["t"]
    assert page.inner_text("#advice .answer") == f"Replace in {left / 24:.2g} days of use"
    assert f"{asset['maintenance']['cost_rate']:.3g} per h" in page.inner_text("#advice dl")
    assert prediction["reason"] == "mismatch" and prediction["t"] < asset["t"]
    assert "had stopped matching. Each reading since has revised" in page.inner_text("#why")

    # The answer has been revised, and both charts show the headline's median, not the prediction's.
    median, pmf = asset["remaining"]["median"], revised["pmf"]
    edges = pmf["start"] + pmf["step"] * np.arange(len(pmf["mass"]) + 1)
    assert np.interp(0.5, np.cumsum([0, *pmf["mass"]]), edges) == pytest.approx(median, abs=pmf["step"] / 2)
    assert abs(prediction["time"]["median"] - asset["t"] - median) > pmf["step"]
    past, ahead, limit = (points_of(page, f"#state .line.{part}") for part in ("past", "ahead", "interval"))
    assert ahead[0] == pytest.approx(past[-1], abs=0.2) and (np.diff(ahead[:, 1]) <= 0).all()
    threshold = float(page.get_attribute("#state .limit", "y1"))
    assert ahead[-1, 1] == limit[0, 1] == pytest.approx(threshold, abs=0.1)
    assert np.ptp(ahead[:, 0]) / np.ptp(past[:, 0]) == pytest.approx(
        median / np.ptp(asset["trail"]["age"]), rel=0.01
    )

    show(len(life) - 3)
    assert page.inner_text("#advice .answer") == "Replace now"


def test_a_visitor_follows_the_fleet_from_empty_to_disconnected(browser, launch, listen):  # noqa: F811
    require_program("mosquitto_pub", "mosquitto-clients")
    port = free_port()
    costs = "--set=maintenance.replacement_cost=400", "--set=maintenance.failure_cost=4000"
    daemon = launch("run", "--listen", f"{HOST}:{port}", "--set", "stale_after_s=1", *costs).wait_ready()
    tab = browser.open(f"http://{HOST}:{daemon.port}/")
    page, device = tab.page, listen(port)

    text_becomes(page, "#command", "mosquitto_pub")
    subprocess.run(shlex.split(page.inner_text("#command")), check=True)
    text_becomes(page, "#name", "my-asset")
    assert page.is_hidden("#welcome")

    ride = list(islice(simulate(load_model("ebike")), 300))
    device.send(f"pfstream/{MARKUP}/sample", write_samples(ride[:100]))
    page.click("#fleet a:has-text('onerror')")
    text_becomes(page, "#facts", "Samples100")
    before = page.inner_text(".summary div")
    device.send(f"pfstream/{MARKUP}/sample", {"t": 99.5, "current": "<b>high</b>"})
    device.send(f"pfstream/{MARKUP}/sample", write_samples(ride[100:]))
    text_becomes(page, "#facts", "Samples300")
    assert page.inner_text(".summary div") != before
    assert page.inner_text("#name") == MARKUP
    assert "sample refused" in page.inner_text("#events")
    assert page.locator("main img, #events b").count() == 0
    fans = [f"#{chart} {part}" for chart in ("state", "load") for part in (".line.past", ".band.ahead")]
    for drawn in ("#pmf .bars", "#state .band.past", "#match .line", "#match .mark", "#voltage .line", *fans):
        assert width_of(page, drawn) > 3, drawn

    asset = json.loads(daemon.get(f"/api/assets/{quote(MARKUP, safe='')}")[1])
    assert asset["remaining"] == device.wait_for(f"pfstream/{MARKUP}/state", samples=300)["remaining"]
    assert asset["prediction"] == device.messages(f"pfstream/{MARKUP}/prediction")[-1]
    assert [entry["asset"] for entry in json.loads(daemon.get("/api/assets?search=MY-")[1])] == ["my-asset"]
    assert len(json.loads(daemon.get("/api/assets?limit=1")[1])) == 1
    paths = ("/api/assets/nobody", "/api/assets?limit=-1", "/page/absent.js")
    assert [daemon.get(path)[0] for path in paths] == [404, 400, 404]
    assert "default-src 'none'" in page.request.get(page.url).headers["content-security-policy"]

    loose = [replace(ride[-1], t=300.0, values={**ride[-1].values, "temperature_c": -40.0})]
    device.send(f"pfstream/{MARKUP}/sample", write_samples(loose))
    text_becomes(page, "#events", "sensor fault")
    assert len(json.loads(daemon.get("/api/assets?search=fault")[1])) == 1
    text_becomes(page, "#warning", "Sensor fault: temperature_c")

    page.fill("#search", "my-")
    text_becomes(page, "#count", "1 of 2 assets")
    page.set_viewport_size({"width": PHONE[0], "height": PHONE[1]})
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE[0]
    page.click("#back")
    page.click("#fleet a")
    text_becomes(page, "#name", "my-asset")
    background = "getComputedStyle(document.documentElement).backgroundColor"
    light = page.evaluate(background)
    page.click("#theme")
    assert page.evaluate(background) != light

    # Samples a hundredth of a second apart, so that their silence soon counts.
    for k in range(12):
        device.send("pfstream/../sample", {"t": k / 100, "current": 7, "voltage": 39})
    page.evaluate("location.hash = 'asset=..'")
    text_becomes(page, "#name", "..")
    text_becomes(page, "#warning", "Stale")
    watch_a_part_wear_out(page, daemon, device)
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE[0]
    assert (tab.errors, tab.foreign_requests) == ([], [])

    daemon.kill()
    text_becomes(page, "#link", "disconnected")
    assert page.is_visible("#trouble")


def test_a_battery_outlives_a_crash_with_what_it_learnt_and_the_page_shows_its_life(
    browser,  # noqa: F811
    launch,
    listen,
    mosquitto,
    tmp_path,
):
    life, device = short_life(14), listen(mosquitto.port)
    arguments = "run", *CHEAP, "--broker", mosquitto.url, "--state-dir", tmp_path / "state"
    often = "--set=store.checkpoint_samples=50"
    daemon = launch(*arguments, often).wait_ready()
    for sample in life[:150]:
        device.send("pfstream/bike/sample", write_samples([sample]))
    device.wait_for("pfstream/bike/state", samples=150)
    daemon.kill()
    daemon = launch(*arguments, often, "--workers", 2).wait_ready()
    device.send("pfstream/bike/sample", write_samples(life[150:]))

    tracker, health, ends = Tracker(MODEL, asset="bike"), HealthHistory(), []
    for step in map(tracker.step, life):
        health.add(step)
        ends += [event.to_message() for event in step.events if event.name == "discharge_ended"]
    state = device.wait_for("pfstream/bike/state", samples=len(life))
    assert state == json.loads(encode(step.state_message()))
    asset = json.loads(daemon.get("/api/assets/bike")[1])
    assert asset["health_history"] == [list(row) for row in health.rows]
    assert asset["health_history"][0][0] == 0 and asset["end_of_life"] == 0.5
    assert any(event.items() >= ends[-1].items() for event in asset["events"])

    tab = browser.open(f"http://{HOST}:{daemon.port}/#asset=bike", PHONE)
    page = tab.page
    text_becomes(page, "#left", f"Full in about {round(state['to_full']['median'] / 60)} min")
    facts = page.text_content("#facts")
    assert f"Health{state['estimate']['health']['mean']:.0%}" in facts
    assert f"Cycles{state['cycles']:.0f}Cycles left{state['life_cycles']['median']:.0f}" in facts
    assert width_of(page, "#health .line.past") > 50
    assert "end of life at 50%" in page.text_content("#health svg")
    assert page.locator("#events .badge", has_text="discharge ended").count() > 1
    assert page.locator("#events .bad").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE[0]
    assert tab.errors == []

    device.send("pfstream/bike/command", {"command": "reset"})
    page.locator("#health").wait_for(state="hidden")


def test_a_vehicle_leads_with_its_range_in_its_units_and_shows_its_plan(browser, launch, listen):  # noqa: F811
    port, mile = free_port(), 1.609344
    daemon = launch("run", *CHEAP, "--listen", f"{HOST}:{port}", "--set=vehicle.units=miles").wait_ready()
    device = listen(port)
    device.send("pfstream/bike/sample", write_samples(ridden(short_life(2))[:6]))
    state = device.wait_for("pfstream/bike/state", samples=6)
    tab = browser.open(f"http://{HOST}:{daemon.port}/#asset=bike", PHONE)
    page = tab.page
    text_becomes(page, "#facts", "Samples6")
    miles = f"{state['range_km']['median'] / mile:.0f} miles"
    assert page.inner_text("#left") == f"About {miles} left" and miles in page.text_content("#fleet")
    assert page.inner_text("#second b") == f"About {state['remaining']['median'] / 60:.0f} min left"
    assert f"{state['wh_per_km'] * mile:.3g} Wh/mile" in page.inner_text("#facts")
    assert width_of(page, "#range .bars") > 50
    assert "miles from here" in page.text_content("#range svg") and page.is_visible("#load .band.ahead")
    assert page.is_hidden("#plan") and page.is_hidden("#advice")

    device.send("pfstream/bike/command", {"command": "plan", "distance_km": 2 * mile})
    soc = device.wait_for("pfstream/bike/plan", status="following")["soc"]["median"]
    text_becomes(page, "#chance", "Over 99% likely to arrive")
    assert f"Distance left2.0 milesCharge on arrival{soc:.0%}" in page.text_content("#plan")
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE[0]
    device.send("pfstream/bike/command", {"command": "plan"})
    page.locator("#plan").wait_for(state="hidden")
    assert tab.errors == []


def test_the_past_is_the_present_discharge_or_charge_with_the_rest_after_it():
    tracker, sampler, history, trails = Tracker(MODEL), PlotSampler(), LiveHistory(), []
    life, charging = short_life(2), []
    for step in map(tracker.step, life):
        history.add(sampler.point(step), step.events, 0.0)
        trails.append(history.to_message()["trail"])
        charging += [step.t] * (step.status == "charging")
    currents = np.array([sample.values["current"] for sample in life])
    began = int(np.argmax(currents < 0))
    used = began + int(np.argmax(currents[began:] > 0))
    charge, ride = trails[used - 1], trails[used + 3]
    assert charge["is_charge"] and charge["mean"][0] < 0.4 and charge["mean"][-1] > 0.95
    assert charge["age"] == [t - charging[0] for t in charging if t < life[used].t]
    assert not ride["is_charge"] and ride["cut_off"] == 30
    assert ride["voltage"]["mean"] == pytest.approx([s.values["voltage"] for s in life[used : used + 4]])


def test_a_vehicles_history_has_the_pmf_of_its_range_and_no_speed_among_its_loads():
    tracker, sampler, history = Tracker(MODEL), PlotSampler(), LiveHistory()
    for step in map(tracker.step, ridden(short_life(2))):
        history.add(pickle.loads(pickle.dumps(sampler.point(step))), step.events, 0.0)
        if step.prediction and step.lasted:
            break
    message = history.to_message()
    assert message["prediction"] == step.prediction_message() and message["prediction"]["range_km"]
    assert message["forecast"]["covered_km"] == pytest.approx(KMH * step.lasted / 3600)
    assert "speed_kmh" in step.prediction.loads and len(message["forecast"]["loads"]) == 1


def test_the_history_of_health_spans_a_long_life_evenly_and_begins_again_with_another_pack():
    def step(cycles, *events):
        health = 1 - cycles / 10_000
        estimate = {"health": Estimate(health, 0.01, health - 0.02, health + 0.02)}
        return SimpleNamespace(cycles=cycles, estimate=estimate, events=events)

    history = HealthHistory()
    for cycles in np.arange(0, 3000, 0.1).tolist():
        history.add(step(cycles))
    cycles, _, mean, _ = np.transpose(history.rows)
    assert MOST_ROWS / 2 <= len(cycles) <= MOST_ROWS
    assert cycles[0] == 0 and np.diff([*cycles, 3000]).max() < 3000 / 40
    assert mean == pytest.approx(1 - cycles / 10_000, abs=1e-4)
    history.add(step(0.0, Event("a", 0, "pack_swapped", "")))
    assert history.rows == ((0, 0.98, 1, 1.02),)


def test_the_demo_repeats_the_address_of_its_page(launch):
    daemon = launch("demo", "--listen", f"{HOST}:{free_port()}").wait_ready()
    wait_until(lambda: daemon.output.count(f"http://{HOST}:{daemon.port}/\n") > 1, "the address, again")


def test_the_most_urgent_come_first_whatever_their_time_unit():
    def report(name, model, left, status="tracking", alert=False):
        state = {"status": status, "remaining": {"median": left}, "alerts": {"near": {"on": alert}}}
        return AssetSummary(name, load_model(model), state)

    reports = [
        report("g", "ebike", 0, "failed"),
        report("f", "linear", 900, alert=True),
        report("1,000 s", "ebike", 1000),
        report("1 h", "linear", 1),
        report("c", "ebike", None),
        report("charging", "ebike", 5, "charging"),
        AssetSummary("d"),
        report("a", "ebike", 5, "stale"),
    ]
    assert sorted(reports[3:] + reports[:3], key=urgency) == reports


def test_a_long_history_stays_small_and_keeps_its_ends_its_worst_match_and_its_mean_load():
    history, count = LiveHistory(), 160 * 128
    for k in range(count):
        point = (float(k), 0.5, 0.4, 0.6, 0.1 if k == 7777 else 0.9)
        events = [Event("a", k, "sample_refused", f"{k} " * 500)]
        history.add(PlotPoint(point, {"current": k % 2}, 0.0, ("age", None), None, 40.0 - k % 2), events, 0.0)
    kept = history.to_message()["trail"]
    assert PAGE_POINTS / 2 <= len(kept["age"]) <= PAGE_POINTS
    assert kept["age"][0] < count / 100 and kept["age"][-1] == count - 1
    assert min(kept["match"]) == 0.1
    assert kept["loads"]["current"] == pytest.approx([0.5] * len(kept["age"]))
    voltage = {bound: column[0] for bound, column in kept["voltage"].items()}
    assert voltage == pytest.approx({"low": 39, "mean": 39.5, "high": 40})
    assert len(pickle.dumps(history)) < 30_000

    history.add(None, [Event("a", None, "reset", "")], 0.0)
    assert history.to_message()["trail"] is None


@pytest.mark.parametrize("name", ["crack", "creep", "fuel-cell", "capacity-fade", "ebike-paper"])
def test_each_load_that_is_forecast_has_a_past_to_draw(name):
    model = load_model(name)
    tracker, sampler, history = Tracker(model), PlotSampler(), LiveHistory()
    for step in map(tracker.step, simulate(model)):
        history.add(pickle.loads(pickle.dumps(sampler.point(step))), step.events, 0.0)
        if step.prediction:
            break
    message = json.loads(json.dumps(history.to_message(), allow_nan=False))
    assert message["forecast"]["loads"].keys() <= message["trail"]["loads"].keys()
    assert math.isfinite(message["trail"]["mean"][-1])
    ahead, low, median, high = np.array(message["forecast"]["outlook"], float).T
    drawn = np.isfinite(median)
    assert ahead[drawn][-1] == pytest.approx(step.remaining.median)
    assert (low[drawn] <= median[drawn]).all() and (median[drawn] <= high[drawn]).all()


def test_the_outlook_is_the_quantiles_of_all_units_failed_or_not():
    """Each unit is a straight line from 0, so a quantile of the rate gives that quantile of the level."""
    parameters = {"value_noise": 0, "rate_noise": 0, "measurement_sd": 1e-4, "rate": 0.01, "rate_sd": 0.002}
    tracker = Tracker(load_model("linear", {"parameters": parameters, "update": {"warmup_samples": 1}}))
    history = LiveHistory()
    history.add(PlotSampler().point(tracker.step(Sample(0.0, {"value": 0.0}))), (), 0.0)
    forecast = history.to_message()["forecast"]
    ahead, *levels = np.array(forecast["outlook"], float).T
    for level, score in zip(levels, (-1.96, 0, 1.96), strict=True):
        drawn = np.isfinite(level)
        assert level[drawn] == pytest.approx(np.minimum((0.01 + score * 0.002) * ahead[drawn], 1), abs=0.04)
    # The survivors' own median is far behind by then.
    assert np.interp(100, *np.array(forecast["fan"])[:, [0, 2]].T) < 0.9


def test_the_forecast_of_a_steady_load_is_that_load():
    tracker = Tracker(load_model("ebike", {"forecast": {"method": "constant"}}))
    for t in range(60):
        step = tracker.step(Sample(t, {"current": 8.0, "voltage": 39.0}))
    ((name, fan),) = step.prediction.loads.items()
    assert 16 <= len(fan) <= 32 and (np.diff(fan[:, 0]) > 0).all() and (np.diff(fan[:, 1:]) >= 0).all()
    assert fan[:, 2] == pytest.approx({"current": 8.0, "power": 8.0 * 39.0}[name], rel=0.05)


def test_a_rig_says_that_it_has_no_trend_until_it_has_one(browser, launch, listen):  # noqa: F811
    port = free_port()
    daemon = launch("run", "--model", "rig", "--listen", f"{HOST}:{port}").wait_ready()
    tab, device = browser.open(f"http://{HOST}:{daemon.port}/"), listen(port)
    life = [Sample(3600.0 * k, {"rms": 1 + max(k - 60, 0) / 20}) for k in range(90)]
    device.send("pfstream/rig/sample", write_samples(life[:60]))
    text_becomes(tab.page, "#facts", "Samples60")
    assert tab.page.inner_text("#left") == "No trend yet"
    assert tab.page.locator("#pmf .bars").count() == 0
    assert "at least 1 h" in tab.page.inner_text("#interval")
    device.send("pfstream/rig/sample", write_samples(life[60:]))
    text_becomes(tab.page, "#left", "About")
    assert tab.errors == []
