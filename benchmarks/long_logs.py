"""Accuracy on long measured logs of one battery, each replayed from its label, beside simple baselines.

    python benchmarks/long_logs.py DATA [--logs wheel_v9 cell_35] [--baselines-only]

DATA/lives.json gives each log's label and rows of [t, truth, scale]. Errors are shares of the scale.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np

from pfstream.fitting.battery.nameplate import from_nameplate

# The baselines look this far back for the mean voltage and for the lowest. A longer step than GAP_S is a gap.
MEAN_S, LOWEST_S, GAP_S = 60.0, 600.0, 60.0
# An answer that is missing or beyond the horizon counts as the truth plus this many scales.
FAR = 3


def label(command):
    chemistry, cells, capacity_ah, *threshold = command.split()[2::2]
    return from_nameplate(chemistry, int(cells), float(capacity_ah), *map(float, threshold))


@cache
def read(log):
    return np.genfromtxt(log, delimiter=",", names=True)


def voltage_gauge(rows, pack, truths, summary=np.mean, seconds=MEAN_S):
    """The SOC at which the label's curve has the recent voltage."""
    times, curves = rows["time_s"], pack["parameters"]
    volts = [summary(rows["voltage_v"][(times <= t) & (times > t - seconds)]) for t in truths[:, 0]]
    return np.interp(volts, curves["ocv"], curves["soc"])


def trip_computer(rows, pack, truths):
    """The charge between the lowest recent voltage and the cut-off, at the km per Ah so far."""
    curves = pack["parameters"]
    empty = np.interp(pack["hazard"]["threshold"], curves["ocv"], curves["soc"])
    soc = voltage_gauge(rows, pack, truths, np.min, LOWEST_S)
    left_ah = np.maximum(soc - empty, 0) * curves["capacity_ah"]
    dt = np.diff(rows["time_s"], prepend=0)
    driving_s = dt * (dt <= GAP_S) * (rows["speed_kmh"] > 0)
    now = rows["time_s"].searchsorted(truths[:, 0], side="right") - 1
    km, ah = (np.nancumsum(rows[name] * driving_s)[now] / 3600 for name in ("speed_kmh", "current_a"))
    return left_ah * km / ah


def as_long_as_the_last(rows, pack, truths):
    """Each run lasts as long as the run before. The first has no answer."""
    t, left, length = truths.T
    _, first, run = np.unique(t + left, return_index=True, return_inverse=True)
    return np.maximum(np.append(np.nan, length[first])[run] - (length - left), 0)


def as_at_the_last(rows, pack, truths):
    """The health is what the discharge before measured, or at first the label's."""
    return np.append(1.0, truths[:-1, 1])


BASELINES = {
    "ageing": as_long_as_the_last,
    "health": as_at_the_last,
    "charge-time": as_long_as_the_last,
    "gauge": voltage_gauge,
    "range": trip_computer,
}


@cache
def replay(log, command):
    run = partial(subprocess.run, check=True, stdout=subprocess.PIPE, text=True)
    with tempfile.TemporaryDirectory() as scratch:
        program, model = [sys.executable, "-m", "pfstream"], Path(scratch, "label.toml")
        run([*program, *command.split(), "-o", model])
        lines = run([*program, "replay", log, "--model", model, "--json", "--seed", "1"]).stdout
    return [message for message in map(json.loads, lines.splitlines()) if message["type"] == "state"]


def judge(states, field, truths):
    times, scores = np.array([state["t"] for state in states]), []
    for t, truth, scale in truths:
        answer, far = states[times.searchsorted(t, side="right") - 1], truth + FAR * scale
        for key in field.split("."):
            answer = answer.get(key) or {}
        keys = ("low", "median" if "median" in answer else "mean", "high")
        low, middle, high = (far if answer.get(key) is None else min(answer[key], far) for key in keys)
        miss = max(low - truth, truth - high, 0)
        scores.append([abs(middle - truth) / scale, miss == 0, (high - low + 40 * miss) / scale])
    return "{:.2%} | {:.2f} | {:.1%}".format(*np.mean(scores, axis=0))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of measured logs in CONTRIBUTING.md")
    parser.add_argument("--logs", nargs="+")
    parser.add_argument("--baselines-only", action="store_true")
    args = parser.parse_args()
    suites = json.loads((args.data / "lives.json").read_text())
    print("| Field | Log | Answers | Baseline's error | Error | Coverage | Interval score |")
    print("|---" * 7 + "|")
    for name, baseline in BASELINES.items():
        for run in suites[name]["runs"]:
            log, field, truths = args.data / run["log"], suites[name]["field"], np.array(run["truth"])
            if args.logs and log.stem not in args.logs:
                continue
            guesses = baseline(read(log), label(run["model"]), truths)
            error = np.nanmean(np.abs(guesses - truths[:, 1]) / truths[:, 2])
            own = "| |" if args.baselines_only else judge(replay(log, run["model"]), field, truths)
            print(f"| `{field}` | {log.stem} | {len(truths)} | {error:.2%} | {own} |", flush=True)
