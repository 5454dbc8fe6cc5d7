"""`pfstream indicator`: learn a condition indicator and its model from recordings."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from pfstream.cli.options import (
    OutputOption,
    ReportOption,
    SetOption,
    check_output,
    log_options,
    recording_options,
    with_flags,
    wrote,
)
from pfstream.cli.progress import progress
from pfstream.errors import InputError
from pfstream.ingest.options import LogOptions, RecordingOptions, parse_number

if TYPE_CHECKING:
    from pfstream.fitting.indicators.pca import Threshold


@with_flags(log_options, "column", "column_unit", "unit", "decimal", "dates")
@with_flags(recording_options)
def indicator(
    paths: Annotated[
        list[Path],
        Argument(
            metavar="RECORDING...",
            help="Each is one unit's history: a table of sensors, or waveforms in a file or a folder.",
        ),
    ],
    output: OutputOption,
    threshold: Annotated[
        str | None,
        Option(
            metavar="[FEATURE=]LEVEL",
            help="The level at failure, of the indicator or of one feature, as in rms=2. With it, the "
            "recordings need not end in failure.",
        ),
    ] = None,
    condition: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN",
            help="A column that says how the machine is run, such as its speed; or none.",
            show_default="found from the data",
        ),
    ] = None,
    censored: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="A file or unit that was still working at its end, or a pattern with *; or none.",
            show_default="found from the data",
        ),
    ] = None,
    method: Annotated[
        Literal["auto", "fleet-curve", "pca"],
        Option(
            metavar="auto|fleet-curve|pca",
            help="How the indicator is learnt; auto chooses by cross-validation.",
        ),
    ] = "auto",
    report_path: ReportOption = None,
    overrides: SetOption = None,
    *,
    recording: RecordingOptions,
    log: LogOptions,
) -> None:
    """Learn a model from many sensors, or from raw waveforms.

    It combines the sensors, or the features of the waveforms, into one condition indicator, and learns how
    that moves towards failure. Give runs to failure, or one healthy machine and a --threshold.

    Examples:
        pfstream indicator bearing1.npz bearing2.npz bearing3.npz -o bearing.toml
        pfstream indicator healthy.npz --threshold rms=0.2 -o rig.toml
    """
    from pfstream.fitting.indicators.choice import Request, learn_machine
    from pfstream.fitting.indicators.feature_runs import read_feature_runs
    from pfstream.model import load_model, save_model
    from pfstream.reports.indicators import indicator_report
    from pfstream.reports.page import check_report, write_report
    from pfstream.settings import merge, parse_overrides

    level = None if threshold is None else _parse_threshold(threshold)
    check_output(output, paths, "one of the recordings")
    check_report(report_path, *paths, output)
    changes = parse_overrides(overrides or [])
    if not isinstance(given := changes.pop("indicator", {}), dict):
        raise InputError("--set indicator: it is a section; write --set indicator.KEY=VALUE")
    known = changes.pop("parameters") if isinstance(changes.get("parameters"), dict) else {}
    with progress("Reading") as report:
        runs, section, notes = read_feature_runs(paths, replace(recording, log=log), given, report)
    with progress("Learning") as report:
        learnt = learn_machine(
            runs, section, Request(level, method, condition or (), censored or (), known), report
        )
    backup = save_model(merge(learnt.model, changes), output)
    said = [*notes, *learnt.summary]
    print(*learnt.sensors.lines(), *learnt.scores.lines(), *said, wrote(output, backup), sep="\n")
    if report_path:
        saved = replace(load_model(output.absolute()), name=str(output))
        write_report(report_path, indicator_report(saved, learnt, said))


def _parse_threshold(text: str) -> "Threshold":
    from pfstream.fitting.indicators.pca import Threshold

    name, _, number = text.rpartition("=")
    if not abs(level := parse_number(number)) < 1e15:
        raise InputError(f"--threshold {text}: not a level; write a number, or one for a feature, like rms=2")
    return Threshold(level, name.strip() or None)
