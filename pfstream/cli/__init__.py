"""The command line: one thin file for each command, or for a few related ones.

`options` declares the shared flags, `help` lays out `--help`, and `progress` shows progress.
`replay_rows` serves `replay`.
A command may import any other package, but does so only when it runs, so that `--help` starts quickly.
"""

import io
import os
import sys
from collections.abc import Callable

import typer

from pfstream.cli import (
    assets,
    cluster,
    daemon,
    evaluate,
    export,
    fit,
    indicator,
    inspect,
    models,
    plan,
    prior,
    replay,
    simulate,
)
from pfstream.cli.help import Command, Group
from pfstream.errors import InputError

# The commands, under their headings in `--help`.
COMMANDS: dict[str, tuple[Callable[..., None], ...]] = {
    "Try it out": (daemon.demo, simulate.simulate, models.models),
    "Make a model": (models.init, fit.fit, indicator.indicator, prior.prior),
    "Work with logs": (inspect.inspect, replay.replay, plan.plan, evaluate.evaluate),
    "Run live": (daemon.run, daemon.check, export.export),
    "Run a cluster": (cluster.bridge, cluster.worker),
}

app = typer.Typer(cls=Group, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for heading, commands in COMMANDS.items():
    for command in commands:
        app.command(cls=Command, rich_help_panel=heading)(command)
app.add_typer(assets.app, name="assets", rich_help_panel="Run live")


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context, version: bool = typer.Option(False, "--version", help="Print the version.")
) -> None:
    """pfstream tells you how long a battery or a machine has left.

    Start with the demo. Every command has its own --help, with examples.

    Examples:
        pfstream demo
        pfstream simulate --model ebike -o ride.csv
        pfstream replay ride.csv --model ebike
    """
    if version:
        from importlib.metadata import version as installed

        print(f"pfstream {installed('pfstream')}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


def main() -> None:
    # The arrays are small: more threads only cost time, and could change the order of a sum.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # A report quotes the user's own text, which the terminal's encoding may lack.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        sys.exit(app(prog_name="pfstream", standalone_mode=False))
    except InputError as error:
        _fail(str(error), 2)
    except typer.TyperException as error:
        context = getattr(error, "ctx", None)
        _fail(f"{error.format_message()} See `{context.command_path if context else 'pfstream'} --help`.", 2)
    except OSError as error:
        _fail(str(error), 1)
    except typer.Abort:
        sys.exit(130)


def _fail(message: str, code: int) -> None:
    print("pfstream:", " ".join(message.splitlines()), file=sys.stderr)
    sys.exit(code)
