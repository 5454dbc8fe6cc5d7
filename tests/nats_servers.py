"""A whole cluster on loopback, with simulated assets to feed it and the faults that it must survive."""

import asyncio
import itertools
import json
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import nats
from prometheus_client.parser import text_string_to_metric_families
from servers import HOST, LOGIN, Daemon, Listener, Mosquitto, free_port, require_program, wait_until

from pfstream.ingest.live.payloads import read_sample, split_records, write_samples
from pfstream.model import MODEL_SECTIONS, load_model
from pfstream.sample import Sample
from pfstream.settings import parse_overrides
from pfstream.simulation import simulate
from pfstream.tracker import Tracker
from pfstream.tracker.results import encode

SEED = 7


class NatsServers:
    def __init__(self, folder: Path, count: int, settings: str = "") -> None:
        beside = Path(sys.executable).with_name("nats-server")
        self.program = beside if beside.exists() else require_program("nats-server", "nats-server")
        self._folder = folder
        self.ports = {f"n{number}": free_port() for number in range(count)}
        self.urls = [f"nats://{HOST}:{port}" for port in self.ports.values()]
        self.processes: dict[str, subprocess.Popen] = {}
        routes = {name: f"{HOST}:{free_port()}" for name in self.ports}
        for name, port in self.ports.items():
            text = f'server_name: {name}\nlisten: "{HOST}:{port}"\n{settings}\n'
            text += f'jetstream {{store_dir: "{folder / name}"}}\n'
            if count > 1:
                others = json.dumps([f"nats://{route}" for route in routes.values()])
                text += f'cluster {{name: test, listen: "{routes[name]}", routes: {others}}}\n'
            (folder / f"{name}.conf").write_text(text)

    def start(self) -> None:
        """Those that are not running."""
        for name in self.ports.keys() - self.processes.keys():
            command = [self.program, "-c", f"{name}.conf", "-l", f"{name}.log"]
            self.processes[name] = subprocess.Popen(command, cwd=self._folder)

    def kill(self, *names: str) -> None:
        for name in names or list(self.processes):
            process = self.processes.pop(name)
            process.kill()
            process.wait()

    def ask(self, question):
        """Await `question(jetstream)`."""

        async def connected():
            urls = [f"nats://{HOST}:{self.ports[running]}" for running in self.processes]
            async with await nats.connect(urls) as client:
                return await question(client.jetstream())

        return asyncio.run(connected())

    def stream(self, name: str, subjects: str | None = None):
        async def describe(js):
            with suppress(nats.errors.Error):
                return await js.stream_info(name, subjects)

        return wait_until(lambda: self.ask(describe), f"the stream {name}")


class Rig:
    """Mosquitto and NATS. `bridge` and `worker` start the roles."""

    def __init__(self, folder: Path, servers=3, model="ebike", settings=(), nats_settings="") -> None:
        self.folder, self.model = folder, model
        for_model = {key: table for key, table in parse_overrides(settings).items() if key in MODEL_SECTIONS}
        self.loaded_model = load_model(model, for_model)
        self.nats = NatsServers(folder, servers, nats_settings)
        self.mosquitto = Mosquitto(folder, as_shipped=True)
        self.bridges: list[Daemon] = []
        self.workers: list[Daemon] = []
        self._settings = [word for setting in settings for word in ("--set", setting)]
        self._cleanup = ExitStack()

    def __enter__(self) -> "Rig":
        with self._cleanup:
            self._cleanup.callback(self.nats.kill)
            self._cleanup.callback(self.mosquitto.stop)
            self.mosquitto.start()
            self.listener = Listener(self.mosquitto.port, "#", LOGIN)
            self._cleanup.callback(self.listener.close)
            self._cleanup = self._cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def bridge(self, *arguments: object, **options) -> Daemon:
        return self._launch(self.bridges, "bridge", "--broker", self.mosquitto.url, *arguments, **options)

    def worker(self, *arguments: object, **options) -> Daemon:
        return self._launch(
            self.workers, "worker", "--model", self.model, "--seed", SEED, *arguments, **options
        )

    def wait_online(self) -> None:
        wait_until(lambda: self.listener.texts("pfstream/status")[-1:] == ["online"], "a bridge")

    def wait_balanced(self) -> None:
        total = int(self.nats.stream("pfstream_journal").config.metadata["partitions"])

        def is_balanced() -> bool:
            shares = [partitions_of(worker) for worker in self.workers]
            sizes = [len(share) for share in shares]
            return max(sizes) - min(sizes) <= 1 and sum(sizes) == len(set().union(*shares)) == total

        wait_until(lambda: time.sleep(0.1) or is_balanced(), "even shares of the partitions")

    def _launch(self, roles: list[Daemon], command: str, *arguments: object, **options) -> Daemon:
        role = Daemon(
            self.folder, command, "--nats", ",".join(self.nats.urls), *self._settings, *arguments, **options
        )
        self._cleanup.callback(role.kill)
        roles.append(role)
        return role


def partitions_of(role: Daemon) -> set[str]:
    samples = (
        s for family in text_string_to_metric_families(role.get("/metrics")[1]) for s in family.samples
    )
    return {
        sample.labels["partition"] for sample in samples if sample.name == "pfstream_partition_lag_seconds"
    }


class Devices:
    """Simulated assets, each sending one sample to a message. Without `life`, each has a ride of its own."""

    def __init__(self, rig: Rig, names: list[str], life: Sequence[Sample] = ()) -> None:
        self._listener, self._model = rig.listener, rig.loaded_model
        self._lives = {name: iter(life or simulate(self._model, seed)) for seed, name in enumerate(names)}
        self.sent: dict[str, list[str]] = {name: [] for name in names}
        self.counts: dict[str, list[int]] = {name: [0] for name in names}
        """The `samples` of each state that was heard."""
        self._states: dict[str, dict] = {}
        self._read = 0
        self._offline = {name: (Tracker(self._model, asset=name, seed=SEED), []) for name in names}
        self._replayed = dict.fromkeys(names, 0)

    def send(self, each: int) -> None:
        for _, (name, life) in itertools.product(range(each), self._lives.items()):
            self.sent[name].append(write_samples([next(life)]))
            last = self._listener.client.publish(f"pfstream/{name}/sample", self.sent[name][-1], qos=1)
        last.wait_for_publish(60)

    def behind(self) -> int:
        """How many samples have yet to show in a state."""
        for topic, text in self._listener.heard[self._read :]:
            self._read += 1
            if topic.endswith("/state") and text:
                state = json.loads(text)
                self._states[state["asset"]] = state
                self.counts[state["asset"]].append(state["samples"])
        return sum(max(len(sent) - self.counts[name][-1], 0) for name, sent in self.sent.items())

    def wait_caught_up(self) -> None:
        while behind := self.behind():
            wait_until(lambda: self.behind() < behind, f"the states of {behind} more samples")

    def differing(self) -> list[str]:
        """The assets whose last state or predictions are not those of an offline replay."""
        self.wait_caught_up()
        heard: dict[str, dict[str, None]] = {}
        for topic, text in list(self._listener.heard):
            if topic.endswith("/prediction") and text:
                heard.setdefault(topic.split("/")[1], {})[text] = None
        found = {name: (self._states[name], list(heard.get(name, ()))) for name in self.sent}
        return [name for name in self.sent if found[name] != self._replay(name)]

    def _replay(self, name: str) -> tuple[dict, list[str]]:
        tracker, predictions = self._offline[name]
        for text in self.sent[name][self._replayed[name] :]:
            (record,) = split_records(text.encode())
            step = tracker.step(read_sample(record, self._model.fields, 0.0))
            predictions += [encode(step.prediction_message())] if step.predicted else []
            self._replayed[name] += 1
        return json.loads(encode(tracker.last.state_message())), predictions


# Each fault strikes, and returns what puts the cluster back as it was, once the assets have resumed.
Repair = Callable[[], object]


def kill_a_worker(rig: Rig) -> Repair:
    rig.workers.pop(0).kill()
    return rig.wait_balanced


def add_a_worker(rig: Rig) -> Repair:
    rig.worker()
    return rig.wait_balanced


def freeze_a_worker(rig: Rig) -> Repair:
    frozen = rig.workers.pop(0)
    frozen.process.send_signal(signal.SIGSTOP)

    def thaw() -> None:
        rig.wait_balanced()
        frozen.process.send_signal(signal.SIGCONT)
        wait_until(lambda: "partition lost" in frozen.log, "the thawed worker to be fenced")
        rig.workers.append(frozen)
        rig.wait_balanced()

    return thaw


def kill_the_leader(rig: Rig) -> Repair:
    rig.nats.kill(wait_until(lambda: rig.nats.stream("pfstream_journal").cluster.leader, "a leader"))
    return rig.nats.start


def kill_the_bridge(rig: Rig) -> Repair:
    (active,) = (bridge for bridge in rig.bridges if bridge.metric("pfstream_cluster_active", role="bridge"))
    rig.bridges.remove(active)
    active.kill()
    return rig.wait_online


FAULTS = (kill_a_worker, add_a_worker, freeze_a_worker, kill_the_bridge, kill_the_leader)


def suffer(fault: Callable[[Rig], Repair], rig: Rig, devices: Devices, each: int) -> float:
    """Strike in mid-stream. Returns the seconds until every asset had caught up with samples sent later."""
    devices.send(each)
    began, repair = time.monotonic(), fault(rig)
    devices.send(each)
    devices.wait_caught_up()
    seconds = time.monotonic() - began
    repair()
    devices.send(each)
    devices.wait_caught_up()
    return seconds
