"""The CPU time of every feature of a 2,560-point window, against one real FFT of it.

python benchmarks/features.py
"""

import sys
import time
import timeit
from functools import partial

import numpy as np

from pfstream.indicators.features import FeatureSettings, features

POINTS, RATE_HZ, MOST_FFTS = 2560, 25_600.0, 100
SETTINGS = {
    "default": FeatureSettings(),
    "with a supply and two fault rates": FeatureSettings(
        supply_hz=50, faults_hz={"outer": 168, "inner": 222}
    ),
}


def microseconds(work, calls: int) -> float:
    return 1e6 * min(timeit.repeat(work, timer=time.process_time, number=calls, repeat=7)) / calls


def main() -> int:
    window = np.random.default_rng(0).standard_normal((1, POINTS))
    fft = microseconds(partial(np.fft.rfft, window[0]), 2000)
    print(f"one real FFT: {fft:.1f} µs")
    worst = 0.0
    for label, settings in SETTINGS.items():
        work = partial(features, window, RATE_HZ, settings)
        cost = microseconds(work, 100)
        print(f"{len(work())} features, {label}: {cost:.0f} µs, {cost / fft:.0f} FFTs (at most {MOST_FFTS})")
        worst = max(worst, cost / fft)
    return int(worst > MOST_FFTS)


if __name__ == "__main__":
    sys.exit(main())
