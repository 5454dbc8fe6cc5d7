"""The read-only HTTP routes."""

import asyncio
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from aiohttp import web

from pfstream.service.metrics import Snapshot
from pfstream.service.security import require_token

METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


@asynccontextmanager
async def http_server(
    listener: socket.socket, snapshot: Callable[[], Snapshot], token: str | None = None
) -> AsyncIterator[None]:
    async def index(_: web.Request) -> web.Response:
        return web.Response(text="pfstream\n\n/metrics\n/healthz\n/readyz\n")

    async def metrics(_: web.Request) -> web.Response:
        # A large fleet takes a good part of a second to render.
        body = await asyncio.to_thread(snapshot().render)
        return web.Response(body=body, headers={"Content-Type": METRICS_TYPE})

    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        if snapshot().connected:
            return web.Response(text="ready\n")
        return web.Response(status=503, text="waiting for the broker\n")

    app = web.Application(middlewares=[require_token(token)])
    app.router.add_get("/", index)
    app.router.add_get("/metrics", metrics)
    app.router.add_get("/healthz", healthz)
    app.router.add_get("/readyz", readyz)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        yield
    finally:
        await runner.cleanup()
