import json

import pytest

from pfstream.errors import InputError
from pfstream.fitting.kinds import fit_logs
from pfstream.ingest.inspection import inspect_file
from pfstream.ingest.options import LogOptions

# Rows, seconds and net Ah, as the notes that come with the measured logs give them.
MEASURED = {
    "vesc/onewheel.csv": ("vesc", 883, 85.7, 0.02328),
    "wheellog/2020_05_16_08_02_06.csv": ("wheellog", 1660, 336.1, 0.2418),
    "wheellog/duplicate_times.csv": ("wheellog", 3881, 1184.8, 4.147),
    "euc_world/inmotion_p6.csv": ("euc-world", 1858, 1130.3, 0.4703),
    "digatron/551_Cap_1C.csv": ("digatron", 397, 3921.5, 2.722),
    "arbin/tc_contact_CH33.csv": ("arbin", 287, 1022.9, -0.603),
    "arbin/sample_data_arbin.csv": ("arbin", 13, 271.2, -0.000635),
    "maccor/maccor_001.txt": ("maccor", 746, 18975.9, -2.353),
    "maccor/tztest.010": ("maccor", 1425, 26528.5, -1.287),
    "neware/neware_uio.csv": ("neware", 1919, 103500, 0.004165),
    "biologic/btlab_CA1.txt": ("biologic", 1322, 132.0, 0.03051),
    "px4/battery_status_0.csv": ("px4", 21, 6.0, 0.000463),
}
NEED_THEIR_ADAPTER = ("vesc/onewheel.csv", "maccor/tztest.010", "px4/battery_status_0.csv")
BATTERY = "Time (h),I (mA),U\n0,-1000,4.1\n1,-1000,4.0\n1,-3000,3.9\n0.5,-1,4\noops,1,1\n2,-3000,3.8\n"


@pytest.mark.parametrize("name", MEASURED)
def test_measured_logs_need_no_flag(data, name):
    adapter, rows, seconds, charge = MEASURED[name]
    report = inspect_file(str(data / "logs" / name), LogOptions())
    assert (report["adapter"], report["rows"]) == (adapter, rows)
    assert (report["duration"], report["charge_ah"]) == pytest.approx((seconds, charge), rel=0.002)


@pytest.mark.parametrize("name", [name for name in MEASURED if name not in NEED_THEIR_ADAPTER])
def test_most_measured_logs_need_no_adapter_either(data, name):
    report = inspect_file(str(data / "logs" / name), LogOptions(adapter="none"))
    assert (report["duration"], report["charge_ah"]) == pytest.approx(MEASURED[name][2:], rel=0.002)


def test_a_battery_log_in_json_and_in_words(cli):
    report = json.loads(cli("inspect", "-", "--json", input=BATTERY).stdout)
    assert (report["rows"], report["repeated_times"], report["duration"], report["charge_ah"]) == (
        4,
        1,
        7200,
        4,
    )
    assert {reason: rows["first_line"] for reason, rows in report["skipped"].items()} == {
        "time_goes_back": 5,
        "malformed": 6,
    }
    text = cli("inspect", "-", "--sign", "discharge-positive", input=BATTERY).stdout
    for expected in ("'I (mA)' in mA", "--sign says so", "1 malformed, first on line 6", "-4 Ah"):
        assert expected in text


def test_a_wrong_date_costs_one_row_and_no_charge(tmp_path):
    (tmp_path / "log.csv").write_text("time_h,current_a,voltage_v\n0,2,4\n1,2,3.9\n99999,2,3.8\n3,2,3.7\n")
    report = inspect_file(str(tmp_path / "log.csv"), LogOptions())
    assert (report["rows"], report["duration"], report["charge_ah"]) == (3, 3 * 3600, 6)
    assert [(why, rows["rows"], rows["first_line"]) for why, rows in report["skipped"].items()] == [
        ("wrong_date", 1, 4)
    ]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("unit,cycles,crack\nA,0,1\nA,50,2\nB,0,1\nB,70,2\n", ("indicator", 4, 70, "cycle")),
        ("time_h,failed\n450,1\n300,0\n", ("lifetimes", 2, 450, "h")),
        ("cycles,status\n450,failed\n300,running\n", ("lifetimes", 2, 450, "cycle")),
        ("life_h\n450\n300\n", ("lifetimes", 2, 450, "h")),
    ],
)
def test_other_tables(tmp_path, content, expected):
    (tmp_path / "table.csv").write_text(content)
    report = inspect_file(str(tmp_path / "table.csv"), LogOptions())
    assert (report["kind"], report["rows"], report["duration"], report["time_unit"]) == expected
    assert "charge_ah" not in report


SENSORS = "unit,cycle,load,s1,s2,note\nA,1,5,0.5,7,ok\nA,2,5,,8,ok\nB,1,5,0.7,ERR,ok\nB,4,5,0.9,9,ok\n"


def test_a_table_of_several_sensors_is_described(quick_cli):
    report = json.loads(quick_cli("inspect", "-", "--json", input=SENSORS).stdout)
    assert [report[key] for key in ("kind", "units", "rows", "duration")] == ["sensors", 2, 4, 3]
    assert report["columns"]["time"]["title"] == "cycle"
    assert [tuple(sensor.values()) for sensor in report["sensors"]] == [
        ("load", 0, True, 5, 5),
        ("s1", 1, False, 0.5, 0.9),
        ("s2", 1, False, 7, 9),
    ]
    text = quick_cli("inspect", "-", input=SENSORS).stdout
    for expected in ("3: load, s1, s2", "1: load (5)", "s1 (1 missing)", "pfstream indicator"):
        assert expected in text


@pytest.mark.parametrize("content", [SENSORS, "time,current,rpm,temp\n0,1,900,30\n1,2,900,31\n"])
def test_fit_points_a_table_of_several_sensors_to_indicator(tmp_path, content):
    (tmp_path / "rig.csv").write_text(content)
    with pytest.raises(InputError, match="pfstream indicator"):
        fit_logs("auto", [tmp_path / "rig.csv"], 1.0)
