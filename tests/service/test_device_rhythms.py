"""Simulated devices whose readings come apart, or only when they change. The clock is simulated too."""

import json
import random
from functools import partial

import pytest
from device_rig import CHEAP, DeviceRig
from structlog.testing import capture_logs

CAR = "ovms/me/leaf/metric"
ROUNDS = 8


def rig(adapter="esphome", *settings):
    return DeviceRig(adapter, *CHEAP, *settings)


def sensor(name, values, times):
    """One ESPHome component. `values` gives the reading of each round."""
    return [(t, f"shed/sensor/battery_{name}/state", f"{values(n):.3f}") for n, t in enumerate(times)]


amps = partial(sensor, "current", lambda n: 5 + n / 10)
volts = partial(sensor, "voltage", lambda n: 13.2 - n / 1000)


def every(period, start=0.0, count=ROUNDS):
    rng = random.Random(start)
    return [10 + start + n * period + rng.uniform(0, 0.2) for n in range(count)]


def rounds(samples):
    """Which round's current and voltage each sample has."""
    return [
        (round(10 * (s["current"] - 5)), round(1000 * (13.2 - s["voltage"])) if "voltage" in s else None)
        for s in samples
    ]


def paired(numbers):
    return [(n, n) for n in numbers]


@pytest.mark.parametrize(("period", "stagger"), [(2, 0.6), (10, 4), (60, 0), (60, 5), (300, 3), (900, 1)])
@pytest.mark.parametrize("sign", [1, -1])
def test_staggered_readings_are_one_sample_a_round_and_stale_only_when_they_stop(period, stagger, sign):
    daemon = rig().play(amps(every(period)) + volts(every(period, sign * stagger)))
    assert (rounds(daemon.samples), daemon.stale_at, daemon.intake.ignored) == (paired(range(ROUNDS)), [], {})
    stopped = daemon.now
    daemon.play([], until=stopped + 6 * period + 30)
    assert daemon.stale_at == [pytest.approx(stopped + max(5 * period, 30), abs=3)]


@pytest.mark.parametrize(("period", "stagger"), [(60, 9), (60, 25), (60, 52), (300, 20), (300, 280)])
def test_a_wide_stagger_is_learnt_and_no_voltage_is_lost_meanwhile(period, stagger):
    daemon = rig().play(amps(every(period)) + volts(every(period, stagger)), until=(ROUNDS + 1) * period)
    found = rounds(daemon.samples)
    assert [voltage for _, voltage in found if voltage is not None] == list(range(ROUNDS))
    # Each voltage has the nearest current, which is the next round's if the stagger is over half a period.
    assert found[-5:-1] == [(n + (stagger > period / 2), n) for n in range(ROUNDS - 5, ROUNDS - 1)]
    assert daemon.stale_at == []


def test_a_speed_and_a_temperature_from_further_components_join_the_sample():
    settings = [
        f"adapters.esphome.readings.{name}.{setting}"
        for name in ("speed_kmh", "temperature_c")
        for setting in (f"topic='{{asset}}/sensor/battery_{name}/state'", "optional=true")
    ]
    others = sensor("speed_kmh", lambda n: n, every(300, 4)) + sensor("temperature_c", float, every(300, 5))
    daemon = rig("esphome", *settings).play(volts(every(300)) + amps(every(300, 2)) + others)
    assert rounds(daemon.samples) == paired(range(ROUNDS))
    found = [(sample["speed_kmh"], sample["temperature_c"]) for sample in daemon.samples[1:]]
    assert found == [(n, n - 1) for n in range(1, ROUNDS)]


@pytest.mark.parametrize("stagger", [3, -3])
@pytest.mark.parametrize("lost", [1, 4])
def test_a_lost_message_costs_only_itself(stagger, lost):
    currents, voltages = amps(every(300)), volts(every(300, stagger))
    del currents[lost], voltages[lost + 2]
    daemon, expected = rig().play(currents + voltages), paired(range(ROUNDS))
    expected[lost], expected[lost + 2] = (lost - 1, lost), (lost + 2, None)
    assert (rounds(daemon.samples), daemon.stale_at) == (expected, [])


@pytest.mark.parametrize(("before", "after", "most_stale"), [(60, 10, 0), (60, 240, 0), (10, 300, 2)])
def test_a_new_rate_and_order_are_followed(before, after, most_stale):
    def times(first, then):
        return every(before, first) + every(after, ROUNDS * before + then)

    daemon = rig().play(amps(times(0, 3)) + volts(times(2, 0)))
    assert rounds(daemon.samples) == paired(range(2 * ROUNDS))
    assert len(daemon.stale_at) <= most_stale and daemon.state["status"] != "stale"
    assert daemon.play([], until=daemon.now + 5 * max(before, after) + 5).state["status"] == "stale"


def test_a_slow_current_holds_for_a_fast_voltage_until_its_sensor_dies():
    daemon = rig().play(amps(every(600, count=3)) + volts(every(120, 2, count=32)))
    # The last current came at 1,210 s, and holds for two and a half of its periods.
    assert rounds(daemon.samples) == [(min(n // 5, 2), n) for n in range(23)]
    assert daemon.intake.ignored["incomplete"] and daemon.state["status"] == "stale"


@pytest.mark.parametrize("stagger", [2, -2])
@pytest.mark.parametrize(("stops", "starts"), [(1211, 1211), (1209, 1209), (1300, 1511), (1300, 4209)])
def test_a_restart_loses_no_live_voltage_and_makes_nothing_stale(stagger, stops, starts):
    messages = amps(every(300, count=18)) + volts(every(300, stagger, 18))
    daemon = rig().play([m for m in messages if m[0] < stops], until=stops)
    daemon.restart([m for m in messages if stops <= m[0] < starts], until=starts)
    daemon.play([m for m in messages if m[0] >= starts])
    heard = [float(text) for t, topic, text in messages if "voltage" in topic and not stops <= t < starts]
    assert [sample["voltage"] for sample in daemon.samples if "voltage" in sample] == heard
    assert (rounds(daemon.samples)[-3:], daemon.stale_at) == (paired([15, 16, 17]), [])


def test_a_device_that_died_while_the_daemon_was_down_turns_stale_despite_its_retained_values():
    daemon = rig().play(amps(every(60)) + volts(every(60, 2))).restart([], until=5000).play([], until=5300)
    assert (len(daemon.samples), daemon.stale_at) == (ROUNDS, [pytest.approx(5150, abs=2)])


def test_a_steady_charge_that_began_before_the_daemon_is_counted():
    daemon = rig("ovms").restart([(0, f"{CAR}/v/b/current", "-15"), (0, f"{CAR}/v/b/voltage", "13.4")], 0)
    beats = [(t, f"{CAR}/m/monotonic", str(t)) for t in range(100, 300, 10)]
    daemon.play([*beats, (100.1, f"{CAR}/v/b/voltage", "13.41"), (250.1, f"{CAR}/v/b/voltage", "13.42")], 300)
    assert [(round(each["t"]), each["current"]) for each in daemon.samples] == [(t, -15) for t, *_ in beats]
    assert [sample["voltage"] for sample in daemon.samples if "voltage" in sample] == [13.41, 13.42]
    assert (daemon.stale_at, daemon.state["status"]) == ([], "charging")
    assert daemon.play([], until=360).state["status"] == "stale"


def direct(times):
    return [(t, "pfstream/shed/sample", json.dumps({"current": 5, "voltage": 13.2})) for t in times]


def test_a_device_that_sends_in_bursts_is_known_by_its_pauses_even_after_a_restart():
    bursts = [direct(range(600 * n, 600 * n + 7)) for n in range(6)]
    daemon = rig().play(message for burst in bursts[:3] for message in burst)
    assert len(daemon.stale_at) == 2  # until a pause has recurred, it is an outage
    daemon.restart([], until=1210).play([*bursts[3], *bursts[5]], until=7000)
    assert len(daemon.stale_at) == 3 and daemon.stale_at[-1] == pytest.approx(3006 + 2.5 * 594, abs=2)


def test_an_outage_is_not_taken_for_the_rate():
    daemon = rig().play(direct([*range(8), *range(3000, 3008)]), until=3100)
    assert daemon.stale_at == [38, 3038]


def test_a_current_and_a_voltage_sent_as_separate_samples_keep_their_rate_too():
    halves = (0, '{"current": 5}'), (2, '{"voltage": 13.2}')
    messages = [(t, "pfstream/shed/sample", text) for start, text in halves for t in every(60, start)]
    assert rig().play(messages).stale_at == []


def warnings(logs):
    return [entry for entry in logs if entry["event"] == "adapter has matched no message"]


def test_an_adapter_that_matches_nothing_says_so_once_and_recovers():
    daemon, wrong = rig(), [(t, "shed/sensor/shunt/state", "1") for t in range(0, 200, 10)]
    with capture_logs() as logs:
        assert daemon.play(wrong[:3]).intake.adapters == {"esphome": (0, False)}
        assert daemon.play(wrong[3:]).intake.adapters == {"esphome": (0, True)}
        assert daemon.play(amps([200]), until=1900).intake.adapters == {"esphome": (1, False)}
        (warning,) = warnings(logs)
        assert daemon.play([], until=2100).intake.adapters == {"esphome": (1, True)}
    assert warning["topics"] == ["+/sensor/battery_current/state", "+/sensor/battery_voltage/state"]
    assert "adapters.esphome.readings" in warning["cure"] and len(warnings(logs)) == 2


def test_a_retained_reading_proves_the_topics_but_a_serial_number_does_not():
    with capture_logs() as logs:
        rig().restart(amps([0]), until=0).play([], until=600)
        rig("victron").restart([(0, "N/c0619ab1/system/0/Serial", "{}")], until=0).play([], until=600)
    (warning,) = warnings(logs)
    assert warning["adapter"] == "victron" and "R/+/keepalive" in warning["cure"]
