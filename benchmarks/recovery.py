"""Recovery time and memory as the journal grows. Simulated data, a cheap model, and no broker.

python benchmarks/recovery.py [SAMPLES]
"""

import json
import random
import resource
import statistics
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

from pfstream.service.assets.output import AssetOutput
from pfstream.service.config import Config, Flags, load_config
from pfstream.service.storage.records import JournalEntry
from pfstream.service.storage.store import Store, claim
from pfstream.service.workers.store_worker import StoreWorker

CHEAP = ["filter.particles=50", "prediction.steps=10", "prediction.paths=50", "update.least_age_samples=5000"]
AT_ONCE = 1000
# Every recovery replays as many, so that only the journal's length differs.
AFTER_CHECKPOINT = 200


def journal(store: Store, numbers: range) -> None:
    noise = random.Random(numbers.start)
    records = ({"t": n * 1e-4, "value": n * 2.5e-7 + noise.gauss(0, 0.02)} for n in numbers)
    store.append([("pump", JournalEntry("sample", json.dumps(r).encode(), time.time())) for r in records])


def catch_up(worker: StoreWorker, *, saving: bool) -> int:
    outputs: list[AssetOutput] = []
    accepted, has_more = 0, True
    while has_more:
        done = worker.work(outputs if saving else ())
        outputs, has_more = done.outputs, done.has_more
        accepted = done.summaries[-1].accepted if done.summaries else accepted
    worker.work(outputs if saving else ())
    return accepted


def recovery_seconds(config: Config, samples: int) -> float:
    began = time.process_time()
    with closing(Store(config.state_dir)) as store:
        assert catch_up(StoreWorker(store, config), saving=False) == samples
    return time.process_time() - began


def main(most: int) -> None:
    with tempfile.TemporaryDirectory() as name, claim(Path(name)), closing(Store(Path(name))) as store:
        config = load_config(None, Flags(model="linear", assignments=CHEAP, state_dir=Path(name)))
        done, size = 0, 10_000
        print("  samples  recovery (CPU ms)  peak memory (MiB)  store (MB)")
        while size <= most:
            worker, saved_at = StoreWorker(Store(Path(name), durable=False), config), size - AFTER_CHECKPOINT
            for first in range(done, saved_at, AT_ONCE):
                journal(store, range(first, min(first + AT_ONCE, saved_at)))
                catch_up(worker, saving=True)
            worker.close([], all_published=True)
            journal(store, range(saved_at, size))
            seconds = statistics.median(recovery_seconds(config, size) for _ in range(9))
            memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            disk = sum(file.stat().st_size for file in Path(name).iterdir()) / 1e6
            print(f"{size:9,}  {1000 * seconds:17.0f}  {memory:17.0f}  {disk:10.0f}", flush=True)
            done, size = size, size * 10


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
