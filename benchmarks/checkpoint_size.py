"""The size of a simulated e-bike's stored record as it ages, with a sample every 10 s."""

import argparse
from collections import defaultdict
from statistics import fmean

from pfstream import Tracker, load_model
from pfstream.service.assets.record import AssetState, write_record
from pfstream.simulation import simulate_cycles

# The cluster's default, `store.checkpoint_samples`.
SAMPLES_APART = 40


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=12)
    # A prediction's size does not depend on how often it is made, so this one makes few.
    model = load_model("ebike", {"simulation": {"step": 10}, "update": {"threshold": 0}})
    tracker, state, sizes = Tracker(model), AssetState(), defaultdict(list)
    for sample, truth in simulate_cycles(model, parser.parse_args().cycles):
        step = tracker.step(sample)
        state.health.add(step)
        if step.samples % SAMPLES_APART == 0:
            state.message = step.state_message()
            sizes[truth.number].append(len(write_record(step.samples, state, tracker, 0).blob) / 1000)
    for number, found in sizes.items():
        print(f"cycle {number}: mean {fmean(found):.0f} kB, at most {max(found):.0f} kB")


if __name__ == "__main__":
    main()
