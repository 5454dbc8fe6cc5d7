"""The command line: one thin file for each command, or for a few related ones.

`options` declares the shared flags, and `progress` shows progress. `replay_rows` serves `replay`.
A command may import any other package, but does so only when it runs, so that `--help` starts quickly.
"""

import io
import os
import sys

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
from pfstream.errors import InputError

COMMANDS = (
    daemon.demo,
    daemon.run,
    replay.replay,
    plan.plan,
    export.export,
    fit.fit,
    models.init,
    prior.prior,
    indicator.indicator,
    evaluate.evaluate,
    simulate.simulate,
    inspect.inspect,
    models.models,
    daemon.check,
    cluster.bridge,
    cluster.worker,
)

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in COMMANDS:
    app.command()(command)
app.add_typer(assets.app, name="assets")


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context, version: bool = typer.Option(False, "--version", help="Print the version.")
) -> None:
    """How long a battery or a machine has left. Start with `pfstream demo`."""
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
