"""A vehicle's range and its plans, on rides whose consumption is known exactly."""

import math
from functools import cache

import numpy as np
import pytest

from pfstream import InputError, Sample, Tracker, load_model
from pfstream.checkpoint import dump, load

# A pack with a straight curve and next to no resistance, so that its energy has a closed form.
IDEAL = {
    "capacity_ah": 14.0,
    "capacity_sd": 0.005,
    "odd_share": 0.0,
    "unsure_sd": 0.0,
    "resistance_sd": 0.05,
    "soc": [0.0, 1.0],
    "ocv": [30.0, 42.0],
    "ocv_sd": [0.02, 0.02],
    "r0": [0.001, 0.001],
    "r1": [0.0, 0.0],
    "r2": [0.0, 0.0],
}
QUICK = {"filter": {"particles": 200}, "prediction": {"paths": 300, "steps": 20}, "hazard": {"unit_sd": 0.0}}
MODEL = load_model("ebike", QUICK | {"parameters": IDEAL})
DT, KMH, WH_PER_KM = 5.0, 24.0, 12.0


def energy_wh(soc):
    return 14 * (30 * soc + 6 * soc**2)


class Bike:
    """`report` turns the true speed and distance into what the sample says of them."""

    def __init__(self, report=lambda kmh, km: {"speed_kmh": kmh, "distance_km": km}):
        self.tracker, self.report, self.t, self.soc, self.km = Tracker(MODEL), report, 0.0, 0.98, 0.0

    def go(self, seconds, kmh=KMH, watts=KMH * WH_PER_KM, is_logged=True):
        steps = []
        for _ in range(round(seconds / DT)):
            current = watts / (30 + 12 * self.soc)
            self.t, self.km = self.t + DT, self.km + kmh * DT / 3600
            self.soc -= current * DT / 3600 / 14
            if is_logged:
                values = {"current": current, "voltage": 30 + 12 * self.soc} | self.report(kmh, self.km)
                steps.append(self.tracker.step(Sample(self.t, values)))
        return steps

    @property
    def true_km(self):
        return energy_wh(self.soc) / WH_PER_KM


@cache
def _ridden():
    bike = Bike()
    bike.go(1800)
    return bike, dump(bike.tracker)


def ridden():
    """A bike that has gone 12 km."""
    first, data = _ridden()
    bike = Bike()
    bike.tracker, bike.t, bike.soc, bike.km = load(data, MODEL), first.t, first.soc, first.km
    return bike


def spiky(kmh, km):
    tick = round(km * 30)
    return {"speed_kmh": 190.0 if tick % 37 == 5 else math.nan if tick % 11 == 3 else kmh}


REPORTS = {
    "both": lambda kmh, km: {"speed_kmh": kmh, "distance_km": km},
    "signed speed": lambda kmh, km: {"speed_kmh": -kmh},
    "spikes and dropouts": spiky,
    "whole km": lambda kmh, km: {"distance_km": float(math.floor(km + 5000.3))},
    "restarting trip": lambda kmh, km: {"distance_km": km % 3.1},
    "speed reads high": lambda kmh, km: {"speed_kmh": 1.15 * kmh, "distance_km": km},
}


@pytest.mark.parametrize("report", REPORTS)
def test_the_range_is_the_energy_left_over_the_consumption(report):
    bike = Bike(REPORTS[report])
    step = bike.go(2400)[-1]
    assert step.wh_per_km == pytest.approx(WH_PER_KM, rel=0.08)
    assert step.range_km.median == pytest.approx(bike.true_km, rel=0.1)
    assert step.range_km.low < bike.true_km < step.range_km.high
    assert step.range_km.median / step.remaining.median * 3600 == pytest.approx(KMH, rel=0.1)


def test_without_speed_or_distance_there_is_no_range_and_the_time_left_is_the_same():
    plain, moving = Bike(lambda kmh, km: {}).go(300), Bike().go(300)
    state = plain[-1].state_message()
    assert state["range_km"] is None and state["wh_per_km"] is None
    assert plain[-1].prediction_message()["range_km"] is None
    assert [step.remaining for step in plain] == [step.remaining for step in moving]


def test_the_prediction_carries_the_ranges_pmf():
    found = ridden().tracker.last.prediction_message()["range_km"]
    mass = np.array(found["pmf"]["mass"])
    middles = found["pmf"]["start"] + found["pmf"]["step"] * (np.arange(len(mass)) + 0.5)
    assert mass.sum() + found["beyond_horizon"] == pytest.approx(1.0)
    assert mass @ middles == pytest.approx(found["mean"], rel=0.01)


def test_it_counts_down_holds_at_a_red_light_and_is_there_while_parked_and_charging():
    bike = ridden()
    before = bike.tracker.last.range_km.median
    assert before - bike.go(30)[-1].range_km.median == pytest.approx(0.2, abs=0.02)
    for step in bike.go(90, 0.0, 0.0) + bike.go(30) + bike.go(600, 0.0, 0.0):
        assert step.range_km.median == pytest.approx(bike.true_km, rel=0.08)
    assert step.status == "idle"
    step = bike.go(1200, 0.0, -300.0)[-1]
    assert step.status == "charging" and step.range_km.median == pytest.approx(bike.true_km, rel=0.15)


def test_a_steep_first_kilometre_does_not_halve_the_range():
    bike = ridden()
    bike.go(1500, 0.0, -300.0)
    step = bike.go(300, 12.0, 12.0 * 3 * WH_PER_KM)[-1]
    assert step.range_km.median > 0.75 * bike.true_km


def test_a_long_descent_is_not_a_charge():
    assert {step.status for step in ridden().go(300, 35.0, -80.0)} == {"tracking"}


def test_an_odometer_tells_what_a_gap_used():
    def soc_after_gap(kmh, watts):
        bike = ridden()
        bike.go(20, 0.0, 0.0)
        bike.go(1500, kmh, watts, is_logged=False)
        values = {"current": 0.0, "distance_km": bike.km}  # with no voltage to go by
        return bike.tracker.step(Sample(bike.t + DT, values)).estimate["soc"].mean, bike.soc

    for ride in (KMH, KMH * WH_PER_KM), (0.0, 0.0):
        estimate, truth = soc_after_gap(*ride)
        assert estimate == pytest.approx(truth, abs=0.03)


def soc_with(wh):
    return (math.sqrt(900 + 24 * wh / 14) - 30) / 12


def test_a_plans_chance_is_the_ranges_and_its_soc_is_what_is_left():
    bike = ridden()
    spread = bike.tracker.last.range_km
    for km, chance in (spread.low, 0.975), (spread.median, 0.5), (20_000.0, 0.0):
        assert bike.tracker.plan({"distance_km": km})["probability"] == pytest.approx(chance, abs=0.001)
    soc, truth = bike.tracker.plan({"distance_km": 10.0})["soc"], soc_with(energy_wh(bike.soc) - 120)
    assert soc["low"] < truth < soc["high"] and soc["median"] == pytest.approx(truth, abs=0.025)


def test_a_climb_costs_what_physics_says_and_speed_costs_more():
    bike = ridden()
    level, climb, fast = (
        energy_wh(bike.tracker.plan({"distance_km": 6.0} | more)["soc"]["mean"])
        for more in ({}, {"climb_m": 250.0}, {"speed_kmh": 1.5 * KMH})
    )
    assert level - climb == pytest.approx(100 * 9.81 * 250 / 0.75 / 3600, rel=0.08)
    assert 0.3 * 1.25 < (level - fast) / (6 * WH_PER_KM) < 0.8 * 1.25


def test_timed_legs_draw_what_they_say():
    bike = ridden()
    legs = [{"duration_s": 1800.0, "current": 7.0}, {"duration_s": 1e7, "power_w": 0.0}]
    answer = bike.tracker.plan({"legs": legs})
    assert answer["probability"] > 0.99 and answer["soc"]["mean"] == pytest.approx(bike.soc - 0.25, abs=0.01)
    too_long = 1.1 * energy_wh(bike.soc) / 200 * 3600
    assert bike.tracker.plan({"duration_s": too_long, "power_w": 200.0})["probability"] < 0.01


def test_the_safe_speed_is_where_the_chance_is_95_percent():
    bike = ridden()
    km = 0.8 * bike.true_km  # too far to be sure of at the usual speed, but not at half of it
    bike.tracker.plan({"distance_km": km})
    speed = bike.tracker.safe_speed()
    assert 0.5 * KMH < speed < KMH
    chance = bike.tracker.plan({"distance_km": km, "speed_kmh": speed})["probability"]
    assert chance == pytest.approx(0.955, abs=0.01)


def test_a_plan_is_followed_to_its_end_and_changes_nothing_else():
    planned, plain = ridden(), ridden()
    planned.tracker.plan({"legs": [{"distance_km": 1.0}, {"distance_km": 1.0, "climb_m": 20.0}]})
    planned.tracker = load(dump(planned.tracker), MODEL)
    mine, theirs = ([each for step in bike.go(400) for each in step.messages()] for bike in (planned, plain))
    plans = [each for each in mine if each["type"] == "plan"]
    assert [each for each in mine if each["type"] != "plan"] == theirs
    assert [each["status"] for each in plans] == ["following"] * (len(plans) - 1) + ["arrived"]
    assert plans[-1]["t"] == pytest.approx(1800 + 300, abs=2 * DT)


def test_a_plan_waits_for_a_first_sample_and_outlasts_a_reset():
    bike = Bike()
    for _ in range(2):
        assert bike.tracker.plan({"distance_km": 3.0})["probability"] is None
        assert bike.go(DT)[0].plan.probability > 0.9
        bike.tracker.reset()
    assert bike.go(DT)[0].planned


def test_a_plan_that_makes_no_sense_changes_nothing():
    bike, still = ridden(), Bike(lambda kmh, km: {})
    bike.tracker.plan({"distance_km": 5.0})
    before = dump(bike.tracker)
    for fields in {"distance_km": -1.0}, {"climb_m": 5.0}, {"duration_s": 5.0}, {"legs": []}:
        with pytest.raises(InputError, match="plan"):
            bike.tracker.plan(fields)
    assert dump(bike.tracker) == before
    still.go(60)
    with pytest.raises(InputError, match="neither speed_kmh nor distance_km"):
        still.tracker.plan({"distance_km": 5.0})


def test_a_descent_leaves_the_range_standing():
    bike = ridden()
    for step in bike.go(400, 35.0, -150.0)[::8] + bike.go(300)[-1:]:
        assert 0.7 * bike.true_km < step.range_km.median < 1.6 * bike.true_km


@pytest.mark.parametrize(("is_ridden", "km_left"), [(False, 15.0), (True, 7.0)])
def test_without_an_odometer_the_voltage_says_whether_a_gap_was_ridden(is_ridden, km_left):
    bike = Bike(lambda kmh, km: {"speed_kmh": kmh})
    bike.go(600)
    bike.tracker.plan({"distance_km": 15.0})
    bike.go(1200, KMH * is_ridden, KMH * WH_PER_KM * is_ridden, is_logged=False)
    step = bike.go(30)[-1]
    assert step.plan.distance_km == pytest.approx(km_left, abs=0.3)
    assert step.estimate["soc"].mean == pytest.approx(bike.soc, abs=0.03)


def test_a_gps_with_no_fix_at_first_does_not_spoil_the_consumption():
    bike = Bike(lambda kmh, km: {"speed_kmh": kmh if km > 4 else 0.1 * (round(30 * km) == 12)})
    assert bike.go(1200)[-1].wh_per_km == pytest.approx(WH_PER_KM, rel=0.1)


def test_a_parked_bike_goes_nowhere():
    bike = ridden()
    bike.tracker.plan({"distance_km": 3.0})
    bike.report = lambda kmh, km: {"speed_kmh": 2.0, "distance_km": km - bike.t / DT % 2}
    bike.go(3600, 0.0, 0.0)
    assert bike.go(DT, 0.0, 0.0)[0].plan.distance_km == pytest.approx(3.0, abs=0.1)
    bike.report = lambda kmh, km: {"distance_km": km - bike.t / DT % 2}
    assert bike.go(600, 0.0, 0.0)[-1].plan.distance_km == pytest.approx(3.0, abs=0.1)


def test_a_plan_with_a_trifling_climb_has_the_plain_ones_chance_even_if_the_range_is_old():
    bike = Bike()
    bike.tracker = Tracker(load_model("ebike", QUICK | {"parameters": IDEAL, "update": {"threshold": 0.0}}))
    km = bike.go(600)[-1].range_km.median
    for more in {}, {"climb_m": 0.001}:
        assert bike.tracker.plan({"distance_km": km} | more)["probability"] == pytest.approx(0.5, abs=0.01)


def test_a_climb_lowers_the_chance_as_much_as_the_distance_that_takes_the_same_energy():
    bike = ridden()
    km, as_km = bike.tracker.last.range_km.median, 100 * 9.81 * 150 / 0.75 / 3600 / WH_PER_KM
    climbing = bike.tracker.plan({"distance_km": km - as_km, "climb_m": 150.0})
    assert climbing["probability"] == pytest.approx(0.5, abs=0.05)


def test_a_plans_chance_rises_during_a_first_charge():
    bike = Bike()
    bike.soc = 0.2
    bike.go(120, 0.0, -300.0)
    assert bike.tracker.plan({"duration_s": 3600.0, "power_w": 200.0})["probability"] < 0.05
    assert bike.go(2400, 0.0, -300.0)[-1].plan.probability > 0.95


def test_a_plan_with_legs_takes_its_peaks_from_the_forecaster():
    def chance(method):
        resistive = {"parameters": IDEAL | {"r0": [0.2, 0.2]}, "forecast": {"method": method}}
        tracker = Tracker(load_model("ebike", QUICK | resistive | {"hazard": {"threshold": 33.0}}))
        soc = 0.9
        for k in range(400):
            current = 25.0 if k % 100 == 50 else 5.0
            soc -= current / 3600 / 14
            values = {"current": current, "voltage": 30 + 12 * soc - 0.2 * current, "speed_kmh": KMH}
            tracker.step(Sample(k, values))
        return tracker.plan({"distance_km": 18.0, "climb_m": 1.0})["probability"]

    # At 5 A the pack reaches 33 V after about 31 km, but a burst of 25 A does after 11.
    assert chance("constant") > 0.8 and chance("bootstrap") < 0.2
