"""`pfstream export`: an asset's journal as a log, or its history."""

import json
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any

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
            help="The file to write: .csv for samples, .npz for waveforms, and .json or .csv for a history.",
            show_default="standard output",
        ),
    ] = None,
    life: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Which life to write, counted from 1. A reset or a replacement starts a new one.",
            show_default="the last; for a history, all",
        ),
    ] = None,
    history: Annotated[
        bool,
        typer.Option(
            "--history",
            help="Write the results instead of the samples: states, events and runs. A .csv file has only "
            "the states.",
        ),
    ] = False,
    state_dir: StateDirOption = None,
) -> None:
    """Write an asset's stored samples or results to a file.

    The samples make a log that `fit` and `replay` read. The daemon may be running.

    Examples:
        pfstream export bike7 -o rides.csv
        pfstream export bike7 --history -o bike7.json
    """
    from pfstream.service.storage.store import default_state_dir, explaining_errors

    folder = state_dir.expanduser() if state_dir else default_state_dir()
    write = _write_history if history else _write_journal
    with explaining_errors(folder):
        notes = write(folder, asset, life, None if str(output) == "-" else output)
    print(f"{asset}: {'; '.join(notes)}", file=sys.stderr)


@contextmanager
def _opened(output: Path | None, mode: str = "w") -> Iterator[Any]:
    try:
        with output.open(mode) if output else nullcontext(sys.stdout) as file:
            yield file
    except BrokenPipeError:
        raise typer.Exit from None
    except OSError as error:
        place = output or "standard output"
        raise InputError(f"{place}: cannot be written: {error.strerror}; choose another with -o") from None


def _write_history(folder: Path, asset: str, life: int | None, output: Path | None) -> list[str]:
    from pfstream.service.storage.export import history_of, write_states

    suffix = output.suffix.lower() if output else ""
    if suffix == ".npz":
        raise InputError(f"{output}: a history has no waveforms; write a .json or a .csv file")
    history = history_of(folder, asset, life)
    with _opened(output) as file:
        if suffix == ".csv":
            write_states(file, history["states"])
            return [f"{len(history['states']):,} states; a .json file has the events and runs too"]
        print(json.dumps({"asset": asset} | history), file=file)
    return [f"{name}: {len(items):,}" for name, items in history.items()]


def _write_journal(folder: Path, asset: str, life: int | None, output: Path | None) -> list[str]:
    from pfstream.service.storage.export import Export

    with closing(Export(folder, asset, life)) as journal:
        if output and output.suffix.lower() == ".npz":
            windows = journal.windows()
            with _opened(output, "wb") as archive:
                count = journal.write_windows(archive, windows)
        else:
            names = journal.columns()
            with _opened(output) as table:
                count = journal.write_table(table, names)
    notes = [f"{count:,} samples of life {journal.life} of {max(journal.lives)}"]
    notes += [f"{number:,} left out as {reason}" for reason, number in journal.skipped.items()]
    return notes + (["retention has removed the oldest samples"] if journal.is_pruned else [])
