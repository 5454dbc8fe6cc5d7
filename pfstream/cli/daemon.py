"""`pfstream run` starts the daemon, `demo` adds simulated assets, and `check` validates its settings."""

import math
from pathlib import Path
from typing import Annotated

import typer

from pfstream.cli.options import ModelOption, SeedOption, SetOption
from pfstream.errors import InputError
from pfstream.service.hangup import hold_hangup

ListenOption = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT",
        help="The address of the embedded MQTT broker, to which devices publish.",
        show_default="127.0.0.1:1883",
    ),
]
HttpOption = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT",
        help="The address of the live page, the JSON API and the Prometheus metrics.",
        show_default="127.0.0.1:9753",
    ),
]
StateDirOption = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR",
        help="The folder in which the daemon keeps samples, checkpoints and history.",
        show_default="~/.local/state/pfstream",
    ),
]
AdaptersOption = Annotated[
    list[str] | None,
    typer.Option(
        "--adapter",
        metavar="NAME",
        help="Also read a device's own topics: batmon, esphome, ovms, tasmota, victron or an adapter file.",
    ),
]


def run(
    config: Annotated[
        Path | None,
        typer.Argument(
            metavar="[CONFIG.toml]", help="A configuration file, which can give each asset its own model."
        ),
    ] = None,
    model: ModelOption = None,
    broker: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            help="Use this MQTT broker, as mqtt://HOST:PORT or mqtts://HOST:PORT, instead of embedding one.",
        ),
    ] = None,
    listen: ListenOption = None,
    http: HttpOption = None,
    state_dir: StateDirOption = None,
    seed: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="The seed of the random numbers. The same seed gives the same results.",
            show_default="0",
        ),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="How many processes share the assets.", show_default="1")
    ] = None,
    adapters: AdaptersOption = None,
    assignments: SetOption = None,
) -> None:
    """Track live assets over MQTT, and serve the page and metrics.

    This is the daemon. An asset, such as a pack or a machine, is tracked from its first sample on the topic
    pfstream/ASSET/sample. Without --broker, the daemon embeds a broker that is meant for trying things out.

    Examples:
        pfstream run --model ebike
        pfstream run fleet.toml --broker mqtt://127.0.0.1:1883
    """
    hold_hangup()

    import asyncio

    from pfstream.service.config import Flags, load_config
    from pfstream.service.daemon import serve
    from pfstream.service.logs import configure_logs

    flags = Flags(model, broker, listen, http, seed, assignments or (), adapters or (), state_dir, workers)
    settings = load_config(config, flags)
    configure_logs()
    asyncio.run(serve(settings, load=lambda: load_config(config, flags)))


def demo(
    speed: Annotated[
        float, typer.Option(metavar="X", help="How many times faster than real time the e-bike is ridden.")
    ] = 20,
    duration: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Stop after this long.", show_default="run until Ctrl-C"),
    ] = None,
    listen: ListenOption = None,
    http: HttpOption = None,
    seed: SeedOption = 0,
    assignments: SetOption = None,
) -> None:
    """Watch a simulated e-bike, machine and motor being tracked.

    It starts a broker and a daemon of its own, and prints the address of the live page. Nothing is kept when
    it stops.

    Examples:
        pfstream demo
        pfstream demo --speed 100 --duration 60
    """
    import asyncio
    import logging
    from functools import partial
    from tempfile import TemporaryDirectory

    from pfstream.service.config import Flags, load_config
    from pfstream.service.daemon import serve
    from pfstream.service.demo import SIMULATED_ASSETS, run_demo
    from pfstream.service.logs import configure_logs

    for flag, value in (("--speed", speed), ("--duration", duration)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{flag} {value:g}: out of range; give a number above 0")
    models = [f"assets.{each.asset}.model={each.model}" for each in SIMULATED_ASSETS]
    with TemporaryDirectory(prefix="pfstream-demo-", ignore_cleanup_errors=True) as folder:
        settings = models + (assignments or [])
        flags = Flags(listen=listen, http=http, seed=seed, assignments=settings, state_dir=Path(folder))
        config, show = load_config(None, flags), partial(run_demo, speed=speed, duration=duration, seed=seed)
        configure_logs(logging.WARNING)
        asyncio.run(serve(config, show, any_free_port=True))


def check(
    config: Annotated[
        Path,
        typer.Argument(
            metavar="FILE.toml", help="A daemon's configuration, a model file or an adapter file."
        ),
    ],
    model: ModelOption = None,
    adapters: AdaptersOption = None,
    assignments: SetOption = None,
) -> None:
    """Validate a configuration, a model file or an adapter file.

    For a configuration, it also loads each model that is named, and says what `run` would do.

    Examples:
        pfstream check fleet.toml
    """
    from pfstream.ingest.columns.adapters import load_adapter
    from pfstream.ingest.live.topics import load_device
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
