"""The baseline for the public fleets: a lognormal fit to the training lives, given the test unit's age.

    python benchmarks/age_alone.py [--data FOLDER]

It reads no sensor. The folder's suites.json and lives.json name the logs and give the true lives.
"""

import argparse
import json

import numpy as np
from bearings import interval_score, lognormal
from public_data import add_data_option, data_folder

from pfstream.fitting.outcome import decide
from pfstream.ingest.logs import read_runs

CHECKPOINTS = (0.2, 0.4, 0.6, 0.8, 0.9)


def through_life(name, suite, folder):
    (group,) = suite["groups"]
    runs = read_runs(sorted(folder.glob(*group["fit"])))
    lives = [decide(run, "value", group["threshold"]).run.t[-1] for run in runs]
    ends = [
        np.divide(lognormal(lives, share * life), life)
        for life in group["test"].values()
        for share in CHECKPOINTS
    ]
    low, median, high = np.minimum(ends, 3).T
    error, held = np.mean(abs(median - 1)), np.mean((low <= 1) & (high >= 1))
    score = np.mean(list(map(interval_score, low, high)))
    print(f"{name}: error {error:.1%}, coverage {held:.2f}, interval score {score:.0%}")


def at_last_row(name, suite, folder):
    logs = folder.glob(suite["runs"][0]["model"].split()[-1])
    lives = [np.loadtxt(log, delimiter=",", skiprows=1, usecols=0)[-1] for log in logs]
    ages, truth, _ = np.array([row for run in suite["runs"] for row in run["truth"]]).T
    low, median, high = np.array([lognormal(lives, age) for age in ages]).T - ages
    cap = suite.get("cap", np.inf)
    rmse = np.sqrt(np.mean((np.minimum(median, cap) - np.minimum(truth, cap)) ** 2))
    print(f"{name}: RMSE {rmse:.1f}, coverage {np.mean((low <= truth) & (truth <= high)):.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add_data_option(parser)
    folder = data_folder(parser.parse_args())
    suites, fleets = (json.loads((folder / file).read_text()) for file in ("suites.json", "lives.json"))
    for name in ("fade", "crack"):
        through_life(name, suites[name], folder)
    for name in ("engines", "engines-regimes", "filters"):
        at_last_row(name, fleets[name], folder)


if __name__ == "__main__":
    main()
