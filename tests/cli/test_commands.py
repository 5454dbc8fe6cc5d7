import json
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

from pfstream import InputError, load_model
from pfstream.fitting.outcome import decide
from pfstream.ingest.logs import Run


def test_fit_recovers_the_pack_that_simulate_ran(quick_cli, tmp_path):
    log, fitted = tmp_path / "ride.csv", tmp_path / "pack.toml"
    quick_cli("simulate", "--model", "ebike-paper", "--set", "parameters.start_soc=1", "-o", log)
    assert log.read_text().startswith("time_s,current_a,voltage_v\n0,")
    printed = quick_cli(
        "fit", "battery-pola", log, "--threshold", 25, "--outcome", "failed", "-o", fitted
    ).stdout
    model = load_model(fitted)
    assert "failed at" in printed
    assert model.dynamics.resistance == pytest.approx(0.26, rel=0.15)
    usable = model.dynamics.energy_j * (1 - model.settings.hazard.threshold)
    assert usable == pytest.approx(0.95 * 1279900, rel=0.04)


def test_a_batterys_given_time_constant_is_the_one_that_is_fitted(quick_cli, tmp_path):
    """A simulated cell of 2 Ah, whose one RC branch has 30 mΩ and 20 s."""
    t, current = np.arange(0.0, 3400, 2), np.repeat(np.random.default_rng(0).uniform(0, 4, 68), 25)
    decay = np.exp(-2 / 20)
    branch = lfilter([1 - decay], [1, -decay], current)
    voltage = 4.15 - 0.8 * current.cumsum() / 3600 - 0.02 * current - 0.03 * branch
    log, model = tmp_path / "cell.csv", tmp_path / "m.toml"
    np.savetxt(log, np.c_[t, current, voltage], "%.4f", ",", header="time_s,current_a,voltage_v", comments="")
    quick_cli("fit", "battery", log, "--threshold", 3, "--set", "parameters.fast_s=20", "-o", model)
    cell = load_model(model).dynamics
    _, r0, r1, *_ = cell.curves(np.array([0.6]))
    assert cell.fast_s == 20
    assert [*r0, *r1] == pytest.approx([0.02, 0.03], abs=0.003)


def test_fit_loses_only_the_row_with_a_wrong_date(quick_cli, tmp_path):
    wear = 0.002 * np.arange(339) + np.random.default_rng(0).normal(0, 0.005, 339)
    rows = "".join(f"{99999 if t == 50 else t},{value:.4f}\n" for t, value in enumerate(wear))
    (tmp_path / "log.csv").write_text(f"time_h,wear\n{rows}")
    printed = quick_cli(
        "fit", "linear", tmp_path / "log.csv", "--threshold", 1, "-o", tmp_path / "m.toml"
    ).stdout
    prior = load_model(tmp_path / "m.toml").dynamics.prior
    assert prior.mean[prior.names.index("rate")] == pytest.approx(0.002, rel=0.05)
    assert "; 1 rows skipped" in printed


def test_each_different_model_that_is_overwritten_is_kept(quick_cli, tmp_path):
    pack = tmp_path / "pack.toml"

    def init(cells):
        said = quick_cli(
            "init", "--chemistry", "nmc", "--cells", cells, "--capacity-ah", 14, "-o", pack
        ).stdout
        return said.splitlines()[-1].removeprefix(f"wrote {pack}"), pack.read_bytes()

    said, first = init(10)
    assert (said, init(10)[0], list(tmp_path.iterdir())) == ("", "", [pack])
    said, second = init(13)
    assert said == f"; the file that was there is kept as {pack}.bak"
    assert init(10)[0].endswith("pack.toml.2.bak")
    assert init(7)[0].endswith("pack.toml.bak")  # which already holds that model
    assert {path.read_bytes() for path in tmp_path.glob("*.bak")} == {first, second}


def test_a_fit_keeps_the_file_that_it_overwrites(quick_cli, tmp_path):
    log, model = tmp_path / "log.csv", tmp_path / "m.toml"
    log.write_text("time_h,wear\n" + "".join(f"{t},{t / 30 + t % 2 / 99:.3f}\n" for t in range(32)))
    model.write_text("# edited")
    printed = quick_cli("fit", "linear", log, "--threshold", 1, "-o", model).stdout
    assert Path(printed.rpartition("kept as ")[2].strip()).read_text() == "# edited"
    assert load_model(model).kind == "linear"


def test_models_lists_names_and_kinds(quick_cli):
    kinds = {model["name"]: model["kind"] for model in json.loads(quick_cli("models", "--json").stdout)}
    assert kinds["ebike-paper"] == "battery-pola" and kinds["linear"] == "linear"


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["simulate", "--model", "ebike-papr", "-o", "-"], "did you mean ebike-paper"),
        (["simulate", "--model", "linear", "--sed", "1"], "--sed"),
        (["fit", "battery-pola", "absent.csv", "--threshold", "3", "-o", "m.toml"], "absent.csv"),
    ],
)
def test_bad_usage_exits_2_with_one_line(cli, arguments, expected):
    result = cli(*arguments, check=False)
    assert result.returncode == 2 and expected in result.stderr and result.stderr.count("\n") == 1


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({"filter": {"particels": 5}}, "filter.particels: no such setting; did you mean particles"),
        ({"filter": {"particles": -5}}, "filter.particles: -5 will not do"),
        ({"parameters": {"rate": float("nan")}}, "parameters.rate"),
        ({"update": {"interval_mass": 0.85}}, "raise it above threshold"),
        ({"forecast": {"method": "markof"}}, "did you mean markov"),
        ({"format": 99}, "upgrade pfstream"),
    ],
)
def test_a_bad_setting_is_named_with_its_cure(overrides, expected):
    with pytest.raises(InputError, match=expected):
        load_model("linear", overrides)


@pytest.mark.parametrize(
    ("last", "spike", "outcome", "expected"),
    [
        (0.01, None, None, (True, 50)),
        (0.01, 20, "censored", (True, 50)),
        (0.52, None, None, (True, 99)),
        (0.52, None, "censored", (False, 99)),
        (0.6, 20, None, (False, 99)),
        (0.6, None, "failed", (True, 99)),
    ],
)
def test_a_logs_outcome_follows_the_three_rules(last, spike, outcome, expected):
    values = np.linspace(1.0, last, 100)
    if spike:
        values[spike] = 0.0
    life = decide(Run("unit", "h", np.arange(100.0), {"value": values}, 0), "value", 0.505, outcome)
    assert (life.failed, life.run.t[-1]) == expected
