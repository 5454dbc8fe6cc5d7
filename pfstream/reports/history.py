"""A tracker's past as the plots show it, in bounded memory.

`PlotHistory` thins the points as they pile up. `ReplayHistory` uses it for a replay's report, and
`LiveHistory` for the daemon's page. The daemon imports this module, so it must stay light.
"""

import math
from array import array
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from pfstream.dynamics import Inputs
from pfstream.dynamics.base import PACE
from pfstream.dynamics.wear.base import Wear
from pfstream.prognosis.distribution import TAIL
from pfstream.prognosis.fan import LEVELS
from pfstream.prognosis.predictor import Prediction
from pfstream.tracker.results import Estimate, Event, Step
from pfstream.weighted import Array, summaries

# A report's chart has about this many pixels across. The page's charts are smaller, and there is a history
# in memory for each of up to 10,000 assets, so the other limits keep one to a few tens of kilobytes.
REPORT_POINTS = 500
PAGE_POINTS, PAGE_PREDICTIONS, PAGE_EVENTS, LONGEST_MESSAGE = 200, 40, 12, 240

REPORT_COLUMNS = (
    *("t", "reading", "state", "state_low", "state_high"),
    *("match", "predictions", "left", "left_low", "left_high"),
)
PAGE_COLUMNS = ("age", "mean", "low", "high", "match")
MATCH = PAGE_COLUMNS.index("match")

Point = TypeVar("Point")
Merge = Callable[[Sequence[float], Sequence[float], float], Sequence[float]]
"""Combines an old row with a new one, given the new one's share of the points that they stand for."""


class PlotHistory(Generic[Point]):
    """At most `limit` rows, each standing for a run of points. When it is full, the runs double in length.

    Without `merge`, a run is shown by its first point, and the others are never turned into rows.
    """

    def __init__(
        self, limit: int, row_of: Callable[[Point], Sequence[float]], merge: Merge | None = None
    ) -> None:
        self.last: Point | None = None
        self._limit, self._row_of, self._merge = limit, row_of, merge
        self._values, self._width = array("d"), 1
        self._run_length = self._in_last_run = 1

    def add(self, point: Point) -> None:
        self.last, width = point, self._width
        if self._in_last_run < self._run_length:
            self._in_last_run += 1
            if self._merge:
                merged = self._merge(self._values[-width:], self._row_of(point), 1 / self._in_last_run)
                self._values[-width:] = array("d", merged)
            return
        if len(self._values) == self._limit * width:
            rows = [self._values[start : start + width] for start in range(0, len(self._values), width)]
            pairs = zip(rows[::2], rows[1::2], strict=True)
            halved = (self._merge(old, new, 0.5) if self._merge else old for old, new in pairs)
            self._values = array("d", chain.from_iterable(halved))
            self._run_length *= 2
        self._values.extend(row := self._row_of(point))
        self._width, self._in_last_run = len(row), 1

    def forget_after(self, time: float) -> None:
        """Drop the newest rows for as long as their first column is later than `time`."""
        while self._values and self._values[-self._width] > time:
            del self._values[-self._width :]

    def rows(self) -> Array:
        rows = np.array(self._values).reshape(-1, self._width)
        if self.last is not None and self._in_last_run > 1 and not self._merge:
            return np.vstack([rows, self._row_of(self.last)])
        return rows


class ReplayHistory:
    """What a replay's report draws."""

    def __init__(self) -> None:
        self.steps, self.predictions = (PlotHistory(REPORT_POINTS, _report_row) for _ in range(2))
        self.failed_at: float | None = None
        self._starts: list[float] = []

    def add(self, step: Step) -> None:
        if any(event.name == "time_corrected" for event in step.events):
            self.steps.forget_after(step.t)
            self.predictions.forget_after(step.t)
            self.failed_at = None if self.failed_at is None or self.failed_at > step.t else self.failed_at
        if step.is_deferred:
            return
        before = self.steps.last
        if before is None or (before.status == "charging" and step.status != "charging"):
            self._starts.append(step.t)
        if step.status == "failed" and self.failed_at is None:
            self.failed_at = step.t
        self.steps.add(step)
        if step.predicted:
            self.predictions.add(step)

    def start_before(self, end: float) -> float:
        """The start of the life that ends at `end`: the first sample, or the end of a charge."""
        return max((start for start in self._starts if start < end), default=self._starts[0])


def report_columns(history: PlotHistory[Step]) -> dict[str, Array]:
    """What is unknown is NaN, and a time left beyond the horizon is infinite."""
    return dict(zip(REPORT_COLUMNS, history.rows().reshape(-1, len(REPORT_COLUMNS)).T, strict=True))


def _report_row(step: Step) -> list[float]:
    left = [math.inf if x is None else x for x in step.remaining[1:]] if step.remaining else [math.nan] * 3
    return [
        step.t,
        step.reading,
        *_state_and_match(step),
        step.prediction.number if step.prediction else 0,
        *left,
    ]


def _state_and_match(step: Step) -> tuple[float, float, float, float]:
    """The mean and the 95% interval of the watched quantity, and the match. What is unknown is NaN."""
    dynamics, match = step.model.dynamics, math.nan if step.match is None else step.match
    if step.belief is None:
        return math.nan, math.nan, math.nan, match
    if (estimate := step.estimate.get(dynamics.watched)) is None:
        values = dynamics.quantity(dynamics.watched, step.belief.particles, Inputs(step.inputs))
        estimate = Estimate._make(summaries(values[None], step.belief.weights, TAIL)[0])
    return estimate.mean, estimate.low, estimate.high, match


class PlotForecast(NamedTuple):
    """What the page draws of a prediction. Each row of a fan is the time ahead, low, median and high."""

    message: dict[str, Any]
    """The prediction's message without its PMF's mass, which is smaller as an array."""
    mass: Array
    fan: Array
    loads: Mapping[str, Array]


class PlotPoint(NamedTuple):
    """One state, for the page. It is plain data, so a worker process can send it to the daemon."""

    values: tuple[float, ...]
    """The `PAGE_COLUMNS`. The age is the time in use, so a night's parking takes no room on the axis."""
    loads: dict[str, float]
    lasted: float
    predicted: str | None
    """The reason, if this step made a prediction."""
    forecast: PlotForecast | None
    """The standing prediction, unless an earlier point has carried it."""


class PlotSampler:
    """Makes the plot points of one asset."""

    def __init__(self) -> None:
        self._sent: Prediction | None = None

    def point(self, step: Step) -> PlotPoint:
        prediction, sent, self._sent = step.prediction, self._sent, step.prediction
        return PlotPoint(
            (step.age, *_state_and_match(step)),
            _loads(step),
            step.lasted,
            prediction.reason if prediction and step.predicted else None,
            _forecast(step, prediction) if prediction and prediction is not sent else None,
        )


class LiveHistory:
    """What the page draws of one asset's present life, and its latest events."""

    def __init__(self) -> None:
        self._events: deque[tuple[Event, float, int]] = deque(maxlen=PAGE_EVENTS)
        self._forecast: PlotForecast | None = None
        self._clear()

    def _clear(self) -> None:
        self._newest: PlotPoint | None = None
        self._points = PlotHistory(PAGE_POINTS, _page_row, _merge_page_rows)
        self._predictions: deque[tuple[float, float, str]] = deque(maxlen=PAGE_PREDICTIONS)

    def add(self, point: PlotPoint | None, events: Iterable[Event], now: float) -> None:
        """Take in some events, and the state that followed them."""
        for event in events:
            self._add_event(event, now)
            if event.name == "reset":
                self._forecast = None
                self._clear()
        if point is None:
            return
        age, before = point.values[0], self._newest
        if before and (age < before.values[0] or point.loads.keys() != before.loads.keys()):
            self._clear()
        if self._newest is None or age > self._newest.values[0]:
            self._points.add(point._replace(forecast=None))
        if point.predicted:
            self._predictions.append((age, point.values[MATCH], point.predicted))
        self._newest, self._forecast = point, point.forecast or self._forecast

    def to_message(self) -> dict[str, Any]:
        events = [
            event.to_message() | {"arrived": arrived, "repeats": repeats}
            for event, arrived, repeats in reversed(self._events)
        ]
        message: dict[str, Any] = {"trail": None, "prediction": None, "forecast": None, "events": events}
        if (newest := self._newest) is None:
            return message
        rows = self._points.rows()
        rows[-1, :MATCH] = newest.values[:MATCH]
        columns = _to_lists(rows.T)
        message["trail"] = {
            **dict(zip(PAGE_COLUMNS, columns, strict=False)),
            "loads": dict(zip(newest.loads, columns[len(PAGE_COLUMNS) :], strict=True)),
            "predictions": [
                {"age": age, "match": None if math.isnan(match) else match, "reason": reason}
                for age, match, reason in self._predictions
            ],
        }
        if forecast := self._forecast:
            pmf = forecast.message["pmf"] | {"mass": forecast.mass.tolist()}
            message["prediction"] = forecast.message | {"pmf": pmf}
            loads = {name: _to_lists(fan) for name, fan in forecast.loads.items()}
            message["forecast"] = {"lasted": newest.lasted, "fan": _to_lists(forecast.fan), "loads": loads}
        return message

    def _add_event(self, event: Event, now: float) -> None:
        event = Event(event.asset, event.t, event.name, event.message[:LONGEST_MESSAGE], event.alert)
        last = self._events[-1][0] if self._events else None
        is_repeat = last and (last.name, last.message) == (event.name, event.message)
        self._events.append((event, now, 1 + (self._events.pop()[2] if is_repeat else 0)))


def _page_row(point: PlotPoint) -> list[float]:
    return [*point.values, *point.loads.values()]


def _merge_page_rows(old: Sequence[float], new: Sequence[float], share: float) -> list[float]:
    """Keep the later state, the worse match and the mean load."""
    match = new[MATCH] if math.isnan(old[MATCH]) else min(old[MATCH], new[MATCH])
    loads = zip(old[len(PAGE_COLUMNS) :], new[len(PAGE_COLUMNS) :], strict=True)
    return [*new[:MATCH], match, *(b if math.isnan(a + b) else a + share * (b - a) for a, b in loads)]


def _loads(step: Step) -> dict[str, float]:
    """The loads that may be forecast: the inputs, a battery's power, and the pace of wear."""
    dynamics, inputs = step.model.dynamics, step.inputs
    loads = {name: float(inputs.get(name, math.nan)) for name in dynamics.inputs}
    if "power" in dynamics.interchangeable_loads:
        loads["power"] = loads["current"] * step.reading
    if isinstance(dynamics, Wear) and dynamics.stressors:
        apart = step.prediction.loads if step.prediction else {}
        inputs_apart = Inputs({name: inputs[name] for name in inputs if name not in apart})
        inputs_apart.is_flat = inputs.is_flat
        loads[PACE] = float(dynamics.pace(inputs_apart))
    return loads


def _forecast(step: Step, prediction: Prediction) -> PlotForecast:
    message, fan = step.prediction_message(), prediction.fan
    band = [np.interp((TAIL, 0.5, 1 - TAIL), LEVELS, row) for row in fan.rows]
    mass = np.array(message["pmf"].pop("mass"))
    return PlotForecast(message, mass, np.column_stack([fan.times, band]), prediction.loads)


def _to_lists(table: Array) -> list[list[float | None]]:
    return [[float(f"{x:.9g}") if math.isfinite(x) else None for x in row] for row in table.tolist()]
