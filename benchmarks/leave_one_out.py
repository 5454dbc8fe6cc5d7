"""Fit each measured fleet without one unit, foretell that unit's failure, and so on for every failed unit.

python benchmarks/leave_one_out.py [--data FOLDER] [--kind KIND] [--units N] [FLEET ...]
"""

import argparse

import numpy as np
from public_data import add_data_option, data_folder

from pfstream.evaluation.scoring import Scores, mean_scores
from pfstream.fitting.kinds import FITTERS, Target
from pfstream.fitting.outcome import Life, decide
from pfstream.ingest.logs import LogOptions, read_runs

# Files, the column, the threshold, and the kind that an engineer would choose.
FLEETS = {
    "capacitors": ("other/capacitors.csv", "capacitance_loss_pct", 20.0, "capacitor"),
    "lasers": ("other/gaas_laser.csv", "current_increase_pct", 10.0, "linear"),
    "alloy-a": ("other/alloy_a.csv", "crack_mm", 40.64, "crack"),
    "virkler": ("crack/virkler/fit_*.csv", "crack_mm", 49.8, "crack"),
}


def left_out(lives: list[Life], kind: str, threshold: float, units: int | None) -> list[Scores]:
    rng, figures = np.random.default_rng(0), []
    for life in (life for life in lives if life.failed):
        others = [other for other in lives if other is not life]
        chosen = [others[k] for k in sorted(rng.permutation(len(others))[:units])]
        figures.append(Target.of(life, threshold).score(FITTERS[kind](chosen, threshold).model))
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fleets", nargs="*", metavar="FLEET", default=list(FLEETS), help=", ".join(FLEETS))
    add_data_option(parser)
    parser.add_argument("--kind", help="fit this kind instead")
    parser.add_argument("--units", type=int, help="fit on only this many of the other units")
    args = parser.parse_args()
    print("| Fleet | Kind | Failed / units | Error | Coverage | Interval score |\n|---|---|---|---|---|---|")
    for name in args.fleets:
        pattern, column, threshold, kind = FLEETS[name]
        runs = read_runs(sorted(data_folder(args).glob(pattern)), options=LogOptions({"value": column}))
        lives = [decide(run, "value", threshold) for run in runs]
        figures = left_out(lives, args.kind or kind, threshold, args.units)
        mean = mean_scores(figures)
        scores = f"{mean.error:.1%} | {mean.coverage:.2f} | {mean.interval_score:.1%}"
        cells = f"{len(figures)} / {len(lives)} | {scores}"
        print(f"| {name} | `{args.kind or kind}` | {cells} |", flush=True)


if __name__ == "__main__":
    main()
