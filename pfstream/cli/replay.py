"""`pfstream replay`: run a log through a tracker, or publish it to a broker."""

import os
import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from pfstream.cli.options import (
    JsonOption,
    ModelOption,
    ReportOption,
    SeedOption,
    SetOption,
    log_options,
    recording_options,
    with_flags,
)
from pfstream.cli.progress import Report, progress
from pfstream.errors import InputError
from pfstream.ingest.options import LogOptions, RecordingOptions
from pfstream.sample import SECONDS_PER_UNIT, Sample

if TYPE_CHECKING:
    from pfstream.cli.replay_source import Source
    from pfstream.cli.replay_summary import ReplayReport
    from pfstream.model import Model

# The id seeds the tracker, so it is not the file's name: renaming a file must not change its results.
DEFAULT_ASSET = "asset"


@with_flags(log_options)
@with_flags(recording_options)
def replay(
    path: Annotated[
        str, typer.Argument(metavar="LOG", help="A text table (- for stdin), or a recording of waveforms.")
    ],
    model: ModelOption = None,
    asset: Annotated[str, typer.Option(metavar="ID", help="The asset's id.")] = DEFAULT_ASSET,
    seed: SeedOption = 0,
    forecaster: Annotated[
        str | None, typer.Option(metavar="F", help="Short for --set forecast.method=F.")
    ] = None,
    as_json: JsonOption = False,
    report_path: ReportOption = None,
    end: Annotated[
        str | None, typer.Option(metavar="T", help="With --report: the true end, as a time or `last`.")
    ] = None,
    assignments: SetOption = None,
    broker: Annotated[
        str | None, typer.Option(metavar="URL", help="Publish the samples there, for a daemon to track.")
    ] = None,
    speed: Annotated[
        float | None,
        typer.Option(
            metavar="X", help="With --broker: times real time (default 1); 0 is as fast as it goes."
        ),
    ] = None,
    prefix: Annotated[str, typer.Option(help="With --broker: the topics' first level.")] = "pfstream",
    *,
    log: LogOptions,
    recording: RecordingOptions,
) -> None:
    """Run a log through a tracker, or publish it to a broker as a live stream."""
    from pfstream.cli.replay_source import open_source
    from pfstream.reports.page import check_report

    options = replace(recording, log=log)
    if broker is not None and (as_json or forecaster or seed):
        raise InputError("--broker: the daemon does the tracking; leave out --json, --forecaster and --seed")
    if broker is None and speed is not None:
        raise InputError("--speed: an offline replay goes as fast as it can; add --broker, or leave it out")
    if broker is not None and report_path:
        raise InputError("--report: with --broker the daemon does the tracking; leave out one of them")
    if end is not None and not report_path:
        raise InputError("--end: only a report uses the true end; add --report F.html, or leave it out")
    check_report(report_path, path, model, log.adapter)
    if model is None:
        if broker is None or assignments:
            raise InputError("replay: no model; give --model (`pfstream models` lists them), or --broker URL")
        _publish(open_source(path, None, options), broker, asset, speed, prefix)
        return
    loaded = _load(model, assignments, forecaster)
    source = open_source(path, loaded, options)
    if broker is not None:
        _publish(source, broker, asset, speed, prefix)
        return
    charts = None
    if report_path:
        from pfstream.cli.replay_summary import ReplayReport

        charts = ReplayReport(report_path, source, loaded, end)
    try:
        (_print_messages if as_json else _print_summary)(source, loaded, asset, seed, charts)
        sys.stdout.flush()
    except BrokenPipeError:
        _discard_output()
    if charts:
        charts.write()


def _discard_output() -> None:
    """Send output nowhere once a reader such as `head` has left, or Python would complain again at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _load(model: str, assignments: list[str] | None, forecaster: str | None) -> "Model":
    from pfstream.model import load_model
    from pfstream.settings import merge, parse_overrides

    shorthand = {"forecast": {"method": forecaster}} if forecaster else {}
    return load_model(model, merge(parse_overrides(assignments or []), shorthand))


def _print_messages(
    log: "Source", model: "Model", asset: str, seed: int, charts: "ReplayReport | None"
) -> None:
    from pfstream.cli.replay_source import track
    from pfstream.cli.replay_summary import SkippedRows
    from pfstream.ingest.logs import Skipped
    from pfstream.tracker.results import Event, encode

    skipped = SkippedRows(log.place)
    is_live = log.fraction_read is None
    with progress(f"Replaying {log.name}", bar=not sys.stdout.isatty()) as report:
        for t, outcome in track(log, model, asset, seed, report):
            if charts:
                charts.add(outcome)
            if isinstance(outcome, Skipped):
                skipped.add(outcome)
                text = f"{log.place} {outcome.line}: {outcome.message}"
                messages = [Event(asset, t, "sample_refused", text).to_message()]
            else:
                messages = outcome.messages()
            try:
                if messages:
                    print("\n".join(map(encode, messages)), flush=is_live)
            except BrokenPipeError:
                if not charts:
                    raise
                _discard_output()  # The report still needs the rest of the log.
    for line in skipped.lines():
        print(line, file=sys.stderr)


def _print_summary(
    log: "Source", model: "Model", asset: str, seed: int, charts: "ReplayReport | None"
) -> None:
    from pfstream.cli.replay_source import track
    from pfstream.cli.replay_summary import ReplaySummary

    summary = ReplaySummary(log.name, model, log.place)
    with progress(f"Replaying {log.name}") as report:
        for _, outcome in track(log, model, asset, seed, report):
            summary.add(outcome)
            if charts:
                charts.add(outcome)
    print("\n".join(summary.lines()))


def _publish(log: "Source", broker: str, asset: str, speed: float | None, prefix: str) -> None:
    from pfstream.cli.replay_source import one_unit
    from pfstream.cli.replay_summary import SkippedRows
    from pfstream.ingest.logs import Skipped
    from pfstream.service.feed import publish_samples

    skipped = SkippedRows(log.place)

    def samples(report: Report) -> Iterator[Sample]:
        for row in one_unit(log, report):
            if isinstance(row, Skipped):
                skipped.add(row)
            else:
                yield row.sample

    with progress(f"Publishing {log.name}") as report:
        count = publish_samples(
            samples(report),
            broker_url=broker,
            asset=asset,
            speed=1.0 if speed is None else speed,
            seconds_per_unit=SECONDS_PER_UNIT.get(log.time_unit, 1.0),  # a cycle is played as a second
            prefix=prefix,
        )
    print("\n".join([f"Published {count:,} samples to {prefix}/{asset}/sample.", *skipped.lines()]))
