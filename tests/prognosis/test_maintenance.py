"""Replacement advice and alerts."""

import json
import math
import re
from itertools import islice, pairwise

import numpy as np
import pytest
from scipy import integrate, optimize

from pfstream import InputError, Sample, Tracker, load_model, simulate
from pfstream.prognosis.distribution import EventTime
from pfstream.prognosis.maintenance import Alert, Maintenance

COSTS = {"replacement_cost": 1.0, "failure_cost": 10.0}
TIMES = np.linspace(0.0, 1000.0, 4001)


def weibull(shape, scale=100.0, age=0.0):
    return EventTime(TIMES, -np.expm1((age / scale) ** shape - ((age + TIMES) / scale) ** shape))


def test_a_new_unit_is_replaced_at_the_classical_optimum_age():
    """Barlow and Proschan's condition: h(T) ∫R − F(T) = c_p / (c_f − c_p), at a cost of (c_f − c_p) h(T)."""

    def condition(age):
        use = integrate.quad(lambda t: math.exp(-((t / 100) ** 3)), 0, age)[0]
        return 3 * age**2 / 100**3 * use + math.expm1(-((age / 100) ** 3)) - 1 / 9

    best = optimize.brentq(condition, 1, 200)
    advice = Maintenance(**COSTS).advise(weibull(3), t=500.0, age=0.0)
    assert advice.action == "replace"
    assert advice.replace_at == pytest.approx(500 + best, abs=0.25)
    assert advice.cost_rate == pytest.approx(9 * 3 * best**2 / 100**3, rel=1e-3)
    assert advice.run_to_failure_cost_rate == pytest.approx(10 / (100 * math.gamma(4 / 3)), rel=1e-3)


def test_an_old_unit_is_replaced_at_once():
    advice = Maintenance(**COSTS).advise(weibull(3, age=80.0), t=80.0, age=80.0)
    assert (advice.replace_at, advice.risk, advice.cost_rate) == (80.0, 0.0, 1 / 80)


@pytest.mark.parametrize(("shape", "failure_cost"), [(1, 10.0), (3, 1.0), (3, 0.5)])
def test_running_to_failure_is_best_without_ageing_or_without_a_penalty(shape, failure_cost):
    advice = Maintenance(replacement_cost=1, failure_cost=failure_cost).advise(weibull(shape), 0.0, 0.0)
    assert (advice.action, advice.replace_at) == ("run_to_failure", None)
    assert advice.cost_rate == pytest.approx(failure_cost / (100 * math.gamma(1 + 1 / shape)), rel=1e-3)


def test_no_date_is_invented_beyond_the_horizon():
    assert Maintenance(**COSTS).advise(weibull(3, scale=1e5), 0.0, 10.0) == ("wait", None, None, None, None)


def test_risk_is_conditional_on_having_lasted():
    assert weibull(3).risk(60.0, 20.0) == pytest.approx(1 - math.exp(0.6**3 - 0.8**3), abs=1e-4)


def test_a_wavering_risk_raises_an_alert_once():
    alert, states = Alert(within=1, probability=0.2, clear_below=0.05), [False]
    for risk in (0.19, 0.21, 0.18, 0.22, 0.06, 0.04, 0.19, 0.2):
        states.append(alert.judge(risk, states[-1]).on)
    assert states[1:] == [False, True, True, True, True, False, False, True]


def test_a_life_is_warned_of_and_planned_for_and_a_reset_clears_it():
    settings = {"maintenance": COSTS | {"initial_age": 100.0}, "alerts": {"soon": {"within": 50.0}}}
    model = load_model("linear", settings)
    tracker, life = Tracker(model), list(simulate(model, seed=1))
    steps = [tracker.step(sample) for sample in life]
    (raised,) = [event for step in steps for event in step.events if event.alert]
    assert raised.to_message().items() >= {"name": "alert_raised", "alert": "soon"}.items()
    assert life[-1].t - raised.t == pytest.approx(50, abs=30)
    assert steps[0].state_message()["alerts"] == {"soon": {"within": 50.0, "probability": None, "on": False}}
    assert steps[-1].alerts["soon"].on

    step = [step for step in steps[:300] if step.predicted][-1]
    advice = step.prediction_message()["maintenance"]
    assert step.t < advice["replace_at"] < step.prediction.time.median
    assert advice["cost_rate"] == pytest.approx(
        (1 + 9 * advice["risk"]) / (100 + advice["replace_at"]), rel=0.01
    )

    tracker.reset()
    fresh = tracker.step(Sample(5000.0, {"value": 0.0}))
    assert [event.name for event in fresh.events] == ["alert_cleared"]
    assert fresh.age == 0.0


def test_advice_from_an_old_prediction_is_for_a_unit_that_has_lasted():
    costs = Maintenance(**COSTS)
    for age in 20.0, 80.0:
        later = costs.advise(weibull(3), t=age, age=age, lasted=age)
        assert later[1:] == pytest.approx(costs.advise(weibull(3, age=age), age, age)[1:], rel=0.02)
    narrowed = EventTime(np.array([10.0, 20.0]), np.array([0.0, 1.0]))
    assert costs.advise(narrowed, t=4.0, age=4.0, lasted=4.0)[:3] == ("replace", 10.0, 0.0)
    assert costs.advise(narrowed, t=25.0, age=25.0, lasted=25.0)[:3] == ("replace", 25.0, 1.0)


def test_advice_follows_the_time_left_while_a_published_prediction_stays():
    model = load_model("crack", {"maintenance": COSTS})
    tracker = Tracker(model)
    *steps, failed = [tracker.step(sample) for sample in simulate(model, seed=5)]
    moved = []
    for step in steps:
        if step.predicted:
            published = step.prediction_message()
            assert step.state_message()["maintenance"] == published["maintenance"]
        if step.status == "tracking":
            advice = step.state_message()["maintenance"]
            left = advice["replace_at"] - step.t
            assert 0 <= left < step.remaining.median
            assert advice["risk"] == pytest.approx(step.risk(left), abs=1e-9)
            unplanned = 10 / (step.age + step.remaining.mean)
            assert advice["run_to_failure_cost_rate"] == pytest.approx(unplanned, rel=1e-3)
            assert step.prediction_message()["maintenance"] == pytest.approx(published["maintenance"])
            moved.append(abs(advice["replace_at"] - published["maintenance"]["replace_at"]))
    assert max(moved) > 20
    while failed.status != "failed":
        failed = tracker.step(Sample(failed.t + 1, {"value": 1.1 * model.settings.hazard.threshold}))
    assert failed.maintenance[:3] == ("replace", failed.t, 1.0)


def test_a_rig_that_shows_no_wear_is_not_replaced():
    tracker, levels = (
        Tracker(load_model("rig", {"maintenance": COSTS})),
        np.random.default_rng(0).normal(1, 0.02, 60),
    )
    steps = [tracker.step(Sample(t, {"value": level})) for t, level in enumerate(levels.tolist())]
    messages = [
        each for step in steps if step.prediction for each in step.messages() if "maintenance" in each
    ]
    assert {each["type"] for each in messages} == {"state", "prediction"}
    assert {each["maintenance"]["action"] for each in messages} == {"wait"}


def test_a_battery_has_alerts_too():
    model = load_model("ebike", {"alerts": {"ever": {"within": 20_000.0}, "now": {"within": 10.0}}})
    tracker = Tracker(model)
    last = [tracker.step(sample) for sample in islice(simulate(model), 40)][-1]
    assert {name: alert.on for name, alert in last.alerts.items()} == {"ever": True, "now": False}
    assert last.risk(last.remaining.median) == pytest.approx(0.5)


def test_replay_says_when_the_advice_first_fell_due(quick_cli, tmp_path):
    model = load_model("linear", {"maintenance": COSTS})
    tracker, life = Tracker(model, asset="unit"), list(simulate(model, seed=1))[::-20][::-1]
    advised = [(step.maintenance, step.t) for step in map(tracker.step, life)]
    due = next(a.replace_at for (a, _), (_, then) in pairwise(advised) if a and a.replace_at <= then)
    (log := tmp_path / "unit.csv").write_text(
        "time_h,value\n" + "".join(f"{s.t},{s.values['value']}\n" for s in life)
    )
    costs = [f"--set=maintenance.{name}={cost}" for name, cost in COSTS.items()]
    summary = quick_cli("replay", log, "--model", "linear", "--asset", "unit", *costs).stdout
    assert float(re.search(r"first fell due at ([\d.]+)", summary)[1]) == pytest.approx(due, abs=0.1)


def test_replay_shows_both(quick_cli, tmp_path):
    rows = [f"{sample.t},{sample.values['value']}" for sample in islice(simulate(load_model("linear")), 99)]
    (log := tmp_path / "log.csv").write_text("\n".join(["time_h,value", *rows, ""]))
    settings = ["maintenance.replacement_cost=1", "maintenance.failure_cost=10", "alerts.year.within=8760"]
    command = ["replay", log, "--model", "linear", *(f"--set={setting}" for setting in settings)]
    summary = quick_cli(*command).stdout
    assert "Maintenance: replace at" in summary and "Alert year is ON" in summary
    assert json.loads(quick_cli(*command, "--json").stdout.splitlines()[-1])["alerts"]["year"]["on"]


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"maintenance": {"failure_cost": 5}}, "maintenance.replacement_cost: it is missing"),
        ({"maintenance": {"failure_costs": 5}}, "did you mean failure_cost"),
        ({"alerts": [{"within": 5}]}, r"write \[alerts.NAME\]"),
        ({"alerts": {"a": {"within": 1e9}}}, "past prediction.horizon"),
        ({"alerts": {"a": {"within": 5, "probability": 0.1, "clear_below": 0.2}}}, "lower it"),
    ],
)
def test_unusable_settings_are_named(settings, complaint):
    with pytest.raises(InputError, match=complaint):
        load_model("linear", settings)


@pytest.mark.parametrize(("model", "column"), [("ebike-paper", "power_w"), ("ebike", "temperature_c")])
def test_a_schedule_column_that_the_kind_would_ignore_is_refused(model, column, tmp_path):
    (route := tmp_path / "route.csv").write_text(f"time_s,current_a,{column}\n0,5,20\n60,9,30\n")
    with pytest.raises(InputError, match=f"cannot follow a schedule of {column[:5]}"):
        load_model(model, {"forecast": {"schedule": str(route)}})
