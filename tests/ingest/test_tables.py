"""Text tables: every dialect gives back the numbers that were written, and every limit is a clear refusal."""

import csv
import gzip
import io
import math
import random

import pytest

from pfstream.errors import InputError
from pfstream.ingest.columns.numbers import NumberReader
from pfstream.ingest.columns.tables import Table
from pfstream.ingest.formats.sheets import LONGEST_LINE, MOST_COLUMNS, Skipped
from pfstream.settings import read_toml

CLEAN = "time,wear\n0,1.5\n1,2.25\n"
ROWS = [[0, 1.5], [1, 2.25]]


@pytest.fixture
def table(tmp_path):
    def table(content):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return Table(tmp_path / "table", lambda column: column.title.lower() == "time", "add time")

    return table


def numbers(table):
    """Each row's numbers, with None for a missing one, or else the reason for skipping the row."""
    readers = [(c.index, NumberReader(table, c).read) for c in table.columns if c.title != "note"]
    return [
        row.reason
        if isinstance(row, Skipped)
        else [None if math.isnan(number := read(row.cells[index])) else number for index, read in readers]
        for row in table
    ]


def random_file(rng):
    """The bytes, the titles and the numbers of a table in a random dialect."""
    separator = rng.choice(",;\t| ")
    mark, missing = rng.choice(".,"), rng.choice(["N/A", "NaN", "null", "-", *[""] * (separator != " ")])
    titles = ["Time", *rng.sample(["I[A]", "U/V", "Température", "wear_mm", "note"], rng.randint(1, 5))]
    rng.shuffle(titles)
    notes = ["ok", "a, b; c", "été", *['5" wheel', "two\nlines"] * (separator != " ")]
    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    write = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator="\n").writerow
    tail = [""] * (separator != " " and rng.random() < 0.2)
    text.write(
        rng.choice(["", "Prüfstand 7\n", "Export of the time series\nOperator: A, B\n\n", "# a comment\n"])
    )
    write(titles + tail)
    if rng.random() < 0.3:
        write(["[s]" if title == "Time" else "[V]" for title in titles] + tail)
    rows = []
    for t in range(rng.randint(1, 30)):
        values = {
            title: round(rng.uniform(-2000, 2000), 2) if rng.random() < 0.9 else None for title in titles
        }
        values["Time"] = t
        spelling = rng.choice(["{}", "{:.2f}", "{:+.2f}", "{:.6e}"])
        cells = {
            k: missing if v is None else spelling.format(v).replace(".", mark) for k, v in values.items()
        }
        write([rng.choice(notes) if title == "note" else cells[title] for title in titles] + tail)
        rows.append([values[title] for title in titles if title != "note"])
        text.write(rng.choice([""] * 6 + ["\n", " \n", separator * 2 + "\n", "\0\0\n"]))
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
    content = text.getvalue().replace("\n", rng.choice(["\n", "\r\n", "\r"])).encode(encoding)
    return gzip.compress(content) if rng.random() < 0.3 else content, titles, rows


@pytest.mark.parametrize("seed", range(8))
def test_random_tables_in_random_dialects_are_read_back(table, seed):
    rng = random.Random(seed)
    for _ in range(60):
        content, titles, rows = random_file(rng)
        read = table(content)
        assert ([column.title for column in read.columns], numbers(read)) == (titles, rows), content


def test_a_file_cut_anywhere_gives_no_wrong_number(table):
    rows = [[t, round(40 - t * 0.37, 2)] for t in range(14)]
    whole = "time,voltage\n" + "".join(f"{t},{voltage:.2f}\n" for t, voltage in rows)
    for end in range(len(whole) - 30, len(whole)):
        read = [row for row in numbers(table(whole[:end])) if row != "cut_short"]
        assert read == rows[: len(read)]
        assert len(read) >= whole[:end].count("\n") - 1


@pytest.mark.parametrize(
    "content",
    ["time wear\n[ms] [mm]\n0 1.5\n", 'The time series\n"[mA]"|"time"\n[mm]|[ms]\n1.5|0\n'],
    ids=["spaced", "below a title"],
)
def test_a_row_of_units_belongs_to_its_header(table, content):
    assert {(c.title == "time", c.unit_below) for c in table(content).columns} == {
        (True, "[ms]"),
        (False, "[mm]"),
    }


def test_lines_above_the_header_are_passed_over(table):
    assert numbers(table(f"Cycler 7\n\nTime,UTC\n{'x' * 9000}\n{CLEAN}")) == ROWS


@pytest.mark.parametrize(
    ("file", "key", "width", "rows"),
    [
        ("digatron/551_Cap_1C.csv", "Prog Time", 14, 397),
        ("biologic/btlab_CA1.txt", "time/s", 16, 1322),
        ("maccor/maccor_001.txt", "TestTime", 61, 746),
        ("maccor/tztest.010", "Test (Sec)", 38, 1425),
        ("neware/neware_uio.csv", "Cumulative Time", 26, 1919),
        ("vesc/onewheel.csv", "ms_today", 55, 883),
    ],
)
def test_the_header_is_found_in_real_exports(data, file, key, width, rows):
    read = Table(data / "logs" / file, lambda column: column.title == key, "")
    assert len(read.columns) == width
    assert [isinstance(row, Skipped) for row in read] == [False] * rows


PAST_A_LIMIT = {
    "line": (lambda: CLEAN + "1" * (LONGEST_LINE + 1), "line 4: over 1,000,000 characters"),
    "columns": (lambda: "time" + ",a" * MOST_COLUMNS + "\n", "over 10,000 columns"),
    "gzip": (lambda: gzip.compress(CLEAN.encode() + bytes(20_000_000)), "over 300 times its size"),
}


@pytest.mark.parametrize("limit", PAST_A_LIMIT)
def test_past_a_limit_is_a_refusal(table, limit):
    content, message = PAST_A_LIMIT[limit]
    with pytest.raises(InputError, match=message):
        list(table(content()))


@pytest.mark.parametrize("tail", ["\0" * 3 * LONGEST_LINE, "\x1a"], ids=["nuls", "dos end mark"])
def test_padding_after_the_rows_is_not_a_row(table, tail):
    assert numbers(table(CLEAN + tail)) == ROWS


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_settings_from_a_windows_editor_load(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes("# 25 °C\r\n[filter]\r\nparticles = 5\r\n".encode(encoding))
    assert read_toml(tmp_path / "a.toml") == {"filter": {"particles": 5}}


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        (r'state_dir = "C:\temp\new"', "line 2: .* use single quotes"),
        (r'model = "models\ebike.toml"', "in single quotes"),
        ("model = \u201cebike\u201d", "straight quotes"),
        ("threshold = 2,5", "decimal point"),
        ("```toml", "remove the lines"),
    ],
)
def test_a_slip_in_a_settings_file_is_told_its_cure(tmp_path, line, cure):
    (tmp_path / "a.toml").write_text(f"seed = 1\n{line}\n", encoding="utf-8")
    with pytest.raises(InputError, match=cure):
        read_toml(tmp_path / "a.toml")


def test_a_windows_path_that_is_properly_quoted_loads(tmp_path):
    (tmp_path / "a.toml").write_text("a = 'C:\\temp'\n" + r'b = "C:\\temp"  # not = "C:\temp"')
    assert read_toml(tmp_path / "a.toml") == {"a": r"C:\temp", "b": r"C:\temp"}
