"""What `--help` prints. The manual's page of commands is made from the same `Help`.

A command's docstring has a one-line summary, any paragraphs, and then `Examples:`, one to a line.
"""

import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

from typer.core import TyperArgument, TyperCommand, TyperGroup, TyperOption

# A longer flag gets a line of its own, which leaves the explanations room.
_WIDEST_TERM = 24

Entry = tuple[str, str]


class Help(NamedTuple):
    usage: str
    summary: str
    paragraphs: list[str]
    sections: dict[str, list[Entry]]
    """Under each heading, the commands, arguments or flags, and what they are for."""
    examples: list[str]

    @classmethod
    def of(cls, command: Any, path: str) -> "Help":
        """`path` is what a user types to reach the command, such as `pfstream assets list`."""
        prose, _, examples = (command.help or "").partition("\nExamples:\n")
        summary, *paragraphs = (" ".join(each.split()) for each in prose.strip().split("\n\n"))
        sections: dict[str, list[Entry]] = {}
        words = [path]
        for name, child in getattr(command, "commands", {}).items():
            entry = name, cls.of(child, name).summary
            sections.setdefault(_heading(child, "Commands"), []).append(entry)
            words = [path, "COMMAND"]
        for each in command.params:
            is_argument = isinstance(each, TyperArgument)
            term = str(each.metavar) if is_argument else _flag(each)
            heading = "Arguments" if is_argument else _heading(each, "Options")
            sections.setdefault(heading, []).append((term, _explained(each)))
            if is_argument or each.required:
                words.append(term.replace(", --output", ""))
        # A command's own flags come before those that it shares with others.
        order = sorted(sections, key=lambda heading: heading.startswith("Reading"))
        sections = {heading: sections[heading] for heading in order}
        lines = textwrap.dedent(examples).splitlines()
        return cls(" ".join([*words, "[OPTIONS]"]), summary, paragraphs, sections, lines)

    def lines(self, width: int) -> Iterator[str]:
        yield from _wrapped(self.usage, width, "Usage: ")
        for paragraph in self.summary, *self.paragraphs:
            yield from ("", *_wrapped(paragraph, width))
        # An example is never wrapped, so that it can be pasted.
        yield from ("", "Examples:", *(f"  {line}" for line in self.examples))
        terms = [len(term) for entries in self.sections.values() for term, _ in entries]
        column = max((length for length in terms if length <= _WIDEST_TERM), default=0)
        for heading, entries in self.sections.items():
            yield from ("", f"{heading}:")
            for term, text in entries:
                if len(term) > column:
                    yield f"  {term}"
                yield from _wrapped(text, width, f"  {term if len(term) <= column else '':{column}}  ")


class _PlainHelp:
    def format_help(self, ctx: Any, formatter: Any) -> None:
        formatter.write("\n".join(Help.of(self, ctx.command_path).lines(formatter.width)))


class Command(_PlainHelp, TyperCommand):
    pass


class Group(_PlainHelp, TyperGroup):
    pass


def _heading(item: Any, usual: str) -> str:
    return item.rich_help_panel if isinstance(item.rich_help_panel, str) else usual


def _flag(option: TyperOption) -> str:
    names = ", ".join(sorted(option.opts, key=len))
    return names if option.is_flag else f"{names} {option.metavar}"


def _explained(parameter: TyperArgument | TyperOption) -> str:
    sentences = [parameter.help or ""]
    if isinstance(parameter, TyperOption):
        default = parameter.show_default if isinstance(parameter.show_default, str) else parameter.default
        if parameter.multiple:
            sentences.append("May repeat.")
        if parameter.required:
            sentences.append("Required.")
        elif default is not None and not parameter.is_flag:
            sentences.append(f"Default: {default:{'g' if isinstance(default, float) else ''}}.")
    return " ".join(sentences)


def _wrapped(text: str, width: int, start: str = "") -> list[str]:
    return textwrap.wrap(
        text,
        width,
        initial_indent=start,
        subsequent_indent=" " * len(start),
        break_long_words=False,
        break_on_hyphens=False,
    )
