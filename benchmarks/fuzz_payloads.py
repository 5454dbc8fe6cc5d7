"""Fuzz all that the daemon reads from MQTT: samples, waveform chunks, commands, plans and devices' messages.

python benchmarks/fuzz_payloads.py [--seconds 600] [--first 0] [--cases N]

A case is one asset's stream, drawn from its number, so `--first N --cases 1` repeats it. Most messages
start as simulated ones and are then spoilt. Each goes through the daemon's own `Asset`, which parses it,
tracks it and is now and then restored from its checkpoint. Anything but a result or a refusal is a finding:
an exception, a numerical warning, a message that is not strict JSON, or a step over the limits below.
"""

import argparse
import json
import math
import resource
import signal
import sys
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import count, islice
from random import Random
from typing import Any

from pfstream.errors import InputError
from pfstream.ingest.live import payloads
from pfstream.ingest.live.devices import Translator
from pfstream.ingest.live.joining import Translated
from pfstream.ingest.live.topics import ASSET, Device, Reading, load_device
from pfstream.model import Model, load_model, shipped_models
from pfstream.planning.plan import MOST_LEGS, Leg
from pfstream.service.assets.asset import Asset
from pfstream.service.assets.models import ModelSelector
from pfstream.service.assets.output import AssetOutput
from pfstream.service.storage.records import JournalEntry
from pfstream.simulation import simulate, simulate_cycles

MOST_CPU_SECONDS, MOST_MEMORY_BYTES = 10.0, 2_500_000_000
# An array may hold 100,000 samples, and each is a step of its own. The rest of one is left unread.
MOST_TURNS = 20
SMALL = {"filter": {"particles": 50}, "prediction": {"paths": 20}}
ADAPTERS = ("esphome", "tasmota", "victron", "batmon", "ovms")
EPOCH = 1.7e9

SIZES = (0.0, 5e-324, 1e-300, 1e-30, 1e-9, 1e-3, 1.0, 350.0, 2e4, 1e5, 1e7, 1e8, 9e14, 1e30, 1.7e308)
WORDS = ("", " ", "nan", "-inf", "1e999", "1_0", "²", "٣", "\ud800", "\0", "reset", "plan", "unavailable")
DATES = ("2024-02-29T12:00:00Z", "0001-01-01T00:00+23:59", "9999-12-31T23:59:59-23:59", "2024-W53-7")
ATOMS = (None, True, math.nan, math.inf, 10**400, "x" * 5000, [], {}, *WORDS, *DATES)
MOTION = ("speed_kmh", "distance_km", "temperature_c")
KEYS = ("t", "value", "voltage", "current", "signal", "sample_rate_hz", "rms", "sd", "speed_rpm", *MOTION)
KEYS += ("command", "id", "legs", "self", "", "\ud800", *Leg.model_fields)

Entry = tuple[str, bytes]
"""A channel and its payload."""


class Finding(BaseException):
    """Not an `Exception`, or the asset would catch it."""


def number(rng: Random) -> float:
    return rng.choice((1, 1, -1)) * (rng.choice(SIZES) if rng.random() < 0.5 else 10 ** rng.uniform(-6, 15))


def document(rng: Random, depth: int = 2) -> Any:
    shape = rng.randrange(5 if depth else 3)
    if shape < 3:
        return number(rng) if shape else rng.choice(ATOMS)
    items = [document(rng, depth - 1) for _ in range(rng.randrange(5))]
    return items if shape == 3 else {rng.choice(KEYS): item for item in items}


def spoil(rng: Random, value: Any) -> Any:
    """A copy with one part changed, added or removed."""
    if isinstance(value, dict) and value and rng.random() < 0.95:
        key = rng.choice(list(value) if rng.random() < 0.8 else KEYS)
        rest = {name: item for name, item in value.items() if name != key}
        return rest if rng.random() < 0.1 else rest | {key: spoil(rng, value.get(key, 1.0))}
    if isinstance(value, list) and value and rng.random() < 0.9:
        at = rng.randrange(len(value))
        return rng.choice(
            [value[:at], [value, value], [*value[:at], spoil(rng, value[at]), *value[at + 1 :]]]
        )
    if isinstance(value, float) and rng.random() < 0.8:
        return rng.choice([number(rng), -value, value * 1e3, value / 1e3, value * rng.uniform(0, 3), 0.0])
    return document(rng)


def encode(rng: Random, value: Any, wildness: float) -> bytes:
    text = json.dumps(spoil(rng, value) if rng.random() < wildness else value)
    if rng.random() > wildness / 8:
        return text.encode()
    data, at = text.encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "utf-32"])), rng.randrange(99)
    piece = rng.choice([rng.randbytes(rng.randrange(4)), b'"', b"\\", b"[" * 5000, b"9" * 5000, b"e999"])
    return rng.choice([data[:at], data[:at] + piece + data[at + rng.randrange(2) :], data + data])


@cache
def model_named(name: str) -> Model:
    return load_model(name, SMALL)


@cache
def life(name: str) -> list[dict[str, Any]]:
    samples = list(islice(simulate(model_named(name)), 40 if name == "motor" else 600))
    return [json.loads(payloads.write_samples([sample])) for sample in samples]


@cache
def cycles(name: str) -> list[dict[str, Any]]:
    """A battery's discharges and charges, thinned so that a case reaches what it learns between them."""
    samples = [sample for sample, _ in simulate_cycles(model_named(name), 3)]
    return [json.loads(payloads.write_samples([sample])) for sample in samples[:: len(samples) // 240]]


def samples(rng: Random, name: str, wildness: float) -> Iterator[dict[str, Any]]:
    """Part of a simulated life, on a clock that may be wrong, with readings that stick."""
    whole = cycles(name) if name in ("ebike", "lfp-12v") and rng.random() < 0.5 else life(name)
    records = whole[rng.choice([0, rng.randrange(len(whole))]) :: rng.choice([1, 1, 5])]
    start, pace = rng.choice([0.0, 0.0, EPOCH, number(rng)]), rng.choice([1, 1, 1, 60, abs(number(rng))])
    moves, stuck = rng.random() < 0.5, {}
    for record in records[: rng.choice([5, 30, 120])]:
        if rng.random() < 0.1:
            stuck = {key: spoil(rng, record.get(key, 1.0)) for key in KEYS if rng.random() < wildness / 8}
        start += abs(number(rng)) if rng.random() < wildness / 20 else 0
        motion = {"speed_kmh": rng.uniform(5, 30), "distance_km": record["t"] / 200} if moves else {}
        yield record | motion | {"t": start + pace * record["t"]} | stuck


def chunks(rng: Random, name: str, wildness: float) -> Iterator[dict[str, Any]]:
    """A waveform in pieces of any length, scale and rate."""
    rate, t = rng.choice([2048.0, 2048.0, 2048.0, 25600.0, abs(number(rng))]), rng.choice([0.0, number(rng)])
    for record in life("motor")[: rng.choice([5, 40])]:
        points = record["signal"][0] if isinstance(record["signal"][0], list) else record["signal"]
        scale, offset = (number(rng) if rng.random() < wildness / 2 else usual for usual in (1, 0))
        points = [x * scale + offset for x in (points * 3)[: rng.choice([1, 64, 700, 2048, 2048, 5000])]]
        if rng.random() < wildness / 2:
            points = rng.choice([[1.0] + [0.0] * 2047, [1.0, -1.0] * 1024, sorted(points), [points] * 3])
        yield record | {"t": t, "signal": points, "sample_rate_hz": rate}
        t += rng.choice([len(points) / 2048 / 3600, 1.0, 1.0, abs(number(rng))])


def command(rng: Random) -> dict[str, Any]:
    def leg() -> dict[str, float]:
        km, size = 10 ** rng.uniform(-9, 4.3), rng.choice([-1, 1, 1]) * 10 ** rng.uniform(-3, 5)
        way = {"distance_km": km, "climb_m": km * rng.uniform(-500, 500), "speed_kmh": rng.uniform(1, 350)}
        job = {"duration_s": 10 ** rng.uniform(-9, 8), rng.choice(["power_w", "current"]): size}
        return rng.choice([{"distance_km": km}, {"distance_km": 5.0}, way, job])

    legs = {"legs": [leg() for _ in range(rng.choice([1, 2, 2, 5, 5, 20, MOST_LEGS, MOST_LEGS + 1]))]}
    return {"command": "plan", "id": "a"} | rng.choice([leg(), leg(), leg(), legs, {}, {"command": "reset"}])


def own_topics(rng: Random, name: str, wildness: float) -> Iterator[Entry]:
    has_signal = bool(model_named(name).fields.features) and rng.random() < 0.8
    commands = rng.choice([0.02, 0.15])
    for record in (chunks if has_signal else samples)(rng, name, wildness):
        if rng.random() < commands:
            yield "command", encode(rng, command(rng), wildness)
        yield "sample", encode(rng, [record, record] if rng.random() < 0.05 else record, wildness)


def device_topics(rng: Random, name: str, wildness: float) -> Iterator[Entry]:
    """What an adapter makes of a device whose messages are lost, retained, mixed up and badly timed."""
    adapter = rng.choice(ADAPTERS)
    keys = [*Device.model_fields, "readings", "readings"]
    reading = {rng.choice(list(Reading.model_fields)): rng.choice([document(rng), "0." * 2000 + "9" * 5000])}
    change = rng.choice([document(rng), abs(number(rng)), {rng.choice(["current", "voltage"]): reading}])
    try:
        device = load_device(adapter, {rng.choice(keys): change})
    except InputError:
        device = load_device(adapter)
    translator, now, period = Translator([device], most_assets=3), EPOCH, rng.choice([0, 0.1, 1, 60, 900])
    for record in samples(rng, "ebike" if "voltage" not in life(name)[0] else name, wildness):
        for key, reading in rng.sample(list(device.readings.items()), len(device.readings)):
            now += rng.uniform(-1, 1) * 10 ** rng.uniform(0, 8) if rng.random() < wildness / 20 else 0.0
            now += period * rng.random()
            value = reading.convert(x) if isinstance(x := record.get(key), float) else x
            for level in reversed(reading.path[0].split(".")[:50] if reading.path else []):
                value = {level: value} | ({"Voltage": record["voltage"]} if level == "Current" else {})
            pattern = rng.choice(device.topics) if rng.random() < 0.2 else reading.topic
            asset, user = (rng.choice([*WORDS, "a" * 60_000]) if rng.random() < 0.02 else "a" for _ in "au")
            topic, payload = pattern.replace("+", user).replace(ASSET, asset), encode(rng, value, wildness)
            with limited():
                outcomes = translator.translate(topic, payload, rng.random() < 0.05, now)
                outcomes += translator.flush(now + period / 4)
                translator.keep_alives(now)
            yield from (("sample", each.payload) for each in outcomes if isinstance(each, Translated))
        if rng.random() < 0.02:
            translator.start_afresh()


def large(rng: Random, name: str, wildness: float) -> Iterator[Entry]:
    """One payload as large as the limits allow, of whatever costs the parser most."""
    item = rng.choice([b"0,", b"{},", b"[],", b'"",', b'"ab",', b"null,", b'{"a":0},', b"[", b'"\\', b"9"])
    head, tail = rng.choice([(b"[", b"0]"), (b'{"t":0,"signal":[', b"0]}"), (b'{"t":0,"x":[', b"0]}")])
    times = rng.choice([payloads.MOST_RECORDS, payloads.MOST_POINTS, payloads.MOST_BYTES // len(item)]) - 30
    yield rng.choice(["sample", "sample", "command"]), head + item * times + tail


@contextmanager
def limited() -> Iterator[None]:
    signal.setitimer(signal.ITIMER_PROF, MOST_CPU_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def too_slow(*_: object) -> None:
    raise Finding(f"{''.join(traceback.format_stack(limit=8))}a step took over {MOST_CPU_SECONDS:g} s")


def check(output: AssetOutput) -> None:
    if output.tracebacks:
        raise Finding(output.tracebacks[0].strip())
    for _, text in output.messages:
        json.loads(text.encode() or b"0", parse_constant=int)  # int() refuses NaN and Infinity


def run_case(seed: int, totals: Counter[str]) -> None:
    rng = Random(seed)
    name = rng.choice([*shipped_models(), *["ebike", "lfp-12v", "motor", "rig"] * 3])
    source = rng.choices([own_topics, device_topics, large], [75, 24, 1])[0]
    models, arrived = ModelSelector(fallback=model_named(name)), EPOCH
    asset = Asset("a", models, seed, lambda _: (), 500)
    for position, (channel, payload) in enumerate(source(rng, name, rng.choice([0.02, 0.2, 0.7])), 1):
        arrived += 61  # past the limit on refusals in a minute, which would hide a fault
        asset.put(JournalEntry(channel, payload, arrived, position))
        totals[f"{channel}s"] += 1
        for _ in range(MOST_TURNS):
            if asset.backlog:
                with limited():
                    check(output := asset.process())
                totals.update(f"{kind} messages" for kind, _ in output.messages)
        if rng.random() < 0.02:
            asset.save(output := AssetOutput("a"))
            check(output)
            if output.checkpoint:
                asset = Asset("a", models, seed, lambda _: (), 500)
                with limited():
                    asset.restore(output.checkpoint, output)
                check(output)
    totals.update(accepted=asset.summary.accepted, refused=sum(asset.summary.refused.values()))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--cases", type=int)
    options = parser.parse_args()
    warnings.simplefilter("error", RuntimeWarning)
    signal.signal(signal.SIGPROF, too_slow)
    resource.setrlimit(resource.RLIMIT_AS, (MOST_MEMORY_BYTES, MOST_MEMORY_BYTES))
    totals, findings, end = Counter[str](), Counter[str](), time.monotonic() + options.seconds
    for seed in islice(count(options.first), options.cases):
        if time.monotonic() > end:
            break
        totals["cases"] += 1
        try:
            run_case(seed, totals)
        except (Finding, Exception) as error:
            text = str(error) if isinstance(error, Finding) else traceback.format_exc()
            place = [line for line in text.splitlines() if "pfstream" in line and " line " in line][-1:]
            findings[key := "".join(place).strip() or text.splitlines()[-1]] += 1
            if findings[key] == 1:
                print(f"case {seed}:\n{text}\n", flush=True)
    usage = resource.getrusage(resource.RUSAGE_SELF)
    print(", ".join(f"{number:,} {what}" for what, number in totals.items()))
    print(f"{time.process_time():.0f} s of CPU, {usage.ru_maxrss / 1024:.0f} MiB at most")
    print("\n".join(f"{times} cases: {place}" for place, times in findings.most_common()) or "no findings")
    return bool(findings)


if __name__ == "__main__":
    sys.exit(main())
