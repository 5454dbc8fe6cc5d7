"""`pfstream inspect`: how a file is read."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any

from typer import Argument

from pfstream.cli.options import JsonOption, log_options, with_flags
from pfstream.ingest.options import LogOptions
from pfstream.words import duration, exact_duration, figure

_KINDS = {
    "battery": "a battery log",
    "indicator": "an indicator log",
    "sensors": "a table of several sensors",
    "lifetimes": "a lifetimes table",
}


@with_flags(log_options)
def inspect(
    path: Annotated[
        str, Argument(metavar="LOG", help="A log or a table of lifetimes. Give - for standard input.")
    ],
    as_json: JsonOption = False,
    *,
    log: LogOptions,
) -> None:
    """Show how a log is read: columns, units and skipped rows.

    Run it first on a new log. If it guesses wrongly, correct it with the flags for reading a log, which the
    other commands take too.

    Examples:
        pfstream inspect ride.csv
        pfstream inspect ride.csv --column current=I_batt --column-unit current=mA
    """
    from pfstream.ingest.inspection import inspect_file

    report = inspect_file(path, log)
    if as_json:
        print(json.dumps(report))
        return
    print(f"{report['file']}: {_KINDS[report['kind']]}")
    for label, text in _lines(report):
        print(f"  {label:<15}{text}")


def _lines(report: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    yield "adapter", report["adapter"] or "none: read from the header"
    if rate := report.get("row_rate_hz"):
        yield "time", f"counted, at {rate:g} rows a second"
    for role, column in report["columns"].items():
        text = repr(column["title"]) + (f" in {column['unit']}" if column["unit"] else "")
        if basis := column.get("unit_basis"):
            text += f" ({basis}; if that is wrong, give --column-unit {role}=UNIT)"
        yield role, text
        if unreadable := column.get("unreadable"):
            yield "", f"left out of {unreadable:,} of the rows; in the first, {column['fault']}"
    for column in report.get("left_out", ()):
        yield "left out", f"{column['title']!r}: {column['reason']}"
    yield from _sensor_lines(report.get("sensors", ()))
    if "sign" in report:
        yield "sign", f"{report['sign'] or 'not needed'}: {report['sign_reason']}"
    yield "rows", f"{report['rows']:,} kept"
    if repeats := report.get("repeated_times"):
        yield "", f"{repeats:,} of them repeat a time; a tracker takes the first of each"
    if unmeasured := report.get("without_measurement"):
        yield "", f"{unmeasured:,} of them have no measurement"
    for reason, rows in report["skipped"].items():
        cause = f"first on line {rows['first_line']}: {rows['message']}"
        yield "skipped", f"{rows['rows']:,} {reason.replace('_', ' ')}, {cause}"
    if "failures" in report:
        yield "units", f"{report['units']:,}, of which {report['failures']:,} failed"
    elif report["units"] > 1 or "sensors" in report:
        yield "units", f"{report['units']:,}"
    length = exact_duration(report["duration"], report["time_unit"])
    yield "longest" if report["units"] > 1 else "duration", length
    if gaps := report.get("gaps"):
        longest = f"the longest is {duration(gaps['longest'])}, before line {gaps['longest_line']}"
        yield "gaps", f"{gaps['count']:,}, of {duration(gaps['duration'])} in all; {longest}"
    if "charge_ah" in report:
        yield (
            "net charge",
            f"{figure(report['charge_ah'], 4)} Ah, discharge positive"
            + (", without the gaps" if gaps else ""),
        )
    for warning in report.get("warnings", ()):
        yield "warning", warning
    if "advice" in report:
        yield "next", report["advice"]


def _sensor_lines(sensors: Sequence[Mapping[str, Any]]) -> Iterator[tuple[str, str]]:
    groups = {
        "sensors": [each["title"] for each in sensors],
        "constant": [f"{each['title']} ({each['low']:g})" for each in sensors if each["constant"]],
        "with gaps": [
            f"{each['title']} ({each['missing']:,} missing)" for each in sensors if each["missing"]
        ],
    }
    for label, names in groups.items() if sensors else ():
        yield label, f"{len(names)}: {', '.join(names)}" if names else "none"
