"""Every command's help is whole, its examples parse, and the manual's page of commands is current."""

import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main

from pfstream.cli import app
from pfstream.model import shipped_models

ROOT = Path(__file__).parents[2]
SCRIPT = runpy.run_path(str(ROOT / "scripts" / "commands_page.py"))
HELPS = dict(SCRIPT["helps"]())
PROGRAM = typer.main.get_command(app)


def find(words):
    """The command that these words reach, and the words that are left for it."""
    command = PROGRAM
    while words and hasattr(command, "commands"):
        command, words = command.commands[words[0]], words[1:]
    return command, words


def test_the_commands_page_is_current():
    page = (ROOT / "docs/reference/commands.md").read_text(encoding="utf-8")
    assert page == SCRIPT["commands_page"](), "run scripts/write-docs"


@pytest.mark.parametrize("path", HELPS)
def test_each_command_has_examples_that_parse(path):
    assert HELPS[path].examples
    for example in HELPS[path].examples:
        assert example.startswith(path)
        command, words = find(shlex.split(example)[1:])
        model = command.make_context(path, words).params.get("model")
        assert model is None or model.endswith(".toml") or model in shipped_models()


@pytest.mark.parametrize("path", HELPS)
def test_help_explains_every_flag_in_whole_sentences_and_shows_no_python(path, quick_cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    printed = quick_cli(*path.split()[1:], "--help").stdout
    assert not re.search(r"[{}<>]|None|\.\.\.\n", printed)
    assert all(len(line) <= 80 for line in printed.splitlines() if not line.startswith("  pfstream "))
    for each in find(path.split()[1:])[0].params:
        assert each.help.endswith(".") and each.help in " ".join(printed.split())
        # The choices are written by hand, so they could fall behind those that are accepted.
        if choices := re.search(r"[\w-]+(\|[\w-]+)+", each.display_type(None) or ""):
            assert each.metavar == choices[0]


def test_the_list_of_commands_gives_each_summary_whole_on_one_line(quick_cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    listed = dict(re.findall(r"(?m)^  (\w+)  +(.*)", quick_cli("--help").stdout))
    commands = typer.main.get_command(app).commands
    assert listed == {name: command.help.splitlines()[0] for name, command in commands.items()}


def test_help_loads_nothing_that_is_slow():
    code = (
        "import atexit, sys, pfstream.cli; atexit.register(lambda: print(*sys.modules)); pfstream.cli.main()"
    )
    loaded = (
        subprocess.check_output([sys.executable, "-c", code, "--help"], text=True).splitlines()[-1].split()
    )
    assert "typer" in loaded and not {"numpy", "pydantic", "rich", "asyncio"} & set(loaded)
