"""The daemon's state, in Prometheus's text format."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from pfstream.sample import SECONDS_PER_UNIT
from pfstream.service.turns import Report

BOUNDS = ("low", "median", "high")


@dataclass(frozen=True)
class Snapshot(Collector):
    """The daemon at one moment. Metrics are made from it at each scrape, so none outlives its source."""

    reports: Sequence[Report]
    subscribed: bool
    backlog: int
    ignored: Mapping[str, int]
    lag_seconds: float = 0.0
    store_trouble: str | None = None

    @property
    def trouble(self) -> str | None:
        """Why the daemon is not ready, if it is not."""
        return self.store_trouble or (None if self.subscribed else "waiting for the broker")

    @property
    def connected(self) -> bool:
        return self.trouble is None

    def render(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        yield from self._results()
        yield from self._traffic()
        yield GaugeMetricFamily("pfstream_assets", "Assets heard from.", len(self.reports))
        yield GaugeMetricFamily("pfstream_backlog_messages", "Messages waiting for a tracker.", self.backlog)
        yield GaugeMetricFamily("pfstream_broker_connected", "1 while subscribed.", int(self.subscribed))
        yield GaugeMetricFamily("pfstream_lag_seconds", "Longest wait for a tracker.", self.lag_seconds)
        yield GaugeMetricFamily("pfstream_store_writable", "0 on a full disk.", int(not self.store_trouble))

    def _results(self) -> Iterator[Metric]:
        seconds = _gauge("remaining_seconds", "Time to the event: median and 95% interval.", "asset", "bound")
        cycles = _gauge("remaining_cycles", "Cycles to the event: median and 95% interval.", "asset", "bound")
        estimate = _gauge("estimate", "Mean of each estimated quantity.", "asset", "name")
        match = _gauge("match_ratio", "Agreement of the standing prediction with the estimate.", "asset")
        for report in self.reports:
            if report.model is None or report.state is None or report.state["status"] == "stale":
                continue
            scale = SECONDS_PER_UNIT.get(report.model.time_unit)
            for bound in BOUNDS:
                if (left := (report.state["remaining"] or {}).get(bound)) is not None:
                    (seconds if scale else cycles).add_metric([report.asset, bound], left * (scale or 1))
            for name, figures in report.state["estimate"].items():
                estimate.add_metric([report.asset, name], figures["mean"])
            if report.state["match"] is not None:
                match.add_metric([report.asset], report.state["match"])
        yield from (seconds, cycles, estimate, match)

    def _traffic(self) -> Iterator[Metric]:
        last = _gauge("last_sample_timestamp_seconds", "Arrival of the last accepted sample.", "asset")
        accepted = _counter("samples_accepted", "Samples that a tracker took.", "asset")
        refused = _counter("samples_refused", "Samples set aside.", "asset", "reason")
        predictions = _counter("predictions", "Predictions made.", "asset", "reason")
        ignored = _counter("messages_ignored", "Messages that reached no asset.", "reason")
        for report in self.reports:
            if report.last_arrival is not None:
                last.add_metric([report.asset], report.last_arrival)
            accepted.add_metric([report.asset], report.accepted)
            for family, counts in ((refused, report.refused), (predictions, report.predictions)):
                for reason, count in counts.items():
                    family.add_metric([report.asset, reason], count)
        for reason, count in self.ignored.items():
            ignored.add_metric([reason], count)
        yield from (last, accepted, refused, predictions, ignored)


def _gauge(name: str, meaning: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"pfstream_{name}", meaning, labels=labels)


def _counter(name: str, meaning: str, *labels: str) -> CounterMetricFamily:
    return CounterMetricFamily(f"pfstream_{name}", meaning, labels=labels)
