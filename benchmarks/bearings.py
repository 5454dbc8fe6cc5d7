"""Remaining life of measured bearings, each predicted by a model learnt from the others.

    python benchmarks/bearings.py [--data FOLDER] [--seed N]

The baselines know only the other bearings' lifetimes and this one's age.
"""

import argparse
import math
from pathlib import Path
from statistics import NormalDist, fmean, median

import numpy as np
from public_data import add_data_option, data_folder

from pfstream.fitting.indicators.feature_runs import read_feature_runs
from pfstream.fitting.indicators.onset import fit_lifetimes
from pfstream.fitting.indicators.pca import learn_indicator
from pfstream.model import build_model
from pfstream.sample import Sample
from pfstream.tracker import Tracker

CHECKPOINTS = (0.6, 0.9)
LEVELS = (0.025, 0.5, 0.975)


def weibull(lives, age):
    return [fit_lifetimes(lives).quantile(level, age) for level in LEVELS]


def lognormal(lives, age):
    logs = NormalDist.from_samples(np.log(lives).tolist())
    gone = logs.cdf(math.log(age))
    return [math.exp(logs.inv_cdf(gone + (1 - gone) * level)) for level in LEVELS]


def interval_score(low, high):
    """Of an interval in lives, so that the truth is 1."""
    return high - low + 40 * max(low - 1, 1 - high, 0)


def phm_score(now, predicted):
    """The PHM 2012 challenge's: it halves for each 5% of the time left too late, or 20% too early."""
    early = 100 * (1 - predicted) / (1 - now)
    return 0.5 ** (early / 20 if early > 0 else -early / 5)


def summary(name, cases):
    now, low, middle, high = np.transpose(cases)
    figures = (
        f"{((low <= 1) & (high >= 1)).sum()} of {len(cases)}",
        f"{median(high):.2f}",
        f"{fmean(map(interval_score, low, high)):.2f}",
        f"{fmean(map(interval_score, low, np.minimum(high, 3))):.2f}",
        f"{fmean(abs(middle - 1)):.0%}",
        f"{fmean(map(phm_score, now, middle)):.2f}",
    )
    return f"| {name} | {' | '.join(figures)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add_data_option(parser)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    runs, section, _ = read_feature_runs(sorted(data_folder(arguments).glob("bearings/*.npz")))
    cases = {"pfstream": [], "Weibull lifetimes": [], "Lognormal lifetimes": []}
    print("| Bearing | Life (s) | Onset | At 60% | At 90% | PHM score at 60%, 90% |\n" + "|---" * 6 + "|")
    for run in runs:
        others, life = [other for other in runs if other is not run], run.t[-1]
        lives = np.array([other.t[-1] for other in others])
        tracker = Tracker(build_model(learn_indicator(others, section).model, run.name), seed=arguments.seed)
        steps = [
            tracker.step(Sample(t, {name: column[k] for name, column in run.values.items()}))
            for k, t in enumerate(run.t.tolist())
        ]
        for share in CHECKPOINTS:
            step = [step for step in steps if step.t <= share * life][-1]
            ends = step.remaining.shifted(step.t)
            answers = (ends.low, ends.median, ends.high), weibull(lives, step.t), lognormal(lives, step.t)
            for found, answer in zip(cases.values(), answers, strict=True):
                found.append(np.array([step.t, *answer]) / life)
        own = cases["pfstream"][-len(CHECKPOINTS) :]
        onsets = [f"{event.t / life:.0%}" for step in steps for event in step.events if event.name == "onset"]
        cells = [Path(run.name).stem.removeprefix("Bearing"), f"{life:,.0f}", ", ".join(onsets) or "none"]
        cells += [f"{middle:.2f} ({low:.2f} to {high:.2f})" for _, low, middle, high in own]
        cells.append(", ".join(f"{phm_score(now, middle):.2f}" for now, _, middle, _ in own))
        print(f"| {' | '.join(cells)} |", flush=True)
    print("\n| | Held | Median upper end | Interval score | Same, cut at 3 lives | Error | PHM score |")
    print("|---" * 7 + "|", *(summary(name, found) for name, found in cases.items()), sep="\n")


if __name__ == "__main__":
    main()
