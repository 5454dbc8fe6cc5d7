"""However a logger lays out a simulated discharge, the same samples come back."""

import json

import numpy as np
import pytest
from logged import AMPS, DATES, ROWS, SECONDS, TRUTH, VOLTS, Files, columns, lines
from test_formats import matlab, workbook

from pfstream.errors import InputError
from pfstream.ingest.logs import LogOptions, open_log, read_runs

PLAIN = lines("Time (s),Current (A),Voltage (V)", ROWS)
STEPS = (SECONDS // 120 + 1).astype(int)
PROGRAMME = "Step,Mode,Time (s),Current (A),Voltage (V)\n" + "".join(f"{n},CC,60,2,3\n" for n in range(9))


@pytest.fixture
def files(tmp_path):
    return Files(tmp_path)


def quoted(text, padding=""):
    return "".join('"' + line.replace('"', '""') + f'"{padding}\n' for line in text.splitlines())


def nested(separator, width=0):
    """An older Neware export: the time restarts with each step, and only the step says which way."""
    rows = [
        ["Cycle ID", "Cap_Chg(mAh)"],
        ["", "Step ID", "Step Name", "Step Time", "Capacity", "Energy"],
        ["", "", "Record ID", "Time(s)", "Vol(mV)", "Cur(mA)"],
        [1, 0],
    ]
    for n, (t, amps, volts) in enumerate(ROWS):
        if n % 6 == 0:
            rows.append(["", STEPS[n], "CC_DChg" if amps else "Rest", 120, 3500, 7])
        rows.append(["", "", n, t % 120 + 20, round(volts * 1000, 1), amps * 1000])
    return "".join(separator.join(map(str, [*row, *[""] * (width - len(row))])) + "\n" for row in rows)


def long_form(header, row, names=("Battery current", "Battery voltage", "Outside air")):
    readings = zip(SECONDS, DATES, AMPS, VOLTS, strict=True)
    return lines(
        header,
        (
            [row.format(t=t, date=date, name=name, value=value, unit=unit)]
            for t, date, amps, volts in readings
            for name, value, unit in zip(names, (amps, volts, 9), "AVC", strict=True)
        ),
    )


def with_zero_stamps(times, zero):
    rows = []
    for n, (t, (_, amps, volts)) in enumerate(zip(times, ROWS, strict=True)):
        rows += [(zero, STEPS[n], amps, volts)] * (2 if n % 6 == 0 and n else 0) + [
            (t, STEPS[n], amps, volts)
        ]
    return rows


def lvm(rows, titles="X_Value\tCurrent\tVoltage\tComment"):
    return (
        "LabVIEW Measurement\t\nSeparator\tTab\nDate\t2024/02/20\nTime\t08:00:00,1\n***End_of_Header***\t\n\n"
        "Channels\t2\t\t\nTime\t08:00:00,1\t08:00:00,1\t\nX_Dimension\tTime\tTime\t\nX0\t0,0E+0\t0,0E+0\t\n"
        "Delta_X\t20,000000\t20,000000\t\n***End_of_Header***\t\t\t\n"
    ) + lines(titles, rows, "\t").replace(".", ",")


def nasa(part, start, kind):
    extra = "Current_load" if kind == "discharge" else "Current_charge"
    data = {"Voltage_measured": VOLTS[part], "Current_measured": -AMPS[part], extra: AMPS[part]}
    data |= {"Time": SECONDS[part] - SECONDS[part][0]} | (
        {"Capacity": 2 - start / 100} if kind == "discharge" else {}
    )
    return {"type": kind, "time": np.array([2024.0, 2, 20, 8, start, 0]), "data": data}


SWEEP = {
    "type": "impedance",
    "time": np.array([2024.0, 2, 20, 9, 0, 0]),
    "data": {"a": np.ones(99), "b": np.ones(99)},
}
STRUCTS = [
    nasa(slice(12), 0, "discharge"),
    SWEEP,
    nasa(slice(12, 18), 4, "charge"),
    nasa(slice(18, 36), 6, "discharge"),
]
CLOCK = [f"{20 + t // 3600:.0f}:{t // 60 % 60:02.0f}:{t % 60:02.0f}" for t in SECONDS]
NOISE = np.random.default_rng(0).normal(0, 0.01, len(AMPS)).round(2)

LAYOUTS = {
    "a step list above": PROGRAMME + "\n" + PLAIN,
    "a step list below": PLAIN + "\n" + PROGRAMME,
    "a long step list": "Step,Time,Mode\n" + "1,60,CC\n" * 300 + PLAIN,
    "details that name a time": "Test time,Operator\n3600,Ann\nCell,7\n" + PLAIN,
    "a stray line": PLAIN.replace("\n200.0,", "\ntime,was,set\n200.0,"),
    "quoted rows": quoted(PLAIN),
    "quoted rows of quoted cells": quoted(lines('"Time (s)";"I (A)";"U (V)"', ROWS, ";"), ",,"),
    "only the rows quoted": "t;I;U\n" + quoted(PLAIN.partition("\n")[2].replace(",", ";").replace(".", ",")),
    "lines in one column of a sheet": workbook(log=[[line] for line in PLAIN.splitlines()]),
    "nested records": nested("\t"),
    "nested records, padded": nested(",", 9),
    "nested records in a sheet": workbook(log=[line.split(",") for line in nested(",").splitlines()]),
    "an index with no title": "Export\n" + columns(",time_s,I,U", range(36), *TRUTH.T),
    "a total": columns("row,time_s,I,U", range(36), *TRUTH.T) + "Total,12600,63,138\n",
    "name and value": long_form('"SECONDS";"PID";"VALUE";"UNITS"', '"{t}";"{name}";"{value}";"{unit}"'),
    "entities": long_form(
        "entity_id,state,last_changed",
        "{name},{value},{date}Z",
        ("sensor.jk_current", "sensor.jk_voltage", "sensor.jk_soc"),
    ),
    "one entity after another": lines(
        "entity_id,state,last_changed",
        [
            *zip(["bms_current"] * 36, AMPS, DATES, strict=True),
            *zip(["bms_voltage"] * 36, VOLTS, DATES, strict=True),
        ],
    ),
    "ArduPilot": "FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns\n"
    "FMT, 70, 40, BAT, QBfff, TimeUS,Inst,Volt,VoltR,Curr\nFMT, 71, 20, GPS, Qf, TimeUS,Spd\n"
    + "".join(f"GPS, {t * 1e6:.0f}, 3\nBAT, {t * 1e6:.0f}, 0, {v}, 4, {i}\n" for t, i, v in ROWS),
    "one clock, written twice": columns("Fly time,Fly time [s],I,U", CLOCK, *TRUTH.T),
    "a date and an epoch": columns(
        "Date/Time,epoch time,mAmps,Volts", DATES, SECONDS + 1.7e9, AMPS * 1e3, VOLTS
    ),
    "a column of units": long_form("time_s,name,value,unit", "{t},{name},{value},{unit}"),
    "current, then voltage": lines("t,I,U", (r for t, i, v in ROWS for r in ((t, i, ""), (t + 0.1, "", v)))),
    "voltage, then current": lines("t,I,U", (r for t, i, v in ROWS for r in ((t, "", v), (t + 0.1, i, "")))),
    "starts on half a pair": lines(
        "t,I,U", [(-19.9, "", 4), *(r for t, i, v in ROWS for r in ((t, i, ""), (t + 0.1, "", v)))]
    ),
    "current on change": lines("t,I,U", ((t, "" if t % 120 else i, v) for t, i, v in ROWS)),
    "zero at each step": lines("time,step,I,U", with_zero_stamps(SECONDS, "0.000")),
    "zero as a duration": lines("Total Time,step,I,U", with_zero_stamps(CLOCK, "00:00:00")),
    "zero as a date": lines("date,step,I,U", with_zero_stamps(DATES, "1970-01-01 00:00:00")),
    "no fix at first": lines("time,I,U", [(0, 0, 4)] * 9 + [(1.7e12 + t * 1000, i, v) for t, i, v in ROWS]),
    "LabVIEW with no times": lvm(("", i, v) for _, i, v in ROWS),
    "LabVIEW with a time for each": lvm(
        ((t, i, t, v) for t, i, v in ROWS), "X_Value\tCurrent\tX_Value\tVoltage\tComment"
    ),
    "a struct for each step": matlab({"B7": {"cycle": STRUCTS}}),
    "structs with no dates": matlab(
        {
            "runs": [
                {"t": SECONDS[:18], "I": AMPS[:18], "U": VOLTS[:18]},
                {"t": SECONDS[18:] - 340, "I": AMPS[18:], "U": VOLTS[18:]},
            ]
        }
    ),
    "a radio's battery": columns("time,Logger (V),Curr(A),Ext(V)", SECONDS, 7.9 + NOISE, AMPS, VOLTS),
    "a receiver's supply": columns("time,RxBt(V),Curr(A),A4(V)", SECONDS, 5 + NOISE, AMPS, VOLTS),
    "its own called voltage": columns("time,Voltage,Curr(A),Ch2 (V)", SECONDS, 3.7 + NOISE, AMPS, VOLTS),
    "a drone's flight record": columns(
        "OSD.flyTime [s],BATTERY.current [A],BATTERY.currentPV [V],"
        "BATTERY.cellVoltage1 [V],BATTERY.voltage [V]",
        *(SECONDS, AMPS, VOLTS + 1, VOLTS / 2, VOLTS),
    ),
    "BDF labels": columns(
        "Test Time / s,Current / A,Voltage / V,Cycle Count / 1", SECONDS, -AMPS, VOLTS, STEPS * 0
    ),
    "units spelt out": columns(
        "test_time_microsecond,current_milliampere,voltage_millivolt", SECONDS * 1e6, -AMPS * 1e3, VOLTS * 1e3
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_samples(files, layout):
    assert files.samples(LAYOUTS[layout]) == pytest.approx(TRUTH)


def test_a_pipe_finds_the_header_below_a_step_list(cli):
    report = json.loads(cli("inspect", "-", "--json", input="Test 7\nStep,Time\n1,60\n2,60\n" + PLAIN).stdout)
    assert (report["rows"], report["duration"]) == (36, 700)


def test_a_shorter_log_above_the_one_that_is_read_is_reported(files):
    [warning] = files.report(lines("t,I,U", ROWS[:7]) + PLAIN)["warnings"]
    assert "7 rows" in warning


def test_rows_stamped_zero_are_counted(files):
    assert files.report(LAYOUTS["zero at each step"])["skipped"]["unset_time"]["rows"] == 10


def test_a_clock_that_starts_each_step_at_zero_loses_no_row(files):
    report = files.report(columns("time,step,I,U", SECONDS % 120, STEPS, AMPS, VOLTS))
    assert (report["rows"], report["skipped"]) == (36, {})


def test_a_current_that_has_stopped_coming_is_not_held_for_ever(files):
    rows = [(t, 2 if t < 5 else "", 4 - t / 1000) for t in range(200)]
    assert files.report(lines("time_s,current_a,voltage_v", rows))["duration"] == 64


def test_two_packs_are_not_chosen_between(files):
    with pytest.raises(InputError, match="--column voltage="):
        files.report(columns("time,I,Left (V),Right (V)", SECONDS, AMPS, VOLTS, VOLTS + 0.1))


def test_the_battery_data_format_gives_its_sign_and_the_cells_own_temperature(files):
    header = "test_time_second,voltage_volt,current_ampere,ambient_temperature_celsius,temperature_t1_celsius"
    [row] = open_log(files.write(f"{header}\n0,4,-2,20,31\n"))
    assert row.sample.values == {"current": 2, "voltage": 4, "temperature_c": 31}


def test_each_steps_capacity_is_a_sheet_of_a_matlab_file(files):
    [run] = read_runs([f"{files.write(LAYOUTS['a struct for each step'])}#Capacity"])
    assert (run.t.tolist(), run.values["value"].tolist()) == ([1, 2], [2, 1.94])


def fleet(header, names, cycles=range(1, 7), row="{name},{cycle},{wear}"):
    return lines(header, ([row.format(name=name, cycle=c, wear=c / 8)] for name in names for c in cycles))


FLEETS = {
    "cell": fleet("Cell ID,cycle,q", "ABC"),
    "numbered engines": fleet("engine,cycle,q", [1, 2, 3]),
    "numbered batteries": fleet("battery,cycle,q", [5, 6, 7]),
    "any title": fleet("Akku-Kennung,cycle,q", "ABC"),
    "any title, numbered": fleet("cycle,q,rack", [4, 9, 2], row="{cycle},{wear},{name}"),
    "by turns": lines("cycle,probe,q", ((c, name, c / 8) for c in range(1, 7) for name in "ABC")),
    "one after another": lines(
        "cell,cycle,q", ((name, 6 * n + c, c / 8) for n, name in enumerate("ABC") for c in range(6))
    ),
    "merged cells": lines(
        "cell,cycle,q", ((name * (c == 1), c, c / 8) for name in "ABC" for c in range(1, 7))
    ),
    "subtotals": "cell,cycle,q\n" + "".join(fleet("", name)[1:] + f"{name} Total,21,2.6\n" for name in "ABC"),
    "a mean in the second column": fleet("cycle,unit,q", "ABC", row="{cycle},{name},{wear}")
    + "3.5,Mean,0.4\n",
    "a unit called Max": fleet("unit,cycle,q", ["Max", "Min", "Tom"]),
    "stray spaces": fleet("unit,cycle,q", ["C 1", "C 2", "C 3"])
    .replace("C 1,2", "C\u00a01,2")
    .replace("C 2,3", " C  2\u200b,3")
    .replace("C 3,4", "C3\u00a0,4"),
    "a struct for each": matlab({"cells": [{"cycle": np.arange(1, 7), "q": np.arange(6) / 8}] * 3}),
}


@pytest.mark.parametrize("table", FLEETS)
def test_every_fleet_has_three_units_of_six_rows(files, table):
    assert [len(run.t) for run in read_runs([files.write(FLEETS[table])])] == [6, 6, 6]


def test_a_unit_is_chosen_whatever_its_spaces(files):
    [run] = read_runs([files.write(FLEETS["stray spaces"])], options=LogOptions(unit="C\u00a02 "))
    assert len(run.t) == 6


@pytest.mark.parametrize(
    ("title", "cells"),
    [("battery", 100 - STEPS), ("cell", 3700 - STEPS), ("id", range(36)), ("sample", ["a", "b"] * 18)],
)
def test_a_reading_or_a_counter_is_not_taken_for_a_unit(files, title, cells):
    assert files.report(columns(f"time_s,I,U,{title}", *TRUTH.T, cells))["units"] == 1
