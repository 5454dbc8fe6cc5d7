"""A fleet of simulated e-bikes at 1 Hz, through Mosquitto on loopback, into `pfstream run`. Linux only.

    python benchmarks/load.py --assets 1000 --workers 2

One asset rides alone at first. Most of the rest join one by one; then a crowd joins within one second, and
so comes to predict within one second. A sample's delay runs from when it was due to be sent until a state
that includes it is back from the broker. The broker has the settings of deploy/mosquitto.
"""

import argparse
import itertools
import os
import re
import select
import socket
import statistics
import sys
import tempfile
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pfstream import load_model, simulate
from pfstream.ingest.live.payloads import write_samples

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
from servers import HOST, LOGIN, Daemon, Mosquitto

MOST_ASSETS, MOST_SECONDS = 10_000, 1800
RIDES = 50
TICK_SECONDS, DRAIN_SECONDS = 0.01, 10
SPANS = 8
STATE = re.compile(rb'"asset":"bike(\d+)","t":[^,]*,"samples":(\d+)')


class Client:
    """Just enough of MQTT 3.1.1. A full client would take much of a core from the daemon."""

    def __init__(self, port: int) -> None:
        self._socket = socket.create_connection((HOST, port), timeout=DRAIN_SECONDS)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._heard, self._ids = b"", itertools.cycle(range(1, 2**16))
        login = b"".join(map(_text, ("load", *LOGIN)))
        self._socket.sendall(_packet(0x10, _text("MQTT") + b"\x04\xc2\0\0" + login))
        self._socket.sendall(_packet(0x82, b"\0\1" + _text("pfstream/+/state") + b"\0"))

    def publish(self, messages: list[tuple[str, bytes]]) -> None:
        """At QoS 1."""
        bodies = (_text(topic) + next(self._ids).to_bytes(2) + payload for topic, payload in messages)
        self._socket.sendall(b"".join(_packet(0x32, body) for body in bodies))

    def states(self) -> Iterator[tuple[int, int]]:
        """The asset and the count of samples in each state that has come."""
        while select.select([self._socket], [], [], 0)[0]:
            if not (chunk := self._socket.recv(2**20)):
                sys.exit("the broker hung up")
            self._heard += chunk
        whole, mark, rest = self._heard.rpartition(b'"status"')
        self._heard = mark + rest
        for asset, samples in STATE.findall(whole):
            yield int(asset), int(samples)

    def close(self) -> None:
        self._socket.close()


def _text(text: str) -> bytes:
    return len(text).to_bytes(2) + text.encode()


def _packet(kind: int, body: bytes) -> bytes:
    high, low = divmod(len(body), 128)
    return bytes([kind, low | 128, high] if high else [kind, low]) + body


class Usage(NamedTuple):
    cpu_seconds: float
    resident_mib: float

    @classmethod
    def of(cls, pid: int) -> "Usage":
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        ticks, pages = int(fields[11]) + int(fields[12]), int(fields[21])
        return cls(ticks / os.sysconf("SC_CLK_TCK"), pages * os.sysconf("SC_PAGE_SIZE") / 2**20)


class Moment(NamedTuple):
    sent: int
    usage: dict[str, Usage]

    @property
    def resident_mib(self) -> float:
        return sum(use.resident_mib for name, use in self.usage.items() if name.startswith(("daem", "work")))


class Plan:
    """When each asset sends its first sample, in seconds from the start."""

    def __init__(self, assets: int, seconds: int, crowd: float) -> None:
        self.seconds = seconds
        at_once = min(round(assets * crowd), assets - 1)
        self.all_joined = seconds // 4 + 1
        steady = assets - at_once
        joins = [number * (self.all_joined - 1) // steady for number in range(steady)]
        joins += [self.all_joined - 1] * at_once
        phases = np.random.default_rng(0).random(assets)
        self.starts: list[float] = (joins + phases).tolist()
        model = load_model("ebike")
        lives = (itertools.islice(simulate(model, seed), seconds) for seed in range(min(RIDES, assets)))
        self.rides = [[write_samples([sample]).encode() for sample in life] for life in lives]

    def samples(self) -> Iterator[tuple[float, int, bytes]]:
        """When each is due, and from whom, in order."""
        by_phase = sorted(range(len(self.starts)), key=lambda asset: self.starts[asset] % 1)
        for second, asset in itertools.product(range(self.seconds), by_phase):
            ride, start = self.rides[asset % len(self.rides)], self.starts[asset]
            if 0 <= (number := second - int(start)) < len(ride):
                yield start + number, asset, ride[number]


def ride_alone(client: Client, plan: Plan, daemon: Daemon) -> None:
    """One asset, until it has predicted."""
    client.publish([(f"pfstream/bike{MOST_ASSETS}/sample", payload) for payload in plan.rides[0]])
    deadline = time.monotonic() + DRAIN_SECONDS
    while (MOST_ASSETS, len(plan.rides[0])) not in list(client.states()):
        if time.monotonic() > deadline:
            sys.exit(f"the daemon gave no state:\n{daemon.log}")
        time.sleep(TICK_SECONDS)


def drive(client: Client, plan: Plan, pids: dict[str, int]) -> tuple[np.ndarray, list[Moment]]:
    """Rows of due time, asset and delay, which is infinite if no state came; and a moment each second."""
    waiting, answered = [deque[float]() for _ in plan.starts], [0] * len(plan.starts)
    rows: list[tuple[float, int, float]] = []
    moments: list[Moment] = []
    samples, sent, began = plan.samples(), 0, time.monotonic()
    coming = next(samples, None)
    while (now := time.monotonic() - began) < plan.seconds + DRAIN_SECONDS:
        while len(moments) <= min(now, plan.seconds):
            moments.append(Moment(sent, {name: Usage.of(pid) for name, pid in pids.items()}))
        if now >= plan.seconds and len(rows) == sent and not coming:
            break
        due = []
        while coming and coming[0] <= now:
            when, asset, payload = coming
            waiting[asset].append(when)
            due.append((f"pfstream/bike{asset}/sample", payload))
            coming = next(samples, None)
        client.publish(due)
        sent += len(due)
        for asset, count in client.states():
            while asset < MOST_ASSETS and answered[asset] < count:
                answered[asset] += 1
                when = waiting[asset].popleft()
                rows.append((when, asset, time.monotonic() - began - when))
        time.sleep(TICK_SECONDS)
    rows += [(when, asset, np.inf) for asset, times in enumerate(waiting) for when in times]
    return np.array(rows), moments


def measure(plan: Plan, workers: int) -> tuple[np.ndarray, list[Moment], float]:
    """What `drive` gives, and the number of predictions."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pfstream-load-")))
        broker = Mosquitto(folder, as_shipped=True)
        stack.callback(broker.stop)
        broker.start()
        daemon = Daemon(folder, "run", "--model", "ebike", "--broker", broker.url, "--workers", workers)
        stack.callback(daemon.kill)
        pid = daemon.wait_ready().process.pid
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        pids = {"daemon": pid, **{f"workers {n}": int(child) for n, child in enumerate(children)}}
        pids |= {"Mosquitto": broker.process.pid, "generator": os.getpid()}
        stack.callback((client := Client(broker.port)).close)
        ride_alone(client, plan, daemon)
        rows, moments = drive(client, plan, pids)
        return rows, moments, daemon.metric("pfstream_prediction_duration_seconds_count") or 0.0


def figures(plan: Plan, rows: np.ndarray, moments: list[Moment], predictions: float) -> dict[str, str]:
    due, _, delay = rows.T
    first, half, last = moments[0], moments[len(moments) // 2], moments[-1]
    further = (last.resident_mib - first.resident_mib) / len(plan.starts)
    apart = ", ".join(f"{use.resident_mib:.0f}" for use in list(first.usage.values())[:-2])
    spent = Counter[str]()
    for name, use in last.usage.items():
        spent[name.split()[0]] += (use.cpu_seconds - half.usage[name].cpu_seconds) / (last.sent - half.sent)
    return {
        "Answered within 1 s, once all have joined": _in_time(delay[due >= plan.all_joined]),
        "Resident for each further asset": f"{further:.2f} MiB",
        "Answered within 1 s, from the start": _in_time(delay),
        "Answered within 1 s, in the second half": _in_time(delay[due >= plan.seconds / 2]),
        "Samples sent; never answered": f"{len(rows):,}; {np.isinf(delay).sum():,}",
        "Predictions": f"{predictions:,.0f}",
        "CPU for each sample, in the second half": f"{spent.total() * 1e3:.2f} ms",
        f"Of that: {'; '.join(spent)}": "; ".join(f"{each * 1e3:.2f}" for each in spent.values()) + " ms",
        "Resident with one asset": f"{first.resident_mib:.0f} MiB ({apart})",
    }


def over_time(plan: Plan, rows: np.ndarray, moments: list[Moment]) -> Iterator[tuple[str, ...]]:
    due, _, delay = rows.T
    edges = sorted({round(plan.seconds * part / SPANS) for part in range(SPANS + 1)})
    for start, end in itertools.pairwise(edges):
        if not len(delays := np.sort(delay[(due >= start) & (due < end)])):
            continue
        before, after = moments[start], moments[end]
        cpu = sum(use.cpu_seconds - before.usage[name].cpu_seconds for name, use in after.usage.items())
        lags = statistics.median_high(delays), delays[int(0.99 * len(delays))], delays[-1]
        yield (
            f"{start} to {end}",
            f"{len(delays) / (end - start):,.0f}",
            *(f"{1000 * lag:,.0f}" for lag in lags),
            f"{cpu / (end - start):.2f}",
            f"{after.resident_mib:.0f}",
        )


def _in_time(delays: np.ndarray) -> str:
    return f"{np.floor(1e4 * np.mean(delays <= 1)) / 100:.2f}%" if len(delays) else "no samples"


def print_table(headings: tuple[str, ...], rows: list[tuple[str, ...]]) -> None:
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    print(*(f"| {' | '.join(row)} |" for row in rows), sep="\n", end="\n\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--assets", type=int, default=1000, help="default 1000")
    parser.add_argument("--seconds", type=int, default=120, help="default 120")
    parser.add_argument("--workers", type=int, default=2, help="default 2")
    parser.add_argument("--crowd", type=float, default=0.2, help="the share that joins at once; default 0.2")
    given = parser.parse_args()
    if not (
        1 <= given.assets < MOST_ASSETS and 12 <= given.seconds <= MOST_SECONDS and 0 <= given.crowd <= 1
    ):
        parser.error(f"give 1 to {MOST_ASSETS - 1} assets, 12 to {MOST_SECONDS} s, and a crowd from 0 to 1")
    plan = Plan(given.assets, given.seconds, given.crowd)
    rows, moments, predictions = measure(plan, given.workers)
    found, spans = figures(plan, rows, moments, predictions), list(over_time(plan, rows, moments))
    title = f"{given.assets:,} simulated assets, `--workers {given.workers}`, {given.seconds} s"
    print_table((title, "Measured"), list(found.items()))
    lags = "Median lag, ms", "99th percentile", "Worst"
    print_table(("Seconds", "Samples a second", *lags, "Cores busy", "Resident, MiB"), spans)


if __name__ == "__main__":
    main()
