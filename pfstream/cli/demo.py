"""`pfstream demo`: a broker, the daemon and simulated assets in one process."""

import math
from typing import Annotated

import typer

from pfstream.cli.options import SeedOption, SetOption
from pfstream.cli.run import HttpOption, ListenOption
from pfstream.errors import InputError


def demo(
    speed: Annotated[float, typer.Option(metavar="X", help="Times real time.")] = 20,
    duration: Annotated[float | None, typer.Option(metavar="S", help="Stop after this many seconds.")] = None,
    listen: ListenOption = None,
    http: HttpOption = None,
    seed: SeedOption = 0,
    assignments: SetOption = None,
) -> None:
    """Watch an e-bike, a machine and a motor, all simulated, being tracked live."""
    import asyncio
    import logging
    from functools import partial
    from pathlib import Path
    from tempfile import TemporaryDirectory

    from pfstream.service.config import Flags, load_config
    from pfstream.service.daemon import serve
    from pfstream.service.demo import CAST, perform
    from pfstream.service.logs import configure_logs

    for flag, value in (("--speed", speed), ("--duration", duration)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{flag} {value:g}: out of range; give a number above 0")
    casting = [f"assets.{actor.asset}.model={actor.model}" for actor in CAST]
    with TemporaryDirectory(prefix="pfstream-demo-", ignore_cleanup_errors=True) as folder:
        settings = casting + (assignments or [])
        flags = Flags(listen=listen, http=http, seed=seed, assignments=settings, state_dir=Path(folder))
        config, show = load_config(None, flags), partial(perform, speed=speed, duration=duration, seed=seed)
        configure_logs(logging.WARNING)
        asyncio.run(serve(config, show, dodge_ports=True))
