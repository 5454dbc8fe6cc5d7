"""The two examples of Baraldi's lecture on fault prognostics, on simulated lives.

    python benchmarks/creep_and_crack.py [--blades 250] [--cracks 200]

Creep: monthly readings, and the relative error and 68% coverage of the time left at set shares of each life.
Crack: ultrasonic inspections; the part is replaced when the newest advice falls before the next inspection.
"""

import argparse
import time

import numpy as np

from pfstream import Tracker, load_model
from pfstream.simulation import simulate_with_truth

SHARES = (0.1, 0.3, 0.5, 0.7, 0.9)
FAILURE_COST = 10.0
INTERVALS = (100, 50)


def life_of(model, seed):
    """The samples before the failure, and its time, which lies between the last two."""
    samples, states = zip(*simulate_with_truth(model, seed), strict=True)
    dynamics = model.dynamics
    levels = dynamics.quantity(dynamics.watched, np.array(states[-2:]).T, samples[-1].values)
    return samples[:-1], float(
        np.interp(model.settings.hazard.threshold, levels, [s.t for s in samples[-2:]])
    )


def creep(blades):
    model = load_model("creep", {"prediction": {"paths": 200, "steps": 40}})
    errors, covered = np.zeros((2, blades, len(SHARES)))
    for seed in range(blades):
        samples, end = life_of(model, seed)
        tracker = Tracker(model, seed=seed)
        steps = [tracker.step(sample) for sample in samples if sample.t <= SHARES[-1] * end]
        for column, share in enumerate(SHARES):
            step = next(step for step in reversed(steps) if step.t <= share * end)
            left = end - step.t
            errors[seed, column] = abs(step.remaining.median - left) / left
            covered[seed, column] = 0.16 <= step.risk(left) <= 0.84
    print(f"| Creep, {blades} lives |", *(f"{share:.0%} |" for share in SHARES), "Mean |")
    print("|---" * (len(SHARES) + 2) + "|")
    for label, table in (("Relative error", errors), ("68% coverage", covered)):
        overall = f"{table.mean():.3f} ± {table.mean(axis=1).std() / blades**0.5:.3f} |"
        print(f"| {label} |", *(f"{mean:.3f} |" for mean in table.mean(axis=0)), overall)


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
        "update": {"rule": "always", "warmup_samples": 1},
        "prediction": {"steps": 40},
    }
    model = load_model("crack-ultrasonic", settings)
    logs, ends = zip(*(life_of(model, seed) for seed in range(count)), strict=True)
    ends = np.array(ends)
    fixed = min(ends - 1e-6, key=lambda age: cost_rate(age, ends))
    policies = {"Run to failure": np.inf, f"Best fixed age in hindsight ({fixed:.0f} cycles)": fixed}
    for interval in INTERVALS:
        ages = [planned_age(model, samples, interval, seed) for seed, samples in enumerate(logs)]
        policies[f"Advice, inspected every {interval} cycles"] = np.array(ages)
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
    creep(options.blades)
    crack(options.cracks)
    print(f"\n{time.process_time():.0f} s of CPU in all")
