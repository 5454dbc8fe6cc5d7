"""How far the median time left moves with the seed, and which part moves it. Prints a table for the docs.

    python benchmarks/steadiness.py [--data FOLDER] [--seeds 10] [--set filter.particles=1000]

Each measured discharge is tracked once for each seed, with a model from the cell's label. At a few moments
its parts are copied, and predictions are made from them with one source of luck at a time.
"""

import argparse
import os
import time
from collections import defaultdict
from copy import deepcopy

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from public_data import add_data_option, data_folder

from pfstream import Sample, Tracker
from pfstream.fitting.battery.nameplate import from_nameplate
from pfstream.ingest.logs import read_runs
from pfstream.model import build_model
from pfstream.prognosis.predictor import Predictor
from pfstream.settings import merge, parse_overrides

PANASONIC = "nca", 1, 2.9, 2.5
# Each log's label, and when it reached the cut-off.
LOGS = {
    "lg_hg2/25c_us06": (("nmc", 1, 3.0, 2.8), 3326),
    "a123_lfp/30c_nycc": (("lfp", 1, 2.5, 2.0), 2266),
    "panasonic/10c_us06": (PANASONIC, 3916),
    "panasonic/25c_const_1c": (PANASONIC, 3474),
    "panasonic/10c_cycle1": (PANASONIC, 9095),
    "panasonic/25c_cycle2": (PANASONIC, 10847),
}
MOMENTS = 0.2, 0.4, 0.6, 0.8
NEVER = {"update": {"warmup_samples": 10**9}}


def followed(model, run, times, seed):
    """The tracker's parts at each of these times."""
    tracker, times = Tracker(model, seed=seed), list(times)
    for row, t in enumerate(run.t.tolist()):
        tracker.step(Sample(t, {name: column.item(row) for name, column in run.values.items()}))
        if t >= times[0]:
            life = tracker._life
            yield deepcopy(
                (life.estimator.belief, life.logbook.observation, life.forecast, life.failure.closest)
            )
            if not (times := times[1:]):
                return


def scatters(model, draws, lives):
    """The sd of the median as a share of it, from each source of luck; and the CPU time of a prediction."""
    settings, seconds = model.settings.prediction.model_copy(update={"draws": draws}), []

    def median(life, seed):
        belief, observation, forecast, closest = life
        predictor = Predictor(model.dynamics, model.settings.hazard, settings, np.random.default_rng(seed))
        started = time.process_time()
        prediction = predictor.predict(belief, observation, forecast, 0.0, "first", closest)
        seconds.append(time.process_time() - started)
        return prediction.time.median

    seeds, first = range(len(lives)), deepcopy(lives[0])
    found = [
        [median(deepcopy(lives[seed]), seed) for seed in seeds],
        [median(deepcopy(first), seed) for seed in seeds],
        # A forecast keeps its backtests, so these all weigh the forecasters alike.
        [median(first, seed) for seed in seeds],
    ]
    return [*np.std(found, axis=1, ddof=1) / np.mean(found, axis=1), np.median(seconds)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add_data_option(parser)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options, found = parser.parse_args(), defaultdict(list)
    sources = "all luck | Backtests and paths | Paths"
    print(f"| Log | Even: {sources} | Independent: {sources} |")
    print("|---" * 7 + "|")

    def row(name, *figures):
        print(
            f"| {name} |",
            " | ".join(f"{share:.1%}" for each in figures for share in each[:3]),
            "|",
            flush=True,
        )

    for log, (label, end) in LOGS.items():
        model = build_model(merge(merge(from_nameplate(*label), NEVER), parse_overrides(options.set)), log)
        path = data_folder(options) / "discharge" / f"{log}.csv"
        (run,) = read_runs(
            [path], time_unit="s", inputs=model.dynamics.nominal_inputs(), measurement="voltage"
        )
        times = [share * end for share in MOMENTS]
        moments = list(
            zip(*(followed(model, run, times, seed) for seed in range(options.seeds)), strict=True)
        )
        for draws in ("even", "independent"):
            found[draws].append(np.mean([scatters(model, draws, lives) for lives in moments], axis=0))
        row(f"`{log}`", *(each[-1] for each in found.values()))
    even, independent = (np.mean(each, axis=0) for each in found.values())
    row("Mean", even, independent)
    print(f"\nA prediction took {1e3 * even[3]:.0f} ms, or {1e3 * independent[3]:.0f} ms if independent.")


if __name__ == "__main__":
    main()
