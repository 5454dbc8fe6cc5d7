"""Small valid tables of every shape and format, spoilt at random. `fuzz_tables` feeds them to the readers."""

import gzip
import io
import json
import math
import zipfile
from collections.abc import Callable
from datetime import datetime, timedelta
from operator import itemgetter
from random import Random
from typing import Any

import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet
from scipy.io import savemat

Rows = list[list[Any]]

NUMBERS = (
    0,
    -0.0,
    -1,
    5e-324,
    1e-300,
    1e-9,
    635.5,
    4100,
    86400,
    45292.5,
    1.7e9,
    1.7e18,
    1e30,
    1.7e308,
    -1.7e308,
)
WORDS = (
    "",
    " ",
    "nan",
    "inf",
    "N/A",
    "1,234",
    "1.234,5",
    "(1)",
    "²",
    "٣",
    "1_0",
    '"',
    "\u00a0",
    "#",
    "9" * 5000,
)
WORDS += ("Total", "Max", "D", "CC_Chg", "5 mA", "3 h", "1h 2m", "01:30", "99:99:99", "0d 00:00:00", "a\nb")
DATES = ("1970-01-01 00:00", "03/04/2024 10:00", "0001-01-01T00:00+23:59", "9999-12-31T23:59:59-23:59")
ATOMS = (*NUMBERS, *WORDS, *DATES, math.nan, math.inf, 10**400)
TITLES = (
    "time",
    "t",
    "Time (h)",
    "cycle",
    "date",
    "timestamp",
    "step time",
    "X_Value",
    "I",
    "U",
    "Current (mA)",
)
TITLES += (
    "Cell 1 (V)",
    "unit",
    "cell",
    "id",
    "state",
    "step",
    "value",
    "sensor",
    "speed",
    "odometer",
    "failed",
)
TITLES += ("Discharge Capacity (Ah)", "temp", "")


def battery(rng: Random) -> Rows:
    start, volts, used, rows = datetime.fromisoformat("2024-03-04T23:58:00"), 4.1, 0.0, []
    loads = [rng.choice([0, 0, 2, 5, -3]) for _ in range(6)]
    for n in range(rng.choice([3, 24, 60])):
        amps = loads[n // 10]
        volts, used = volts - amps / 1000, used + abs(amps) / 360
        date, state = str(start + timedelta(seconds=10 * n)), "R" if not amps else "DC"[amps < 0]
        rows.append(
            [10 * n, amps, round(volts - amps / 30, 3), date, n // 10, state, round(used, 4), 9, n / 40]
        )
    header = ["time", "current", "voltage", "date", "step", "state", "Capacity (Ah)", "speed", "distance"]
    kept = [0, 1, 2, *(at for at in range(3, len(header)) if rng.random() < 0.4)]
    kept = kept[1:] if 3 in kept and rng.random() < 0.4 else kept
    return [[row[at] for at in kept] for row in (header, *rows)]


def unsigned(rng: Random) -> Rows:
    return [[abs(cell) if isinstance(cell, int) else cell for cell in row] for row in battery(rng)]


def readings(rng: Random) -> Rows:
    return [[5 * n, amps := rng.choice([0, 2, 2, 5]), round(4 - n / 200 - amps / 30, 3)] for n in range(20)]


def sparse(rng: Random) -> Rows:
    return [["t", "I", "U"], *(row for t, i, v in readings(rng) for row in ([t, i, ""], [t + 0.1, "", v]))]


def long_form(rng: Random) -> Rows:
    pairs = (([t, "current", i, "A"], [t, "voltage", v, "V"]) for t, i, v in readings(rng))
    rows = sorted((row for pair in pairs for row in pair), key=itemgetter(rng.randrange(2)))
    return [["time", "sensor", "value", "unit"], *rows]


def nested(rng: Random) -> Rows:
    headers = [["Cycle Index", "Cap"], ["", "Step Index", "Step Type"], ["", "", "Time", "Cur(A)", "Vol(V)"]]
    return [*headers, [1, 0, 1, "Rest"], ["", 2, "CC DChg"], *(["", "", *row] for row in readings(rng))]


def labview(rng: Random) -> Rows:
    above = [
        ["X_Dimension", "Time"],
        ["X0", 0],
        ["Delta_X", 0.5],
        ["X_Value", "Current", "Voltage", "Comment"],
    ]
    return [*above, *(["", *row[1:]] for row in readings(rng))]


def ardupilot(rng: Random) -> Rows:
    formats = [
        ["FMT", 70, 40, "BAT", "QBff", "TimeUS", "Inst", "Curr", "Volt"],
        ["FMT", 71, 9, "GPS", "Q", "TimeUS"],
    ]
    return [*formats, *(["BAT", t * 10**6, 0, i, v] for t, i, v in readings(rng)), ["GPS", 1]]


def below_steps(rng: Random) -> Rows:
    return [["Test", 7], ["Step", "Mode", "Time"], [1, "CC", 60], [2, "CV", 90], *battery(rng)]


def fleet(rng: Random) -> Rows:
    rows = [[name, n, round(n / 9 + rng.gauss(0, 0.01), 3)] for name in "ABC" for n in range(10)]
    return [["cell", "cycle", "wear"], *rows, ["Total", 135, 15]]


def sensors(rng: Random) -> Rows:
    return [["time_h", "load", "s1", "s2"], *([n, 5, round(rng.random(), 3), n // 4] for n in range(20))]


def lifetimes(rng: Random) -> Rows:
    return [["time_h", "failed", "count"], *([rng.randrange(900), rng.randrange(2), 1] for _ in range(9))]


def spoil_rows(rows: Rows, rng: Random) -> None:
    at, other = rng.randrange(len(rows)), rng.randrange(len(rows))
    column = rng.randrange(max(map(len, rows)) or 1)
    cells = [row for row in rows[1:] if column < len(row)]
    match rng.randrange(10):
        case 0 | 1 if rows[at]:
            rows[at][rng.randrange(len(rows[at]))] = rng.choice(ATOMS)
        case 2:
            atom = rng.choice(ATOMS)
            for row in cells[at : at + rng.choice([2, 6, 99])] if rng.random() < 0.7 else cells:
                row[column] = atom
        case 3:
            factor = float(rng.choice([*NUMBERS, 1000, 1 / 60]))
            for row in cells:
                if isinstance(row[column], int | float) and abs(row[column]) < 1e308:
                    row[column] *= factor
        case 4 if column < len(rows[0]):
            rows[0][column] = rng.choice(TITLES)
        case 5:
            rows[at:at] = [list(row) for row in rows[other : other + rng.choice([1, 5, 99])]]
        case 6 if len(rows) > 1:
            del rows[at or 1 : at + rng.choice([1, 5, 99])]
        case 7:
            rows[at] = [*rows[at][: rng.randrange(9)], *rng.choices(ATOMS, k=rng.randrange(3))]
        case 8:
            rows[at], rows[other] = rows[other], rows[at]
        case 9:
            for n, row in enumerate(rows):
                row.insert(
                    column,
                    (row[column - 1] if column <= len(row) and row else "") if n else rng.choice(TITLES),
                )


def saved(save: Callable[[io.BytesIO], object]) -> bytes:
    save(file := io.BytesIO())
    return file.getvalue()


def by_column(rows: Rows) -> dict[str, list[Any]]:
    return {
        str(title): [row[at] if at < len(row) else "" for row in rows[1:]] for at, title in enumerate(rows[0])
    }


def is_numeric(cells: list[Any]) -> bool:
    return all(isinstance(cell, float) or (isinstance(cell, int) and abs(cell) < 2**53) for cell in cells)


def as_text(rows: Rows, rng: Random) -> bytes:
    separator = rng.choice(",,,;\t| ")
    lines = [separator.join(map(str, row)) for row in rows]
    if separator == ";" and rng.random() < 0.5:
        lines = [line.replace(".", ",") for line in lines]
    if rng.random() < 0.1:
        lines = ['"' + line.replace('"', '""') + '"' for line in lines]
    text = rng.choice(["\n", "\n", "\r\n", "\r"]).join([*lines, *[""] * rng.randrange(2)])
    return text.encode(rng.choice(["utf-8"] * 5 + ["utf-8-sig", "utf-16", "utf-32", "cp1252"]), "replace")


def as_json(rows: Rows, rng: Random) -> bytes:
    records = [dict(zip(map(str, rows[0]), row, strict=False)) for row in rows[1:]]
    if rng.random() < 0.4:
        return "\n".join(json.dumps(rng.choice([each, each, {"data": each}])) for each in records).encode()
    return json.dumps(rng.choice([records, {"rows": records}, by_column(rows)])).encode()


def as_workbook(rows: Rows, rng: Random) -> bytes:
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([cell if is_numeric([cell]) else str(cell) for cell in row])
    for cell in book.active["A"] if rng.random() < 0.3 else ():
        cell.number_format = rng.choice(["h:mm:ss", "yyyy-mm-dd h:mm"])
    whole, victim = (
        zipfile.ZipFile(io.BytesIO(saved(book.save))),
        rng.choice(["sheet1", "workbook", "styles", "?", "?"]),
    )

    def repack(file: io.BytesIO) -> None:
        # The dates in a workbook would make a case depend on when it is run.
        with zipfile.ZipFile(file, "w") as copy:
            for name in whole.namelist():
                part = b"" if "core.xml" in name else whole.read(name)
                copy.writestr(zipfile.ZipInfo(name), spoil_bytes(part, rng) if victim in name else part)

    return saved(repack)


def as_matlab(rows: Rows, rng: Random) -> bytes:
    fields = {
        "".join(filter(str.isalpha, title.encode("ascii", "ignore").decode()))[:30] or "x": (
            np.array(cells, float) if is_numeric(cells) else np.array(list(map(str, cells)), object)
        )
        for title, cells in by_column(rows).items()
    }
    steps = [
        {
            "type": "discharge",
            "start": np.array([2024.0, 3, 4, n, 0, rng.choice([0, 0, *NUMBERS])]),
            "data": fields,
        }
        for n in range(2)
    ]
    variables = rng.choice([fields, {"meas": fields}, {"B1": {"cycle": steps}}])
    content = saved(lambda file: savemat(file, variables, do_compression=rng.random() < 0.3))
    return b"MATLAB 5.0 MAT-file".ljust(116) + content[116:]


def as_parquet(rows: Rows, rng: Random) -> bytes:
    columns = {
        title: cells if is_numeric(cells) else list(map(str, cells))
        for title, cells in by_column(rows).items()
    }
    return saved(lambda file: pyarrow.parquet.write_table(pyarrow.table(columns), file, row_group_size=7))


def spoil_bytes(content: bytes, rng: Random) -> bytes:
    spoilt = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 8])):
        at, size = rng.randrange(len(spoilt) + 1), rng.choice([1, 1, 4, 40, 10**6])
        piece = rng.choice([b"", rng.randbytes(1), b"\xff" * 4, b"\0", b"9" * 9, *map(str.encode, '",\n[{-')])
        piece = spoilt[at : at + 20] * rng.choice([2, 500]) if rng.random() < 0.1 else piece
        spoilt[at : at + rng.choice([0, size, len(piece), len(piece)])] = piece
    return bytes(spoilt)


SHAPES = (
    *[battery] * 3,
    unsigned,
    sparse,
    long_form,
    nested,
    labview,
    ardupilot,
    below_steps,
    fleet,
    sensors,
    lifetimes,
)
FORMATS = (*[as_text] * 12, as_json, as_json, as_workbook, as_matlab, as_matlab, as_parquet)


def draw(rng: Random) -> bytes:
    rows = rng.choice(SHAPES)(rng)
    for _ in range(rng.choice([0, 1, 1, 2, 3, 8])):
        spoil_rows(rows, rng)
    content = rng.choice(FORMATS)(rows, rng)
    content = spoil_bytes(content, rng) if rng.random() < 0.35 else content
    if rng.random() < 0.08:
        content = gzip.compress(content, mtime=0)
        content = spoil_bytes(content, rng) if rng.random() < 0.5 else content
    return content
