"""`pfstream worker`: the cluster's trackers."""

from typing import Annotated

import typer

from pfstream.cli.bridge import ConfigArgument, NatsOption
from pfstream.cli.options import ModelOption, SetOption
from pfstream.cli.run import HttpOption


def worker(
    nats: NatsOption,
    config: ConfigArgument = None,
    model: ModelOption = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="Give every worker the same.", show_default="0")
    ] = None,
    http: HttpOption = None,
    assignments: SetOption = None,
) -> None:
    """In a cluster, track a share of the assets. Start one for each core."""
    from pfstream.service.cluster import require_extra

    require_extra("worker")

    import asyncio

    from pfstream.service.cluster.member import Member
    from pfstream.service.cluster.settings import load_cluster
    from pfstream.service.config import Flags, load_config
    from pfstream.service.logs import configure_logs

    cluster, others = load_cluster(nats, assignments or ())
    role = Member(load_config(config, Flags(model=model, http=http, seed=seed, assignments=others)), cluster)
    configure_logs()
    asyncio.run(role.serve())
