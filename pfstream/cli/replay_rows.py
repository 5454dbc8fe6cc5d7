"""Prints a replay's results, or sends its rows to a broker."""

import os
import sys
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from pfstream.cli.progress import Report, progress
from pfstream.evaluation.replay import Outcome, Source, in_bursts, one_unit, track_rows
from pfstream.ingest.logs import Log, Row, Skipped
from pfstream.model import Model
from pfstream.reports.page import write_report
from pfstream.reports.replay_summary import ReplayReport, ReplaySummary, SkippedRows
from pfstream.sample import SECONDS_PER_UNIT, Sample
from pfstream.tracker import Tracker
from pfstream.tracker.results import Event, Message, Step, encode

# More than a reader looks ahead, so that these rows and the bytes read tell a longer log's length.
_ROWS_COUNTED_AHEAD = 20_000


def print_replay(
    log: Source, model: Model, asset: str, seed: int, as_json: bool, report_path: Path | None, end: str | None
) -> None:
    """Track the rows, print either every message or a summary, and write the report if there is one."""
    summary = ReplaySummary(log.name, model, log.place)
    charts = ReplayReport(log.name, model, end) if report_path else None
    is_live = log.fraction_read is None

    def messages(outcomes: Iterable[Outcome]) -> Iterator[Message]:
        for _, t, outcome in in_bursts(outcomes, log):
            summary.add(outcome)
            if charts and isinstance(outcome, Step):
                charts.add(outcome)
            if as_json and isinstance(outcome, Skipped):
                text = f"{log.place} {outcome.line}: {outcome.message}"
                yield Event(asset, t, "sample_refused", text).to_message()
            elif as_json and isinstance(outcome, Step):
                yield from outcome.messages()

    with progress(f"Replaying {log.name}", bar=not (as_json and sys.stdout.isatty())) as report:
        for message in in_bursts(messages(track_rows(log, Tracker(model, asset, seed), report)), log):
            # A report needs the rest of the log even if nobody reads the messages.
            if not _print(encode(message) + "\n", flush=is_live) and not charts:
                return
    _print("" if as_json else "".join(f"{line}\n" for line in summary.lines()), flush=True)
    for line in summary.skipped.lines() if as_json else ():
        print(line, file=sys.stderr)
    _warn(log)
    if charts and report_path:
        write_report(report_path, charts.html(summary))


def publish(log: Source, broker: str, asset: str, speed: float, prefix: str) -> None:
    from pfstream.service.mqtt.feed import publish_samples

    skipped = SkippedRows(log.place)

    def samples(report: Report) -> Iterator[Sample]:
        for row in _with_share_sent(log, report):
            if isinstance(row, Skipped):
                skipped.add(row)
            else:
                yield row.sample

    seconds = SECONDS_PER_UNIT.get(log.time_unit, 1.0)  # A cycle is played as a second.
    with progress(f"Publishing {log.name}") as report:
        count = publish_samples(
            samples(report),
            broker_url=broker,
            asset=asset,
            speed=speed,
            seconds_per_unit=seconds,
            prefix=prefix,
        )
    print(f"Published {count:,} samples to {prefix}/{asset}/sample.", *skipped.lines(), sep="\n")
    _warn(log)


def _with_share_sent(log: Source, report: Report) -> Iterator[Row | Skipped]:
    """Report the share of the rows that were taken. A short file is read whole long before it is sent."""
    if log.place != "line" or log.fraction_read is None:
        yield from one_unit(log, report)
        return
    rows = one_unit(log, lambda fraction: None)
    counted = list(islice(rows, _ROWS_COUNTED_AHEAD))
    for taken, row in enumerate(chain(counted, rows)):
        total = max(len(counted), taken + 1) / (log.fraction_read or 1.0)
        report(min(taken / total, 0.99))
        yield row


def _warn(log: Source) -> None:
    for doubt in log.doubts if isinstance(log, Log) else ():
        print(f"{log.name}: {doubt.message}", file=sys.stderr)


def _print(text: str, flush: bool) -> bool:
    """Return False if the reader, such as `head`, has just closed the pipe."""
    try:
        print(text, end="", flush=flush)
    except BrokenPipeError:
        # Send the rest nowhere, or Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return False
    return True
