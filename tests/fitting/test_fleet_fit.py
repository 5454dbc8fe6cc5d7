from dataclasses import replace

import numpy as np
import pytest

from pfstream import load_model, simulate
from pfstream.errors import InputError
from pfstream.evaluation.scoring import mean_scores, quick_score
from pfstream.evaluation.truth import Truth
from pfstream.fitting import kinds
from pfstream.fitting.fleet.fuel_cell import decide_stacks
from pfstream.fitting.fleet.paths import Design, solve
from pfstream.fitting.kinds import FITTERS
from pfstream.fitting.outcome import decide
from pfstream.ingest.logs import Run, read_runs
from pfstream.model import build_model
from pfstream.settings import merge

QUICK = {"filter": {"particles": 400}, "prediction": {"paths": 200, "steps": 30}}


def simulated(name, seeds):
    model, runs = load_model(name), []
    for seed in seeds:
        life = list(simulate(model, seed))
        values = {key: np.array([sample.values[key] for sample in life]) for key in life[0].values}
        runs.append(Run(f"unit {seed}", model.time_unit, np.array([s.t for s in life]), values, 0))
    return runs


def lines(rates, ends, noise=0.002):
    rng, t = np.random.default_rng(0), [np.linspace(0, end, 40) for end in ends]
    values = [rate * times + rng.normal(0, noise, 40) for rate, times in zip(rates, t, strict=True)]
    return [Run("line", "h", times, {"value": y}, 0) for times, y in zip(t, values, strict=True)]


def fitted(kind, runs, threshold, outcome=None, settings=QUICK):
    lives = [decide(run, "value", threshold, outcome) for run in runs]
    return build_model(merge(FITTERS[kind](lives, threshold).model, settings), kind)


def figures(model, runs):
    return mean_scores([quick_score(model, Truth(run, run.t[-1], True, ""), (0.6,)) for run in runs])


def test_the_mixed_model_agrees_with_the_analysis_of_variance():
    rng = np.random.default_rng(0)
    y = 1 + rng.normal(0, 2, (200, 1)) + rng.normal(0, 0.5, (200, 4))
    ones = np.ones((200, 4, 1))
    solution = solve(Design(y, ones, ones[..., :0], [], np.ones((200, 4), dtype=bool)), 0.01)
    within = y.var(axis=1, ddof=1).mean()
    assert solution.reading_sd**2 == pytest.approx(within, rel=0.02)
    assert solution.covariance[0, 0] == pytest.approx(y.mean(axis=1).var(ddof=1) - within / 4, rel=0.02)
    assert solution.mean[0] == pytest.approx(y.mean(), abs=0.01)


@pytest.mark.parametrize(
    "name", ["linear", "exponential", "cubic", "crack", "creep", "capacitor", "fuel-cell", "regenerative"]
)
def test_a_fit_finds_the_noise_and_foretells_nearly_as_well_as_the_true_model(name):
    true, runs = load_model(name, QUICK), simulated(name, range(11))
    threshold = true.settings.hazard.threshold
    if name == "fuel-cell":
        fit = FITTERS[name](decide_stacks(runs[:6], threshold, None, {}), threshold)
        model = build_model(merge(fit.model, QUICK), name)
    elif name == "exponential":
        # With its baseline unknown too, 400 particles move a run's error by as much as the margin below.
        model = fitted(name, runs[:6], threshold, settings=merge(QUICK, {"filter": {"particles": 2000}}))
    else:
        model = fitted(name, runs[:6], threshold)
    assert model.dynamics.measurement_sd == pytest.approx(true.dynamics.measurement_sd, rel=0.25)
    assert figures(model, runs[6:]).error < figures(true, runs[6:]).error + 0.05


@pytest.mark.parametrize("kind", ["linear", "exponential", "cubic", "capacitor"])
def test_a_falling_indicator_with_spikes_fits_on_any_scale_and_clock(kind):
    runs = simulated(kind, range(7))
    threshold = load_model(kind).settings.hazard.threshold
    odd = []
    for run in runs:
        kept = np.append(np.random.default_rng(0).random(len(run.t) - 1) < 0.5, True)
        y = run.values["value"][kept]
        y[15::30] += 2 * threshold
        odd.append(Run(run.name, "s", 1.7e9 + 3600 * run.t[kept], {"value": 5e-5 - 1e-6 * y / threshold}, 0))
    model = fitted(kind, odd[:4], 4.9e-5)
    assert model.settings.hazard.direction == "falling"
    assert figures(model, odd[4:]).error < 0.15


def test_censored_units_count_in_the_prior():
    rates = [0.02, 0.021, 0.005, 0.004, 0.005, 0.005]
    prior = fitted("linear", lines(rates, [60] * 6), 1.0).dynamics.prior
    assert prior.mean[1] == pytest.approx(np.mean(rates), rel=0.05)


def test_the_prior_is_joint():
    rates = np.linspace(0.01, 0.02, 12)
    runs = lines(rates, [40] * 12)
    runs = [
        replace(run, values={"value": run.values["value"] + 10 * r})
        for run, r in zip(runs, rates, strict=True)
    ]
    assert fitted("linear", runs, 1.0).dynamics.prior.correlation[0][1] > 0.8


@pytest.mark.parametrize(("count", "least"), [(1, 0.4), (3, 0.12)])
def test_a_few_units_that_agree_still_leave_doubt(count, least):
    prior = fitted("linear", lines([0.01] * count, [110] * count), 1.0).dynamics.prior
    assert prior.sd[1] > least * prior.mean[1]


def test_units_that_fail_short_of_the_threshold_give_a_zone():
    levels = np.random.default_rng(1).normal(0.7, 0.08, 20)
    hazard = fitted("linear", lines([0.01] * 20, 100 * levels), 1.0, "failed").settings.hazard
    assert hazard.unit_shift == pytest.approx(1 - levels.mean(), abs=0.01)
    assert hazard.unit_sd == pytest.approx(levels.std(ddof=1), rel=0.15)


def test_logs_that_do_not_suit_a_kind_are_refused():
    with pytest.raises(InputError, match="only grows"):
        fitted("crack", lines([-0.01] * 2, [110] * 2), -1.0)


def test_auto_prints_its_comparison_and_sees_that_wear_is_not_straight(quick_cli, tmp_path):
    rows = [
        f"{unit},{t},{np.exp(t * rate) / 20 + 0.002 * np.sin(t * t):.4f}"
        for unit, rate in enumerate([0.1, 0.11, 0.12])
        for t in range(32)
    ]
    (tmp_path / "fleet.csv").write_text("\n".join(["unit,time_h,wear", *rows]))
    fit = "fit", "auto", tmp_path / "fleet.csv", "--threshold", 1, "-o", tmp_path / "m.toml"
    result = quick_cli(*fit, "--set", "parameters.activation_energy=90000")
    assert result.stderr.startswith("Comparing kinds of model: 3%\n")
    printed = result.stdout
    kind = load_model(tmp_path / "m.toml").kind
    assert kind not in ("linear", "creep") and f"chose {kind}" in printed and "\nlinear " in printed
    assert f"{kind} has no parameter activation_energy, so it is left out" in printed


def test_auto_holds_a_given_parameter_in_the_kind_that_has_it(monkeypatch):
    monkeypatch.setattr(kinds, "CANDIDATES", ("creep",))
    lives = [decide(run, "value", 1.0) for run in lines([0.01], [110])]
    model = build_model(FITTERS["auto"](lives, 1.0, {"activation_energy": 90000}).model, "auto")
    assert model.dynamics.activation_energy == 90000


def test_auto_refuses_a_parameter_that_no_kind_has_before_it_reads_a_log(tmp_path):
    with pytest.raises(InputError, match="did you mean activation_energy"):
        kinds.fit_logs("auto", [tmp_path / "absent.csv"], 1.0, given={"activation_enrgy": 90000})


def test_measured_cracks_are_foretold_from_others(data):
    runs = read_runs(sorted((data / "crack/virkler").glob("fit_*.csv")))
    result = figures(fitted("crack", runs[::2], 49.8), runs[1::2])
    assert result.error < 0.04 and result.coverage > 0.8
