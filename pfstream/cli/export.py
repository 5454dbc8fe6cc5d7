"""`pfstream export`: an asset's journal as a log."""

import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from pfstream.cli.daemon import StateDirOption
from pfstream.errors import InputError


def export(
    asset: Annotated[str, typer.Argument(metavar="ASSET", help="The asset's id.")],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="A .csv file, or .npz for waveforms.",
            show_default="standard output",
        ),
    ] = None,
    life: Annotated[
        int | None,
        typer.Option(metavar="N", help="Lives count from 1; a reset ends one.", show_default="the last"),
    ] = None,
    state_dir: StateDirOption = None,
) -> None:
    """Write an asset's journal as a log for `fit` and `replay`. The daemon may be running."""
    from pfstream.service.storage.export import Export
    from pfstream.service.storage.store import default_state_dir, explaining_errors

    folder = state_dir.expanduser() if state_dir else default_state_dir()
    with explaining_errors(folder), closing(Export(folder, asset, life)) as journal:
        try:
            if output is None or str(output) == "-":
                count = journal.write_table(sys.stdout, journal.columns())
            elif output.suffix.lower() == ".npz":
                windows = journal.windows()
                with output.open("wb") as archive:
                    count = journal.write_windows(archive, windows)
            else:
                names = journal.columns()
                with output.open("w") as table:
                    count = journal.write_table(table, names)
        except BrokenPipeError:
            raise typer.Exit from None
        except OSError as error:
            place = output or "standard output"
            raise InputError(
                f"{place}: cannot be written: {error.strerror}; choose another with -o"
            ) from None
    notes = [f"{count:,} samples of life {journal.life} of {len(journal.lives)}"]
    notes += [f"{number:,} left out as {reason}" for reason, number in journal.skipped.items()]
    notes += ["retention has removed the oldest samples"] if journal.is_pruned else []
    print(f"{asset}: {'; '.join(notes)}", file=sys.stderr)
