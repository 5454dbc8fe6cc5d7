import gzip
import math
import tracemalloc
from contextlib import suppress

import pytest

from pfstream.clock import Clock
from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.columns.tables import Table
from pfstream.ingest.formats.sheets import OPENING_ROWS
from pfstream.ingest.inspection import inspect_file
from pfstream.ingest.logs import LogOptions, Row, Skipped, open_log, read_runs
from pfstream.ingest.runs import RECENT_ROWS
from pfstream.sample import Sample
from pfstream.settings import read_toml

CLEAN = "time_s,current_a,voltage_v\n0,1.5,4.125\n1,-0.25,4.1\n2,12,3.9\n"
BODY = CLEAN.partition("\n")[2]
SAMPLES = [
    (0, {"current": 1.5, "voltage": 4.125}),
    (1, {"current": -0.25, "voltage": 4.1}),
    (2, {"current": 12, "voltage": 3.9}),
]


@pytest.fixture
def write(tmp_path):
    def write(content, name="log.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.fixture
def read(write):
    """Each row as (t, values), or as (line, reason) if it was skipped."""

    def read(content, **keywords):
        rows = open_log(write(content), **keywords)
        return [(r.sample.t, r.sample.values) if isinstance(r, Row) else (r.line, r.reason) for r in rows]

    return read


SPELLINGS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "code page": f"Prüfstand 25 °C\n{CLEAN}".encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "stray nul": CLEAN.replace("\n1,", "\n\0\n1,"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'time_s,current_a,voltage_v\n0,"1,5","4,125"\n1,"-0,25","4,1"\n2,12,"3,9"\n',
    "aligned with spaces": "# Time (s)  I [A]  U [V]\n" + BODY.replace(",", "   "),
    "trailing separators": CLEAN.replace("\n", ",\n") + ",,,\n",
    "empty rows": CLEAN.replace("\n", "\n \n"),
    "title and details": f"Time series export\nDate,2024-01-05\nTime,UTC\nOperator,Ann\n\n{CLEAN}",
    "group names": f"Time,Cell,Cell\n{CLEAN}",
    "case and spaces": f" TIME (S) , Current[A] , Voltage / V \n{BODY}",
    "units with commas": "Time, s;Current, A;Voltage, V\n" + BODY.replace(",", ";"),
    "units row": "Time,Current,Voltage\n[ms],mA,mV\n0,1500,4125\n1000,-250,4100\n2000,12000,3900\n",
    "units in cells": "t,current,voltage\n0 s,1500 mA,4.125 V\n1 s,−0.25 A,4.1V\n2000 ms,1.2E1,3.9\n",
    "note over two lines": 'time,note,I,V\n0,"a,\nb",1.5,4.125\n1,5" wheel,-0.25,4.1\n2,6" wheel,12,3.9\n',
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_clean_samples(read, spelling):
    assert read(SPELLINGS[spelling]) == SAMPLES


@pytest.mark.parametrize(
    ("header", "first", "second", "hours"),
    [
        ("time", "3", "5", 2),
        ("Time (min)", "0", "90", 1.5),
        ("days", "1", "2", 24),
        ("time", "23:30:00", "1d 01:00:00", 1.5),
        ("time_h", "0:30", "2:00", 1.5),
        ("time_s", "0:00", "30:00", 0.5),
        ("timestamp", "1700000000000", "1700003600000", 1),
        ("timestamp", "2024-03-31T01:00:00+01:00", "2024-03-31T04:00:00+02:00", 2),
        ("date", "01/02/2024", "13/02/2024", 12 * 24),
        ("date", "2/1/2024 12:00 AM", "2/13/2024 1:30 PM", 12 * 24 + 13.5),
        ("date", "01/02/2024 10:00", "01/02/2024 11:00", 1),
        ("date", "01.02.2024", "02.02.2024", 24),
        ("date", "31 Jan 2024", '"Feb 1, 2024"', 24),
        ("date", "45292.5", "45293", 12),
        ("date,time", "2024-01-01,23:30:00", "2024-01-02,00:30:00", 1),
    ],
)
def test_time_is_converted_to_the_unit_asked_for(read, header, first, second, hours):
    (start, _), (end, _) = read(f"{header},wear\n{first},1\n{second},2\n", time_unit="h")
    assert end - start == pytest.approx(hours)


@pytest.mark.parametrize(("title", "unit"), [("time_h", "h"), ("cycles", "cycle"), ("t", "s"), ("t_ms", "s")])
def test_the_header_gives_the_time_unit_when_none_is_asked_for(write, title, unit):
    assert open_log(write(f"{title},wear\n0,1\n")).time_unit == unit


@pytest.mark.parametrize(
    ("content", "flag", "options", "last"),
    [
        ("t,a,b\n1,2,3\n", "--column value=", LogOptions(columns={"value": "B"}), (1, 3)),
        ("k,wear\n1,2\n", "--column time=", LogOptions(columns={"time": "k"}), (1, 2)),
        ("cycle,time_s,q\n1,2,3\n", "--column time=", LogOptions(columns={"time": "cycle"}), (1, 3)),
        ("t;wear\n1;1,234\n", "--decimal", LogOptions(decimal="comma"), (1, 1.234)),
        ("t;wear\n1;1,234\n", "--decimal", LogOptions(decimal="point"), (1, 1234)),
        ("date,q\n1/2/2024,1\n2/2/2024,2\n", "--dates", LogOptions(dates="day-first"), (86400, 2)),
        ("time,q\n01:30,1\n", "--column-unit", LogOptions(column_units={"time": "min"}), (1.5, 1)),
        ("timestamp,q\n2000000,1\n", "--column-unit", LogOptions(column_units={"time": "us"}), (2, 1)),
        ("time (ticks),q\n500,1\n", "--column-unit", LogOptions(column_units={"time": "ms"}), (0.5, 1)),
    ],
)
def test_an_ambiguity_names_the_flag_that_settles_it(read, content, flag, options, last):
    with pytest.raises(InputError, match=flag):
        read(content)
    assert read(content, options=options)[-1] == (last[0], {"value": last[1]})


def test_other_cells_tell_a_thousands_mark_from_a_decimal_one(read):
    assert read("cycles;q\n1.000;2,5\n2.000;1 234,5\n") == [(1000, {"value": 2.5}), (2000, {"value": 1234.5})]
    assert read('cycles,q\n"1,000",2.5\n') == [(1000, {"value": 2.5})]


@pytest.mark.parametrize(
    ("content", "keywords", "cause"),
    [
        ("", {}, "empty"),
        ("time,wear\n", {}, "only a header"),
        (BODY, {}, "no header"),
        ("time\n1\n", {}, "only one column"),
        ("time,wear\n1,\n2,N/A\n", {}, "wear has no readings"),
        ("time,wear\n1,high\n", {}, "line 2, wear is not a number"),
        ("time,voltage\n1,4\n", {"measurement": "voltage", "inputs": {"current": None}}, "--column current="),
        ("time,current (%),voltage\n1,2,4\n", {}, "--column-unit current="),
        ("cycle,wear\n1,2\n", {"time_unit": "h"}, "counts cycles"),
        (CLEAN, {"options": LogOptions(columns={"volts": "voltage_v"})}, "no such role"),
        (b"PK\x03\x04....", {}, "export it as CSV"),
        (b"\x1f\x8b" + bytes(range(40)), {}, "damaged"),
        pytest.param("x" * 2_000_000, {}, "characters", id="endless line"),
    ],
)
def test_an_unusable_file_says_why(read, content, keywords, cause):
    with pytest.raises(InputError, match=cause):
        read(content, **keywords)


def test_bad_rows_are_skipped_and_the_rest_are_read(read):
    rows = read(f"{CLEAN}3,,3.8\n4,1,inf\n5,1,high\n6,1\n7,1,5,3,7\nTotal,1,2\n1,2,3\n")
    assert [reason for _, reason in rows[3:-1]] == ["missing", "not_finite", *["malformed"] * 3, "summary"]
    assert rows[3][0] == 5
    assert rows[-1] == (1, {"current": 2, "voltage": 3})


@pytest.mark.parametrize("cell", ["", "null", "NaN", "N/A"])
def test_a_missing_measurement_is_nan(read, cell):
    t, values = read(f"{CLEAN}3,2,{cell}\n")[-1]
    assert (t, values["current"]) == (3, 2)
    assert math.isnan(values["voltage"])


@pytest.mark.parametrize("cut", ["10,1", "10,1,3", "10,1,3.7"])
def test_a_last_line_cut_short_is_not_read_as_a_number(read, cut):
    whole = "time,current,voltage\n" + "".join(f"{t},1,3.75\n" for t in range(10))
    assert read(whole + cut)[-1] == (12, "cut_short")


def test_a_gzip_file_cut_short_gives_the_rows_it_has(read):
    packed = gzip.compress(("t,q\n" + "".join(f"{t},{t}\n" for t in range(9000))).encode())
    *rows, last = read(packed[: len(packed) // 2])
    assert len(rows) > 1000
    assert rows == [(t, {"value": t}) for t in range(len(rows))]
    assert last[1] == "cut_short"


def test_the_indicator_is_the_column_that_is_nothing_else(read):
    content = "unit,time_h,T (°F),note,current_increase_pct\n7,1,212,ok,0.5%\n"
    assert read(content) == [(1, {"temperature_c": 100, "value": 0.5})]


def test_a_vehicle_speed_is_not_a_shaft_speed(read):
    values = {"current": 1, "voltage": 40, "speed_kmh": 15}
    assert read("time,speed,current,voltage\n0,15,1,40\n") == [(0, values)]


def test_memory_does_not_grow_with_the_file(write):
    def peak(rows):
        path = write("t,q\n" + "".join(f"{t},1.5\n" for t in range(rows)))
        tracemalloc.start()
        try:
            log = open_log(path)
            assert not any(isinstance(row, Skipped) for row in log)
            assert log.fraction_read == 1
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(10 * OPENING_ROWS) < 1.5 * peak(2 * OPENING_ROWS)


def test_runs_are_split_by_unit_and_share_the_first_time_unit(write):
    first = write("unit,time_h,q,temp\nA,0,1,\nB,0,5,30\nA,1,2,40\nA,1,9,9\nA,2,3,\nB,x,1,1\nB,3,6,31\n")
    second = write("time_min,q\n30,1\n", "other.csv")
    a, b, c = read_runs([first, second], measurement="value", inputs={"temperature_c": 25.0})
    assert (a.t.tolist(), a.values["value"].tolist(), a.skipped) == ([0, 1, 2], [1, 2, 3], 1)
    assert a.values["temperature_c"].tolist() == [25, 40, 40]
    assert (b.name, b.t.tolist(), b.skipped) == (f"{first}, unit B", [0, 3], 1)
    assert (c.time_unit, c.t.tolist(), c.values["temperature_c"].tolist()) == ("h", [0.5], [25])


def run_of(write, times):
    content = "time_h,q\n" + "".join(f"{t},{t % 7}\n" for t in times)
    return read_runs([write(content)])[0]


@pytest.mark.parametrize(
    ("times", "kept"),
    [
        ([0, 1, 2, 99999, 4, 5], [0, 1, 2, 4, 5]),
        ([0, 1, 2, 99998, 99999, 5], [0, 1, 2, 5]),
        ([0, 1, 2, 500, 501, 502, 503, 504], [0, 1, 2, 500, 501, 502, 503, 504]),
        ([*range(9), *range(12)], [*range(12)]),
        ([50, 51, 52, *range(7)], [50, 51, 52, 57, 58, 59]),
        ([0, 1e300, 2], [0, 2]),
        ([0, 1, 2, 3, 99999], [0, 1, 2, 3]),
        ([0, 1, 99999, 3, 4, 99998], [0, 1, 3, 4]),
        ([0, 1, 10, 100, 1000, 10000], [0, 1, 10, 100, 1000, 10000]),
        ([*range(600), 1000], [*range(600), 1000]),
    ],
    ids=[
        *("wrong date", "two wrong dates", "real gap", "sent twice", "restart", "absurd"),
        *("wrong last date", "also an earlier one", "a decade apart", "sparse taper"),
    ],
)
def test_a_run_follows_the_trackers_rules_of_time(write, times, kept):
    run = run_of(write, times)
    assert (run.t.tolist(), run.skipped) == (kept, len(times) - len(kept))


def test_inspect_reports_a_wrongly_dated_last_row(write):
    report = inspect_file(str(write("time_h,value\n0,1\n1,2\n2,3\n99999,4\n")), LogOptions())
    assert (report["rows"], report["duration"], list(report["skipped"])) == (3, 2, ["wrong_date"])


def test_a_wrongly_dated_rows_input_is_not_held(write):
    path = write("time_h,q,temp\n0,1,20\n1,1,21\n99999,1,90\n3,1,\n")
    [run] = read_runs([path], measurement="value", inputs={"temperature_c": 25.0})
    assert run.values["temperature_c"].tolist() == [20, 21, 21]


@pytest.mark.parametrize("sent_again_from", [1950, 500])
def test_a_clock_that_starts_late_judges_as_one_that_saw_every_row(write, sent_again_from):
    times = [*range(RECENT_ROWS + 1000), *range(sent_again_from, sent_again_from + 20)]
    clock, accepted = Clock(), 0
    for t in times:
        with suppress(SampleRefused):
            clock.accept(clock.judge(Sample(t, {"value": t % 7})))
            accepted += 1
    assert len(run_of(write, times).t) == accepted


def test_a_table_need_not_be_a_log(write):
    table = Table(write("Fans\nlife;failed\n450;yes\n"), lambda column: column.title == "life", "add it")
    assert [column.title for column in table.columns] == ["life", "failed"]
    assert list(table) == [(3, ["450", "yes"])]


def test_a_settings_file_may_have_a_code_page_in_comments_only(write):
    assert read_toml(write("# 25 °C\rname\xa0= 'a'\r".encode("cp1252").replace(b"\xa0", b"\xc2\xa0"))) == {
        "name": "a"
    }
    with pytest.raises(InputError, match="save it as UTF-8"):
        read_toml(write("name = 'é'\n".encode("cp1252")))


def test_a_clock_time_among_cycles_is_only_a_bad_row(read):
    assert read("cycle,q\n01:30,1\n2,3\n") == [(2, "malformed"), (2, {"value": 3})]


def test_an_endless_title_is_cut_short(write):
    log = open_log(write(f"time,wear{'(' * 100_000}\n1,2\n"))
    assert len(log.layout.readings["value"].column.title) == 200
