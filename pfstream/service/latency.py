"""How long the daemon takes, as histograms."""

from collections.abc import Iterator

from prometheus_client import Histogram, Metric

BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)


class Latencies:
    """Any thread may observe or collect."""

    def __init__(self) -> None:
        self.result = _histogram("result_latency", "From the arrival of a turn's last sample to its result.")
        self.prediction = _histogram("prediction_duration", "Length of the turns that made a prediction.")

    def collect(self) -> Iterator[Metric]:
        for family in (*self.result.collect(), *self.prediction.collect()):
            family.samples = [sample for sample in family.samples if not sample.name.endswith("_created")]
            yield family


def _histogram(name: str, meaning: str) -> Histogram:
    return Histogram(f"pfstream_{name}_seconds", meaning, buckets=BUCKETS, registry=None)
