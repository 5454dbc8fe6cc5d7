"""The JSON behind the page: the fleet, most urgent first, and one asset in full."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from aiohttp import web

from pfstream.sample import SECONDS_PER_UNIT
from pfstream.service.metrics import Snapshot
from pfstream.service.trail import Trail
from pfstream.service.turns import Report
from pfstream.tracker.results import SCHEMA, Message, encode


@dataclass(frozen=True)
class Api:
    snapshot: Callable[[], Snapshot]
    trails: Mapping[str, Trail]
    first_sample: Callable[[], str]

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/daemon", self._daemon),
            web.get("/api/assets", self._fleet),
            web.get("/api/assets/{asset:.*}", self._asset),
        ]

    async def _daemon(self, _: web.Request) -> web.Response:
        snapshot = self.snapshot()
        message = {"schema": SCHEMA, "trouble": snapshot.trouble, "assets": len(snapshot.reports)}
        return _json(message | {"first_sample": None if snapshot.reports else self.first_sample()})

    async def _fleet(self, request: web.Request) -> web.Response:
        words, limit = request.query.get("search", "").casefold().split(), request.query.get("limit")
        if limit is not None and not (limit.isdecimal() and len(limit) < 10):
            return _json({"error": "limit is not a count; give a whole number, such as 50"}, 400)
        found = sorted((report for report in self.snapshot().reports if _matches(report, words)), key=urgency)
        return _json([_summary(report) for report in found[: int(limit) if limit else None]])

    async def _asset(self, request: web.Request) -> web.Response:
        name = request.match_info["asset"] or request.query.get("id", "")
        for report in self.snapshot().reports:
            if report.asset == name:
                trail = self.trails.get(name) or Trail()
                return _json(_summary(report) | _limits(report) | trail.to_message())
        return _json({"error": "there is no such asset; /api/assets lists them"}, 404)


def urgency(report: Report) -> tuple[int, bool, float, str]:
    """Failed, then alerting, then by the time left; then the rest, stale ones last."""
    state, model = report.state or {}, report.model
    left = (state.get("remaining") or {}).get("median")
    is_alerting = any(alert["on"] for alert in state.get("alerts", {}).values())
    is_stale = state.get("status") == "stale"
    ranks = [state.get("status") == "failed", is_alerting and not is_stale, left is not None and not is_stale]
    # A cycle has no length, so assets that count cycles follow those that count time.
    seconds = SECONDS_PER_UNIT.get(model.time_unit) if model else None
    return (
        [*ranks, not is_stale, True].index(True),
        not seconds,
        (left or 0.0) * (seconds or 1.0),
        report.asset,
    )


def _matches(report: Report, words: list[str]) -> bool:
    status = report.state["status"] if report.state else "starting"
    text = f"{report.asset} {report.model.name if report.model else ''} {status}".casefold()
    return all(word in text for word in words)


def _summary(report: Report) -> Message:
    """The asset's state message, and what it takes to read it."""
    model, arrival = report.model, report.last_arrival
    unstarted = {"schema": SCHEMA, "type": "state", "asset": report.asset, "t": None, "status": "starting"}
    unknown = {"samples": report.accepted, "estimate": {}, "match": None, "remaining": None, "alerts": {}}
    return {
        **(report.state or unstarted | unknown),
        "model": model and model.name,
        "time_unit": model and model.time_unit,
        "event": model and model.dynamics.event,
        "watched": model and model.dynamics.watched,
        "horizon": model and model.settings.prediction.horizon,
        "predictions": report.prediction_number,
        "silent_seconds": None if arrival is None else round(max(time.time() - arrival, 0.0), 1),
    }


def _limits(report: Report) -> Message:
    if (model := report.model) is None:
        return {"threshold": None, "match_threshold": None}
    hazard = model.settings.hazard
    threshold = hazard.threshold if hazard.on in (None, model.dynamics.watched) else None
    return {"threshold": threshold, "match_threshold": model.settings.update.threshold}


def _json(body: object, status: int = 200) -> web.Response:
    return web.json_response(body, status=status, dumps=encode, headers={"Cache-Control": "no-store"})
