"""Templates are rendered with Jinja, as Home Assistant renders them. Home Assistant itself is not run."""

import json
import re
from itertools import islice

import pytest
from jinja2.sandbox import SandboxedEnvironment
from servers import wait_until

from pfstream import load_model
from pfstream.ingest.live.payloads import write_samples
from pfstream.service.assets.output import AssetSummary
from pfstream.service.config import HomeAssistantSettings
from pfstream.service.mqtt.home_assistant import Discovery
from pfstream.service.topics import Topics
from pfstream.simulation import simulate


def render(entry, state):
    variables = {"value": json.dumps(state), "value_json": state} if state else {"value": ""}
    return SandboxedEnvironment().from_string(entry["value_template"]).render(variables)


def introduce(*assets, model="ebike", **settings):
    discovery = Discovery(HomeAssistantSettings(**settings), Topics("pfstream"))
    return list(discovery.introduce(AssetSummary(asset, load_model(model)) for asset in assets))


def test_an_asset_appears_with_its_charge_time_left_and_availability(launch, mosquitto, listen):
    launch("run", "--broker", mosquitto.url, "--set", "home_assistant.discovery=true").wait_ready()
    client = listen(mosquitto.port)
    client.send("pfstream/bike 7/sample", write_samples(list(islice(simulate(load_model("ebike")), 60))))
    wait_until(lambda: any(topic.startswith("homeassistant/") for topic, _ in client.heard), "discovery")
    device = json.loads(mosquitto.retained("homeassistant/device/+/config"))
    state, sensors = client.wait_for(device["state_topic"], samples=60), device["components"]

    assert device["device"]["name"] == "bike 7"
    charge, left = (float(render(sensors[key], state)) for key in ("charge", "time_left_median"))
    assert charge == pytest.approx(100 * state["estimate"]["soc"]["mean"], abs=0.051)
    assert left == pytest.approx(state["remaining"]["median"] / 60, abs=0.051)
    for unknown in (None, state | {"remaining": None}, state | {"remaining": {"high": None}}):
        assert render(sensors["time_left_high"], unknown) == "None"

    assert float(render(sensors["energy_left"], state)) == round(state["energy_wh"]["median"], 2)
    assert float(render(sensors["health"], state)) == round(100 * state["estimate"]["health"]["mean"], 1)
    assert float(render(sensors["cycles"], state)) == round(state["cycles"], 1)
    later = state | {"to_full": {"median": 90.0}, "life_cycles": {"median": 0.0}}
    for key, known in ("time_to_full", "1.5"), ("cycles_left", "0.0"):
        assert [render(sensors[key], each) for each in (later, state, None)] == [known, "None", "None"]
    classes = {key: sensors[key].get("device_class") for key in ("energy_left", "time_to_full", "health")}
    assert classes == {"energy_left": "energy_storage", "time_to_full": "duration", "health": None}

    client.send("pfstream/bike 7/command", {"command": "plan", "duration_s": 600, "current": 5})
    plan = client.wait_for(sensors["plan_chance"]["state_topic"], status="following")
    assert float(render(sensors["plan_charge"], plan)) == round(100 * plan["soc"]["median"])
    cleared = plan | {"status": "cleared", "probability": None}
    assert [render(sensors["plan_chance"], each) for each in (plan, cleared, None)] == [
        "100.0",
        "None",
        "None",
    ]

    daemon, asset = device["availability"]
    assert mosquitto.retained(daemon["topic"]) == "online"
    states = (state, state | {"status": "stale"}, None)
    assert [render(asset, each) for each in states] == ["online", "offline", "offline"]


def test_discovery_is_off_unless_asked_for():
    assert introduce("bike7") == []


def test_any_id_stays_text_and_is_introduced_once():
    names = ["a b", "a.b", "{{ 7 * 7 }}", "<b>é"]
    found = introduce(*names, *names, discovery=True, prefix="ha")
    assert len(found) == len({publication.topic for publication in found}) == len(names)
    for name, publication in zip(names, found, strict=True):
        device = json.loads(publication.payload)
        assert re.fullmatch(r"ha/device/[a-zA-Z0-9_-]+/config", publication.topic)
        assert device["device"]["name"] == name
        assert not any(name in sensor["value_template"] for sensor in device["components"].values())


def test_a_range_is_a_distance_and_is_unknown_without_a_speed():
    (publication,) = introduce("bike", discovery=True)
    sensors = json.loads(publication.payload)["components"]
    moving = {"range_km": {"low": 18.04, "median": 21.26, "high": None}, "wh_per_km": 9.87}
    keys = "range_low", "range_median", "range_high", "consumption"
    assert [render(sensors[key], moving) for key in keys] == ["18.0", "21.3", "None", "9.9"]
    assert {render(sensors[key], dict.fromkeys(moving)) for key in keys} == {"None"}
    kinds = {(sensors[key]["device_class"], sensors[key]["unit_of_measurement"]) for key in keys[:3]}
    assert kinds == {("distance", "km")}


def test_faulty_sensors_are_listed():
    (publication,) = introduce("bike", discovery=True)
    sensor = json.loads(publication.payload)["components"]["sensor_faults"]
    states = {"sensor_faults": ["current", "voltage"]}, {"sensor_faults": []}, None
    assert [render(sensor, each) for each in states] == ["current, voltage", "OK", "None"]


def test_cycles_are_not_a_duration():
    (publication,) = introduce("cell", model="capacity-fade", discovery=True)
    sensors = json.loads(publication.payload)["components"]
    assert not {"charge", "health"} & sensors.keys() and "device_class" not in sensors["time_left_median"]
    assert render(sensors["time_left_median"], {"remaining": {"median": 412.0}}) == "412.0"
