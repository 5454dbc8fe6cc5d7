"""What a replay's report draws: one run in detail, and a battery's life over all of its runs."""

import math

from pfstream.learning.discharges import LEAST_SHARE
from pfstream.prognosis.distribution import Summary
from pfstream.reports.health import HealthHistory
from pfstream.reports.history import PlotHistory, state_and_match
from pfstream.tracker.results import Event, Step
from pfstream.weighted import Array

# A report's chart has about this many pixels across.
REPORT_POINTS = 500
REPORT_COLUMNS = (
    *("t", "reading", "state", "state_low", "state_high"),
    *("match", "predictions", "left", "left_low", "left_high"),
)


class RunHistory:
    """One discharge of a battery, or the whole log of any other asset."""

    def __init__(self, first: Step) -> None:
        self.steps, self.predictions = (PlotHistory(REPORT_POINTS, _report_row) for _ in range(2))
        self.ranges = PlotHistory(REPORT_POINTS, _range_row)
        """Rows of the time, the km covered, and the range's median, low and high."""
        self.failed_at: float | None = None
        self.failed_km = self._ridden_km = 0.0
        self.first = self.last = first
        self._starts = [first.t]

    @property
    def is_discharge(self) -> bool:
        return (self.last.cycles or 0.0) - (self.first.cycles or 0.0) >= LEAST_SHARE

    def add(self, step: Step) -> None:
        if any(event.name == "time_corrected" for event in step.events):
            self.steps.forget_after(step.t)
            self.predictions.forget_after(step.t)
            self.ranges.forget_after(step.t)
            self.failed_at = None if self.failed_at is None or self.failed_at > step.t else self.failed_at
        if step.is_deferred:
            return
        self._ridden_km += step.moved_km
        if self.last.status == "charging" and step.status != "charging":
            self._starts.append(step.t)
        if step.status == "failed" and self.failed_at is None:
            self.failed_at, self.failed_km = step.t, self._ridden_km
        elif step.pack and step.status == "tracking":  # it began empty, or has carried on after a surge
            self.failed_at = None
        self.last = step
        self.steps.add(step)
        if step.wh_per_km is not None:
            self.ranges.add((self._ridden_km, step))
        if step.predicted:
            self.predictions.add(step)

    def start_before(self, end: float) -> float:
        """The start of the life that ends at `end`: the first sample, or the end of a charge."""
        return max((start for start in self._starts if start < end), default=self._starts[0])


class ReplayHistory:
    def __init__(self, stated_end: float | None = None) -> None:
        self.health = HealthHistory()
        self.discharges = PlotHistory(REPORT_POINTS, _discharge_row)
        """Rows of the cycles so far, and the charge that a discharge delivered."""
        self.last: Step | None = None
        self._stated_end = stated_end
        self._chosen: RunHistory | None = None
        self._open: RunHistory | None = None

    @property
    def run(self) -> RunHistory:
        """The one that holds the stated end. Without one, the last to reach its cut-off, or else the last."""
        chosen, newest = self._chosen, self._open
        if chosen and newest:
            if self._stated_end is not None:
                return newest if newest.first.t < self._stated_end else chosen
            is_better = newest.is_discharge and (newest.failed_at is not None or chosen.failed_at is None)
            return newest if is_better else chosen
        run = chosen or newest
        assert run is not None
        return run

    def add(self, step: Step) -> None:
        # The age in use starts again at a charge, seen or not. The next run begins when use does.
        if self._open and self._open.is_discharge and step.age == 0:
            self._chosen, self._open = self.run, None
        if self._open is None and (self._chosen is None or step.age > 0):
            self._open = RunHistory(step)
        if self._open:
            self._open.add(step)
        self.last = step
        self.health.add(step)
        for event in step.events:
            if event.name == "discharge_ended":
                self.discharges.add((step.cycles or 0.0, event))


def report_columns(history: PlotHistory[Step]) -> dict[str, Array]:
    """What is unknown is NaN, and a time left beyond the horizon is infinite."""
    return dict(zip(REPORT_COLUMNS, history.rows().reshape(-1, len(REPORT_COLUMNS)).T, strict=True))


def _report_row(step: Step) -> list[float]:
    return [
        step.t,
        step.reading,
        *state_and_match(step),
        step.prediction.number if step.prediction else 0,
        *_median_and_bounds(step.remaining),
    ]


def _range_row(point: tuple[float, Step]) -> list[float]:
    ridden_km, step = point
    return [step.t, ridden_km, *_median_and_bounds(step.range_km)]


def _median_and_bounds(left: Summary | None) -> list[float]:
    return [math.inf if x is None else x for x in left[1:]] if left else [math.nan] * 3


def _discharge_row(discharge: tuple[float, Event]) -> list[float]:
    cycles, event = discharge
    return [cycles, event.figures["charge_ah"]]
