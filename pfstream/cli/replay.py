"""`pfstream replay`: run a log through a tracker, or publish it to a broker."""

import os
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from pfstream.cli.log_options import (
    ColumnOption,
    ColumnUnitOption,
    DatesOption,
    DecimalOption,
    UnitOption,
    log_options,
)
from pfstream.cli.options import JsonOption, ModelOption, SeedOption, SetOption
from pfstream.cli.progress import Report, progress
from pfstream.errors import InputError, SampleRefused
from pfstream.sample import SECONDS_PER_UNIT, Sample

if TYPE_CHECKING:
    from pfstream.ingest.logs import Log, Row, Skipped
    from pfstream.model import Model
    from pfstream.results import Step

# Not the file's name: the id seeds the tracker, and renaming a file must not change its results.
DEFAULT_ASSET = "asset"


def replay(
    path: Annotated[str, typer.Argument(metavar="LOG", help="A text table, gzipped or not; - for stdin.")],
    model: ModelOption = None,
    asset: Annotated[str, typer.Option(metavar="ID", help="The asset's id.")] = DEFAULT_ASSET,
    seed: SeedOption = 0,
    forecaster: Annotated[
        str | None, typer.Option(metavar="F", help="Short for --set forecast.method=F.")
    ] = None,
    as_json: JsonOption = False,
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
    column: ColumnOption = None,
    column_unit: ColumnUnitOption = None,
    unit: UnitOption = None,
    decimal: DecimalOption = None,
    dates: DatesOption = None,
) -> None:
    """Run a log through a tracker, or publish it to a broker as a live stream."""
    from pfstream.ingest.logs import open_log

    options = log_options(column, column_unit, unit, decimal, dates)
    if broker is not None and (as_json or forecaster or seed):
        raise InputError("--broker: the daemon does the tracking; leave out --json, --forecaster and --seed")
    if broker is None and speed is not None:
        raise InputError("--speed: an offline replay goes as fast as it can; add --broker, or leave it out")
    if model is None:
        if broker is None or assignments:
            raise InputError("replay: no model; give --model (`pfstream models` lists them), or --broker URL")
        _publish(open_log(path, options=options), broker, asset, speed, prefix)
        return
    loaded = _load(model, assignments, forecaster)
    measurement, inputs = loaded.dynamics.measurement, loaded.dynamics.inputs
    log = open_log(path, time_unit=loaded.time_unit, measurement=measurement, inputs=inputs, options=options)
    if broker is not None:
        _publish(log, broker, asset, speed, prefix)
        return
    try:
        (_print_messages if as_json else _print_summary)(log, loaded, asset, seed)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has enough. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _load(model: str, assignments: list[str] | None, forecaster: str | None) -> "Model":
    from pfstream.model import load_model
    from pfstream.settings import merge, parse_overrides

    shorthand = {"forecast": {"method": forecaster}} if forecaster else {}
    return load_model(model, merge(parse_overrides(assignments or []), shorthand))


def _print_messages(log: "Log", model: "Model", asset: str, seed: int) -> None:
    from pfstream.cli.replay_summary import SkippedRows
    from pfstream.ingest.logs import Skipped
    from pfstream.results import Event, encode

    skipped = SkippedRows()
    is_live = log.fraction_read is None
    with progress(f"Replaying {log.name}", bar=not sys.stdout.isatty()) as report:
        for t, outcome in _track(log, model, asset, seed, report):
            if isinstance(outcome, Skipped):
                skipped.add(outcome)
                text = f"line {outcome.line}: {outcome.message}"
                messages = [Event(asset, t, "sample_refused", text).to_message()]
            else:
                messages = outcome.messages()
            print("\n".join(map(encode, messages)), flush=is_live)
    for line in skipped.lines():
        print(line, file=sys.stderr)


def _print_summary(log: "Log", model: "Model", asset: str, seed: int) -> None:
    from pfstream.cli.replay_summary import ReplaySummary

    summary = ReplaySummary(log.name, model)
    with progress(f"Replaying {log.name}") as report:
        for _, outcome in _track(log, model, asset, seed, report):
            summary.add(outcome)
    print("\n".join(summary.lines()))


def _track(
    log: "Log", model: "Model", asset: str, seed: int, report: Report
) -> Iterator[tuple[float | None, "Step | Skipped"]]:
    """What became of each row, and its time if it had one."""
    from pfstream.ingest.logs import Skipped
    from pfstream.tracker import Tracker

    tracker = Tracker(model, asset, seed)
    step: Step | None = None
    refused: Skipped | None = None
    for row in _one_unit(log, report):
        if isinstance(row, Skipped):
            yield None, row
            continue
        try:
            step = tracker.step(row.sample)
        except SampleRefused as refusal:
            refused = Skipped(row.line, refusal.reason, str(refusal))
            yield row.sample.t, refused
        else:
            yield step.t, step
    if refused and step is None:
        raise InputError(f"{log.name}: no usable row: on line {refused.line}, {refused.message}")


def _publish(log: "Log", broker: str, asset: str, speed: float | None, prefix: str) -> None:
    from pfstream.cli.replay_summary import SkippedRows
    from pfstream.ingest.logs import Skipped
    from pfstream.service.feed import publish_samples

    skipped = SkippedRows()

    def samples(report: Report) -> Iterator[Sample]:
        for row in _one_unit(log, report):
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


def _one_unit(log: "Log", report: Report) -> Iterator["Row | Skipped"]:
    """The rows, as long as they are about one asset: a tracker would take a second for the first."""
    from pfstream.ingest.logs import Row

    first = None
    for row in log:
        if isinstance(row, Row):
            first = first or row.unit
            if row.unit != first:
                raise InputError(
                    f"{log.name}, line {row.line}: unit {row.unit} follows unit {first}, "
                    f"and a replay is of one asset; choose it, as in --unit {first}"
                )
        report(log.fraction_read)
        yield row
