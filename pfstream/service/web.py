"""The read-only HTTP routes."""

import asyncio
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from pathlib import Path

from aiohttp import web

from pfstream.service.api import Api
from pfstream.service.metrics import Snapshot
from pfstream.service.security import require_token

METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
PAGE = Path(__file__).parent / "page"
# Stated here, since the system's own table of types may be wrong about scripts.
PAGE_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
}


@asynccontextmanager
async def http_server(
    listener: socket.socket, snapshot: Callable[[], Snapshot], api: Api, token: str | None = None
) -> AsyncIterator[None]:
    files = {file.name: file for file in PAGE.iterdir() if file.suffix in PAGE_TYPES}

    async def page(request: web.Request) -> web.FileResponse:
        if (file := files.get(request.match_info.get("file", "index.html"))) is None:
            raise web.HTTPNotFound
        headers = {"Content-Type": f"{PAGE_TYPES[file.suffix]}; charset=utf-8", "Cache-Control": "no-cache"}
        return web.FileResponse(file, headers=headers)

    async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(HEADERS)

    async def metrics(_: web.Request) -> web.Response:
        # A large fleet takes a good part of a second to render.
        body = await asyncio.to_thread(snapshot().render)
        return web.Response(body=body, headers={"Content-Type": METRICS_TYPE})

    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        if trouble := snapshot().trouble:
            return web.Response(status=503, text=f"{trouble}\n")
        return web.Response(text="ready\n")

    app = web.Application(middlewares=[require_token(token)])
    app.on_response_prepare.append(add_headers)
    app.router.add_get("/", page)
    app.router.add_get("/page/{file}", page)
    app.router.add_routes(api.routes())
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
