"""Opens a replay's log or recording, and sends its rows through a tracker or to a broker."""

import os
import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace

from pfstream.cli.progress import Report, progress
from pfstream.cli.replay_summary import ReplayReport, ReplaySummary, SkippedRows
from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.logs import Log, Row, Skipped, open_log
from pfstream.ingest.options import RecordingOptions
from pfstream.ingest.recordings import Recording, holds_waveforms, open_recording
from pfstream.model import Model
from pfstream.sample import SECONDS_PER_UNIT, Sample
from pfstream.tracker import Tracker
from pfstream.tracker.results import Event, Step, encode

Source = Log | Recording
Outcome = tuple[float | None, Step | Skipped]


def open_source(path: str, model: Model | None, options: RecordingOptions) -> Source:
    is_waveform = holds_waveforms(path) or options != RecordingOptions(log=options.log)
    if model is None:
        return open_recording(path, options=options) if is_waveform else open_log(path, options=options.log)
    units = model.settings.samples
    options = replace(options, log=units.for_log(options.log))
    time_unit = "s" if units.cycle_s else model.time_unit
    if indicator := model.settings.indicator:
        return open_recording(
            path,
            time_unit=time_unit,
            options=replace(options, window=options.window or indicator.window),
            features=indicator.names,
            conditions=indicator.condition_names,
            usual_rate_hz=indicator.sample_rate_hz,
        )
    if is_waveform:
        raise InputError(
            f"{path}: not a log, and the model {model.name} reads no waveforms; "
            "give a text table, or learn a model with `pfstream indicator`"
        )
    measurement, inputs = model.dynamics.measurement, model.inputs
    return open_log(path, time_unit=time_unit, measurement=measurement, inputs=inputs, options=options.log)


def print_replay(
    log: Source, model: Model, asset: str, seed: int, as_json: bool, charts: ReplayReport | None
) -> None:
    """Track the rows, print either every message or a summary, and write the report if there is one."""
    summary = ReplaySummary(log.name, model, log.place)
    is_live = log.fraction_read is None
    with progress(f"Replaying {log.name}", bar=not (as_json and sys.stdout.isatty())) as report:
        for t, outcome in track_rows(log, Tracker(model, asset, seed), report):
            summary.add(outcome)
            if charts and isinstance(outcome, Step):
                charts.add(outcome)
            if not as_json:
                continue
            if isinstance(outcome, Skipped):
                text = f"{log.place} {outcome.line}: {outcome.message}"
                messages = [Event(asset, t, "sample_refused", text).to_message()]
            else:
                messages = outcome.messages()
            # A report needs the rest of the log even if nobody reads the messages.
            if not _print_lines(map(encode, messages), flush=is_live) and not charts:
                return
    _print_lines([] if as_json else summary.lines(), flush=True)
    for line in summary.skipped.lines() if as_json else ():
        print(line, file=sys.stderr)
    _warn(log)
    if charts:
        charts.write(summary)


def publish(log: Source, broker: str, asset: str, speed: float, prefix: str) -> None:
    from pfstream.service.mqtt.feed import publish_samples

    skipped = SkippedRows(log.place)

    def samples(report: Report) -> Iterator[Sample]:
        for row in _one_unit(log, report):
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


def _warn(log: Source) -> None:
    for doubt in log.doubts if isinstance(log, Log) else ():
        print(f"{log.name}: {doubt.message}", file=sys.stderr)


def _print_lines(lines: Iterable[str], flush: bool) -> bool:
    """Return False if the reader, such as `head`, has just closed the pipe."""
    try:
        print("".join(f"{line}\n" for line in lines), end="", flush=flush)
    except BrokenPipeError:
        # Send the rest nowhere, or Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return False
    return True


def track_rows(log: Source, tracker: Tracker, report: Report) -> Iterator[Outcome]:
    """Yield each row's time, if it has one, with its step or the reason why it was skipped."""
    refused: Skipped | None = None
    for row in _one_unit(log, report):
        if isinstance(row, Skipped):
            yield None, row
            continue
        if cycle_s := tracker.model.settings.samples.cycle_s:
            row = replace(row, sample=replace(row.sample, t=row.sample.t / cycle_s))
        for t, outcome in _outcomes(tracker, row):
            refused = outcome if isinstance(outcome, Skipped) else refused
            yield t, outcome
    if tracker.last is None and refused:
        noun = "row" if log.place == "line" else log.place
        raise InputError(f"{log.name}: no usable {noun}: on {log.place} {refused.line}, {refused.message}")
    if tracker.last is None and (indicator := tracker.model.settings.indicator):
        raise InputError(f"{log.name}: it is shorter than a window of {indicator.window} points; record more")


def _outcomes(tracker: Tracker, row: Row) -> Iterator[Outcome]:
    try:
        samples = tracker.windows(row.sample)
    except SampleRefused as refusal:
        yield row.sample.t, Skipped(row.line, refusal.reason, str(refusal))
        return
    for sample in samples:
        try:
            yield sample.t, tracker.step(sample)
        except SampleRefused as refusal:
            yield sample.t, Skipped(row.line, refusal.reason, str(refusal))


def _one_unit(log: Source, report: Report) -> Iterator[Row | Skipped]:
    """Yield the rows, but stop at a second unit, which the tracker would mistake for the first."""
    first = None
    for row in log.rows():
        if isinstance(row, Row):
            first = first or row.unit
            if row.unit != first:
                raise InputError(
                    f"{log.name}, line {row.line}: unit {row.unit} follows unit {first}, "
                    f"and a replay is of one asset; choose it, as in --unit {first}"
                )
        report(log.fraction_read)
        yield row
