"""Everything that a program can rely on, as lines of text. Each release keeps its list as a fixture."""

import ast
import inspect
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import get_args

import typer.main
from released_service import answers, start, unpack_store

import pfstream
from pfstream.cli import app
from pfstream.dynamics import KINDS
from pfstream.filters import FILTERS
from pfstream.forecast import FORECASTERS
from pfstream.ingest.columns.adapters import Adapter, shipped_adapters
from pfstream.ingest.live.topics import Device
from pfstream.model import ModelFile, shipped_models
from pfstream.planning.plan import Leg
from pfstream.service.cluster.role import RoleSnapshot
from pfstream.service.cluster.settings import ClusterSettings
from pfstream.service.config import DaemonSettings
from pfstream.service.mqtt.admission import MANAGING
from pfstream.service.topics import INBOUND, Outbound, Topics
from pfstream.tracker.schemas import MESSAGES

PACKAGE, DOCS = Path(pfstream.__file__).parent, Path(__file__).parents[1] / "docs"
# The other public classes are only ever returned, so their constructors are not promised.
CONSTRUCTED = ("Sample", "SampleRefused", "Tracker")
# A line with this word is a demand on the user. Those may be lifted, but never added.
NEEDS = " needs "
# The keys of these are a user's own names.
NAMED_BY_USER = ("alerts", "models", "fleet", "features")


def interface(scratch: Path) -> set[str]:
    return {*python(), *commands(), *settings(), *messages(), *metrics(), *routes(scratch)}


def python() -> Iterator[str]:
    for name in pfstream.__all__:
        public, path = getattr(pfstream, name), f"python {name}"
        yield path
        if not inspect.isclass(public) or name in CONSTRUCTED:
            yield from _signature(path, public)
        for owner in getattr(public, "__mro__", ()):
            if owner.__module__.startswith("pfstream"):
                yield from _members(path, owner)


def _members(path: str, owner: type) -> Iterator[str]:
    nodes = ast.walk(ast.parse(inspect.getsource(owner)))
    stores = (node for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store))
    assigned = {node.attr for node in stores if ast.unparse(node.value) == "self"}
    for name in {*vars(owner), *inspect.get_annotations(owner), *assigned}:
        if name in _documented():
            yield f"{path}.{name}"
            if inspect.isfunction(method := vars(owner).get(name)):
                yield from _signature(f"{path}.{name}", method)


@cache
def _documented() -> set[str]:
    """A member is public only if the manual lists it."""
    sections = {"guides/python.md": "## The public names", "how-to/wear-model.md": "## Write your own model"}
    texts = [(DOCS / page).read_text(encoding="utf-8").split(title)[1] for page, title in sections.items()]
    return set(re.findall(r"`([a-z]\w*)", "".join(texts)))


def _signature(path: str, function) -> Iterator[str]:
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for place, each in enumerate(parameters, 1):
        yield f"{path} takes {each.name}"
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"{path} takes {each.name} in place {place}"
        if isinstance(each.default, bool | int | float | str):
            yield f"{path} takes {each.name} as {each.default!r} by default"
        if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"{path}{NEEDS}{each.name}"


def commands(command=None, path: str = "command pfstream") -> Iterator[str]:
    command = command or typer.main.get_command(app)
    yield path
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for each in command.params:
        names = [f"argument {arguments.index(each) + 1}"] if each in arguments else each.opts
        value = "" if each in arguments or each.is_flag else " VALUE"
        yield from (f"{path} takes {name}{value}" for name in (*names, *each.secondary_opts))
        if "|" in (choices := each.metavar or ""):
            yield from (f"{path} takes {names[0]} {choice}" for choice in choices.split("|"))
        if each.required:
            yield f"{path}{NEEDS}{names[0]}"
    for name, child in getattr(command, "commands", {}).items():
        yield from commands(child, f"{path} {name}")


def settings() -> Iterator[str]:
    files = {"model": ModelFile, "daemon": DaemonSettings, "cluster": ClusterSettings, "adapter": Adapter}
    files |= {"adapter.mqtt": Device} | {f"parameters.{name}": kind for name, kind in KINDS.items()}
    for name, table in files.items():
        yield from _keys(f"setting {name}", table.model_json_schema(), with_needs=True)
    shipped = {"model": shipped_models(), "adapter": shipped_adapters()}
    for what, names in (shipped | {"filter": FILTERS, "forecaster": FORECASTERS}).items():
        yield from (f"shipped {what} {name}" for name in names)


def _keys(path: str, schema: dict, definitions: dict | None = None, *, with_needs: bool) -> Iterator[str]:
    """The keys of a JSON Schema at every depth, and the choices of each."""
    definitions = definitions or schema.get("$defs")
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    yield path
    yield from (f"{path} may be {choice}" for choice in schema.get("enum", ()))
    yield from (f"{path}{NEEDS}{name}" for name in schema.get("required", ()) if with_needs)
    inner = [(f"{path}.{name}", each) for name, each in schema.get("properties", {}).items()]
    inner += [(path, each) for each in (*schema.get("anyOf", ()), schema.get("items"))]
    for name, each in (*inner, (f"{path}.*", schema.get("additionalProperties"))):
        if isinstance(each, dict) and each.keys() & {"type", "$ref", "anyOf", "enum"}:
            yield from _keys(name, each, definitions, with_needs=with_needs)


def messages() -> Iterator[str]:
    topics = Topics(DaemonSettings().mqtt.prefix)
    yield from (f"topic {topics.of('<asset>', channel)}" for channel in (*INBOUND, *get_args(Outbound)))
    yield f"topic {topics.status}"
    yield from (f"message command may be {verb}" for verb in MANAGING)
    yield from _keys("message command.plan", Leg.model_json_schema(), with_needs=True)
    for name, message in MESSAGES.items():
        yield from _keys(f"message {name}", message.model_json_schema(), with_needs=False)
    # No table in the code lists events or reasons. So these are the manual's that the code still spells.
    source = "".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    manual = (DOCS / "reference/messages.md").read_text(encoding="utf-8")
    terms = " ".join(re.findall(r"(?m)^\| (`[^|]*)\|", manual))
    yield from (f"message word {word}" for word in re.findall(r"`(\w+)`", terms) if f'"{word}"' in source)


def metrics() -> Iterator[str]:
    """A cluster's roles have all of the daemon's, and some more."""
    for family in RoleSnapshot([], True, 0, {}, role="bridge", is_active=True).collect():
        yield f"metric {family.name} is a {family.type}"
        # A family with no series shows its labels nowhere else.
        labels = getattr(family, "_labelnames", None) or {x for each in family.samples for x in each.labels}
        yield from (f"metric {family.name} has {label}" for label in labels)


def routes(scratch: Path) -> Iterator[str]:
    """With the fields that each gives for the second release's store."""
    for path, body in answers(start(unpack_store(scratch)).work()).items():
        route = re.sub(r"(?<=/api/assets/)[^/]+", "{}", path)
        yield f"route {route}"
        yield from (f"route {route} gives {field}" for field in _fields(body))


def _fields(body, path: str = "") -> Iterator[str]:
    for each in body if isinstance(body, list) else ():
        yield from _fields(each, path)
    for key, value in body.items() if isinstance(body, dict) else ():
        name = "*" if path.rpartition(".")[2] in NAMED_BY_USER else key
        yield (field := f"{path}.{name}".lstrip("."))
        yield from _fields(value, field)
