"""Three filters by four resamplers, on simulated lives of the model `cubic`.

    python benchmarks/filters.py [--lives 40] [--set parameters.measurement_sd=0.001]

RUL error is |true time left - median time left| / true time left, at 40, 60 and 80% of each life. Most of it
is chance that no filter can foresee, so `drift` gives the filter's own part: the distance of its median from
that of a filter with 20,000 particles, on the same scale. Time is the filter's alone, for one sample.
"""

import argparse
import math
import time
from itertools import product

import numpy as np

from pfstream import load_model, simulate
from pfstream.dynamics import Inputs
from pfstream.dynamics.observation import Observation
from pfstream.filters import FILTERS, filters_for
from pfstream.filters.resampling import RESAMPLERS
from pfstream.forecast.loads import LoadForecast
from pfstream.prognosis.predictor import Predictor
from pfstream.settings import merge, parse_overrides

SHARES = (0.4, 0.6, 0.8)
REFERENCE = {"filter": {"method": "bootstrap", "particles": 20_000}, "prediction": {"paths": 5000}}


def follow(model, lives):
    """The median time left over the true one at each checkpoint, and the filter's CPU seconds a sample."""
    dynamics, settings, ratios, seconds = model.dynamics, model.settings, [], []
    for seed, samples in enumerate(lives):
        rng, belief = np.random.default_rng(seed), None
        particle_filter = FILTERS[settings.filter.method](dynamics, settings.filter, rng)
        predictor = Predictor(dynamics, settings.hazard, settings.prediction, rng)
        forecast = LoadForecast(dynamics, settings.forecast)
        checkpoints = [int(share * len(samples)) for share in SHARES]
        for row, sample in enumerate(samples[: checkpoints[-1] + 1]):
            began = time.process_time()
            belief = particle_filter.update(
                belief, Inputs(), sample.values["value"], settings.simulation.step
            )
            seconds.append(time.process_time() - began)
            if row in checkpoints:
                left = predictor.predict(
                    belief, Observation(0.0, (), Inputs()), forecast, 0.0, "benchmark", math.inf
                ).time.median
                ratios.append((left or settings.prediction.horizon) / (samples[-1].t - sample.t))
    return np.array(ratios), np.mean(seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--lives", type=int, default=40)
    parser.add_argument("--set", action="append", default=[])
    options = parser.parse_args()
    changes = parse_overrides(options.set)
    model = load_model("cubic", changes)
    lives = [list(simulate(model, seed)) for seed in range(options.lives)]
    reference, _ = follow(load_model("cubic", merge(changes, REFERENCE)), lives)
    print(
        f"RUL error, drift and time. With 20,000 particles the error is {np.abs(reference - 1).mean():.1%}.\n"
    )
    print("| Filter | Resampler | RUL error | Drift | µs a sample |\n|---|---|---|---|---|")
    for method, resampler in product(filters_for(model.dynamics), RESAMPLERS):
        varied = load_model("cubic", merge(changes, {"filter": {"method": method, "resampler": resampler}}))
        ratios, seconds = follow(varied, lives)
        error, drift = np.abs(ratios - 1).mean(), np.abs(ratios - reference).mean()
        print(f"| `{method}` | `{resampler}` | {error:.1%} | {drift:.1%} | {1e6 * seconds:.0f} |", flush=True)


if __name__ == "__main__":
    main()
