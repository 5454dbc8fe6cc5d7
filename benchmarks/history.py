"""What an asset's history and record cost, in time for each sample and in room. The data is simulated.

python benchmarks/history.py
"""

import json
import sys
import time
import zlib
from itertools import islice

from pfstream import Tracker, load_model, simulate
from pfstream.service.assets.history import HistoryWriter

SAMPLES = 1500


def measure(name: str) -> None:
    model, writer, rows = load_model(name), HistoryWriter(), {}
    tracker, tracking, writing, count = Tracker(model), 0.0, 0.0, 0
    for sample in islice(simulate(model), SAMPLES):
        began = time.process_time()
        step = tracker.step(sample)
        between = time.process_time()
        writer.add_step(step)
        rows |= writer.take_rows()
        tracking, writing, count = (
            tracking + between - began,
            writing + time.process_time() - between,
            count + 1,
        )
    states = [row for row in rows.values() if row.series == "states"]
    size, packed = sum(len(row.body) for row in states), len(zlib.compress(json.dumps(states).encode()))
    figures = 1e6 * tracking / count, 1e6 * writing / count, size / len(states), packed / len(states)
    print(f"| `{name}` |", " | ".join(f"{figure:,.0f}" for figure in figures), "|")


if __name__ == "__main__":
    print("| Model | Tracker, µs a sample | History, µs a sample | Bytes a state | Compressed |")
    for name in sys.argv[1:] or ("ebike", "linear"):
        measure(name)
