"""The daemon's state, in Prometheus's text format."""

import platform
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from typing import Any, NamedTuple

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from pfstream.sample import SECONDS_PER_UNIT
from pfstream.service.assets.output import AssetSummary
from pfstream.service.config import MetricsSettings
from pfstream.service.http.history import record_metrics
from pfstream.service.mqtt.adapters import AdapterStatus
from pfstream.service.mqtt.connection import BrokerHealth
from pfstream.service.workers.pool import Latencies

BOUNDS = ("low", "median", "high")


class StateGauge(NamedTuple):
    """A field of a message as a gauge. A null has no series."""

    name: str
    meaning: str
    path: tuple[str, ...]
    bounds: tuple[str, ...] = ()
    """The values of the label `bound`, if the field is a spread or an estimate."""
    scale: float = 1.0
    """Converts to Prometheus's base unit."""

    def collect(self, messages: Mapping[str, Any]) -> Metric:
        """`messages` has one for each asset."""
        gauge = _gauge(self.name, self.meaning, "asset", *(["bound"] if self.bounds else []))
        labels = [[bound] for bound in self.bounds] or [[]]
        for asset, message in messages.items():
            for bound in labels:
                if (value := _field(message, *self.path, *bound)) is not None:
                    gauge.add_metric([asset, *bound], value * self.scale)
        return gauge


# A battery's time is always in seconds.
BATTERY_GAUGES = (
    StateGauge("remaining_distance_meters", "Distance to the end of discharge.", ("range_km",), BOUNDS, 1000),
    StateGauge("consumption_joules_per_meter", "Expected for the rest of the ride.", ("wh_per_km",), (), 3.6),
    StateGauge("remaining_energy_joules", "Energy to the end of discharge.", ("energy_wh",), BOUNDS, 3600),
    StateGauge("time_to_full_seconds", "Time until the charge ends.", ("to_full",), BOUNDS),
    StateGauge(
        "health_ratio", "Usable over rated capacity.", ("estimate", "health"), ("low", "mean", "high")
    ),
    StateGauge("equivalent_full_cycles", "Charge drawn so far, over the rated capacity.", ("cycles",)),
    StateGauge("life_remaining_cycles", "Cycles until the end of life.", ("life_cycles",), BOUNDS),
)
# These are fields of the plan message, while the plan is followed.
PLAN_GAUGES = (
    StateGauge("plan_arrival_ratio", "Probability of completing the plan.", ("probability",)),
    StateGauge("plan_arrival_soc_ratio", "State of charge on arrival.", ("soc",), BOUNDS),
    StateGauge("plan_remaining_meters", "Distance that is left of the plan.", ("distance_km",), (), 1000),
)


@dataclass(frozen=True)
class Snapshot(Collector):
    """The daemon at one moment. Metrics are made from it at each scrape, so none outlives its source."""

    summaries: Sequence[AssetSummary]
    subscribed: bool
    backlog: int
    ignored: Mapping[str, int]
    lag_seconds: float = 0.0
    store_trouble: str | None = None
    latencies: Latencies = field(default_factory=Latencies)
    settings: MetricsSettings = field(default_factory=MetricsSettings)
    worker_restarts: int = 0
    adapters: Mapping[str, AdapterStatus] = field(default_factory=dict)
    broker: BrokerHealth = field(default_factory=BrokerHealth, kw_only=True)
    restoring: int = 0
    reload_failed: bool = False

    @property
    def trouble(self) -> str | None:
        """Why the daemon is not ready, if it is not."""
        return self.store_trouble or (self.restoring_trouble if self.subscribed else "waiting for the broker")

    @property
    def restoring_trouble(self) -> str | None:
        return (
            "assets are being restored from the journal, and have no answer yet" if self.restoring else None
        )

    def render(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        if self.settings.per_asset:
            yield from self._presence()
            yield from self._results()
            yield from self._batteries()
            yield self._risks()
            yield from self._advice()
            yield self._sensor_faults()
        yield from record_metrics(self.summaries, self.settings.per_asset)
        yield from self._traffic()
        yield from self._adapters()
        yield from self._health()
        yield from self.latencies.collect()

    def _presence(self) -> Iterator[Metric]:
        """The series that even a stale asset keeps."""
        info = _gauge("asset_info", "The asset's model.", "asset", "model", "kind", "event")
        status = _gauge("asset_status", "1 for the asset's present status.", "asset", "status")
        last = _gauge("last_sample_timestamp_seconds", "Arrival of the last accepted sample.", "asset")
        misread = _gauge("misread", "1 while this comes in a wrong unit or sign.", "asset", "what", "cure")
        for summary in self.summaries:
            if model := summary.model:
                info.add_metric([summary.asset, model.name, model.kind, model.dynamics.event], 1)
            if summary.state:
                status.add_metric([summary.asset, summary.state["status"]], 1)
                for each in summary.state.get("misread", ()):
                    misread.add_metric([summary.asset, each["what"], " ".join(each["settings"])], 1)
            if summary.last_arrival is not None:
                last.add_metric([summary.asset], summary.last_arrival)
        yield from (info, status, last, misread)

    def _results(self) -> Iterator[Metric]:
        seconds = _gauge("remaining_seconds", "Time to the event: median and 95% interval.", "asset", "bound")
        cycles = _gauge("remaining_cycles", "Cycles to the event: median and 95% interval.", "asset", "bound")
        estimate = _gauge("estimate", "Mean of each estimated quantity.", "asset", "name")
        match = _gauge("match_ratio", "Agreement of the standing prediction with the estimate.", "asset")
        size = _gauge("effective_sample_size", "What the particles are worth in equal weights.", "asset")
        for summary in self.summaries:
            if summary.model is None or summary.state is None or _is_stale(summary):
                continue
            scale = SECONDS_PER_UNIT.get(summary.model.time_unit)
            for bound in BOUNDS:
                if (left := (summary.state["remaining"] or {}).get(bound)) is not None:
                    (seconds if scale else cycles).add_metric([summary.asset, bound], left * (scale or 1))
            for name, figures in summary.state["estimate"].items():
                estimate.add_metric([summary.asset, name], figures["mean"])
            if summary.state["match"] is not None:
                match.add_metric([summary.asset], summary.state["match"])
            if summary.effective_size is not None:
                size.add_metric([summary.asset], summary.effective_size)
        yield from (seconds, cycles, estimate, match, size)

    def _batteries(self) -> Iterator[Metric]:
        live = [
            each for each in self.summaries if each.state and "cycles" in each.state and not _is_stale(each)
        ]
        states = {each.asset: each.state for each in live}
        plans = {each.asset: each.plan for each in live if _field(each.plan, "status") == "following"}
        yield from (gauge.collect(states) for gauge in BATTERY_GAUGES)
        yield from (gauge.collect(plans) for gauge in PLAN_GAUGES)
        level = _gauge("end_of_life_health_ratio", "The health at which the life ends.", "asset")
        for summary in live:
            if summary.model:
                level.add_metric([summary.asset], summary.model.settings.health.end_of_life)
        yield level

    def _risks(self) -> Metric:
        meaning = "Probability of the event within so much more use."
        risks = _gauge("failure_risk_ratio", meaning, "asset", "unit", "within")
        spans = {
            "seconds": _labelled(self.settings.risk_within_seconds),
            "cycles": _labelled(self.settings.risk_within_cycles),
        }
        for summary in self.summaries:
            if summary.model is None or _is_stale(summary):
                continue
            scale = SECONDS_PER_UNIT.get(summary.model.time_unit)
            unit = "seconds" if scale else "cycles"
            for label, within in spans[unit].items():
                if (risk := summary.risk(within / (scale or 1))) is not None:
                    risks.add_metric([summary.asset, unit, label], risk)
        return risks

    def _advice(self) -> Iterator[Metric]:
        seconds = _gauge("replace_in_seconds", "Use until the advised replacement.", "asset")
        cycles = _gauge("replace_in_cycles", "Cycles until the advised replacement.", "asset")
        for summary in self.summaries:
            when = _field(summary.state, "maintenance", "replace_at")
            if summary.model and summary.state and when is not None and not _is_stale(summary):
                scale, left = SECONDS_PER_UNIT.get(summary.model.time_unit), when - summary.state["t"]
                (seconds if scale else cycles).add_metric([summary.asset], left * (scale or 1))
        yield from (seconds, cycles)

    def _sensor_faults(self) -> Metric:
        faults = _gauge("sensor_fault", "1 for each sensor whose readings are set aside.", "asset", "sensor")
        for summary in self.summaries:
            if summary.state and not _is_stale(summary):
                for sensor in summary.state.get("sensor_faults", ()):
                    faults.add_metric([summary.asset, sensor], 1)
        return faults

    def _traffic(self) -> Iterator[Metric]:
        """Without per-asset series, these are the fleet's totals."""
        accepted, refused, predictions = (Counter[tuple[str, ...]]() for _ in range(3))
        by = ("asset",) if self.settings.per_asset else ()
        for summary in self.summaries:
            whose = (summary.asset,) if by else ()
            accepted[whose] += summary.accepted
            for totals, counts in ((refused, summary.refused), (predictions, summary.predictions)):
                totals.update({(*whose, reason): count for reason, count in counts.items()})
        ignored: dict[tuple[str, ...], int] = {(reason,): count for reason, count in self.ignored.items()}
        yield _counter("samples_accepted", "Samples that a tracker took.", accepted, *by)
        yield _counter("samples_refused", "Samples set aside.", refused, *by, "reason")
        yield _counter("predictions", "Predictions made.", predictions, *by, "reason")
        yield _counter("messages_ignored", "Messages that reached no asset.", ignored, "reason")

    def _adapters(self) -> Iterator[Metric]:
        silent = _gauge("adapter_silent", "1 if a device adapter has matched no message of late.", "adapter")
        messages: dict[tuple[str, ...], int] = {}
        for name, status in self.adapters.items():
            silent.add_metric([name], int(status.is_silent))
            messages[name,] = status.messages
        yield _counter("adapter_messages", "Live messages on a device adapter's topics.", messages, "adapter")
        yield silent

    def _health(self) -> Iterator[Metric]:
        for name, meaning, value in (
            ("assets", "Assets heard from.", len(self.summaries)),
            ("stale_assets", "Assets that have fallen silent.", sum(map(_is_stale, self.summaries))),
            ("backlog_messages", "Messages waiting for a tracker.", self.backlog),
            ("lag_seconds", "Longest wait for a tracker.", self.lag_seconds),
            ("broker_connected", "1 while subscribed.", int(self.subscribed)),
            ("other_daemons", "Other daemons that use this prefix.", self.broker.other_daemons),
            ("store_writable", "0 on a full disk.", int(not self.store_trouble)),
            ("config_last_reload_successful", "0 if SIGHUP was refused.", int(not self.reload_failed)),
        ):
            yield GaugeMetricFamily(f"pfstream_{name}", meaning, value)
        dropped: dict[tuple[str, ...], int] = {(why,): count for why, count in self.broker.dropped.items()}
        yield _counter("results_dropped", "Messages that the broker would not take.", dropped, "reason")
        yield _counter("worker_restarts", "Worker processes that died.", {(): self.worker_restarts})
        retracked = _gauge("retrack_done_ratio", "Progress, while the asset is tracked again.", "asset")
        for summary in self.summaries:
            if summary.retracked is not None:
                retracked.add_metric([summary.asset], summary.retracked)
        yield retracked
        yield _build()


@cache
def _build() -> Metric:
    build = _gauge("build_info", "The versions that are running.", "version", "python")
    build.add_metric([version("pfstream"), platform.python_version()], 1)
    return build


def _is_stale(summary: AssetSummary) -> bool:
    return summary.state is not None and summary.state["status"] == "stale"


def _field(message: Any, *path: str) -> Any:
    """None if any part of the path is absent or null."""
    for key in path:
        message = (message or {}).get(key)
    return message


def _labelled(spans: Sequence[float]) -> dict[str, float]:
    return {f"{span:.12g}": span for span in sorted(spans)}


def _gauge(name: str, meaning: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"pfstream_{name}", meaning, labels=labels)


def _counter(name: str, meaning: str, counts: Mapping[tuple[str, ...], int], *labels: str) -> Metric:
    family = CounterMetricFamily(f"pfstream_{name}", meaning, labels=labels)
    for values, count in counts.items():
        family.add_metric(values, count)
    return family
