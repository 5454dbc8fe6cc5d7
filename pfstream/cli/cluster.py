"""The cluster's two roles: `pfstream bridge` faces MQTT, and `pfstream worker` runs trackers."""

from pathlib import Path
from typing import Annotated

import typer

from pfstream.cli.daemon import AdaptersOption, HttpOption
from pfstream.cli.options import ModelOption, SetOption
from pfstream.service.hangup import hold_hangup

NatsOption = Annotated[
    str,
    typer.Option(
        metavar="URL", help="The NATS servers, as nats://HOST:PORT or tls://HOST:PORT, with commas between."
    ),
]
ConfigArgument = Annotated[
    Path | None, typer.Argument(metavar="[CONFIG.toml]", help="The configuration file that `run` takes.")
]


def bridge(
    nats: NatsOption,
    config: ConfigArgument = None,
    broker: Annotated[
        str | None,
        typer.Option(
            metavar="URL", help="The devices' MQTT broker, as mqtt://HOST:PORT or mqtts://HOST:PORT."
        ),
    ] = None,
    http: HttpOption = None,
    adapters: AdaptersOption = None,
    assignments: SetOption = None,
) -> None:
    """Carry samples from MQTT to NATS, and results back.

    A cluster needs one bridge. A second one stands by, and takes over if the first stops.

    Examples:
        pfstream bridge --broker mqtt://127.0.0.1:1883 --nats nats://127.0.0.1:4222
    """
    hold_hangup()

    from pfstream.service.cluster import require_extra

    require_extra("bridge")

    import asyncio

    from pfstream.service.cluster.bridge import Bridge
    from pfstream.service.cluster.settings import load_cluster
    from pfstream.service.config import Flags, load_config
    from pfstream.service.logs import configure_logs

    cluster, others = load_cluster(nats, assignments or ())
    flags = Flags(broker=broker, http=http, assignments=others, adapters=adapters or ())
    role = Bridge(load_config(config, flags), cluster)
    configure_logs()
    asyncio.run(role.serve(lambda: load_config(config, flags)))


def worker(
    nats: NatsOption,
    config: ConfigArgument = None,
    model: ModelOption = None,
    seed: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="The seed of the random numbers. Give every worker the same one.",
            show_default="0",
        ),
    ] = None,
    http: HttpOption = None,
    assignments: SetOption = None,
) -> None:
    """Track a share of a cluster's assets.

    Start one worker for each core. They divide the assets among themselves.

    Examples:
        pfstream worker --nats nats://127.0.0.1:4222 --model ebike
    """
    hold_hangup()

    from pfstream.service.cluster import require_extra

    require_extra("worker")

    import asyncio

    from pfstream.service.cluster.settings import load_cluster
    from pfstream.service.cluster.worker import ClusterWorker
    from pfstream.service.config import Flags, load_config
    from pfstream.service.logs import configure_logs

    cluster, others = load_cluster(nats, assignments or ())
    flags = Flags(model=model, http=http, seed=seed, assignments=others)
    role = ClusterWorker(load_config(config, flags), cluster)
    configure_logs()
    asyncio.run(role.serve(lambda: load_config(config, flags)))
