"""A table in memory is read as the same file is, and gives the figures that the commands give."""

import json
import math
import tomllib
from datetime import timedelta
from itertools import islice

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pfstream
from pfstream import InputError
from pfstream.model import shipped_models

pytestmark = pytest.mark.usefixtures("figures")

QUICK = {"filter.particles": 100, "prediction.paths": 50, "prediction.steps": 20}
FLAGS = [f"--set={key}={value}" for key, value in QUICK.items()]


@pytest.fixture(scope="module")
def ride():
    """As a logger would write it: in ms, mA and mV, with discharge negative, and with two bad rows."""
    samples = list(islice(pfstream.simulate(pfstream.load_model("ebike", {"simulation.step": 5}), 3), 150))
    frame = pd.DataFrame(
        {
            "Time (ms)": [round(1000 * each.t) for each in samples],
            "Current (mA)": [float(round(-1000 * each.values["current"])) for each in samples],
            "Voltage (mV)": [float(round(1000 * each.values["voltage"])) for each in samples],
        }
    )
    frame.loc[40, "Voltage (mV)"] = frame.loc[60, "Current (mA)"] = math.nan
    return frame


def wear(seed, rate=0.0025):
    hours = np.arange(0, 1.05 / rate, 10.0)
    noise = np.random.default_rng(seed).normal(0, 0.01, len(hours))
    return pd.DataFrame({"time_h": hours, "wear_mm": (rate * hours + noise).round(4)})


def written(frame, path):
    frame.to_csv(path, index=False)
    return path


def test_track_gives_every_figure_that_replay_prints(ride, quick_cli, tmp_path):
    path = written(ride, tmp_path / "ride.csv")
    printed = quick_cli("replay", path, "--model", "ebike", "--seed", 4, "--json", *FLAGS).stdout
    messages = list(map(json.loads, printed.splitlines()))
    states, predictions = ([m for m in messages if m["type"] == kind] for kind in ("state", "prediction"))
    result = pfstream.track(ride, "ebike", seed=4, overrides=QUICK)

    assert len(result) == len(states) == 149 and predictions
    for row, state in zip(result.to_polars().iter_rows(named=True), states, strict=True):
        spreads = state["estimate"] | {name: state[name] or {} for name in ("remaining", "energy_wh")}
        expected = {f"{name}_{key}": x for name, spread in spreads.items() for key, x in spread.items()}
        expected |= {name: state[name] for name in ("t", "status", "match", "cycles")}
        assert {name: row[name] for name in expected} == expected
        assert (row["remaining_low"] is None) == (state["remaining"] is None)
    assert result.predictions["time_low"].tolist() == [each["time"]["low"] for each in predictions]
    assert result["t"].tolist() == (ride["Time (ms)"].iloc[result["row"]] / 1000).tolist()
    assert result.events.to_pandas().query("name == 'sample_refused'")["row"].tolist() == [60]


def test_a_path_prints_and_reports_as_replay_does(quick_cli, tmp_path):
    path, report = written(wear(1), tmp_path / "unit.csv"), tmp_path / "unit.html"
    printed = quick_cli("replay", path, "--model", "linear", "--report", report, *FLAGS).stdout
    result = pfstream.track(path, "linear", overrides=QUICK)
    assert f"{result}\n" == printed
    assert result.to_html() == report.read_text(encoding="utf-8")
    assert len(repr(result)) < 400
    # In a notebook, no rule may reach outside the report.
    shown = result._repr_html_()
    assert shown.count("<figure>") == result.to_html().count("<figure>") > 0
    assert [each for each in ("<html", "<body", ":root", "body{", "@page") if each in shown] == []


# The clocks go back an hour in the middle of this ride.
START = pd.Timestamp("2024-10-27 00:55", tz="UTC")


def dated(ride):
    stamps = (START + pd.to_timedelta(ride["Time (ms)"], "ms")).dt.tz_convert("Europe/Berlin")
    return ride.drop(columns="Time (ms)").assign(timestamp=stamps)


FORMS = {
    "pandas": lambda ride: ride,
    "nullable": lambda ride: ride.convert_dtypes(),
    "objects with pd.NA": lambda ride: ride.astype(object).where(ride.notna(), pd.NA),
    "float32": lambda ride: ride.astype("float32"),
    "named index": lambda ride: ride.set_index("Time (ms)"),
    "rows from a larger frame": lambda ride: ride.set_axis(range(900, 900 + 3 * len(ride), 3)),
    "Timestamps": dated,
    "DatetimeIndex": lambda ride: dated(ride).set_index("timestamp").rename_axis(None),
    "naive DatetimeIndex": lambda ride: dated(ride).set_index("timestamp").tz_convert(None).rename_axis(None),
    "DatetimeIndex beside the time": lambda ride: ride.set_axis(
        pd.DatetimeIndex(dated(ride)["timestamp"].array)
    ),
    "TimedeltaIndex": lambda ride: ride.iloc[:, 1:].set_axis(pd.to_timedelta(ride["Time (ms)"].array, "ms")),
    "titles of two levels": lambda ride: ride.set_axis([tuple(title.split()) for title in ride], axis=1),
    "Polars": pl.from_pandas,
    "Polars with a zone": lambda ride: pl.from_pandas(dated(ride)),
    "lazy Polars": lambda ride: pl.from_pandas(ride).lazy(),
    "arrays": lambda ride: {title: column.to_numpy() for title, column in ride.items()},
    "masked arrays": lambda ride: {k: np.ma.array(x.fillna(9), mask=x.isna()) for k, x in ride.items()},
    "lists with None": lambda ride: pl.from_pandas(ride).to_dict(as_series=False),
    "NumPy scalars": lambda ride: {title: list(column.to_numpy()) for title, column in ride.items()},
    "records": lambda ride: ride.to_records(index=False),
    "Readings": pfstream.read_log,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_amperes_volts_and_seconds(form, ride):
    readings, kept = pfstream.read_log(FORMS[form](ride)), ride.drop(index=60).to_numpy()
    found = np.transpose([readings[name] for name in ("t", "current", "voltage")])
    np.testing.assert_array_equal(found, kept * [1, -1, 1] / 1000)


def test_readings_keep_their_time_unit_and_a_series_is_a_log():
    in_minutes = wear(1).assign(time_h=lambda frame: 60 * frame["time_h"]).set_index("time_h")["wear_mm"]
    readings = pfstream.read_log(in_minutes.rename_axis("time_min"))
    assert readings.time_unit == "min"
    assert pfstream.track(readings, "linear", overrides=QUICK)["t"].tolist() == wear(1)["time_h"].tolist()


def test_a_table_of_many_sensors_is_read_whole_and_tracked_by_its_features(quick_cli, tmp_path):
    frame = wear(1).rename(columns={"wear_mm": "a1"}).assign(a2=wear(2)["wear_mm"])
    assert pfstream.read_log(frame).columns == ["row", "t", "a1", "a2"]
    model = pfstream.load_model(
        "linear", QUICK | {"indicator.terms": {"a1": {"weight": 0.5}, "a2": {"weight": 0.5}}}
    )
    from_file = pfstream.track(written(frame, tmp_path / "rig.csv"), model).to_pandas().drop(columns="row")
    pd.testing.assert_frame_equal(pfstream.track(frame, model).to_pandas().drop(columns="row"), from_file)
    assert from_file["reading"].iloc[-1] == pytest.approx(frame.iloc[-1, 1:].mean(), abs=0.05)


def test_fit_and_evaluate_agree_with_their_commands(quick_cli, tmp_path):
    units = [wear(seed, rate) for seed, rate in enumerate((0.002, 0.0025, 0.003))]
    paths = [written(unit, tmp_path / f"{number}.csv") for number, unit in enumerate(units)]
    quick_cli("fit", "linear", *paths, "--threshold", 1, "-o", tmp_path / "command.toml", *FLAGS)
    model = pfstream.fit(
        "linear", [units[0], paths[1], pl.from_pandas(units[2])], threshold=1, overrides=QUICK
    )
    model.save(tmp_path / "python.toml")
    assert (tmp_path / "python.toml").read_text() == (tmp_path / "command.toml").read_text()
    assert model.notes[0].startswith("table 1: failed") and "<figure>" in model._repr_html_()

    # The model has never been through its file, and must give the file's figures all the same.
    log = written(wear(9), tmp_path / "new.csv")
    printed = quick_cli(
        "evaluate", log, "--model", tmp_path / "python.toml", "--resampler=residual", "--json"
    )
    (variant,) = json.loads(printed.stdout)["variants"]
    result = pfstream.evaluate({"pump": wear(9)}, model, resamplers="residual")
    (row,) = result.to_pandas().to_dict("records")
    scores = ("error", "coverage", "width", "interval_score", "predictions")
    assert [row[name] for name in scores] == [variant[name] for name in scores]
    assert result.runs["run"].tolist() == ["pump"] and "<figure>" in result._repr_html_()
    (bar,) = result.plot().axes[1].patches
    assert bar.get_width() == pytest.approx(100 * variant["error"])


def test_init_takes_numpy_numbers_and_saves_what_its_command_does(quick_cli, tmp_path):
    label = ["--chemistry", "lfp", "--cells", 4, "--capacity-ah", 100, "--set", "filter.particles=300"]
    assert "empty at 10 V" in quick_cli("init", *label, "-o", tmp_path / "command.toml").stdout
    changes = {"filter": {"particles": np.int64(300)}}
    model = pfstream.init(chemistry="LFP", cells=np.int64(4), capacity_ah=np.float32(100), overrides=changes)
    model.save(str(tmp_path / "python.toml"))
    saved = (tmp_path / "python.toml").read_text()
    assert saved == (tmp_path / "command.toml").read_text()
    assert tomllib.loads(saved)["hazard"]["threshold"] == 10.0


@pytest.mark.parametrize("name", shipped_models())
def test_a_saved_model_loads_as_it_was(name, tmp_path):
    model = pfstream.load_model(name)
    model.save(tmp_path / "copy.toml")
    assert pfstream.load_model(tmp_path / "copy.toml").settings == model.settings


def lines_in(axes):
    return {line.get_label(): line.get_xydata() for line in axes.lines}


def test_the_plot_draws_the_tables_median_and_the_true_time_left():
    result = pfstream.track(wear(1).head(21), "linear", overrides=QUICK, end=400)
    above, below = result.plot().axes
    assert (above.get_ylabel(), below.get_ylabel(), below.get_xlabel()) == (
        "wear_mm",
        "Time left (h)",
        "Time (h)",
    )
    np.testing.assert_array_equal(lines_in(below)["median"].T, [result["t"], result["remaining_median"]])
    np.testing.assert_allclose(lines_in(below)["truth"].sum(axis=1), 400)


def test_a_week_between_two_rides_is_not_use_and_the_plot_closes_it_up(ride):
    paused = dated(ride)
    paused.loc[100:, "timestamp"] += timedelta(days=7)
    result = pfstream.track(paused, "ebike", overrides=QUICK)
    assert result["in_use"][-1] == pytest.approx(149 * 5, abs=60)
    figure = result.plot()
    assert figure.axes[-1].get_xlabel().startswith("Time (min), without the gaps")
    assert lines_in(figure.axes[0])["reading"][-1, 0] == pytest.approx(149 * 5 / 60)


def test_one_row_with_no_prediction_still_has_tables_and_a_plot():
    result = pfstream.track({"t": [0], "value": [0.0]}, "linear")
    assert result.to_polars()["remaining_median"].to_list() == [None]
    assert result.events.to_polars().schema["message"] == pl.String
    assert [text.get_text() for text in result.plot().axes[-1].texts] == ["No end was predicted."]


@pytest.mark.parametrize(
    ("log", "options", "said"),
    [
        (pd.DataFrame({"t": [], "value": []}), {}, "it is empty"),
        ({"t": 1, "value": 2}, {}, "t is not a column"),
        (np.zeros((5, 2)), {}, "an array has no titles"),
        (42, {}, "give a path, a pandas or Polars DataFrame"),
        ({"a": [1, 2], "b": [3, 4]}, {}, r"(?s)--column time=NAME.*write --column as columns="),
        ({"t": [1, 2], "value": ["x", "y"]}, {}, "on row 0, value is not a number"),
        ({"unit": [1, 2], "t": [0, 0], "value": [0, 0]}, {}, r"(?s)row 1: unit 2 follows.*as unit="),
        (wear(1), {"sign": "negative"}, "give 'discharge-positive' or 'discharge-negative'"),
        (wear(1), {"columns": ["time_h"]}, "columns: not a dict"),
    ],
)
def test_an_unusable_table_gets_its_cause_and_cure(log, options, said):
    with pytest.raises(InputError, match=said):
        pfstream.track(log, "linear", **options)


def test_a_misspelt_keyword_is_an_error():
    with pytest.raises(TypeError, match=r"'colums'.*columns"):
        pfstream.track(wear(1), "linear", colums={})
