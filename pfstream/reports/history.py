"""A tracker's past as the plots show it, in bounded memory.

`PlotHistory` thins the points as they pile up. `LiveHistory` uses it for the daemon's page, and
`replay_history` for a report. The daemon imports this module, so it must stay light.
"""

import math
from array import array
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from pfstream.dynamics import Inputs
from pfstream.dynamics.base import PACE
from pfstream.dynamics.wear.base import Wear
from pfstream.prognosis.distribution import TAIL, Pmf, Summary
from pfstream.prognosis.fan import LEVELS
from pfstream.prognosis.prediction import Prediction
from pfstream.reports.outlook import Outlook
from pfstream.tracker.results import Estimate, Event, Step
from pfstream.weighted import Array, summaries

# There is a history in memory for each of up to 10,000 assets, so these keep one to a few tens of kilobytes.
PAGE_POINTS, PAGE_PREDICTIONS, PAGE_EVENTS, LONGEST_MESSAGE = 200, 40, 12, 240

PAGE_COLUMNS = ("age", "mean", "low", "high", "match")
MATCH = PAGE_COLUMNS.index("match")
# A row goes on with these three figures of the voltage, and then with the loads.
BOUNDS = ("low", "mean", "high")
VOLTAGE = slice(len(PAGE_COLUMNS), len(PAGE_COLUMNS) + len(BOUNDS))
LOADS = slice(VOLTAGE.stop, None)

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


def state_and_match(step: Step) -> tuple[float, float, float, float]:
    """The mean and the 95% interval of the watched quantity, and the match. What is unknown is NaN."""
    dynamics, match = step.model.dynamics, math.nan if step.match is None else step.match
    if step.belief is None:
        return math.nan, math.nan, math.nan, match
    if (estimate := step.estimate.get(dynamics.watched)) is None:
        values = dynamics.quantity(dynamics.watched, step.belief.particles, Inputs(step.inputs))
        estimate = Estimate._make(summaries(values[None], step.belief.weights, TAIL)[0])
    return estimate.mean, estimate.low, estimate.high, match


def has_outlook(step: Step) -> bool:
    """Whether the step foresees an event that is still to come, from wear that shows."""
    return step.prediction is not None and step.status != "failed" and step.trend is not False


class PlotForecast(NamedTuple):
    """What the page draws of a prediction. Each row of a fan is the time ahead, low, median and high."""

    message: dict[str, Any]
    """The prediction's message without the mass of its PMFs, which is smaller as an array."""
    mass: Array
    fan: Array
    loads: Mapping[str, Array]
    outlook: Outlook
    range_mass: Array | None = None

    def prediction_message(self) -> dict[str, Any]:
        message = _with_mass(self.message, self.mass)
        if self.range_mass is not None:
            message["range_km"] = _with_mass(message["range_km"], self.range_mass)
        return message


class PlotPoint(NamedTuple):
    """One state, for the page. It is plain data, so a worker process can send it to the daemon."""

    values: tuple[float, ...]
    """The `PAGE_COLUMNS`. The age is the time in use or on charge, so a night's parking takes no room."""
    loads: dict[str, float]
    lasted: float
    predicted: tuple[str, str | None] | None
    """The reason and what had stopped matching, if this step made a prediction."""
    forecast: PlotForecast | None
    """The standing prediction, unless an earlier point has carried it."""
    voltage: float | None = None
    """None unless the asset is a battery, and NaN if this sample had none."""
    cut_off: float | None = None
    """The voltage at which a discharge ends, as learnt so far."""
    is_charge: bool = False
    """The point belongs to a charge, or to the rest after it."""
    covered_km: float = 0.0
    """The distance since the standing prediction."""
    remaining: Summary | None = None
    """None unless the way to the event can be drawn."""
    revised: tuple[Pmf, float] | None = None
    """The PMF of the time from now, and the mass beyond the horizon, if the answer has been revised."""
    stretch: float = 1.0
    """The factor by which charging has lengthened the predicted range."""


class PlotSampler:
    """Makes the plot points of one asset."""

    def __init__(self) -> None:
        self._sent: Prediction | None = None
        self._last_t = math.nan
        self._on_charge: float | None = None

    def point(self, step: Step) -> PlotPoint:
        prediction, sent, self._sent = step.prediction, self._sent, step.prediction
        on_charge, dynamics = self._time_on_charge(step), step.model.dynamics
        hazard, is_battery = step.model.settings.hazard, dynamics.event == "end_of_discharge"
        return PlotPoint(
            (step.age if on_charge is None else on_charge, *state_and_match(step)),
            _loads(step),
            step.lasted,
            (prediction.reason, prediction.mismatch) if prediction and step.predicted else None,
            _forecast(step, prediction) if prediction and prediction is not sent else None,
            step.reading if is_battery else None,
            hazard.threshold + hazard.unit_shift if is_battery and hazard.on == "voltage" else None,
            on_charge is not None,
            step.gained.get("distance_km", 0.0),
            step.remaining if has_outlook(step) and on_charge is None else None,
            (step.revised.pmf(0.0), step.revised.beyond_horizon) if step.revised else None,
            step.stretch,
        )

    def _time_on_charge(self, step: Step) -> float | None:
        """None once use has begun again. The age in use stays at zero until then."""
        dt, self._last_t = step.t - self._last_t, step.t
        if step.age > 0:
            self._on_charge = None
        elif step.status == "charging":
            self._on_charge = 0.0 if self._on_charge is None else self._on_charge + max(dt, 0.0)
        return self._on_charge


class LiveHistory:
    """What the page draws of one asset's present life, discharge or charge, and its latest events."""

    def __init__(self) -> None:
        self._events: deque[tuple[Event, float, int]] = deque(maxlen=PAGE_EVENTS)
        self._forecast: PlotForecast | None = None
        self._clear()

    def _clear(self) -> None:
        self._newest: PlotPoint | None = None
        self._points = PlotHistory(PAGE_POINTS, _page_row, _merge_page_rows)
        self._predictions: deque[tuple[float, float, str, str | None]] = deque(maxlen=PAGE_PREDICTIONS)

    def add(self, point: PlotPoint | None, events: Iterable[Event], now: float) -> None:
        """Take in some events, and the state that followed them."""
        for event in events:
            self._add_event(event, now)
            if event.name in ("reset", "wrong_unit", "wrong_sign"):
                self._forecast = None
                self._clear()
        if point is None:
            return
        age, before = point.values[0], self._newest
        if before and (age < before.values[0] or _layout(point) != _layout(before)):
            self._clear()
        if self._newest is None or age > self._newest.values[0]:
            self._points.add(point._replace(forecast=None, revised=None))
        if point.predicted:
            self._predictions.append((age, point.values[MATCH], *point.predicted))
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
            "voltage": None if newest.voltage is None else dict(zip(BOUNDS, columns[VOLTAGE], strict=True)),
            "cut_off": newest.cut_off,
            "is_charge": newest.is_charge,
            "loads": dict(zip(newest.loads, columns[LOADS], strict=True)),
            "predictions": [
                {
                    "age": age,
                    "match": None if math.isnan(match) else match,
                    "reason": reason,
                    "mismatch": what,
                }
                for age, match, reason, what in self._predictions
            ],
        }
        if forecast := self._forecast:
            message["prediction"] = forecast.prediction_message()
            message["forecast"] = {
                "lasted": newest.lasted,
                "covered_km": newest.covered_km,
                "stretch": newest.stretch,
                "fan": _to_lists(forecast.fan),
                "loads": {name: _to_lists(fan) for name, fan in forecast.loads.items()},
                "outlook": _to_lists(_outlook_rows(forecast.outlook, newest)),
                "revised": newest.revised and _revised_message(*newest.revised),
            }
        return message

    def _add_event(self, event: Event, now: float) -> None:
        event = replace(event, message=event.message[:LONGEST_MESSAGE])
        last = self._events[-1][0] if self._events else None
        is_repeat = last and (last.name, last.message) == (event.name, event.message)
        self._events.append((event, now, 1 + (self._events.pop()[2] if is_repeat else 0)))


def _layout(point: PlotPoint) -> tuple[bool, list[str]]:
    """Points that differ in this cannot share a chart."""
    return point.is_charge, list(point.loads)


def _page_row(point: PlotPoint) -> list[float]:
    voltage = math.nan if point.voltage is None else point.voltage
    return [*point.values, *(voltage for _ in BOUNDS), *point.loads.values()]


def _merge_page_rows(old: Sequence[float], new: Sequence[float], share: float) -> list[float]:
    """Keep the later state, the worse match, the voltage's range and mean, and the mean load."""

    def mean(a: float, b: float) -> float:
        return a + share * (b - a)

    merges: list[Callable[[float, float], float]] = [min, min, mean, max, *(mean for _ in new[LOADS])]
    columns = zip(merges, old[MATCH:], new[MATCH:], strict=True)
    return [*new[:MATCH], *(b if math.isnan(a) else a if math.isnan(b) else f(a, b) for f, a, b in columns)]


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
    range_mass = np.array(message["range_km"]["pmf"].pop("mass")) if message.get("range_km") else None
    # A vehicle's speed is forecast too, but it is no load, and has no past to be drawn with.
    measured = _loads(step)
    loads = {name: rows for name, rows in prediction.loads.items() if name in measured}
    return PlotForecast(
        message,
        mass,
        np.column_stack([fan.times, band]),
        loads,
        Outlook.of(prediction, step.model),
        range_mass,
    )


def _outlook_rows(outlook: Outlook, point: PlotPoint) -> Array:
    _, mean, low, high, _ = point.values
    return outlook.rows((low, mean, high), point.remaining, point.lasted) if point.remaining else np.empty(0)


def _revised_message(pmf: Pmf, beyond_horizon: float) -> dict[str, Any]:
    return {"pmf": pmf._asdict() | {"mass": pmf.mass.tolist()}, "beyond_horizon": beyond_horizon}


def _with_mass(distribution: dict[str, Any], mass: Array) -> dict[str, Any]:
    return distribution | {"pmf": distribution["pmf"] | {"mass": mass.tolist()}}


def _to_lists(table: Array) -> list[list[float | None]]:
    return [[float(f"{x:.9g}") if math.isfinite(x) else None for x in row] for row in table.tolist()]
