"""The accuracy and coverage of the cycles left, on simulated fades and on measured histories of capacity.

    python benchmarks/life_cycles.py [DATA] [--packs N]

Answers are judged at 20, 40, 60, 80 and 90% of each life. The error and the interval's width are medians, as
shares of the life, over the answers that were given.
"""

import argparse
import time
from pathlib import Path

import numpy as np

from pfstream.learning.life import LifeForecast

PHASES = (0.2, 0.4, 0.6, 0.8, 0.9)
SHAPES = {
    "straight": lambda phase: phase,
    "square root": np.sqrt,
    "knee": lambda phase: 0.4 * phase + 0.6 * (np.maximum(phase - 0.6, 0) / 0.4) ** 2,
    "no fade": lambda phase: 0 * phase,
}


def simulated(shape, rng):
    """Estimates whose error settles from a wrong label, and then partly stays, wanders and scatters."""
    life, start = np.exp(rng.uniform(np.log(60), np.log(3000))), rng.uniform(0.85, 1.05)
    step = np.clip(life / 150 * rng.lognormal(0, 1), 0.2, 5)
    cycles = (step * rng.uniform(0.5, 2, int(life / step) + 1)).cumsum()
    cycles = cycles[cycles < life]
    least = np.exp(rng.uniform(np.log(0.01), np.log(0.04)))
    unsettled = 0.08**2 * 0.5 ** np.arange(len(cycles))
    error = (np.sqrt(-np.diff(unsettled, append=0)) * rng.standard_normal(len(cycles)))[::-1].cumsum()[::-1]
    stays, wanders, scatters = least * np.sqrt(rng.dirichlet([3, 2, 0.5]))
    kept, wander = np.exp(-1 / rng.uniform(3, 50)), rng.standard_normal(len(cycles))
    for k in range(1, len(cycles)):
        wander[k] = kept * wander[k - 1] + np.sqrt(1 - kept**2) * wander[k]
    error += stays * rng.standard_normal() + wanders * wander + scatters * rng.standard_normal(len(cycles))
    health = start - (start - 0.8) * shape(cycles / life)
    return cycles, health + error, np.sqrt(least**2 + unsettled), life, 0.8


def measured(cycles, health, level, sd):
    """The life ends at the first of three readings in a row at the level, or at a last one near it."""
    ended = np.flatnonzero(np.convolve(health <= level, np.ones(3), "valid") == 3)
    if len(ended) or health[-1] < level + 0.01:
        return [(cycles, health, np.full(len(cycles), sd), cycles[ended[0] if len(ended) else -1], level)]
    return []


def cells(folder, rated_ah, level, sd):
    tables = [np.loadtxt(path, delimiter=",", skiprows=1).T for path in sorted(folder.glob("*.csv"))]
    return [life for _, ah in tables for life in measured(ah.cumsum() / rated_ah, ah / rated_ah, level, sd)]


def discharges(path, rated_ah):
    t, current, _ = np.loadtxt(path, delimiter=",", skiprows=1).T
    is_on = current[1:] > 0.05 * rated_ah
    shares = np.bincount((np.diff(is_on, prepend=False) & is_on).cumsum(), is_on * current[1:] * np.diff(t))
    shares = shares[shares > 0.1 * 3600 * rated_ah] / (3600 * rated_ah)
    return shares.cumsum(), shares


def report(name, lives):
    rows, ever, began = [], 0, time.process_time()
    for seed, (cycles, health, sd, life, level) in enumerate(lives):
        forecast, answers = LifeForecast(level, np.random.default_rng(seed)), []
        for estimate in np.column_stack([cycles, health, sd])[cycles <= PHASES[-1] * life].tolist():
            forecast.add(*estimate)
            answers.append(forecast.remaining(estimate[0]))
        ever += any(answer and answer.high != 0 for answer in answers)
        for phase in PHASES:
            k = cycles.searchsorted(phase * life, side="right") - 1
            # An estimate at the level gives zeros by definition, so they are not a prediction.
            if k >= 0 and answers[k] and health[k] > level:
                _, median, low, high = (np.inf if figure is None else figure for figure in answers[k])
                left = life - cycles[k]
                rows.append([phase, left < low, left > high, abs(median - left) / life, (high - low) / life])
    line = f"{name:28} {ever:3}/{len(lives):<3} ever answered"
    if rows:
        phase, short, long, error, width = np.array(rows).T
        line += f"; by phase {' '.join(f'{np.sum(phase == each):2}' for each in PHASES)}"
        line += f"; coverage {1 - np.mean(short + long):.2f} (too hopeful {short.mean():.2f})"
        line += f"; error {np.median(error):.0%}; width {np.median(width):.0%}"
    print(f"{line}; {(time.process_time() - began) / len(lives):.1f} s a life", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="the folder of measured logs in CONTRIBUTING.md")
    parser.add_argument("--packs", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sd", type=float, nargs="+", default=[0.01], help="given with measured capacities")
    args = parser.parse_args()
    for number, (name, shape) in enumerate(SHAPES.items() if args.packs else ()):
        rng = np.random.default_rng([args.seed, number])
        report(f"simulated, {name}", [simulated(shape, rng) for _ in range(args.packs)])
    for sd in args.sd if args.data else ():
        cell = discharges(args.data / "lives/cell_35.csv", 1.1)
        report(f"CALCE CS2-35, sd {sd}", measured(*cell, 0.8, sd))
        report(f"NASA, sd {sd}", cells(args.data / "fade/nasa", 2.0, 0.7, sd))
        report(f"Severson, sd {sd}", cells(args.data / "fade/severson", 1.1, 0.8, sd))
