"""End-of-discharge accuracy on the measured discharges, which are not part of the repository.

    python benchmarks/battery_accuracy.py {forecasters,rotation,label} [--data FOLDER]

forecasters  every forecaster and the energy gauge, on the suites in the folder's suites.json
rotation     the defaults, with other logs fitted and scored than the suites choose
label        models from `init` on the LG cell
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from statistics import fmean

from public_data import add_data_option, data_folder

SUITES = ("repeating-load", "changing-load")
FIGURES = ("error", "coverage", "interval_score")


def pfstream(*arguments: object) -> str:
    command = [sys.executable, "-m", "pfstream", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def evaluate(model: Path, ends: dict[Path, float], *options: object) -> list[dict]:
    variants = []
    for log, end in ends.items():
        report = pfstream("evaluate", log, "--model", model, "--end", end, "--seed", 1, "--json", *options)
        variants += json.loads(report)["variants"]
    return variants


def cells(variants: list[dict]) -> str:
    error, coverage, score = ([variant[figure] for variant in variants] for figure in FIGURES)
    if None in coverage:
        return f"{fmean(error):.1%} | |"
    return f"{fmean(error):.1%} | {fmean(coverage):.2f} | {fmean(score):.0%}"


def forecasters(data: Path, model: Path) -> None:
    suites, results = json.loads((data / "suites.json").read_text()), defaultdict(lambda: defaultdict(list))
    for suite in SUITES:
        for group in suites[suite]["groups"]:
            logs = [data / log for log in group["fit"]]
            pfstream("fit", "battery", *logs, "--threshold", group["threshold"], "-o", model)
            for variant in evaluate(model, {data / log: end for log, end in group["test"].items()}):
                results[variant["label"]][suite].append(variant)
    for label, by_suite in results.items():
        print(f"| {label} |", " | ".join(cells(by_suite[suite]) for suite in SUITES), "|")


def rotation(data: Path, model: Path) -> None:
    """Each cell and temperature's logs, fitted two at a time in the order of their names."""
    results = defaultdict(list)
    for pattern, cut_off in (("panasonic/25c*", 2.5), ("panasonic/10c*", 2.5), ("a123_lfp/*", 2.0)):
        logs = sorted((data / "discharge").glob(pattern))
        for first in range(min(len(logs), 3)):
            pair = [logs[first], logs[(first + max(len(logs) // 2, 1)) % len(logs)]]
            pfstream("fit", "battery", *pair, "--threshold", cut_off, "--outcome", "failed", "-o", model)
            for log in (log for log in logs if log not in pair):
                variant = evaluate(model, {log: "last"}, "--forecaster", "auto")[0]
                results[SUITES["cycle" in log.name]].append(variant)
    for suite in SUITES:
        print(f"| {suite}, {len(results[suite])} runs | {cells(results[suite])} |")


def label(data: Path, model: Path) -> None:
    for log, end in (("25c_us06", 3326), ("0c_us06", 2124)):
        for capacity in (3, 4.5):
            pfstream(
                *f"init --chemistry nmc --cells 1 --capacity-ah {capacity} --threshold 2.8 -o".split(), model
            )
            options = ["--forecaster", "auto", "--at", 0.6, "--at", 0.8, "--at", 0.9]
            (run,) = evaluate(model, {data / f"discharge/lg_hg2/{log}.csv": end}, *options)[0]["runs"]
            answers = [
                "{:+.1%} ({:+.0%} to {:+.0%})".format(
                    *(at[key] / end - 1 for key in ("median", "low", "high"))
                )
                for at in run["checkpoints"]
            ]
            print(f"| {log} | {capacity} Ah |", " | ".join(answers), "|")


def main() -> None:
    tables = {table.__name__: table for table in (forecasters, rotation, label)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", choices=tables)
    add_data_option(parser)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        tables[arguments.table](data_folder(arguments), Path(scratch, "model.toml"))


if __name__ == "__main__":
    main()
