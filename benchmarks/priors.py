"""Test-informed against uniform priors (Liu, Zio and Hu, 2018), on simulated fuel cells and batteries.

    python benchmarks/priors.py [--tests 5] [--units 12] [--cases battery] [--full]

Each row repeats a reliability test, makes a prior of each, and follows new units with it through the early
part of their lives. Error and width are medians, as shares of the true time left; the interval holds 90%.
"""

import argparse
import math
import time
from itertools import takewhile

import numpy as np

from pfstream import Dynamics, Prior, Tracker, load_model, simulate
from pfstream.fitting.lifetimes.posterior import Effort, Rig
from pfstream.fitting.lifetimes.prior import Request, refine
from pfstream.ingest.lifetimes import Lifetimes
from pfstream.model import build_model
from pfstream.settings import merge

# An eighth of the command's own, so that the whole table takes minutes.
EFFORT = Effort(designs=200, units=36)
THETAS = ["theta1", "theta2", "theta3", "theta4"]


class PaperCell(Dynamics):
    """Equation 20, in the paper's own four parameters."""

    states = ("x1", "x2", *THETAS)
    noises = 2
    watched = "value"
    prior: Prior

    def initial(self, count, u, reading, rng):
        size = count if math.isnan(reading) else 10 * count
        x = np.stack([np.ones(size), np.ones(size), *self.prior.draw(size, rng).values()])
        if not math.isnan(reading):
            # The parameters go together, so keep the units that start near the reading.
            x = x[:, np.abs(self.observe(x, u) - reading).argsort()[:count]]
            x[2] = rng.normal(reading, self.measurement_sd, count) - x[4]
        return x

    def advance(self, x, u, dt, noise):
        growth = np.exp(np.minimum(x[[3, 5]] * dt, 30.0))
        terms = np.minimum(x[:2] * growth + math.sqrt(dt) * np.array([[1e-4], [1e-3]]) * noise, 1e30)
        return np.vstack([terms, x[2:]])

    def observe(self, x, u):
        return x[2] * x[0] + x[4] * x[1]


def battery():
    """Table 2's values, with a scatter of our own; Table 3's starting ranges."""
    table = {
        "kind": f"{__file__}:PaperCell",
        "time_unit": "cycle",
        "parameters": {"measurement_sd": 0.001},
        "hazard": {"direction": "falling", "threshold": 0.7172},
        "prediction": {"horizon": 1000.0},
    }
    truth = {"names": THETAS, "mean": [0.9191, -8e-4, -2.3e-4, 0.0467], "sd": [0.005, 2e-5, 1e-5, 1e-3]}
    uniform = {"names": THETAS, "low": [0.85, -1e-3, -1e-3, 0.03], "high": [1.2, 0.0, 0.0, 0.13]}
    return table, truth, uniform


def fuel_cell():
    table = load_model("fuel-cell").settings.model_dump(exclude_unset=True)
    return table, table["parameters"].pop("prior"), {"names": ["beta"], "low": [0.0], "high": [2e-4]}


# The early moment; then each test's units and duration, the one nearest the paper's first.
CASES = {
    "fuel-cell": (fuel_cell, 100, [(20, 1750), (20, 1000), (20, 1400), (20, 2500), (5, 1750), (80, 1750)]),
    "battery": (battery, 20, [(35, 135), (35, 100), (35, 129), (35, 150), (5, 135), (100, 135)]),
}


def with_prior(table, prior):
    return build_model(merge(table, {"parameters": {"prior": prior}}), "benchmark")


def run_test(truth, units, duration, seed):
    prior = truth.dynamics.prior
    constants = np.stack(list(prior.draw(2 * units, np.random.default_rng(seed)).values())).T
    rig = Rig(truth, prior.names, truth.usual_inputs())
    lives = rig.lives(constants[None], rig.steps_over(duration), seed)[0, :units]
    return Lifetimes("test", np.minimum(lives, duration), lives < duration, np.ones(units))


def early_scores(table, lives, moment):
    """For each life: the error, the interval's width, and whether the interval held the truth."""
    scores = []
    for life in lives:
        early = list(takewhile(lambda sample: sample.t <= moment, life))
        once = {"update": {"warmup_samples": len(early)}, "prediction": {"paths": 300}}
        tracker = Tracker(build_model(merge(table, once), "benchmark"))
        step = [tracker.step(sample) for sample in early][-1]
        event, left = step.prediction.event_time, life[-1].t - step.t
        low, median, high = np.interp([0.05, 0.5, 0.95], event.cumulative, event.times)
        scores.append((abs(median - left) / left, (high - low) / left, low <= left <= high))
    return scores


def show(label, failed, scores):
    error, width, held = np.array(scores).T
    print(f"| {label} | {failed} | {np.median(error):.1%} | {np.median(width):.0%} | {held.mean():.2f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tests", type=int, default=5)
    parser.add_argument("--units", type=int, default=12)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--full", action="store_true", help="simulate as much as the command does")
    options = parser.parse_args()
    effort = Effort() if options.full else EFFORT
    for name in options.cases:
        case, moment, plans = CASES[name]
        table, true_prior, uniform_prior = case()
        truth, uniform = with_prior(table, true_prior), with_prior(table, uniform_prior)
        seeds = np.arange(options.tests * options.units).reshape(options.tests, -1).tolist()
        fleets = [[list(simulate(truth, seed)) for seed in row] for row in seeds]

        began, test = time.process_time(), run_test(truth, *plans[0], seed=0)
        full = refine(uniform, test, Request())
        print(f"\n{name}: {test.failures} of {test.units} failed; {time.process_time() - began:.0f} s of CPU")
        for parameter, *ends in zip(full.start.names, *full.typical, *full.next_unit, strict=True):
            print("  {}: typical unit {:.3g} to {:.3g}, next unit {:.3g} to {:.3g}".format(parameter, *ends))

        print(
            f"\n| Prior, judged at t = {moment} | Failed | Error | Width | Coverage |\n|---|---|---|---|---|"
        )
        for label, model in (("uniform", uniform), ("the true one", truth)):
            plain = model.settings.model_dump(exclude_unset=True)
            show(label, "", [score for fleet in fleets for score in early_scores(plain, fleet, moment)])
        rows = [(f"{units} units to {duration}", units, duration, {}) for units, duration in plans]
        rows.insert(1, ("the same, marginals", *plans[0], {"marginals": True}))
        rows.insert(2, ("the same, marginals, no scatter", *plans[0], {"marginals": True, "scatter": 0.0}))
        for label, units, duration, choices in rows:
            scores, failures = [], 0
            for seed, fleet in enumerate(fleets):
                test = run_test(truth, units, duration, seed)
                refined = refine(uniform, test, Request(seed=seed, effort=effort, **choices))
                scores += early_scores(refined.model, fleet, moment)
                failures += test.failures
            show(label, f"{failures / units / len(fleets):.0%}", scores)
    print(f"\n{time.process_time():.0f} s of CPU in all")


if __name__ == "__main__":
    main()
