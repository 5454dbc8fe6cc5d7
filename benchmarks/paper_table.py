"""The comparison of Rozas et al. (IFAC 2020), on simulated `ebike-paper` rides.

    python benchmarks/paper_table.py [--rides 20] [--rows markov always]

A ride's error is the paper's: |expected end - true end| / true end, averaged over the samples that have
a prediction. Predictions, error and width are medians over the rides; the other columns are means.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat

import numpy as np

from pfstream import Tracker, load_model
from pfstream.simulation import simulate_with_truth

LOADS = {
    "11 to 17 A, every 10 s": {"low": 11.0, "high": 17.0, "hold": 10.0},
    "5 to 22 A, every 20 s": {"low": 5.0, "high": 22.0, "hold": 20.0},
    "0 to 28 A, every 60 s": {"low": 0.0, "high": 28.0, "hold": 60.0},
}
ROWS: dict[str, dict[str, dict[str, str]]] = {
    **{name: {"forecast": {"method": name}} for name in ("constant", "markov-paper", "markov")},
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
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--loads", type=int, default=len(LOADS), help="how many of the loads to run")
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    print("| Load | Forecaster | Predictions | Error | 95% width | Coverage | SOC error | CPU a ride |")
    print("|---|---|---|---|---|---|---|---|")
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for load in list(LOADS)[: arguments.loads]:
            for row in arguments.rows:
                rides = np.array(list(pool.map(ride, repeat(load), repeat(row), range(arguments.rides))))
                predictions, error, width = np.median(rides[:, :3], axis=0)
                coverage, soc_error, cpu = rides[:, 3:].mean(axis=0)
                print(
                    f"| {load} | `{row}` | {predictions:g} | {error:.2%} | {width:.0f} s | {coverage:.2f} "
                    f"| {soc_error:.2%} | {cpu:.1f} s |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
