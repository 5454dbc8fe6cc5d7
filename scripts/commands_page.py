"""Makes docs/reference/commands.md from what `--help` prints."""

import re
import textwrap
from collections.abc import Iterator
from typing import Any

import typer.main

from pfstream.cli import app
from pfstream.cli.help import Entry, Help
from pfstream.cli.options import LOGS, WAVEFORMS

OPENING = """\
# Commands

<!-- scripts/write-docs makes this page from pfstream/cli. Edit the help there. -->

This page lists every command with its flags. `pfstream COMMAND --help` prints the same on a terminal. The
keys that `--set` takes are in [Settings](settings.md).

Results go to standard output, and progress and the daemon's log go to standard error. The exit code is 0 for
success, 2 for bad usage or an unusable file, and 1 for anything else. A bad row in a log does not stop a
command: it is skipped, counted and reported.
"""
BACKUPS = """\
## Backups

`init`, `fit`, `indicator` and `prior` overwrite the file that `-o` names. If that file differs from the new
model, they first copy it to a backup beside it, and say so. The first backup of `pack.toml` is
`pack.toml.bak`, and later ones are `pack.toml.2.bak` and so on. No backup is overwritten or removed, and a
file that already has a backup gets no second one.
"""


def helps(command: Any = None, path: str = "pfstream") -> Iterator[tuple[str, Help]]:
    """The program and each of its commands, under the words that reach it, in the order of `--help`."""
    command = command or typer.main.get_command(app)
    yield path, (own := Help.of(command, path))
    children = getattr(command, "commands", {})
    for entries in own.sections.values():
        for name, _ in entries:
            if name in children:
                yield from helps(children[name], f"{path} {name}")


def commands_page() -> str:
    (_, program), *commands = helps()
    shared = {
        heading: max((each.sections.get(heading, []) for _, each in commands), key=len)
        for heading in (LOGS, WAVEFORMS)
    }
    blocks = [OPENING.rstrip()]
    for heading, entries in program.sections.items():
        if heading != "Options":
            rows = [f"| [`{name}`](#{name}) | {summary} |" for name, summary in entries]
            blocks.append("\n".join([f"| {heading} | |", "|---|---|", *rows]))
    blocks.append("`pfstream --version` prints the version.")
    for path, each in commands:
        blocks += _command(path, each, shared)
    for heading, entries in shared.items():
        blocks += [f"## {heading}", _table("Flag", entries)]
    return "\n\n".join([*blocks, BACKUPS])


def _command(path: str, command: Help, shared: dict[str, list[Entry]]) -> Iterator[str]:
    _, *names = path.split()
    yield f"{'#' * (len(names) + 1)} {' '.join(names)}"
    yield _paragraph(" ".join([command.summary, *command.paragraphs]))
    yield f"```text\n{command.usage}\n```"
    yield "\n".join(["```sh", *command.examples, "```"])
    own = [entry for heading in ("Arguments", "Options") for entry in command.sections.get(heading, [])]
    if own:
        yield _table("Argument or flag", own)
    for heading, every in shared.items():
        if entries := command.sections.get(heading):
            which = (
                "" if entries == every else ": " + ", ".join(f"`{term.split()[0]}`" for term, _ in entries)
            )
            link = f"[{heading.lower()}](#{heading.lower().replace(' ', '-')})"
            yield _paragraph(f"It also takes {'these' if which else 'the'} flags for {link}{which}.")


def _table(title: str, entries: list[Entry]) -> str:
    rows = [(f"`{term}`", _marked(text)) for term, text in entries]
    lines = ["| {} | {} |".format(*(cell.replace("|", "\\|") for cell in row)) for row in rows]
    return "\n".join([f"| {title} | Meaning |", "|---|---|", *lines])


def _paragraph(text: str) -> str:
    return textwrap.fill(_marked(text), 120, break_on_hyphens=False)


def _marked(text: str) -> str:
    """Set as code what a user would type: flags, assignments, addresses, paths and patterns."""
    return re.sub(r"`[^`]*`|(?<![\w-])--[\w-]+|\S*(?:=|://|\w/\w+/)\S*\w|'\w*\*'", _as_code, text)


def _as_code(match: re.Match[str]) -> str:
    return f"`{match[0].strip('`')}`"
