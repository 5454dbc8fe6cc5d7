"""A likely slip in Python is either understood or named with its cure. The data are simulated."""

from itertools import islice

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pfstream
from pfstream import InputError

QUICK = {"filter.particles": 100, "prediction.paths": 50, "prediction.steps": 20}
HOURS = np.arange(0, 200, 10)
WEAR = pd.DataFrame({"time_h": HOURS, "wear": 0.0025 * HOURS})
DATES = pd.Timestamp("2025-06-01") + pd.to_timedelta(HOURS, "h")


@pytest.fixture(scope="module")
def ride():
    samples = islice(pfstream.simulate(pfstream.load_model("ebike", {"simulation.step": 10}), 1), 60)
    return pfstream.read_log(samples).to_pandas()[["t", "current", "voltage"]]


@pytest.mark.parametrize(
    ("time", "title"),
    [({"Time (min)": 60 * HOURS}, "time_min"), ({"date": DATES}, "time_s"), ({"t": HOURS}, "t")],
)
def test_readings_that_are_passed_on_keep_their_time_unit_and_invent_none(time, title):
    readings = pfstream.read_log(time | {"wear": WEAR["wear"]})
    assert readings.to_pandas().columns[1] == title
    for log in readings, readings.to_pandas(), readings.to_polars(), readings[["t", "value"]]:
        np.testing.assert_allclose(pfstream.track(log, "linear", overrides=QUICK)["t"], HOURS)


def test_the_readings_of_many_sensors_invent_no_time_unit_either():
    sensors = {"a1": WEAR["wear"], "a2": WEAR["wear"] ** 2}
    assert "t" in pfstream.read_log({"t": HOURS} | sensors).to_pandas()
    assert "time_s" in pfstream.read_log({"when": DATES} | sensors).to_pandas()


def test_a_title_may_repeat_only_on_columns_that_are_not_read(ride):
    for title in ride:
        with pytest.raises(InputError, match="rename all but one"):
            pfstream.read_log(pd.concat([ride, 2 * ride[title]], axis=1))
    sensors = WEAR.assign(a=WEAR["wear"] ** 2, b=WEAR["wear"] ** 3)
    with pytest.raises(InputError, match="rename all but one"):
        pfstream.track(
            pd.concat([sensors, 2 * sensors["a"]], axis=1),
            pfstream.load_model("linear", {"indicator.terms": {"a": {"weight": 1.0}}}),
        )
    remarks = pd.DataFrame([["a", "b"]] * len(ride), columns=["remark"] * 2)
    assert len(pfstream.read_log(pd.concat([ride, remarks], axis=1))) == len(ride)


@pytest.mark.parametrize("unsorted", [WEAR[::-1], WEAR.sample(frac=1, random_state=1)])
def test_an_unsorted_frame_is_to_be_sorted(unsorted):
    with pytest.warns(UserWarning, match="sort them by time"):
        pfstream.read_log(unsorted)
    with pytest.warns(UserWarning, match="sort them by time"):
        assert "sort them by time" in repr(pfstream.track(unsorted, "linear", overrides=QUICK))
    with pytest.raises(InputError, match="sort them by time"):
        pfstream.fit("linear", unsorted, threshold=0.45)
    with pytest.raises(InputError, match="sort them by time"):
        pfstream.evaluate(unsorted, "linear", threshold=0.45)


def test_a_late_row_or_several_units_are_not_called_unsorted():
    assert pfstream.read_log(WEAR.iloc[[0, 2, 1, *range(3, 20)]]).notes == []
    fleet = pd.concat([WEAR.assign(unit="a"), WEAR.assign(unit="b", time_h=HOURS + 500)]).sort_index()
    assert pfstream.read_log(fleet).notes == []


def test_another_packs_log_gets_a_warning_and_a_note(ride):
    right, wrong = (
        pfstream.init(chemistry="nmc", cells=n, capacity_ah=14, overrides=QUICK) for n in (10, 13)
    )
    assert pfstream.track(ride, right).notes == []
    with pytest.warns(UserWarning, match="but the model is for") as caught:
        result = pfstream.track(ride, wrong)
    assert result.notes == [str(caught[0].message)] and result.notes[0] in repr(result)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"ts": DATES, "wear": WEAR["wear"]}),
        pd.DataFrame({"created_at": DATES.tz_localize("Europe/Berlin"), "wear": WEAR["wear"]}),
        pd.DataFrame({"since": DATES - DATES[0], "wear": WEAR["wear"]}),
        WEAR[["wear"]].set_axis(DATES.rename("when")),
        pl.DataFrame({"ds": DATES.to_numpy(), "wear": WEAR["wear"].to_numpy()}),
    ],
)
def test_the_only_column_of_dates_is_the_time_whatever_its_title(frame):
    assert pfstream.read_log(frame)["t"].tolist() == (3600 * HOURS).tolist()


def test_dates_give_way_to_a_titled_time_and_two_columns_of_them_need_a_choice():
    assert pfstream.read_log(WEAR.assign(installed=DATES[0]), columns={"value": "wear"}).time_unit == "h"
    both = pd.DataFrame({"sent": DATES, "got": DATES, "wear": WEAR["wear"]})
    with pytest.raises(InputError, match="--column time=NAME"):
        pfstream.read_log(both)
    assert pfstream.read_log(both, columns={"t": "got", "value": "wear"}).titles["t"] == "got"


@pytest.mark.parametrize(
    ("slip", "said"),
    [
        (lambda: pfstream.track(pfstream.load_model("linear"), WEAR), r"track\(log, model\)"),
        (lambda: pfstream.fit(WEAR, "linear", threshold=1), "give its name first"),
        (lambda: pfstream.init(chemistry="nmc", cells="10s", capacity_ah=14), "cells='10s': not a number"),
        (lambda: pfstream.init(chemistry="Li-ion", cells=10, capacity_ah=14), "usually nmc"),
        (lambda: pfstream.init(chemistry="LiFePO4", cells=4, capacity_ah=14), "usually lfp"),
    ],
)
def test_a_slip_gets_its_cure(slip, said):
    with pytest.raises(InputError, match=said):
        slip()


def test_a_failed_save_names_no_flag(tmp_path):
    with pytest.raises(InputError, match=r"choose another path$"):
        pfstream.load_model("linear").save(tmp_path / "absent" / "x.toml")


def test_a_name_a_numeral_and_a_single_share_are_understood():
    assert pfstream.Tracker("linear").step({"t": 0, "value": 0.1}).reading == 0.1
    assert pfstream.init(chemistry="nmc", cells="10", capacity_ah="14").name == "nmc-10s-14ah"
    how = {"end": 400, "resamplers": "systematic", "overrides": QUICK}
    one, listed = (pfstream.evaluate(WEAR, "linear", at=at, **how) for at in (0.4, [0.4]))
    assert one["error"].tolist() == listed["error"].tolist()


def test_a_result_gives_several_columns_and_is_never_a_frame_of_names():
    result = pfstream.track(WEAR, "linear", overrides=QUICK)
    names = ["t", "remaining_median"]
    pd.testing.assert_frame_equal(result[names].to_pandas(), result.to_pandas()[names])
    with pytest.raises(TypeError, match="to_pandas"):
        pd.DataFrame(result)


def test_fit_says_when_it_takes_bare_times_for_seconds_as_the_command_does(quick_cli, tmp_path, recwarn):
    log, model = tmp_path / "wear.csv", tmp_path / "part.toml"
    WEAR.rename(columns={"time_h": "t"}).to_csv(log, index=False)
    with pytest.warns(UserWarning, match="counts seconds.*column_units"):
        fitted = pfstream.fit("linear", log, threshold=0.4)
    printed = quick_cli("fit", "linear", log, "--threshold", 0.4, "-o", model).stdout
    assert fitted.time_unit == pfstream.load_model(model).time_unit == "s"
    assert printed.splitlines()[:-1] == fitted.notes and printed.count("counts seconds") == 1

    in_hours = pfstream.fit("linear", log, threshold=0.4, column_units={"time": "h"})
    assert in_hours.time_unit == "h" and "counts seconds" not in str(in_hours) and not recwarn.list


def test_indicator_says_so_too(quick_cli, tmp_path):
    log, noise = tmp_path / "rig.csv", np.random.default_rng(1).normal(0, 0.02, len(HOURS))
    command = "indicator", log, "--threshold", "rms=4", "-o", tmp_path / "rig.toml"
    for title, notes in ("t", 1), ("time_h", 0):
        pd.DataFrame({title: HOURS, "rms": 1 + noise}).to_csv(log, index=False)
        assert quick_cli(*command).stdout.count("counts seconds") == notes
