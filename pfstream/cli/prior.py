"""`pfstream prior`: learn a model's prior from a reliability test."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from pfstream.cli.options import (
    ModelOption,
    OutputOption,
    ReportOption,
    SeedOption,
    SetOption,
    check_output,
    log_options,
    with_flags,
    wrote,
)
from pfstream.cli.progress import progress
from pfstream.errors import InputError
from pfstream.ingest.options import LogOptions, parse_number
from pfstream.words import duration

if TYPE_CHECKING:
    from pfstream.fitting.lifetimes.prior import Refined
    from pfstream.ingest.lifetimes import Lifetimes


@with_flags(log_options, "column_unit", "decimal")
def prior(
    lifetimes: Annotated[
        Path,
        Argument(
            metavar="LIFETIMES.csv",
            help="A table of each unit's time on test, and whether it failed or survived.",
        ),
    ],
    model: ModelOption,
    output: OutputOption,
    ranges: Annotated[
        list[str] | None,
        Option(
            "--range",
            metavar="NAME=LOW:HIGH",
            help="The range in which a parameter is thought to lie before the test, as in rate=0:0.005.",
        ),
    ] = None,
    inputs: Annotated[
        list[str] | None,
        Option("--input", metavar="NAME=VALUE", help="A condition during the test, as in temperature_c=105."),
    ] = None,
    confidence: Annotated[
        float, Option(metavar="SHARE", help="The confidence of the refined ranges.")
    ] = 0.95,
    scatter: Annotated[
        float | None,
        Option(
            metavar="SHARE",
            help="The share of a starting range's spread that is due to differences between units.",
            show_default="learnt from the test",
        ),
    ] = None,
    marginals: Annotated[
        bool,
        Option(
            "--marginals",
            help="Treat the refined parameters as independent, instead of keeping their joint distribution.",
        ),
    ] = False,
    seed: SeedOption = 0,
    report_path: ReportOption = None,
    overrides: SetOption = None,
    column: Annotated[
        list[str] | None,
        Option(
            "--column",
            metavar="ROLE=NAME",
            help="Name the column that holds time, failed, censored or count.",
        ),
    ] = None,
    *,
    log: LogOptions,
) -> None:
    """Refine a model with the failure times of a reliability test.

    The prior is what a model assumes of a new unit before its first sample. This narrows it to the parameters
    that explain the times at which the tested units failed or were still working.

    Examples:
        pfstream prior lifetimes.csv --model linear -o tested.toml
    """
    from pfstream.fitting.lifetimes.prior import Request, refine
    from pfstream.ingest.lifetimes import read_lifetimes
    from pfstream.model import load_model, save_model
    from pfstream.reports.fits import prior_report
    from pfstream.reports.page import check_report, write_report
    from pfstream.reports.replay_summary import SkippedRows
    from pfstream.settings import parse_overrides

    if not 0 < confidence < 1:
        raise InputError(f"--confidence {confidence:g}: not between 0 and 1; write 95% as 0.95")
    if scatter is not None and not 0 <= scatter < 1:
        raise InputError(f"--scatter {scatter:g}: not a share; give one from 0 to below 1, or leave it out")
    check_output(output, [lifetimes], "the lifetimes file")
    check_report(report_path, lifetimes, model, output)
    stated = dict(map(_range, ranges or [])), dict(map(_input, inputs or []))
    loaded = load_model(model or "", parse_overrides(overrides or []))
    options = replace(log, columns=log_options(column).columns)
    test = read_lifetimes(lifetimes, loaded.time_unit, options)
    with progress("Simulating the test"):
        refined = refine(loaded, test, Request(*stated, confidence, scatter, marginals, seed))
    backup = save_model(refined.model, output)
    skipped = SkippedRows()
    for row in test.skipped:
        skipped.add(row)
    said = [*_report(test, refined, loaded.time_unit, confidence), *skipped.lines()]
    print(*said, wrote(output, backup), sep="\n")
    if report_path:
        write_report(report_path, prior_report(test, refined, loaded.time_unit, said))


def _range(text: str) -> tuple[str, tuple[float, float]]:
    name, _, ends = text.partition("=")
    low, high = map(_number, ends.partition(":")[::2])
    if not low <= high:
        raise InputError(
            f"--range {text}: not a range; write it like --range rate=0:0.002, the low end first"
        )
    return name.strip(), (low, high)


def _input(text: str) -> tuple[str, float]:
    name, _, level = text.partition("=")
    if math.isnan(_number(level)):
        raise InputError(f"--input {text}: not a name and a number; write it like --input temperature_c=105")
    return name.strip(), _number(level)


def _number(text: str) -> float:
    return number if abs(number := parse_number(text)) < 1e100 else math.nan


def _report(test: "Lifetimes", refined: "Refined", time_unit: str, confidence: float) -> Iterator[str]:
    longest, sure = duration(test.times.max(), time_unit, 6), f"{100 * confidence:g}%"
    inputs = "".join(f", {name} {level:g}" for name, level in refined.inputs.items())
    yield (
        f"{test.name}: {test.units:,} on test for up to {longest}{inputs}; "
        f"{test.failures:,} failed and {test.units - test.failures:,} survived."
    )
    yield ""
    start = refined.start
    table = [["parameter", "starting range", f"typical unit ({sure})", f"next unit ({sure})"]]
    for index, name in enumerate(start.names):
        ranges = ((start.low, start.high), refined.typical, refined.next_unit)
        table.append([name, *(f"{low[index]:.4g} to {high[index]:.4g}" for low, high in ranges)])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    yield from ("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in table)
    yield ""
    low, median, high = (
        "beyond the horizon" if t is None else duration(t, time_unit, 5) for t in refined.life
    )
    yield f"Scatter between units: {refined.scatter:.1%} of the starting spread."
    yield f"Life of the next unit in such a test: median {median}; {sure} range {low} to {high}."
    yield f"For this much running time, the model expects {refined.expected_failures:,.1f} failures."
    if not test.failures:
        yield "No unit failed, so the test only rules out short lives; the rest is the starting range."
    if refined.outliers:
        yield f"The model cannot explain {refined.outliers:,} of the times; is there another way to fail?"
    for name in refined.far_out:
        yield (
            f"{name} is far from the model's own prior, so its noise may not suit these units either; "
            "check its [parameters], and state a range with --range."
        )
