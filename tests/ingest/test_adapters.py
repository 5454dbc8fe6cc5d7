"""Makers' headers, clocks and signs, on small simulated files."""

import re
from pathlib import Path

import numpy as np
import pytest

from pfstream.errors import InputError
from pfstream.ingest.columns.adapters import load_adapter, shipped_adapters
from pfstream.ingest.columns.physics import STRETCH_ROWS
from pfstream.ingest.logs import LogOptions, open_log

LOAD = [0, 0, 2, 2, 2, 5, 5, 5, -1, -1, -1, 0]
VOLTS = [round(4 - 0.03 * amps, 3) for amps in LOAD]


@pytest.fixture
def read(tmp_path):
    """The times, currents and voltages of a log with these lines."""

    def read(header, rows, **options):
        lines = (row if isinstance(row, str) else ",".join(map(str, row)) for row in rows)
        (tmp_path / "log.csv").write_text("\n".join([header, *lines, ""]), encoding="utf-8")
        samples = [row.sample for row in open_log(tmp_path / "log.csv", options=LogOptions(**options))]
        return np.array([(s.t, s.values["current"], s.values["voltage"]) for s in samples]).T

    return read


# i is the discharge, n its negative, a its size and s its state; m marks thousandths.
HEADERS = {
    "ms_today;input_voltage;current_motor;current_in;": "{ms};{v};9;{i};",
    "timestamp,voltage_v,voltage_filtered_v,current_a,discharged_mah": "{us},{v},9,{i},0",
    "loopIteration, time (us), axisI[0], vbatLatest (V), amperageLatest (A)": "{t}, {us}, 9, {v}, {i}",
    "timestamp,TimeUS,Inst,Volt,VoltR,Curr,CurrTot,EnrgTot": "1700000000,{us},0,{v},9,{i},9,9",
    "Date,Speed,Voltage,PWM,Current,Power,Battery level": "03.04.2024 10:00:{t:02}.000,9,{v},9,{i},9,9",
    "~Resultfile\n~Time[s]\tDataSet\tt-Step[h]\tLine\tCommand\tU[V]\tI[A]": "{t}\t1\t0\t1\tTable\t{v}\t{n}",
    "Date and Time,Run Time (s),Step Time (h),Current (A),Potential (V)": "1/2/2024 1:00:00 PM,{t},0,{n},{v}",
    "Record,TestTime,Voltage/V,Current/mA,State": "1,0-00:00:{t:02},{v},{ma},{s}_CC",
    "Rec,Cycle P,Step,Test Time (sec),Current,Voltage,MD,ES": "1,1,1,{t},{a},{v},{s},0",
    "Rec#\tCyc#\tStep\tTest (Sec)\tAmps\tVolts\tState": "1\t1\t1\t{t}\t{a}\t{v}\t{s}",
    "Record Index,Cur(mA),Voltage(V),Relative Time(h:min:s.ms),Absolute Time": "1,{mn},{v},0:00:00.000,{iso}",
    "mode\ttime/s\tcontrol/V/mA\tEwe/V\t<I>/mA\tEce/V": "1\t{t}\t9\t{v}\t{mn}\t9",
    "Voltage_measured,Current_measured,Current_load,Voltage_load,Time": "{v},{n},9,9,{t}",
    "Zeit [s];Spannung [mV];Strom [mA]": "{t};{mv};{mn}",
    "Time,Cell voltage,Total voltage,Motor current,battCurrent": "{t},9,{v},9,{n}",
    "time,Spänning (V),Ström (A),Max current (A)": "{t},{v},{n},9",
    "timestamp,runtime,V,A": "{iso},{left},{v},{n}",
}


@pytest.mark.parametrize("header", HEADERS)
def test_every_header_gives_the_same_samples(read, header):
    def cells(t, i, v):
        times = {"t": t, "ms": t * 1000, "us": t * 10**6, "iso": f"2024-01-01 10:00:{t:02}", "left": 99 - t}
        currents = {"i": i, "n": -i, "a": abs(i), "ma": abs(i) * 1000, "mn": -i * 1000}
        return HEADERS[header].format(**times, **currents, v=v, mv=round(v * 1000), s="RDC"[np.sign(i)])

    rows = [cells(t, i, v) for t, (i, v) in enumerate(zip(LOAD, VOLTS, strict=True))]
    assert read(header, rows) == pytest.approx(np.array([range(len(LOAD)), LOAD, VOLTS]))


@pytest.mark.parametrize(
    ("header", "cells", "seconds"),
    [
        ("time", ["23:59:58", "23:59:59", "00:00:01"], [0, 1, 3]),
        ("time", ["23:59:58", "00:00:00", "23:59:59", "00:00:01"], [0, 2, 1, 3]),
        ("time", ["11:59:59 PM", "12:00:01 AM"], [0, 2]),
        ("time_s", [86399, 1], [0, 2]),
        ("time_s", [80000, 1], [0, -79999]),
        ("ms_today,input_voltage", ["86000000,4", "1000,4"], [0, 401]),
        ("date", ["03/04/2024 23:59:59", "04/04/2024 00:00:01"], [0, 2]),
        ("date", ["03/04/2024 23:59:59", "03/05/2024 00:00:01"], [0, 2]),
        ("timestamp", [20240131235959, 20240201000001], [0, 2]),
        ("Timestamp (Europe/Oslo)", ["2024-01-31 10:00:00:500", "2024-01-31 10:00:01:000"], [0, 0.5]),
        ("time", ["23:59:59", "1.00:00:01", "1:00:00:02", "1 00:00:03", "24:00:04:500"], [0, 2, 3, 4, 5.5]),
        ("time", ["0m 59s", "1m 1s", "1h 0m 0.5s"], [0, 2, 3541.5]),
        ("step,time", ["1,0", "1,10", "2,1", "2,5", "3,6"], [0, 10, 11, 15, 16]),
        ("state,time", ["rest,20:00:00", "wait,00:00:01"], [0, 1]),
        ("step,step time", ["1,0", "1,2", "2,10", "2,1"], [0, 2, 12, 13]),
        ("step,time", ["1,0", "1,10", "1,0", "1,11"], [0, 10, 0, 11]),
        ("date,time", ["45292,23:59:59", "45293,00:00:01"], [0, 2]),
        ("date,elapsed", ["2024-01-01,23:00:00", "2024-01-02,25:00:00"], [0, 7200]),
    ],
)
def test_clocks(read, header, cells, seconds):
    t, _, _ = read(f"{header},current,voltage", [(cell, 0, 4) for cell in cells])
    assert t - t[0] == pytest.approx(seconds)


def simulate(current, seed=0, noise=0.002):
    rng = np.random.default_rng(seed)
    volts = 4.1 - 0.03 * current - 1e-4 * np.cumsum(current) + rng.normal(0, noise, len(current))
    return np.column_stack([np.arange(len(current)), current, volts.round(4)])


LOADS = {
    "ride": np.random.default_rng(1).uniform(-2, 8, 300),
    "steady discharge": np.full(600, 2.0),
    "steady charge": np.full(600, -2.0),
    "one step": np.repeat([0.0, 2.0], 10),
    "noisy rest first": np.append(np.random.default_rng(2).normal(0, 0.01, 1500), np.full(50, 3.0)),
}


@pytest.mark.parametrize("load", LOADS)
@pytest.mark.parametrize("factor", [1, -1])
def test_the_sign_comes_from_the_voltage(read, load, factor):
    rows = simulate(LOADS[load])
    assert read("time,I,U", rows * [1, factor, 1])[1] == pytest.approx(LOADS[load])


@pytest.mark.parametrize("load", LOADS)
def test_our_own_convention_holds_wherever_the_log_is_cut(read, load):
    rows = simulate(LOADS[load])
    for length in (1, 2, 3, 5, 10, 30, 100, len(rows)):
        assert read("time_s,current_a,voltage_v", rows[:length])[1] == pytest.approx(LOADS[load][:length])


def test_our_own_title_yields_to_the_voltage(read):
    assert read("time_s,current_a,voltage_v", simulate(LOADS["ride"]) * [1, -1, 1])[1] == pytest.approx(
        LOADS["ride"]
    )


def test_later_rows_cannot_change_the_sign(read):
    rows = simulate(np.tile(LOADS["ride"], 4))
    rows[300:, 1] *= -1
    assert read("time,I,U", rows)[1] == pytest.approx(rows[:, 1])


def test_a_rest_may_outlast_the_opening_stretch(read):
    current = np.append(np.zeros(STRETCH_ROWS + 10), [2, 2, 2])
    assert read("time,I,U", simulate(current) * [1, -1, 1])[1][-1] == 2


def test_a_resistor_is_not_taken_for_a_charger(read):
    volts = np.linspace(4.2, 3.0, 200)
    assert read("time,I,U", np.column_stack([range(200), volts / 2, volts]))[1] == pytest.approx(volts / 2)


def test_a_voltage_that_is_a_row_late_still_answers(read):
    rows = [(0, -3, 2.81), (9, -3, 2.804), (10, -3, 2.8), (10, 0, 2.8), (20, 0, 2.94), (30, 0, 2.95)]
    assert read("time,I,U", rows)[1][0] == 3


def test_recovery_from_an_earlier_load_does_not_overturn_a_maker(read):
    rows = [(t, t, 1, 1.1 * (t > 0), 3.47 - 0.03 * (t > 0)) for t in range(20)]
    assert read("Data_Point,Test_Time,Step_Index,Current,Voltage", rows)[1][-1] == -1.1


def test_a_signed_current_keeps_its_braking_whatever_the_state_says(read):
    rows = [(t, -i, v, "Discharge") for t, (i, v) in enumerate(zip(LOAD, VOLTS, strict=True))]
    assert read("time,I,U,state", rows)[1].tolist() == LOAD


@pytest.mark.parametrize(
    ("header", "rows", "flag", "options"),
    [
        ("time,I,U", ["0,-2,4", "1,-2,4"], "--sign", {"sign": "discharge-negative"}),
        ("time,current,voltage", ["0,-2,4"], "--sign", {"sign": "discharge-negative"}),
        ("time,current1,current2,U", ["0,9,0,4"], "--column current=", {"columns": {"current": "current2"}}),
        ("time,current,voltage", ["0,0,4000"], "--column-unit", {"column_units": {"voltage": "mV"}}),
        ("current,voltage", ["2,4"], "--row-rate", {"row_rate_hz": 10}),
        ("Ah\tV\tA\tS\tD", ["0\t4\t0\t0\t0"], "--row-rate", {"row_rate_hz": 10}),
    ],
)
def test_a_doubt_names_the_flag_that_settles_it(read, header, rows, flag, options):
    with pytest.raises(InputError, match=flag):
        read(header, rows)
    _, current, voltage = read(header, rows, **options)
    assert (current[0] in (0, 2), voltage[0]) == (True, 4)


def test_an_unsigned_current_with_no_state_takes_its_directions_from_the_voltage(read):
    rows = simulate(np.repeat([0.0, 2, 0, -2, 0], [20, 20, 20, 200, 2]), noise=0)
    assert read("time,I,U", abs(rows))[1].tolist() == rows[:, 1].tolist()


@pytest.mark.parametrize("rate", [1, 5, 10])
def test_a_cycle_analyst_shows_its_rate_by_its_counter(read, rate):
    rows = [f"{5 + 12 * row / rate / 3600:.3f}\t48.1\t12.0\t20\t1.5\t30" for row in range(100)]
    t, current, _ = read("Ah\tV\tA\tS\tD\tDeg", rows)
    assert (t[-1], current[-1]) == (99 / rate, 12)


def test_the_manuals_adapter_reads_its_logger(read, tmp_path):
    manual = (Path(__file__).parents[2] / "docs/reference/file-formats.md").read_text(encoding="utf-8")
    (tmp_path / "bench.toml").write_text(re.search(r"(?s)```toml\n(.*?)```", manual)[1])
    samples = read("tick,shunt,adc0", ["500,-1500,4100"], adapter=str(tmp_path / "bench.toml"))
    assert samples.ravel().tolist() == [0.5, 1.5, 4.1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("format = 2\nnew = 1", "upgrade pfstream"),
        ("[log]\nsing = 1", "did you mean sign"),
        ("[log.units]\ncurrent = 'V'", "no unit of current"),
        ("description = 'empty'", r"no \[log\] section"),
    ],
)
def test_a_faulty_adapter_says_why(read, tmp_path, text, cause):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        read("time,current,voltage", ["0,1,4"], adapter=str(tmp_path / "mine.toml"))


def test_every_shipped_adapter_names_its_source():
    assert all(load_adapter(name).source for name in shipped_adapters())
