import math
from contextlib import suppress

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from pfstream import Sample, Tracker, load_model, simulate
from pfstream.dynamics import Inputs, Load
from pfstream.dynamics.observation import Observation, Usage
from pfstream.errors import InputError, SampleRefused
from pfstream.evaluation.scoring import predict_at
from pfstream.forecast import Stage
from pfstream.forecast.loads import LoadForecast

MODELS = ["linear", "exponential", "cubic", "crack", "crack-ultrasonic", "creep", "capacitor", "fuel-cell"]


def last_step(model, samples):
    return next(predict_at(model, samples, [samples[-1].t]))


def worn(dynamics, x, dt, steps, rng):
    for _ in range(steps):
        noise = rng.standard_normal((dynamics.noises, x.shape[1]))
        x = dynamics.advance(x, Inputs(dynamics.nominal_inputs()), dt, noise)
    return dynamics.quantity(dynamics.watched, x, Inputs(dynamics.nominal_inputs()))


@pytest.mark.parametrize("name", MODELS)
def test_halving_the_step_moves_the_median_by_under_a_hundredth_of_the_life(name):
    life = list(simulate(load_model(name), 1))
    medians = [
        last_step(load_model(name, {"prediction": {"steps": steps, "paths": 5000}}), life[: len(life) // 2])
        for steps in (50, 100)
    ]
    assert medians[0].remaining.median == pytest.approx(medians[1].remaining.median, abs=0.01 * life[-1].t)


@pytest.mark.parametrize("name", MODELS)
def test_tracking_may_begin_in_mid_life_on_any_clock(name):
    model = load_model(name)
    life = list(simulate(model, 2))
    seen = [Sample(s.t + 1e6, s.values) for s in life[len(life) // 2 : len(life) * 4 // 5]]
    left = last_step(model, seen).remaining
    assert left.low < life[-1].t + 1e6 - seen[-1].t < left.high < life[-1].t


@pytest.mark.parametrize("name", MODELS)
def test_a_unit_past_its_threshold_is_failed_and_stays_finite(name):
    model = load_model(name)
    dynamics, tracker = model.dynamics, Tracker(model)
    values = {"current": 90.0, "voltage": 4.6, "value": 1.2 * model.settings.hazard.threshold}
    for t in (0.0, 1.0, 2.0, 1e5, 1e12):
        with suppress(SampleRefused):  # A long jump is believed only once the next sample agrees.
            tracker.step(Sample(t - 0.5, values))
        step = tracker.step(Sample(t, values))
        assert step.status == "failed" and np.isfinite(list(step.estimate.values())).all()
    rng = np.random.default_rng(0)
    assert np.isfinite(worn(dynamics, dynamics.initial(50, Inputs(), math.nan, rng), 1e13, 3, rng) ** 2).all()


@pytest.mark.parametrize("name", MODELS)
def test_a_flat_indicator_has_its_mass_beyond_the_horizon_until_it_moves(name):
    model = load_model(name, {"filter": {"particles": 400}, "prediction": {"steps": 10}})
    life = list(simulate(model, 0))
    flat = [Sample(life[-1].t * k / 40, life[len(life) * 2 // 3].values) for k in range(60)]
    moving = [Sample(flat[-1].t + sample.t, sample.values) for sample in life[len(life) * 2 // 3 : -5]]
    still, later = predict_at(model, flat + moving, [flat[-1].t, moving[-1].t])
    assert still.prediction.beyond_horizon > 0.99 and still.remaining.median is None
    if name not in ("crack-ultrasonic", "fuel-cell"):  # Their last third is hardly more than their noise.
        assert later.remaining.median < life[-1].t


@pytest.mark.parametrize("name", ["linear", "exponential", "cubic", "creep", "capacitor", "fuel-cell"])
def test_one_long_step_has_the_mean_and_spread_of_many_short_ones(name):
    model, rng = load_model(name), np.random.default_rng(0)
    x = np.repeat(model.dynamics.initial(1, Inputs(), math.nan, rng), 8000, axis=1)
    dt = model.settings.simulation.step
    long, short = worn(model.dynamics, x, 20 * dt, 1, rng), worn(model.dynamics, x, dt, 20, rng)
    assert long.mean() == pytest.approx(short.mean(), abs=0.06 * short.std())
    assert long.std() == pytest.approx(short.std(), rel=0.05)


def test_spells_along_a_crack_have_the_same_effect_in_one_step_as_in_many():
    crack = load_model("crack", {"parameters": {"pace_noise": 0, "spell_sd": 0.1}}).dynamics
    rng = np.random.default_rng(0)
    x = np.vstack([np.tile([[0.0], [-3.85], [1.3]], 8000), rng.normal(0, 0.1, 8000)])
    long, short = worn(crack, x, 40.0, 1, rng), worn(crack, x, 1.0, 40, rng)
    assert long.mean() == pytest.approx(short.mean(), rel=0.01)
    assert long.std() == pytest.approx(short.std(), rel=0.1)


def test_a_crack_follows_paris_law_with_its_geometry():
    shape = {"lengths": [5.0, 10.0, 20.0], "geometry": [0.1, -0.1, 0.3]}
    crack = load_model("crack", {"parameters": {"pace_noise": 0, **shape}}).dynamics

    def law(_, a):
        return 1e-4 * a**1.75 * np.exp(np.interp(np.log(a), np.log(shape["lengths"]), shape["geometry"]))

    exact = solve_ivp(law, (0, 2500), [5.0], rtol=1e-9).y[0, -1]
    x = np.array([[math.log(5)], [math.log(1e-4)], [3.5], [0.0]])
    assert worn(crack, x, 250.0, 10, np.random.default_rng(0))[0] == pytest.approx(exact, rel=1e-3)


def test_the_shipped_crack_lives_as_long_as_the_lecture_s_cycle_by_cycle_equation():
    rng = np.random.default_rng(0)
    a, lives = np.full(2000, 0.1), np.zeros(2000)
    for _ in range(1000):
        lives += a < 80
        a = a + np.exp(rng.normal(0, 1.7, 2000)) * 0.005 * a**0.65
    model = load_model("crack", {"prediction": {"paths": 2000}, "parameters": {"prior": {"sd": [0, 0, 0]}}})
    left = last_step(model, [Sample(0.0, {"value": 0.1})]).remaining
    assert list(left[1:]) == pytest.approx(np.quantile(lives, [0.5, 0.025, 0.975]).tolist(), rel=0.06)


def test_exponential_agrees_with_its_closed_form_posterior():
    sigma, (mean, sd) = 0.05, (0.01, 0.004)
    parameters = {"sigma": sigma, "measurement_sd": 2e-3, "prior": {"mean": [0.0, mean], "sd": [0.3, sd]}}
    model = load_model(
        "exponential",
        {"parameters": parameters, "hazard": {"threshold": 50.0}, "filter": {"particles": 40000}},
    )
    rng, t = np.random.default_rng(0), np.arange(0.0, 200.0, 20.0)
    logs = (0.014 - sigma**2 / 2) * t + np.append(0, rng.normal(0, sigma * 20**0.5, 9).cumsum())
    beta = last_step(model, [Sample(at, {"value": math.exp(y)}) for at, y in zip(t, logs, strict=True)])
    # Gebraeel et al. (2005): only the first and the last reading matter.
    precision = sd**-2 + t[-1] / sigma**2
    exact = (mean / sd**2 + (logs[-1] - logs[0] + sigma**2 * t[-1] / 2) / sigma**2) / precision
    assert beta.estimate["beta"].mean == pytest.approx(exact, abs=0.15 * precision**-0.5)
    assert beta.estimate["beta"].sd == pytest.approx(precision**-0.5, rel=0.1)


def test_creep_follows_norton_s_law_under_a_load_that_switches_within_a_step():
    creep = load_model("creep", {"parameters": {"pace_noise": 0}}).dynamics
    x, noise, hot = np.array([[0.0], [0.0]]), np.zeros((1, 1)), np.array([846.85])
    factor = math.exp(290000 / 8.314 * (1 / 1100 - 1 / 1120)) * (3100 / 3000) ** 12
    assert creep.advance(x, Inputs({"temperature_c": 846.85, "speed_rpm": 3100.0}), 1.0, noise)[
        0
    ] == pytest.approx(factor)
    speeds = np.array([[3100.0], [0.0], [0.0], [0.0]])
    loads = {
        "temperature_c": Load(hot, 0 * hot, hot),
        "speed_rpm": Load(speeds.mean(0), speeds.std(0), speeds[0]),
    }
    assert creep.leap(x, Inputs(), loads, 4.0, noise)[0][0] == pytest.approx(factor)


def test_a_stack_loses_the_voltage_of_the_paper_s_equation_16():
    stack = load_model("fuel-cell").dynamics
    lost = 8 * (0.3 / 220 * 0.15 * 100 + 0.05 * (math.log(1 - 100 / 170) - math.log(1 - 100 / (170 * 0.85))))
    assert stack.voltage(0.0, 100.0) - stack.voltage(0.15, 100.0) == pytest.approx(lost, rel=1e-3)
    assert stack.alpha(stack.voltage(0.15, 100.0), 100.0) == pytest.approx(0.15, abs=1e-6)


def test_a_prior_must_name_the_kind_s_states():
    with pytest.raises(InputError, match="pace is not a state; choose from value, log_rate"):
        load_model("creep", {"parameters": {"prior": {"names": ["pace"]}}})


def blade_in_shifts(settings):
    """The paces that are forecast for a blade that is hot and fast half of the time."""
    model = load_model("creep", settings | {"parameters": {"pace_noise": 0}})
    creep, forecast = model.dynamics, LoadForecast(model.dynamics, model.settings.forecast)
    shifts = [{"temperature_c": 800.0, "speed_rpm": 2700.0}, {"temperature_c": 850.0, "speed_rpm": 3200.0}]
    forecast.observe(Observation(0.0, (), Inputs(), [Usage(7.5, shift) for shift in shifts * 100]))
    loads = next(forecast.draw([Stage(3000.0, 1)], 1000, np.random.default_rng(0)))
    strain = creep.leap(np.zeros((2, 1000)), Inputs(shifts[0]), loads, 1.0, np.zeros((1, 1000)))[0][0]
    return strain, creep, shifts


@pytest.mark.parametrize("method", ["auto", "bootstrap", "markov", "constant"])
def test_inputs_that_rise_together_are_forecast_together(method):
    paces, creep, shifts = blade_in_shifts({"forecast": {"method": method}})
    truth = np.mean([creep.pace(Inputs(shift)) for shift in shifts])
    assert np.median(paces) == pytest.approx(truth, rel=0.02)
    assert truth / 3 < paces.min() <= paces.max() < 3 * truth


def test_a_scheduled_input_is_followed_while_the_other_is_forecast():
    schedule = {"time": [0.0, 1500.0], "temperature_c": [826.85, 870.0]}
    paces, creep, shifts = blade_in_shifts({"forecast": {"method": "schedule", "schedule": schedule}})
    truth = np.mean([creep.pace(Inputs(shift | {"temperature_c": 870.0})) for shift in shifts])
    assert np.median(paces) == pytest.approx(truth, rel=0.02)
    assert truth / 3 < paces.min() <= paces.max() < 3 * truth
