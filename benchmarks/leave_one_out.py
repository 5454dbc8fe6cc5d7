"""Fit each measured fleet without one unit, foretell that unit's failure, and so on for every failed unit.

python benchmarks/leave_one_out.py [--data FOLDER] [--kind KIND] [--units N] [FLEET ...]
"""

import argparse
import os
from pathlib import Path

import numpy as np

from pfstream.fitting.kinds import FITTERS
from pfstream.fitting.outcome import Life, decide
from pfstream.fitting.trial import Figures, judge, samples_of
from pfstream.ingest.logs import LogOptions, read_runs
from pfstream.model import build_model

# Files, the column, the threshold, and the kind that an engineer would choose.
FLEETS = {
    "capacitors": ("other/capacitors.csv", "capacitance_loss_pct", 20.0, "capacitor"),
    "lasers": ("other/gaas_laser.csv", "current_increase_pct", 10.0, "linear"),
    "alloy-a": ("other/alloy_a.csv", "crack_mm", 40.64, "crack"),
    "virkler": ("crack/virkler/fit_*.csv", "crack_mm", 49.8, "crack"),
}


def left_out(lives: list[Life], kind: str, threshold: float, units: int | None) -> list[Figures]:
    rng, figures = np.random.default_rng(0), []
    for life in (life for life in lives if life.failed):
        others = [other for other in lives if other is not life]
        chosen = [others[k] for k in sorted(rng.permutation(len(others))[:units])]
        model = build_model(FITTERS[kind](chosen, threshold).model, kind)
        figures.append(judge(model, samples_of(life.run), life.end))
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fleets", nargs="*", metavar="FLEET", default=list(FLEETS), help=", ".join(FLEETS))
    parser.add_argument("--data", type=Path, default=os.environ.get("PFSTREAM_DATA", "../shared/data"))
    parser.add_argument("--kind", help="fit this kind instead")
    parser.add_argument("--units", type=int, help="fit on only this many of the other units")
    args = parser.parse_args()
    print("| Fleet | Kind | Failed / units | Error | Coverage | Interval score |\n|---|---|---|---|---|---|")
    for name in args.fleets:
        pattern, column, threshold, kind = FLEETS[name]
        runs = read_runs(sorted(args.data.glob(pattern)), options=LogOptions({"value": column}))
        lives = [decide(run, "value", threshold) for run in runs]
        figures = left_out(lives, args.kind or kind, threshold, args.units)
        error, coverage, interval = Figures.mean(figures)
        cells = f"{len(figures)} / {len(lives)} | {error:.1%} | {coverage:.2f} | {interval:.1%}"
        print(f"| {name} | `{args.kind or kind}` | {cells} |", flush=True)


if __name__ == "__main__":
    main()
