"""Fuzz the table reader: small valid files of every format and shape, spoilt at random.

python benchmarks/fuzz_tables.py [--seconds 600] [--first 0] [--cases N] [--keep FOLDER]

A case is drawn from its number, so `--first N --cases 1` repeats it. Its rows are spoilt, then written in
some format, and then its bytes may be spoilt too. `inspect` gets the file, and so does one other reader.
Anything but a result or an `InputError` is a finding: an exception, a numerical warning, a report that is not
strict JSON, or a case over the limits below.
"""

import argparse
import json
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from itertools import count, islice
from pathlib import Path
from random import Random

from spoilt_tables import draw

from pfstream.errors import InputError
from pfstream.fitting.checks import check_runs
from pfstream.ingest.inspection import inspect_file
from pfstream.ingest.lifetimes import read_lifetimes
from pfstream.ingest.logs import LogOptions, read_runs
from pfstream.ingest.recordings import open_recording

MOST_CPU_SECONDS, MOST_MEMORY_BYTES = 5.0, 2_500_000_000

OPTIONS = (
    *[LogOptions()] * 12,
    LogOptions(sign="discharge-negative"),
    LogOptions(row_rate_hz=10),
    LogOptions(unit="A"),
    LogOptions(decimal="comma", dates="day-first"),
    LogOptions(column_units={"time": "ms"}),
    LogOptions(adapter="labview"),
)


class OverTime(BaseException):
    """Not an `Exception`, so that no reader can take it for a damaged file."""


def inspect(path: Path, options: LogOptions) -> None:
    json.dumps(inspect_file(str(path), options), allow_nan=False)


def fit_a_battery(path: Path, options: LogOptions) -> None:
    inputs = {"current": None, "temperature_c": 25.0}
    runs = read_runs(
        [path], time_unit="s", measurement="voltage", inputs=inputs, options=options, is_battery=True
    )
    check_runs(runs, "voltage", 3.0)


def fit_an_indicator(path: Path, options: LogOptions) -> None:
    check_runs(read_runs([path], measurement="value", options=options), "value", 1.0)


def read_features(path: Path, options: LogOptions) -> None:
    list(open_recording(path))


def read_a_life_test(path: Path, options: LogOptions) -> None:
    read_lifetimes(path, "h", options)


OTHER_READERS = (fit_a_battery, fit_a_battery, fit_an_indicator, read_features, read_a_life_test)


def run_case(number: int, path: Path, outcomes: Counter[str]) -> None:
    rng = Random(number)
    path.write_bytes(draw(rng))
    options = rng.choice(OPTIONS)
    for read in inspect, rng.choice(OTHER_READERS):
        try:
            read(path, options)
            outcomes["read"] += 1
        except InputError:
            outcomes["refused"] += 1


def over_time(*_: object) -> None:
    raise OverTime


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--cases", type=int)
    parser.add_argument("--keep", type=Path, help="a folder for the file of each new finding")
    args = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_MEMORY_BYTES, MOST_MEMORY_BYTES))
    signal.signal(signal.SIGVTALRM, over_time)
    warnings.simplefilter("error", RuntimeWarning)
    outcomes, findings = Counter[str](), Counter[str]()
    deadline, slowest = time.monotonic() + args.seconds, 0.0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        for number in islice(count(args.first), args.cases):
            if time.monotonic() > deadline:
                break
            # A crash in a library's compiled code leaves no traceback, so say where it was.
            print(number, end="\r", file=sys.stderr)
            outcomes["cases"], start = outcomes["cases"] + 1, time.process_time()
            try:
                signal.setitimer(signal.ITIMER_VIRTUAL, MOST_CPU_SECONDS)
                run_case(number, path, outcomes)
            except (Exception, OverTime) as error:
                frames = traceback.extract_tb(error.__traceback__)
                last = next((frame for frame in reversed(frames) if "pfstream" in frame.filename), frames[-1])
                place = f"{type(error).__name__} in {Path(last.filename).name}:{last.lineno}"
                findings[place] += 1
                if findings[place] == 1:
                    print(f"case {number}: {place}: {str(error)[:100]}", flush=True)
                    if args.keep:
                        (args.keep / str(number)).write_bytes(path.read_bytes())
            finally:
                signal.setitimer(signal.ITIMER_VIRTUAL, 0)
            slowest = max(slowest, time.process_time() - start)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    print(f"{dict(outcomes)}; {findings.total()} findings; slowest {slowest:.2f} s; peak {peak_mb:.0f} MB")
    return bool(findings)


if __name__ == "__main__":
    sys.exit(main())
