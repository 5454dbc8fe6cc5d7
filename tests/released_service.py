"""Reads a daemon's or a cluster's state, in the same way for a fixture's writer and for its test."""

import asyncio
import base64
import gzip
import io
import json
import socket
from contextlib import closing

import aiohttp
from released import FIXTURES, plain
from servers import HOST
from store_rig import Rig

from pfstream.checkpoint import fingerprint
from pfstream.service.config import Flags, load_config
from pfstream.service.http.metrics import Snapshot
from pfstream.service.http.server import HttpServer
from pfstream.service.security import Access
from pfstream.service.storage.export import Export
from pfstream.service.storage.records import JournalEntry

SERVICE = FIXTURES / "service-v2"
NEXT_ARRIVAL = 1.7e9
ROUTES = ("/", "/healthz", "/readyz", "/metrics", "/api/daemon", "/api/assets")
ASSET_ROUTES = ("/api/assets/{}", "/api/assets/{}/history", "/api/assets/{}/record")


def unpack_store(folder):
    (folder / "store.sqlite").write_bytes(gzip.decompress((SERVICE / "store.sqlite.gz").read_bytes()))
    return folder


def start(folder, *settings):
    return Rig(folder, *settings, model=None, config=SERVICE / "daemon.toml")


def send(rig, messages, arrived):
    """By the asset's id, as a device does."""
    for asset, channel, text in messages:
        rig.store.append(rig.intake.admission.admit(asset, JournalEntry(channel, text.encode(), arrived)))
    return rig


def retained(published):
    """What a broker would hold, by asset and channel."""
    held = {}
    for asset, channel, text in published:
        if channel != "event":
            held.setdefault(asset, {})[channel] = text and json.loads(text)
    return {asset: kept for asset, each in held.items() if (kept := {k: v for k, v in each.items() if v})}


def answers(rig):
    """The body that each HTTP route gives, by its path. One that is not JSON is None."""
    summaries = [each for each in rig.summaries.values() if each.accepted]
    paths = [*ROUTES, *(route.format(each.asset) for each in summaries for route in ASSET_ROUTES)]

    async def stored_history(key):
        return rig.store.history(key)

    async def ask():
        server = HttpServer(Access(), lambda: Snapshot(summaries, True, 0, {}), {}, str, stored_history)
        found = {}
        with socket.create_server((HOST, 0)) as listener:
            address = f"http://{HOST}:{listener.getsockname()[1]}"
            async with server.serving(listener), aiohttp.ClientSession(address) as session:
                for path in paths:
                    async with session.get(path) as reply:
                        if reply.ok:
                            found[path] = await reply.json() if "json" in reply.content_type else None
        return found

    return asyncio.run(ask())


def exports(folder):
    """The pump's three lives, as `pfstream export` writes them."""
    tables = []
    for life in 1, 2, 3:
        with closing(Export(folder, "pump", life)) as export:
            export.write_table(text := io.StringIO(), export.columns())
        tables.append(text.getvalue())
    return tables


def settings_as_read(path):
    config = load_config(path, Flags())
    # Paths are left out, since they have been made absolute. What they lead to is here instead.
    paths = {"model": True, "assets": True, "adapters": True}
    models = {"other": config.models.fallback, **config.models.by_id}
    return plain(
        config.settings.model_dump(exclude_unset=True, exclude=paths)
        | {"models": {name: [fingerprint(x), x.settings.hazard.threshold] for name, x in models.items()}}
        | {"devices": {name: device.model_dump() for name, device in config.devices.items()}}
    )


async def dump_streams(url):
    import nats

    streams = []
    async with await nats.connect(url) as client:
        js = client.jetstream()
        for info in await js.streams_info():
            name, stored = info.config.name, []
            # Leases last only a moment, so just their bucket is kept.
            for seq in range(1, 0 if "leases" in name else info.state.last_seq + 1):
                try:
                    found = await js.get_msg(name, seq)
                except nats.js.errors.NotFoundError:
                    continue
                data = base64.b64encode(found.data or b"").decode()
                stored.append({"seq": seq, "subject": found.subject, "headers": found.headers, "data": data})
            reply = await client.request(f"$JS.API.STREAM.INFO.{name}")
            streams.append({"config": json.loads(reply.data)["config"], "messages": stored})
    return streams


async def load_streams(url, streams):
    """Store each message under its old sequence number, since journal positions are made from those."""
    import nats

    async with await nats.connect(url) as client:
        js = client.jetstream()
        for stream in streams:
            name, last = stream["config"]["name"], 0
            reply = await client.request(
                f"$JS.API.STREAM.CREATE.{name}", json.dumps(stream["config"]).encode()
            )
            assert "error" not in json.loads(reply.data)
            for message in stream["messages"]:
                headers = {key: text for key, text in message["headers"].items() if key.startswith("Pf-")}
                # A gap is an overwritten key of a bucket. Writing the next key again makes the same gap.
                while last < message["seq"]:
                    data = base64.b64decode(message["data"])
                    last = (await js.publish(message["subject"], data, headers=headers)).seq
