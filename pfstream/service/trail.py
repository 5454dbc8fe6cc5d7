"""An asset's recent past, for the page: bounded in size, and thinned as it grows.

Asset work makes a `Glimpse` of each state that it reports. That is plain data, so it can cross to another
process, where a `Trail` collects it. The time axis is the time in use in this life, on which a night's
parking takes no room.
"""

import math
from array import array
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pfstream.dynamics import Inputs
from pfstream.dynamics.base import PACE
from pfstream.dynamics.wear.base import Wear
from pfstream.prognosis.distribution import TAIL
from pfstream.prognosis.fan import LEVELS
from pfstream.prognosis.predictor import Prediction
from pfstream.tracker.results import Estimate, Event, Step
from pfstream.weighted import Array, summaries

MOST_POINTS, MOST_MARKS, MOST_EVENTS = 200, 40, 12
LONGEST_MESSAGE = 240
COLUMNS = ("age", "mean", "low", "high", "match")
MATCH = COLUMNS.index("match")


class Forecast(NamedTuple):
    """What the page draws of a prediction. A fan's rows are: time ahead, low, median, high."""

    message: dict[str, Any]
    """The prediction's message, with the mass of its PMF set apart."""
    mass: Array
    fan: Array
    loads: Mapping[str, Array]


class Glimpse(NamedTuple):
    point: tuple[float, ...]
    """The `COLUMNS`, with NaN for what is unknown."""
    loads: dict[str, float]
    lasted: float
    predicted: str | None
    """The reason, if this step made a prediction."""
    forecast: Forecast | None
    """The standing prediction, unless an earlier glimpse has carried it."""


class Watcher:
    """Makes the glimpses of one asset."""

    def __init__(self) -> None:
        self._shown: Prediction | None = None

    def glimpse(self, step: Step) -> Glimpse:
        prediction, shown, self._shown = step.prediction, self._shown, step.prediction
        level = _level(step)
        return Glimpse(
            (step.age, level.mean, level.low, level.high, math.nan if step.match is None else step.match),
            _loads(step),
            step.lasted,
            prediction.reason if prediction and step.predicted else None,
            _forecast(step, prediction) if prediction and prediction is not shown else None,
        )


class Trail:
    def __init__(self) -> None:
        self._events: deque[tuple[Event, float, int]] = deque(maxlen=MOST_EVENTS)
        self._forecast: Forecast | None = None
        self._clear()

    def _clear(self) -> None:
        self._newest: Glimpse | None = None
        self._points = array("d")
        self._marks: deque[tuple[float, float, str]] = deque(maxlen=MOST_MARKS)
        # A point stands for `_stride` glimpses; the last has had only `_filled` of them.
        self._stride = self._filled = 1

    def follow(self, glimpse: Glimpse | None, events: Iterable[Event], now: float) -> None:
        """Take in a turn's events, and the glimpse of the state in which it ended."""
        for event in events:
            self._note(event, now)
            if event.name == "reset":
                self._forecast = None
                self._clear()
        if glimpse is None:
            return
        age, before = glimpse.point[0], self._newest
        if before and (age < before.point[0] or glimpse.loads.keys() != before.loads.keys()):
            self._clear()
        if self._newest is None or age > self._newest.point[0]:
            self._add([*glimpse.point, *glimpse.loads.values()])
        if glimpse.predicted:
            self._marks.append((age, glimpse.point[MATCH], glimpse.predicted))
        self._newest, self._forecast = glimpse, glimpse.forecast or self._forecast

    def to_message(self) -> dict[str, Any]:
        events = [
            event.to_message() | {"arrived": arrived, "repeats": repeats}
            for event, arrived, repeats in reversed(self._events)
        ]
        newest, forecast = self._newest, self._forecast
        if newest is None:
            return {"trail": None, "prediction": None, "forecast": None, "events": events}
        points = np.array(self._points).reshape(-1, len(COLUMNS) + len(newest.loads))
        points[-1, :MATCH] = newest.point[:MATCH]
        columns = _listed(points.T)
        trail: dict[str, Any] = dict(zip(COLUMNS, columns, strict=False))
        trail["loads"] = dict(zip(newest.loads, columns[len(COLUMNS) :], strict=True))
        trail["predictions"] = [
            {"age": age, "match": None if math.isnan(match) else match, "reason": reason}
            for age, match, reason in self._marks
        ]
        message = {"trail": trail, "prediction": None, "forecast": None, "events": events}
        if forecast:
            pmf = forecast.message["pmf"] | {"mass": forecast.mass.tolist()}
            message["prediction"] = forecast.message | {"pmf": pmf}
            loads = {name: _listed(fan) for name, fan in forecast.loads.items()}
            message["forecast"] = {"lasted": newest.lasted, "fan": _listed(forecast.fan), "loads": loads}
        return message

    def _note(self, event: Event, now: float) -> None:
        event = Event(event.asset, event.t, event.name, event.message[:LONGEST_MESSAGE], event.alert)
        last = self._events[-1][0] if self._events else None
        is_repeat = last and (last.name, last.message) == (event.name, event.message)
        self._events.append((event, now, 1 + (self._events.pop()[2] if is_repeat else 0)))

    def _add(self, point: list[float]) -> None:
        width = len(point)
        if self._filled < self._stride:
            self._filled += 1
            self._points[-width:] = array("d", _merged(self._points[-width:], point, 1 / self._filled))
            return
        if len(self._points) == MOST_POINTS * width:
            rows = [self._points[start : start + width] for start in range(0, len(self._points), width)]
            pairs = zip(rows[::2], rows[1::2], strict=True)
            self._points = array("d", [value for pair in pairs for value in _merged(*pair, 0.5)])
            self._stride *= 2
        self._points.extend(point)
        self._filled = 1


def _merged(old: Sequence[float], new: Sequence[float], share: float) -> list[float]:
    """The later state, the worse match and the mean load, in which `new` has this share."""
    match = new[MATCH] if math.isnan(old[MATCH]) else min(old[MATCH], new[MATCH])
    loads = zip(old[len(COLUMNS) :], new[len(COLUMNS) :], strict=True)
    return [*new[:MATCH], match, *(b if math.isnan(a + b) else a + share * (b - a) for a, b in loads)]


def _level(step: Step) -> Estimate:
    dynamics = step.model.dynamics
    if step.belief is None:
        return Estimate(math.nan, math.nan, math.nan, math.nan)
    if dynamics.watched in step.estimate:
        return step.estimate[dynamics.watched]
    values = dynamics.quantity(dynamics.watched, step.belief.particles, Inputs(step.inputs))
    return Estimate._make(summaries(values[None], step.belief.weights, TAIL)[0])


def _loads(step: Step) -> dict[str, float]:
    """Whatever may be forecast: the inputs, a battery's power, and the pace of wear."""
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


def _forecast(step: Step, prediction: Prediction) -> Forecast:
    message, fan = step.prediction_message(), prediction.fan
    band = [np.interp((TAIL, 0.5, 1 - TAIL), LEVELS, row) for row in fan.rows]
    mass = np.array(message["pmf"].pop("mass"))
    return Forecast(message, mass, np.column_stack([fan.times, band]), prediction.loads)


def _listed(table: Array) -> list[list[float | None]]:
    return [[float(f"{x:.9g}") if math.isfinite(x) else None for x in row] for row in table.tolist()]
