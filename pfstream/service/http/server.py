"""The read-only HTTP routes: the page and the JSON behind it, the metrics, and the health checks."""

import asyncio
import json
import re
import shlex
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from pfstream.errors import InputError, SampleRefused
from pfstream.reports.history import LiveHistory
from pfstream.sample import SECONDS_PER_UNIT
from pfstream.service.addresses import Broker
from pfstream.service.assets.models import ModelSelector
from pfstream.service.assets.output import AssetSummary
from pfstream.service.http.history import history_message, read_selection, record_message
from pfstream.service.http.metrics import Snapshot
from pfstream.service.security import Access
from pfstream.service.storage.history import Row
from pfstream.service.topics import Topics
from pfstream.simulation import simulate
from pfstream.tracker.results import SCHEMA, Message, encode

METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
# Stated here, since the system's own table of types may be wrong about scripts.
PAGE_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
PAGE_FILES = {f.name: f for f in Path(__file__).with_name("page").iterdir() if f.suffix in PAGE_TYPES}
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
}
# Probes carry no token, and these say nothing about an asset.
OPEN_ROUTES = ("/healthz", "/readyz")
EXAMPLE_ASSET = "my-asset"
NO_SUCH_ASSET = "there is no such asset; /api/assets lists them"
# A cluster waits for NATS for as long as it takes, but a browser should not.
HISTORY_SECONDS = 4.0


@dataclass(frozen=True)
class HttpServer:
    access: Access
    snapshot: Callable[[], Snapshot]
    histories: Mapping[str, LiveHistory]
    first_sample: Callable[[], str]
    stored_history: Callable[[str], Awaitable[list[Row]]]

    @asynccontextmanager
    async def serving(self, listener: socket.socket) -> AsyncIterator[None]:
        app = web.Application(middlewares=[self._require_host, self._require_token])
        app.on_response_prepare.append(_add_headers)
        app.router.add_get("/", _page)
        app.router.add_get("/page/{file}", _page)
        app.router.add_get("/api/daemon", self._daemon)
        app.router.add_get("/api/assets", self._fleet)
        app.router.add_get("/api/assets/{asset:[^/]+}/{part:history|record}", self._past)
        app.router.add_get("/api/assets/{asset:.*}", self._asset)
        app.router.add_get("/metrics", self._metrics)
        app.router.add_get("/healthz", self._health)
        app.router.add_get("/readyz", self._readiness)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            yield
        finally:
            await runner.cleanup()

    @web.middleware
    async def _require_host(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path in OPEN_ROUTES or self.access.accepts_host(request.headers.get("Host", "")):
            return await handler(request)
        return web.Response(status=421, text="this host name is not allowed; add it to security.http_hosts\n")

    @web.middleware
    async def _require_token(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path in OPEN_ROUTES or self.access.accepts_header(
            request.headers.get("Authorization", "")
        ):
            return await handler(request)
        return web.Response(
            status=401,
            headers={"WWW-Authenticate": 'Basic realm="pfstream", charset="UTF-8"'},
            text="a token is needed: send Authorization: Bearer TOKEN, or give it as the password\n",
        )

    async def _metrics(self, _: web.Request) -> web.Response:
        # A large fleet takes a good part of a second to render.
        body = await asyncio.to_thread(self.snapshot().render)
        return web.Response(body=body, headers={"Content-Type": METRICS_TYPE})

    async def _health(self, _: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _readiness(self, _: web.Request) -> web.Response:
        snapshot = self.snapshot()
        lines = [snapshot.trouble or "ready"]
        if count := sum(summary.retracked is not None for summary in snapshot.summaries):
            lines.append(f"assets that show their last answer while they are tracked again: {count}")
        return web.Response(status=503 if snapshot.trouble else 200, text="\n".join([*lines, ""]))

    async def _daemon(self, _: web.Request) -> web.Response:
        snapshot = self.snapshot()
        message = {"schema": SCHEMA, "trouble": snapshot.trouble, "assets": len(snapshot.summaries)}
        return _json(message | {"first_sample": None if snapshot.summaries else self.first_sample()})

    async def _fleet(self, request: web.Request) -> web.Response:
        words, limit = request.query.get("search", "").casefold().split(), request.query.get("limit")
        if limit is not None and not (limit.isdecimal() and len(limit) < 10):
            return _json({"error": "limit is not a count; give a whole number, such as 50"}, 400)
        found = sorted(
            (summary for summary in self.snapshot().summaries if _matches(summary, words)), key=urgency
        )
        return _json([_overview(summary) for summary in found[: int(limit) if limit else None]])

    async def _asset(self, request: web.Request) -> web.Response:
        name = request.match_info["asset"] or request.query.get("id", "")
        for summary in self.snapshot().summaries:
            if summary.asset == name:
                history = self.histories.get(summary.stored_as) or LiveHistory()
                details = _limits(summary) | _life(summary) | {"plan": summary.plan}
                return _json(_overview(summary) | details | history.to_message())
        return _json({"error": NO_SUCH_ASSET}, 404)

    async def _past(self, request: web.Request) -> web.Response:
        name, fleet = request.query.get("id") or request.match_info["asset"], self.snapshot().summaries
        if (summary := next((each for each in fleet if each.asset == name), None)) is None:
            return _json({"error": NO_SUCH_ASSET}, 404)
        try:
            selection = read_selection(request.query, summary)
        except InputError as error:
            return _json({"error": str(error)}, 400)
        try:
            rows = await asyncio.wait_for(self.stored_history(summary.stored_as), HISTORY_SECONDS)
        except (InputError, TimeoutError):
            return _json({"error": "the history cannot be read now; see /readyz and the log"}, 503)
        if request.match_info["part"] == "record":
            return await asyncio.to_thread(lambda: _json(record_message(summary, rows, fleet)))
        return await asyncio.to_thread(lambda: _json(history_message(summary, rows, selection)))


async def _page(request: web.Request) -> web.FileResponse:
    if (file := PAGE_FILES.get(request.match_info.get("file", "index.html"))) is None:
        raise web.HTTPNotFound
    headers = {"Content-Type": f"{PAGE_TYPES[file.suffix]}; charset=utf-8", "Cache-Control": "no-cache"}
    return web.FileResponse(file, headers=headers)


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)


def urgency(summary: AssetSummary) -> tuple[int, bool, float, str]:
    """Sorts failed assets first, then alerting or misread ones, then by the time left. Stale ones come last.

    A pack on charge is not running out, so it goes with the assets that have no prediction.
    """
    state, model = summary.state or {}, summary.model
    left = None if state.get("status") == "charging" else (state.get("remaining") or {}).get("median")
    is_alerting = any(alert["on"] for alert in state.get("alerts", {}).values()) or "misread" in state
    is_stale = state.get("status") == "stale"
    ranks = [state.get("status") == "failed", is_alerting and not is_stale, left is not None and not is_stale]
    # A cycle has no length, so assets that count cycles follow those that count time.
    seconds = SECONDS_PER_UNIT.get(model.time_unit) if model else None
    return (
        [*ranks, not is_stale, True].index(True),
        not seconds,
        (left or 0.0) * (seconds or 1.0),
        summary.asset,
    )


def _matches(summary: AssetSummary, words: list[str]) -> bool:
    status = summary.state["status"] if summary.state else "starting"
    if summary.state and summary.state.get("sensor_faults"):
        status += " sensor fault"
    text = f"{summary.asset} {summary.model.name if summary.model else ''} {status}".casefold()
    return all(word in text for word in words)


def _overview(summary: AssetSummary) -> Message:
    """The asset's state message, with the facts about its model that the page needs."""
    model, arrival = summary.model, summary.last_arrival
    unstarted = {"schema": SCHEMA, "type": "state", "asset": summary.asset, "t": None, "status": "starting"}
    unknown = {"samples": summary.accepted, "estimate": {}, "match": None, "remaining": None, "alerts": {}}
    unknown["sensor_faults"] = []
    return {
        **(summary.state or unstarted | unknown),
        "model": model and model.name,
        "time_unit": model and model.time_unit,
        "event": model and model.dynamics.event,
        "watched": model and model.dynamics.watched,
        "horizon": model and model.settings.prediction.horizon,
        "units": model and model.settings.vehicle.units,
        "predictions": summary.prediction_number,
        "retracked": summary.retracked,
        "silent_seconds": None if arrival is None else round(max(time.time() - arrival, 0.0), 1),
    }


def _limits(summary: AssetSummary) -> Message:
    if (model := summary.model) is None:
        return {"threshold": None, "match_threshold": None}
    hazard = model.settings.hazard
    threshold = hazard.threshold if hazard.on in (None, model.dynamics.watched) else None
    return {"threshold": threshold, "match_threshold": model.settings.update.threshold}


def _life(summary: AssetSummary) -> Message:
    if summary.model is None or not summary.health_history:
        return {"health_history": None, "end_of_life": None}
    return {
        "health_history": summary.health_history,
        "end_of_life": summary.model.settings.health.end_of_life,
    }


def _json(body: object, status: int = 200) -> web.Response:
    return web.json_response(body, status=status, dumps=encode, headers={"Cache-Control": "no-store"})


def first_sample(broker: Broker, topics: Topics, models: ModelSelector) -> str:
    """The command that an empty page offers. It sends a simulated sample that this daemon will accept."""
    asset = EXAMPLE_ASSET
    try:
        model = models.guesses[0] if models.guesses else models.choose(asset, ())
    except SampleRefused:
        pattern, model = next(iter(models.by_id.items()))
        asset = re.sub(r"[*?]|\[([^!])[^]]*]", lambda wildcard: wildcard[1] or "1", pattern)

    if model.settings.indicator:
        url = str(broker).replace("://", "://USER:PASSWORD@" if broker.username else "://")
        return shlex.join(["pfstream", "replay", "RECORDING", "--broker", url, "--asset", asset])
    values = {name: float(f"{value:.4g}") for name, value in next(simulate(model)).values.items()}
    command = ["mosquitto_pub", "-h", broker.address.host, "-p", str(broker.address.port)]
    if broker.username:
        command += ["-u", "USER", "-P", "PASSWORD"]
    if broker.uses_tls:
        command += ["--cafile", "CA.pem"]
    return shlex.join([*command, "-t", topics.of(asset, "sample"), "-m", json.dumps({"t": 0, **values})])
