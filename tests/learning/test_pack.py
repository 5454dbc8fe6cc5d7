"""A battery over many charges, on simulated packs whose truth is known and on two measured lives."""

from dataclasses import replace
from functools import cache
from itertools import groupby, islice

import numpy as np
import pytest

from pfstream import Sample, Tracker
from pfstream.checkpoint import dump, load
from pfstream.dynamics.observation import Gap, Inputs, Observation
from pfstream.fitting.battery.nameplate import from_nameplate
from pfstream.learning.discharges import CutOffLearner
from pfstream.learning.full import FullDetector
from pfstream.model import build_model
from pfstream.settings import merge
from pfstream.simulation import simulate_cycles

SMALL = {"filter": {"particles": 200}, "prediction": {"paths": 60, "steps": 20}, "simulation": {"step": 60.0}}
RARE = {"update": {"threshold": 0.0, "max_age_share": 1.0}}
NEVER = {"update": {"warmup_samples": 10**9}}
STEADY = {"simulation": {"inputs": {"current": {"low": 9.5, "high": 10.5, "hold": 60.0}}}}


def pack(chemistry="nmc", *changes, **ageing):
    """A label of 14 Ah. The simulated pack has 11.2 unless told otherwise."""
    ageing = {"fade": 0.0, "rest_s": (600, 600), "mismatch": 0.0, "start_capacity": 0.8} | ageing
    table = merge(from_nameplate(chemistry, 10, 14.0), merge(SMALL, {"simulation": {"ageing": ageing}}))
    for change in changes:
        table = merge(table, change)
    return build_model(table, "pack")


def track(model, life, tracker=None):
    tracker = tracker or Tracker(model)
    return [(tracker.step(sample), sample, truth) for sample, truth in life]


def phases(rows, phase):
    return [list(part) for name, part in groupby(rows, lambda row: row[2].phase) if name == phase]


def events(rows, name=None):
    return [event for step, *_ in rows for event in step.events if name in (None, event.name)]


def holds(spread, truth):
    return spread.low <= truth <= spread.high


@cache
def ageing_life():
    # With 60 paths each end of a 95% interval rests on one or two of them, and its width can double.
    model = pack("nmc", RARE, STEADY, {"prediction": {"paths": 500}}, fade=0.01)
    return track(model, simulate_cycles(model, 6))


def test_health_follows_the_fade_and_its_uncertainty_never_collapses():
    ends = [charge[-1] for charge in phases(ageing_life(), "charge")]
    assert ends[0][2].health - ends[-1][2].health > 0.025
    for step, _, truth in ends[1:]:
        assert step.estimate["health"].mean == pytest.approx(truth.health, abs=0.02)
        assert holds(step.estimate["health"], truth.health)
        assert 0.005 < step.estimate["capacity_ah"].sd / truth.capacity_ah < 0.06
        assert step.cycles == pytest.approx(truth.cycles, rel=0.01)


def test_once_learnt_a_label_predicts_time_and_energy_sharply():
    discharge = phases(ageing_life(), "discharge")[-1]
    (step, sample, _), later = discharge[20], [row[1] for row in discharge[21:]]
    seconds = later[-1].t - sample.t
    wh = sum(each.values["current"] * each.values["voltage"] for each in later) / 60
    for spread, truth in (step.remaining, seconds), (step.energy_wh, wh):
        assert spread.median == pytest.approx(truth, rel=0.04)
        assert holds(spread, truth) and spread.high - spread.low < 0.25 * truth


def test_the_answer_grows_with_the_charge_between_a_few_predictions():
    model = pack("nmc", STEADY, {"prediction": {"paths": 300}})
    life, tracker = list(simulate_cycles(model, 3)), Tracker(model)
    *_, charge = phases(rows := track(model, life, tracker), "charge")
    steps = [step for step, *_ in charge if step.status == "charging"]
    assert len(steps) > 50 and sum(step.predicted for step in steps) <= 6 and steps[-1].stretch < 1.25
    # At a steady 10 A, the time left is the true charge that the last discharge could use.
    end_soc = phases(rows, "discharge")[-1][-1][2].soc
    for step, _, truth in charge:
        if truth.soc > 0.25:
            seconds = (truth.soc - end_soc) * truth.capacity_ah * 3600 / 10
            assert step.remaining.median == pytest.approx(seconds, rel=0.1)
            assert step.energy_wh.median / step.remaining.median == pytest.approx(0.1, rel=0.12)
    stretched = next(step for step in steps if step.stretch > 1.5)
    assert stretched.risk(stretched.remaining.median) == pytest.approx(0.5)
    tracker = Tracker(model)
    track(model, life[: stretched.samples], tracker)
    assert load(dump(tracker), model).last.state_message() == stretched.state_message()


def test_an_emptier_pack_on_the_charger_does_not_keep_the_fuller_ones_answer():
    model = pack("nmc", STEADY)
    life, tracker = list(simulate_cycles(model, 2)), Tracker(model)
    charge = [row for row in life if (row[1].number, row[1].phase) == (2, "charge")]
    fuller = next(sample for sample, truth in charge if truth.soc > 0.9)
    before = track(model, [row for row in life if row[0].t <= fuller.t], tracker)[-1][0]
    emptier = [sample for sample, truth in charge if 0.25 < truth.soc < 0.45]
    *_, after = (tracker.step(replace(each, t=each.t - emptier[0].t + fuller.t + 60)) for each in emptier)
    assert after.status == "charging" and after.remaining.median < 0.6 * before.remaining.median


def test_each_discharge_ends_with_its_totals():
    discharges, ended = phases(ageing_life(), "discharge"), events(ageing_life(), "discharge_ended")
    assert len(ended) == len(discharges) == 6
    for event, discharge in zip(ended, discharges, strict=True):
        current, voltage = np.array(
            [[row[1].values[k] for k in ("current", "voltage")] for row in discharge]
        ).T
        expected = {"charge_ah": current.sum() / 60, "energy_wh": current @ voltage / 60}
        assert event.figures == pytest.approx(expected | {"duration_s": 60 * len(current)}, rel=0.02)
        assert event.to_message()["charge_ah"] == event.figures["charge_ah"]


@pytest.mark.parametrize(("number", "most_error"), [(0, 0.2), (-1, 0.04)])
def test_the_time_to_full_holds_through_the_taper_and_sharpens(number, most_error):
    charge = phases(ageing_life(), "charge")[number]
    end, length = charge[-1][1].t, charge[-1][1].t - charge[0][1].t
    for step, sample, _ in charge[10:-3:10]:
        assert abs(step.to_full.median - (end - sample.t)) < most_error * length
        assert holds(step.to_full, end - sample.t)
    assert all((step.to_full is None) == (step.status != "charging") for step, *_ in ageing_life())


def test_a_slower_charger_is_not_taken_for_the_one_that_was_learnt():
    model, slow = pack("nmc", NEVER, STEADY), pack("nmc", NEVER, STEADY, charge_rate=0.2)
    tracker = Tracker(model)
    start = track(model, simulate_cycles(model, 2), tracker)[-1][1].t + 60
    later = ((replace(sample, t=start + sample.t), truth) for sample, truth in simulate_cycles(slow, 1))
    (charge,) = phases(track(model, later, tracker), "charge")
    step, sample, _ = charge[20]
    assert step.to_full.median == pytest.approx(charge[-1][1].t - sample.t, rel=0.1)


def test_a_chargers_rest_between_two_stages_is_part_of_the_charge():
    model = pack("nmc", NEVER)
    currents = [-7.0] * 10 + [0.0] * 2 + [-7.0] * 2 + [0.0] * 5
    tracker = Tracker(model)
    steps = [
        tracker.step(Sample(60.0 * k, {"current": i, "voltage": 37 - 0.1 * i}))
        for k, i in enumerate(currents)
    ]
    assert {step.status for step in steps[5:15]} == {"charging"} and steps[-1].status == "idle"


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
def test_health_stays_calibrated_on_shallow_cycles(chemistry):
    model = pack(chemistry, NEVER, mismatch=1.0, start_capacity=1.0, discharge_to=(0.4, 0.7))
    for seed in (1, 2, 3):
        step, _, truth = track(model, simulate_cycles(model, 8, seed))[-1]
        assert holds(step.estimate["health"], truth.health)
        if chemistry == "nmc":
            assert step.estimate["health"].mean == pytest.approx(truth.health, abs=0.08)


@pytest.mark.parametrize(
    ("seed", "use"),
    [(101, {"discharge_to": (0.4, 0.7)}), (107, {"discharge_to": (0.3, 0.5), "charge_to": (0.7, 0.85)})],
    ids=["a large pack with a steep plateau", "never full and never empty"],
)
def test_lfps_plateau_does_not_make_health_sure(seed, use):
    model = pack("lfp", NEVER, mismatch=1.0, start_capacity=1.0, **use)
    step, _, truth = track(model, simulate_cycles(model, 4, seed))[-1]
    health = step.estimate["health"]
    assert holds(health, truth.health) and health.sd < 0.4 * health.mean


@pytest.mark.parametrize(("volts", "is_full"), [([34.2] * 4, True), ([34.6, 34.3, 34.1, 34.0], False)])
def test_a_low_lfp_charger_fills_the_pack_if_it_holds_its_voltage_as_the_current_falls(volts, is_full):
    detector = FullDetector(pack("lfp").dynamics)
    for current, voltage in zip([7.0, 4.0, 2.0, 0.7], volts, strict=True):
        detector.add(current, voltage, resistance=0.09)
    assert bool(detector.anchor) == is_full


def test_an_unlogged_charge_is_noticed_from_deep_in_an_unsure_knee():
    unsure = {"start_soc": 0.001, "ocv_sd": [5.0, *pack("lfp").dynamics.ocv_sd[1:]]}
    battery, u = pack("lfp", {"parameters": unsure}).dynamics, Inputs(current=0.0, temperature_c=25.0)
    u.gap = Gap(7.0, 0.0)
    empty, weights = battery.initial(500, u, np.nan, np.random.default_rng(0)), np.full(500, 1 / 500)
    assert not battery.has_jumped(empty, weights, u, 31.0, 7200.0)
    assert battery.has_jumped(empty, weights, u, 34.0, 7200.0)


@pytest.mark.parametrize(
    ("ends", "cut_off"),
    [([33.9, 33.3, 34.1, 32.5, 33.6, 32.7, 32.6], 30.0), ([32.5, 36.0, 32.7, 33.6, 35.0, 32.6], 32.6)],
    ids=["scattered", "piled up"],
)
def test_stops_that_agree_are_a_cut_off_only_if_few_others_came_near(ends, cut_off):
    learner = CutOffLearner(pack().settings.hazard)
    for voltage in ends:
        learner.add(Observation(1.0, (voltage,), Inputs(current=5.0)))
        learner.end_discharge(is_whole=True)
    assert learner.hazard.threshold + learner.hazard.unit_shift == pytest.approx(cut_off)


def test_cycles_left_are_null_until_the_fade_shows_and_then_hold_the_truth():
    model = pack("nmc", NEVER, STEADY, fade=0.012, start_capacity=1.05)
    ends = [charge[-1] for charge in phases(track(model, simulate_cycles(model, 22)), "charge")]
    end_of_life = next(truth.cycles for *_, truth in ends if truth.health < 0.8)
    answers = [
        (step.life_cycles, end_of_life - truth.cycles) for step, _, truth in ends if truth.health > 0.82
    ]
    assert answers[1][0] is None and answers[-1][0]
    assert all(holds(spread, truth) for spread, truth in answers if spread)
    assert ends[-1][0].life_cycles.high == 0


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
def test_a_charge_that_was_not_logged_ends_a_failure(chemistry):
    model = pack(chemistry, RARE, STEADY, unlogged_charges=1.0)
    rows = track(model, simulate_cycles(model, 3))
    assert [event.name for event in events(rows)] == ["failure_reached", "discharge_ended", "recharged"] * 3
    discharge = phases(rows, "discharge")[-1]
    step, sample, truth = discharge[20]
    assert step.estimate["soc"].mean == pytest.approx(truth.soc, abs=0.04)
    assert step.remaining.median == pytest.approx(discharge[-1][1].t - sample.t, rel=0.1)


def test_a_surge_is_a_failure_only_until_the_pack_is_seen_to_carry_on():
    model = pack("nmc", RARE)
    currents = [3.0] * 300 + [40.0] * 6 + [3.0] * 300
    tracker = Tracker(model)
    steps = [
        tracker.step(Sample(k, {"current": i, "voltage": 36.3 - 0.17 * i - k / 2000}))
        for k, i in enumerate(currents)
    ]
    assert [status for status, _ in groupby(step.status for step in steps)][-3:] == [
        "tracking",
        "failed",
        "tracking",
    ]
    assert steps[-1].remaining.median == pytest.approx(steps[299].remaining.median - 300, rel=0.25)


def test_a_finished_charge_anchors_lfp_and_the_voltage_settling_does_not_undo_it():
    model = pack("lfp", NEVER, STEADY, discharge_to=(0.5, 0.5), rest_s=(0, 0))
    life = list(simulate_cycles(model, 1))[25:]  # it begins on the plateau
    tracker = Tracker(model)
    rows = track(model, life, tracker)
    assert rows[10][0].estimate["soc"].sd > 0.1
    start, top = life[-1][0].t, life[-1][0].values["voltage"]
    for minute in range(1, 180):
        voltage = 33.6 + (top - 33.6) * np.exp(-minute / 15)
        step = tracker.step(Sample(start + 60 * minute, {"current": 0.0, "voltage": voltage}))
        assert step.estimate["soc"].low > 0.95 and not step.events


@pytest.mark.parametrize(
    "spoil",
    [lambda i, v: (1.6 * i, v), lambda i, v: (0.5 * i, v), lambda i, v: (i, 37.0), lambda i, v: (i, v - 1.5)],
    ids=["current high", "current low", "voltage frozen", "voltage low"],
)
def test_a_bad_cycle_does_not_spoil_what_was_learnt_for_good(spoil):
    def spoilt(sample):
        current, voltage = spoil(sample.values["current"], sample.values["voltage"])
        return replace(sample, values={"current": current, "voltage": voltage})

    model = pack("nmc", NEVER, STEADY)
    life = [(spoilt(each) if truth.number == 3 else each, truth) for each, truth in simulate_cycles(model, 6)]
    step, _, truth = track(model, life)[-1]
    assert step.estimate["health"].mean == pytest.approx(truth.health, abs=0.025)


def test_it_learns_that_the_pack_cuts_off_above_the_models_threshold():
    model = pack("nmc", RARE, STEADY, {"simulation": {"step": 30.0}})
    early = pack("nmc", STEADY, {"simulation": {"step": 30.0}, "hazard": {"threshold": 32.5}})
    rows = track(model, simulate_cycles(early, 5))
    discharge = phases(rows, "discharge")[-1]
    step, sample, truth = discharge[-30]
    assert not events(rows, "failure_reached")
    assert step.remaining.median == pytest.approx(discharge[-1][1].t - sample.t, rel=0.12)
    assert step.estimate["health"].mean == pytest.approx(truth.health, abs=0.025)


def test_a_capacity_learnt_by_the_first_release_survives_the_first_lesson():
    model = pack("nmc", NEVER, STEADY, start_capacity=0.6)
    shallow = pack("nmc", STEADY, start_capacity=0.6, discharge_to=(0.9, 0.9))
    first = [row for row in simulate_cycles(model, 1) if row[1].phase != "charge"]
    old = Tracker(model)
    track(model, first[:45], old)
    learnt = old.last.estimate["capacity_ah"].mean
    values = old.to_values()
    del values["unit"]["learner"]  # as a checkpoint of version 1 is read
    tracker = Tracker(model)
    tracker.set_values(values)
    later = ((replace(sample, t=sample.t + 90_000), truth) for sample, truth in simulate_cycles(shallow, 1))
    step = track(model, later, tracker)[-1][0]
    assert step.model.dynamics is not model.dynamics and learnt < 10
    assert step.estimate["capacity_ah"].mean == pytest.approx(learnt, rel=0.12)


def test_it_goes_on_exactly_from_a_checkpoint_at_any_stage_of_a_cycle():
    model = pack("nmc", RARE, STEADY, fade=0.02, unlogged_rests=0.5)
    whole, restored = Tracker(model), Tracker(model)
    for k, (sample, truth) in enumerate(simulate_cycles(model, 4)):
        if k % 23 == 0 or truth.phase == "rest":
            restored = load(dump(restored), model)
        assert restored.step(sample).messages() == whole.step(sample).messages()


def measured(path, count=None):
    rows = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1, 2)).tolist()
    return [(Sample(t, {"current": i, "voltage": v}), None) for t, i, v in islice(rows, count)]


def test_a_measured_cell_that_starts_empty_learns_its_health(data):
    model = build_model(merge(from_nameplate("lipo", 1, 1.1, 2.7), merge(SMALL, NEVER)), "cell")
    rows = track(model, measured(data / "lives/cell_35.csv", 2900))
    assert {event.name for event in events(rows)} == {"failure_reached", "discharge_ended"}
    delivered = events(rows, "discharge_ended")[-1].figures["charge_ah"]
    assert rows[-1][0].estimate["health"].mean == pytest.approx(delivered / 1.1, abs=0.025)


def test_a_measured_unicycle_keeps_its_capacity_through_unlogged_charges(data):
    model = build_model(merge(from_nameplate("nmc", 20, 10.0, 73.0), NEVER), "wheel")
    rows = track(model, measured(data / "lives/wheel_v9.csv"))
    assert [event.t for event in events(rows, "recharged")] == [747142, 776338, 3118780]
    capacities = [step.estimate["capacity_ah"].mean for step, *_ in rows[1000::10]]
    assert min(capacities) > 0.8 * 10.2 and max(capacities) < 1.2 * 10.2
