"""`pfstream run`: the daemon."""

from pathlib import Path
from typing import Annotated

import typer

from pfstream.cli.options import ModelOption, SetOption

ListenOption = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="Where to embed a broker.", show_default="127.0.0.1:1883"),
]
HttpOption = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="Where to serve metrics.", show_default="127.0.0.1:9753"),
]
StateDirOption = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR",
        help="The folder of the journal and checkpoints.",
        show_default="~/.local/state/pfstream",
    ),
]
AdaptersOption = Annotated[
    list[str] | None,
    typer.Option(
        "--adapter",
        metavar="NAME",
        help="Read a device's own topics: batmon, esphome, ovms, tasmota, victron or a file. May repeat.",
    ),
]


def run(
    config: Annotated[
        Path | None, typer.Argument(metavar="[CONFIG.toml]", help="Gives each asset its model.")
    ] = None,
    model: ModelOption = None,
    broker: Annotated[
        str | None, typer.Option(metavar="URL", help="The broker to use, as mqtt:// or mqtts://HOST:PORT.")
    ] = None,
    listen: ListenOption = None,
    http: HttpOption = None,
    state_dir: StateDirOption = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="The same seed gives the same results.", show_default="0")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Processes that share the assets.", show_default="1")
    ] = None,
    adapters: AdaptersOption = None,
    assignments: SetOption = None,
) -> None:
    """Track every asset that publishes samples over MQTT. With no --broker, embed one."""
    import asyncio

    from pfstream.service.config import Flags, load_config
    from pfstream.service.daemon import serve
    from pfstream.service.logs import configure_logs

    flags = Flags(model, broker, listen, http, seed, assignments or (), adapters or (), state_dir, workers)
    settings = load_config(config, flags)
    configure_logs()
    asyncio.run(serve(settings))
