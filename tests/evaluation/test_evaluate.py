import json
import math
from dataclasses import replace
from statistics import fmean

import numpy as np
import pytest

from pfstream import InputError, load_model, simulate
from pfstream.evaluation.comparison import choose_variants
from pfstream.evaluation.meaning import caution, verdict
from pfstream.evaluation.scoring import (
    Backtest,
    Criteria,
    Scores,
    backtest,
    energy_gauge,
    mean_scores,
    prognostic_horizon,
    score,
    time_left,
)
from pfstream.evaluation.truth import Truth, find_truths
from pfstream.forecast import FORECASTERS
from pfstream.ingest.logs import Run, read_runs
from pfstream.tracker.results import Estimate

INF = math.inf
SMALL_PACK = ("--model", "ebike-paper", "--set", "parameters.energy_j=150000")


def run_of(t, name="log.csv", **values):
    return Run(name, "s", np.array(t, float), {key: np.array(x, float) for key, x in values.items()}, 0)


def case(answers, start=0.0, end=100.0):
    """A life, and a record from {age: (low, median, high) of the age at the end}."""
    age = np.array(list(answers), float)
    low, median, high = (np.array(list(answers.values()), float) - age[:, None]).T
    truth = Truth(run_of([start, start + end]), start + end, True, "")
    return Backtest(start + age, median, (low, high)), truth


def exactly(medians):
    return case({age: (median,) * 3 for age, median in medians.items()})


@pytest.mark.parametrize("start", [0.0, 1.7e9])
def test_scores_match_a_case_worked_by_hand(start):
    answers = {
        20: (90, 130, 150),  # error 30 of 80 left; width 60; holds
        40: (102, 106, 112),  # error 6 of 60; width 10; misses by 2
        50: (80, 92, 99),  # still stands at 60: error 8 of 50; width 19; misses by 1
        80: (95, 105, 110),  # error 5 of 20; width 15; holds
        90: (100, 101, 104),  # error 1 of 10; width 4; holds, on its edge
    }
    assert score(*case(answers, start), Criteria())._asdict() == pytest.approx(
        {
            "error": (30 + 6 + 8 + 5 + 1) / 500,
            "rul_error": (0.375 + 0.1 + 0.16 + 0.25 + 0.1) / 5,
            "coverage": 3 / 5,
            "width": 108 / 500,
            "interval_score": (108 + 40 * 3) / 500,
            "alpha_lambda": 3 / 5,
            "horizon": 0.6,
        }
    )


@pytest.mark.parametrize("answers", [{0: (INF, INF, INF)}, {0: (400, 500, 600)}, {60: (99, 100, 101)}])
def test_no_answer_or_a_far_one_counts_as_three_lives(answers):
    scores = score(*case(answers), Criteria(checkpoints=(0.5,)))
    assert (scores.error, scores.coverage, scores.interval_score) == pytest.approx((2, 0, 80))


@pytest.mark.parametrize(
    ("medians", "horizon"),
    [
        ({0: 100, 50: 110, 90: 91}, 1.0),
        ({0: 150, 10: 100, 30: 80, 70: 95, 90: 100}, 0.3),  # passing through at 10 does not count
        ({0: 100, 50: 100, 90: 120, 100: 100}, 0.0),  # nor does being right at the end itself
    ],
)
def test_the_horizon_starts_when_the_median_enters_the_band_for_good(medians, horizon):
    assert prognostic_horizon(*exactly(medians), band=0.1) == pytest.approx(horizon)


def test_the_alpha_lambda_cone_narrows_towards_the_end():
    always_ten_late = exactly(dict.fromkeys((20, 40, 60, 80, 90), 110))
    assert [score(*always_ten_late, Criteria(alpha=a)).alpha_lambda for a in (0.1, 0.2, 0.6)] == [0, 0.4, 0.8]


def test_only_what_the_log_shows_is_scored():
    record, truth = exactly({20: 110, 40: 130})
    assert score(record, replace(truth, run=run_of([0, 45])), Criteria()).error == pytest.approx(0.2)
    censored = score(record, replace(truth, failed=False), Criteria())
    assert censored == Scores()
    assert mean_scores([Scores(error=0.1), censored, Scores(error=0.3)]) == Scores(error=0.2)


def test_the_gauge_divides_the_energy_left_by_the_mean_power():
    # 100 J, 400 J, 300 J and 1,300 J used, of 1,000 J.
    left = time_left(np.array([0.0, 10, 20, 30, 40]), np.array([5.0, 10, 30, -10, 100]), 1000)
    assert left.tolist() == pytest.approx([INF, 90, 30, 70, 0])


def test_the_gauge_starts_at_the_first_soc_holds_a_voltage_and_skips_refused_samples():
    run = run_of([0, 10, 20, 25, 30], current=[1, 1, 1, 1e9, 1], voltage=[math.nan, 10, math.nan, 10, 10])
    t = np.array([0.0, 10, 20, 30])
    tracked = Backtest(t, t, first_estimate=(10.0, {"soc": Estimate(0.5, 0, 0.5, 0.5)}))
    assert energy_gauge(run, 1000, tracked).median.tolist() == pytest.approx([INF, INF, 40, 30])


@pytest.fixture(scope="module")
def ride(quick_cli, tmp_path_factory):
    path = tmp_path_factory.mktemp("evaluate") / "ride.csv"
    quick_cli("simulate", *SMALL_PACK, "--seed", 2, "-o", path)
    return path


def test_no_answer_depends_on_a_later_row(ride):
    model = load_model("ebike-paper", {"parameters": {"energy_j": 150000}})
    (whole,) = read_runs([ride])
    half = replace(whole, t=whole.t[:150], values={name: x[:150] for name, x in whole.values.items()})
    answers = []
    for run in (whole, half):
        record = backtest(model, run, run.t[-1], seed=1)
        answers.append([record.median[:150], energy_gauge(run, 150000, record).median[:150]])
    assert np.isfinite(answers[0])[:, 20:].all()
    np.testing.assert_array_equal(*answers)


def test_the_figures_are_those_of_a_replay(quick_cli, ride):
    options = (*SMALL_PACK, "--seed", 4, "--forecaster", "markov-paper", "--json")
    messages = [json.loads(line) for line in quick_cli("replay", ride, *options).stdout.splitlines()]
    states = [message for message in messages if message["type"] == "state"]
    life = states[-1]["t"]
    standing = [[s for s in states if s["t"] <= share * life][-1] for share in (0.2, 0.4, 0.6, 0.8, 0.9)]

    report = json.loads(quick_cli("evaluate", ride, *options, "--forecaster", "constant").stdout)
    paper, constant, gauge = report["variants"]
    assert (report["runs"][0]["end"], report["runs"][0]["why"][:7]) == (life, "assumed")
    assert [row["label"] for row in report["variants"]] == ["markov-paper", "constant", "energy-gauge"]
    errors = [abs(s["t"] + s["remaining"]["median"] - life) / life for s in standing]
    assert paper["error"] == pytest.approx(fmean(errors))
    assert paper["predictions"] == sum(message["type"] == "prediction" for message in messages)
    assert constant["error"] != paper["error"]
    assert gauge["error"] < 0.15
    assert gauge["coverage"] is gauge["interval_score"] is None


def test_a_kind_with_no_inputs_compares_every_filter_with_every_resampler(quick_cli):
    log = "\n".join(["time_h,value", *(f"{t},{t / 400}" for t in range(0, 401, 20))])
    command = "evaluate", "-", "--model", "linear", "--set", "prediction.paths=50", "--json"
    variants = json.loads(quick_cli(*command, input=log).stdout)["variants"]
    assert len({variant["rul_error"] for variant in variants}) == len(variants) == 12
    assert max(variant["rul_error"] for variant in variants) < 0.1
    assert [variant["label"] for variant in variants if variant["default"]] == ["bootstrap/systematic"]


def test_chosen_parts_are_combined_and_the_rest_stay_as_set():
    variants = choose_variants(load_model("ebike-paper"), ["markov"], resamplers=["residual", "stratified"])
    assert [variant.label for variant in variants] == ["markov/residual", "markov/stratified"]
    assert variants[0].overrides == {"forecast": {"method": "markov"}, "filter": {"resampler": "residual"}}


def test_a_censored_unit_of_a_fleet_is_named_and_not_scored(quick_cli):
    model = load_model("linear")
    rows = {seed: [f"{seed},{s.t},{s.values['value']}" for s in simulate(model, seed)] for seed in (1, 2)}
    fleet = "\n".join(["unit,time_h,value", *rows[1], "1,oops,0", *rows[2][:100]])
    command = "evaluate", "-", "--model", "linear", "--filter", "bootstrap", "--set", "update.threshold=0"
    report = json.loads(quick_cli(*command, "--json", input=fleet).stdout)
    assert [run["outcome"] for run in report["runs"]] == ["failed", "censored"]
    (variant,) = report["variants"]
    failed, censored = variant["runs"]
    assert (censored["error"], censored["checkpoints"], censored["samples"]) == (None, [], 100)
    assert variant["error"] == failed["error"] > 0

    table = quick_cli(*command, input=fleet).stdout
    assert "unit 2: censored at 99 h (it stops short of the threshold), so not scored" in table
    assert "rows skipped: 1" in table
    (row,) = [line.split() for line in table.splitlines() if line.startswith("bootstrap")]
    assert row[2] == f"{variant['error']:.1%}"


CROSSES = run_of(range(6), "old/a.csv", value=[0, 0.3, 0.6, 0.9, 1.2, 1.5])
STOPS = run_of(range(4), "fleet.csv, unit 7", value=[0, 0.2, 0.4, 0.6])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [(4, True), (3, False)]),
        ({"outcome": "failed"}, [(4, True), (3, True)]),
        ({"threshold": 0.35}, [(2, True), (2, True)]),
        ({"ends": ["7=9.5"]}, [(4, True), (9.5, True)]),
        ({"ends": ["a.csv=2", "last"]}, [(2, True), (3, True)]),
    ],
)
def test_the_true_end(options, expected):
    truths = find_truths([CROSSES, STOPS], load_model("linear"), **options)
    assert [(truth.end, truth.failed) for truth in truths] == expected


def test_a_batterys_true_end_is_the_cut_off_when_the_hazard_is_on_voltage():
    run = run_of(range(6), current=[5] * 6, voltage=[40, 38, 36, 34, 32, 30])
    on_voltage = load_model("ebike-paper", {"hazard": {"on": "voltage", "threshold": 33.0}})
    assert find_truths([run], on_voltage)[0].end == 4
    assert find_truths([run], load_model("ebike-paper"))[0].end == 5
    assert not find_truths([run], load_model("ebike-paper"), outcome="censored")[0].failed


@pytest.mark.parametrize(
    ("end", "cause"),
    [("3", "fits 2 runs"), ("b.csv=3", "no log or unit"), ("7=soon", "not a time"), ("7=0", "not a time")],
)
def test_an_unusable_end_is_refused(end, cause):
    with pytest.raises(InputError, match=cause):
        find_truths([CROSSES, STOPS], load_model("linear"), ends=[end])


def test_every_forecaster_that_can_run_is_compared():
    labels = [variant.label for variant in choose_variants(load_model("ebike-paper"))]
    assert labels == [name for name in FORECASTERS if name != "schedule"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((), "no model"),
        (("--model", "ebike-paper", "--forecaster", "markow"), "did you mean markov?"),
        (("--model", "linear", "--forecaster", "markov"), "no load to forecast"),
        (("--model", "linear", "--filter", "marginal"), "cannot follow the kind linear"),
        (("--model", "linear", "--resampler", "residuals"), "did you mean residual?"),
        (("--model", "ebike-paper", "--at", 50), "between 0 and 1"),
    ],
)
def test_bad_usage_exits_2_with_one_line(quick_cli, ride, arguments, cause):
    result = quick_cli("evaluate", ride, *arguments, check=False)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert cause in result.stderr


def test_the_verdict_blames_the_intervals_only_when_there_are_runs_enough_to_tell():
    def runs(*coverages):
        return [Scores(error=0.1 + 0.2 * (k % 2), coverage=held) for k, held in enumerate(coverages)]

    assert list(verdict("it", [*runs(1.0, 0.6), Scores()])) == [
        "Over 2 runs, it missed the end by 20.0% of a life on average (standard error 10.0%).",
        "Its 95% interval held the end 80% of the time.",
    ]
    one_unlucky, half_missed = runs(0.0, *[1.0] * 9), runs(*[0.4, 0.6] * 5)
    assert "too seldom" in " ".join(verdict("it", half_missed))
    assert "too seldom" not in " ".join([*verdict("it", one_unlucky), *verdict("it", half_missed[:3])])
    assert next(caution([*half_missed[:9], Scores()])).startswith("9 runs cannot tell")
    assert [*caution(half_missed), *caution([Scores()]), *verdict("it", [Scores()])] == []
