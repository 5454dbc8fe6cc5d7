"""The demo: simulated assets that talk to the daemon over MQTT, and a dashboard on the terminal."""

import asyncio
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Column, Table
from rich.text import Text

from pfstream import words
from pfstream.ingest.live.payloads import RESET, write_samples
from pfstream.model import Model, load_model
from pfstream.sample import SECONDS_PER_UNIT, Sample
from pfstream.service.assets.output import AssetSummary
from pfstream.service.daemon import Daemon
from pfstream.service.mqtt.client import Client, publish
from pfstream.service.mqtt.feed import paced
from pfstream.service.tasks import race
from pfstream.simulation import simulate, simulate_cycles
from pfstream.vehicle import Vehicle

# A life's first message holds this many, so that there is a prediction to see at once, at any speed.
SAMPLES_AT_ONCE, WINDOWS_AT_ONCE = 60, 4
# A finished life stays on show for this long on the demo's clock: 3 s at the default speed.
REST_SECONDS = 60.0
# How often a simulated asset looks whether the daemon has caught up: as often as a feed sends.
POLL_SECONDS = 0.02
# A live table is redrawn often enough to look smooth. Plain lines come slowly enough to be read.
TABLE_SECONDS, LINES_SECONDS = 0.25, 1.0
# Plain lines repeat the page's address before it has scrolled off even a small screen.
ROUNDS_BETWEEN_ADDRESSES = 3
HEADINGS = ("Asset\nStatus\nAge", "Estimate", "Range\nTime left\n(95% interval)", "Match", "Predictions")


@dataclass(frozen=True)
class SimulatedAsset:
    asset: str
    model: str
    time_lapse: float
    """How much faster than the demo's clock it ages."""
    cycles: int = 0
    """A battery is ridden and charged this many times in a life."""


# The e-bike's pack starts as rated, charges in under an hour, and wears out 25 times as fast as usual.
AGEING = {"mismatch": 0, "fade": 0.01, "charge_rate": 1.5, "rest_s": [REST_SECONDS, REST_SECONDS]}
# The machine and the motor live for weeks, so an hour of their lives takes five seconds of the ride.
SIMULATED_ASSETS = (
    SimulatedAsset("simulated-ebike", "ebike", 1, cycles=25),
    SimulatedAsset("simulated-machine", "linear", 720),
    SimulatedAsset("simulated-motor", "motor", 720),
)


async def run_demo(daemon: Daemon, *, speed: float, duration: float | None, seed: int) -> None:
    """Feed the daemon and show its results, for `duration` seconds or until cancelled."""
    await daemon.connection.ready.wait()
    async with Client(daemon.connection.broker) as client:
        feeds = [_simulate(simulated, daemon, client, speed, seed) for simulated in SIMULATED_ASSETS]
        await race(*feeds, TerminalDashboard(daemon).show(speed), asyncio.sleep(duration or math.inf))


async def _simulate(
    simulated: SimulatedAsset, daemon: Daemon, client: Client, speed: float, seed: int
) -> None:
    riding = {"simulation": {"ageing": AGEING, "vehicle": {}}}
    model = load_model(simulated.model, riding if simulated.cycles else {})
    pace = SECONDS_PER_UNIT[model.time_unit] / (simulated.time_lapse * speed)
    topic = daemon.topics.of(simulated.asset, "sample")
    at_once = WINDOWS_AT_ONCE if model.settings.indicator else SAMPLES_AT_ONCE
    sent = 0

    async def send(batch: list[Sample]) -> None:
        nonlocal sent
        # At a speed that the daemon cannot keep up, this leaves little waiting at Ctrl-C.
        while _processed(daemon, simulated.asset) < sent - at_once:
            await asyncio.sleep(POLL_SECONDS)
        sent += len(batch)
        await publish(client, topic, write_samples(batch))

    for life in itertools.count(seed):
        # A few samples at a time: a motor's whole life takes long to make, and Ctrl-C would wait for it.
        samples = _life(model, simulated.cycles, life)
        await send(list(itertools.islice(samples, at_once)))
        async for batch in paced(samples, pace, at_once):
            await send(batch)
        await asyncio.sleep(REST_SECONDS / speed)
        await publish(client, daemon.topics.of(simulated.asset, "command"), RESET)


def _life(model: Model, cycles: int, seed: int) -> Iterator[Sample]:
    if cycles:
        return (sample for sample, _ in simulate_cycles(model, cycles, seed))
    return simulate(model, seed)


def _processed(daemon: Daemon, asset: str) -> int:
    return sum(r.accepted + sum(r.refused.values()) for r in daemon.summaries if r.asset == asset)


class TerminalDashboard:
    """Shows the assets as a live table on a terminal, and as plain lines off one."""

    def __init__(self, daemon: Daemon) -> None:
        self._daemon, self._console = daemon, Console(highlight=False, markup=False)

    async def show(self, speed: float) -> None:
        daemon, console = self._daemon, self._console
        page = f"Page     http://{daemon.http}/"
        heading = Text(
            f"All simulated: an e-bike at {speed:g} times real time, a machine and a motor. Ctrl-C stops.\n"
            f"{page}\n"
            f"Metrics  http://{daemon.http}/metrics\n"
            f"Broker   {daemon.connection.broker}, topics {daemon.topics.prefix}/#"
        )
        if console.is_interactive:
            with Live(console=console, auto_refresh=False) as live:
                while True:
                    # The heading is redrawn with the table, so that warnings cannot push it off the screen.
                    live.update(Group(heading, _table(daemon.summaries)), refresh=True)
                    await asyncio.sleep(TABLE_SECONDS)
        console.print(heading, soft_wrap=True)
        for number in itertools.count(1):
            await asyncio.sleep(LINES_SECONDS)
            for asset, status, age, estimate, far, left, _, predictions in _rows(daemon.summaries):
                figures = f"{estimate}, {f'range {far}, ' if far else ''}time left {left}"
                line = f"{asset}: {status}, age {age}, {figures}, predictions {predictions}"
                console.print(line.replace("\n", " "), soft_wrap=True)
            if number % ROUNDS_BETWEEN_ADDRESSES == 0:
                console.print(page, soft_wrap=True)


def _table(summaries: Sequence[AssetSummary]) -> Table:
    columns = [Column(heading, overflow="fold") for heading in HEADINGS]
    table = Table(*columns, box=box.SIMPLE_HEAD, leading=1, pad_edge=False, collapse_padding=True)
    for asset, status, age, estimate, far, left, *rest in _rows(summaries):
        cells = f"{asset}\n{status}\n{age}", estimate, f"{far}\n{left}".strip(), *rest
        table.add_row(*map(Text, cells), style="red" if status == "failed" else None)
    return table


def _rows(summaries: Sequence[AssetSummary]) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    for summary in sorted(summaries, key=lambda summary: summary.asset):
        if summary.model is None or (state := summary.state) is None:
            continue
        unit, watched = summary.model.time_unit, summary.model.dynamics.watched
        left = "-"
        if remaining := state.get("to_full") or state["remaining"]:
            low, median, high = (_span(remaining[bound], unit) for bound in ("low", "median", "high"))
            left = f"{median}{' to full' if state.get('to_full') else ''}\n({low} to {high})"
        means = {name: figures["mean"] for name, figures in state["estimate"].items()}
        names = [watched, "health"] if "cycles" in state else [watched]
        estimate = "\n".join(f"{name} {_figure(means.get(name))}" for name in names)
        far = _range(state.get("range_km"), summary.model.settings.vehicle)
        figures = _span(state["t"], unit), estimate, far, left, _figure(state["match"])
        rows.append((summary.asset, state["status"], *figures, str(summary.prediction_number)))
    return rows


def _range(spread: Mapping[str, float | None] | None, vehicle: Vehicle) -> str:
    if not spread:
        return ""
    kms = (spread[bound] for bound in ("low", "median", "high"))
    low, median, high = ("far" if km is None else f"{km / vehicle.unit_km:.0f}" for km in kms)
    return f"{median} {vehicle.units}\n({low} to {high})"


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:z.2f}"


def _span(length: float | None, unit: str) -> str:
    return "far off" if length is None else words.duration(round(length), unit)
