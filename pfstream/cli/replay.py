"""`pfstream replay`: run a log through a tracker, or publish it to a broker."""

import atexit
import gc
from dataclasses import replace
from typing import Annotated

from typer import Argument, Option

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
from pfstream.errors import InputError
from pfstream.ingest.options import LogOptions, RecordingOptions

# The id seeds the tracker, so it is not the file's name: renaming a file must not change its results.
DEFAULT_ASSET = "asset"


@with_flags(log_options)
@with_flags(recording_options)
def replay(
    path: Annotated[
        str,
        Argument(
            metavar="LOG",
            help="A log, such as a CSV file, or a recording of waveforms. Give - for standard input.",
        ),
    ],
    model: ModelOption = None,
    asset: Annotated[
        str, Option(metavar="ID", help="The asset's id in messages and topics.")
    ] = DEFAULT_ASSET,
    seed: SeedOption = 0,
    forecaster: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="How the future load is forecast, such as auto, constant or markov.",
            show_default="as the model sets it",
        ),
    ] = None,
    as_json: JsonOption = False,
    report_path: ReportOption = None,
    end: Annotated[
        str | None,
        Option(
            metavar="TIME",
            help="With --report: when the asset really failed, as a time on the log's clock or `last` for "
            "the last row.",
        ),
    ] = None,
    assignments: SetOption = None,
    broker: Annotated[
        str | None,
        Option(metavar="URL", help="Publish the samples to this MQTT broker, for a daemon to track."),
    ] = None,
    speed: Annotated[
        float | None,
        Option(
            metavar="X",
            help="With --broker: how many times faster than real time to publish; 0 makes no pauses.",
            show_default="1",
        ),
    ] = None,
    prefix: Annotated[
        str, Option(metavar="NAME", help="With --broker: the first level of the topics.")
    ] = "pfstream",
    *,
    log: LogOptions,
    recording: RecordingOptions,
) -> None:
    """Track a log, and say how long the asset has left.

    With --json, it prints every message that the daemon would publish. With --broker, it tracks nothing
    itself, and plays the log to a running daemon as a device would.

    Examples:
        pfstream replay ride.csv --model ebike
        pfstream replay ride.csv --model pack.toml --report ride.html
        pfstream replay ride.csv --broker mqtt://127.0.0.1:1883 --asset bike7 --speed 30
    """
    # Spare a short replay the many searches of the modules for garbage, as they load and at the exit.
    gc.set_threshold(200_000, 1, 1)
    atexit.register(gc.freeze)
    from pfstream.cli.replay_rows import print_replay, publish
    from pfstream.evaluation.replay import open_source
    from pfstream.model import load_model
    from pfstream.reports.page import check_report
    from pfstream.settings import merge, parse_overrides

    if broker is not None and (as_json or forecaster or seed):
        raise InputError("--broker: the daemon does the tracking; leave out --json, --forecaster and --seed")
    if broker is None and speed is not None:
        raise InputError("--speed: an offline replay goes as fast as it can; add --broker, or leave it out")
    if broker is not None and report_path:
        raise InputError("--report: with --broker the daemon does the tracking; leave out one of them")
    if end is not None and not report_path:
        raise InputError("--end: only a report uses the true end; add --report F.html, or leave it out")
    check_report(report_path, path, model, log.adapter)
    if model is None and (broker is None or assignments):
        raise InputError("replay: no model; give --model (`pfstream models` lists them), or --broker URL")
    shorthand = {"forecast": {"method": forecaster}} if forecaster else {}
    loaded = (
        None if model is None else load_model(model, merge(parse_overrides(assignments or []), shorthand))
    )
    source = open_source(path, loaded, replace(recording, log=log))
    if broker is not None:
        publish(source, broker, asset, 1.0 if speed is None else speed, prefix)
    elif loaded:
        print_replay(source, loaded, asset, seed, as_json, report_path, end)
