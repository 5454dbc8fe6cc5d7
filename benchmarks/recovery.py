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

from pfstream.service.config import Config, Flags, load_config
from pfstream.service.follower import Follower
from pfstream.service.inbox import Delivery
from pfstream.service.state_dir import claim
from pfstream.service.store import Store
from pfstream.service.turns import Turn

CHEAP = ["filter.particles=50", "prediction.steps=10", "prediction.paths=50", "update.least_age_samples=5000"]
AT_ONCE = 1000
# Every recovery replays as many, so that only the journal's length differs.
AFTER_CHECKPOINT = 200


def journal(store: Store, numbers: range) -> None:
    noise = random.Random(numbers.start)
    records = ({"t": n * 1e-4, "value": n * 2.5e-7 + noise.gauss(0, 0.02)} for n in numbers)
    store.append([("pump", Delivery("sample", json.dumps(r).encode(), time.time())) for r in records])


def catch_up(follower: Follower, *, saving: bool) -> int:
    turns: list[Turn] = []
    accepted, has_more = 0, True
    while has_more:
        done = follower.work(turns if saving else ())
        turns, has_more = done.turns, done.has_more
        accepted = done.reports[-1].accepted if done.reports else accepted
    follower.work(turns if saving else ())
    return accepted


def recovery_seconds(config: Config, samples: int) -> float:
    began = time.process_time()
    with closing(Store(config.state_dir)) as store:
        assert catch_up(Follower(store, config), saving=False) == samples
    return time.process_time() - began


def main(most: int) -> None:
    with tempfile.TemporaryDirectory() as name, claim(Path(name)), closing(Store(Path(name))) as store:
        config = load_config(None, Flags(model="linear", assignments=CHEAP, state_dir=Path(name)))
        done, size = 0, 10_000
        print("  samples  recovery (CPU ms)  peak memory (MiB)  store (MB)")
        while size <= most:
            follower, saved_at = Follower(Store(Path(name), durable=False), config), size - AFTER_CHECKPOINT
            for first in range(done, saved_at, AT_ONCE):
                journal(store, range(first, min(first + AT_ONCE, saved_at)))
                catch_up(follower, saving=True)
            follower.close([], all_published=True)
            journal(store, range(saved_at, size))
            seconds = statistics.median(recovery_seconds(config, size) for _ in range(9))
            memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            disk = sum(file.stat().st_size for file in Path(name).iterdir()) / 1e6
            print(f"{size:9,}  {1000 * seconds:17.0f}  {memory:17.0f}  {disk:10.0f}", flush=True)
            done, size = size, size * 10


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
