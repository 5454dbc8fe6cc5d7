from itertools import groupby

import numpy as np
import pytest

from pfstream import InputError, load_model
from pfstream.simulation import simulate_cycles

STEP = 30.0


def cycled(cycles, name="ebike", seed=0, tables=None, **ageing):
    """The log's columns and the truth's, by name."""
    simulation = {"step": STEP, "ageing": {"mismatch": 0, **ageing}}
    tables = tables or {}
    model = load_model(name, tables | {"simulation": simulation | tables.get("simulation", {})})
    rows = [{"t": s.t, **s.values, **truth._asdict()} for s, truth in simulate_cycles(model, cycles, seed)]
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def ends(log, phase):
    """The last row of each spell of a phase."""
    return np.flatnonzero((log["phase"][:-1] == phase) & (log["phase"][1:] != phase))


def delivered_ah(log):
    return np.bincount(log["number"], np.maximum(log["current"], 0) * STEP / 3600)[1:]


def test_the_soc_and_the_cycles_follow_the_logged_charge():
    log = cycled(5, fade=0, mismatch=1)
    assert [phase for phase, _ in groupby(log["phase"])] == [
        "rest",
        *["discharge", "rest", "charge", "rest"] * 5,
    ]
    assert np.diff(log["t"]) == pytest.approx(STEP)
    ah = log["current"] * STEP / 3600
    assert log["soc"] == pytest.approx(0.99 - ah.cumsum() / log["capacity_ah"][0])
    assert log["cycles"] == pytest.approx(np.maximum(ah, 0).cumsum() / 14)


def test_the_capacity_fades_in_a_line_and_then_past_its_knee():
    log = cycled(30, fade=0.004, knee=10, knee_width=8, start_capacity=0.9)
    n, capacity = (log[key][ends(log, "charge")] for key in ("cycles", "capacity_ah"))
    assert n[-1] > 20
    assert capacity == pytest.approx(0.9 * 14 * (1 - 0.004 * n - 0.004 * np.maximum(n - 10, 0) ** 2 / 16))


def test_a_steady_load_gives_the_voltage_and_the_health_of_ohms_law():
    line = {
        "soc": [0, 1],
        "ocv": [30, 42],
        "ocv_sd": [1, 1],
        "r0": [0.1] * 2,
        "r1": [0.05] * 2,
        "r2": [0.05] * 2,
    }
    load = {"inputs": {"current": {"low": 7, "high": 7}}}
    tables = {"parameters": line | {"measurement_sd": 1e-9}, "simulation": load}
    log = cycled(6, tables=tables, fade=0, resistance_growth=0.1)
    last = ends(log, "discharge")
    ohms = 0.2 * (1 + 0.1 * log["cycles"][last[:-1]])
    assert log["voltage"][last[1:]] == pytest.approx(30 + 12 * log["soc"][last[1:]] - 7 * ohms)
    # The taper ends at 0.7 A, short of full, and the cut-off comes at 7 A, short of empty.
    assert log["health"][last[1:]] == pytest.approx(1 - (7 + 0.7) * ohms / 12, abs=0.001)


@pytest.mark.parametrize("name", ["ebike", "lfp-12v"])
@pytest.mark.parametrize("seed", range(4))
def test_health_is_what_full_discharges_deliver(name, seed):
    log = cycled(16, name, seed, mismatch=1, fade=0.005, rest_s=[600, 600])
    rated = load_model(name).dynamics.capacity_ah
    ratios = delivered_ah(log)[1:] / rated / log["health"][ends(log, "discharge")][1:]
    assert ratios.mean() == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize("name", ["ebike", "lfp-12v"])
def test_a_charge_holds_its_current_and_then_its_voltage(name):
    log = cycled(1, name, tables={"parameters": {"measurement_sd": 1e-9}}, charge_rate=0.4, taper_to=0.02)
    pack, charging = load_model(name).dynamics, log["phase"] == "charge"
    rate, voltage = -log["current"][charging] / pack.capacity_ah, log["voltage"][charging]
    tapering = rate < 0.4 - 1e-9
    assert rate[0] == pytest.approx(0.4) and np.all(np.diff(rate) <= 0) and rate[-1] <= 0.02 < rate[-2]
    assert voltage[tapering] == pytest.approx(pack.ocv[-1], abs=1e-3) and voltage.max() < pack.ocv[-1] + 1e-6
    assert 0.99 < log["soc"][-1] <= 1


def test_partial_cycles_stop_in_their_ranges():
    log = cycled(20, discharge_to=[0.3, 0.5], charge_to=[0.7, 0.9])
    lows, highs = log["soc"][ends(log, "discharge")], log["soc"][ends(log, "charge")]
    assert 0.285 < lows.min() < 0.35 and 0.45 < lows.max() <= 0.5
    assert 0.7 <= highs.min() < 0.75 and 0.85 < highs.max() < 0.905


def test_a_hazard_on_the_soc_is_the_cut_off():
    log = cycled(2, tables={"hazard": {"on": "soc", "threshold": 0.2}})
    assert log["soc"][ends(log, "discharge")] == pytest.approx(0.195, abs=0.006)
    assert log["health"][0] == pytest.approx(0.795, abs=0.005)


def test_what_goes_unlogged_still_happens():
    whole, gappy = cycled(20), cycled(20, unlogged_charges=0.5, unlogged_rests=1)
    assert np.array_equal(gappy["voltage"], whole["voltage"][np.isin(whole["t"], gappy["t"])])
    assert 5 <= len(ends(gappy, "charge")) <= 15
    assert np.sum(gappy["phase"] == "rest") == 1 + 2 * 20


def test_packs_differ_from_the_label_by_its_uncertainties():
    model = load_model("ebike", {"parameters": {"start_soc": 0.5, "measurement_sd": 1e-9}})
    firsts = [next(simulate_cycles(model, 1, seed)) for seed in range(100)]
    assert np.std([np.log(truth.capacity_ah) for _, truth in firsts]) == pytest.approx(0.3, rel=0.2)
    resting = [sample.values["voltage"] for sample, _ in firsts]
    assert np.mean(resting) == pytest.approx(37.4, abs=0.1)
    assert np.std(resting) == pytest.approx(0.2841, rel=0.2)


def test_the_error_in_the_ocv_stays_from_one_cycle_to_the_next():
    tables = {"parameters": {"measurement_sd": 1e-9}}
    log = cycled(40, tables=tables, mismatch=1, discharge_to=[0.1, 0.9], rest_s=[1800, 1800])
    soc, voltage = log["soc"][ends(log, "rest")], log["voltage"][ends(log, "rest")]
    assert np.diff(voltage[soc.argsort()]).min() > -1e-6


@pytest.mark.parametrize(
    ("name", "overrides", "expected"),
    [
        ("ebike-paper", {}, "only the kind battery has cycles"),
        ("ebike", {"ageing": {"fades": 0.1}}, "simulation.ageing.fades: no such setting; did you mean fade"),
        ("ebike", {"ageing": {"charge_to": [0.9, 0.8]}}, "runs backwards"),
        ("ebike", {"ageing": {"charge_to": [80, 90]}}, "write 80% as 0.8"),
        ("ebike", {"ageing": {"charge_rate": 0.01}}, "taper_to is not under charge_rate"),
        ("ebike", {"inputs": {"current": {"low": -20}}}, "no load that discharges"),
        ("ebike", {"inputs": {"current": {"high": 5000}}}, "cannot carry its load"),
    ],
)
def test_what_cannot_be_cycled_gets_its_cause(name, overrides, expected):
    with pytest.raises(InputError, match=expected):
        simulate_cycles(load_model(name, {"simulation": overrides}), 3)


def test_the_command_writes_the_cycles_until_the_pack_wears_out(quick_cli, tmp_path):
    settings = [f"simulation.{each}" for each in ("step=30", "ageing.fade=0.3", "ageing.mismatch=0")]
    flags = [word for each in settings for word in ("--set", each)]
    said = quick_cli(
        "simulate", "--model", "ebike", "--cycles", 50, *flags, "-o", tmp_path / "log.csv"
    ).stderr
    log = cycled(50, fade=0.3)
    assert f"{len(log['t']):,} simulated samples, {log['number'][-1]} cycles" in said and "wore out" in said
    assert (tmp_path / "log.csv").read_text().startswith("time_s,current_a,voltage_v\n0,0,")
    written = np.loadtxt(tmp_path / "log.csv", delimiter=",", skiprows=1)
    assert written == pytest.approx(np.column_stack([log["t"], log["current"], log["voltage"]]), rel=1e-6)
