"""The two examples of Baraldi's lecture on fault prognostics, on simulated lives.

    python benchmarks/creep_and_crack.py [--blades 250] [--cracks 200]

Creep: monthly readings, and the relative error and 68% coverage of the time left, every 17 months.
Crack: ultrasonic inspections; the part is replaced when the newest advice falls before the next inspection.
"""

import argparse
import time
from itertools import product

import numpy as np

from pfstream import Tracker, load_model
from pfstream.dynamics import Inputs
from pfstream.settings import merge
from pfstream.simulation import simulate_with_truth

DAYS = (510, 1020, 1530, 2040)
STEADY = {
    "temperature_c": {"low": 826.85, "high": 826.85},
    "speed_rpm": {"low": 3000.0, "high": 3000.0},
}
FAILURE_COST = 10.0
INTERVALS = (100, 50)


def life_of(model, seed):
    """The samples before the failure, and its time, which lies between the last two."""
    samples, states = zip(*simulate_with_truth(model, seed), strict=True)
    dynamics = model.dynamics
    levels = dynamics.quantity(dynamics.watched, np.array(states[-2:]).T, Inputs(samples[-1].values))
    return samples[:-1], float(
        np.interp(model.settings.hazard.threshold, levels, [s.t for s in samples[-2:]])
    )


def creep(blades, label, changes):
    every_17_months = {"warmup_samples": 18, "threshold": 0.0, "max_age": 510.0, "max_age_share": 1e9}
    model = load_model(
        "creep", merge({"update": every_17_months, "prediction": {"paths": 300, "steps": 40}}, changes)
    )
    rows, by_life = [], []
    for seed in range(blades):
        samples, end = life_of(model, seed)
        steps = map(Tracker(model, seed=seed).step, samples)
        scores = [
            (step.t, abs(step.remaining.median / (end - step.t) - 1), 0.16 <= step.risk(end - step.t) <= 0.84)
            for step in steps
            if step.predicted and step.prediction.reason in ("first", "age")
        ]
        rows += scores
        by_life.append(np.mean(scores, axis=0)[1:])
    print(f"| Creep, {label}, {blades} lives | Relative error | 68% coverage |\n|---|---|---|")
    table = np.array(rows)
    for day in DAYS:
        print("| Day {:.0f} | {:.3f} | {:.3f} |".format(*table[table[:, 0] == day].mean(axis=0)))
    means, errors = np.mean(by_life, axis=0), np.std(by_life, axis=0) / blades**0.5
    print(
        "| Whole life |", *(f"{mean:.3f} ± {error:.3f} |" for mean, error in zip(means, errors, strict=True))
    )


def planned_age(model, samples, interval, seed):
    tracker = Tracker(model, seed=seed)
    for sample in samples:
        advice = tracker.step(sample).maintenance if sample.t % interval == 0 else None
        if advice and advice.action == "replace" and advice.replace_at < sample.t + interval:
            return advice.replace_at
    return np.inf


def cost_rate(planned, ends):
    return np.where(ends <= planned, FAILURE_COST, 1.0).sum() / np.minimum(planned, ends).sum()


def crack(count):
    settings = {
        "maintenance": {"replacement_cost": 1.0, "failure_cost": FAILURE_COST},
        "update": {"warmup_samples": 1},
        "prediction": {"steps": 40},
    }
    model = load_model("crack-ultrasonic", settings)
    logs, ends = zip(*(life_of(model, seed) for seed in range(count)), strict=True)
    ends = np.array(ends)
    fixed = min(ends - 1e-6, key=lambda age: cost_rate(age, ends))
    policies = {"Run to failure": np.inf, f"Best fixed age in hindsight ({fixed:.0f} cycles)": fixed}
    for interval, rule in product(INTERVALS, ("lambda", "always")):
        ruled = load_model("crack-ultrasonic", merge(settings, {"update": {"rule": rule}}))
        ages = [planned_age(ruled, samples, interval, seed) for seed, samples in enumerate(logs)]
        policies[f"Advice, inspected every {interval} cycles, rule {rule}"] = np.array(ages)
    policies["Knowing each failure time"] = ends - 1e-6
    print(f"\n| Crack, {count} lives | Cost per 1,000 cycles | Failures | Mean use |\n|---|---|---|---|")
    for label, planned in policies.items():
        failures, use = (ends <= planned).mean(), np.minimum(planned, ends).mean()
        print(f"| {label} | {1000 * cost_rate(planned, ends):.2f} | {failures:.1%} | {use:.0f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blades", type=int, default=250)
    parser.add_argument("--cracks", type=int, default=200)
    options = parser.parse_args()
    creep(options.blades, "steady inputs", {"simulation": {"inputs": STEADY}})
    creep(options.blades, "changing inputs", {})
    crack(options.cracks)
    print(f"\n{time.process_time():.0f} s of CPU in all")
