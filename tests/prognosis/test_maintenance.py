"""Replacement advice and alerts."""

import json
import math
from itertools import islice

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


def test_a_battery_has_alerts_too():
    model = load_model("ebike", {"alerts": {"ever": {"within": 20_000.0}, "now": {"within": 10.0}}})
    tracker = Tracker(model)
    last = [tracker.step(sample) for sample in islice(simulate(model), 40)][-1]
    assert {name: alert.on for name, alert in last.alerts.items()} == {"ever": True, "now": False}
    assert last.risk(last.remaining.median) == pytest.approx(0.5)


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
