"""A vehicle's speed and distance in a battery's log, on small simulated rides."""

import math

import numpy as np
import pytest

from pfstream.errors import InputError
from pfstream.ingest.inspection import inspect_file
from pfstream.ingest.logs import LogOptions, open_log, read_runs
from pfstream.model import load_model

T = np.arange(120) * 10.0
KMH = 20 + 8 * np.sin(T / 70)
KM = 3 + (20 * T + 8 * 70 * (1 - np.cos(T / 70))) / 3600
MPH, MILES, ZERO = KMH / 1.609344, KM / 1.609344, 0 * T
INPUTS = load_model("ebike").inputs


@pytest.fixture
def ride(tmp_path):
    def ride(columns, t=T):
        rows = (
            ",".join(map(str, (at, 5, 40, *cells))) for at, *cells in zip(t, *columns.values(), strict=True)
        )
        header = ",".join(["time_s,current_a,voltage_v", *columns])
        (tmp_path / "ride.csv").write_text("\n".join([header, *rows, ""]), encoding="utf-8")
        return str(tmp_path / "ride.csv")

    return ride


def motion(path, **options):
    """The speeds and the distances, each as a list without the rows that have none."""
    log = open_log(path, measurement="voltage", inputs=INPUTS, options=LogOptions(**options))
    values = [row.sample.values for row in log]
    return [[each[name] for each in values if name in each] for name in ("speed_kmh", "distance_km")]


SAME_RIDE = [
    {"speed_kmh": KMH, "distance_km": KM},
    {"Speed (km/h)": KMH, "Odometer [m]": KM * 1000},
    {"VehicleSpeed_mph": MPH, "Mileage (mi)": MILES},
    {"velocity m/s": KMH / 3.6, "totaldistance/km": KM},
    {"GPS Speed (knots)": KMH / 1.852, "Trip (miles)": MILES},
    {"kph": KMH, "total_km": KM},
    {"v (km/h)": KMH, "Strecke in km": KM},
    {"speed": [f"{x} km/h" for x in KMH], "distance": [f"{x} mi" for x in MILES]},
    # One column shows the other's unit.
    {"speed": KMH, "distance": KM},
    {"speed": KMH, "Odometer": KM},
    {"speed": KMH, "Trip meter": KM},
    {"speed": KMH, "distance": KM * 1000},
    {"speed": KMH / 3.6, "distance": KM * 1000},
    {"speed": MPH, "odo_km": KM},
    {"speed_mph": MPH, "trip": MILES},
    {"speed_mph": MPH, "trip": KM * 1000},
    # The best of several.
    {"gps_speed": KMH + 1, "wheel_speed": KMH, "odometer_km": KM // 1, "trip_km": KM},
    {"speed": ZERO, "gps_speed_kmh": KMH, "trip_km": ZERO, "gps_distance_km": KM},
    {"speed_avg": ZERO + 9, "speed": KMH, "trip_km": KM - 3, "odometer_km": KM, "range_km": KM},
]


@pytest.mark.parametrize("columns", SAME_RIDE, ids=",".join)
def test_every_spelling_gives_km(ride, columns):
    assert np.array(motion(ride(columns))) == pytest.approx(np.array([KMH, KM]))


def test_other_speeds_and_lengths_are_never_taken(ride):
    titles = (
        "rpm|motor_speed|Fan speed|speed (rpm)|speed_limit|max_speed|range|range_km|Est. range (mi)|alt_m"
    )
    titles += "|trip_id|distance_to_empty_km|Wh/km|ms|m|wind (m/s)|total"
    path = ride(dict.fromkeys(titles.split("|"), KM))
    assert motion(path) == [[], []]
    assert "left_out" not in inspect_file(path, LogOptions({"speed_rpm": "rpm"}))


@pytest.mark.parametrize(
    ("title", "cells", "reason"),
    [
        ("speed", KMH * 150, "too fast"),
        ("speed (%)", KMH, "--column-unit speed_kmh="),
        ("wind (km/h)", KMH, "--column speed_kmh="),
        ("speed_kmh", ["fast"] * len(T), "not a number"),
        ("speed_kmh", [""] * len(T), "no readings"),
        ("distance_km", ['"1,234"'] * len(T), "--decimal"),
        ("km", 60 - KM, "does not count upwards"),
        ("trip", T // 400, "a trip's number"),
    ],
)
def test_a_doubtful_column_is_left_out_and_costs_no_row(ride, title, cells, reason):
    path = ride({title: cells}, T.astype(int))
    report = inspect_file(path, LogOptions())
    (left_out,) = report["left_out"]
    assert (report["rows"], left_out["title"], motion(path)) == (len(T), title, [[], []])
    assert reason in left_out["reason"]


@pytest.mark.parametrize("cells", [KM * 1e5, ZERO + 7])
def test_a_distance_that_does_not_fit_the_speed_is_left_out(ride, cells):
    assert motion(ride({"speed_kmh": KMH, "distance": cells})) == [pytest.approx(KMH), []]


def test_readings_come_as_they_were_logged_and_bad_ones_are_gaps(ride):
    path = ride({"speed_kmh": [-3, "err", "inf", "", 900], "distance_km": [5, 5, "", 0, 0.1]}, T[:5])
    assert motion(path) == [[-3, 900], [5, 5, 0, 0.1]]
    assert inspect_file(path, LogOptions())["columns"]["speed_kmh"]["unreadable"] == 2
    (run,) = read_runs([path], measurement="voltage", inputs=INPUTS)
    assert run.values["speed_kmh"] == pytest.approx([-3, math.nan, math.nan, math.nan, 900], nan_ok=True)


def test_an_odometer_with_spaced_thousands_and_a_decimal_comma(ride):
    assert motion(ride({"odometer_km": ['"1 200,003"', '"1 200,041"']}, [0, 5]))[1] == [1200.003, 1200.041]


def test_a_log_without_them_gains_nothing(ride):
    (run,) = read_runs([ride({"note": T})], measurement="voltage", inputs=INPUTS)
    assert set(run.values) == {"current", "voltage", "temperature_c"}


@pytest.mark.parametrize(
    ("columns", "role", "unit", "basis"),
    [
        ({"speed": KMH}, "speed_kmh", "km/h", "assumed"),
        ({"distance": KM}, "distance_km", "km", "assumed"),
        ({"distance": KM * 1000}, "distance_km", "m", "too fast for km"),
        ({"speed": MPH, "distance": MILES}, "distance_km", "km", "assumed"),
        ({"speed": KMH, "odometer": KM // 1}, "distance_km", "km", "assumed"),
        ({"speed_mph": MPH, "odometer": MILES // 1}, "distance_km", "mi", "to fit 'speed_mph'"),
    ],
)
def test_inspect_says_where_an_unstated_unit_came_from(ride, columns, role, unit, basis):
    column = inspect_file(ride(columns), LogOptions())["columns"][role]
    assert (column["unit"], column["unit_basis"]) == (unit, basis)


def test_the_unit_is_found_after_a_long_wait_and_a_first_reading_of_zero(ride):
    wait = np.zeros(1500)
    t, metres = np.append(np.arange(-1500, 0) * 10, T), np.append(wait + 3000, KM * 1000)
    metres[0] = 0
    assert motion(ride({"speed": np.append(wait, KMH), "odo": metres}, t))[1] == pytest.approx(metres / 1000)


def test_flags_name_a_column_give_its_unit_or_turn_it_off(ride):
    path = ride({"S": MPH, "odometer": MILES})
    named = {"columns": {"speed_kmh": "S"}, "column_units": {"speed_kmh": "mph"}}
    assert np.array(motion(path, **named)) == pytest.approx(np.array([KMH, KM]))
    assert motion(path, columns={"distance_km": "none"}) == [[], []]
    with pytest.raises(InputError, match="no such unit; use km, mi"):
        motion(path, column_units={"distance_km": "leagues"})


def test_only_a_battery_has_them(tmp_path):
    (tmp_path / "wear.csv").write_text("time,distance_km\n0,1\n1,2\n")
    assert [row.sample.values for row in open_log(tmp_path / "wear.csv")] == [{"value": 1}, {"value": 2}]


def test_a_users_own_input_of_the_same_name_keeps_its_last_value(ride):
    path = ride({"speed_kmh": [9, ""]}, T[:2])
    (run,) = read_runs([path], measurement="voltage", inputs={"current": None, "speed_kmh": 0.0})
    assert run.values["speed_kmh"].tolist() == [9, 9]


@pytest.mark.parametrize(
    "name", ["vesc/onewheel.csv", "wheellog/2020_05_16_08_02_06.csv", "euc_world/inmotion_p6.csv"]
)
def test_in_measured_logs_the_speed_adds_up_to_the_distance(data, name):
    (run,) = read_runs([data / "logs" / name])
    speed, distance = np.abs(run.values["speed_kmh"]), run.values["distance_km"]
    assert speed[1:] @ np.diff(run.t) / 3600 == pytest.approx(distance[-1] - distance[0], rel=0.1)


def test_a_cycle_analyst_set_to_miles_needs_one_flag(tmp_path):
    rows = (f"0\t40\t5\t{mph}\t{miles}\n" for mph, miles in zip(MPH, MILES, strict=True))
    (tmp_path / "ca.txt").write_text("Ah\tV\tA\tS\tD\n" + "".join(rows))
    found = motion(tmp_path / "ca.txt", row_rate_hz=0.1, column_units={"speed_kmh": "mph"})
    assert np.array(found) == pytest.approx(np.array([KMH, KM]))
