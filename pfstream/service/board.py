"""The demo's display: a live table on a terminal, and plain lines off one."""

import asyncio
from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.live import Live
from rich.table import Column, Table
from rich.text import Text

from pfstream.sample import SECONDS_PER_UNIT
from pfstream.service.daemon import Daemon
from pfstream.service.turns import Report

TABLE_SECONDS = 0.25
LINES_SECONDS = 1.0
HEADINGS = ("Asset", "Status", "Age", "Estimate", "Time left\n(95% interval)", "Match", "Predictions")


async def show_board(daemon: Daemon, speed: float) -> None:
    console = Console(highlight=False, markup=False)
    console.print(
        f"All simulated: an e-bike at {speed:g} times real time, a machine and a motor. Ctrl-C stops.\n"
        f"Page     http://{daemon.http}/\n"
        f"Metrics  http://{daemon.http}/metrics\n"
        f"Broker   {daemon.link.broker}, topics {daemon.topics.prefix}/#",
        soft_wrap=True,
    )
    if console.is_interactive:
        with Live(console=console, auto_refresh=False) as live:
            while True:
                live.update(_table(daemon.reports), refresh=True)
                await asyncio.sleep(TABLE_SECONDS)
    while True:
        await asyncio.sleep(LINES_SECONDS)
        for asset, status, age, estimate, left, _, predictions in _rows(daemon.reports):
            line = f"{asset}: {status}, age {age}, {estimate}, time left {left}, predictions {predictions}"
            console.print(line.replace("\n", " "), soft_wrap=True)


def _table(reports: Sequence[Report]) -> Table:
    columns = [Column(heading, overflow="fold") for heading in HEADINGS]
    table = Table(*columns, box=box.SIMPLE_HEAD, leading=1, pad_edge=False, collapse_padding=True)
    for row in _rows(reports):
        table.add_row(*map(Text, row), style="red" if row[1] == "failed" else None)
    return table


def _rows(reports: Sequence[Report]) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    for report in sorted(reports, key=lambda report: report.asset):
        if report.model is None or (state := report.state) is None:
            continue
        unit, watched = report.model.time_unit, report.model.dynamics.watched
        left = "-"
        if remaining := state["remaining"]:
            low, median, high = (_span(remaining[bound], unit) for bound in ("low", "median", "high"))
            left = f"{median}\n({low} to {high})"
        estimate = f"{watched}\n{_figure(state['estimate'].get(watched, {}).get('mean'))}"
        age, match = _span(state["t"], unit), _figure(state["match"])
        rows.append(
            (report.asset, state["status"], age, estimate, left, match, str(report.prediction_number))
        )
    return rows


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"


def _span(length: float | None, unit: str) -> str:
    if length is None:
        return "far off"
    if unit == "s" and length >= 100 * SECONDS_PER_UNIT["min"]:
        hours = length / SECONDS_PER_UNIT["h"]
        return f"{hours:.{int(hours < 10)}f} h"
    if unit != "s":
        return f"{length:.0f} {unit}"
    return "{}m{:02}s".format(*divmod(round(length), 60))
