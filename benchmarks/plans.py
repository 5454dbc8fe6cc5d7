"""Whether a plan's chance is honest, on the measured rides of the suite `range`.

    python benchmarks/plans.py DATA

At each of the suite's moments, plans are made for distances from 0.3 to 2 times the median range. A plan
arrives if the vehicle then went that far before it touched the cut-off.
"""

import argparse
import json
from itertools import pairwise
from pathlib import Path

import numpy as np

from pfstream import Sample, Tracker
from pfstream.fitting.battery.nameplate import from_nameplate
from pfstream.model import build_model

MULTIPLES = np.geomspace(0.3, 2.0, 30)
BANDS = [0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0001]
NAMES = {"current_a": "current", "voltage_v": "voltage"}


def outcomes(run, data):
    words = run["model"].split()
    chemistry, cells, capacity_ah, threshold = words[2::2]
    label = from_nameplate(chemistry, int(cells), float(capacity_ah), float(threshold))
    tracker = Tracker(build_model(label, "label"), seed=1)
    rows = np.genfromtxt(data / run["log"], delimiter=",", names=True)
    truths = {t: km for t, km, _ in run["truth"]}
    for t, *values in rows[rows["time_s"] <= max(truths)].tolist():
        named = {
            NAMES.get(name, name): value for name, value in zip(rows.dtype.names[1:], values, strict=True)
        }
        step = tracker.step(Sample(t, named))
        if t in truths:
            for km in (MULTIPLES * (step.range_km.median or 1.0)).tolist():
                yield tracker.plan({"distance_km": km})["probability"], km <= truths[t]
            tracker.plan({})


def band(given, arrived, low, high):
    chosen = (given >= low) & (given < high)
    return f"{chosen.sum()} | {given[chosen].mean():.0%} | {arrived[chosen].mean():.0%}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of measured logs in CONTRIBUTING.md")
    data = parser.parse_args().data
    runs = json.loads((data / "lives.json").read_text())["range"]["runs"]
    chances, arrived = np.array([each for run in runs for each in outcomes(run, data)]).T
    print("| Chance given | Plans | Mean chance | Arrived |")
    print("|---" * 4 + "|")
    for low, high in pairwise(BANDS):
        print(f"| {low:.0%} to {high:.0%} | {band(chances, arrived, low, high)} |")
