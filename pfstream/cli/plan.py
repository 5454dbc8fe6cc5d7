"""`pfstream plan`: will the pack last for this journey or job? For a live asset, or after a log."""

import math
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from pfstream.cli.options import JsonOption, ModelOption, SeedOption, SetOption, log_options, with_flags
from pfstream.cli.replay import DEFAULT_ASSET
from pfstream.errors import InputError
from pfstream.ingest.options import LogOptions, RecordingOptions
from pfstream.words import duration

if TYPE_CHECKING:
    from pfstream.tracker import Tracker

# An answer takes under a second. The rest allows for a slow link, or a daemon that is a little behind.
TIMEOUT_SECONDS = 20.0


@with_flags(log_options)
def plan(
    path: Annotated[
        str | None, Argument(metavar="[LOG]", help="The log so far. The plan begins where it ends.")
    ] = None,
    distance_km: Annotated[float | None, Option(metavar="KM", help="The length of the journey.")] = None,
    climb_m: Annotated[
        float | None,
        Option(metavar="M", help="The height gained on the way, in metres; negative for a descent."),
    ] = None,
    speed_kmh: Annotated[
        float | None, Option(metavar="KMH", help="The speed of the journey.", show_default="the usual speed")
    ] = None,
    gpx: Annotated[
        str | None,
        Option(metavar="FILE", help="A GPX track or route, which gives the distance and the climbs."),
    ] = None,
    duration_s: Annotated[float | None, Option(metavar="SECONDS", help="How long the job lasts.")] = None,
    power_w: Annotated[
        float | None, Option(metavar="W", help="The power that the job draws, in watts.")
    ] = None,
    current: Annotated[
        float | None, Option(metavar="A", help="The current that the job draws, in amperes.")
    ] = None,
    broker: Annotated[
        str | None,
        Option(metavar="URL", help="Ask the daemon that uses this MQTT broker, instead of reading a log."),
    ] = None,
    asset: Annotated[
        str | None, Option(metavar="ID", help="The asset's id. It is required with --broker.")
    ] = None,
    clear: Annotated[bool, Option("--clear", help="With --broker: stop following the plan.")] = False,
    prefix: Annotated[
        str, Option(metavar="NAME", help="With --broker: the first level of the topics.")
    ] = "pfstream",
    timeout: Annotated[
        float, Option(metavar="SECONDS", help="With --broker: how long to wait for the answer.")
    ] = TIMEOUT_SECONDS,
    model: ModelOption = None,
    seed: SeedOption = 0,
    assignments: SetOption = None,
    as_json: JsonOption = False,
    *,
    log: LogOptions,
) -> None:
    """Say how likely a battery is to last a journey or a job.

    Describe a journey by its distance or a GPX file, or a job by its duration and its power or current. Give
    either a log and a model, or the broker of a daemon, which then keeps the answer up to date.

    Examples:
        pfstream plan ride.csv --model ebike --distance-km 18 --climb-m 250
        pfstream plan --broker mqtt://127.0.0.1:1883 --asset bike7 --gpx home.gpx
    """
    from pfstream.tracker.results import encode

    if (path is None) == (broker is None):
        raise InputError("plan: give either a LOG with --model, or --broker URL with --asset ID")
    if clear and broker is None:
        raise InputError("--clear: only a daemon keeps a plan; give --broker and --asset, and no log")
    flags = {"distance_km": distance_km, "climb_m": climb_m, "speed_kmh": speed_kmh}
    flags |= {"duration_s": duration_s, "power_w": power_w, "current": current}
    fields, heights = _fields({name: x for name, x in flags.items() if x is not None}, gpx, clear)
    if broker is not None:
        from pfstream.service.mqtt.plans import send_plan

        if model or seed or assignments or log != LogOptions():
            raise InputError(
                "--broker: the daemon has the model; leave out --model, --seed, --set and log flags"
            )
        if asset is None:
            raise InputError("--broker: whose plan is it? Add --asset ID")
        if not 0 < timeout < math.inf:
            raise InputError(f"--timeout {timeout:g}: not a time to wait; give seconds, above 0")
        answer = send_plan(fields, broker_url=broker, asset=asset, prefix=prefix, timeout_s=timeout)
    else:
        from pfstream.ingest.live.payloads import PlanCommand
        from pfstream.model import load_model
        from pfstream.service.assets.plans import answer_plan
        from pfstream.settings import parse_overrides
        from pfstream.tracker import Tracker

        if model is None or path is None:
            raise InputError("plan: no model; give --model (`pfstream models` lists them)")
        loaded = load_model(model, parse_overrides(assignments or []))
        Tracker(loaded).plan(fields)  # so that the wrong kind of model is refused before a long replay
        tracker = Tracker(loaded, asset or DEFAULT_ASSET, seed)
        _replay(path, tracker, log)
        answer = answer_plan(tracker, PlanCommand(fields))
    print(encode(answer) if as_json else "\n".join(describe(answer, *heights)))


def _fields(
    given: dict[str, Any], gpx: str | None, clear: bool
) -> tuple[dict[str, Any], tuple[float, float]]:
    """The command's fields, checked; and the metres that it climbs and descends."""
    from pfstream.ingest.routes import read_route
    from pfstream.planning.plan import read_plan

    if clear and (given or gpx):
        raise InputError("--clear: a new plan replaces the old one anyway; give one or the other")
    if not (clear or given or gpx):
        raise InputError("plan: to do what? Give --distance-km, or --gpx, or --duration-s with --power-w")
    if gpx:
        if stray := sorted(set(given) - {"speed_kmh"}):
            flag = f"--{stray[0].replace('_', '-')}"
            raise InputError(f"{flag}: only --speed-kmh goes with --gpx; leave out one of them")
        route = read_route(gpx)
        if (share := route.share_with_elevation) == 0:
            print(f"{gpx} has no elevation, so it is taken as level.", file=sys.stderr)
        elif share < 0.9:
            print(
                f"{gpx} has elevation for only {share:.0%} of its points, so climbs may be missed.",
                file=sys.stderr,
            )
        given = given | {"legs": route.legs}
    climbs = [leg.climb_m or 0.0 for leg in read_plan(given)]
    return given, (sum(m for m in climbs if m > 0), -sum(m for m in climbs if m < 0))


def _replay(path: str, tracker: "Tracker", options: LogOptions) -> None:
    from pfstream.cli.progress import progress
    from pfstream.evaluation.replay import open_source, track_rows
    from pfstream.ingest.logs import Skipped
    from pfstream.reports.replay_summary import SkippedRows

    source = open_source(path, tracker.model, RecordingOptions(log=options))
    skipped = SkippedRows(source.place)
    with progress(f"Replaying {source.name}") as report:
        for _, _, outcome in track_rows(source, tracker, report):
            if isinstance(outcome, Skipped):
                skipped.add(outcome)
                continue
            for event in outcome.events:
                if event.name in ("wrong_sign", "wrong_unit", "wrong_voltage"):
                    print(f"Warning: {event.message}", file=sys.stderr)
    for line in skipped.lines():
        print(line, file=sys.stderr)


def describe(answer: Mapping[str, Any], climb_m: float = 0.0, descent_m: float = 0.0) -> list[str]:
    """The answer to a plan command, in words."""
    from pfstream.vehicle import Vehicle

    if answer["status"] == "cleared":
        return [f"The plan of {answer['asset']} is cleared."]
    is_journey, in_miles = bool(answer["distance_km"]), answer["units"] == "miles"
    per_km, far = 1 / Vehicle(units=answer["units"]).unit_km, answer["units"]
    fast, high, per_m = ("mph", "ft", 1 / 0.3048) if in_miles else ("km/h", "m", 1.0)
    what = [f"{answer['distance_km'] * per_km:,.1f} {far}" if is_journey else duration(answer["duration_s"])]
    what += [f"{m * per_m:,.0f} {high} {way}" for m, way in ((climb_m, "up"), (descent_m, "down")) if m >= 1]
    lines, chance = [f"Plan: {', '.join(what)}."], answer["probability"]
    if chance is None:
        cure = "If samples should have come, check the asset's id."
        return [*lines, f"There is no estimate of {answer['asset']} yet, so its chance is not known. {cure}"]
    verb = "arrive" if is_journey else "finish"
    verdicts = (0.95, "very likely to"), (0.7, "likely to"), (0.3, "not sure to"), (0.05, "unlikely to")
    verdict = next((words for least, words in verdicts if chance >= least), "very unlikely to")
    # No forecast is certain, whatever its paths say.
    percent = "over 99%" if chance > 0.99 else "under 1%" if chance < 0.01 else f"{chance:.0%}"
    lines.append(f"You are {verdict} {verb}: the chance is {percent}.")
    if soc := answer["soc"]:
        median, least, most = (f"{max(soc[bound], 0.0):.0%}" for bound in ("median", "low", "high"))
        lines.append(f"If you {verb}, the charge will be about {median} ({least} to {most}).")
    if speed := answer["safe_speed_kmh"]:
        whole = math.floor(round(speed * per_km, 3))
        lines.append(f"Of the speeds ridden so far, the fastest with a chance of 95% is {whole} {fast}.")
    elif is_journey:
        lines.append("The rides so far show no speed at which the chance is 95%.")
    return lines
