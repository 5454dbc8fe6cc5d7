"""JSON, xlsx, MATLAB and Parquet, written by other libraries and read back."""

import gzip
import io
import json
import random
import re
import subprocess
import sys
import tracemalloc
import zipfile
from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900
from scipy.io import savemat
from test_tables import ROWS, numbers

from pfstream.errors import InputError
from pfstream.ingest.columns.tables import Table
from pfstream.ingest.formats import matlab_file
from pfstream.ingest.formats.sheets import Sheet, as_cell, column_records
from pfstream.ingest.lifetimes import read_lifetimes
from pfstream.ingest.logs import LogOptions, open_log
from pfstream.ingest.schedules import read_schedule

TITLES = ["time", "wear"]


def saved(save):
    file = io.BytesIO()
    save(file)
    return file.getvalue()


def workbook(epoch=CALENDAR_WINDOWS_1900, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    book.epoch = epoch
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def edited(book, old, new):
    """The workbook with a change to its XML."""

    def save(file):
        with (
            zipfile.ZipFile(io.BytesIO(book)) as source,
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as copy,
        ):
            assert any(old in source.read(name) for name in source.namelist())
            for name in source.namelist():
                copy.writestr(name, source.read(name).replace(old, new))

    return saved(save)


def matlab(variables, **options):
    return saved(lambda file: savemat(file, variables, **options))


def parquet(columns):
    return saved(lambda file: pyarrow.parquet.write_table(pyarrow.table(columns), file, row_group_size=7))


def records(titles, rows):
    return [dict(zip(titles, row, strict=True)) for row in rows]


def columns(titles, rows):
    return dict(zip(titles, map(list, zip(*rows, strict=True)), strict=True))


def vectors(titles, rows):
    return dict(zip(titles, np.array(rows, dtype=float).T, strict=True))


WRITERS = {
    "json lines": lambda *table: "".join(json.dumps(record) + "\n" for record in records(*table)).encode(),
    "json lines in utf-16": lambda *table: "\r\n".join(map(json.dumps, records(*table))).encode("utf-16"),
    "json array": lambda *table: json.dumps(records(*table)).encode("utf-8-sig"),
    "json array, indented": lambda *table: json.dumps(records(*table), indent=2).encode(),
    "json document": lambda *table: json.dumps({"id": 7, "rows": records(*table)}, indent=1).encode(),
    "json columns": lambda *table: json.dumps(columns(*table)).encode(),
    "xlsx": lambda titles, rows: workbook(about=[["Bench 7"]], log=[["A title"], [], titles, *rows]),
    "matlab vectors": lambda *table: matlab(vectors(*table) | {"rate": 5, "who": "me"}),
    "matlab struct": lambda *table: matlab({"run": vectors(*table)}, do_compression=True, oned_as="column"),
    "parquet": lambda *table: parquet(columns(*table)),
}


@pytest.fixture
def write(tmp_path):
    def write(content):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "table"

    return write


@pytest.fixture
def table(write):
    return lambda content, sheet="": Table(
        f"{write(content)}{sheet}", lambda c: c.title == "time", "add time"
    )


@pytest.mark.parametrize("form", WRITERS)
def test_random_tables_are_read_back(table, form):
    rng = random.Random(form)
    for _ in range(8):
        titles = ["time", *rng.sample(["I", "U", "wear_mm", "Temp"], rng.randint(1, 4))]
        cells = [
            lambda: None,
            lambda: rng.randint(-9, 2000),
            lambda: round(rng.uniform(1, 9), 3),
            lambda: 1e-7,
        ]
        rows = [[t / 8, *(rng.choice(cells)() for _ in titles[1:])] for t in range(rng.randint(2, 30))]
        content = WRITERS[form](titles, rows)
        read = table(gzip.compress(content) if rng.random() < 0.3 else content)
        assert ([column.title for column in read.columns], numbers(read)) == (titles, rows)


@pytest.mark.parametrize("form", WRITERS)
def test_lifetimes_and_schedules_come_in_every_format(write, form):
    lives = read_lifetimes(write(WRITERS[form](["hours", "failed"], [[450, 1], [90.5, 0]])), "h")
    assert (lives.times.tolist(), lives.failed.tolist()) == ([450, 90.5], [True, False])
    path = write(WRITERS[form](["time_min", "current_a"], [[0, 2], [1, 3.5]]))
    assert read_schedule(str(path), "s", ["current"]) == {"time": [0, 60], "current": [2, 3.5]}


@pytest.mark.parametrize("form", ["json array", "xlsx", "matlab struct", "parquet"])
def test_a_damaged_file_is_a_refusal_or_loses_only_its_end(table, form):
    rows = [[t, t + 0.5] for t in range(20)]
    content = WRITERS[form](TITLES, rows)
    for end in range(20, len(content), len(content) // 15):
        try:
            read = [row for row in numbers(table(content[:end])) if row != "cut_short"]
        except InputError as refusal:
            assert "\n" not in str(refusal)
        else:
            assert read == rows[: len(read)]


@pytest.mark.parametrize(("form", "loaded"), [("xlsx", {"openpyxl"}), ("json lines", set())])
def test_a_file_comes_through_a_pipe_and_loads_only_its_own_library(form, loaded):
    script = (
        "import sys; from pfstream.ingest.columns.tables import Table;"
        "print([row.cells for row in Table('-', lambda c: c.title == 'time', '')],"
        " {'scipy', 'pyarrow', 'openpyxl'} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], input=WRITERS[form](TITLES, ROWS))
    assert printed.decode().strip() == f"[[0, 1.5], [1, 2.25]] {loaded}"


def test_json_keys_may_nest_come_late_and_change_order(table):
    read = table('{"time": 0, "data": {"U": 4}, "cells": [1, 2]}\n\n{"motor": {"I": "2.5"}, "time": 1}\n')
    assert [column.title for column in read.columns] == ["time", "U", "motor.I"]
    assert numbers(read) == [[0, 4, None], [1, None, 2.5]]


@pytest.mark.parametrize("form", ["json lines", "json array"])
@pytest.mark.parametrize("wrapping", [b"// from [bench 7]\n%b", b"```json\n%b\n```\n"])
def test_json_may_follow_a_comment(table, form, wrapping):
    assert numbers(table(wrapping % WRITERS[form](TITLES, ROWS).removeprefix(b"\xef\xbb\xbf"))) == ROWS


def test_a_bad_json_line_is_skipped_and_numbered(table):
    rows = list(
        table('{"time": 0, "q"\n{"time": 1, "q": 2}\nrebooted\n{"time": 2, "q": 3}\n{"time": 3, "q": 4')
    )
    assert [(row.line, getattr(row, "reason", "read")) for row in rows] == list(
        enumerate(["malformed", "read", "malformed", "read", "cut_short"], 1)
    )


def test_a_fault_inside_a_json_array_names_the_record(table):
    with pytest.raises(InputError, match="record 2 is not valid JSON"):
        table('[{"time": 0, "q": 1}, {"time": 1, q}, {"time": 2, "q": 3}]')


@pytest.mark.parametrize("form", ["json array", "xlsx"])
def test_memory_does_not_grow_with_the_rows(write, form):
    def peak(count):
        content = WRITERS[form](["time", "w" * 100], [[t, 1.5] for t in range(count)])
        # Excel often gives each row a height, which openpyxl would keep.
        path = write(edited(content, b"<row ", b'<row ht="15" ') if form == "xlsx" else content)
        tracemalloc.start()
        try:
            assert sum(1 for _ in Table(path, lambda column: column.title == "time", "")) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(6000) < 1.3 * peak(2000)


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
def test_a_workbooks_dates_and_durations_arrive_typed(table, epoch):
    row = [datetime(2024, 2, 1, 10, 30, 0, 250_000), date(2024, 2, 1), time(9, 5), timedelta(hours=30), True]
    [(_, cells)] = table(workbook(epoch, log=[["time", *"abcd"], row]))
    assert cells == [*row[:2], timedelta(hours=9, minutes=5), row[3], "true"]


def test_a_formula_gives_its_saved_value_and_never_a_blank(table):
    book = workbook(log=[TITLES, [0, "=3/2"], [1, "=9/4", None, "a note beside the table"]])
    first, second = table(edited(book, b"<f>3/2</f>", b"<f>3/2</f><v>1.5</v>"))
    assert (first.cells, second.cells) == ([0, 1.5], [1, "=formula with no saved value"])


def test_a_clock_shown_in_days_and_hours_keeps_its_steps(write):
    book, days = openpyxl.Workbook(), [0.5, 1.5, 59.5, 60.5, 61.5]
    for row in TITLES, *([day, 1] for day in days):
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = "d h:mm"
    assert [row.sample.t for row in open_log(write(saved(book.save)), time_unit="d")] == [0, 1, 59, 60, 61]


ODDITIES = {
    "a wrong size": (b'<dimension ref="A1:B3"', b'<dimension ref="A1"'),
    "an invalid style": (b'<family val="2"', b'<family val="34"'),
    "strict namespaces": (
        b"schemas.openxmlformats.org/spreadsheetml/2006",
        b"purl.oclc.org/ooxml/spreadsheetml",
    ),
}


@pytest.mark.parametrize("oddity", ODDITIES)
def test_a_workbook_that_openpyxl_alone_would_misread(table, oddity):
    assert numbers(table(edited(workbook(log=[TITLES, *ROWS]), *ODDITIES[oddity]))) == ROWS


@pytest.mark.parametrize("form", WRITERS)
def test_a_decimal_mark_does_not_apply_to_typed_numbers(write, form):
    log = open_log(
        write(WRITERS[form](TITLES, [[0, 1.125], [1, 2.125]])), options=LogOptions(decimal="comma")
    )
    assert [row.sample.values["value"] for row in log] == [1.125, 2.125]


def test_columns_in_memory_are_a_table():
    held = {("time",): np.arange(2), ("wear",): np.float32([0.1, np.nan])}
    sheet = Sheet(column_records({key: map(as_cell, column) for key, column in held.items()}), "frame")
    assert numbers(Table(sheet, lambda column: column.title == "time", "")) == [[0, 0.1], [1, None]]


def test_the_log_is_told_from_its_summary_and_from_hidden_sheets(table):
    rows = [[t, 1.5] for t in range(200)]
    read = table(workbook(steps=[["time", "step"], [0, 1]], log=[TITLES, *rows], hidden=[TITLES, *rows]))
    assert (numbers(read), read.name[-4:]) == (rows, "#log")


@pytest.mark.parametrize(
    "content",
    [
        lambda: workbook(a=[TITLES, [5, 5], [6, 6]], b=[TITLES, *ROWS]),
        lambda: matlab({"a": vectors(TITLES, [[5, 5], [6, 6]]), "b": vectors(TITLES, ROWS)}),
    ],
    ids=["xlsx", "matlab"],
)
def test_two_tables_in_one_file_need_a_choice(table, content):
    with pytest.raises(InputError, match=r"could be . or .; choose one as in '.*table#."):
        table(content())
    assert numbers(table(content(), "#B")) == ROWS
    with pytest.raises(InputError, match="no sheet is called c; choose from a, b"):
        table(content(), "#c")


def test_matlab_text_cells_single_floats_and_struct_arrays(table):
    meas = {"time": np.float32([0.1, 0.2]), "stamp": np.array(["a, b", ""], dtype=object)}
    assert [row.cells for row in table(matlab({"meas": meas}))] == [[0.1, "a, b"], [0.2, ""]]
    structs = np.array(list(map(tuple, ROWS)), dtype=[("time", float), ("wear", float)])
    assert numbers(table(matlab({"log": structs}))) == ROWS


@pytest.mark.parametrize(
    "times",
    [
        pyarrow.array([0, 90 * 10**9], pyarrow.timestamp("ns", "Europe/Oslo")),
        pyarrow.array([0, 90_000], pyarrow.duration("ms")),
    ],
    ids=["timestamp", "duration"],
)
def test_parquet_times_and_structs(write, times):
    path = write(
        parquet({"data": [{"wear": 1.5}, {"wear": 2.0}], "raw": [[1], [2]], "__index_level_0__": times})
    )
    assert [(row.sample.t, row.sample.values["value"]) for row in open_log(path)] == [(0, 1.5), (90, 2)]


def test_parquet_without_the_extra_says_how_to_get_it(table, monkeypatch):
    content = WRITERS["parquet"](TITLES, ROWS)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match="pip install pyarrow"):
        table(content)


REFUSED = {
    "with -v7": lambda: b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF",
    "no vectors": lambda: matlab({"rate": 5}),
    "an .xls workbook": lambda: b"\xd0\xcf\x11\xe0" + bytes(600),
    "300 times its size": lambda: edited(
        workbook(a=[TITLES]), b"<sheetData>", b"<sheetData>" + b" " * 9_000_000
    ),
    "10,000 columns": lambda: json.dumps({f"k{n}": n for n in range(10_001)}),
    "line 2: over 1,000,000": lambda: '{"time": 0, "q": 1}\n' + "x" * 1_000_001,
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_says_why(table, message):
    with pytest.raises(InputError, match=message):
        table(REFUSED[message]())


def test_a_matlab_file_is_measured_before_it_is_unpacked(table, monkeypatch):
    monkeypatch.setattr(matlab_file, "MOST_HELD", 1_000_000)
    with pytest.raises(InputError, match="unpacks to over 1 MB"):
        table(matlab({"time": np.zeros(70_000), "wear": np.zeros(70_000)}, do_compression=True))


@pytest.mark.parametrize("kind", [0, 8, 14, 200])
def test_a_matlab_array_of_no_known_type_is_refused_before_scipy_sees_it(table, kind):
    sound = matlab({"time": np.arange(3.0), "wear": np.ones(3)})
    with pytest.raises(InputError, match="damaged"):
        table(sound.replace(b"\x09\0\0\0\x18\0\0\0", bytes([kind, 0, 0, 0, 0x18, 0, 0, 0])))


@pytest.mark.parametrize(
    ("inside", "said"),
    [
        ("signal.npy", "a NumPy archive.*give it to `pfstream indicator`"),
        ("content.xml", "an OpenDocument file; save it as xlsx"),
        ("ride.csv", "a zip archive.*unpack it"),
    ],
)
def test_a_zip_file_that_is_no_workbook_is_named_with_its_cure(inside, said, quick_cli, tmp_path):
    with zipfile.ZipFile(tmp_path / "life", "w") as archive:
        archive.writestr(inside, "")
    result = quick_cli("inspect", tmp_path / "life", check=False)
    assert result.returncode == 2 and re.search(said, result.stderr)
