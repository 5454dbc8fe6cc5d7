"""`pfstream plan`, after a log and with a real daemon. The ride is simulated."""

import json
import re

import pytest
from short_life import CHEAP, short_ride

from pfstream.cli.plan import describe
from pfstream.service.mqtt.feed import publish_samples

RIDE = short_ride()[:20]
ROUTE = '<gpx><rte><rtept lat="48" lon="11"/><rtept lat="48.1" lon="11"/></rte></gpx>'


@pytest.fixture
def plan(quick_cli, monkeypatch, tmp_path):
    """Run it in this process, beside `ride.csv` and `route.gpx`. Returns the exit code and both outputs."""
    monkeypatch.chdir(tmp_path)
    rows = (f"{s.t},{s.values['current']},{s.values['voltage']},{s.values['speed_kmh']}\n" for s in RIDE)
    (tmp_path / "ride.csv").write_text("time_s,current_a,voltage_v,speed_kmh\n" + "".join(rows))
    (tmp_path / "route.gpx").write_text(ROUTE)

    def run(*arguments):
        result = quick_cli("plan", *arguments, check=False)
        return result.returncode, result.stdout, result.stderr

    return run


def test_a_live_asset_gets_the_answer_that_its_log_does(plan, mosquitto, launch, listen):
    live = "--broker", mosquitto.url, "--asset", "bike"
    listen(mosquitto.port).send("pfstream/bike/plan", {"type": "plan", "id": "old"}, retain=True)
    code, _, said = plan(*live, "--distance-km", 5, "--timeout", 0.2)
    assert code == 1 and "no answer on pfstream/bike/plan" in said

    daemon = launch("run", *CHEAP, "--broker", mosquitto.url).wait_ready()
    assert "no estimate of bike yet" in plan(*live, "--distance-km", 5)[1]
    publish_samples(RIDE, broker_url=mosquitto.url, asset="bike", speed=0)
    journey = "--distance-km", 18, "--climb-m", 250, "--json"
    answer = json.loads(plan(*live, *journey)[1])
    assert answer | {"id": None} == json.loads(plan("ride.csv", *CHEAP, "--asset", "bike", *journey)[1])
    assert 0 < answer["probability"] < 1
    assert json.loads(mosquitto.retained("pfstream/bike/plan")) == answer
    assert json.loads(daemon.get("/api/assets/bike")[1])["plan"] == answer

    assert plan(*live, "--clear")[:2] == (0, "The plan of bike is cleared.\n")
    listen(mosquitto.port).send("pfstream/ups/sample", {"t": 0, "current": 5, "voltage": 41})
    listen(mosquitto.port).send("pfstream/ups/sample", {"t": 1, "current": 5, "voltage": 41})
    code, _, said = plan("--broker", mosquitto.url, "--asset", "ups", "--distance-km", 5)
    assert code == 2 and "neither speed_kmh nor distance_km" in said

    mosquitto.stop()
    code, _, said = plan(*live, "--clear")
    assert code == 1 and "cannot reach the broker" in said


def test_a_route_after_a_log_is_answered_in_words(plan):
    code, words, said = plan("ride.csv", *CHEAP, "--gpx", "route.gpx", "--set", "vehicle.units=miles")
    assert (code, said) == (0, "route.gpx has no elevation, so it is taken as level.\n")
    assert re.fullmatch(
        r"Plan: 6.9 miles.\nYou are .* to arrive: .*\nIf you arrive, .*\n.* \d+ mph.\n", words
    )


@pytest.mark.parametrize(
    ("chance", "words"),
    [
        (1.0, "very likely to arrive: the chance is over 99%"),
        (0.996, "over 99%"),
        (0.83, "are likely to arrive: the chance is 83%"),
        (0.004, "under 1%"),
        (0.0, "very unlikely to arrive: the chance is under 1%"),
    ],
)
def test_it_never_claims_to_be_certain(chance, words):
    answer = {"status": "following", "distance_km": 18, "units": "km", "soc": None, "safe_speed_kmh": 19.9}
    heading, verdict, speed = describe(answer | {"probability": chance}, 250)
    assert heading == "Plan: 18.0 km, 250 m up." and words in verdict and speed.endswith(" 19 km/h.")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--distance-km 5", "either a LOG"),
        ("ride.csv --model ebike", "Give --distance-km"),
        ("ride.csv --distance-km 5", "no model"),
        ("ride.csv --model ebike --clear", "only a daemon"),
        ("ride.csv --model ebike --distance-km nan", "finite"),
        ("ride.csv --model ebike --duration-s 60", "power_w or current"),
        ("ride.csv --model linear --distance-km 5", "only the kind battery"),
        ("ride.csv --model ebike --gpx ride.csv", "not a GPX file"),
        ("ride.csv --model ebike --gpx route.gpx --climb-m 5", "only --speed-kmh"),
    ],
)
def test_bad_usage_is_one_line(plan, arguments, words):
    code, printed, said = plan(*arguments.split())
    assert (code, printed, said.count("\n")) == (2, "", 1) and words in said
