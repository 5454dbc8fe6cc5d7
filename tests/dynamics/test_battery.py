import math

import numpy as np
import pytest

from pfstream import InputError, Sample, Tracker, load_model, simulate
from pfstream.dynamics import Inputs, Load
from pfstream.fitting.battery.circuit import fit_battery
from pfstream.fitting.battery.nameplate import from_nameplate
from pfstream.fitting.outcome import decide
from pfstream.forecast.loads import is_steadier
from pfstream.ingest.logs import Run
from pfstream.model import build_model
from pfstream.settings import merge

FLAT = {
    "capacity_ah": 10.0,
    "capacity_sd": 0.0,
    "soc": [0.0, 1.0],
    "ocv": [30.0, 40.0],
    "ocv_sd": [1e-9, 1e-9],
    "r0": [0.1, 0.1],
    "r1": [0.05, 0.05],
    "r2": [0.02, 0.02],
}
CIRCUIT = load_model("ebike", {"parameters": FLAT | {"unsure_below_soc": 0.0}}).dynamics
MILD = {"temperature_c": 25.0}


def rested(soc):
    return np.array([[soc, 10.0, 1, 0, 0, 0, 0, 1, 1, 1, 0, 0]]).T


def test_a_current_step_gives_the_circuits_closed_form_at_uneven_times():
    x, u, t = rested(0.9), Inputs(MILD, current=8.0), 0.0
    for dt in (0.3, 4.0, 1.0, 60.0):
        x, t = CIRCUIT.advance(x, u, dt, np.zeros((6, 1))), t + dt
        resistance = 0.1 + 0.05 * (1 - math.exp(-t / 8)) + 0.02 * (1 - math.exp(-t / 100))
        expected = 30 + 10 * (0.9 - 8 * t / 36_000) - 8 * resistance
        assert CIRCUIT.observe(x, u)[0] == pytest.approx(expected, abs=2e-3)


def test_cold_raises_the_drop_and_braking_reverses_it():
    def drop(current, temperature):
        return (
            35 - CIRCUIT.observe(rested(0.5), Inputs({"current": current, "temperature_c": temperature}))[0]
        )

    assert drop(10.0, 0.0) == pytest.approx(math.exp(0.02 * 25), abs=2e-3)
    assert drop(-10.0, 25.0) == pytest.approx(-1.0, abs=2e-3)


def test_long_steps_at_a_constant_power_draw_that_power():
    x, load = rested(0.9), Load(*np.array([[300.0], [0.0], [300.0]]))
    for _ in range(20):
        x, peak = CIRCUIT.leap(x, Inputs(MILD), {"power": load}, 50.0, np.zeros((6, 1)))
    assert peak["current"] * CIRCUIT.observe(x, Inputs(MILD | peak)) == pytest.approx(300.0, rel=0.005)


@pytest.mark.parametrize("driven", ["power", "current"])
def test_the_steadier_of_power_and_current_is_the_one_that_is_driven(driven):
    demand = np.tile(np.random.default_rng(0).exponential(size=40).repeat(10), 5)
    voltage = np.linspace(4.1, 3.6, len(demand)) - 0.05 * demand
    current, power = (demand, demand * voltage) if driven == "current" else (demand / voltage, demand)
    assert (is_steadier(power, current), is_steadier(current, power)) == (
        driven == "power",
        driven == "current",
    )


def ride(seed, chemistry="nmc", until=1.0):
    """A simulated ride of a 13-cell, 10 Ah pack that is exactly as its model says."""
    exact = {"capacity_sd": 0.0, "resistance_sd": 0.0, "unsure_sd": 0.0, "load_error": 0.0}
    table = from_nameplate(chemistry, 13, 10.0)
    changes = {"parameters": exact | {"ocv_sd": [1e-3] * 20}, "hazard": {"unit_sd": 0.0}}
    samples = list(simulate(build_model(merge(table, changes), "truth"), seed))
    return samples[: int(until * len(samples))], table["hazard"]["threshold"]


def fitted(samples, threshold):
    values = {name: np.array([sample.values[name] for sample in samples]) for name in samples[0].values}
    run = Run("ride", "s", np.array([sample.t for sample in samples]), values, 0)
    fit = fit_battery([decide(run, "voltage", threshold)], threshold)
    return build_model(fit.model, "fitted"), "\n".join(fit.notes)


@pytest.mark.parametrize(("chemistry", "r0", "half_full"), [("nmc", 0.104, 48.62), ("lfp", 0.078, 42.61)])
def test_fit_recovers_a_simulated_pack(chemistry, r0, half_full):
    model, notes = fitted(*ride(1, chemistry))
    curves = model.dynamics.curves(np.array([0.5]))[:, 0]
    assert model.dynamics.capacity_ah == pytest.approx(10.0, rel=0.04)
    assert curves[0] == pytest.approx(half_full, rel=0.005) and curves[1] == pytest.approx(r0, rel=0.1)
    assert f"13 {chemistry}" in notes and "cut-off" not in notes


def test_a_fit_that_never_saw_the_cut_off_says_so_and_is_doubtful():
    samples, _ = ride(2)

    def answer(until):
        model, notes = fitted(*ride(1, until=until))
        tracker = Tracker(model)
        for sample in samples[:1300]:
            tracker.step(sample)
        # Standing predictions would differ in age, and so in width.
        return tracker.predict_again("settings").remaining, notes

    (sure, _), (doubtful, notes) = answer(1.0), answer(0.4)
    assert "no log reaches the cut-off" in notes
    assert doubtful.low < samples[-1].t - 1299 < doubtful.high
    assert doubtful.high - doubtful.low > 1.5 * (sure.high - sure.low)


def test_fit_refuses_a_reversed_current():
    samples, threshold = ride(1, until=0.3)
    reversed_ = [Sample(each.t, {**each.values, "current": -each.values["current"]}) for each in samples]
    with pytest.raises(InputError, match="discharge current positive"):
        fitted(reversed_, threshold)


def test_a_floor_of_soc_can_end_the_discharge():
    def left(floor):
        tracker = Tracker(load_model("ebike", {"hazard": {"on": "soc", "threshold": floor}}))
        steps = [tracker.step(Sample(t, {"current": 7.0, "voltage": 40.0})) for t in range(12)]
        return steps[-1].remaining.median, steps[-1].estimate["soc"].mean

    (early, soc), (late, _) = left(0.6), left(0.4)
    assert early / late == pytest.approx((soc - 0.6) / (soc - 0.4), rel=0.15)


def test_a_schedule_starts_again_after_a_charge():
    route = {"schedule": {"time": [0, 100], "current": [14.0, 1.4]}, "method": "schedule"}
    tracker = Tracker(load_model("ebike", {"forecast": route}))
    for t in range(400):
        tracker.step(Sample(t, {"current": 5.0 if t < 200 else -2.0, "voltage": 38.0 if t < 200 else 38.7}))
    assert tracker.last.status == "charging"
    assert tracker._life.forecast._forecasters["current"].typical().peak == pytest.approx(14.0)


def test_init_writes_a_model_with_the_chemistrys_cut_off(quick_cli, tmp_path):
    quick_cli("init", "--chemistry", "LFP", "--cells", 4, "--capacity-ah", 50, "-o", tmp_path / "pack.toml")
    model = load_model(tmp_path / "pack.toml")
    assert (model.kind, model.settings.hazard.threshold, model.dynamics.capacity_ah) == (
        "battery",
        10.0,
        50.0,
    )


@pytest.mark.parametrize(
    ("label", "named"),
    [
        (("lead", 6, 7.0), "--chemistry"),
        (("nmc", 0, 7.0), "--cells"),
        (("nmc", 10, math.nan), "--capacity-ah"),
        (("nmc", 10, 7.0, 3.0), "whole pack's cut-off"),
    ],
)
def test_a_label_that_makes_no_sense_is_refused(label, named):
    with pytest.raises(InputError, match=named):
        from_nameplate(*label)


@pytest.mark.parametrize(
    ("name", "label"),
    [("ebike", ("nmc", 10, 14.0)), ("ebike-48v", ("nmc", 13, 14.0)), ("lfp-12v", ("lfp", 4, 100.0))],
)
def test_the_shipped_packs_have_the_curves_that_init_gives(name, label):
    assert load_model(name).dynamics.ocv == pytest.approx(from_nameplate(*label)["parameters"]["ocv"])
