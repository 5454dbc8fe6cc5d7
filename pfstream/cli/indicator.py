"""`pfstream indicator`: learn a condition indicator and its model from recordings."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from pfstream.cli.options import (
    OutputOption,
    ReportOption,
    SetOption,
    check_output,
    log_options,
    recording_options,
    with_flags,
)
from pfstream.cli.progress import progress
from pfstream.errors import InputError
from pfstream.ingest.options import LogOptions, RecordingOptions, parse_number

if TYPE_CHECKING:
    from pfstream.fitting.indicators.learn import LearntIndicator, Threshold

FEW_UNITS = 5  # By judgement, fewer units than this are worth a warning about the prior.


@with_flags(log_options, "column", "column_unit", "unit", "decimal", "dates")
@with_flags(recording_options)
def indicator(
    paths: Annotated[
        list[Path],
        Argument(metavar="RECORDING...", help="Each a unit's run to failure: waveforms, or features."),
    ],
    output: OutputOption,
    threshold: Annotated[
        str | None,
        Option(
            metavar="[FEATURE=]X",
            help="The level at failure, of the indicator or of a feature (rms=2). Runs need not reach it.",
        ),
    ] = None,
    report_path: ReportOption = None,
    overrides: SetOption = None,
    *,
    recording: RecordingOptions,
    log: LogOptions,
) -> None:
    """Learn a condition indicator, and how it wears, from waveforms."""
    from pfstream.fitting.indicators.learn import learn_indicator, read_feature_runs
    from pfstream.fitting.indicators.one_rig import fit_one_rig, suits_one_rig
    from pfstream.model import load_model, save_model
    from pfstream.reports.fits import indicator_report, rig_report
    from pfstream.reports.page import check_report, write_report
    from pfstream.settings import merge, parse_overrides

    level = None if threshold is None else _parse_threshold(threshold)
    check_output(output, paths, "one of the recordings")
    check_report(report_path, *paths, output)
    changes = parse_overrides(overrides or [])
    if not isinstance(given := changes.pop("indicator", {}), dict):
        raise InputError("--set indicator: it is a section; write --set indicator.KEY=VALUE")
    options = replace(recording, log=log)
    with progress("Reading") as report:
        runs, section, notes = read_feature_runs(paths, options, given, report)
    if level and level.feature and suits_one_rig(runs, level.feature):
        rig = fit_one_rig(runs[0], level.feature, level.level, section)
        save_model(merge(rig.model, changes), output)
        print(*notes, *rig.summary, f"wrote {output}", sep="\n")
        if report_path:
            write_report(report_path, rig_report(load_model(output.absolute()), runs[0], rig.summary))
        return
    known = changes.pop("parameters") if isinstance(changes.get("parameters"), dict) else {}
    learnt = learn_indicator(runs, section, level, known)
    ending = "and a threshold" if level else "to failure"
    described = {"kind": learnt.model["kind"], "description": f"Learnt from {len(runs)} run(s) {ending}"}
    save_model(merge(described | learnt.model, changes), output)
    said = [*notes, *_summary(learnt, level is None)]
    print(*_ranking(learnt), "", *said, f"wrote {output}", sep="\n")
    if report_path:
        saved = replace(load_model(output.absolute()), name=str(output))
        write_report(report_path, indicator_report(saved, learnt, said))


def _parse_threshold(text: str) -> "Threshold":
    from pfstream.fitting.indicators.learn import Threshold

    name, _, number = text.rpartition("=")
    if not abs(level := parse_number(number)) < 1e15:
        raise InputError(f"--threshold {text}: not a level; write a number, or one for a feature, like rms=2")
    return Threshold(level, name.strip() or None)


def _ranking(learnt: "LearntIndicator") -> Iterator[str]:
    from pfstream.indicators.fusion import CUT

    terms, width = learnt.model["indicator"]["terms"], max(7, *(len(each.name) for each in learnt.ranking))
    yield f"{'feature':{width}}  monotonicity  trendability  score  weight"
    for name, monotonicity, trendability, score, kept in learnt.ranking:
        weight = f"  {terms[name]['weight']:6.2f}" if kept else ""
        yield f"{name:{width}}  {monotonicity:12.2f}  {trendability:12.2f}  {score:5.2f}{weight}"
    why = f"reach {CUT}" if learnt.ranking[0].score >= CUT else f"are the best, though none reaches {CUT}"
    yield f"{len(terms)} feature(s) {why}; the indicator holds {learnt.explained:.0%} of their variance"


def _summary(learnt: "LearntIndicator", have_failed: bool) -> Iterator[str]:
    from pfstream.dynamics.wear.onset import Lifetimes
    from pfstream.fitting.indicators.onset import is_abrupt

    parameters, hazard, unit = (learnt.model[key] for key in ("parameters", "hazard", "time_unit"))
    for trace in learnt.traces:
        ending = ("failed abruptly" if is_abrupt(trace) else "failed") if have_failed else "ends"
        level = f"the indicator at {trace.value[-1]:.3g}"
        yield f"{trace.name}: {len(trace.t)} windows; {ending} after {trace.t[-1]:.6g} {unit}, {level}"
    zone = f" ± {hazard['unit_sd']:.2g}" if "unit_sd" in hazard else ""
    yield f"wear begins at {parameters['onset_level']:.3g}; units fail at {hazard['threshold']:.3g}{zone}"
    low, median, high = map(Lifetimes(**parameters["lifetimes"]).quantile, (0.025, 0.5, 0.975))
    yield f"a new unit lasts {median:.4g} {unit} (95%: {low:.4g} to {high:.4g})"
    if not have_failed and all(trace.value.max() <= parameters["onset_level"] for trace in learnt.traces):
        yield "no wear shows yet, so the features and the pace are guesses; learn again when it does"
    elif len(learnt.traces) < FEW_UNITS:
        yield f"{len(learnt.traces)} unit(s) say little of how units differ, so the prior is kept wide"
