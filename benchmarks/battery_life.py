"""Simulated packs over many cycles: whether health is calibrated, and whether the tracker's cost stays flat.

python benchmarks/battery_life.py calibration [--packs 12] [--cycles 15]
python benchmarks/battery_life.py cost [--cycles 1000]
"""

import argparse
import resource
import time
from itertools import groupby

import numpy as np

from pfstream import Tracker
from pfstream.checkpoint import dump
from pfstream.fitting.battery.nameplate import from_nameplate
from pfstream.model import build_model
from pfstream.settings import merge
from pfstream.simulation import simulate_cycles

USES = {
    "Full cycles": {},
    "Full to 40-70%": {"discharge_to": (0.4, 0.7)},
    "70-85% to 30-50%": {"discharge_to": (0.3, 0.5), "charge_to": (0.7, 0.85)},
    "Any depth, charges not logged": {"discharge_to": (-0.1, 0.8), "unlogged_charges": 1.0},
}


def label(chemistry, ageing, step=60.0, **changes):
    simulation = {"step": step, "ageing": {"rest_s": (300, 900)} | ageing}
    return build_model(
        merge(from_nameplate(chemistry, 10, 14.0), {"simulation": simulation} | changes), "pack"
    )


def calibration(packs, cycles):
    print("| Chemistry | Use | Error | Coverage | Width |\n|---|---|---|---|---|")
    for chemistry in ("nmc", "lfp"):
        for name, use in USES.items():
            model = label(chemistry, {"fade": 0.003} | use, update={"warmup_samples": 10**9})
            found = []
            for seed in range(100, 100 + packs):
                tracker = Tracker(model, seed=seed)
                for number, rows in groupby(simulate_cycles(model, cycles, seed), lambda row: row[1].number):
                    *_, (step, truth) = ((tracker.step(sample), truth.health) for sample, truth in rows)
                    mean, _, low, high = step.estimate["health"]
                    if number >= 3:
                        found.append((abs(mean - truth), low <= truth <= high, high - low))
            error, coverage, width = np.mean(found, axis=0)
            print(f"| {chemistry} | {name} | {error:.3f} | {coverage:.2f} | {width:.2f} |", flush=True)


def cost(cycles):
    few = {
        "filter": {"particles": 100},
        "prediction": {"paths": 30, "steps": 10},
        "update": {"threshold": 0.0, "max_age_share": 1.0},
    }
    use = {"fade": 0.0003, "mismatch": 0.0, "discharge_to": (0.2, 0.6), "charge_rate": 1.0}
    model = label("nmc", use, step=120.0, **few)
    tracker, seconds, samples, held = Tracker(model), 0.0, 0, []
    titles = "Cycle | Health | True | Coverage | ms a sample | Checkpoint, kB | Peak memory, MiB"
    print(f"| {titles} |\n" + "|---" * 7 + "|")
    for number, cycle in groupby(simulate_cycles(model, cycles), lambda row: row[1].number):
        rows, start = list(cycle), time.process_time()
        for sample, _ in rows:
            tracker.step(sample).messages()
        seconds, samples = seconds + time.process_time() - start, samples + len(rows)
        health, truth = tracker.last.estimate["health"], rows[-1][1].health
        held.append(health.low <= truth <= health.high)
        if number % max(cycles // 5, 1) == 0:
            kb, mib = len(dump(tracker)) / 1000, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            accuracy = f"{health.mean:.3f} | {truth:.3f} | {np.mean(held):.2f}"
            costs = f"{1000 * seconds / samples:.2f} | {kb:.0f} | {mib:.0f}"
            print(f"| {number} | {accuracy} | {costs} |", flush=True)
            seconds, samples, held = 0.0, 0, []


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["calibration", "cost"])
    parser.add_argument("--packs", type=int, default=12)
    parser.add_argument("--cycles", type=int)
    args = parser.parse_args()
    if args.what == "cost":
        cost(args.cycles or 1000)
    else:
        calibration(args.packs, args.cycles or 15)
