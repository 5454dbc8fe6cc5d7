"""How well does the model `rig` do with no history, on simulated lives of several shapes and on bearings?

Each life is judged at 40, 60, 70, 80, 90 and 95% of its length. A bearing's limit is three times the median
RMS of its first fifth. Its life ends when the median of five windows reaches that, or with its last one.

python benchmarks/one_rig.py [--lives N] [BEARING.npz ...]
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pfstream import Sample, Tracker, load_model, simulate
from pfstream.model import Model
from pfstream.simulation.shapes import SHAPES

SHARES = np.array([0.4, 0.6, 0.7, 0.8, 0.9, 0.95])


def judge(model: Model, life: Sequence[Sample]) -> list[tuple[float, ...]]:
    """For each share: whether there is a trend, the truth and the answer in lives, and the predictions."""
    tracker, end = Tracker(model, seed=1), life[-1].t
    steps = [tracker.step(sample) for sample in life]
    predictions = 100 * sum(step.predicted for step in steps) / len(steps)
    rows = []
    for step in (steps[round(share * (len(steps) - 1))] for share in SHARES):
        assert step.remaining
        answer = (math.inf if time is None else time / end for time in step.remaining[1:])
        rows.append((bool(step.trend), 1 - step.t / end, *answer, predictions))
    return rows


def line(name: str, rows: Sequence[tuple[float, ...]]) -> str:
    trend, truth, median, low, high, predictions = np.array(rows).T
    held, shown = np.mean((low <= truth) & (truth <= high)), trend > 0
    figures = [
        f"{np.median(each[shown]):.0%}" if shown.any() else "" for each in (abs(median - truth), high - low)
    ]
    return f"| {name} | {trend.mean():.2f} | {held:.2f} | {' | '.join(figures)} | {predictions.mean():.1f} |"


def bearing(path: Path) -> tuple[Model, list[Sample]]:
    with np.load(path) as file:
        t, rms = file["time_s"] - file["time_s"][0], file["signal"].astype(float).std(axis=1)
    limit = 3 * float(np.median(rms[: len(rms) // 5]))
    end = next((k for k in range(5, len(rms)) if np.median(rms[k - 5 : k]) >= limit), len(rms))
    life = [Sample(float(t[k]), {"rms": float(rms[k])}) for k in range(end)]
    return load_model("rig", {"hazard": {"threshold": limit}}), life


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("bearings", nargs="*", type=Path, metavar="BEARING.npz")
    parser.add_argument("--lives", type=int, default=8, help="of each shape")
    args = parser.parse_args()
    print("| Lives | With a trend | Coverage | Error | Width | Predictions for 100 samples |")
    print("|---" * 6 + "|")
    model = load_model("rig")
    for first, shape in enumerate(SHAPES if args.lives else ()):
        seeds = range(first, args.lives * len(SHAPES), len(SHAPES))
        rows = [row for seed in seeds for row in judge(model, list(simulate(model, seed)))]
        print(line(f"Simulated, {shape}", rows), flush=True)
    if args.bearings:
        print(line("Bearings", [row for path in args.bearings for row in judge(*bearing(path))]))


if __name__ == "__main__":
    main()
