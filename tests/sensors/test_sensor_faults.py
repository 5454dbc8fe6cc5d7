"""Faults that are put into simulated runs, and sound runs that look like faults."""

import json
import math
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import islice

import numpy as np
import pytest
from simulated_fleet import SENSORS, pump

from pfstream import Sample, SampleRefused, Tracker, load_model, simulate
from pfstream.checkpoint import dump, load
from pfstream.fitting.battery.nameplate import from_nameplate
from pfstream.fitting.indicators.choice import Request, learn_machine
from pfstream.fitting.indicators.feature_runs import read_feature_runs
from pfstream.fitting.kinds import fit_logs
from pfstream.ingest.logs import Row, open_log
from pfstream.model import build_model
from pfstream.sensors import sensor_check
from pfstream.settings import merge
from pfstream.simulation.run import simulate_with_truth

QUICK = {"filter": {"particles": 150}, "prediction": {"paths": 60, "steps": 15}}
RARELY = {"update": {"threshold": 0.0, "max_age_share": 0.3}}


@cache
def pack(chemistry="nmc", cells=10, step=15.0, hold=40.0, paths=60):
    simulation = {"step": step, "inputs": {"current": {"low": 4.0, "high": 22.0, "hold": hold}}}
    known = {"capacity_sd": 0.1, "resistance_sd": 0.3, "odd_share": 0.0}
    changes = merge(
        QUICK | RARELY, {"simulation": simulation, "parameters": known, "prediction": {"paths": paths}}
    )
    return build_model(merge(from_nameplate(chemistry, cells, 14.0), changes), "pack")


def ride(model, seed):
    """With the noise and the digits of real sensors."""
    rng = np.random.default_rng(seed)
    return [
        Sample(
            each.t,
            {
                "current": round(each.values["current"] + rng.normal(0, 0.03), 3),
                "voltage": round(each.values["voltage"], 3),
                "temperature_c": round(25 + rng.normal(0, 0.1), 1),
            },
        )
        for each in simulate(model, seed)
    ]


@cache
def wear():
    return load_model("exponential", QUICK | RARELY | {"simulation": {"step": 3.0}})


@cache
def fleet():
    learnt = learn_machine(
        [pump(seed, "bearing") for seed in range(8)], {}, Request(None, "fleet-curve", (), (), {}), abs
    )
    return build_model(merge(learnt.model, QUICK | RARELY), "pumps")


def samples_of(run):
    rows = zip(*(column.tolist() for column in run.values.values()), strict=True)
    return [
        Sample(t, dict(zip(run.values, row, strict=True)))
        for t, row in zip(run.t.tolist(), rows, strict=True)
    ]


FROZEN, ABSENT = "frozen", "absent"


def broken(samples, start, end, **faults):
    """Each named channel is frozen, absent, or reads a number."""
    spoilt = list(samples)
    for k in range(start, min(end, len(samples))):
        values = dict(samples[k].values)
        for name, fault in faults.items():
            values[name] = samples[max(start - 1, 0)].values[name] if fault == FROZEN else fault
        spoilt[k] = replace(samples[k], values={name: x for name, x in values.items() if x != ABSENT})
    return spoilt


def track(model, samples):
    tracker, steps = Tracker(model, seed=1), []
    for sample in samples:
        try:
            steps.append(tracker.step(sample))
        except SampleRefused:
            steps.append(replace(steps[-1], events=()))
    return steps


def said(steps, name):
    return [event.message for step in steps for event in step.events if event.name == name]


def named(model, samples):
    """The faults after each sample, by the stage alone."""
    check, found = sensor_check(model), []
    for sample, before in zip(samples, [samples[0], *samples], strict=False):
        check.judge(sample, sample.t - before.t)
        found.append(check.faults)
    return found


BATTERY_FAULTS = [
    {"current": 635.5},
    {"current": -300.0},
    {"current": 0.0},
    {"current": FROZEN},
    {"current": ABSENT},
    {"current": math.nan},
    {"voltage": FROZEN},
    {"voltage": 0.0},
    {"voltage": 29.0},
    {"voltage": 655.35},
    {"voltage": math.nan},
    {"current": FROZEN, "voltage": FROZEN},
    {"current": 0.0, "voltage": 0.0},
    {"temperature_c": -40.0},
    {"temperature_c": 0.0},
    {"temperature_c": 85.0},
    {"temperature_c": math.nan},
]
WEAR_FAULTS = [{"value": fault} for fault in (FROZEN, ABSENT, math.nan, 9999.0, -999.0, 0.0)]
FLEET_FAULTS = [
    *(
        {name: fault}
        for name, fault in zip((SENSORS[:3] * 2)[:5], (FROZEN, 0.0, math.nan, ABSENT, 999.0), strict=True)
    ),
    dict.fromkeys(SENSORS[:3], FROZEN),
]
CASES = [
    *(("battery", fault) for fault in BATTERY_FAULTS),
    *(("wear", fault) for fault in WEAR_FAULTS),
    *(("fleet", fault) for fault in FLEET_FAULTS),
]


def life_of(kind, seed):
    if kind == "battery":
        return pack(), ride(pack(), seed)
    return (
        (wear(), list(simulate(wear(), seed)))
        if kind == "wear"
        else (fleet(), samples_of(pump(seed, "bearing")))
    )


def check_fault(kind, fault, seed):
    rng, (model, life) = np.random.default_rng(seed), life_of(kind, seed)
    start = int(rng.uniform(0.15, 0.4) * len(life))
    end = start + int(rng.uniform(0.05, 0.3) * len(life))
    steps = track(model, broken(life, start, end, **fault)[: end + 8])
    faults = {message.split()[0] for message in said(steps, "sensor_fault")}
    assert faults <= set(fault) and not said(steps[:start], "sensor_fault")
    assert not {"failure_reached", "pack_swapped", "part_replaced"} & {
        e.name for s in steps for e in s.events
    }
    assert steps[-1].sensor_faults == () and len(said(steps, "sensor_recovered")) == len(
        said(steps, "sensor_fault")
    )
    if not (faults or said(steps, "stopped")):
        # With 60 paths, each end of a 95% interval rests on one or two of them.
        thorough = pack(paths=2000) if kind == "battery" else model
        left = track(thorough, broken(life, start, end, **fault)[:end])[-1].remaining
        truth = life[-1].t - life[end - 1].t
        assert left.low <= truth <= (left.high or math.inf)
    return steps, life[-1].t - steps[-1].t


@pytest.mark.parametrize(("seed", "case"), list(enumerate(CASES, 100)), ids=str)
def test_a_fault_is_named_or_the_interval_holds_the_truth(seed, case):
    steps, truth = check_fault(*case, seed)
    assert 0.4 < steps[-1].remaining.median / truth < 2.5


@pytest.mark.parametrize("fault", [{"current": 0.0}, {"voltage": FROZEN}], ids=str)
def test_one_sensor_is_enough_to_follow_the_charge_with_a_wider_interval(fault):
    life, truth = ride(pack(), 3), [x[0] for _, x in simulate_with_truth(pack(), 3)]
    end = int(0.7 * len(life))
    sound, last = (track(pack(), each[:end])[-1] for each in (life, broken(life, 40, end, **fault)))
    assert last.state_message()["sensor_faults"] == list(fault)
    assert last.estimate["soc"].mean == pytest.approx(truth[end - 1], abs=0.12)
    assert last.remaining.low < life[-1].t - last.t < last.remaining.high
    assert last.remaining.high / last.remaining.low > sound.remaining.high / sound.remaining.low


def flickering(samples, start, name, level, step):
    rng = np.random.default_rng(0)
    return samples[:start] + [
        replace(each, values={**each.values, name: round(level + step * int(rng.integers(-1, 2)), 3)})
        for each in samples[start:]
    ]


@pytest.mark.parametrize("name", ["current", "voltage"])
def test_a_dead_sensor_that_flickers_is_named_until_it_returns(name):
    life = ride(pack(), 3)
    level, step = (0.0, 0.02) if name == "current" else (life[39].values[name], 0.005)
    spoilt = flickering(life, 40, name, level, step)[:150]
    found = named(pack(), spoilt + life[150:160])
    assert set(found[110:150]) == {(name,)} and not any(found[:40] + found[154:])
    last = track(pack(), spoilt)[-1]
    assert last.status == "tracking" and last.remaining.low < life[-1].t - last.t < last.remaining.high


def test_a_shunt_that_is_loose_from_the_start_is_found_by_the_fall_but_a_slight_drain_is_not():
    drain = bench([0.0] * 50 + [7.0] * 300, 3, step=10.0, noise=0.005)
    assert named(pack(), flickering(drain, 0, "current", 0.0, 0.02))[-1] == ("current",)
    slight = bench([0.15] * 400, 3, step=600.0, noise=0.005)
    assert not any(named(pack(), flickering(slight, 0, "current", 0.15, 0.02)))


def test_a_current_in_whole_amperes_or_seldom_refreshed_is_not_a_fault():
    light = bench(0.3 * (1 + np.sin(np.arange(600) / 10)), 3, step=30.0, noise=0.002)
    whole = [replace(s, values={**s.values, "current": float(round(s.values["current"]))}) for s in light]
    assert not any(named(pack(), whole))
    for seed in range(6):
        life = ride(pack(step=5.0, hold=20.0), seed)
        slow = [
            replace(s, values={**s.values, "current": life[k - k % 12].values["current"]})
            for k, s in enumerate(life)
        ]
        assert not any(named(pack(), slow))


def test_a_probe_that_leaps_to_deep_frost_stays_aside_and_one_that_starts_at_0_is_not_blamed():
    life = ride(pack(), 3)[:100]
    assert named(pack(), broken(life, 20, 100, temperature_c=-30.0))[-1] == ("temperature_c",)
    assert named(pack(), broken(life, 20, 100, temperature_c=5.0))[-1] == ()
    assert not any(named(pack(), broken(life, 0, 20, temperature_c=0.0)))


def test_one_round_voltage_is_not_told_to_be_coarse():
    parked = [Sample(10.0 * k, {"current": 0.0, "voltage": 38.0 if k < 20 else 37.99}) for k in range(40)]
    assert not said(track(pack(), parked), "coarse_readings")


def test_a_link_that_freezes_while_the_pack_stands_takes_no_charge():
    life = ride(pack(), 4)
    stood = [replace(life[59], t=life[59].t + 15 * k) for k in range(1, 241)]
    steps = track(pack(), [*life[:60], *stood, *(replace(each, t=each.t + 3600) for each in life[60:80])])
    sound = track(pack(), life[:80])[-1]
    assert steps[299].sensor_faults == ("current", "voltage") and steps[-1].sensor_faults == ()
    for name in ("soc", "capacity_ah"):
        assert steps[-1].estimate[name].mean == pytest.approx(sound.estimate[name].mean, rel=0.08)
    assert steps[-1].cycles == pytest.approx(sound.cycles, abs=0.05)


def test_a_wild_current_at_the_start_is_not_counted():
    life = ride(pack(), 5)[:60]
    steps, sound = track(pack(), broken(life, 0, 2, current=635.5)), track(pack(), life)
    assert steps[-1].cycles == pytest.approx(sound[-1].cycles, abs=0.01)
    assert steps[-1].remaining.median == pytest.approx(sound[-1].remaining.median, rel=0.25)


@pytest.mark.parametrize(("start", "current"), [(0, math.nan), (2, math.nan), (0, 65535.0), (30, 65535.0)])
def test_a_current_that_is_always_refused_is_named_and_guessed(start, current):
    life, tracker, steps = ride(pack(), 5), Tracker(pack()), []
    for sample in broken(life, start, 70, current=current)[:75]:
        with suppress(SampleRefused):
            steps.append(tracker.step(sample))
    assert len(steps) >= 65 and len(said(steps, "sensor_fault")) == 1 and not said(steps, "wrong_unit")
    assert (steps[-6].status, steps[-6].sensor_faults) == ("tracking", ("current",))
    assert steps[-6].remaining.low < life[-1].t - steps[-6].t < (steps[-6].remaining.high or math.inf)
    assert steps[-1].sensor_faults == ()


def test_a_dead_sensor_does_not_fail_a_part():
    life = list(simulate(wear(), 2))[:40]
    steps = track(wear(), [*life, *(Sample(life[-1].t + 10 * k, {"value": math.nan}) for k in range(1, 60))])
    assert (steps[-1].status, steps[-1].sensor_faults) == ("tracking", ("value",))


def test_a_capacity_of_zero_is_no_measurement():
    model = load_model("capacity-fade", QUICK | RARELY)
    steps = track(model, broken(list(islice(simulate(model, 1), 40)), 25, 31, value=0.003))
    assert [step.sensor_faults for step in (steps[28], steps[-1])] == [("value",), ()]
    assert {step.status for step in steps[20:]} == {"tracking"}


def test_a_window_that_repeats_is_a_frozen_link():
    model = load_model("motor", QUICK)
    windows = list(islice(simulate(model, 1), 14))
    steps = track(
        model,
        [
            replace(each, signal=windows[6].signal) if k in (7, 8, 9) else each
            for k, each in enumerate(windows)
        ],
    )
    assert [step.sensor_faults for step in steps[7:13]] == [(), *[("signal",)] * 4, ()]


def bench(currents, digits, step=1.0, soc=0.9, held_v=math.inf, noise=0.0):
    """A cell on a cycler, by Ohm's law. The cycler holds the voltage at `held_v`."""
    rng, (dynamics, samples) = np.random.default_rng(0), (pack().dynamics, [])
    for k, current in enumerate(currents):
        ocv = float(np.interp(soc, dynamics.soc, dynamics.ocv))
        current = max(current, (ocv - held_v) / 0.08)
        soc -= current * step / 3600 / 14
        voltage = (
            min(ocv - 0.08 * current + rng.normal(0, noise), held_v)
            if current > (ocv - held_v) / 0.08 + 0.05
            else held_v
        )
        samples.append(Sample(k * step, {"current": round(current, 2), "voltage": round(voltage, digits)}))
    return samples


@pytest.mark.parametrize(
    "samples",
    [
        bench([1.4] * 3000, 2),
        bench([14.0] * 2500, 4, noise=0.1),
        bench([0.0] * 500 + [28.0] * 300 + [0.0] * 2000, 2),
        bench([*np.random.default_rng(1).uniform(0, 20, 500), *[0.7] * 2000], 2, noise=0.002),
        bench(np.random.default_rng(2).uniform(0, 8, 3000), 0),
        bench([-7.0] * 1500, 3, step=10.0, soc=0.3, held_v=41.0, noise=0.005),
    ],
    ids=[
        "slow and steady",
        "noisy",
        "rest and a pulse",
        "a ride and then a bench",
        "whole volts",
        "held voltage",
    ],
)
def test_a_bench_is_not_a_fault(samples):
    assert not any(named(pack(), samples))


def test_a_current_that_dies_in_a_charge_or_at_rest_is_named():
    charge = bench([-7.0] * 300, 3, step=10.0, soc=0.3, noise=0.005)
    assert named(pack(), broken(charge, 100, 300, current=0.0))[120] == ("current",)
    drain = bench([0.0] * 50 + [7.0] * 300, 3, step=10.0, noise=0.005)
    assert named(pack(), broken(drain, 0, 350, current=0.0))[-1] == ("current",)


def test_a_wild_current_on_a_steady_bench_is_over_when_it_ends_and_leaves_the_voltage_unblamed():
    found = named(pack(), broken(bench([1.4] * 400, 2), 200, 260, current=-655.0))
    assert set(found[200:260]) == {("current",)} and not any(found[263:])


def test_a_real_failure_is_not_a_fault():
    life, rng = ride(pack(), 6), np.random.default_rng(0)
    cut_off = [
        Sample(life[-1].t + k, {**life[-1].values, "current": 0.0, "voltage": 0.0}) for k in range(1, 30)
    ]
    assert not any(named(pack(), [*life, *cut_off]))
    calm = list(simulate(wear(), 2))[:30]
    steps = track(
        wear(), [*calm, *(Sample(calm[-1].t + 3 * k, {"value": rng.normal(8, 0.3)}) for k in range(1, 12))]
    )
    assert steps[-1].status == "failed" and not said(steps, "sensor_fault")


def test_a_sparse_measurement_and_an_input_sent_on_change_are_not_dead():
    samples = [
        Sample(
            each.t,
            {"current": each.values["current"]}
            | ({"voltage": each.values["voltage"]} if k % 25 == 0 else {}),
        )
        for k, each in enumerate(ride(pack(), 7))
    ]
    samples[:3] = [
        replace(each, values={**each.values, "temperature_c": 20.0 + k}) for k, each in enumerate(samples[:3])
    ]
    assert not any(named(pack(), samples))


def test_whole_volts_widen_the_interval_to_hold_the_truth_and_the_cure_is_told():
    model, held = pack(cells=3, step=40.0, hold=1e9), []
    for seed in range(4):
        life = list(simulate(model, seed))
        steps = track(
            model,
            [replace(s, values={**s.values, "voltage": float(round(s.values["voltage"]))}) for s in life],
        )
        (message,) = said(steps, "coarse_readings")
        assert "VoltRes 3" in message and not said(steps, "sensor_fault")
        assert not said(steps[: int(0.93 * len(life))], "failure_reached")
        for step in (steps[int(share * len(life))] for share in (0.3, 0.5, 0.7, 0.85)):
            held.append(step.remaining.low <= life[-1].t - step.t <= step.remaining.high)
    assert np.mean(held) >= 0.85


def test_a_coarse_wear_sensor_is_noticed_in_any_steps():
    model = load_model(
        "linear", QUICK | RARELY | {"parameters": {"measurement_sd": 0.005}, "simulation": {"step": 2.0}}
    )
    life = list(simulate(model, 1))
    steps = track(
        model, [Sample(s.t, {"value": 0.125 * round(s.values["value"] / 0.125)}) for s in life[:-20]]
    )
    (message,) = said(steps, "coarse_readings")
    assert "0.125" in message and "VoltRes" not in message and not said(steps, "sensor_fault")
    for step in steps[len(life) // 2 :: 20]:
        assert step.remaining.low <= life[-1].t - step.t <= (step.remaining.high or math.inf)


@pytest.mark.parametrize("case", [CASES[k] for k in (0, 2, 11, 12, 13, 20, 23)], ids=str)
def test_a_fault_goes_on_from_a_checkpoint(case):
    model, life = life_of(case[0], 1)
    steady, restored = Tracker(model), Tracker(model)
    for k, sample in enumerate(broken(life, 20, 38, **case[1])[:44]):
        restored = load(dump(restored), model) if k > 18 and k % 3 == 0 else restored
        assert json.dumps(restored.step(sample).messages()) == json.dumps(steady.step(sample).messages())
    assert dump(restored) == dump(steady)


def write(path, samples, time="time_s"):
    rows = [(each.t, *each.values.values()) for each in samples]
    np.savetxt(path, rows, "%.6g", ",", header=",".join([time, *samples[0].values]), comments="")
    return path


def test_a_column_that_goes_blank_in_a_log_is_a_dead_channel(tmp_path):
    life = ride(pack(step=5.0), 8)[:450]
    path = write(tmp_path / "a.csv", broken(life, 300, 450, current=math.nan))
    path.write_text(path.read_text().replace("nan", ""))
    rows = open_log(path, measurement="voltage", inputs={"current": None})
    last = track(pack(), [row.sample for row in rows if isinstance(row, Row)])[-1]
    assert (last.t, last.sensor_faults) == (life[-1].t, ("current",))


def test_a_battery_fit_leaves_a_bad_stretch_out(tmp_path):
    life = ride(pack(step=5.0), 8)
    spoilt = broken(
        broken(broken(life, 100, 104, current=635.5), 200, 330, voltage=FROZEN), 400, 450, temperature_c=-40.0
    )
    sound, fit = (fit_logs("battery", [write(tmp_path / "a.csv", each)], 30.0)[1] for each in (life, spoilt))
    assert sum("left out" in note for note in fit.notes[:3]) == 3
    for name, within in ("capacity_ah", 0.05), ("r0", 0.25), ("ocv", 0.01):
        expected, found = (np.median(each.model["parameters"][name]) for each in (sound, fit))
        assert found == pytest.approx(expected, rel=within)


def test_a_wear_fit_does_not_take_a_code_for_the_failure(tmp_path):
    life = list(simulate(wear(), 3))
    (fitted,), fit = fit_logs(
        "exponential", [write(tmp_path / "a.csv", broken(life, 30, 45, value=9999.0), "time_h")], 1.0
    )
    assert "15 reading(s) are left out" in fit.notes[0]
    assert fitted.last_t > 0.9 * life[-1].t


def test_a_fleet_fit_fills_in_a_frozen_sensor(tmp_path):
    run = pump(0)
    spoilt = broken(samples_of(run), 30, 60, pressure=FROZEN)
    (read,), _, notes = read_feature_runs([write(tmp_path / "a.csv", spoilt, "cycle")])
    assert "pressure has read exactly" in notes[0]
    assert np.corrcoef(read.values["pressure"][30:60], run.values["pressure"][30:60])[0, 1] > 0.9
