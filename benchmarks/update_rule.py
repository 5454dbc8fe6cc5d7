"""How often the default update rule predicts, and what that costs in accuracy. Prints the manual's table.

    python benchmarks/update_rule.py [NAME...] [--data FOLDER] [--lives 10]

A name is a suite in the folder's suites.json, which holds measured logs, or `simulated:` and a shipped wear
model. At each 5% of a life, from 20 to 90%, a copy of the tracker makes a fresh prediction. That is
the answer of `update.rule = "always"` at that moment, since predicting leaves the filter as it is.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from public_data import add_data_option, data_folder

from pfstream import SampleRefused, Tracker, checkpoint, load_model, simulate
from pfstream.evaluation.scoring import samples_of
from pfstream.ingest.logs import read_runs
from pfstream.model import shipped_models

SUITES = ("repeating-load", "changing-load", "crack")
MOMENTS = np.linspace(0.2, 0.9, 15)


def measured(suite, data):
    for group in suite["groups"]:
        logs = [log for pattern in group["fit"] for log in sorted(data.glob(pattern))]
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "model.toml")
            words = "fit", suite["kind"], *logs, "--threshold", group["threshold"], "-o", path
            subprocess.run(
                [sys.executable, "-m", "pfstream", *map(str, words)], check=True, capture_output=True
            )
            model = load_model(path)
        reads = {
            "time_unit": model.time_unit,
            "measurement": model.dynamics.measurement,
            "inputs": model.inputs,
        }
        for log, end in group["test"].items():
            yield model, list(samples_of(read_runs([data / log], **reads)[0])), end


def simulated(name, lives):
    model = load_model(name)
    for seed in range(lives):
        samples = list(simulate(model, seed))
        yield model, samples, samples[-1].t


def error(step, end):
    median = step.remaining and step.remaining.median
    return 2.0 if median is None else min(abs(step.t + median - end) / end, 2.0)


def follow(model, samples, end, reasons):
    """The predictions in 100 samples; the mean error; and that of fresh predictions."""
    tracker, count, errors = Tracker(model, seed=1), 0, []
    asked = np.searchsorted([sample.t for sample in samples], MOMENTS * end, side="right") - 1
    for index, sample in enumerate(samples):
        try:
            step = tracker.step(sample)
        except SampleRefused:
            continue
        if step.predicted:
            count += 1
            reasons[step.prediction.reason] += 1
        if index in asked:
            fresh = checkpoint.load(checkpoint.dump(tracker), model).predict_again("always")
            errors.append((error(step, end), error(fresh, end)))
    return 100 * count / len(samples), *np.mean(errors, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*")
    add_data_option(parser)
    parser.add_argument("--lives", type=int, default=10)
    options = parser.parse_args()
    shipped = [name for name in shipped_models() if load_model(name).dynamics.wears]
    print("| Logs | Runs | Predictions in 100 samples | By a timer | Error | Error of `always` |")
    print("|---|---|---|---|---|---|")
    for name in options.names or [*SUITES, *(f"simulated:{name}" for name in shipped)]:
        if name.startswith("simulated:"):
            runs = simulated(name.removeprefix("simulated:"), options.lives)
        else:
            data = data_folder(options)
            runs = measured(json.loads((data / "suites.json").read_text())[name], data)
        reasons = Counter()
        found = [follow(*run, reasons) for run in runs]
        rate, ours, always = np.mean(found, axis=0)
        print(
            f"| `{name}` | {len(found)} | {rate:.2f} | {reasons['age']} | {ours:.2%} | {always:.2%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
