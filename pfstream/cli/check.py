"""`pfstream check`: validate a configuration without starting anything."""

from pathlib import Path
from typing import Annotated

import typer

from pfstream.cli.options import ModelOption, SetOption
from pfstream.cli.run import AdaptersOption


def check(
    config: Annotated[
        Path, typer.Argument(metavar="CONFIG.toml", help="A configuration, a model file or an adapter file.")
    ],
    model: ModelOption = None,
    adapters: AdaptersOption = None,
    assignments: SetOption = None,
) -> None:
    """Validate a configuration and every model that it names, and say what it would do."""
    from pfstream.ingest.adapters import load_adapter
    from pfstream.ingest.device_settings import load_device
    from pfstream.model import load_model
    from pfstream.service.config import Flags, load_config
    from pfstream.settings import parse_overrides, read_toml

    table = read_toml(config)
    if "kind" in table:
        loaded = load_model(config, parse_overrides(assignments or ()))
        print(f"{config} is a valid {loaded.kind} model.")
        return
    if "log" in table or (isinstance(table.get("mqtt"), dict) and "readings" in table["mqtt"]):
        rows = [] if load_adapter(config).mqtt is None else load_device(str(config)).describe()
        print(f"{config} is a valid adapter.")
    else:
        flags = Flags(model=model, assignments=assignments or (), adapters=adapters or ())
        rows = load_config(config, flags).describe()
        print(f"{config} is valid.")
    width = max((len(label) for label, _ in rows), default=0)
    for label, text in rows:
        print(f"  {label:{width}}  {text}")
