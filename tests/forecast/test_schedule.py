import copy
import math
import shutil
from itertools import islice

import numpy as np
import pytest

from pfstream import InputError, Sample, Tracker, load_model
from pfstream.forecast import FORECASTERS, ForecastSettings, Stage
from pfstream.forecast.history import History
from pfstream.model import SHIPPED, save_model
from pfstream.settings import merge, read_toml

ROUTE = "time_s,current_a\n0,5\n60,20\n"
COLUMNS = {"time": (0.0, 60.0), "current": (5.0, 20.0)}
EBIKE = read_toml(SHIPPED / "ebike-paper.toml")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def load(tmp_path):
    def load(text=ROUTE, model="ebike-paper", **forecast):
        (tmp_path / "route.csv").write_text(text, encoding="utf-8")
        return load_model(model, {"forecast": {"schedule": "route.csv", **forecast}})

    return load


def forecast(schedule, now, stage, name="current", paths=1, **settings):
    """Means, spreads and peaks, each with a row a step, after `now` seconds at a load of 9."""
    history = History()
    history.add(9.0, now)
    forecaster = FORECASTERS["schedule"](history, ForecastSettings(schedule=schedule, **settings), name)
    future = forecaster.draw([stage], paths, np.random.default_rng(0))
    return np.array(list(islice(future, stage.steps))).swapaxes(0, 1)


def test_a_step_has_the_exact_mean_spread_and_peak_and_the_last_value_holds():
    means, sds, peaks = forecast(COLUMNS, 20.0, Stage(30.0, 4))[..., 0]
    assert means == pytest.approx([5, 15, 20, 20])
    assert sds == pytest.approx([0, math.sqrt(50), 0, 0])
    assert peaks == pytest.approx([5, 20, 20, 20])


@pytest.mark.parametrize("dt", [1, 7, 50, 333])
def test_a_repeating_schedule_matches_its_rows_written_out_second_by_second(dt):
    schedule = {"time": (100, 110, 110, 113, 140, 150), "current": (3, 99, 30, -4, 8, 3)}
    seconds = np.tile(np.repeat([3, 30, -4, 8], [10, 3, 27, 10]), 200)[77 : 77 + 20 * dt].reshape(20, dt)
    future = forecast(schedule, 77.0, Stage(dt, 20), schedule_end="repeat")[..., 0]
    assert future == pytest.approx(np.array([seconds.mean(1), seconds.std(1), seconds.max(1)]))


@pytest.mark.parametrize("currents", [(5, 20), (5, 20, 20), (5, 20, 5)])
def test_a_turn_may_or_may_not_have_a_closing_row(currents):
    schedule = {"time": (0, 60, 120)[: len(currents)], "current": currents}
    means, _, _ = forecast(schedule, 0.0, Stage(60.0, 6), schedule_end="repeat")
    assert means.ravel() == pytest.approx([5, 20] * 3)


def test_one_row_is_a_constant_load():
    means, _, _ = forecast({"time": (0,), "current": (4,)}, 5.0, Stage(60.0, 3), schedule_end="repeat")
    assert means == pytest.approx(4)


def test_scatter_scales_each_path_as_a_whole():
    (first, second), _, _ = forecast(COLUMNS, 0.0, Stage(60.0, 2), paths=20_000, schedule_scatter=0.1)
    assert (first.mean(), first.std()) == pytest.approx((5.0, 0.5), rel=0.02)
    assert second == pytest.approx(4 * first)


def test_an_input_that_is_not_scheduled_is_forecast_from_its_past():
    means, _, _ = forecast(COLUMNS, 500.0, Stage(10.0, 3), name="temperature_c", paths=200)
    assert np.median(means) == pytest.approx(9.0, rel=0.05)


def test_the_end_of_a_known_duty_is_predicted_from_its_first_seconds(load):
    """From SOC 0.95 to 0.05, 5 A and 20 A in turn for 60 s each take 2,833 s (ProgPy agrees)."""
    model = load(schedule_end="repeat")
    tracker = Tracker(model)
    for t in range(20):
        soc = 0.95 - t * 5 * 39.5 / model.dynamics.energy_j
        voltage = float(model.dynamics.open_circuit(np.array(soc))) - 5 * 0.26
        step = tracker.step(Sample(t, {"current": 5.0, "voltage": voltage}))
    assert step.prediction.forecaster == "schedule"
    assert step.prediction.time.median == pytest.approx(2833, rel=0.02)


@pytest.mark.parametrize(
    "text",
    [
        "\ufeffMy route\nTime (min);Current (mA);Note\n0;5000,0;flat\n1;20000,0;hill\n",
        "timestamp,amps\n2024-05-01T10:00:00,5\n2024-05-01T10:01:00,20",
        "time\tcurrent\n0:00:30\t5 A\n0:01:30\t20 A\n",
    ],
)
def test_a_schedule_is_read_as_a_log_is(load, text):
    assert load(text).settings.forecast.schedule == COLUMNS


def test_the_kind_battery_takes_power_and_an_empty_cell_keeps_the_value_above(load):
    settings = load("time_s,Power (kW)\n0,0.25\n10,\n20,0.5\n", model="ebike").settings.forecast
    assert settings.schedule["power"] == (250, 250, 500)
    assert settings.scheduled_inputs() == {"power"}


def test_another_method_sets_the_schedule_aside(load):
    assert load(method="markov").settings.forecast.scheduled_inputs() == set()


def test_a_model_file_finds_the_schedule_beside_it_and_a_loaded_model_needs_no_file(tmp_path):
    (tmp_path / "rig").mkdir()
    (tmp_path / "rig/route.csv").write_text(ROUTE)
    text = (SHIPPED / "ebike-paper.toml").read_text().replace('method = "markov"', 'schedule = "route.csv"')
    (tmp_path / "rig/model.toml").write_text(text)
    model = load_model("rig/model.toml")
    shutil.rmtree("rig")
    settings = copy.deepcopy(model).settings.forecast
    assert (settings.method, settings.schedule) == ("schedule", COLUMNS)


def test_a_saved_model_carries_its_schedule(tmp_path):
    (tmp_path / "route.csv").write_text(ROUTE)
    (tmp_path / "elsewhere").mkdir()
    table = merge(EBIKE, {"forecast": {"method": "schedule", "schedule": "route.csv"}})
    save_model(table, tmp_path / "elsewhere/model.toml")
    (tmp_path / "route.csv").unlink()
    assert load_model("elsewhere/model.toml").settings.forecast.schedule == COLUMNS


@pytest.mark.parametrize(
    ("text", "settings", "complaint"),
    [
        (ROUTE, {"schedule": "lost.csv"}, "lost.csv"),
        (ROUTE, {"schedule": 5}, "name a file"),
        (ROUTE, {"schedule": {}, "method": "schedule"}, "it is missing"),
        (ROUTE, {"schedule": {"time": [0, 1], "current": [5]}}, "differ in length"),
        (ROUTE, {"schedule": {"time": [1, 0], "current": [5, 6]}}, "time goes back"),
        (ROUTE, {"schedule": {"time": [0], "curent": [5]}}, "did you mean current"),
        (ROUTE, {"model": "linear"}, "has no inputs"),
        ("", {}, "empty"),
        ("time_s,current_a\n", {}, "only a header"),
        ("step,current_a\n0,5\n", {}, "title one column time_s"),
        ("time_s,slope\n0,5\n", {"model": "ebike"}, "title one current or power"),
        ("time_s,power (hp)\n0,5\n", {"model": "ebike"}, "put the unit in the column's title"),
        ("time_s,current_a,amps\n0,5,5\n", {}, "keep one column"),
        ("time_s,current_a\n0,5\n9,lots\n", {}, "line 3: current_a is not a number"),
        ("time_s,current_a\n0,5\n9,6\n8,7\n", {}, "line 4: time goes back"),
        ("time_s,current_a\n0,\n9,6\n", {}, "line 2: current has no first value"),
        ("time_s,current_a\n0,-5\n9,0\n", {}, "discharge as positive"),
        ("time_s,current_a\n0,1e200\n", {}, "check its unit"),
    ],
)
def test_an_unusable_schedule_gets_one_line(load, text, settings, complaint):
    with pytest.raises(InputError, match=f"forecast.schedule: .*{complaint}.*") as refusal:
        load(text, **settings)
    assert "\n" not in str(refusal.value) and "--column" not in str(refusal.value)


@pytest.mark.parametrize(("member", "complaint"), [("auto", "cannot be a member"), ("lsmt", "mean lstm")])
def test_the_members_of_auto_are_checked(member, complaint):
    with pytest.raises(InputError, match=f"forecast.members: .*{complaint}"):
        load_model("ebike-paper", {"forecast": {"members": ["markov", member]}})
