"""Play a simulated year of 20 assets through Mosquitto twice: undisturbed, and with many `kill -9`s.

python benchmarks/year.py [WEEKS [KILLS]]

Both runs have the same reloads and renames at the same samples. It needs Linux, and exits 1 if a check fails.
"""

import json
import os
import random
import re
import shutil
import signal
import sqlite3
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import count, groupby, takewhile
from pathlib import Path
from typing import Any, NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from servers import LOGIN, PATIENCE_SECONDS, Daemon, Listener, Mosquitto, wait_until

from pfstream import Sample, load_model, simulate
from pfstream.ingest.live.payloads import RESET, write_samples
from pfstream.settings import parse_overrides
from pfstream.simulation import simulate_cycles

MODELS = Path(__file__).resolve().parent.parent / "models"
HOUR, WEEK = 3600, 7 * 86400
BATTERY_STEP_S, WEAR_STEP_H, RIDES_IN_A_LIFE = 300, 6, 20
WEEKS_BETWEEN_RELOADS = 2
# Predictions take most of the time, so they are few and coarse.
SETTINGS = (
    *("filter.particles=100", "prediction.steps=10", "prediction.paths=30"),
    *("update.threshold=0", "update.max_age_share=0.3", "update.least_age_samples=20"),
)
# Each is a share of the size at the start of the last quarter.
MOST_MEMORY_GROWTH = MOST_STORE_GROWTH = 0.05


class Kind(NamedTuple):
    model: str
    assets: int
    refitted: str
    """The parameter that a refit changes."""


KINDS = {
    "bike": Kind("ebike", 5, "capacity_ah"),
    "pump": Kind("linear", 9, "rate"),
    "fan": Kind("exponential", 6, "sigma"),
}
ASSETS = {f"{kind}{number}": kind for kind, each in KINDS.items() for number in range(each.assets)}


class Message(NamedTuple):
    second: float
    asset: str
    """Its first id."""
    sample: Sample | None = None
    """With neither this nor a new id, it is a reset, which comes just before the next sample."""
    new_id: str | None = None


def rides(asset: str, chance: random.Random) -> Iterator[Message]:
    """A ride each week. Half of the charges and rests are not logged."""
    unlogged = (f"simulation.ageing.unlogged_{what}=0.5" for what in ("charges", "rests"))
    model = load_model("ebike", parse_overrides([f"simulation.step={BATTERY_STEP_S}", *unlogged]))
    weeks = count(chance.randrange(5 * 24) * HOUR, WEEK)
    while True:
        life = simulate_cycles(model, RIDES_IN_A_LIFE + chance.randrange(5), chance.randrange(10**6))
        for _, cycle in groupby(life, lambda each: each[1].number):
            samples, start = [sample for sample, _ in cycle], next(weeks)
            for sample in samples:
                t = start + sample.t - samples[0].t
                yield Message(t, asset, Sample(t, sample.values))
        yield Message(start + WEEK, asset)


def lives(asset: str, chance: random.Random) -> Iterator[Message]:
    """One part after another. Half of the replacements come with a reset, and the rest must be noticed."""
    model = load_model(KINDS[ASSETS[asset]].model, parse_overrides([f"simulation.step={WEAR_STEP_H}"]))
    hours = count(chance.randrange(WEAR_STEP_H), WEAR_STEP_H)
    while True:
        for sample, t in zip(simulate(model, chance.randrange(10**6)), hours, strict=False):
            yield Message(t * HOUR, asset, Sample(t, sample.values))
        if chance.random() < 0.5:
            yield Message((t + WEAR_STEP_H) * HOUR, asset)


def script(weeks: int) -> list[list[Message]]:
    """Each week's messages. In every second week an asset gets a new id, or its first one back."""
    chance, messages = random.Random(0), []
    for asset, kind in ASSETS.items():
        stream = (rides if kind == "bike" else lives)(asset, random.Random(asset))
        messages += takewhile(lambda message: message.second < weeks * WEEK, stream)
    away: set[str] = set()
    for week in range(1, weeks, 2):
        away ^= {asset := chance.choice(list(ASSETS))}
        new_id = f"{asset}-week{week}" if asset in away else asset
        messages.append(Message((week + chance.random()) * WEEK, asset, new_id=new_id))
    messages.sort(key=lambda message: message.second)
    return [list(week) for _, week in groupby(messages, lambda message: message.second // WEEK)]


class Size(NamedTuple):
    """In MB, and then in rows."""

    memory: float
    store: float
    history: float
    log: float
    entries: int
    states: int
    events_and_runs: int


class Run:
    """One daemon's state folder and broker, and the devices and the operator that use them."""

    def __init__(self, folder: Path, broker: Mosquitto, is_disturbed: bool) -> None:
        self.sent, self.done, self.sizes = Counter[str](), Counter[str](), list[Size]()
        self.cpu_seconds = 0.0
        self._folder, self._broker, self._is_disturbed = folder, broker, is_disturbed
        self._chance = random.Random(1)
        self._ids, self._publications = {asset: asset for asset in ASSETS}, []
        self._listener = Listener(broker.port, "pfstream/+/event", LOGIN)
        self._listener.client.subscribe("pfstream/+/prediction", qos=1)
        for kind in KINDS:
            self._write_model(kind, 1.0)
        self._write_config("")
        self._start()
        self._daemon.wait_ready()

    def play(self, weeks: list[list[Message]], kills: int) -> None:
        """A fifth of the kills follow a rename or a reload at once. The rest come at random messages."""
        numbered = list(enumerate(message for week in weeks for message in week))
        renames = [number for number, message in numbered if message.new_id]
        reloads = range(WEEKS_BETWEEN_RELOADS, len(weeks), WEEKS_BETWEEN_RELOADS)
        at_rename, at_reload = (self._chance.sample(x, min(kills // 10, len(x))) for x in (renames, reloads))
        others = [number for number, message in numbered if not message.new_id]
        at_message = {*at_rename, *self._chance.sample(others, kills - len(at_rename) - len(at_reload))}
        numbers = count()
        for week, messages in enumerate(weeks):
            if week in reloads:
                self._reload(reloads.index(week), kills=week in at_reload)
            for message in messages:
                self._send(message)
                if next(numbers) in at_message:
                    self._wait_for_broker()
                    self._kill(within_s=0.05 if message.new_id else 0.5)
            self._catch_up()
            self.sizes.append(self._size())

    def results(self) -> dict[str, Any]:
        """All that a user can see at the end, and each distinct event and prediction that was published."""
        found: dict[str, Any] = {}
        for asset_id in self._ids.values():
            for part in "history", "record":
                found[f"{asset_id}/{part}"] = self._get(f"/api/assets/{asset_id}/{part}")
        found["overview"] = {each["asset"]: each | {"silent_seconds": 0} for each in self._get("/api/assets")}
        # A clean stop sends what is left, and its `offline` comes after all of that.
        self._listener.client.subscribe("pfstream/status", qos=1)
        wait_until(lambda: self._listener.texts("pfstream/status"), "the status")
        self._note_process()
        self._daemon.process.terminate()
        self._daemon.process.wait()
        wait_until(lambda: self._listener.texts("pfstream/status")[-1] == "offline", "the daemon's stop")
        for kind in "event", "prediction":
            texts = {text for topic, text in self._listener.heard if text and topic.endswith(f"/{kind}")}
            found[f"{kind}s"] = dict.fromkeys(sorted(texts), True)
        with closing(Listener(self._broker.port, "pfstream/+/+", LOGIN)) as latecomer:
            latecomer.send("pfstream/end/marker", "end")
            wait_until(lambda: latecomer.texts("pfstream/end/marker"), "the retained results")
            found["retained"] = dict(latecomer.heard[:-1])
        return found

    def close(self) -> None:
        self._listener.close()
        self._daemon.kill()

    def _start(self) -> None:
        cheap = (word for setting in SETTINGS for word in ("--set", setting))
        where = "--broker", self._broker.url, "--state-dir", "state"
        # Forking saves a second of imports at each start, but it would blur the memory.
        self._daemon = Daemon(self._folder, "run", "fleet.toml", *cheap, *where, forked=self._is_disturbed)

    def _kill(self, within_s: float) -> None:
        """It may be starting, recovering or tracking. The devices do not wait for it."""
        time.sleep(self._chance.uniform(0, within_s))
        self.done["kills before it was ready"] += self._daemon.get("/readyz")[0] != 200
        self._note_process()
        self._daemon.kill()
        self.done["kills"] += 1
        self._start()

    def _note_process(self) -> None:
        ticks = Path(f"/proc/{self._daemon.process.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        self.cpu_seconds += sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")
        self.done["tracebacks"] += self._daemon.log.count("Traceback")

    def _send(self, message: Message) -> None:
        topic = f"pfstream/{self._ids[message.asset]}/{'sample' if message.sample else 'command'}"
        if message.sample:
            self.sent[message.asset] += 1
            what, payload = "samples", write_samples([message.sample])
        elif message.new_id:
            self._ids[message.asset] = message.new_id
            what, payload = "renames", json.dumps({"command": "rename", "to": message.new_id})
        else:
            what, payload = "resets", RESET
        self.done[what] += 1
        self._publications.append(self._listener.client.publish(topic, payload, qos=1))

    def _wait_for_broker(self) -> None:
        while self._publications:
            self._publications.pop().wait_for_publish(PATIENCE_SECONDS)

    def _catch_up(self) -> None:
        """Fails unless each asset has counted every sample that the broker acknowledged, and only once."""
        self._wait_for_broker()
        self._daemon.wait_ready()
        wanted = {self._ids[asset]: samples for asset, samples in self.sent.items()}

        def counted() -> dict[str, int]:
            time.sleep(0.1)
            return {each["asset"]: each["samples"] for each in self._get("/api/assets")}

        with suppress(AssertionError):
            wait_until(lambda: counted() == wanted, "the samples")
            return
        sys.exit(f"{self._daemon.log[-3000:]}\nsent:    {wanted}\ncounted: {counted()}")

    def _reload(self, number: int, kills: bool) -> None:
        """In turn: a refitted model, a new setting of the daemon's, another refit, and a broken file."""
        settings = f"limits.assets = {100 + number}"
        is_refit, is_broken = number % 2 == 0, number % 4 == 3
        kind = list(KINDS)[number // 2 % len(KINDS)]
        changes = self._changes_of_model() + KINDS[kind].assets * is_refit
        if is_refit:
            self._write_model(kind, 1 + 0.01 * (number + 2) / 2 * (-1) ** (number // 2))
        self._write_config("oops" if is_broken else settings)
        answer = "the configuration is refused" if is_broken else "configuration reloaded"
        before = self._daemon.log.count(answer)
        self._daemon.process.send_signal(signal.SIGHUP)
        wait_until(lambda: self._daemon.log.count(answer) > before, answer)
        self.done.update({"reloads": 1, "refits": int(is_refit), "refused reloads": int(is_broken)})
        self._write_config(settings)
        if kills:
            self._kill(within_s=0.05)
        # The next samples wait, so that both runs change models at the same sample.
        wait_until(lambda: self._changes_of_model() == changes, "the refitted model")

    def _changes_of_model(self) -> int:
        return len({text for _, text in list(self._listener.heard) if '"model_changed"' in text})

    def _write_model(self, kind: str, factor: float) -> None:
        text = (MODELS / f"{KINDS[kind].model}.toml").read_text()
        line = re.compile(rf"^({KINDS[kind].refitted} = )(.*)", re.MULTILINE)
        text = line.sub(lambda found: f"{found[1]}{float(found[2]) * factor}", text)
        (self._folder / f"{kind}.toml").write_text(text)

    def _write_config(self, settings: str) -> None:
        # Staleness goes by the real clock. Kills are a few dozen samples of an asset apart.
        lines = [settings, "stale_after_s = 3600", "store.checkpoint_samples = 40", "store.journal_mb = 1"]
        lines += [f'assets."{kind}*".model = "{kind}.toml"' for kind in KINDS]
        (self._folder / "fleet.toml").write_text("\n".join(lines))

    def _get(self, path: str) -> Any:
        status, body = self._daemon.get(path)
        assert status == 200, f"{path}: {status} {body}"
        return json.loads(body)

    def _stored(self, query: str) -> int:
        address = f"{(self._folder / 'state' / 'store.sqlite').as_uri()}?mode=ro"
        with closing(sqlite3.connect(address, uri=True)) as store:
            return store.execute(query).fetchone()[0] or 0

    def _size(self) -> Size:
        resident = int(Path(f"/proc/{self._daemon.process.pid}/statm").read_text().split()[1])
        page = self._stored("PRAGMA page_size") / 1e6
        return Size(
            resident * os.sysconf("SC_PAGE_SIZE") / 1e6,
            page * self._stored("PRAGMA page_count"),
            page * self._stored("SELECT pages FROM sizes WHERE name = 'history'"),
            (self._folder / "state" / "store.sqlite-wal").stat().st_size / 1e6,
            self._stored("SELECT count(*) FROM journal"),
            self._stored("SELECT count(*) FROM history WHERE series = 'states'"),
            self._stored("SELECT count(*) FROM history WHERE series IN ('events', 'runs')"),
        )


def play(folder: Path, weeks: list[list[Message]], kills: int) -> tuple[Run, dict[str, Any]]:
    began = time.monotonic()
    folder.mkdir()
    broker = Mosquitto(folder, as_shipped=True)
    try:
        broker.start()
        with closing(Run(folder, broker, is_disturbed=kills > 0)) as run:
            run.play(weeks, kills)
            results = run.results()
    finally:
        broker.stop()
        shutil.rmtree(folder)
    print(", ".join(f"{number:,} {what}" for what, number in run.done.items()))
    print(f"{time.monotonic() - began:.0f} s, with {run.cpu_seconds:.0f} s of the daemon's CPU")
    print("| Week | Memory | Store | Of which history | Write-ahead log | Journal | States | Events, runs |")
    for week in sorted({len(weeks) * eighths // 8 for eighths in range(1, 9)} - {0}):
        cells = (f"{x:.2f} MB" if isinstance(x, float) else f"{x:,}" for x in run.sizes[week - 1])
        print(f"| {week} | {' | '.join(cells)} |", flush=True)
    return run, results


def differences(calm: Any, killed: Any, path: str = "") -> Iterator[str]:
    if isinstance(calm, list) and isinstance(killed, list):
        calm, killed = dict(enumerate(calm)), dict(enumerate(killed))
    if isinstance(calm, dict) and isinstance(killed, dict):
        for key in calm | killed:
            yield from differences(calm.get(key, "absent"), killed.get(key, "absent"), f"{path}/{key}")
    elif calm != killed:
        yield f"{path}: {calm} undisturbed, but {killed} with kills"


def describe(results: dict[str, Any]) -> None:
    histories = [each for name, each in results.items() if name.endswith("/history")]
    counts = {part: sum(len(each[part]) for each in histories) for part in ("states", "events", "runs")}
    counts["lives"] = sum(each["states"][-1]["life"] for each in histories)
    print("In the history:", counts)
    print("Published:", {kind: len(results[kind]) for kind in ("events", "predictions", "retained")})
    print("Events:", dict(Counter(json.loads(text)["name"] for text in results["events"])))


def levels_off(sizes: list[float], most_growth: float) -> bool:
    quarter = len(sizes) * 3 // 4
    return max(sizes[quarter:]) <= max(sizes[:quarter]) * (1 + most_growth)


def main(weeks: int = 52, kills: int = 100) -> int:
    year = script(weeks)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name) / "run"  # the same for both, since a model is named by its path
        calm, expected = play(folder, year, 0)
        killed, results = play(folder, year, kills)
    describe(results)
    different = list(differences(expected, results))
    for line in different[:20]:
        print(line[:500])
    runs, counted = (calm, killed), sum(each["samples"] for each in results["overview"].values())
    checks = {
        "Every acknowledged sample is counted once": counted == killed.sent.total(),
        f"The results are equal ({len(different)} differences)": not different,
        "No traceback is logged": not any(run.done["tracebacks"] for run in runs),
        "Retention has acted": all(run.sizes[-1].entries < run.sent.total() for run in runs),
        "Memory levels off": levels_off([size.memory for size in calm.sizes], MOST_MEMORY_GROWTH),
        "The store levels off, but for the history": all(
            levels_off([size.store - size.history for size in run.sizes], MOST_STORE_GROWTH) for run in runs
        ),
        "The whole store levels off": all(
            levels_off([size.store for size in run.sizes], MOST_STORE_GROWTH) for run in runs
        ),
        "The states in the history stop growing": all(
            levels_off([size.states for size in run.sizes], 0.0) for run in runs
        ),
    }
    for check, holds in checks.items():
        print("held:  " if holds else "FAILED:", check)
    return not all(checks.values())


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
