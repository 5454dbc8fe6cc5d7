"""A stream of samples, junk and resets, through a daemon that keeps being killed."""

import json
import random
import time
from pathlib import Path

from servers import LOGIN, Daemon, Listener, Mosquitto, wait_until

from pfstream import Sample, Tracker, load_model
from pfstream.ingest.live.payloads import RESET, write_samples
from pfstream.settings import parse_overrides
from pfstream.tracker.results import encode

SETTINGS = (
    "filter.particles=100",
    "prediction.steps=10",
    "prediction.paths=50",
    "update.least_age_samples=25",
)
CHEAP = ("--model", "linear", *(word for setting in SETTINGS for word in ("--set", setting)))
MODEL = load_model("linear", parse_overrides(SETTINGS))
JUNK = (b"\xff\xfe", b"{oops", b"[7]", b'{"t": 1, "value": "high"}', b"[" * 100)


def long_life(count: int, hours_apart: float = 0.25) -> list[Sample]:
    """Simulated: an indicator that drifts as the `linear` model expects."""
    noise = random.Random(0)
    times = (number * hours_apart for number in range(count))
    return [Sample(t, {"value": 0.0025 * t + noise.gauss(0, 0.02)}) for t in times]


def replayed(items: list[Sample | None]) -> dict[str, str]:
    """The last message of each type from a tracker on its own. None stands for a reset."""
    tracker = Tracker(MODEL, asset="p")
    for item in items:
        tracker.step(item) if item else tracker.reset()
    last = tracker.last
    prediction = {"prediction": encode(last.prediction_message())} if last.prediction else {}
    return {"state": encode(last.state_message()), **prediction}


class Ordeal:
    def __init__(self, broker: Mosquitto, folder: Path, chance: random.Random) -> None:
        self._broker, self._folder, self._chance = broker, folder, chance
        self._life, self._sent, self._junk = [], [], 0
        self._listener = Listener(broker.port, "pfstream/p/state", LOGIN)
        self._start()

    def kill_in_mid_stream(self) -> None:
        self._send(self._chance.randrange(20, 120))
        time.sleep(self._chance.uniform(0, 0.03))
        self._daemon.kill()
        self._send(40)
        self._start()

    def restart_broker_in_mid_stream(self) -> None:
        self._send(100)
        self._listener.close()
        self._broker.restart()
        self._listener = Listener(self._broker.port, "pfstream/p/state", LOGIN)
        self._send(40)
        self._daemon.wait_ready()

    def finish(self) -> tuple[dict[str, object], dict[str, object]]:
        """What the broker retains and the daemon counts, and what they should."""
        self._send(60, may_reset=False)
        offline = replayed(self._sent) | {"malformed": self._junk}
        wait_until(lambda: self._has_reached(json.loads(offline["state"])), "the last state")
        latecomer = Listener(self._broker.port, "pfstream/p/+", LOGIN)
        live = {kind: encode(latecomer.wait_for(f"pfstream/p/{kind}")) for kind in ("state", "prediction")}
        latecomer.close()
        refused = self._daemon.metric("pfstream_samples_refused_total", asset="p", reason="malformed")
        return live | {"malformed": refused}, offline

    def close(self) -> None:
        self._listener.close()
        self._daemon.kill()

    def _has_reached(self, final: dict) -> bool:
        states = self._listener.messages("pfstream/p/state")
        return bool(states) and states[-1]["samples"] >= final["samples"]

    def _start(self) -> None:
        where = "--broker", self._broker.url, "--state-dir", self._folder / "state"
        often = "--set", "store.checkpoint_samples=150"
        self._daemon = Daemon(self._folder, "run", *CHEAP, *where, *often)
        self._daemon.wait_ready()

    def _send(self, count: int, may_reset: bool = True) -> None:
        for _ in range(count):
            if self._chance.random() < 0.1:
                self._junk += 1
                self._listener.send("pfstream/p/sample", self._chance.choice(JUNK))
            if not self._life or (may_reset and self._chance.random() < 0.003):
                self._life = long_life(2000)[::-1]
                self._sent.append(None)
                self._listener.send("pfstream/p/command", RESET)
            self._sent.append(self._life.pop())
            self._listener.send("pfstream/p/sample", write_samples(self._sent[-1:]))
