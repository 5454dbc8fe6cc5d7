import math

import numpy as np
import pytest

from pfstream import InputError, Sample, Tracker, load_model, simulate
from pfstream.dynamics import Inputs
from pfstream.dynamics.fade import curve as fade_curve
from pfstream.filters import filters_for
from pfstream.fitting.fade.fit import fit_capacity_fade
from pfstream.fitting.outcome import decide
from pfstream.ingest.logs import LogOptions, read_runs
from pfstream.model import build_model
from pfstream.settings import merge

QUICK = {"filter": {"particles": 500}, "update": {"max_age_share": 0.3, "least_half_width": 1e9}}
MODEL = load_model("capacity-fade", QUICK)


def life_of(seed):
    return np.array([(sample.t, sample.values["value"]) for sample in simulate(MODEL, seed)])


def track(model, rows):
    """The last step, with a prediction made at it."""
    rare = merge(model.settings.model_dump(), {"update": {"warmup_samples": len(rows)}})
    tracker = Tracker(build_model(rare, "model"))
    return [tracker.step(Sample(t, {"value": value})) for t, value in rows][-1]


def read(paths, threshold):
    runs = read_runs(paths, time_unit=None, measurement="value", inputs={}, options=LogOptions())
    return [decide(run, "value", threshold) for run in runs]


def fit(folder, logs, threshold=1.4):
    paths = [folder / f"{number}.csv" for number in range(len(logs))]
    for path, rows in zip(paths, logs, strict=True):
        np.savetxt(path, rows, delimiter=",", header="cycle,value", comments="")
    return fit_capacity_fade(read(paths, threshold), threshold)


def test_the_curve_is_the_papers_double_exponential():
    # Liu, Zio and Hu, table 2.
    p1, p2, p3, p4, life = 0.9191, -0.0008, -0.00023, 0.0467, 132.0
    t = np.arange(life + 1)
    capacity = p1 * np.exp(p2 * t) + p3 * np.exp(p4 * t)
    odds = p3 * math.expm1(p4 * life) / (p1 * math.expm1(p2 * life))
    shape = np.array([math.log(life), math.log(odds), math.log(p4 * life), p2 * life, 0.0, 0.0])
    assert fade_curve.loss(t, shape) == pytest.approx((capacity[0] - capacity) / np.ptp(capacity), abs=1e-8)


@pytest.mark.parametrize("dt", [0.5, 4.0, 100.0])
def test_regeneration_has_campbells_mean_and_variance_at_any_step(dt):
    cell, rng = MODEL.dynamics, np.random.default_rng(0)
    x = cell.initial(20_000, Inputs(), math.nan, rng)
    for _ in range(10):
        x = cell.advance(x, Inputs(), dt, rng.standard_normal((cell.noises, 20_000)))
    mean = cell.regeneration_rate * cell.regeneration_size * cell.regeneration_time
    assert x[-1].mean() == pytest.approx(mean, rel=0.08)
    assert x[-1].var() == pytest.approx(mean * cell.regeneration_size, rel=0.15)


@pytest.mark.parametrize("reading", [math.nan, 2.0, 1.0, -1e12, 1e12])
def test_long_steps_and_odd_readings_stay_finite(reading):
    cell, rng = MODEL.dynamics, np.random.default_rng(0)
    x = cell.initial(200, Inputs(), reading, rng)
    for dt in (0.0, 1e-9, 1e3, 1e12):
        x = cell.advance(x, Inputs(), dt, rng.standard_normal((cell.noises, 200)))
        assert np.isfinite(list(cell.estimates(x, Inputs()).values())).all()


def test_intervals_hold_simulated_lives():
    held, widths = [], []
    for rows in map(life_of, range(20)):
        seen = rows[: int(0.7 * len(rows))]
        left, truth = track(MODEL, seen).remaining, rows[-1, 0] - seen[-1, 0]
        held.append(left.low <= truth <= left.high)
        widths.append((left.high - left.low) / rows[-1, 0])
    assert np.mean(held) >= 0.85
    assert np.median(widths) < 0.4


@pytest.mark.parametrize("method", filters_for(MODEL.dynamics))
def test_every_filter_follows_a_cell_met_in_mid_life(method):
    rows = life_of(3)
    seen = rows[len(rows) // 2 : -25] + np.array([1.7e10, 0.0])  # 1.7e9 would be taken for a date
    left = track(load_model("capacity-fade", merge(QUICK, {"filter": {"method": method}})), seen).remaining
    assert left.median == pytest.approx(25, abs=12)


def test_halving_the_step_keeps_the_median():
    rows = life_of(1)
    settings = [merge(QUICK, {"prediction": {"steps": steps, "paths": 4000}}) for steps in (40, 80)]
    coarse, fine = (track(load_model("capacity-fade", s), rows[:100]).remaining.median for s in settings)
    assert abs(coarse - fine) < 0.01 * len(rows)


def test_a_cell_past_its_threshold_has_failed():
    assert track(MODEL, [(t, 1.3) for t in range(3)]).status == "failed"


def test_a_flat_indicator_gets_no_date():
    readings = np.random.default_rng(0).normal(2.0, 0.004, 500)
    step = track(MODEL, list(zip(range(0, 2000, 4), readings, strict=True)))
    assert step.prediction.beyond_horizon > 0.5
    assert step.remaining.median is None


def test_fit_recovers_a_simulated_fleet_on_any_scale(tmp_path):
    logs = [life_of(seed) for seed in range(6)]
    plain = fit(tmp_path, logs).model["parameters"]
    scaled = fit(tmp_path, [rows * [3600, 1000] + [1.7e9, 0] for rows in logs], 1400).model["parameters"]
    lives = [np.exp(np.mean(fitted["prior"]["points"], axis=0)[1]) for fitted in (plain, scaled)]
    assert lives[0] == pytest.approx(np.mean([len(rows) for rows in logs]), rel=0.05)
    assert lives[1] == pytest.approx(3600 * lives[0], rel=0.01)
    assert plain["measurement_sd"] == pytest.approx(MODEL.dynamics.measurement_sd, rel=0.3)
    assert scaled["measurement_sd"] == pytest.approx(1000 * plain["measurement_sd"], rel=0.01)


def test_fit_extrapolates_censored_uneven_and_spiky_logs(tmp_path):
    rng, logs = np.random.default_rng(0), [life_of(seed) for seed in range(6)]
    cut = [rows[: int(0.7 * len(rows))] for rows in logs[:4]] + logs[4:]
    cut = [rows[(rng.random(len(rows)) < 0.6) | (rows[:, 0] == rows[-1, 0])] for rows in cut]
    cut[0][20, 1] = 0.0
    life = np.exp(np.mean(fit(tmp_path, cut).model["parameters"]["prior"]["points"], axis=0)[1])
    assert life == pytest.approx(np.mean([len(rows) for rows in logs]), rel=0.12)


def test_one_log_leaves_the_next_cell_in_doubt(tmp_path):
    rows = life_of(0)
    fitted = fit(tmp_path, [rows])
    left = track(build_model(fitted.model, "fitted"), rows[:5]).remaining
    assert left.low < 0.6 * len(rows) < 1.6 * len(rows) < left.high
    assert "partly assumed" in fitted.notes[-1]


@pytest.mark.parametrize("values", [[2.0, 1.7, 1.3], [2.0] * 50, np.linspace(2.0, 2.1, 50)])
def test_a_poor_log_still_gives_a_model(tmp_path, values):
    model = build_model(fit(tmp_path, [list(enumerate(values))]).model, "fitted")
    assert track(model, [(0, 2.0), (1, 2.0)]).status == "tracking"


def test_fit_refuses_a_rising_indicator(tmp_path):
    with pytest.raises(InputError, match="capacity falls"):
        fit(tmp_path, [list(enumerate(np.linspace(0, 2, 30)))])


def test_a_measured_cell_that_regenerates(data):
    held_out, *others = read(sorted((data / "fade/nasa").glob("*.csv")), 1.4)
    model = build_model(fit_capacity_fade(others, 1.4).model, "fitted")
    assert 0.03 < model.dynamics.regeneration_size < 0.1
    left = track(model, np.column_stack([held_out.run.t, held_out.run.values["value"]])[:100]).remaining
    assert left.low < 25 < left.high < 60
