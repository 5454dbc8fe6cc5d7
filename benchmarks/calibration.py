"""Are the shipped models honest about their own simulated lives?

At 70% of each life, the 95% interval must be finite and hold the truth at least 90% of the time. At a fixed
age, the truth's place in the PMF must be about uniform, so that width cannot buy coverage. Exits 1 on a miss.

The model `rig` simulates other lives than it assumes, and has one_rig.py.

python benchmarks/calibration.py [--lives N] [--battery-lives N] [MODEL ...]
"""

import argparse
import math
import sys

import numpy as np
from scipy.stats import kstest

from pfstream import load_model, simulate
from pfstream.evaluation.scoring import predict_at
from pfstream.model import Model, shipped_models

LATE = 0.7
FIXED_AGE = 0.4  # of the median life
LEAST_COVERAGE = 0.90
LEAST_P = 0.001


def calibrate(model: Model, count: int) -> tuple[str, bool]:
    lives = [list(simulate(model, seed)) for seed in range(count)]
    age = FIXED_AGE * np.median([life[-1].t for life in lives])
    rng, intervals, places = np.random.default_rng(0), [], []
    for seed, life in enumerate(lives):
        # The last sample is the first after the failure. In whole steps it is the failure itself, and the
        # PMF's bin for that step is centred on it.
        end = rng.uniform(life[-2].t, life[-1].t)
        if model.settings.prediction.discrete:
            end += (life[-1].t - life[-2].t) / 2
        times = sorted({LATE * end, min(age, end)})
        steps = dict(zip(times, predict_at(model, life, times, seed), strict=True))
        late = steps[LATE * end]
        _, _, *bounds = late.remaining or (None,) * 4
        intervals.append([math.inf if bound is None else (late.t + bound) / end for bound in bounds])
        if age < end and (early := steps[age]).prediction:
            places.append(early.prediction.event_time.probability_by(end - early.prediction.t))
    low, high = np.array(intervals).T
    finite, coverage = np.isfinite(high), np.mean((low <= 1) & (high >= 1))
    uniform = kstest(places, "uniform")
    middle = np.mean(np.abs(np.array(places) - 0.5) < 0.25)
    row = (
        f"| `{model.name}` | {count} | {finite.mean():.2f} | {coverage:.3f} | "
        f"{np.median(high[finite] - low[finite]):.0%} | {middle:.2f} | {uniform.statistic:.3f} |"
    )
    return row, finite.all() and coverage >= LEAST_COVERAGE and uniform.pvalue > LEAST_P


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "models", nargs="*", metavar="MODEL", default=[name for name in shipped_models() if name != "rig"]
    )
    parser.add_argument("--lives", type=int, default=200)
    parser.add_argument(
        "--battery-lives", type=int, default=0, help="batteries are slow, and left out by default"
    )
    args = parser.parse_args()
    print("| Model | Lives | Finite | Coverage | Width | In the middle half | Distance from uniform |")
    print("|---" * 7 + "|")
    missed = []
    for model in map(load_model, args.models):
        if count := args.battery_lives if model.dynamics.event == "end_of_discharge" else args.lives:
            row, is_met = calibrate(model, count)
            print(row, flush=True)
            missed += [] if is_met else [model.name]
    print(f"missed: {', '.join(missed)}" if missed else "all limits met")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
