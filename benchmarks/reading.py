"""CPU time and peak memory of reading a simulated battery log of a million rows, and a tenth of it.

python benchmarks/reading.py [csv] [csv.gz] [jsonl] [parquet] [xlsx]
"""

import gzip
import json
import math
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SIZES = (100_000, 1_000_000)
TITLES = ("time_s", "current_a", "voltage_v")
MOST_TIME_RATIO, MOST_MEMORY_RATIO = 13, 1.25


def write(path: Path, count: int) -> None:
    currents = (round(8 + 6 * math.sin(t / 7), 3) for t in range(count))
    rows = ((t, amps, round(42 - 8e-6 * t - 0.1 * amps, 3)) for t, amps in enumerate(currents))
    if path.suffix == ".parquet":
        import pyarrow.parquet

        pyarrow.parquet.write_table(pyarrow.table(list(zip(*rows, strict=True)), names=TITLES), path)
    elif path.suffix == ".xlsx":
        import openpyxl

        book = openpyxl.Workbook(write_only=True)
        sheet = book.create_sheet()
        for row in (TITLES, *rows):
            sheet.append(row)
        book.save(path)
    elif path.suffix == ".jsonl":
        with path.open("w") as file:
            file.writelines(json.dumps(dict(zip(TITLES, row, strict=True))) + "\n" for row in rows)
    else:
        with gzip.open(path, "wt", 1) if path.suffix == ".gz" else path.open("w") as file:
            file.write(",".join(TITLES) + "\n")
            file.writelines(f"{t},{amps},{volts}\n" for t, amps, volts in rows)


def read(path: str) -> None:
    """Runs in a process of its own, so that the peak is the reader's."""
    from pfstream.ingest.logs import Row, open_log

    start = time.process_time()
    count = sum(isinstance(row, Row) for row in open_log(path))
    seconds = time.process_time() - start
    # Linux only. Unlike getrusage, it does not start from the parent's peak.
    kilobytes = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    print(json.dumps([count, seconds, int(kilobytes) / 1000]))


def measure(path: Path, count: int) -> tuple[float, float]:
    write(path, count)
    found, seconds, megabytes = json.loads(
        subprocess.check_output([sys.executable, __file__, "--read", path])
    )
    assert found == count, f"read {found} rows of {count}"
    return seconds, megabytes


def main(formats: list[str]) -> int:
    print("| Format | 100,000 rows | 1,000,000 rows | Time ratio |\n|---|---|---|---|")
    passed = True
    with tempfile.TemporaryDirectory() as folder:
        for suffix in formats:
            (short, small), (long, large) = (measure(Path(folder, f"log.{suffix}"), size) for size in SIZES)
            cells = f"{short:.2f} s, {small:.0f} MB | {long:.1f} s, {large:.0f} MB | {long / short:.1f}"
            print(f"| {suffix} | {cells} |", flush=True)
            passed &= long < MOST_TIME_RATIO * short and large < MOST_MEMORY_RATIO * small
    return 0 if passed else 1


if __name__ == "__main__":
    if sys.argv[1:2] == ["--read"]:
        read(sys.argv[2])
    else:
        sys.exit(main(sys.argv[1:] or ["csv", "csv.gz", "jsonl"]))
