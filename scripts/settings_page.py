"""The tables of docs/reference/settings.md, made from the settings classes.

A setting's description is the docstring under its field. Python discards those, so they are read from the
source here, and cost nothing when pfstream starts.
"""

import ast
import inspect
import json
import re
import textwrap
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import Any, get_args, get_origin

from pydantic.fields import FieldInfo

from pfstream.dynamics import KINDS, Dynamics
from pfstream.dynamics.prior import Prior
from pfstream.model import ModelFile
from pfstream.service.cluster.settings import ClusterSettings
from pfstream.service.config import DaemonSettings
from pfstream.settings import Settings

# These are listed once, and not under every kind that has them.
SHARED = {Prior: "parameters.prior"}
TYPE_NAMES = {
    "array": "list",
    "boolean": "true or false",
    "integer": "integer",
    "number": "number",
    "object": "table",
    "string": "text",
}
BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


def settings_page(page: str) -> str:
    """Refill each block between `<!-- generated: NAME -->` and `<!-- end -->`, and keep the text around."""
    blocks = {
        "model": sections(ModelFile),
        "kinds": kinds(),
        "daemon": sections(DaemonSettings),
        "cluster": sections(ClusterSettings),
    }
    return re.sub(
        r"(?s)(<!-- generated: (\w+) -->).*?(<!-- end -->)",
        lambda found: "\n\n".join([found[1], *blocks[found[2]], found[3]]),
        page,
    )


def kinds() -> Iterator[str]:
    yield table(Dynamics, list(Dynamics.model_fields))
    for name, kind in KINDS.items():
        yield f"### `{name}`"
        yield from sections(kind, "parameters.", without=Dynamics)
    for schema, path in SHARED.items():
        yield f"### `[{path}]`"
        yield from sections(schema)


def sections(schema: type[Settings], prefix: str = "", without: type[Settings] = Settings) -> Iterator[str]:
    """A table of the plain settings, and then a section for each nested table."""
    fields = {name: field for name, field in schema.model_fields.items() if name not in without.model_fields}
    nested = {
        name: inner for name, field in fields.items() if (inner := inner_class(field)) and inner not in SHARED
    }
    yield table(schema, [name for name in fields if name not in nested])
    for name, inner in nested.items():
        repeats = get_origin(fields[name].annotation)
        path = f"{prefix}{name}.NAME" if repeats is dict else prefix + name
        title = f"[[{path}]]" if repeats is tuple else f"[{path}]"
        yield f"{'####' if prefix else '###'} `{title}`"
        yield textwrap.fill(description(schema, name), 115, break_on_hyphens=False)
        yield from sections(inner, f"{path}.")


def inner_class(field: FieldInfo) -> type[Settings] | None:
    """The class of a field that is a table, an optional one, or a collection of them."""
    types = (field.annotation, *get_args(field.annotation))
    classes = [each for each in types if isinstance(each, type) and not get_origin(each)]
    return next((each for each in classes if issubclass(each, Settings)), None)


def table(schema: type[Settings], names: list[str]) -> str:
    properties = schema.model_json_schema()["properties"]
    rows = ["| Setting | Takes | Default | Meaning |", "|---|---|---|---|"]
    for name in names:
        field = schema.model_fields[name]
        shared = SHARED.get(inner_class(field))
        takes = f"[table](#{shared.replace('.', '')})" if shared else values(properties[name])
        rows.append(f"| `{name}` | {takes} | {default(field)} | {description(schema, name)} |")
    return "\n".join(rows)


def values(json_schema: dict[str, Any]) -> str:
    """What a setting takes. TOML has no null, so that alternative is left out."""
    form = json_schema.get("anyOf", [json_schema])[0]
    if "enum" in form:
        return ", ".join(f"`{choice}`" for choice in form["enum"])
    bounds = ", ".join(f"{sign} {form[key]:.10g}" for key, sign in BOUNDS.items() if key in form)
    return f"{TYPE_NAMES[form['type']]} {bounds}".strip()


def default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value is None:
        return "unset"
    if value in ("", (), {}):
        return "empty"
    return f"`{as_toml(value)}`"


def as_toml(value: Any) -> str:
    if isinstance(value, Settings):
        pairs = value.model_dump(exclude_defaults=True).items()
        return "{" + ", ".join(f"{key} = {as_toml(item)}" for key, item in pairs) + "}"
    if isinstance(value, tuple):
        return f"[{', '.join(map(as_toml, value))}]"
    return f"{value:.10g}" if isinstance(value, float) else json.dumps(value)


def description(schema: type[Settings], name: str) -> str:
    owner = next(each for each in schema.__mro__ if name in inspect.get_annotations(each))
    if name not in docstrings(owner):
        raise LookupError(f"{owner.__name__}.{name} has no description; write a docstring under the field")
    return docstrings(owner)[name]


@cache
def docstrings(owner: type) -> dict[str, str]:
    found = {}
    for statements in pairwise(ast.parse(textwrap.dedent(inspect.getsource(owner))).body[0].body):
        match statements:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                found[name] = " ".join(text.split())
    return found
