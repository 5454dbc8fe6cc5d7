"""The case study of Jaramillo et al.: each first-passage method against a million simulated paths.

    python benchmarks/first_passage.py [--runs 100] [--particles 100 200]

Each cell is the PMF's mean Jensen-Shannon divergence (natural log) from the truth, and the mean CPU time.
The truth comes from the paper's equation 12, written out here. The paper does not say how uneven method 2's
weights are; ours are normal, with an sd of a quarter of their mean.
"""

import argparse
import time
from itertools import repeat

import numpy as np
from scipy.special import ndtr, rel_entr

from pfstream import load_model
from pfstream.dynamics import Inputs
from pfstream.forecast import Stage
from pfstream.prognosis.first_passage import first_passage
from pfstream.prognosis.paths import METHODS

HORIZON = 156
HAZARDS = {"threshold": 0.0, "zone": 0.5}


def true_pmf(zone_sd, paths=1_000_000):
    """The probability of failure at steps 1 to 156, and then of none."""
    rng, x, failures = np.random.default_rng(0), np.ones(paths), []
    for k in range(HORIZON):
        x = (1.06 * 0.935 if 52 <= k < 104 else 1.06) * x + rng.normal(0.0, 0.08, len(x))
        has_failed = rng.random(len(x)) < ndtr((x - 20) / zone_sd) if zone_sd else x >= 20
        failures.append(has_failed.sum())
        x = x[~has_failed]
    return np.array([*failures, len(x)]) / paths


def predicted_pmf(model, method, particles, rng):
    x = model.dynamics.initial(particles, Inputs(), np.nan, rng)
    weights = np.abs(rng.normal(1.0, 0.25, particles)) if method == "method-2" else np.ones(particles)
    case = model.dynamics, model.settings.hazard, x, Inputs(), [Stage(1.0, HORIZON)], repeat({}), rng
    event, *_ = first_passage(*case, method=method, weights=weights / weights.sum())
    cumulative = np.interp(np.arange(HORIZON + 1), event.times, event.cumulative)
    return np.maximum(np.diff(cumulative, append=1.0), 0.0)


def jensen_shannon(p, q):
    middle = (p + q) / 2
    return (rel_entr(p, middle).sum() + rel_entr(q, middle).sum()) / 2


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--particles", type=int, nargs="+", default=[100, 200, 300, 400, 500])
    options = parser.parse_args()
    print("| Hazard | Method |", " | ".join(map(str, options.particles)), "|")
    print("|---" * (2 + len(options.particles)) + "|")
    for hazard, sd in HAZARDS.items():
        model, truth = load_model("regenerative", {"hazard": {"sd": sd}}), true_pmf(sd)
        for method in METHODS:
            cells = []
            for particles in options.particles:
                rng, began = np.random.default_rng(particles), time.process_time()
                pmfs = [predicted_pmf(model, method, particles, rng) for _ in range(options.runs)]
                milliseconds = 1000 * (time.process_time() - began) / options.runs
                divergence = np.mean([jensen_shannon(pmf, truth) for pmf in pmfs])
                cells.append(f"{divergence:.4f}, {milliseconds:.1f} ms")
            print(f"| {hazard} | `{method}` |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
