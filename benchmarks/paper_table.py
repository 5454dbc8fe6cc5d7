"""The comparison of Rozas et al. (IFAC 2020), on simulated `ebike-paper` rides.

    python benchmarks/paper_table.py [--rides 20] [--rows markov always] [--loads 1 2]

A ride's error is the paper's: |expected end - true end| / true end, averaged over the samples that have
a prediction. Predictions, error and width are medians over the rides; the other columns are means.
`markov-0` has the paper's own update rule, with no least half-width. `always` predicts at every sample,
so it runs on a few rides of the first load only.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat

import numpy as np

from pfstream import Tracker, load_model
from pfstream.forecast import FORECASTERS
from pfstream.simulation import simulate_with_truth

LOADS = {
    "11 to 17 A, every 10 s": {"low": 11.0, "high": 17.0, "hold": 10.0},
    "5 to 22 A, every 20 s": {"low": 5.0, "high": 22.0, "hold": 20.0},
    "0 to 28 A, every 60 s": {"low": 0.0, "high": 28.0, "hold": 60.0},
}
ROWS: dict[str, dict[str, dict[str, str | float]]] = {
    **{name: {"forecast": {"method": name}} for name in FORECASTERS if name != "schedule"},
    "markov-0": {"forecast": {"method": "markov"}, "update": {"least_half_width": 0.0}},
    "always": {"forecast": {"method": "markov"}, "update": {"rule": "always"}},
}


def ride(load: str, row: str, seed: int) -> list[float]:
    model = load_model("ebike-paper", {"simulation": {"inputs": {"current": LOADS[load]}}, **ROWS[row]})
    life = list(simulate_with_truth(model, seed))
    end = life[-1][0].t
    tracker = Tracker(model, seed=seed)
    errors, widths, covered, soc_errors, predictions = [], [], [], [], 0
    started = time.process_time()
    for sample, truth in life:
        step = tracker.step(sample)
        predictions += step.predicted
        soc_errors.append(abs(step.estimate["soc"].mean - truth[0]))
        if step.remaining:
            horizon = model.settings.prediction.horizon
            mean, _, low, high = (sample.t + (horizon if left is None else left) for left in step.remaining)
            errors.append(abs(mean - end) / end)
            widths.append(high - low)
            covered.append(low <= end <= high)
    means = [float(np.mean(figures)) for figures in (errors, widths, covered, soc_errors)]
    return [predictions, *means, time.process_time() - started]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rides", type=int, default=20)
    parser.add_argument("--always-rides", type=int, default=4)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--loads", nargs="+", type=int, choices=(1, 2, 3), default=(1, 2, 3))
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    print(
        "| Load | Forecaster | Rides | Predictions | Error | 95% width | Coverage | SOC error | CPU a ride |"
    )
    print("|---|---|---|---|---|---|---|---|---|")
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for number in arguments.loads:
            load = list(LOADS)[number - 1]
            for row in arguments.rows:
                if row == "always" and number > 1:
                    continue
                seeds = range(arguments.always_rides if row == "always" else arguments.rides)
                rides = np.array(list(pool.map(ride, repeat(load), repeat(row), seeds)))
                predictions, error, width = np.median(rides[:, :3], axis=0)
                coverage, soc_error, cpu = rides[:, 3:].mean(axis=0)
                print(
                    f"| {load} | `{row}` | {len(seeds)} | {predictions:g} | {error:.2%} | {width:.0f} s "
                    f"| {coverage:.2f} | {soc_error:.2%} | {cpu:.1f} s |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
