from itertools import islice

import numpy as np
import pytest

from pfstream import InputError, load_model
from pfstream.simulation import simulate, simulate_cycles


def ebike(step=10.0, inputs=None, **vehicle):
    return load_model("ebike", {"simulation": {"step": step, "inputs": inputs or {}, "vehicle": vehicle}})


def columns(samples):
    rows = [{"t": sample.t, **sample.values} for sample in samples]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


@pytest.mark.parametrize("flags", [[], ["--cycles", 2]])
def test_speed_adds_two_columns_and_changes_no_other(quick_cli, tmp_path, flags):
    for name, more in ("plain", []), ("ride", ["--speed"]):
        quick_cli(
            "simulate",
            "--model",
            "ebike",
            "--set",
            "simulation.step=30",
            *flags,
            *more,
            "-o",
            tmp_path / name,
        )
    plain, ride = ((tmp_path / name).read_text().splitlines() for name in ("plain", "ride"))
    assert ride[0] == "time_s,current_a,voltage_v,speed_kmh,distance_km"
    assert [line.rsplit(",", 2)[0] for line in ride] == plain


@pytest.mark.parametrize("seed", range(3))
def test_an_ebike_uses_10_to_15_wh_a_km(seed):
    log = columns(simulate(ebike(), seed))
    assert 10 < log["current"] @ log["voltage"] * 10 / 3600 / log["distance_km"][-1] < 15
    assert log["distance_km"] == pytest.approx(np.cumsum(log["speed_kmh"]) * 10 / 3600)


@pytest.mark.parametrize(("step", "slope"), [(1.0, 0.0), (1.0, 0.06), (20.0, -0.04)])
def test_a_steady_load_settles_where_the_forces_balance(step, slope):
    steady = {"current": {"low": 10.0, "high": 10.0}}
    log = columns(islice(simulate(ebike(step, steady, slope=slope, slope_sd=0.0)), 100))
    speed, angle = log["speed_kmh"][-20:].mean() / 3.6, np.arctan(slope)
    newtons = 100 * 9.81 * (0.008 * np.cos(angle) + np.sin(angle)) + 0.5 * 1.2 * 0.6 * speed**2
    assert newtons * speed == pytest.approx(0.75 * 10 * log["voltage"][-20:].mean(), rel=0.01)


def test_it_stands_still_at_rest_and_on_charge():
    samples, truths = zip(*simulate_cycles(ebike(60.0), 2), strict=True)
    log, is_riding = columns(samples), np.array([truth.phase == "discharge" for truth in truths])
    assert ((log["speed_kmh"] > 0) == is_riding).all()
    assert ((np.diff(log["distance_km"]) > 0) == is_riding[1:]).all()


def test_only_a_battery_drives_a_vehicle():
    with pytest.raises(InputError, match="only the kind battery has a speed"):
        next(simulate(load_model("linear", {"simulation": {"vehicle": {}}})))
