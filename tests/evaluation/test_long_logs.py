"""Logs of many discharges. All are simulated, so that the right values are known."""

import json
from dataclasses import replace

import numpy as np
import pytest

from pfstream import InputError, load_model
from pfstream.evaluation.comparison import choose_variants, compare, first_scored
from pfstream.evaluation.discharges import rows_of, split_discharges
from pfstream.evaluation.output import json_of, lines_of
from pfstream.evaluation.scoring import Criteria, backtest
from pfstream.evaluation.truth import find_truths
from pfstream.fitting.kinds import fit_logs
from pfstream.ingest.logs import Run, read_runs
from pfstream.reports.predictions import comparison_report
from pfstream.simulation import simulate_cycles

QUICK = {"filter": {"particles": 200}, "prediction": {"paths": 60}, "forecast": {"method": "constant"}}
STEADY = {"inputs": {"current": {"low": 13.9, "high": 14.1, "hold": 60.0}}}


def cycled(cycles, name="ebike", step=30.0, load=None, **ageing):
    """A log, and the simulator's truth at each of its rows."""
    simulation = {
        "step": step,
        "ageing": {"mismatch": 0.0, "rest_s": [600.0, 900.0], **ageing},
        **(load or {}),
    }
    samples, truths = zip(
        *simulate_cycles(load_model(name, {"simulation": simulation}), cycles, 1), strict=True
    )
    values = {name: np.array([each.values[name] for each in samples]) for name in samples[0].values}
    return Run("log.csv", "s", np.array([each.t for each in samples]), values, 0), truths


def true_ends(run, truths):
    ends = {each.number: t for t, each in zip(run.t, truths, strict=True) if each.phase == "discharge"}
    return list(ends.values())


def written(run, folder):
    columns = np.column_stack([run.t, run.values["current"], run.values["voltage"]])
    np.savetxt(
        path := folder / "log.csv", columns, "%.4f", ",", header="time_s,current_a,voltage_v", comments=""
    )
    return path


@pytest.mark.parametrize(
    ("name", "ageing"),
    [
        ("ebike", {}),
        ("ebike", {"unlogged_charges": 1.0, "unlogged_rests": 1.0}),
        ("ebike", {"unlogged_charges": 0.5, "discharge_to": [0.3, 0.5], "charge_to": [0.7, 1.2]}),
        ("lfp-12v", {"unlogged_charges": 0.5, "unlogged_rests": 0.5, "discharge_to": [0.1, 0.4]}),
    ],
)
def test_a_log_is_cut_at_each_charge_logged_or_not(name, ageing):
    run, truths = cycled(5, name, **ageing)
    assert [part.t[-1] for part in split_discharges(run)] == true_ends(run, truths)


@pytest.fixture(scope="module")
def two():
    """Two discharges at a steady load, whose charge is not logged, and their true ends."""
    run, truths = cycled(2, load=STEADY, unlogged_charges=1.0)
    return run, true_ends(run, truths)


def parked(run, at, seconds, is_logged):
    """Stop the load for a while, during which the voltage recovers."""
    row, rest = int(run.t.searchsorted(at)), np.arange(30.0, seconds + 1, 30.0)[0 if is_logged else -12 :]
    t = np.concatenate([run.t[: row + 1], run.t[row] + rest, run.t[row + 1 :] + seconds])
    resting = {"current": 0.0, "voltage": run.values["voltage"][row] + 2.5, "temperature_c": 25.0}
    values = {
        name: np.insert(x, row + 1, np.full(len(rest), resting[name])) for name, x in run.values.items()
    }
    return replace(run, t=t, values=values)


@pytest.mark.parametrize("is_logged", [True, False])
def test_parking_neither_cuts_a_discharge_nor_counts_as_its_life(two, is_logged):
    run, _ = two
    model = load_model("ebike")
    plain = find_truths([run], model, outcome="failed")
    stopped = find_truths([parked(run, 2400, 30_000, is_logged)], model, outcome="failed")
    assert [truth.end for truth in stopped] == [truth.end + 30_000 for truth in plain]
    assert [truth.life for truth in stopped] == pytest.approx([truth.life for truth in plain], abs=30)
    assert plain[0].life == pytest.approx(plain[0].end, abs=30)


def test_a_short_pause_counts_as_use(two):
    plain, paused = (
        find_truths([run], load_model("ebike"), outcome="failed")[0]
        for run in (two[0], parked(two[0], 1200, 120, True))
    )
    assert paused.life == pytest.approx(plain.life + 120)
    assert np.diff(paused.run.t) == pytest.approx(30)


def test_braking_down_a_hill_is_not_a_charge(two):
    run, ends = two
    current = run.values["current"].copy()
    current[40:60] = -np.random.default_rng(0).uniform(4, 12, 20)  # ten minutes, and a tenth of the charge
    assert [
        part.t[-1] for part in split_discharges(replace(run, values=run.values | {"current": current}))
    ] == ends


def test_each_discharge_has_its_own_outcome_and_the_flag_overrides_it(two):
    run, ends = two
    cut, model = rows_of(run, slice(int(run.t.searchsorted(ends[1] - 1500)))), load_model("ebike")
    assert [truth.failed for truth in find_truths([cut], model)] == [True, False]
    assert [truth.failed for truth in find_truths([cut], model, outcome="failed")] == [True, True]
    assert [truth.end for truth in find_truths([cut], model, ends=["last"])] == [cut.t[-1]]
    assert len(first_scored(find_truths([run], model), 1)) == 1
    with pytest.raises(InputError, match="check --threshold"):
        find_truths([run], model, threshold=50.0)


def test_measured_logs_of_one_discharge_stay_whole(data):
    logs = [
        *data.glob("discharge/a123_lfp/*.csv"),
        *data.glob("discharge/lg_hg2/*.csv"),
        *data.glob("rides/*.csv"),
    ]
    runs = read_runs(logs, inputs={"current": None})
    assert len(runs) == 8
    assert all(split_discharges(run)[0] is run for run in runs)


def test_one_tracker_follows_the_log_and_each_discharge_is_scored_in_time_of_use(two):
    run, model = parked(two[0], two[1][1] - 1500, 30_000, False), load_model("ebike", QUICK)
    (variant,) = choose_variants(model, ["constant"])
    comparison = compare(model, [(variant, model)], truths := find_truths([run], model), Criteria())
    report = json.loads(json.dumps(json_of(comparison), allow_nan=False))
    assert [(each["log"], each["end"]) for each in report["runs"]] == [
        ("log.csv", two[1][0]),
        ("log.csv", two[1][1] + 30_000),
    ]
    # The second discharge is parked for nine times its life, which must not count as an error.
    assert report["variants"][0]["runs"][1]["error"] < 0.05

    # The second discharge's answers are those of a tracker that saw the first, and saw nothing later.
    logged = truths[1].discharge.logged_t[:20]
    replayed = backtest(model, rows_of(run, slice(int(run.t.searchsorted(logged[-1])) + 1)), np.inf, 0)
    np.testing.assert_array_equal(comparison.results[0].records[1].median[:20], replayed.median[-20:])
    assert next(lines_of(comparison)) == "log.csv: 2 discharges, of which 2 reached the cut-off"
    assert "log.csv, discharge 2" in comparison_report(comparison)


def test_a_long_log_runs_one_variant_unless_told_and_says_so(quick_cli, two, tmp_path):
    quick = "--set", "filter.particles=200", "--set", "forecast.method=constant", "--discharges", 1
    report = json.loads(
        quick_cli("evaluate", written(two[0], tmp_path), "--model", "ebike", *quick, "--json").stdout
    )
    assert [variant["label"] for variant in report["variants"]] == ["constant", "energy-gauge"]
    assert [run["end"] for run in report["runs"]] == two[1][:1]
    assert "leaves out the last 1" in report["notes"][0]
    assert "only the model as it is set" in report["notes"][1]


def test_an_aged_pack_is_fitted_as_it_was_at_first_with_room_for_its_last(tmp_path):
    run, truths = cycled(20, fade=0.015, unlogged_charges=0.5)
    lives, fit = fit_logs("battery", [written(run, tmp_path)], 30.0)
    first, last, parameters = truths[0].capacity_ah, truths[-1].capacity_ah, fit.model["parameters"]
    assert last < 0.8 * first
    assert parameters["capacity_ah"] == pytest.approx(first, rel=0.04)
    assert 1 < np.log(parameters["capacity_ah"] / last) / parameters["capacity_sd"] < 1.96
    assert len(lives) <= 3
    assert "log.csv: 20 discharges, of which" in fit.notes[0]


def test_a_pack_that_keeps_its_capacity_is_fitted_to_a_spread_despite_dropouts(tmp_path):
    run, truths = cycled(12, step=10.0, fade=0.0, resistance_growth=0.0, unlogged_charges=1.0)
    run = rows_of(run, np.flatnonzero(np.arange(len(run.t)) % 30 < 22))
    lives, fit = fit_logs("battery", [written(run, tmp_path)], 30.0)
    assert [len(lives), lives[-1].run.name[-12:]] == [8, "discharge 12"]
    assert fit.model["parameters"]["capacity_ah"] == pytest.approx(truths[0].capacity_ah, rel=0.06)
    assert "no ageing shows in the log" in fit.notes
