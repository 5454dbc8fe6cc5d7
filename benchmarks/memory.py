"""What one more simulated e-bike holds in memory as it ages, in a worker and in the daemon.

    python benchmarks/memory.py

It counts the bytes of all the objects that a second asset adds, at a sample a second. Resident memory is a
little more, because the allocator leaves gaps: load.py measures that, for a fleet's first two minutes.
"""

import gc
import itertools
import pickle
import sys
from collections.abc import Iterable
from types import FunctionType, ModuleType

import numpy as np
import structlog

from pfstream import Sample, load_model
from pfstream.dynamics.battery.table import MOST_WHOLE, CurveTable
from pfstream.ingest.live.payloads import write_samples
from pfstream.service.config import Flags, load_config
from pfstream.service.mqtt.publisher import Publisher
from pfstream.service.storage.records import JournalEntry
from pfstream.service.workers.consumer import JournalConsumer
from pfstream.service.workers.executors import SummaryCodec
from pfstream.simulation import simulate_cycles

MODEL = load_model("ebike")
AGES = {"2 minutes": 120, "1 hour": 3600, "4 hours": 4 * 3600}


class Fleet:
    """A worker and the daemon's side of it, with a store and a broker that take everything at once."""

    def __init__(self) -> None:
        self._config = load_config(None, Flags(model="ebike"))
        self._consumer, self._packer = JournalConsumer(self._config), SummaryCodec()
        self._publisher, self._unpacker, self._summaries = Publisher(self._config), SummaryCodec(), {}
        self._positions = itertools.count(1)

    def ride(self, asset: str, samples: Iterable[Sample]) -> None:
        for sample in samples:
            entry = JournalEntry("sample", write_samples([sample]).encode(), sample.t, next(self._positions))
            self._consumer.deliver(asset, entry)
            while self._consumer.waiting:
                self._exchange()

    def bytes_held(self) -> np.ndarray:
        """By the worker, and by the daemon."""
        daemon = self._publisher, self._unpacker, self._summaries
        return np.array([size_of(self._consumer, self._packer), size_of(*daemon)])

    def _exchange(self) -> None:
        result = self._consumer.work()
        packed, result.summaries = [self._packer.pack(summary) for summary in result.summaries], []
        result, packed = pickle.loads(pickle.dumps((result, packed)))
        result.summaries = [self._unpacker.unpack(each, self._config.models) for each in packed]
        self._summaries |= {summary.asset: summary for summary in result.summaries}
        self._publisher.send(result)
        while outbox := self._publisher.outbox:
            next(outbox.next_batch(len(outbox)).__await__(), None)
            outbox.confirm()
        self._publisher.take_published()
        self._consumer.blocks.clear()
        self._consumer.history.clear()


def size_of(*roots: object) -> int:
    seen, waiting = {}, list(roots)
    while waiting:
        each = waiting.pop()
        if id(each) not in seen and not isinstance(each, type | ModuleType | FunctionType):
            seen[id(each)] = each
            waiting += [each.base] if isinstance(each, np.ndarray) else gc.get_referents(each)
    return sum(map(sys.getsizeof, seen.values()))


def crowd_out_tables() -> None:
    """As a fleet's other packs would, once they have curves of their own."""
    for _ in range(MOST_WHOLE):
        CurveTable().look_up(MODEL.dynamics.exact_curves, 0, np.zeros(9))


def main() -> None:
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    fleet, samples = Fleet(), (sample for sample, _ in simulate_cycles(MODEL, 100))
    fleet.ride("first", (sample for sample, _ in itertools.islice(simulate_cycles(MODEL, 1), 120)))
    crowd_out_tables()
    alone, sent = fleet.bytes_held(), 0
    print("| Samples of | Worker, MiB | Daemon, MiB | Both, MiB |\n|---|---|---|---|")
    for age, count in AGES.items():
        fleet.ride("second", itertools.islice(samples, count - sent))
        crowd_out_tables()
        (worker, daemon), sent = (fleet.bytes_held() - alone) / 2**20, count
        print(f"| {age} | {worker:.2f} | {daemon:.2f} | {worker + daemon:.2f} |")


if __name__ == "__main__":
    main()
