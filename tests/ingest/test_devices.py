"""Devices' own topics. The payloads are made up here, in the forms that the manual cites."""

import json
import random
from datetime import datetime
from itertools import pairwise

import pytest
from servers import wait_until

from pfstream.ingest.live.devices import Translator
from pfstream.ingest.live.joining import Ignored, Translated
from pfstream.ingest.live.topics import Device, load_device
from pfstream.model import load_model
from pfstream.sample import Sample
from pfstream.tracker import Tracker

EPOCH = 1_700_000_000
AMPS, VOLTS = "shed/sensor/battery_current/state", "shed/sensor/battery_voltage/state"
VENUS = "N/c0619ab1/system/0/Dc/Battery"


def play(translator, *messages):
    """The samples, with `t` in seconds, and the reasons for ignoring, that (t, topic, text) messages give."""
    outcomes = []
    for t, topic, text in messages:
        outcomes += translator.translate(topic, text.encode(), False, EPOCH + t)
    samples = [json.loads(each.payload) for each in outcomes if isinstance(each, Translated)]
    for sample in samples:
        sample["t"] = round(datetime.fromisoformat(sample["t"]).timestamp() - EPOCH, 6)
    return samples, [each.reason for each in outcomes if isinstance(each, Ignored)]


def shipped(name, **overrides):
    return Translator([load_device(name, overrides)])


def own(**table):
    return Translator([Device.model_validate(table)])


@pytest.mark.parametrize("order", [1, -1])
def test_readings_that_arrive_together_are_one_sample_in_either_order(order):
    messages = []
    for t, amps, volts in (0, "1.5", "12.9"), (60, "9", "12.1"):
        pair = [(AMPS, amps), (VOLTS, volts)][::order]
        messages += [(t, *pair[0]), (t + 0.02, *pair[1])]
    assert play(shipped("esphome"), *messages) == (
        [{"t": 0, "current": 1.5, "voltage": 12.9}, {"t": 60, "current": 9, "voltage": 12.1}],
        [],
    )


def test_at_different_rates_the_current_is_held_and_the_voltage_is_not():
    messages = (0, AMPS, "1"), (1, AMPS, "8"), (1.1, VOLTS, "12.9"), (2, AMPS, "3"), (2.7, VOLTS, "12.8")
    translator = shipped("esphome")
    assert play(translator, *messages, (5, VOLTS, "12.7"), (500, VOLTS, "12.5"), (600, AMPS, "2")) == (
        [
            {"t": 0, "current": 1},
            {"t": 1, "current": 8, "voltage": 12.9},
            {"t": 2, "current": 3},
            {"t": 2.7, "current": 3, "voltage": 12.8},
            {"t": 5, "current": 3, "voltage": 12.7},
        ],
        ["incomplete"],
    )
    assert translator.flush(EPOCH + 600.1) == []
    assert json.loads(translator.flush(EPOCH + 602)[0].payload)["current"] == 2


def test_a_hold_that_is_given_is_kept_whatever_the_rhythm():
    messages = (0, AMPS, "1"), (0, VOLTS, "12.9"), (20, VOLTS, "12.8"), (99, VOLTS, "12.7")
    assert play(shipped("esphome"), *messages)[1] == []
    assert play(shipped("esphome", hold_s=10), *messages)[1] == ["incomplete"]


def test_a_device_that_publishes_on_change_keeps_its_charge():
    rng, messages, truth, amps = random.Random(1), [(0, f"{VENUS}/Voltage", '{"value": 52.1}')], 0.0, 0.0
    for t in range(600):
        if t in (0, 599) or rng.random() < 0.1:
            amps = rng.uniform(0, 10) ** 2
            messages.append((t, f"{VENUS}/Current", json.dumps({"value": -amps})))
        truth += amps * (t > 0)
    samples, _ = play(shipped("victron"), *messages, (599.5, f"{VENUS}/Voltage", '{"value": 52}'))
    charge = sum(b["current"] * (b["t"] - a["t"]) for a, b in pairwise(samples))
    assert charge == pytest.approx(truth)
    assert {sample["voltage"] for sample in samples} == {52.1}


@pytest.mark.parametrize("blank", ["nan", "None", "null", "unavailable", "unknown", "", "inf"])
def test_a_blank_voltage_is_left_out_and_a_blank_current_makes_no_sample(blank):
    messages = (0, AMPS, "2"), (0, VOLTS, blank), (1, AMPS, blank), (1, VOLTS, "12")
    assert play(shipped("esphome"), *messages) == ([{"t": 0, "current": 2}], ["incomplete"])


@pytest.mark.parametrize("gone", ['{"value": null}', ""])
def test_a_value_that_is_withdrawn_is_no_longer_held(gone):
    amps, volts = f"{VENUS}/Current", f"{VENUS}/Voltage"
    messages = (0, amps, '{"value": -2}'), (0, volts, '{"value": 52}'), (1, amps, gone)
    samples, _ = play(shipped("victron"), *messages, *((t, volts, '{"value": 51}') for t in (2, 3, 4)))
    assert samples == [{"t": 0, "current": 2, "voltage": 52}]


def retain(translator, topic, text):
    assert [each.reason for each in translator.translate(topic, text.encode(), True, EPOCH)] == ["retained"]


def test_a_retained_value_is_no_sample_but_holds_once_the_device_is_heard():
    translator, car = shipped("ovms"), "ovms/me/leaf/metric/v/b"
    retain(translator, f"{car}/current", "80")
    retain(translator, f"{car}/voltage", "399")
    assert translator.flush(EPOCH + 5000) == []
    volts = [(t, f"{car}/voltage", "380") for t in (5001, 5009)]
    assert play(translator, *volts) == ([{"t": 5001, "current": 80, "voltage": 380}], [])


def test_a_retained_value_yields_to_a_live_one_and_nothing_outlives_a_connection():
    translator, car = shipped("ovms"), "ovms/me/leaf/metric/v/b"
    play(translator, (0, f"{car}/current", "5"))
    retain(translator, f"{car}/current", "80")
    assert play(translator, (0.1, f"{car}/voltage", "380"))[0] == [{"t": 0, "current": 5, "voltage": 380}]
    retain(translator, f"{car}/current", "80")
    translator.start_afresh()
    assert play(translator, *((t, f"{car}/voltage", "380") for t in (20, 30))) == ([], ["incomplete"])


def test_the_retained_voltage_of_a_device_that_sends_everything_is_never_used():
    translator = shipped("esphome")
    retain(translator, VOLTS, "14")
    assert play(translator, (1, AMPS, "2"), (61, AMPS, "2")) == ([{"t": 1, "current": 2}], [])


def test_retained_values_under_a_former_user_name_neither_hold_nor_shut_the_device_out():
    translator = shipped("ovms")
    retain(translator, "ovms/me/leaf/metric/v/b/current", "5")
    for name in ("current", "voltage"):
        retain(translator, f"ovms/former/leaf/metric/v/b/{name}", "99")
    messages = *ovms_update(0, b_voltage=380), *ovms_update(9, b_current=6, b_voltage=379)
    assert play(translator, *messages) == ([{"t": 9, "current": 6, "voltage": 379}], ["incomplete"])


def test_a_heartbeat_repeats_the_inputs_only_if_no_reading_follows_it():
    beats = [(t, "ovms/me/leaf/metric/m/monotonic", str(t)) for t in (0, 10, 20, 30, 40)]
    readings = *ovms_update(10.5, b_current=-20, b_voltage=380), *ovms_update(32, b_current=7, b_voltage=379)
    assert play(shipped("ovms"), *sorted([*beats, *readings])) == (
        [
            {"t": 10.5, "current": -20, "voltage": 380},
            {"t": 20, "current": -20},
            {"t": 32, "current": 7, "voltage": 379},
        ],
        [],
    )


def test_an_optional_reading_rides_along():
    car = "ovms/me/leaf/metric/v/b"
    messages = (0, f"{car}/temp", "7"), (5, f"{car}/current", "80"), (5, f"{car}/voltage", "380")
    assert play(shipped("ovms"), *messages)[0] == [
        {"t": 5, "temperature_c": 7, "current": 80, "voltage": 380}
    ]


def ovms_update(t, **metrics):
    """One update's messages, 10 ms apart, and in the order of their names as the server sends them."""
    return [
        (t + 0.01 * n, f"ovms/me/leaf/metric/v/{name.replace('_', '/')}", str(value))
        for n, (name, value) in enumerate(sorted(metrics.items()))
    ]


def test_a_speed_that_follows_the_voltage_joins_its_sample_and_is_not_held_for_long():
    pack = {"b_current": 80, "b_voltage": 380}
    messages = [
        *ovms_update(0, **pack, p_speed=30, p_odometer=100),
        *ovms_update(60, **pack, p_speed=50, p_odometer=101),
        *ovms_update(120, **pack),
        *ovms_update(180, **pack, p_speed=0),
        *ovms_update(900, **pack),
    ]
    samples, ignored = play(shipped("ovms"), *messages)
    assert not ignored
    assert [(each["t"], each.get("speed_kmh"), each.get("distance_km")) for each in samples] == [
        (0, None, None),
        (60, 50, 101),
        (120, None, 101),
        (180, 0, 101),
        (900, 0, 101),
    ]


def test_a_bad_speed_does_not_cost_a_message_its_other_readings():
    readings = {name: {"topic": "bike", "path": name} for name in ("current", "voltage", "speed_kmh")}
    readings["speed_kmh"]["optional"] = True
    messages = [
        (t, "bike", json.dumps({"current": 5, "voltage": 40, "speed_kmh": speed}))
        for t, speed in enumerate([20, "no fix"])
    ]
    assert play(own(readings=readings, asset="bike"), *messages) == (
        [{"t": 0, "current": 5, "voltage": 40, "speed_kmh": 20}, {"t": 1, "current": 5, "voltage": 40}],
        [],
    )


def test_paths_scale_offset_sign_and_a_fixed_id():
    current = {
        "topic": "bms",
        "path": "a.1.i.ma",
        "scale": 0.001,
        "offset": 0.5,
        "sign": "discharge-negative",
    }
    translator = own(asset="van", readings={"current": current})
    (outcome,) = translator.translate("bms", b'{"a": [0, {"i.ma": "-2500"}]}', False, EPOCH)
    assert (outcome.asset, json.loads(outcome.payload)["current"]) == ("van", 2.0)


@pytest.mark.parametrize(
    ("topic", "text", "reason"),
    [
        ("tele/a/SENSOR", '{"ENERGY": {"Voltage": 230, "Current": 1}}', "no_reading"),
        ("tele/a/SENSOR", '{"INA219": {"Voltage": true, "Current": 1}}', "malformed"),
        ("tele/a/SENSOR", '{"INA219": {"Volt', "malformed"),
        ("tele/a/SENSOR", "[" * 60_000, "malformed"),
        ("tele/a/SENSOR", " " * 70_000, "malformed"),
        ("tele//SENSOR", "{}", "bad_topic"),
        (f"tele/{'a' * 201}/SENSOR", "{}", "bad_topic"),
    ],
    ids=range(7),
)
def test_what_cannot_be_read_is_ignored_with_a_reason(topic, text, reason):
    assert play(shipped("tasmota"), (0, topic, text)) == ([], [reason])


def test_two_devices_behind_one_wildcard_are_not_mixed():
    translator = own(readings={"value": {"topic": "+/pump-{asset}"}})
    assert play(translator, (0, "a/pump-1", "1"), (1, "b/pump-1", "9")) == (
        [{"t": 0, "value": 1}],
        ["ambiguous"],
    )


def test_samples_of_one_instant_get_rising_times():
    samples, _ = play(own(readings={"value": {"topic": "{asset}"}}), *[(0, "pump", "1")] * 3)
    assert samples[0]["t"] < samples[1]["t"] < samples[2]["t"] < 0.001


def test_keep_alives_come_at_their_period_for_a_bounded_number_of_devices():
    translator = Translator([load_device("victron", {"keep_alive": {"assets": ["mine"]}})], most_assets=5)
    assert [len(translator.keep_alives(t)) for t in (0, 19, 20)] == [3, 0, 3]
    for n in range(100):
        assert translator.translate(f"N/{n}/system/0/Serial", b"{}", True, EPOCH) == []
    assert {topic.split("/")[1] for topic, _ in translator.keep_alives(21)} == {"95", "96", "97", "98", "99"}


FAMILIES = {
    "esphome": lambda asset, amps, volts: [
        (f"{asset}/sensor/battery_voltage/state", f"{volts:.2f}"),
        (f"{asset}/sensor/battery_current/state", f"{amps:.3f}"),
    ],
    "tasmota": lambda asset, amps, volts: [
        (
            f"tele/{asset}/SENSOR",
            {
                "Time": "2024-05-01T10:00:00",
                "INA219": {"Id": 40, "Voltage": volts, "Current": amps, "Power": 1},
            },
        )
    ],
    "victron": lambda asset, amps, volts: [
        (f"N/{asset}/system/0/Dc/Battery/Current", {"value": -amps}),
        (f"N/{asset}/system/0/Dc/Battery/Voltage", {"value": volts}),
    ],
    "batmon": lambda asset, amps, volts: [
        (f"{asset}/soc/total_voltage", str(volts)),
        (f"{asset}/soc/current", str(-amps)),
    ],
    "ovms": lambda asset, amps, volts: [
        (f"ovms/me/{asset}/metric/v/b/current", str(amps)),
        (f"ovms/me/{asset}/metric/v/b/voltage", str(volts)),
    ],
}


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_through_mosquitto_gives_the_estimate_of_the_plain_sample(
    family, mosquitto, launch, listen
):
    device = listen(mosquitto.port)
    for message in FAMILIES[family]("pack", 1.0, 41.0):
        device.send(*message, retain=True)
    patient = f"adapters.{family}.join_s=30"  # so that a busy machine cannot part the readings
    daemon = launch("run", "--adapter", family, "--set", patient, "--broker", mosquitto.url).wait_ready()
    for message in FAMILIES[family]("pack", 12.5, 36.25):
        device.send(*message, retain=True)

    state = device.wait_for("pfstream/pack/state", samples=1)
    plain = Tracker(load_model("ebike"), "pack").step(Sample(0, {"current": 12.5, "voltage": 36.25}))
    assert state["estimate"] == plain.state_message()["estimate"]
    assert daemon.metric("pfstream_messages_ignored_total", reason="retained") >= 1


def test_venus_os_is_woken_kept_awake_and_read_when_only_one_value_changes(mosquitto, launch, listen):
    venus = listen(mosquitto.port)
    venus.send("N/c0619ab1/system/0/Serial", {"value": "c0619ab1"}, retain=True)
    often = "adapters.victron.keep_alive.every_s=1"
    launch(
        "run", "--adapter", "victron", "--set", often, "--model", "ebike", "--broker", mosquitto.url
    ).wait_ready()
    wait_until(lambda: len(venus.texts("R/c0619ab1/keepalive")) >= 2, "two keep-alives")
    assert venus.messages("R/c0619ab1/keepalive")[0] == {"keepalive-options": ["suppress-republish"]}
    assert venus.texts("R/c0619ab1/system/0/Dc/Battery/Current")[0] == ""
    venus.send(f"{VENUS}/Current", {"value": -3})
    venus.wait_for("pfstream/c0619ab1/state", samples=1)
