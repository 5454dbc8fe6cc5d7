"""Priors from a reliability test."""

import numpy as np
import pytest
from scipy import stats

from pfstream import InputError, load_model
from pfstream.fitting.lifetimes.posterior import Effort, Rig
from pfstream.fitting.lifetimes.prior import Request, refine
from pfstream.ingest.lifetimes import Lifetimes, read_lifetimes
from pfstream.ingest.options import LogOptions
from pfstream.model import build_model

QUICK = Effort(designs=200, units=48)
# With no noise, a life is exactly 1.5 / exp(log_rate).
CREEP = load_model("creep", {"parameters": {"pace_noise": 0.0}})


def on_test(lives, duration=np.inf):
    lives = np.asarray(lives, dtype=float)
    return Lifetimes("test.csv", np.minimum(lives, duration), lives < duration, np.ones(len(lives)))


def lognormal_lives(count, median, sd):
    return median * np.exp(sd * stats.norm.ppf((np.arange(count) + 0.5) / count))


def points(refined):
    return np.array(refined.model["parameters"]["prior"]["points"])


def test_the_rig_gives_a_drifting_random_walk_its_inverse_gaussian_life():
    rig = Rig(load_model("linear", {"parameters": {"rate_noise": 0.0, "value_noise": 0.02}}), ("rate",), {})
    lives = rig.lives(np.full((1, 4000, 1), 0.0025), rig.steps_over(1200.0), seed=0)[0]
    assert stats.kstest(lives, stats.invgauss(400 / 2500, scale=2500).cdf).statistic < 0.03


def test_a_censored_test_gives_back_the_units_mean_and_scatter():
    refined = refine(CREEP, on_test(lognormal_lives(60, 2500, 0.15), 2700), Request(effort=QUICK))
    assert points(refined).mean() == pytest.approx(np.log(1.5 / 2500), abs=0.03)
    assert points(refined).std() == pytest.approx(0.15, rel=0.2)
    assert np.ptp(refined.typical) == pytest.approx(2 * 1.96 * 0.15 / 60**0.5, rel=0.4)


def test_a_few_units_give_the_classical_prediction_interval():
    lives = lognormal_lives(6, 3300, 0.05)
    reach = stats.t.ppf(0.95, 5) * np.log(lives).std(ddof=1) * (1 + 1 / 6) ** 0.5
    refined = refine(CREEP, on_test(lives), Request(confidence=0.9, effort=Effort(500, 48)))
    assert np.log(refined.life[2] / refined.life[0]) / 2 == pytest.approx(reach, rel=0.2)


def test_a_test_that_says_nothing_leaves_the_starting_range():
    refined = refine(CREEP, on_test([10.0] * 5, 1.0), Request({"log_rate": (-9, -7)}, effort=Effort(600, 8)))
    assert stats.kstest(points(refined)[:, 0], stats.uniform(-9, 2).cdf).statistic < 0.08


def test_an_accelerated_test_is_taken_back_to_nominal_inputs():
    faster = np.exp(290_000 / 8.314 * (1 / 1100 - 1 / 1173.15))
    test = on_test(lognormal_lives(20, 3000 / faster, 0.1))
    refined = refine(CREEP, test, Request(inputs={"temperature_c": 900.0}, effort=QUICK))
    assert points(refined).mean() == pytest.approx(np.log(1.5 / 3000), abs=0.04)


def test_the_joint_prior_keeps_the_lives_that_marginals_blur():
    prior = {"names": ["value", "rate"], "low": [0.0, 0.001], "high": [0.5, 0.003]}
    model = load_model("linear", {"parameters": {"prior": prior, "value_noise": 0.0, "rate_noise": 0.0}})
    test, spreads = on_test(lognormal_lives(30, 400, 0.03)), []
    for marginals in (False, True):
        refined = refine(model, test, Request(marginals=marginals, effort=QUICK))
        drawn = build_model(refined.model, "refined").dynamics.prior.draw(1000, np.random.default_rng(0))
        spreads.append(np.log((1 - drawn["value"]) / drawn["rate"]).std())
    assert spreads[0] == pytest.approx(0.03, rel=0.35) and spreads[1] > 0.15


@pytest.mark.parametrize(
    ("test", "advice"),
    [
        (on_test([100, 120, 130, 160]), "shorter.*widen log_rate upwards"),
        (on_test([9000, 9500, 9900]), "longer.*widen log_rate downwards"),
        (on_test([1e6] * 5, 9000), "longer.*widen log_rate downwards"),
        (on_test([100, 200, 300, 9000, 20000, 30000]), "more spread out.*both ways"),
    ],
)
def test_lifetimes_out_of_reach_say_which_way_to_widen(test, advice):
    with pytest.raises(InputError, match=advice):
        refine(CREEP, test, Request({"log_rate": (-8, -7)}, effort=Effort(60, 24)))


def test_the_fans_prior_agrees_with_their_kaplan_meier_curve(data, quick_cli, tmp_path):
    fans, output = data / "other" / "fan_lifetimes.csv", tmp_path / "fan.toml"
    still = ["--set", "parameters.rate_noise=0", "--set", "parameters.value_noise=0"]
    report = quick_cli(
        "prior", fans, "--model", "linear", "--range", "rate=0:0.005", *still, "-o", output
    ).stdout
    assert "12 failed and 58 survived" in report
    test = read_lifetimes(fans, "h")
    curve = stats.ecdf(stats.CensoredData.right_censored(test.times, ~test.failed)).cdf
    rates = load_model(output).dynamics.prior.draw(4000, np.random.default_rng(0))["rate"]
    for hours in (2000, 5000, 9000):
        assert (rates * hours > 1).mean() == pytest.approx(curve.evaluate(hours), abs=0.06)


@pytest.mark.parametrize(
    "text",
    [
        "time_h,failed\n24,1\n48,1\n72,0\n72,0\n",
        "time,censored\n24,0\n48,0\n72,1\n72,1\n",
        "Unit;Life (days);Status\nA;1,0;Failed\nB;2,0;failure\nC;3,0;Suspended\nD;3,0;survived\n",
        "hours,Censoring Indicator,Count\n24,Failed,1\n48,Failed,1\n60,Failed,0\n72,Censored,2\n",
        "Minutes to failure\tF/S\n1440\tF\n2880\tF\n4320\tS\n4320\tS\n",
        "ttf,censored\n24,F\n48,F\n72,T\n72,T\n",
        "n,time,event\n1,24,TRUE\n2,48,TRUE\n3,72,FALSE\n4,72,FALSE\n",
        "Endurance test\nFailure time (h)\n24\n48\n72+\n72+",
    ],
)
def test_lifetimes_are_read_in_their_ordinary_forms(text, tmp_path):
    (tmp_path / "test.csv").write_text(text)
    test = read_lifetimes(tmp_path / "test.csv", "h")
    units = np.repeat(np.stack([test.times, test.failed], axis=1), test.counts.astype(int), axis=0)
    assert (units.tolist(), test.skipped) == ([[24, 1], [48, 1], [72, 0], [72, 0]], ())


def test_a_point_that_may_mark_thousands_is_asked_about(tmp_path):
    (path := tmp_path / "test.csv").write_text("time_h;failed\n450;1\n1.150;1\n")
    with pytest.raises(InputError, match="--decimal"):
        read_lifetimes(path, "h")
    assert read_lifetimes(path, "h", LogOptions(decimal="comma")).times.tolist() == [450, 1150]


def test_bad_rows_are_skipped_and_an_unclear_column_is_asked_about(tmp_path):
    (path := tmp_path / "test.csv").write_text("time,cens\n24,1\n-3,1\n48,0\nsoon,1\n50,perhaps\n")
    with pytest.raises(InputError, match="--column failed=cens or --column censored=cens"):
        read_lifetimes(path, "h")
    test = read_lifetimes(path, "h", LogOptions({"censored": "cens"}))
    assert (test.failed.tolist(), [row.line for row in test.skipped]) == ([False, True], [3, 5, 6])
