"""`pfstream assets`: list, show, reset, forget, rename and track again, through the daemon's broker."""

import math
import sys
from collections.abc import Callable, Mapping
from fnmatch import fnmatchcase
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from pfstream.cli.help import Command, Group
from pfstream.cli.options import JsonOption, with_flags
from pfstream.errors import InputError
from pfstream.words import duration, figure, moment

if TYPE_CHECKING:
    from pfstream.service.mqtt.fleet import Fleet

app = typer.Typer(cls=Group, rich_markup_mode=None)

Patterns = Annotated[
    list[str], Argument(metavar="PATTERN...", help="Ids of assets, or patterns such as 'bike*'.")
]
YesOption = Annotated[bool, Option("--yes", "-y", help="Do not ask for confirmation.")]
# A question names this many assets, and counts the rest.
MOST_NAMED = 20
WHY_NO_STATE = (
    "an asset has none from a reset until its next sample, or if the broker retains nothing or this login "
    "may not read it; the daemon's page and /api/assets list every asset"
)


def connection(
    broker: Annotated[
        str, Option(metavar="URL", help="The MQTT broker that the daemon uses.")
    ] = "mqtt://127.0.0.1:1883",
    prefix: Annotated[str, Option(metavar="NAME", help="The first level of the topics.")] = "pfstream",
    timeout: Annotated[float, Option(metavar="SECONDS", help="How long to wait for an answer.")] = 20.0,
) -> "Fleet":
    from pfstream.service.mqtt.fleet import Fleet

    if not 0 < timeout < math.inf:
        raise InputError(f"--timeout {timeout:g}: not a time to wait; give seconds, above 0")
    return Fleet(broker, prefix, timeout)


@app.callback()
def _assets() -> None:
    """List and manage the assets of a running daemon or cluster.

    These commands reach the daemon through its MQTT broker.

    Examples:
        pfstream assets list --broker mqtt://127.0.0.1:1883
    """


@app.command("list", cls=Command)
@with_flags(connection)
def list_assets(
    patterns: Annotated[
        list[str] | None,
        Argument(metavar="[PATTERN...]", help="List only these ids, or patterns such as 'bike*'."),
    ] = None,
    as_json: JsonOption = False,
    *,
    fleet: "Fleet",
) -> None:
    """List the assets, with their status and time left.

    Examples:
        pfstream assets list
    """
    from pfstream.tracker.results import encode

    states = fleet.retained("state")
    found = [states[asset] for asset in _matching(states, patterns or ["*"])]
    if as_json:
        print(encode(found))
    elif not found:
        print(f"No retained state was found: {WHY_NO_STATE}.", file=sys.stderr)
    else:
        predictions = fleet.retained("prediction")
        rows: list[tuple[str, ...]] = [("asset", "status", "samples", "t", "remaining (95%)")]
        rows += [_row(state, predictions.get(state["asset"])) for state in found]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            print("  ".join(map(str.ljust, row, widths)).rstrip())


@app.command(cls=Command)
@with_flags(connection)
def show(patterns: Patterns, as_json: JsonOption = False, *, fleet: "Fleet") -> None:
    """Show each asset's estimate and prediction.

    Examples:
        pfstream assets show bike7
    """
    from pfstream.tracker.results import encode

    states, predictions = fleet.retained("state"), fleet.retained("prediction")
    if not (assets := _matching(states, patterns)):
        raise _no_match(patterns[0])
    for asset in assets:
        state, prediction = states[asset], predictions.get(asset)
        if as_json:
            print(encode({"state": state, "prediction": prediction}))
            continue
        _, status, samples, t, remaining = _row(state, prediction)
        noun = "sample" if samples == "1" else "samples"
        print(f"{asset}: {status}, with {samples} {noun} up to t = {t}")
        for name, estimate in state.get("estimate", {}).items():
            print(f"  {name}: {_spread(estimate, 'mean', _number)}")
        if prediction:
            print(f"  remaining: {remaining}")


@app.command(cls=Command)
@with_flags(connection)
def reset(patterns: Patterns, yes: YesOption = False, *, fleet: "Fleet") -> None:
    """Start a new life, after a pack or a part was replaced.

    Examples:
        pfstream assets reset pump3
    """
    _send(fleet, patterns, "reset", None if yes else "Discard what has been learnt of")


@app.command(cls=Command)
@with_flags(connection)
def forget(patterns: Patterns, yes: YesOption = False, *, fleet: "Fleet") -> None:
    """Remove assets for good, with their samples and results.

    Examples:
        pfstream assets forget 'test*'
    """
    _send(fleet, patterns, "forget", None if yes else "Remove for good all that is kept of")


@app.command(cls=Command)
@with_flags(connection)
def retrack(patterns: Patterns, yes: YesOption = False, *, fleet: "Fleet") -> None:
    """Track assets again from their stored samples.

    Use it after changing an asset's model, if the new model should also learn from the earlier samples.

    Examples:
        pfstream assets retrack bike7
    """
    _send(fleet, patterns, "retrack", None if yes else "Learn again, from what the journal still holds,")


@app.command(cls=Command)
@with_flags(connection)
def rename(
    asset: Annotated[str, Argument(metavar="ID", help="The asset's present id.")],
    to: Annotated[str, Argument(metavar="NEW_ID", help="Its new id, which no other asset may have.")],
    *,
    fleet: "Fleet",
) -> None:
    """Rename an asset, which keeps its samples and results.

    Examples:
        pfstream assets rename bkie7 bike7
    """
    _command(fleet, [_checked(asset)], {"command": "rename", "to": _checked(to)})


def _send(fleet: "Fleet", patterns: list[str], verb: str, question: str | None) -> None:
    states, assets = fleet.retained("state"), dict[str, None]()
    for pattern in patterns:
        if not (found := _matching(states, [pattern])) and set(pattern) & set("*?["):
            raise _no_match(pattern)
        # An asset that has just been reset has no state, so an exact id is taken on trust.
        assets |= dict.fromkeys(found or [_checked(pattern)])
    if question:
        _confirm(question, list(assets))
    _command(fleet, list(assets), {"command": verb})


def _confirm(question: str, assets: list[str]) -> None:
    more = f" and {len(assets) - MOST_NAMED:,} more" if len(assets) > MOST_NAMED else ""
    print(f"{question} {', '.join(assets[:MOST_NAMED])}{more}? [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise InputError("nothing was done; answer y, or give --yes")


def _command(fleet: "Fleet", assets: list[str], command: Mapping[str, str]) -> None:
    refusals = fleet.command(assets, command, lambda e: print(f"{e['asset']}: {e['message']}", flush=True))
    if refusals:
        others = f" ({len(refusals) - 1:,} more were refused)" if len(refusals) > 1 else ""
        raise InputError(f"{refusals[0]['asset']}: {refusals[0]['message']}{others}")


def _matching(states: Mapping[str, Any], patterns: list[str]) -> list[str]:
    """What is an asset's id is never read as a pattern, so that it cannot catch the others."""

    def matches(asset: str, pattern: str) -> bool:
        return asset == pattern if pattern in states else fnmatchcase(asset, pattern)

    return sorted(asset for asset in states if any(matches(asset, pattern) for pattern in patterns))


def _checked(asset: str) -> str:
    from pfstream.ingest.live.topics import ASSET_RULE, is_asset_id

    if not is_asset_id(asset):
        raise InputError(f"{asset!r:.60}: it is not an asset's id; {ASSET_RULE}")
    return asset


def _no_match(pattern: str) -> InputError:
    return InputError(f"{pattern!r:.60}: no retained state matches it; {WHY_NO_STATE}")


def _row(state: Mapping[str, Any], prediction: Mapping[str, Any] | None) -> tuple[str, ...]:
    """Only a prediction names the unit of time, so without one the times are bare numbers."""
    when = how_long = partial(figure, digits=5)
    if unit := (prediction or {}).get("time_unit"):
        when, how_long = partial(moment, unit=unit), partial(duration, unit=unit)
    t, remaining = _said(state.get("t"), when), _spread(state.get("remaining"), "median", how_long)
    return state["asset"], str(state.get("status")), _said(state.get("samples"), _number), t, remaining


def _spread(spread: Mapping[str, Any] | None, centre: str, say: Callable[[float], str]) -> str:
    if not spread:
        return "-"
    return "{} ({} to {})".format(*(_said(spread[bound], say) for bound in (centre, "low", "high")))


def _said(value: float | None, say: Callable[[float], str]) -> str:
    return "unknown" if value is None else say(value)


def _number(number: float) -> str:
    return figure(number, 5)
