"""A simulated BMS that sends milliseconds, through Mosquitto to the page."""

import json
from itertools import islice

from browser import browser  # noqa: F401
from servers import HOST

from pfstream import Tracker, load_model, simulate

SMALL = {"filter": {"particles": 100}, "prediction": {"paths": 50}}


def test_the_page_and_metrics_name_a_wrong_unit_until_its_setting_cures_it(
    browser,  # noqa: F811
    launch,
    listen,
    mosquitto,
    tmp_path,
):
    ride, device = list(islice(simulate(load_model("ebike"), 1), 80)), listen(mosquitto.port)
    records = [{"t": 1000 * sample.t, **sample.values} for sample in ride]
    arguments = "run", "--model", "ebike", "--broker", mosquitto.url, "--state-dir", tmp_path / "state"
    arguments += "--set=filter.particles=100", "--set=prediction.paths=50"
    daemon = launch(*arguments).wait_ready()
    device.send("pfstream/bike/sample", json.dumps(records[:60]))
    state = device.wait_for("pfstream/bike/state", samples=60)
    assert (state["status"], state["remaining"], state["energy_wh"]) == ("misconfigured", None, None)

    tab = browser.open(f"http://{HOST}:{daemon.port}/#asset=bike")
    tab.page.locator("#warning.bad").filter(has_text="--set samples.time_unit=ms").wait_for()
    assert tab.page.inner_text("#left") == "Time left is unknown"
    assert tab.page.locator("#asset .good, #fleet .good").count() == 0 and tab.errors == []
    metrics = daemon.get("/metrics")[1]
    assert 'pfstream_misread{asset="bike",cure="samples.time_unit=ms",what="t"} 1' in metrics
    assert "pfstream_remaining_seconds{" not in metrics and "pfstream_failure_risk_ratio{" not in metrics
    assert json.loads(daemon.get("/api/assets/bike")[1])["prediction"] is None

    daemon.process.terminate()
    daemon.process.wait()
    daemon = launch(*arguments, "--set", *state["misread"][0]["settings"]).wait_ready()
    device.send("pfstream/bike/sample", json.dumps(records[60:]))
    state = device.wait_for("pfstream/bike/state", samples=80)
    tracker = Tracker(load_model("ebike", SMALL), "bike")
    assert state == [tracker.step(sample) for sample in ride][-1].state_message()
    tab = browser.open(f"http://{HOST}:{daemon.port}/#asset=bike")
    tab.page.locator("#status.good").wait_for()
    assert tab.page.is_hidden("#warning")
