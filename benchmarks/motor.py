"""The thesis's comparison on the simulated motor: one indicator, under each model and filter.

    python benchmarks/motor.py [--lives N]

The first row is the shipped model `motor`. The others are fitted to the same indicator on ten other lives.
Each filters every window; to save time, it begins to predict only in the last tenth before the checkpoint.
"""

import argparse
import time
from statistics import fmean

import numpy as np

from pfstream.fitting.fleet import fit_fleet
from pfstream.fitting.outcome import Life
from pfstream.indicators.features import features
from pfstream.indicators.fusion import Indicator
from pfstream.indicators.motor import simulate_motor
from pfstream.ingest.logs import Run
from pfstream.model import build_model, load_model
from pfstream.sample import Sample
from pfstream.settings import merge
from pfstream.tracker import Tracker

CHECKPOINT = 0.8
TO_FIT = range(9000, 9010)
FILTERS = {"exponential": ["bootstrap"], "cubic": ["bootstrap", "unscented", "improved-unscented"]}
MOTOR = load_model("motor")


def indicator_run(seed):
    settings, simulation = MOTOR.settings.indicator, MOTOR.settings.simulation
    indicator = Indicator(settings)
    rows = [
        (
            each.t,
            indicator.update(features(each.signal, each.sample_rate_hz, settings.features, settings.names)),
        )
        for each in simulate_motor(simulation.motor, seed, simulation.step)
    ]
    t, value = np.transpose(rows)
    return Run(f"seed {seed}", MOTOR.time_unit, t, {"value": value}, 0)


def row(name, method, runs, model_for):
    errors, held, widths, began = [], [], [], time.process_time()
    for seed, run in enumerate(runs):
        life = run.t[-1]
        seen = int((run.t <= CHECKPOINT * life).sum())
        tracker = Tracker(model_for(seen), seed=seed)
        for t, value in zip(run.t[:seen].tolist(), run.values["value"].tolist(), strict=False):
            step = tracker.step(Sample(t, {"value": value}))
        # An answer beyond the horizon counts as three lives.
        _, median, low, high = (3 if end is None else end / life for end in step.remaining.shifted(step.t))
        errors.append(abs(median - 1))
        held.append(low <= 1 <= high)
        widths.append(high - low)
    figures = f"{fmean(errors):.1%} | {fmean(held):.2f} | {fmean(widths):.0%}"
    print(f"| {name} | {method} | {figures} | {(time.process_time() - began) / len(runs):.2f} |", flush=True)


def predicting_late(table, method):
    return lambda seen: build_model(
        merge(table, {"filter": {"method": method}, "update": {"warmup_samples": seen * 9 // 10}}), method
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--lives", type=int, default=50)
    runs = [indicator_run(seed) for seed in range(parser.parse_args().lives)]
    print("| Model | Filter | Error | Coverage | Width | CPU s a life |\n" + "|---" * 6 + "|")
    row(
        "onset",
        "bootstrap",
        runs,
        predicting_late(MOTOR.settings.model_dump(exclude_unset=True), "bootstrap"),
    )
    lives = [Life(indicator_run(seed), True, "simulated") for seed in TO_FIT]
    for kind, methods in FILTERS.items():
        table = fit_fleet(kind, lives, MOTOR.settings.hazard.threshold).model
        for method in methods:
            row(kind, method, runs, predicting_late(table, method))


if __name__ == "__main__":
    main()
