"""Wrong units and signs, on simulated streams."""

import json
from dataclasses import replace
from functools import cache
from itertools import islice, pairwise

import numpy as np
import pytest

from pfstream import InputError, Sample, SampleRefused, Tracker, load_model, simulate
from pfstream.checkpoint import ChangedModel, dump, load
from pfstream.fitting.battery.nameplate import from_nameplate
from pfstream.ingest.live.payloads import read_sample
from pfstream.model import build_model
from pfstream.settings import merge, parse_overrides
from pfstream.tracker import schemas
from pfstream.tracker.units import UnitCheck

SMALL = {"filter": {"particles": 60}, "prediction": {"paths": 20}}
DATE = 1.76e9


@cache
def model_of(name, *settings):
    return load_model(name, merge(SMALL, parse_overrides(settings)))


@cache
def life_of(name, count=300):
    busy = {"simulation": {"inputs": {"current": {"hold": 4.0}}}} if name == "ebike" else {}
    return list(islice(simulate(load_model(name, busy), 1), count))


def sent(samples, t=1.0, start=0.0, **factors):
    return [
        Sample((start + s.t) * t, {name: x * factors.get(name, 1.0) for name, x in s.values.items()})
        for s in samples
    ]


def feed(tracker, samples):
    steps = []
    for sample in samples:
        try:
            steps.append(tracker.step(sample))
        except SampleRefused:
            continue
    return steps


def news(steps):
    return [e.name for step in steps for e in step.events if e.name.startswith(("wrong", "units"))]


def found_in(model, samples):
    check = UnitCheck(model)
    return [notice for sample in samples for notice in check.judge(sample)], check


MISTAKES = [
    ("ebike", {"t": 1e3}, "samples.time_unit=ms"),
    ("ebike", {"t": 1e6}, "samples.time_unit=us"),
    ("ebike", {"t": 1e9}, "samples.time_unit=ns"),
    ("ebike", {"t": 1e3, "start": DATE}, "samples.time_unit=ms"),
    ("ebike", {"t": 1e9, "start": DATE}, "samples.time_unit=ns"),
    ("ebike", {"current": 1e3}, "samples.current_unit=mA"),
    ("ebike", {"voltage": 1e3}, "samples.voltage_unit=mV"),
    ("ebike", {"current": -1}, "samples.sign=discharge-negative"),
    ("ebike-paper", {"t": 1e3}, "samples.time_unit=ms"),
    ("linear", {"t": 3600, "start": DATE / 3600}, "samples.time_unit=s"),
    ("exponential", {"t": 3600}, "samples.time_unit=s"),
    ("creep", {"t": 86400e3, "start": DATE / 86400}, "samples.time_unit=ms"),
    ("capacity-fade", {"t": 7200, "start": DATE / 7200}, "samples.cycle_s=7200"),
]


@pytest.mark.parametrize(("name", "mistake", "cure"), MISTAKES)
def test_a_mistake_is_named_once_and_shows_no_figure_and_its_setting_cures_it(name, mistake, cure):
    life = life_of(name)[:150]
    wrong = sent(life, **mistake)
    steps = feed(Tracker(model_of(name)), wrong)
    assert len(news(steps)) == 1
    first = next(k for k, step in enumerate(steps) if step.misread)
    assert first < 100 and f"--set {cure}" in steps[first].events[0].message
    assert {(s.status, s.remaining, s.predicted, s.risk(1)) for s in steps[first:]} == {
        ("misconfigured", None, False, None)
    }
    assert schemas.State(**steps[-1].state_message()).misread[0].settings == [cure]

    fields = model_of(name, cure).fields
    read = [read_sample({"t": s.t, **s.values}, fields, 0.0) for s in wrong]
    for ours, true in zip(read, sent(life, start=mistake.get("start", 0.0)), strict=True):
        assert ours.t == pytest.approx(true.t, rel=1e-12) and ours.values == pytest.approx(true.values)
    assert found_in(model_of(name, cure), read)[0] == []


def test_several_mistakes_at_once_are_all_named():
    wrong = sent(life_of("ebike"), t=1e3, start=DATE, current=-1e3, voltage=1e3)
    notices, check = found_in(model_of("ebike"), wrong)
    assert len(notices) == 4 and set(check.found) == {"t", "voltage", "current", "sign"}


def test_a_setting_that_the_sender_no_longer_needs_is_named():
    model = model_of("ebike", "samples.sign=discharge-negative")
    (notice,), _ = found_in(model, sent(life_of("ebike"), current=-1))
    assert "samples.sign=discharge-positive" in notice.message


@pytest.mark.parametrize("mistake", [each[1] for each in MISTAKES[:8] if each[1].get("t", 1) < 1e4])
def test_once_the_sender_is_put_right_nothing_of_the_misread_samples_is_left(mistake):
    model, life = model_of("ebike"), life_of("ebike")
    steps = feed(Tracker(model), sent(life[:120], **mistake) + life[120:])
    assert news(steps)[1:] == ["units_corrected"]
    resumed = next(step.t for step in steps if "units_corrected" in news([step]))
    fresh = feed(Tracker(model), [sample for sample in life if sample.t >= resumed])[-1]
    assert steps[-1].status == "tracking"
    assert (steps[-1].estimate, steps[-1].cycles) == (fresh.estimate, fresh.cycles)


@cache
def ridden():
    """A checkpoint from well into a ride, sampled every 5 s, and the rest of the ride."""
    life, tracker = life_of("ebike", 4000)[::5], Tracker(model_of("ebike"))
    feed(tracker, life[:450])
    return dump(tracker), life[450:]


@pytest.mark.parametrize("mistake", [{"t": 1e3}, {"current": 1e3}, {"voltage": 1e3}, {"current": -1}])
def test_a_mistake_that_begins_later_costs_nothing_that_was_learnt(mistake):
    model, (saved, rest) = model_of("ebike"), ridden()
    tracker = load(saved, model)
    assert feed(tracker, sent(rest[:135], **mistake))[-1].misread
    last = feed(load(dump(tracker), model), rest[135:])[-1]
    unlogged = feed(load(saved, model), rest[135:])[-1]
    assert last.status == "tracking"
    assert (last.age, last.cycles) == pytest.approx((unlogged.age, unlogged.cycles), rel=0.05)
    for name, estimate in unlogged.estimate.items():
        assert estimate.low < last.estimate[name].mean < estimate.high


@pytest.mark.parametrize("factor", [1e3, -1])
def test_a_steady_load_shows_both_the_mistake_and_its_cure(factor):
    steady = {"simulation": {"step": 10.0, "inputs": {"current": {"low": 7.0, "high": 7.01}}}}
    life = list(islice(simulate(load_model("ebike", steady), 1), 260))
    notices, check = found_in(model_of("ebike"), sent(life[:250], current=factor) + life[250:])
    assert len(notices) == 2 and not check.found


@pytest.mark.parametrize(("resting_v", "alarms"), [(32.0, 0), (39.0, 1)])
def test_a_charge_whose_voltage_falls_is_judged_by_the_step_that_began_it(resting_v, alarms):
    rest = [Sample(60.0 * k, {"current": 0.0, "voltage": resting_v}) for k in range(5)]
    steady = [Sample(60.0 * k, {"current": -7.0, "voltage": 38.0 - 0.03 * k}) for k in range(5, 45)]
    assert len(found_in(model_of("ebike"), rest + steady)[0]) == alarms


def test_shallow_cycles_on_a_flat_curve_do_not_add_up_to_an_impossible_charge():
    model, rng = build_model(from_nameplate("lfp", 10, 14.0), "pack"), np.random.default_rng(0)
    currents = np.tile(np.r_[np.linspace(4.0, 10.0, 40), np.full(40, -7.0)], 20).tolist()
    samples = [
        Sample(60.0 * k, {"current": amps, "voltage": rng.normal(33.0 - 0.08 * amps, 0.03)})
        for k, amps in enumerate(currents)
    ]
    assert found_in(model, samples)[0] == []


def test_standby_milliamperes_are_not_taken_for_the_cure():
    rng, wrong = np.random.default_rng(0), sent(life_of("ebike")[:50], current=1e3)
    rest = wrong[-1].values["voltage"] + 0.8
    parked = [
        Sample(t, {"current": float(rng.integers(5, 12)), "voltage": rng.normal(rest, 0.03)})
        for t in range(50, 3000)
    ]
    assert len(found_in(model_of("ebike"), wrong + parked)[0]) == 1


def test_a_small_current_in_milliamperes_is_found_by_the_charge_that_it_would_draw():
    rng = np.random.default_rng(0)
    samples = [Sample(60.0 * k, {"current": 80.0, "voltage": rng.normal(38, 0.02)}) for k in range(40)]
    assert list(found_in(model_of("ebike"), samples)[1].found) == ["current"]


@pytest.mark.parametrize(
    ("chemistry", "cells", "ah"), [("lipo", 1, 0.04), ("lfp", 4, 100), ("nmc", 192, 900)]
)
@pytest.mark.parametrize(
    ("step", "c_rate"), [(0.1, 3.0), (60.0, 0.5), (1000.0, 0.02), (3600.0, 0.04), (86400.0, 1e-3)]
)
def test_no_size_of_pack_or_rate_of_logger_raises_an_alarm(chemistry, cells, ah, step, c_rate):
    load = {"low": 0.2 * c_rate * ah, "high": 1.8 * c_rate * ah, "hold": 3 * step}
    table = merge(
        from_nameplate(chemistry, cells, ah, None),
        {"simulation": {"step": step, "inputs": {"current": load}}},
    )
    model = build_model(table, "pack")
    patient = build_model(merge(table, {"prediction": {"horizon": 1e8}}), "pack")
    life = sent(islice(simulate(patient, 2), 200), start=DATE)
    gaps = [replace(sample, t=sample.t + 4e7 * (k // 30)) for k, sample in enumerate(life)]
    assert found_in(model, life)[0] == found_in(model, gaps)[0] == []


def test_a_lagging_voltage_a_frozen_link_and_a_wrapped_current_raise_no_alarm():
    life = life_of("ebike", 4000)[::5]
    lagging = [Sample(b.t, b.values | {"voltage": a.values["voltage"]}) for a, b in pairwise(life)]
    frozen = life[:100] + [replace(life[100], t=500.0 + 60 * k) for k in range(900)]
    wrapped = life[:600] + [Sample(s.t, s.values | {"current": 6550.0}) for s in life[600:640]]
    assert [found_in(model_of("ebike"), each)[0] for each in (lagging, frozen, wrapped)] == [[], [], []]


@pytest.mark.parametrize("rows", [1, 3, 40])
@pytest.mark.parametrize(
    "code", [{"current": 65535.0}, {"current": -20000.0}, {"current": 5000.0}, {"voltage": 40000.0}], ids=str
)
def test_one_wild_row_or_one_repeated_code_is_no_unit(code, rows):
    life = life_of("ebike", 4000)[:750:5]
    life[60 : 60 + rows] = [Sample(s.t, s.values | code) for s in life[60 : 60 + rows]]
    assert found_in(model_of("ebike"), life)[0] == []


def test_a_code_for_unavailable_is_no_unit_even_at_the_start():
    coded = [Sample(t, {"current": 65535.0, "voltage": 32767.0}) for t in range(20)]
    assert found_in(model_of("ebike"), coded)[0] == []


@pytest.mark.parametrize("mistake", [{"current": 1e3}, {"voltage": 1e3}], ids=str)
def test_a_unit_that_changes_early_in_a_sound_ride_leaves_the_life(mistake):
    life = life_of("ebike", 4000)[:800:5]
    steps = feed(Tracker(model_of("ebike")), life[:80] + sent(life[80:105], **mistake) + life[105:])
    assert news(steps) == ["wrong_unit", "units_corrected"]
    assert steps[-1].age == pytest.approx(life[-1].t, rel=0.05)


def test_a_checkpoint_holds_the_suspicion_and_the_misreading():
    model, life = model_of("linear"), sent(life_of("linear")[:40], start=DATE / 3600)
    steady, restored, steps = Tracker(model), Tracker(model), []
    for sample in life[:15] + sent(life[15:25], t=3600) + life[25:]:
        restored = load(dump(restored), model)
        ours, theirs = feed(restored, [sample]), feed(steady, [sample])
        assert json.dumps([s.messages() for s in ours]) == json.dumps([s.messages() for s in theirs])
        steps += theirs
    assert news(steps) == ["wrong_unit", "units_corrected"] and dump(restored) == dump(steady)
    assert steps[-1].estimate == feed(Tracker(model), life[:15] + life[27:])[-1].estimate


def test_the_setting_rereads_a_life_only_if_all_of_it_was_misread():
    life, cured = life_of("ebike")[:20], model_of("ebike", "samples.voltage_unit=mV")
    tracker = Tracker(model_of("ebike"))
    feed(tracker, sent(life, voltage=1e3))
    with pytest.raises(ChangedModel, match="units"):
        load(dump(tracker), cured)
    saved, rest = ridden()
    tracker = load(saved, model_of("ebike"))
    feed(tracker, sent(rest[:20], voltage=1e3))
    step = load(dump(tracker), cured).step(rest[20])
    assert news([step]) == ["units_corrected"] and step.predicted and step.cycles > 0.3


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("linear", "samples.cycle_s=60"),
        ("linear", "samples.sign=discharge-negative"),
        ("crack", "samples.time_unit=s"),
    ],
)
def test_a_setting_that_cannot_apply_is_refused(name, setting):
    with pytest.raises(InputError, match=setting.partition("=")[0]):
        model_of(name, setting)
