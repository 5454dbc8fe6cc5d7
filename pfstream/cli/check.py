"""`pfstream check`: validate a configuration without starting anything."""

from pathlib import Path
from typing import Annotated

import typer

from pfstream.cli.options import ModelOption, SetOption


def check(
    config: Annotated[Path, typer.Argument(metavar="CONFIG.toml", help="A configuration, or a model file.")],
    model: ModelOption = None,
    assignments: SetOption = None,
) -> None:
    """Validate a configuration and every model that it names, and say what it would do."""
    from pfstream.model import load_model
    from pfstream.service.config import Flags, load_config
    from pfstream.settings import parse_overrides, read_toml

    if "kind" in read_toml(config):
        loaded = load_model(config, parse_overrides(assignments or ()))
        print(f"{config} is a valid {loaded.kind} model.")
        return
    settings = load_config(config, Flags(model=model, assignments=assignments or ()))
    print(f"{config} is valid.")
    rows = settings.describe()
    width = max(len(label) for label, _ in rows)
    for label, text in rows:
        print(f"  {label:{width}}  {text}")
