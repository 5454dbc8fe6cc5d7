"""Opens a log or a recording as a model needs it, and sends its rows through a tracker."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple, TypeVar

from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.formats.frames import LogSource
from pfstream.ingest.logs import Log, Row, Skipped, open_log
from pfstream.ingest.options import RecordingOptions
from pfstream.ingest.recordings import Recording, holds_waveforms, open_recording
from pfstream.model import Model
from pfstream.tracker import Tracker
from pfstream.tracker.results import Step

Report = Callable[[float | None], None]  # Takes the fraction done, or None when the total is unknown.
Source = Log | Recording
T = TypeVar("T")

# Python runs a stage much faster many times in a row, while its code is in the processor's caches.
BURST = 128


class Outcome(NamedTuple):
    line: int
    t: float | None
    """None if the row's time could not be read."""
    result: Step | Skipped


def open_source(path: LogSource, model: Model | None, options: RecordingOptions) -> Source:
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


def in_bursts(items: Iterable[T], log: Source) -> Iterator[T]:
    """The same items, but made many at a time if the log is a table that is all there.

    A pipe's rows must not wait, and a recording's are large. An error comes after the items before it.
    """
    items = iter(items)
    while isinstance(log, Log) and log.fraction_read is not None:
        burst: list[T] = []
        try:
            burst.extend(islice(items, BURST))
        except Exception:
            yield from burst
            raise
        yield from burst
        if len(burst) < BURST:
            return
    yield from items


def track_rows(log: Source, tracker: Tracker, report: Report) -> Iterator[Outcome]:
    """Yield each row's step, or the reason why it was skipped."""
    refused: Skipped | None = None
    for row in in_bursts(one_unit(log, report), log):
        if isinstance(row, Skipped):
            yield Outcome(row.line, None, row)
            continue
        if cycle_s := tracker.model.settings.samples.cycle_s:
            row = replace(row, sample=replace(row.sample, t=row.sample.t / cycle_s))
        for outcome in _outcomes(tracker, row):
            refused = outcome.result if isinstance(outcome.result, Skipped) else refused
            yield outcome
    if tracker.last is None and refused:
        noun = "row" if log.place == "line" else log.place
        raise InputError(f"{log.name}: no usable {noun}: on {log.place} {refused.line}, {refused.message}")
    if tracker.last is None and (indicator := tracker.model.settings.indicator):
        raise InputError(f"{log.name}: it is shorter than a window of {indicator.window} points; record more")


def _outcomes(tracker: Tracker, row: Row) -> Iterator[Outcome]:
    try:
        samples = tracker.windows(row.sample)
    except SampleRefused as refusal:
        yield Outcome(row.line, row.sample.t, Skipped(row.line, refusal.reason, str(refusal)))
        return
    for sample in samples:
        try:
            yield Outcome(row.line, sample.t, tracker.step(sample))
        except SampleRefused as refusal:
            yield Outcome(row.line, sample.t, Skipped(row.line, refusal.reason, str(refusal)))


def one_unit(log: Source, report: Report) -> Iterator[Row | Skipped]:
    """Yield the rows, but stop at a second unit, which the tracker would mistake for the first."""
    first = None
    for row in log.rows():
        if isinstance(row, Row):
            first = first or row.unit
            if row.unit != first:
                raise InputError(
                    f"{log.name}, {log.place} {row.line}: unit {row.unit} follows unit {first}, "
                    f"and a replay is of one asset; choose it, as in --unit {first}"
                )
        report(log.fraction_read)
        yield row
